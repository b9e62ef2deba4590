"""Settings and rules on a live mount."""
import os

from harness import MIB, content, fill, wait_for


def rules_in_force(mount):
    return [rule["name"] for rule in mount.status()["rules"] if rule["in_force"]]


def test_set_beats_the_command_line_and_persists(world):
    mount = world.mount("--cache", "8M")
    assert mount.status()["cache"]["limit"] == 8 * MIB
    mount.cli("config", "set", "cache.size", "16 MiB")
    mount.try_cli("config", "set", "cache.size", "big").assert_refused("cache.size", "big", status=1)
    mount.try_cli("config", "get", "cache.sise").assert_refused("cache.sise", status=1)
    assert mount.status()["cache"]["limit"] == 16 * MIB
    mount.argv = [word for word in mount.argv if word not in ("--cache", "8M")]
    mount.restart()
    assert mount.cli("config", "get", "cache.size") == "16 MiB\n"
    mount.cli("config", "reset", "cache.size")
    assert mount.status()["cache"]["limit"] == 1024 * MIB


def test_the_file_is_followed_and_a_mistake_changes_nothing(mount):
    file = mount.state / "settings.conf"
    file.write_text("# mine\r\nCache.Size = 4M\r\n", encoding="utf-16")
    wait_for("the file is read", lambda: mount.status()["cache"]["limit"] == 4 * MIB)
    file.write_text("cache.size = 5M\nwrite.policy = hasty\n")
    mount.try_cli("config", "reload").assert_refused("line 2", "write.policy", status=1)
    assert mount.status()["cache"]["limit"] == 4 * MIB
    assert "line 2" in mount.cli("status") and mount.try_cli("doctor").returncode == 1

    mount.stop()
    mount.machine.run(*mount.argv, check=False).assert_refused("settings.conf", "line 2", status=1)


def test_rules_come_into_force_and_can_be_switched_off(world):
    names = fill(world.export, 20, 100)
    mount = world.mount()
    (mount.state / "settings.conf").write_text(
        "[rule tight]\nwatch = disk.free\non = below 9000T\noff = above 9001T\ncache.size = 2M\n"
        "[rule roomy]\nwatch = disk.free\non = above 9001T\noff = below 9000T\ncache.size = 3M\n"
        "[rule busy]\nwatch = request.rate\non = above 1/s\noff = below 0.1/s\nreadahead.files = 7\n")
    mount.cli("config", "reload")
    wait_for("two rules apply", lambda: all(content(mount / name) for name in names)
             and rules_in_force(mount) == ["tight", "busy"])
    assert mount.status()["cache"]["limit"] == 2 * MIB and "tight, busy" in mount.cli("status")
    assert "rule tight" in mount.try_cli("config", "set", "cache.size", "6M").stderr
    mount.cli("config", "set", "rules.disabled", "tight")
    assert mount.status()["cache"]["limit"] == 6 * MIB and "tight" not in rules_in_force(mount)


def test_the_stock_rule_stops_staging_until_asked(world, surrogate):
    # The surrogate is put so far away that no load on this machine makes it seem the nearer.
    far = world.proxy(surrogate.port)
    far.delay(0.2)
    mount = world.mount(surrogates=[far])
    wait_for("the rule applies", lambda: rules_in_force(mount) == ["near-pump"])
    assert mount.cli("config", "get", "staging.enabled") == "off\n"
    wait_for("staging stops", lambda: not mount.status()["staging"]["active"])
    mount.cli("config", "set", "rules.disabled", "near-pump")
    assert mount.cli("config", "get", "staging.enabled") == "on\n"


def test_path_rules_reach_staging_and_the_cache(world, surrogate):
    [public], [private] = fill(world.export, 1, folder="public"), fill(world.export, 1, folder="private")
    mount = world.mount("-o", "paths.never-stage=*.iso,/private,readahead.files=0", surrogates=[surrogate])
    mount.stage()
    assert content(mount / public) and mount.fetched("pump") == 0
    assert content(mount / private) and mount.fetched("pump") == 20_000

    mount.cli("config", "set", "paths.never-cache", "private/")
    mount.cli("evict")
    assert content(mount / private) and content(mount / public)
    wait_for("the other file is cached", lambda: "cached" in mount.cli("where", public))
    assert "cached" not in mount.cli("where", private)


def test_always_revalidate_sees_what_no_callback_reports(world):
    # inotify does not report a write through a hard link that lies outside the export.
    (world.export / "shared.db").write_text("one")
    os.link(world.export / "shared.db", world.dir / "outside")
    mount = world.mount("-o", "paths.always-revalidate=*.db", pump=world.start_pump("--rescan", "1d"))
    assert content(mount / "shared.db") == b"one"
    (world.dir / "outside").write_text("three")
    assert content(mount / "shared.db") == b"three"


def test_patterns_may_be_paths_of_this_machine(world, surrogate):
    for name in ("photos/a", "private/a", "a.iso", "a.mp4", "plain"):
        (world.export / name).parent.mkdir(exist_ok=True)
        (world.export / name).write_text(name)
    mount = world.mount("-o", "paths.never-stage=~/mnt/photos", "-o", "paths.never-stage=*.iso *.mp4",
                        surrogates=[surrogate], start=False)
    mount.argv += ["-o", f"paths.never-stage={mount.path}/private"]
    mount.start()
    mount.stage()
    assert mount.status()["staging"]["files"] == 1
    assert "put commas" in mount.try_cli("config", "set", "paths.never-cache", "build dist").stderr
    mount.try_cli("config", "set", "paths.never-cache", "~/other").assert_refused("not inside")
