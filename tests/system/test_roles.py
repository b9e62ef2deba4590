"""Roles, lists of paths, and the command `stage`."""
import pytest

from harness import MIB, fill, noise, wait_for
from harness.planning import FILE, await_staged, count_staged, mount_planning


def roles(mount):
    return {role["name"]: (role["on"], {entry["path"]: entry["priority"] for entry in role["paths"]})
            for role in mount.status()["roles"]}


def test_roles_are_edited_and_kept(world):
    fill(world.export, 1, 1, "a")
    fill(world.export, 1, 1, "b")
    mount = world.mount()
    assert roles(mount) == {"default": (True, {})}
    mount.cli("role", "add", "trip", "a", "b", ".")
    assert roles(mount)["trip"] == (False, {"a": 100, "b": 100, ".": 100})
    mount.cli("role", "on", "trip")
    mount.cli("role", "add", "trip", "--priority", 7, "a")
    mount.cli("role", "add", "trip", "a")
    mount.cli("role", "remove", "trip", "b", ".")
    mount.cli("role", "off", "default")
    mount.kill()
    mount.start()
    assert roles(mount) == {"default": (False, {}), "trip": (True, {"a": 7})}
    assert mount.cli("role", "list").split() == ["default", "(off)", "trip", "(on)", "7", "a"]

    mount.try_cli("role", "add", "new", "a", "typo").assert_refused("typo", "does not exist")
    mount.try_cli("role", "add", "new", "--priority", 1001, "a").assert_refused("1000")
    mount.try_cli("role", "add", "a\nb").assert_refused("cannot name a role")
    mount.try_cli("role", "on", "new").assert_refused("no role 'new'")
    mount.try_cli("role", "remove", "trip", "b").assert_refused("does not list")
    mount.try_cli("role", "remove", "default").assert_refused("turn it off")
    mount.cli("role", "remove", "trip")
    assert list(roles(mount)) == ["default"]


def test_a_list_is_imported_however_it_was_saved(world):
    for folder in ("thèse", "Chapter 3", "Chapter", "photos"):
        fill(world.export, 1, 1, folder)
    mount, saved = world.mount(), world.dir / "list.txt"
    text = "# for the trip\r\n\r\n  thèse/  900\r\nChapter 3\r\n20\t./photos/0000  # one\r\n"
    for encoding in ("utf-8", "utf-8-sig", "utf-16", "utf-16-be"):
        saved.write_bytes(text.encode(encoding))
        mount.cli("role", "import", encoding, saved)
        assert roles(mount)[encoding][1] == {"thèse": 900, "Chapter 3": 100, "photos/0000": 20}

    saved.write_text(f'For the trip,,\n"Path","Priority",\n"{mount.path}/the\u0300se","900",\n'
                     "~/mnt/photos,,\n")
    mount.cli("role", "import", "sheet", saved)
    assert roles(mount)["sheet"][1] == {"thèse": 900, "photos": 100}

    saved.write_text("typo\nphotos\n\n../outside\nthèse 5000\n")
    result = mount.try_cli("role", "import", "partly", saved)
    assert result.returncode == 1 and roles(mount)["partly"][1] == {"photos": 100}
    for complaint in ("line 1: 'typo' does not exist", "line 4: '../outside'", "line 5", "1 of 4"):
        assert complaint in result.stderr
    saved.write_bytes(noise(1000))
    mount.try_cli("role", "import", "binary", saved).assert_refused("not a text file")


def test_the_plan_follows_roles_and_priorities(world):
    low, high = fill(world.export, 25, FILE, "a-low"), fill(world.export, 20, FILE, "b-high")
    (world.export / "b-high/!huge").write_bytes(noise(3 * MIB))
    mount = mount_planning(world, "predict.policies=hoard")
    mount.cli("role", "add", "usual", "--priority", 10, "a-low")
    mount.cli("role", "add", "trip", "--priority", 900, "b-high")
    mount.cli("role", "on", "usual")
    await_staged(mount, low)
    assert count_staged(mount, high) == 0

    mount.cli("role", "on", "trip")
    await_staged(mount, high)
    assert "no room for more" in mount.cli("stage", "--wait")
    assert 8 <= count_staged(mount, low) < 15
    mount.cli("role", "off", "trip")
    await_staged(mount, high, 0)
    await_staged(mount, low)


