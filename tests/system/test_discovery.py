"""Finding surrogates through a real avahi-daemon, in an isolated network namespace."""
from harness import fill, wait_for
from harness.mdns_network import ADDRESS, MdnsNetwork
from harness.staging import ALWAYS_STAGING, await_state, entry, read_from_surrogates


def test_without_a_daemon_discovery_is_quiet(own_network, world):
    mount = MdnsNetwork(world).mount(ALWAYS_STAGING)
    assert mount.status()["surrogates"] == []
    mount.unmount()
    assert not any(word in mount.log().lower() for word in ("avahi", "bus", "discover"))


def test_an_announced_surrogate_is_used_but_cannot_aim_the_pump(own_network, world):
    names = fill(world.export)
    network = MdnsNetwork(world)
    network.start_avahi()
    network.announce("box", "--listen", f"{ADDRESS}:7421")
    mount = network.mount(ALWAYS_STAGING)
    wait_for("it is found", lambda: mount.status()["surrogates"])
    found = await_state(mount, "active")
    assert (found["url"], found["discovered"]) == (f"http://{ADDRESS}:7421", True)
    mount.stage()
    read_from_surrogates(world, mount, names)
    relayed = entry(mount)["relayed"]
    assert relayed >= 20_000 * len(names) and "may not have that address" in world.pump.log()

    mount.cli("surrogate", "add", found["url"])
    names += fill(world.export, folder="more")
    wait_for("the new files show", lambda: (mount / names[-1]).exists())
    mount.stage()
    read_from_surrogates(world, mount, names)
    assert entry(mount)["relayed"] == relayed


def test_an_announcement_cannot_aim_the_laptop_at_itself(own_network, world):
    network = MdnsNetwork(world)
    network.start_avahi()
    trap = world.proxy(world.start_surrogate().port)
    network.announce("liar", "--listen", f"{ADDRESS}:7421", "--public-url", f"http://localhost:{trap.port}")
    mount = network.mount(ALWAYS_STAGING)
    wait_for("it is found", lambda: mount.status()["surrogates"])
    assert "may not have that address" in await_state(mount, "unreachable")["reason"]
    assert trap.connections == 0
    mount.cli("config", "set", "discovery", "off")
    wait_for("it is forgotten", lambda: not mount.status()["surrogates"])
