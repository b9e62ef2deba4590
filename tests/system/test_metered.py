"""The stock rule for a metered link, with a mock NetworkManager on a private bus."""
import pytest

from harness import KIB, MIB, content, fill, wait_for
from harness.faulty_proxy import FaultyProxy
from harness.network_manager import GUESS_NO, GUESS_YES, NO, YES, NetworkManager
from harness.planning import await_prefetched, await_staged, count_staged, mount_prefetching
from harness.staging import await_state, entry, metric


@pytest.fixture
def manager(world):
    manager = NetworkManager(world, YES)
    yield manager
    if manager.process.popen:
        manager.process.kill()


def mount_on(manager, world, *settings, surrogates=(), round_trip=0):
    mount = mount_prefetching(world, *settings, surrogates=surrogates, start=False)
    mount.machine.env |= manager.bus
    mount.link.delay(round_trip)
    mount.start()
    return mount


def await_rule(mount, in_force):
    wait_for(f"the rule is {'in force' if in_force else 'lifted'}", lambda: in_force == any(
        rule["in_force"] for rule in mount.status()["rules"] if rule["name"] == "metered-link"))


def test_background_work_waits_for_an_unmetered_link(world, manager, surrogate):
    [used], names = fill(world.export, 1, folder="used"), fill(world.export, 5, folder="other/deep")
    mount = mount_on(manager, world, surrogates=[surrogate])
    assert ("background listing, prefetching and staging over this link, because the link is metered"
            in mount.cli("status"))
    await_state(mount, "active")
    assert content(mount / used) == content(world.export / used)
    (mount / "note").write_text("sent")
    mount.cli("sync")
    status = mount.status()
    assert not status["staging"]["active"] and not status["prefetch"]["active"]
    assert metric(surrogate, "blobs") == 0 and mount.fetched() == 20_000
    mount.cli("offline")
    mount.try_cli("where", names[0]).assert_refused("never listed")
    mount.cli("online")
    mount.await_state("connected")

    manager.set(GUESS_NO)
    await_rule(mount, False)
    assert "metered" not in mount.cli("status")
    assert await_prefetched(mount) == len(names) * 20 * KIB
    await_staged(mount, names)

    manager.set(GUESS_YES)
    await_rule(mount, True)
    manager.process.kill()
    await_rule(mount, False)
    manager.start(YES)
    await_rule(mount, True)


def test_what_the_user_asks_for_still_crosses_it(world, manager, surrogate):
    pinned = fill(world.export, 3, folder="pinned/deep")
    mount = mount_on(manager, world, surrogates=[surrogate])
    mount.cli("pin", "pinned")
    assert mount.fetched() == 20_000 * len(pinned)
    names = fill(world.export, 3, folder="new/deep")
    wait_for("the folder shows", (mount / "new").exists)
    mount.cli("stage", "--wait")
    assert count_staged(mount, names) == len(names)
    wait_for("staging is held again", lambda: not mount.status()["staging"]["active"])


def test_a_conflict_is_resolved_and_known_folders_stay_fresh(world, manager):
    [name] = fill(world.export, 1)
    fill(world.export, 1, folder="unlisted/deep")
    mount = mount_on(manager, world)
    assert content(mount / name)
    mount.disconnect()
    (mount / name).write_text("laptop")
    (world.export / name).write_text("desktop")
    world.pump.restart()
    mount.reconnect()
    mount.cli("sync")
    sides = sorted(path.read_text() for path in (world.export / name).parent.iterdir())
    assert sides == ["desktop", "laptop"]
    wait_for("the desktop's side shows", lambda: content(mount / name) == b"desktop")


def test_the_pump_goes_on_filling_a_distant_surrogate_unless_the_laptop_must_relay(world, manager, surrogate):
    names = fill(world.export, 3, folder=".")
    proxy = FaultyProxy(world, surrogate)
    far = world.proxy(proxy.server.server_port)
    far.delay(0.03)
    by_laptop = []
    proxy.faults["stage"] = lambda call: (by_laptop.append(not call.from_pump), call.pass_on())
    mount = mount_on(manager, world, "staging.settle=0", surrogates=[far], round_trip=0.08)
    assert all(content(mount / name) for name in names)
    await_staged(mount, names)
    assert by_laptop and not any(by_laptop)

    proxy.faults["stage"] = lambda call: call.hang_up() if call.from_pump else call.pass_on()
    fill(world.export, 1, 64 * KIB, folder=".")
    wait_for("staging is held", lambda: not mount.status()["staging"]["active"])
    assert 0 < entry(mount)["relayed"] < MIB


def test_staging_under_way_stops(world, manager, surrogate):
    manager.set(NO)
    fill(world.export, 1, 20 * MIB)
    mount = mount_on(manager, world, "staging.rate=200K", surrogates=[surrogate])
    wait_for("the file is on its way", lambda: mount.status()["staging"]["used"])
    manager.set(YES)
    wait_for("it is given up", lambda: not (now := mount.status()["staging"])["pending"] and not now["files"])
