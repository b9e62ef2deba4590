"""The command line where no mount is needed: wrong usage, help, completion."""
import re
from pathlib import Path

import pytest

from harness import programs_folder

ROOT = Path(__file__).parents[2]
INVITATION = "stagefs://127.0.0.1:1/01" + "5e" * 51


def test_wrong_usage_gets_one_line_and_status_2(world):
    mount = ("mount", "127.0.0.1:x", world.dir / "absent")
    for argv, words in [
        ((), ["--help"]),
        (("dance",), ["'dance'; see"]),
        (("stauts",), ["did you mean 'status'?"]),
        (("SYNC",), ["did you mean 'sync'?"]),
        (("surr", "list"), ["did you mean 'surrogate'?"]),
        (("role", "lsit"), ["did you mean 'role list'?"]),
        (("resolve",), ["did you mean 'conflicts resolve'?"]),
        (("conflicts", "reslove"), ["did you mean 'conflicts resolve'?"]),
        (("x" * 5000,), ["x'; see"]),
        (("mount", world.dir), ["SOURCE MOUNTPOINT", "remount"]),
        (("role",), ["role --help"]),
        (("role", "add"), ["NAME"]),
        (("role", "add", "x", "--priority", "1001"), ["1 to 1000"]),
        (("status", "--jsn"), ["--jsn"]),
        (("status", "--json=yes"), ["no value"]),
        (("sync", "\033[2J\n"), ["\\x1b[2J\\x0a"]),
        (("where", ""), ["PATH", "empty"]),
        (("conflicts", "resolve", "a", "--keep", "mine"), ["laptop|desktop|both"]),
        (("status", "-C"), ["-C", "value"]),
        (("mount", "folder", world.dir), ["HOST:FOLDER"]),
        ((*mount, "--cache", "lots"), ["cache.size", "lots"]),
        ((*mount, "-o", "cache.sise=1G"), ["cache.sise"]),
        ((*mount, "-o", "port=ssh"), ["port"]),
    ]:
        world.run("stagefs", *argv, check=False).assert_refused(*words, status=2)


def test_a_bad_place_is_refused_before_any_connection(world):
    (world.dir / "file").touch()
    empty = world.folder("empty")
    for argv, words in [
        (("/proc/absent/mnt",), ["cannot make the mount point"]),
        ((world.dir / "file",), ["not a folder"]),
        ((empty, "--state", empty / "state"), ["hide", "--state"]),
    ]:
        result = world.run("stagefs", "mount", "-o", "ssh_command=false", "127.0.0.1:x", *argv, check=False)
        result.assert_refused(*words, status=1)
    for argv in (("-C", empty, "status"), ("unmount", empty)):
        world.run("stagefs", *argv, check=False).assert_refused("not a stagefs mount", status=1)


def test_no_message_repeats_an_invitation(world):
    for argv in [("mount", INVITATION, world.dir), ("mount", INVITATION[4:], world.dir),
                 ("mount", world.dir, INVITATION), ("mount", "a:b", "c", INVITATION), ("role", INVITATION)]:
        result = world.run("stagefs", *argv, check=False)
        result.assert_refused("invitation", status=2)
        assert "5e5e" not in result.stderr


def test_the_manuals_cover_every_command_flag_and_setting(world):
    commands = re.findall(
        r"^  ([a-z]+(?: [a-z]+)?) ",
        "\n".join(line[:19] + " "
                  for line in world.run("stagefs", "--help").stdout.partition("\nWithout")[0].splitlines()),
        re.M)
    helps = "".join(
        world.run("stagefs", word, "--help").stdout for word in {each.split()[0]
                                                                 for each in commands})
    flags = set(re.findall(r"--[a-z]+", helps))
    settings = re.findall(r"^  ([a-z.-]+)  ", helps.partition("defaults:")[2].partition("\n\n")[0], re.M)
    assert len(commands) == helps.count("Example: ") > 25 and "--keep" in flags and "discovery" in settings

    man = (ROOT / "packaging/man/stagefs.1").read_text().replace("\\-", "-")
    for text, words in [(man, [*commands, *flags, *settings]),
                        ((ROOT / "docs/reference/commands.md").read_text(), [*commands, *flags]),
                        ((ROOT / "docs/reference/settings.md").read_text(), settings)]:
        assert [word for word in words if word not in text] == []


@pytest.mark.parametrize("program", ["stagefs-pump", "stagefs-surrogate"])
def test_the_servers_manuals_cover_every_flag(world, program):
    flags = set(re.findall(r"--[a-z][a-z-]+", world.run(program, "--help").stdout))
    man = (ROOT / f"packaging/man/{program}.1").read_text().replace("\\-", "-")
    assert "--listen" in flags and [flag for flag in flags if flag not in man] == []


def test_bash_completes(world):
    script = """. "$0"; COMP_WORDS=("$@"); COMP_CWORD=$(($# - 1))
                $(complete -p "$1" | sed 's/.*-F //; s/ .*//') "$1" "${@: -1}"; echo "${COMPREPLY[@]}" """
    for line, expected in [
        ("stagefs un", "unmount unpin unsent"),
        ("stagefs discard x --s", "--save-to"),
        ("stagefs -C /m role o", "on off"),
        ("stagefs status --j", "--json"),
        ("stagefs conflicts resolve x --keep ", "laptop desktop both"),
        ("stagefs config set cache.", "cache.size cache.policy cache.prefetch"),
        ("stagefs config set write.policy t", "trickle through"),
        ("stagefs where ", ""),
        ("stagefs-pump inv", "invite"),
        ("stagefs-surrogate --cap", "--capacity"),
    ]:
        command = ["bash", "-c", f"set -- {line} {'' if line[-1] != ' ' else repr('')}; {script}",
                   ROOT / "packaging/completion.bash"]
        result = world.run(*command, env={"PATH": f"{programs_folder()}:/usr/bin:/bin"})
        assert result.stdout.strip() == expected, line
