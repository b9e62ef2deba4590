"""Four reads to one write on Zipf-distributed files, over a link that is up only part of the time."""
import errno
import random

import pytest

from harness import fill, noise

FILES, CYCLES, STEPS_A_CYCLE = 100, 6, 100


@pytest.mark.parametrize("percent_up", [80, 60, 40, 20])
def test_no_read_is_older_than_our_own_write_and_no_write_is_lost(world, percent_up):
    names = fill(world.export, FILES, 30_000)
    latest = {name: (world.export / name).read_bytes() for name in names}
    mount = world.mount("--cache", "2M")
    mount.link.delay(0.005)
    chance, weights, reads = random.Random(percent_up), [1 / rank for rank in range(1, FILES + 1)], 0
    assert len(list((mount / "data").iterdir())) == FILES
    for step in range(CYCLES * STEPS_A_CYCLE):
        if step % STEPS_A_CYCLE == 0:
            mount.link.restore()
            mount.cli("online")
        elif step % STEPS_A_CYCLE == percent_up:
            mount.link.cut()
        name = chance.choices(names, weights)[0]
        if chance.random() < 0.2:
            data, appends = noise(chance.randrange(1, 20_000), step), chance.random() < 0.5
            with open(mount / name, "ab" if appends else "wb") as file:
                file.write(data)
            latest[name] = latest[name] + data if appends else data
            continue
        try:
            assert (mount / name).read_bytes() == latest[name], f"step {step} read an old {name}"
            reads += 1
        except OSError as error:
            assert error.errno == errno.EHOSTUNREACH and step % STEPS_A_CYCLE >= percent_up
        if step % 150 == 0:
            mount.cli("evict")
    mount.link.restore()
    mount.cli("sync")
    assert {name: (world.export / name).read_bytes() for name in names} == latest
    assert mount.status()["conflicts"] == 0 and reads > CYCLES * percent_up / 2
