"""kill -9 at random moments under a writing workload. STAGEFS_KILLS and STAGEFS_SEED size and vary it."""
import collections
import errno
import os
import random
import threading

import pytest

from harness.random_writer import Writer

KILLS = int(os.environ.get("STAGEFS_KILLS", 12))
SEED = int(os.environ.get("STAGEFS_SEED", 1))


def write_until_killed(writer, victims, dice):
    """The first changes make sure that some are on their way, however slow the machine is."""
    for _ in range(dice.randrange(1, 30)):
        writer.step()
    timer = threading.Timer(dice.uniform(0, 0.1), lambda: [victim.abort() for victim in victims])
    timer.start()
    try:
        while timer.is_alive():
            writer.step()
    except OSError as error:
        dead_mount = error.errno in (errno.ENOTCONN, errno.ECONNABORTED)
        assert dead_mount if writer.mount in victims else error.errno == errno.EHOSTUNREACH, error
    finally:
        timer.join()
    for victim in victims:
        victim.kill()


@pytest.mark.timeout(120 + 10 * KILLS)
def test_nothing_accepted_is_lost_applied_twice_or_half_written(world, export, pump, surrogate):
    mount = world.mount("-o", "staging.settle=0,rules.disabled=near-pump", surrogates=[surrogate])
    writer, dice, kills = Writer(mount, SEED), random.Random(SEED), collections.Counter()
    turns = [[mount], [pump], [mount], [surrogate], [pump], [pump, mount]]
    while kills.total() < KILLS:
        victims = turns[0]
        turns = turns[1:] + [victims]
        write_until_killed(writer, victims, dice)
        kills.update(victim.name for victim in victims)
        if pump in victims:
            mount.link.cut()
            pump.start()
            writer.check_whole(export)
            mount.link.restore()
        if surrogate in victims:
            surrogate.start()
        if mount in victims:
            mount.start(connected=False)
        mount.cli("online")
        writer.check()
        # Otherwise the next kill meets a backlog on its way.
        if dice.random() < 0.3:
            writer.check_desktop(export)
            mount.cli("evict")
    writer.check_desktop(export)
    assert writer.accepted
    print(f"\n{kills.total()} kills {dict(kills)}, {writer.accepted} changes accepted, none lost")