def test_files_that_compress_still_fill_the_quota(world):
    for number in range(100):
        (world.export / f"{number}").write_bytes(bytes(FILE))
    mount = mount_planning(world)
    mount.cli("stage", "--wait")
    assert mount.status()["staging"]["files"] == 100


def test_changed_and_new_files_wait_until_they_settle(world):
    changed, kept = fill(world.export, 2, FILE)
    mount = mount_planning(world, "staging.settle=1h")
    mount.cli("stage", "--wait")
    (world.export / changed).write_bytes(b"changed")
    new = fill(world.export, 3, FILE, "new/deep")
    wait_for("the changes show", lambda: (mount / new[-1]).exists() and count_staged(mount, [changed]) == 0)
    plans = mount.status()["staging"]["plans"]
    mount.cli("role", "add", "default", ".")
    wait_for("a plan is staged", lambda: (now := mount.status()["staging"])["plans"] > plans
             and not now["pending"])
    assert count_staged(mount, [changed, *new]) == 0 and count_staged(mount, [kept]) == 1

    mount.cli("config", "set", "staging.settle", "50ms")
    await_staged(mount, [changed, *new])

    mount.cli("config", "set", "staging.settle", "1h")
    (world.export / kept).write_bytes(b"changed")
    await_staged(mount, [kept], 0)
    mount.cli("stage", "--wait")
    assert count_staged(mount, [kept]) == 1


def test_a_path_rule_keeps_files_off_the_surrogate(world):
    secret, other = fill(world.export, 3, FILE, "secret"), fill(world.export, 3, FILE)
    mount = mount_planning(world, "paths.never-stage=secret")
    mount.cli("role", "add", "default", "secret")
    mount.cli("stage", "--wait")
    assert (count_staged(mount, secret), count_staged(mount, other)) == (0, 3)
    mount.cli("config", "set", "paths.never-stage", "data")
    await_staged(mount, other, 0)
    await_staged(mount, secret)


def test_stage_overrides_a_rule_but_not_the_user(world):
    mount = world.mount(surrogates=[world.start_surrogate()], start=False)
    mount.state.mkdir()
    (mount.state / "settings.conf").write_text(
        "[rule always]\nwatch = disk.free\non = above 2\noff = below 1\nstaging.enabled = off\n")
    mount.start()
    wait_for("the rule holds", lambda: mount.cli("config", "get", "staging.enabled").strip() == "off")
    names = fill(world.export, 3, FILE)
    wait_for("the files show", (mount / names[-1]).exists)
    mount.cli("stage", "--wait")
    assert count_staged(mount, names) == 3 and not mount.status()["staging"]["active"]
    mount.cli("config", "set", "staging.enabled", "off")
    mount.try_cli("stage", "--wait").assert_refused("staging is off", "config set")


def test_stage_to_fills_the_surrogate_that_is_named(world):
    names = fill(world.export, 10, FILE)
    mount, far = mount_planning(world), world.start_surrogate()
    mount.cli("stage", "--wait")
    mount.cli("stage", "--wait", "--to", far.url)
    used = {entry["url"]: entry["used"] for entry in mount.status()["surrogates"]}
    assert used[far.url] >= 10 * FILE and count_staged(mount, names) == 10
    mount.try_cli("stage", "--to", "ftp://nowhere").assert_refused("ftp://nowhere")


@pytest.mark.parametrize("flags", [(), ("--wait",)])
def test_stage_says_why_it_cannot(mount, flags):
    mount.try_cli("stage", *flags).assert_refused("cannot stage", "surrogate")
    assert mount.status()["staging"]["plans"] == 0
    mount.cli("offline")
    mount.try_cli("stage").assert_refused("out of reach")


def test_a_file_that_changed_while_staging_was_off_waits_too(world):
    changed, unstaged = fill(world.export, 2, FILE)
    mount = mount_planning(world, "staging.settle=1h", "staging.enabled=off")
    wait_for("it has registered", lambda: mount.status()["staging"]["room"])
    assert (mount / changed).stat().st_size == FILE
    (world.export / changed).write_bytes(b"changed")
    wait_for("the change shows", lambda: (mount / changed).stat().st_size == len(b"changed"))
    mount.cli("config", "set", "staging.enabled", "on")
    await_staged(mount, [unstaged])
    wait_for("the plan is staged", lambda: not mount.status()["staging"]["pending"])
    assert count_staged(mount, [changed]) == 0
