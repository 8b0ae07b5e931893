"""A chart as SVG. A report has some sixty panels, which Matplotlib takes longer to draw than a fit takes to compile."""

import textwrap
from collections.abc import Callable, Iterator
from html import escape
from typing import NamedTuple

import numpy as np

from .chart import COLOURS, INK, Chart, Mark, Panel, bubble_radius, disc_radius, shade

_THUMBNAIL, _NARROW, _WIDE = 148, 304, 420  # a panel's width. The widest can still be read on a phone.
_RIGHT, _LEAST_PLOT, _LONGEST_NAME = 14, 200, 190
_LETTER, _LINE = 7, 14  # a letter's width, and a line's height

_TURNED = ' transform="rotate(-90)"'

Scale = Callable[[np.ndarray], np.ndarray]


def _text(x: float, y: float, text: str, anchor: str = "middle", more: str = "") -> str:
    return f'<text x="{x:.1f}" y="{y:.1f}" text-anchor="{anchor}"{more}>{escape(text)}</text>'


def _runs(*arrays: np.ndarray) -> Iterator[list[np.ndarray]]:
    """The unbroken stretches in which every array is defined."""
    if not (missing := np.isnan(arrays).any(axis=0)).any() and missing.size:
        yield list(arrays)
        return
    defined = np.flatnonzero(~missing)
    for run in np.split(defined, np.flatnonzero(np.diff(defined) > 1) + 1) if len(defined) else ():
        yield [array[run] for array in arrays]


def _points(x: np.ndarray, y: np.ndarray) -> str:
    return " ".join(f"{a:.1f},{b:.1f}" for a, b in zip(x.tolist(), y.tolist(), strict=True))


def _mark(mark: Mark, across: Scale, up: Scale) -> Iterator[str]:
    x, y, colour = across(mark.x), up(mark.y), mark.colour
    if mark.kind == "line":
        for a, b in _runs(x, y):
            a, b = (a + np.array([-3, 3]), b.repeat(2)) if len(a) == 1 else (a, b)
            yield f'<polyline points="{_points(a, b)}" fill="none" stroke="{colour}" stroke-width="1.8"/>'
    elif mark.kind == "band":
        for a, low, high in _runs(x, y, up(mark.extra)):
            yield (
                f'<polygon points="{_points(np.r_[a, a[::-1]], np.r_[low, high[::-1]])}" fill="{colour}" '
                f'opacity="0.2"/>'
            )
    elif mark.kind == "bars":
        for run in _runs(x, y, up(mark.extra)):
            yield from (
                f'<path d="M{a:.1f},{b:.1f}V{c:.1f}" stroke="{colour}" stroke-width="1.5"/>'
                for a, b, c in zip(*run, strict=True)
            )
    elif mark.kind in ("points", "numbered"):
        radius = 2.5 if colour == INK or len(x) > 1 else 4
        for run in _runs(x, y):
            for a, b in zip(*(column.tolist() for column in run), strict=True):
                yield f'<circle cx="{a:.1f}" cy="{b:.1f}" r="{radius}" fill="{colour}"/>'
    elif mark.kind == "discs":
        for a, b, radius in zip(x.tolist(), y.tolist(), disc_radius(mark.extra).tolist(), strict=True):
            yield f'<circle cx="{a:.1f}" cy="{b:.1f}" r="{radius:.1f}" fill="{colour}" opacity="0.65"/>'
    elif mark.kind == "shares":
        edges = across(mark.x - 0.5), across(mark.x + 0.5), up(mark.y - 0.5), up(mark.y + 0.5)
        for left, right, low, high, share in zip(*edges, mark.extra, strict=True):
            square = f"M{left:.1f},{low:.1f}H{right:.1f}V{high:.1f}H{left:.1f}"
            yield f'<path d="{square}" fill="{colour}" opacity="{shade(share):.2f}"/>'
            yield _text((left + right) / 2, (low + high) / 2 + 4, f"{100 * share:.0f}")
    else:
        for run in _runs(x, y, bubble_radius(mark.extra), mark.extra):
            for a, b, radius, size in zip(*(column.tolist() for column in run), strict=True):
                yield f'<circle cx="{a:.1f}" cy="{b:.1f}" r="{radius:.1f}" fill="{COLOURS[size <= 0]}" opacity="0.65"/>'


class _Frame(NamedTuple):
    """What the panels of a chart share."""

    width: int
    left: int
    top: int
    base: int
    height: int
    limits: tuple[float, float]
    ticks: tuple[list[float], list[str]]
    upright: bool


