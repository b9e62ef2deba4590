"""Lines in fstab and logins by password, with real users and mount(8)."""
import json
import shutil
import subprocess
import termios

import pytest

from harness import content, programs_folder, wait_for
from harness.scratch_hosts import PASSWORD, UID, laptop_and_desktop


@pytest.fixture
def hosts(world):
    hosts = laptop_and_desktop(world)
    for host in hosts:
        host.install_programs()
    return hosts


def status(laptop):
    return json.loads(laptop.run("stagefs status --json").stdout)


def test_a_users_line_in_fstab(hosts):
    laptop, desktop = hosts
    laptop.trust(desktop)
    (laptop / "etc/fstab").write_text("desktop:work /home/me/work fuse.stagefs noauto,user,_netdev 0 0\n")
    laptop.run("mount /home/me/work; echo back >work/reply; stagefs sync; test -d .local/state/stagefs")
    assert laptop.run("df --output=source work").stdout.split() == ["Filesystem", "desktop:work"]
    assert content(desktop / "home/me/work/reply") == b"back\n"
    laptop.run("umount /home/me/work; test ! -e work/note")

    odd = "a, b\\c"
    desktop.run('mkdir "$1"', odd)
    script = 'stagefs "desktop:$1" work; df --output=source work; stagefs umount work'
    assert laptop.run(script, odd).stdout.splitlines()[1] == f"desktop:{odd}"

    # If another user has taken the folder of the records, commands still find the mount.
    laptop.run(f"rm -r /tmp/stagefs-{UID}; mkdir -m 777 /tmp/stagefs-{UID}", user="root")
    laptop.run("stagefs -o state=other desktop:work work; stagefs sync; stagefs umount work")


def test_roots_line_in_fstab(hosts):
    laptop, desktop = hosts
    laptop.trust(desktop, user="root")
    options = "_netdev,allow_other,uid=me,gid=me,IdentityFile=/root/.ssh/id_ed25519,cache=4G"
    (laptop / "etc/fstab").write_text(f"me@desktop:work/ /home/me/work fuse.stagefs {options} 0 0\n"
                                      "me@desktop: /mnt/home fuse.stagefs fsname=a\\134,b 0 0\n")
    sources = laptop.run("mount -a; mount -a; findmnt -nt fuse.stagefs -o SOURCE", user="root").stdout
    assert sorted(sources.split()) == ["a,b", "me@desktop:work/"]

    laptop.run("echo back >work/reply; stagefs sync; stagefs pin work/note; stagefs doctor")
    assert status(laptop)["state"] == "connected" and content(desktop / "home/me/work/reply") == b"back\n"
    for command in "config set cache.size 1M", "surrogate add http://box:1", "stage --to box", "umount work":
        laptop.run(f"stagefs {command}", check=False).assert_refused("only root", "sudo")
    laptop.run("stagefs -C /mnt/home status", check=False).assert_refused("another user's")
    laptop.run("stagefs umount /home/me/work; stagefs umount /mnt/home", user="root")
    assert list((laptop / "run/stagefs").iterdir()) == []


def mount_on_a_terminal(world, laptop, *dialogue):
    """Returns the exit status. Each step is a prompt and what to type."""
    terminal = world.terminal()
    argv = laptop.machine.command(laptop.shell("setsid --ctty --wait stagefs desktop:work work"))
    with subprocess.Popen(argv, stdin=terminal.device, stdout=terminal.device, stderr=terminal.device,
                          env=laptop.machine.env) as command:
        try:
            for prompt, keys in dialogue:
                terminal.expect(prompt.encode())
                terminal.shown = b""
                terminal.type(keys.encode())
            command.wait(30)
        finally:
            command.kill()
    wait_for("typing shows again", lambda: termios.tcgetattr(terminal.device)[3] & termios.ECHO)
    terminal.expect(b"")
    assert PASSWORD.encode() not in terminal.shown
    return command.returncode


