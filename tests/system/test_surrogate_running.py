"""The surrogate as its operator meets it: flags, the folder, pages, a proxy in front, mDNS."""
import os
import re
import subprocess

import pytest

from harness import Process, files_under, wait_for
from harness.process import is_listening
from surrogate_client import Client, make_blobs

needs_root = pytest.mark.skipif(os.geteuid() != 0, reason="making a network namespace takes root")

NGINX = """
daemon off; master_process off; pid {home}/pid; error_log stderr;
events {{}}
http {{
    access_log off;
    client_body_temp_path {home}/body; proxy_temp_path {home}/proxy; fastcgi_temp_path {home}/fastcgi;
    uwsgi_temp_path {home}/uwsgi; scgi_temp_path {home}/scgi;
    proxy_cache_path {home}/cache keys_zone=blobs:1m;
    server {{
        listen 127.0.0.1:{port};
        location /near/by/ {{
            proxy_pass {upstream};
            proxy_http_version 1.1;
            proxy_set_header X-Forwarded-For $remote_addr;
            proxy_request_buffering off;
            client_max_body_size 17m;
            proxy_cache blobs;
            add_header X-Cache $upstream_cache_status;
        }}
    }}
}}
"""

BUS = """<busconfig><listen>unix:path=/run/dbus/system_bus_socket</listen><auth>EXTERNAL</auth>
<policy context="default"><allow user="*"/><allow own="*"/><allow send_destination="*"/>
<allow receive_sender="*"/></policy></busconfig>"""


@pytest.fixture
def machine(world):
    return world.start_surrogate(start=False).machine


@pytest.mark.parametrize("flags, status, words", [
    (["--quota", "lots"], 2, ["--quota", "'lots'", "size"]),
    (["--capacity", "0"], 2, ["--capacity", "at least"]),
    (["--lease", "5ms"], 2, ["--lease", "1s"]),
    (["--listen", "7421"], 2, ["HOST:PORT"]),
    (["--listen", "127.0.0.1:70000"], 2, ["HOST:PORT"]),
    (["--public-url", "ftp://box"], 2, ["'ftp://box'", "http://"]),
    (["--address-share", "101%"], 2, ["1 to 100"]),
    (["--colour"], 2, ["--colour", "--help"]),
    (["--quota"], 2, ["needs a value"]),
    (["folder"], 2, ["'folder'", "--dir"]),
    (["--token-file", "/nonexistent"], 1, ["/nonexistent", "no such file"]),
    (["--token-file", "/dev/null"], 1, ["no token"]),
    (["--dir", "/dev/null/blobs"], 1, ["/dev/null/blobs", "not a directory"]),
])
def test_bad_flags_get_one_clear_line(machine, flags, status, words):
    result = machine.run("stagefs-surrogate", "--no-announce", "--listen", "127.0.0.1:0", *flags, check=False)
    result.assert_refused(*words, status=status)


def test_the_manual_has_every_flag(machine, pytestconfig):
    assert re.fullmatch(r"stagefs-surrogate [\d.]+\n", machine.run("stagefs-surrogate", "--version").stdout)
    flags = set(re.findall(r"^  (--[a-z-]+)", machine.run("stagefs-surrogate", "--help").stdout, re.M))
    manual = (pytestconfig.rootpath / "docs/surrogate.md").read_text()
    assert "--quota" in flags and flags == set(re.findall(r"^\| `(--[a-z-]+)", manual, re.M))


def test_a_second_surrogate_leaves_the_first_alone(surrogate):
    client, blobs = Client(surrogate.port).register(), make_blobs(1)
    client.stage(blobs)
    for listen, words in [(surrogate.address, ["port", "in use"]), ("127.0.0.1:0", ["folder", "in use"])]:
        surrogate.machine.run("stagefs-surrogate", "--no-announce", "--dir", surrogate.dir,
                              "--listen", listen, check=False).assert_refused(*words, status=1)
    assert client.get_many(blobs) == blobs


@pytest.mark.parametrize("ending", ["kill", "stop"])
def test_it_deletes_only_what_it_made(world, surrogate, ending):
    client = Client(surrogate.port).register()
    client.stage(make_blobs(3))
    own, outside, hashlike = next(surrogate.dir.iterdir()), world.folder("outside"), "ab" * 32
    foreign = [own / "notes.txt", own / "part-1", outside / hashlike, surrogate.dir / hashlike,
               surrogate.dir / "objects" / hashlike, surrogate.dir / f"stagefs-v2-{'0' * 32}" / hashlike]
    for path in foreign:
        path.parent.mkdir(exist_ok=True)
        path.write_text("mine")
    (surrogate.dir / f"stagefs-v1-{'0' * 32}").symlink_to(outside)
    upload = client.begin(client.staging(make_blobs(2)), -1)
    wait_for("the upload has begun", lambda: len(files_under(own)) == 7)
    getattr(surrogate, ending)()
    upload.close()
    surrogate.start()
    assert client.renew().status == 410
    assert sorted(files_under(surrogate.dir) + files_under(outside)) == sorted(foreign)


