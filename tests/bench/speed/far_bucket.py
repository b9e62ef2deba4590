"""A store that is farther than the desktop, but much faster than its uplink."""
import statistics
import time
from pathlib import Path

from hosts import Link, Network, require
from report import Plan, Section, table
from systems import Bucket, Direct, Staged
from workloads import Stream

DESKTOP_LINK, STORE_LINK = Link(40, 10), Link(100, 200)
FILLING_MBIT = 400
NOTES, NOTE_SIZE = 15, 8000


class VideoAndNotes(Stream):
    """Each note has a folder of its own, so that none is read ahead."""
    full_size = 250_000_000

    def prepare(self) -> None:
        super().prepare()
        self.notes = [Path(f"folder{number}/note") for number in range(NOTES)]
        for note in self.notes:
            self.write_noise(note, NOTE_SIZE)

    def time_note(self, system: Direct, note: Path) -> float:
        (system.mnt / note).stat()
        time.sleep(0.1)
        start = time.monotonic()
        data = (system.mnt / note).read_bytes()
        seconds = time.monotonic() - start
        require(data == (self.export / note).read_bytes(), f"wrong bytes in {note}")
        return seconds


def measure(job: VideoAndNotes, kind: type[Direct]) -> tuple[float, float | None]:
    """Returns milliseconds for a note, and Mb/s for the video. The desktop's link is fast while it stages."""
    with Network(job.plan.build, Link(DESKTOP_LINK.rtt_ms, FILLING_MBIT)) as network:
        network.shape("lan", STORE_LINK)
        system = kind(network, job.export)
        system.start()
        network.shape("wan", DESKTOP_LINK)
        note = 1000 * statistics.median(job.time_note(system, note) for note in job.notes)
        return note, None if kind is Direct else len(job.video) * 8e-6 / job.time(system)


def far_bucket(plan: Plan) -> Section:
    """A video and small files, with the desktop at 40 ms and 10 Mb/s and the store at 100 ms and 200 Mb/s."""
    with VideoAndNotes(plan) as job:
        kinds = {"desktop alone": Direct, "bucket": Bucket, "surrogate": Staged}
        results = {name: measure(job, kind) for name, kind in kinds.items()}
    section = Section("A far, fast bucket", [
        f"The desktop is {DESKTOP_LINK.rtt_ms} ms away at {DESKTOP_LINK.mbit} Mb/s. The bucket, or a "
        f"surrogate in its place, is {STORE_LINK.rtt_ms} ms away at {STORE_LINK.mbit} Mb/s.",
        table(["", f"{NOTE_SIZE // 1000} kB file, ms", f"{len(job.video) // 10**6} MB video, Mb/s"],
              ([name, *figures] for name, figures in results.items()))])
    for name in ("bucket", "surrogate"):
        note, mbit = results[name]
        section.at_least(f"{name}: the video's share of its link", 100 * mbit / STORE_LINK.mbit, 80, "%")
        # Both read from the desktop, so the 5% allows only for noise.
        section.at_most(f"{name}: a small file, over the desktop alone", note / results["desktop alone"][0],
                        1.05, "x")
    return section
