"""The surrogate as its operator meets it: flags, the folder, pages, a proxy in front, mDNS."""
import re

import pytest

from harness import files_under, wait_for
from harness.mdns_network import MdnsNetwork
from harness.nginx import start_nginx
from harness.surrogate_client import Client, make_blobs

PROXY_DIRECTIVES = """
    proxy_http_version 1.1;
    proxy_set_header X-Forwarded-For $remote_addr;
    proxy_request_buffering off;
    client_max_body_size 17m;
    add_header X-Cache $upstream_cache_status;
"""


@pytest.fixture
def machine(world):
    return world.machine("box")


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
    manual = (pytestconfig.rootpath / "docs/reference/surrogate.md").read_text()
    assert "--quota" in flags and flags == set(re.findall(r"^\| `(--[a-z-]+)", manual, re.M))


def test_a_second_surrogate_leaves_the_first_alone(surrogate):
    client, blobs = Client(surrogate.port).register(), make_blobs(1)
    client.stage(blobs)
    for listen, words in [(surrogate.address, ["port", "in use"]), ("127.0.0.1:0", ["folder", "in use"])]:
        surrogate.machine.run("stagefs-surrogate", "--no-announce", "--dir", surrogate.dir,
                              "--listen", listen, check=False).assert_refused(*words, status=1)
    assert client.get_many(blobs) == blobs


@pytest.mark.parametrize("ending", ["kill", "stop"])
def test_it_deletes_only_what_it_made(world, ending):
    surrogate = world.start_surrogate("--volatile")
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
    port = start_nginx(world, "/near/by", surrogate.url + upstream_path, PROXY_DIRECTIVES)
    client, blobs = Client(port, prefix="/near/by").register(), make_blobs(20, 60_000)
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


def test_it_starts_with_no_arguments_and_is_quiet_without_avahi(own_network, world):
    network = MdnsNetwork(world)
    surrogate = network.start("plain", "stagefs-surrogate", says="listening")
    assert Client(7421).register().stage(make_blobs(1)).status == 200
    assert len(list(network.machine.home.glob(".cache/stagefs-surrogate/*/*"))) == 1
    surrogate.stop()
    assert len(surrogate.log().splitlines()) == 1


def test_it_is_announced_once_avahi_runs(own_network, world):
    def start(host, port, *flags):
        return network.start(f"on-{port}", "stagefs-surrogate", "--dir", world.folder(str(port)),
                             "--listen", f"{host}:{port}", *flags, says="listening")

    network = MdnsNetwork(world)
    network.start_bus()
    announced = [start("", 7001), start("127.0.0.1", 7002, "--public-url", "https://box.example/cache/")]
    start("", 7003, "--no-announce")
    start("127.0.0.1", 7004)
    network.start_avahi(with_bus=False)
    wait_for("both are announced", lambda: all("announced" in process.log() for process in announced))
    found = network.machine.run("avahi-browse", "--resolve", "--terminate", "--parsable", "_stagefs._tcp")
    records = dict(line.split(";")[8:10] for line in found.stdout.splitlines() if line.startswith("="))
    assert set(records) == {"7001", "7002"}
    assert "url=" not in records["7001"] and '"url=https://box.example/cache"' in records["7002"]
