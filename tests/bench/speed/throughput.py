"""How near each program comes to what limits it: the link, one core, or nginx."""
import re
import statistics
import time
from pathlib import Path

from harness.surrogate_client import Client, make_blobs
from hosts import DESKTOP, LAPTOP, SURROGATE, WAN, Hosts, Link, Network, require
from race import time_once
from report import Plan, Section, figure, table
from systems import Direct, Staged, Unused, start_surrogate
from workloads import Scatter, Stream, Workload

NGINX = """
daemon off; master_process off; pid {home}/pid; error_log stderr;
events {{}}
http {{
    access_log off; keepalive_requests 1000000000;
    client_body_temp_path {home}/body; proxy_temp_path {home}/proxy; fastcgi_temp_path {home}/fastcgi;
    uwsgi_temp_path {home}/uwsgi; scgi_temp_path {home}/scgi;
    server {{ listen 127.0.0.1:{ports[nginx]}; location /v1/blobs/{id}/ {{ alias {blobs}/; }} }}
    server {{
        listen 127.0.0.1:{ports[nginx with sendfile]}; sendfile on; tcp_nopush on;
        location /v1/blobs/{id}/ {{ alias {blobs}/; }}
    }}
}}
"""
WRK = """
local requests, at = {}, 0
init = function(args)
    for path in io.lines(args[1]) do requests[#requests + 1] = wrk.format("GET", path) end
end
request = function() at = at % #requests + 1; return requests[at] end
"""


class LongStream(Stream):
    full_size = 500_000_000


class SmallFiles(Workload):
    """Noise, so that compression does not shorten the job."""

    def prepare(self) -> None:
        names = [Path(f"{n // 100}/{n}") for n in range(self.plan.scaled(12_000))]
        for name in names:
            self.write_noise(name, self.random.randrange(1_000, 15_000))
        self.size = self.will_read(names)


def require_staged(system: Direct, size: int) -> None:
    require(system.status()["fetched"]["surrogate"] >= 0.9 * size, "the data did not come from the surrogate")


def against_nginx(plan: Plan) -> Section:
    """Small blobs from the surrogate and from nginx, under wrk."""
    with Hosts() as hosts:
        home = hosts.folder("nginx")
        ports = {"surrogate": start_surrogate(hosts)[1], "nginx": hosts.free_port(),
                 "nginx with sendfile": hosts.free_port()}
        client, blobs = Client(ports["surrogate"]).register(), make_blobs(500, 4096)
        require(client.stage(blobs).status == 200, "the surrogate refused the blobs")
        (home / "conf").write_text(NGINX.format(home=home, ports=ports, id=client.id.hex(),
                                                blobs=next(hosts.folder("blobs").glob("stagefs-v1-*"))))
        (home / "wrk.lua").write_text(WRK)
        (home / "paths").write_text("".join(client.path_of(blob) + "\n" for blob in blobs))
        hosts.start(SURROGATE, "/usr/sbin/nginx", "-e", "stderr", "-c", home / "conf", port=ports["nginx"])
        rates: dict[str, list[float]] = {name: [] for name in ports}
        for name in [*ports] * plan.repeats:
            client.port = ports[name]
            require(all(client.get(blob).body == blob for blob in blobs), f"wrong bytes from {name}")
            output = hosts.run(LAPTOP, "wrk", "-t1", "-c32", f"-d{plan.scaled(10)}", "-s", home / "wrk.lua",
                               f"http://127.0.0.1:{ports[name]}", "--", home / "paths")
            require("Non-2xx" not in output and "Socket errors" not in output, f"{name} failed:\n{output}")
            rates[name].append(float(re.findall(r"Requests/sec: *([\d.]+)", output)[0]))
    rate = {name: statistics.median(runs) for name, runs in rates.items()}
    section = Section("The surrogate against nginx", [
        "Each serves from one thread the same 500 cached files of 4 KiB to 32 connections on loopback. "
        "Every file is checked before each run; wrk checks only the status.",
        table(["", "requests a second"], rate.items())])
    best = max(rate["nginx"], rate["nginx with sendfile"])
    section.at_least("the surrogate's rate, of nginx's best", 100 * rate["surrogate"] / best, 70, "%")
    return section


def loopback(plan: Plan) -> Section:
    """A long staged read on unshaped loopback, against one core's hashing and decrypting."""
    again: list[float] = []

    def rate_once() -> float:
        with Hosts() as hosts:
            system = Staged(hosts, job.export)
            system.start()
            seconds = job.time(system)
            system.cli("evict")
            again.append(len(job.video) / job.time(system))
            require_staged(system, 2 * len(job.video))
            return len(job.video) / seconds

    with LongStream(plan) as job, Hosts() as here:
        core, rate = float(here.run(LAPTOP, plan.build / "crypto_rate")), plan.median(rate_once)
    section = Section("A staged read on loopback", [table(["", "MB/s"], [
        ["one core, hashing and decrypting", core / 1e6], ["reading through the mount", rate / 1e6],
        ["again after `evict`, into pages that were just in use", statistics.median(again) / 1e6]])])
    section.at_least("the read's rate, of one core's", 100 * rate / core, 70, "%")
    return section


def long_fat_link(plan: Plan) -> Section:
    """A long read with no surrogate, over 200 ms and 200 Mb/s."""
    link = Link(200, 200)
    with LongStream(plan) as job:
        mbit = len(job.video) * 8e-6 / plan.median(lambda: time_once(job, Direct, link))
    section = Section("A long, fat link", [
        f"Reading {figure(len(job.video) / 1e6)} MB from a pump 200 ms away runs at {figure(mbit)} Mb/s."])
    section.at_least("share of the 200 Mb/s link", 100 * mbit / link.mbit, 50, "%")
    return section


def staging(plan: Plan) -> Section:
    """How much of the wide-area link staging a tree of small files fills."""
    with SmallFiles(plan) as job, Network(plan.build) as network:
        system = Unused(network, job.export)
        system.start()
        start = time.monotonic()
        system.turn_on([Path(".")])
        system.cli("stage", "--wait")
        seconds, carried = time.monotonic() - start, network.carried(DESKTOP, SURROGATE)
        job.run(system)
        require_staged(system, job.size)
    section = Section("Staging small files", [
        f"{len(job.files):,} files of 1 to 15 kB were staged in {figure(seconds)} s, from turning the role "
        f"on. That is {figure(job.size * 8e-6 / seconds)} Mb/s of content."])
    section.at_least("share of the link filled", 100 * carried * 8e-6 / seconds / WAN.mbit, 80, "%")
    return section


def useless_surrogate(plan: Plan) -> Section:
    """What a surrogate with no hits at all costs on scatter."""
    with Scatter(plan) as job:
        without, beside = (plan.median(lambda: time_once(job, kind)) for kind in (Direct, Unused))
    section = Section("A surrogate that holds nothing", [
        table(["scatter", "seconds"], [["no surrogate", without], ["an empty surrogate", beside]])])
    section.at_most("time added", 100 * (beside / without - 1), 2, "%")
    return section
