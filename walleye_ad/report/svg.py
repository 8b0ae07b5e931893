"""A chart as SVG. A report has some sixty panels, which Matplotlib takes longer to draw than a fit takes to compile."""

import textwrap
from collections.abc import Callable, Iterator
from html import escape

import numpy as np

from .chart import COLOURS, Chart, Mark, Panel, bubble_radius, shade

_WIDTH, _LEFT, _TOP, _BOTTOM, _RIGHT, _LABEL = 930, 52, 24, 26, 14, 22
_LETTER, _LINE = 7, 14  # a letter's width, and a line's height

_TURNED = ' transform="rotate(-90)"'

Scale = Callable[[np.ndarray], np.ndarray]


def _text(x: float, y: float, text: str, anchor: str = "middle", more: str = "") -> str:
    return f'<text x="{x:.1f}" y="{y:.1f}" text-anchor="{anchor}"{more}>{escape(text)}</text>'


def _runs(*arrays: np.ndarray) -> Iterator[list[np.ndarray]]:
    """The unbroken stretches in which every array is defined."""
    defined = np.flatnonzero(~np.isnan(arrays).any(axis=0))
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
        for run in _runs(x, y):
            yield from (
                f'<circle cx="{a:.1f}" cy="{b:.1f}" r="2.5" fill="{colour}"/>' for a, b in zip(*run, strict=True)
            )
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


def _left(chart: Chart) -> int:
    return min(max(_LEFT, 12 + _LETTER * max(map(len, chart.names_down), default=0)), _WIDTH // 2)


def _panel(
    chart: Chart,
    panel: Panel,
    limits: tuple[float, float],
    ticks: tuple[list[float], list[str]],
    width: float,
    base: float,
    upright: bool,
) -> Iterator[str]:
    (low, high), (bottom, top) = limits, chart.y.limits(panel.y_values())
    left, right = _left(chart), width - _RIGHT

    def across(x: np.ndarray) -> np.ndarray:
        return np.interp(x, [low, high], [left, right])

    def up(y: np.ndarray) -> np.ndarray:
        return np.interp(y, [bottom, top], [base, _TOP])

    yield _text((left + right) / 2, _TOP - 8, panel.title, more=' font-weight="600"')
    at, texts = chart.y_ticks(bottom, top)
    for y, text in zip(up(np.array(at)), texts, strict=True):
        yield f'<path d="M{left},{y:.1f}H{right:.1f}" stroke="#e8e8e8"/>' + _text(left - 5, y + 4, text, "end")
    for x, text in zip(across(np.array(ticks[0])), ticks[1], strict=True):
        yield f'<path d="M{x:.1f},{base}v4" stroke="#666"/>'
        yield _text(-base - 7, x + 4, text, "end", _TURNED) if upright else _text(x, base + 16, text)
    yield f'<path d="M{left},{_TOP}V{base}H{right:.1f}" fill="none" stroke="#666"/>'
    for mark in panel.marks:
        yield from _mark(mark, across, up)
    for x, y, number, colour, side in panel.numbers():
        yield _text(across(x) + 12 * side[0], up(y) + 4 - 11 * side[1], str(number), more=f' fill="{colour}"')  # type: ignore[arg-type]


def to_svg(chart: Chart) -> str:
    """The panels and axes. The legend and caption are left to the page."""
    columns, rows = chart.columns, max(1, -(-len(chart.shown) // chart.columns))
    left, limits = _left(chart), chart.x_limits()
    width = min((_WIDTH - _LABEL) / columns, 640 + left - _LEFT)
    height = max(460 * chart.tall, 260 if rows == 1 else 200, 18 * len(chart.names_down) + _TOP + _BOTTOM)
    letters = (width - left - _RIGHT) / _LETTER
    base, ticks, upright = height - _BOTTOM, chart.x_ticks(letters), chart.x.crowded(letters)
    height += _LETTER * max(map(len, ticks[1])) - _LINE if upright else 0
    lines = textwrap.wrap(chart.y.label, int((height * (rows - 1) + base) / (_LETTER - 1)))
    margin = _LABEL + _LINE * max(len(lines) - 1, 0)
    size = margin + width * columns, height * rows + _LABEL
    parts = [
        f'<svg viewBox="0 0 {size[0]:.0f} {size[1]}" width="{size[0]:.0f}" font-size="12" fill="#222" role="img" '
        f'aria-label="{escape(chart.y.label)}">',
        *(
            _text(-(height * (rows - 1) + base + _TOP) / 2, 13 + _LINE * n, line, more=_TURNED)
            for n, line in enumerate(lines)
        ),
        _text((size[0] + margin + left - _RIGHT) / 2, size[1] - 6, chart.x.label),
    ]
    for number, panel in enumerate(chart.shown):
        corner = margin + width * (number % columns), height * (number // columns)
        parts += [
            f'<g transform="translate({corner[0]:.1f},{corner[1]})">',
            *_panel(chart, panel, limits, ticks, width, base, upright),
            "</g>",
        ]
    return "".join([*parts, "</svg>"])
