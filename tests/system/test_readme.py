"""The README's commands, word for word, as an ordinary user who has sudo and an ssh key.

`make test` installs from source. `make test-packages` sets STAGEFS_INSTALL=packages.
"""
import os
import re
from pathlib import Path

import pytest

from harness import content, programs_folder, wait_for
from harness.scratch_hosts import laptop_and_desktop

ROOT = Path(__file__).parents[2]
README = (ROOT / "README.md").read_text()
FROM_PACKAGES = os.environ.get("STAGEFS_INSTALL") == "packages"
SOURCES = "Makefile README.md client-proxy common debian docs mk packaging predict pump scripts surrogate"


def blocks(heading):
    section = README.partition(f"\n## {heading}\n")[2].partition("\n## ")[0]
    return re.findall(r"```sh\n(.*?)```", section, re.S)


def prompted(block):
    return [re.fullmatch(r"(\w+)\$ +(.*)", line).groups() for line in block.splitlines()]


def give_source(host):
    """A checkout in which the objects under test are already compiled."""
    host.put("home/me/stagefs", *(ROOT / name for name in SOURCES.split()))
    built = programs_folder()
    host.put("home/me/stagefs/build", built / "obj", *built.glob("lib*.a"), *built.glob("stagefs*"))
    host.run("""chown -R me: /home/me; mkdir -p /etc/sudoers.d
                 echo 'me ALL=NOPASSWD: ALL' >/etc/sudoers.d/me
                 echo 'APT::Get::Assume-Yes 1; APT::Install-Recommends 0;' >/etc/apt/apt.conf.d/99test
                 rm -rf /var/lib/apt/lists/* /var/lib/man-db/auto-update""", user="root")


def test_the_readme_names_the_build_packages():
    lines = (ROOT / "scripts/packages.txt").read_text().splitlines()
    wanted = [word.partition("|")[0] for line in lines if line.startswith(("build ", "run "))
              for word in line.split()[1:]]
    assert len(wanted) > 10
    assert set(wanted + ["avahi-daemon"]) - set(re.findall(r"[\w.+-]+", README)) == set()


@pytest.mark.timeout(600 if FROM_PACKAGES else 120)
def test_the_readmes_commands_work(world):
    if not (programs_folder() / "obj").is_dir():
        pytest.skip("STAGEFS_BIN is not a build folder")
    from_source, from_packages = blocks("Install")
    over_ssh, paired, daily = blocks("Use it")
    laptop, desktop = laptop_and_desktop(world)
    laptop.trust(desktop)
    desktop.run("mkdir -p work/papers/thesis work/notes; echo one >work/papers/thesis/1 >work/notes/1")
    give_source(laptop)
    install = from_packages if FROM_PACKAGES else from_source
    print(laptop.run(f"cd stagefs; {install}", env={"DEB_REUSE_OBJECTS": "1"}, seconds=500).stdout)

    (_, mount), *rest = prompted(over_ssh)
    assert "is being copied" in laptop.run(mount).stderr
    assert len(os.listdir(desktop / "home/me/.cache/stagefs-pump-copies")) == 1
    assert laptop.run("cat work/note; echo back >work/reply").stdout == "hello\n"
    for _, command in rest:
        laptop.run(command)
    assert content(desktop / "home/me/work/reply") == b"back\n"
    if FROM_PACKAGES:
        (laptop / "etc/fstab").write_text("me@desktop:work /home/me/work stagefs noauto,user 0 0\n")
        assert laptop.run("mount work; cat work/note; stagefs umount work").stdout == "hello\n"

    # The desktop is also the box. It gets what the laptop has built.
    if FROM_PACKAGES:
        desktop.put("tmp", *(laptop / "home/me/stagefs/build/deb").glob("stagefs-*.deb"))
        desktop.run("dpkg --install /tmp/*.deb", user="root", seconds=100)
    else:
        desktop.put("usr/local", laptop / "usr/local/bin")
    invitation = ""
    for machine, command in prompted(paired):
        host = laptop if machine == "laptop" else desktop
        if machine == "box" or " & " in command:
            host.run(f'{{ eval "$1"; }} >{machine}.log 2>&1 &', command)
            log = host / f"home/me/{machine}.log"
            wait_for(f"{command} listens", lambda: b" on " in (content(log) or b""))
        else:
            invitation = host.run(command.replace("'stagefs://...'", f"'{invitation}'")).stdout.strip()
    assert "http://box:7421" in laptop.run(f"echo again >work/reply\n{daily}").stdout
    assert content(desktop / "home/me/work/reply") == b"again\n"
    assert "stagefs" not in (laptop / "proc/1/mounts").read_text().replace(str(world.dir), "")
