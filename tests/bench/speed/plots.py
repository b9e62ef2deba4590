"""SVG plots. Each has a white ground of its own, so that it reads on a dark page too."""
import math
from html import escape
from typing import Mapping, Sequence

from report import figure

WIDTH, LEFT, RIGHT, TOP = 720, 80, 665, 64
COLOURS = {"staged": "#0072b2", "bucket": "#332288",
           "warm": "#0072b2", "cold": "#56b4e9", "direct": "#009e73",
           "replica": "#cc79a7", "sshfs-tuned": "#e69f00", "sshfs": "#8c6d31", "rclone": "#d55e00",
           "local": "#777777", "prefetched": "#6a3d9a"}


class Axis:
    """Maps values to the pixels from `start` to `end`, between round numbers."""

    def __init__(self, values: Sequence[float], start: float, end: float, log: bool = False) -> None:
        self.start, self.end, self.log = start, end, log
        if log:
            low, high = math.ceil(math.log10(min(values))) - 1, math.ceil(math.log10(max(values)))
            self.ticks = [10.0**power for power in range(low, high + 1)]
        else:
            largest = max(values) or 1
            unit = 10.0**math.floor(math.log10(largest / 5))
            step = next(unit * factor for factor in (1, 2, 5, 10) if largest / (unit * factor) <= 6)
            self.ticks = [step * n for n in range(math.ceil(largest / step - 1e-9) + 1)]

    def __call__(self, value: float) -> float:
        low, at, high = (math.log10(v) if self.log else v for v in (self.ticks[0], value, self.ticks[-1]))
        return round(self.start + (self.end - self.start) * (at - low) / (high - low), 1)


def text(x: float, y: float, words: str, anchor: str = "middle", style: str = "") -> str:
    return f'<text x="{x}" y="{y}" text-anchor="{anchor}" {style}>{escape(words)}</text>'


def frame(title: str, names: Sequence[str], x: Axis, label: str, bottom: float, marks: list[str]) -> str:
    """Puts a title, a legend and the horizontal axis around `marks`."""
    parts = [f'<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 {WIDTH} {bottom + 50}" width="{WIDTH}" '
             f'font-family="sans-serif" font-size="12" fill="#222" role="img"><title>{escape(title)}</title>',
             '<rect width="100%" height="100%" fill="#fff"/>',
             text(LEFT, 24, title, "start", 'font-size="15" font-weight="bold"'),
             text((LEFT + RIGHT) / 2, bottom + 38, label)]
    left = LEFT
    for name in names:
        parts += [f'<rect x="{left}" y="38" width="11" height="11" fill="{COLOURS[name]}"/>',
                  text(left + 15, 48, name, "start")]
        left += 32 + 7 * len(name)
    for tick in x.ticks:
        parts += [f'<path d="M{x(tick)} {TOP}V{bottom}" stroke="#ddd"/>',
                  text(x(tick), bottom + 17, figure(tick))]
    return "\n".join([*parts, *marks, "</svg>\n"])


def bars(title: str, label: str, groups: Mapping[str, Mapping[str, float]], log: bool = False) -> str:
    """A group of bars for each key, with a bar for each system."""
    x = Axis([value for group in groups.values() for value in group.values()], LEFT, RIGHT, log)
    marks, y = [], TOP + 6
    for heading, group in groups.items():
        marks.append(text(LEFT - 8, y + 6 * len(group) + 4, heading, "end"))
        for name, value in group.items():
            width = round(x(value) - LEFT, 1)
            marks += [f'<rect x="{LEFT}" y="{y}" width="{width}" height="10" fill="{COLOURS[name]}"/>',
                      text(x(value) + 4, y + 9, figure(value), "start", 'font-size="10"')]
            y += 12
        y += 12
    names = list(dict.fromkeys(name for group in groups.values() for name in group))
    return frame(title, names, x, label, y - 6, marks)


def lines(title: str, x_label: str, y_label: str, series: Mapping[str, Sequence[tuple[float, float]]],
          log_x: bool = False) -> str:
    """A line for each system. Where there are few points, each gets a dot."""
    bottom, points = TOP + 260, [point for line in series.values() for point in line]
    x, y = Axis([p[0] for p in points], LEFT, RIGHT, log_x), Axis([p[1] for p in points], bottom, TOP)
    marks = [text(-(TOP + bottom) / 2, 30, y_label, style='transform="rotate(-90)"')]
    for tick in y.ticks:
        marks += [f'<path d="M{LEFT} {y(tick)}H{RIGHT}" stroke="#ddd"/>',
                  text(LEFT - 8, y(tick) + 4, figure(tick), "end")]
    for name, line in series.items():
        path = " ".join(f"{x(a)},{y(b)}" for a, b in line)
        marks.append(f'<polyline points="{path}" fill="none" stroke="{COLOURS[name]}" stroke-width="2"/>')
        if len(line) < 20:
            marks += [f'<circle cx="{x(a)}" cy="{y(b)}" r="3" fill="{COLOURS[name]}"/>' for a, b in line]
    return frame(title, list(series), x, x_label, bottom, marks)