def test_pages_show_totals_and_no_secrets(world):
    surrogate = world.start_surrogate("--public-url", "http://box.example/<b>")
    client, blobs = Client(surrogate.port).register(), make_blobs(3)
    client.stage(blobs)
    client.get(blobs[0])
    client.get(b"absent")
    health, page, metrics = (client.ask("GET", path).body.decode() for path in ("/healthz", "/", "/metrics"))
    assert health == "ok\n" and "Blobs<td>3\n" in page and "box.example/&lt;b&gt;" in page
    assert not re.search(r"[0-9a-f]{16}|127\.0\.0", page + metrics)
    assert re.fullmatch(r'(# (HELP|TYPE) \w+ .+\n|\w+(\{\w+="\w+"\})? \d+\n)+', metrics)
    names = ["blobs", "served_blobs_total", "sent_bytes_total", 'refusals_total{reason="missing"}']
    assert list(map(client.metric, names)) == [3, 1, 4096, 1]


@pytest.mark.parametrize("upstream_path", ["/", ""], ids=["prefix stripped", "prefix kept"])
def test_it_works_behind_a_caching_nginx(world, upstream_path):
    surrogate = world.start_surrogate("--behind-proxy", "--clients-per-address", 1)
    home, port = world.folder("nginx"), world.free_port()
    (home / "conf").write_text(NGINX.format(home=home, port=port, upstream=surrogate.url + upstream_path))
    world.adopt(Process(surrogate.machine, "nginx", ["/usr/sbin/nginx", "-e", "stderr", "-c", home / "conf"]))
    wait_for("nginx listens", lambda: is_listening(port))
    client, blobs = Client(port, prefix="/near/by").register(), make_blobs(20, 100_000)
    assert Client(port, "127.0.0.2", "/near/by").try_register().status == 200
    assert client.get(blobs[0]).status == 404
    assert client.stage(blobs).status == 200 and client.holds_exactly(blobs)
    for cached in ("MISS", "HIT"):
        reply = client.get(blobs[0])
        assert (reply.body, reply.headers["X-Cache"]) == (blobs[0], cached)
    assert client.metric("served_blobs_total") == 1
    assert client.get_many(blobs) == blobs and client.get_many(blobs[::-1]) == blobs[::-1]
    assert client.metric("served_blobs_total") == 41
    assert b"stagefs surrogate" in client.ask("GET", "/").body


class Island:
    """A network and a /run of its own, so that nothing announced here is heard outside."""

    def __init__(self, world, machine):
        self.world, self.machine = world, machine
        self.keeper = subprocess.Popen(["unshare", "--net", "--mount", "sh", "-ec", """
            mount -t tmpfs tmpfs /run; mkdir /run/dbus
            ip link set lo up multicast on
            echo ready; exec cat"""], stdin=subprocess.PIPE, stdout=subprocess.PIPE)
        assert self.keeper.stdout.readline() == b"ready\n"
        self.enter = ["nsenter", "--target", self.keeper.pid, "--net", "--mount"]

    def start(self, name, *argv, says):
        process = self.world.adopt(Process(self.machine, name, [*self.enter, *argv]))
        wait_for(f"{name} says {says}", lambda: says in process.log())
        return process

    def run(self, *argv):
        return self.machine.run(*self.enter, *argv).stdout

    def start_bus(self):
        (self.machine.home / "bus").write_text(BUS)
        self.start("bus", "dbus-daemon", "--nofork", "--print-address", "--config-file",
                   self.machine.home / "bus", says="unix:path")

    def start_avahi(self):
        (self.machine.home / "avahi").write_text("[server]\nuse-ipv6=no\n[wide-area]\nenable-wide-area=no\n")
        self.start("avahi", "/usr/sbin/avahi-daemon", "--no-drop-root", "--no-chroot", "--no-rlimits",
                   "--file", self.machine.home / "avahi", says="startup complete")


@pytest.fixture
def island(world, machine):
    island = Island(world, machine)
    yield island
    island.keeper.communicate()


@needs_root
def test_it_starts_with_no_arguments_and_is_quiet_without_avahi(island):
    surrogate = island.start("plain", "stagefs-surrogate", says="listening")
    assert island.run("curl", "--silent", "http://127.0.0.1:7421/healthz") == "ok\n"
    surrogate.stop()
    assert len(surrogate.log().splitlines()) == 1
    assert (island.machine.home / ".cache/stagefs-surrogate").is_dir()


@needs_root
def test_it_is_announced_once_avahi_runs(island):
    def start(port, *flags):
        return island.start(f"on-{port}", "stagefs-surrogate", "--dir", island.machine.home / str(port),
                            *flags, says="listening")

    island.start_bus()
    announced = [start(7001, "--listen", ":7001"),
                 start(7002, "--listen", "127.0.0.1:7002", "--public-url", "https://box.example/cache/")]
    start(7003, "--listen", ":7003", "--no-announce")
    start(7004, "--listen", "127.0.0.1:7004")
    island.start_avahi()
    wait_for("both are announced", lambda: all("announced" in process.log() for process in announced))
    lines = island.run("avahi-browse", "--resolve", "--terminate", "--parsable", "_stagefs._tcp").splitlines()
    records = {line.split(";")[8]: line.split(";")[9] for line in lines if line.startswith("=")}
    assert set(records) == {"7001", "7002"}
    assert "url=" not in records["7001"] and '"url=https://box.example/cache"' in records["7002"]
