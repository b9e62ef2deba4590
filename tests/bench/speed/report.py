"""What a part of the benchmark is given, and what it hands back."""
import statistics
import time
from dataclasses import dataclass, field
from pathlib import Path
from typing import Callable, Iterable, Sequence

REPEAT_SECONDS = 60


@dataclass
class Plan:
    build: Path
    scale: float  # of each part's full size
    repeats: int
    systems: Sequence[str]  # empty for each part's own choice

    def scaled(self, full: float, minimum: int = 1) -> int:
        return max(round(full * self.scale), minimum)

    def choose(self, *systems: str) -> Sequence[str]:
        return self.systems or systems

    def median(self, measure: Callable[[], float]) -> float:
        """Of up to `repeats` runs. No further one starts after REPEAT_SECONDS."""
        start, figures = time.monotonic(), [measure()]
        while len(figures) < self.repeats and time.monotonic() - start < REPEAT_SECONDS:
            figures.append(measure())
        return statistics.median(figures)


def figure(value: float | None) -> str:
    """Three significant digits, and never an exponent for a large number."""
    return "" if value is None else f"{value:,.0f}" if abs(value) >= 99.95 else f"{value:.3g}"


def table(head: Sequence[str], rows: Iterable[Sequence[str | float | None]]) -> str:
    lines = [head, ["---", *["---:"] * (len(head) - 1)], *rows]
    cells = ([cell if isinstance(cell, str) else figure(cell) for cell in line] for line in lines)
    return "\n".join(f"| {' | '.join(line)} |" for line in cells)


@dataclass
class Section:
    title: str
    blocks: list[str] = field(default_factory=list)  # of Markdown
    plots: dict[str, str] = field(default_factory=dict)
    targets: list[list[str]] = field(default_factory=list)

    def plot(self, name: str, svg: str) -> None:
        self.plots[f"{name}.svg"] = svg
        self.blocks.append(f"![{self.title}]({name}.svg)")

    def at_most(self, what: str, value: float, bound: float, unit: str) -> None:
        self._target(what, value, f"at most {figure(bound)}{unit}", unit, value <= bound)

    def at_least(self, what: str, value: float, bound: float, unit: str) -> None:
        self._target(what, value, f"at least {figure(bound)}{unit}", unit, value >= bound)

    def _target(self, what: str, value: float, bound: str, unit: str, met: bool) -> None:
        self.targets.append([what, figure(value) + unit, bound, "yes" if met else "**no**"])

    def markdown(self) -> str:
        targets = [table(["target", "measured", "wanted", "met"], self.targets)] if self.targets else []
        return "\n\n".join([f"## {self.title}", *self.blocks, *targets]) + "\n"