def test_a_typed_password_serves_for_reconnecting_and_no_other_is_tried(world, hosts):
    laptop, desktop = hosts
    assert mount_on_a_terminal(world, laptop, ("(yes/no", "yes\n"), ("password: ", "\x03")) != 0
    wait_for("the mount point is removed", lambda: not (laptop / "home/me/work").exists())
    assert mount_on_a_terminal(world, laptop, ("password: ", "typo\n"), ("password: ", f"{PASSWORD}\n")) == 0

    laptop.kill_all("ssh")
    wait_for("it logs in again", lambda: desktop.sshd_log().count("Accepted password") == 2)
    wait_for("it is connected", lambda: status(laptop)["state"] == "connected")
    assert desktop.sshd_log().count("Failed password") == 1

    desktop.run("sed -i 's/^me:[^:]*/me:*/' /etc/shadow", user="root")
    laptop.kill_all("ssh")
    wait_for("it gives up", lambda: "password was refused" in status(laptop)["pump"].get("trouble", ""))
    laptop.run("stagefs online", check=False)
    wait_for("it has no password", lambda: "ssh-copy-id" in status(laptop)["pump"]["trouble"])
    assert desktop.sshd_log().count("Failed password") == 2
    laptop.run("stagefs umount work")


def test_passwords_without_a_terminal(hosts):
    laptop, desktop = hosts
    laptop.trust(desktop, key=False)
    for options in "", "-o ProxyJump=box":
        laptop.run(f"stagefs {options} desktop:work work", check=False).assert_refused("ssh-copy-id")
    mount = "stagefs -o password_stdin desktop:work work"
    laptop.run(mount, input="\n", check=False).assert_refused("no password")
    assert "Failed password" not in desktop.sshd_log()

    # A jump host is not given the desktop's password, even if ssh is started by a wrapper.
    laptop.run(f"""printf '#!/bin/sh\\necho asked >>~/asked; echo {PASSWORD}\\n' >ask
                   printf '#!/bin/sh\\nssh "$@"; exit\\n' >wrapper; chmod +x ask wrapper""")
    jump = f"{mount} -o ProxyJump=box"
    laptop.run(jump, input=PASSWORD, check=False).assert_refused("jump host")
    assert " password for" not in desktop.sshd_log()
    script = f"""SSH_ASKPASS=~/ask SSH_ASKPASS_REQUIRE=force {jump},ssh_command=./wrapper
                 stagefs offline; stagefs online; cat work/note asked; stagefs umount work"""
    assert laptop.run(script, input=f"{PASSWORD}\r\n").stdout.endswith("hello\nasked\n")
    assert desktop.sshd_log().count("Accepted password") == 4

    laptop.run("""SSH_ASKPASS=~/ask SSH_ASKPASS_REQUIRE=force stagefs desktop:work work
                  stagefs umount work""")
    laptop.run(mount, input="wrong", check=False).assert_refused("password was refused")
    assert desktop.sshd_log().count("Failed password") == 1


def test_the_copied_pump_runs_in_a_root_that_has_no_libraries(world):
    busybox = shutil.which("busybox")
    if not busybox or not world.run("ldd", busybox, check=False).returncode:
        pytest.skip("the package busybox-static is missing")
    laptop, desktop = laptop_and_desktop(world, "ChrootDirectory /home/bare")
    laptop.install_programs()
    laptop.trust(desktop)
    desktop.run("""sed -i '/^me:/s/bash$/sh/' /etc/passwd
                   mkdir -p /home/bare/{bin,dev,etc,proc,home}; cd /home/bare
                   cp -a /home/me home; cp /etc/hosts etc
                   cp "$1" bin; chroot . /bin/busybox --install -s /bin
                   mount --bind /dev dev; mount -t proc proc proc""", busybox, user="root")
    laptop.put("usr/local/bin", programs_folder() / "stagefs-surrogate")
    laptop.run("stagefs-surrogate --no-announce >log 2>&1 &")
    wait_for("the surrogate listens", lambda: b"7421" in (content(laptop / "home/me/log") or b""))
    assert "is being copied" in laptop.run("stagefs desktop:work work; stagefs umount work").stderr
    assert not laptop.run("stagefs --surrogate http://box:7421 desktop:work work").stderr
    laptop.run("stagefs stage --wait; stagefs evict; cmp work/note <(echo hello)")
    after = status(laptop)
    assert after["fetched"]["surrogate"] > 0 and after["surrogates"][0]["relayed"] == 0
    laptop.run("echo back >work/reply; stagefs umount work")
    assert content(desktop / "home/bare/home/me/work/reply") == b"back\n"
    assert desktop.sshd_log().count("Accepted publickey") == 2