def _lines(text: str, width: float) -> list[str]:
    return textwrap.wrap(text, max(int(width / _LETTER), 8))


def _frame(chart: Chart) -> _Frame:
    plain = _THUMBNAIL if chart.small else _WIDE if chart.columns < 3 else _NARROW
    names = [_lines(name, _LONGEST_NAME) for name in chart.names_down]
    ticks = (chart.y_ticks(*chart.y.limits(panel.y_values()))[1] for panel in chart.shown)
    longest = max((len(line) for each in names or ticks for line in each), default=0)
    left = max(12 + _LETTER * longest, 34 if chart.small else 44)
    width = max(plain, left + _LEAST_PLOT * (not chart.small))
    letters = (width - left - _RIGHT) / _LETTER
    ticked, upright = chart.x_ticks(letters), chart.x.crowded(letters)
    titles = max((len(_lines(panel.title, width / 1.1)) for panel in chart.shown), default=0)
    top, each_name = 10 + _LINE * titles, 4 + _LINE * max(map(len, names), default=0)
    base = top + max(300 * chart.tall, {_THUMBNAIL: 64, _NARROW: 150, _WIDE: 200}[plain], each_name * len(names))
    below = 12 + _LETTER * max(map(len, ticked[1]), default=0) if upright else 22
    below += _LINE * len(_lines(chart.x.label, width)) + 2 if not chart.small else 0
    return _Frame(width, left, top, base, base + below, chart.x_limits(), ticked, upright)


def _panel(chart: Chart, panel: Panel, frame: _Frame) -> Iterator[str]:
    (low, high), (bottom, top) = frame.limits, chart.y.limits(panel.y_values())
    left, right, base = frame.left, frame.width - _RIGHT, frame.base

    def across(x: np.ndarray) -> np.ndarray:
        return np.interp(x, [low, high], [left, right])

    def up(y: np.ndarray) -> np.ndarray:
        return np.interp(y, [bottom, top], [base, frame.top])

    def centred(lines: list[str], first: float, more: str = "") -> Iterator[str]:
        for number, line in enumerate(lines):
            middle = min((left + right) / 2, frame.width - 1.1 * _LETTER * len(line) / 2)
            yield _text(max(middle, frame.width / 2), first + _LINE * number, line, more=more)

    yield from centred(_lines(panel.title, frame.width / 1.1), _LINE, ' font-weight="600"')
    at, texts = chart.y_ticks(bottom, top)
    for y, text in zip(up(np.array(at)).tolist(), texts, strict=True):
        yield f'<path d="M{left},{y:.1f}H{right}" stroke="#e8e8e8"/>'
        for number, line in enumerate(lines := _lines(text, _LONGEST_NAME)):
            yield _text(left - 5, y + 4 + _LINE * (number - (len(lines) - 1) / 2), line, "end")
    for x, text in zip(across(np.array(frame.ticks[0])).tolist(), frame.ticks[1], strict=True):
        yield f'<path d="M{x:.1f},{base}v4" stroke="#666"/>'
        inside = min(x, frame.width - _LETTER * len(text) / 2 - 2)
        yield _text(-base - 7, x + 4, text, "end", _TURNED) if frame.upright else _text(inside, base + 16, text)
    yield f'<path d="M{left},{frame.top}V{base}H{right}" fill="none" stroke="#666"/>'
    label = [] if chart.small else _lines(chart.x.label, frame.width)
    yield from centred(label, frame.height - 5 - _LINE * (len(label) - 1))
    for mark in panel.marks:
        yield from _mark(mark, across, up)
    for x, y, number, colour, side in panel.numbers():
        yield _text(across(x) + 12 * side[0], up(y) + 4 - 11 * side[1], str(number), more=f' fill="{colour}"')  # type: ignore[arg-type]


def to_svg(chart: Chart) -> str:
    """A picture for each panel, so that they flow to the width of the page. The rest of the words are left to that."""
    frame = _frame(chart)
    shown = round(frame.width * (1.25 if len(chart.shown) == 1 else 1))
    return "".join(
        f'<svg viewBox="0 0 {frame.width} {frame.height}" width="{shown}" font-size="12" fill="#222" role="img" '
        f'aria-label="{escape(f"{chart.y.label} {panel.title}".strip())}">{"".join(_panel(chart, panel, frame))}</svg>'
        for panel in chart.shown
    )
