"""What a chart shows, apart from how it is drawn."""

import math
import re
from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np

# Okabe and Ito's colours, and two of Tol's, which stay distinct with any common kind of colour blindness.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#332288", "#882255", "#000000")
INK = "#333333"
MOST_PANELS = 36
_SIDES = np.array([(np.cos(turn), np.sin(turn)) for turn in np.radians([0, 180, 90, 270, 45, 135, 225, 315])])


def palette(count: int, black: bool = True) -> list[str]:
    """Distinct colours for a few series, or shades from gold to dark blue for many."""
    if count <= len(COLOURS) - (not black):
        return list(COLOURS[:count])
    shades = np.linspace([230, 180, 40], [0, 40, 110], count).astype(int)
    return ["#{:02x}{:02x}{:02x}".format(*shade) for shade in shades]


@dataclass(frozen=True)
class Mark:
    """A line or points; a band or bars from `y` up to `extra`; or points of that signed size, or numbered by it;
    or squares that show it as a share; or discs whose area is that share of the largest.
    """

    kind: Literal["line", "points", "band", "bars", "bubbles", "numbered", "shares", "discs"]
    x: np.ndarray
    y: np.ndarray
    colour: str = COLOURS[0]
    extra: np.ndarray = field(default_factory=lambda: np.zeros(0))


@dataclass(frozen=True)
class Axis:
    label: str
    levels: tuple[str, ...] | None = None  # for categories, at positions 0, 1, 2...
    whole: bool = False  # whether ticks fall on whole numbers only
    from_zero: bool = False
    plus: int | None = None  # the age of a plus group

    def limits(self, values: np.ndarray) -> tuple[float, float]:
        if self.levels is not None:
            return -0.5, len(self.levels) - 0.5
        values = np.append(values[np.isfinite(values)], [0.0] if self.from_zero else [])
        low, high = (float(values.min()), float(values.max())) if len(values) else (0.0, 1.0)
        margin = max((high - low) * 0.05, 0.5 * self.whole) or abs(high) * 0.1 or 1.0
        return low - margin * (low != 0 or not self.from_zero), high + margin

    def crowded(self, letters: float) -> bool:
        """Whether its categories must stand on end to fit in a line of this many letters."""
        names = self.levels or ()
        longest = max(map(len, names), default=0)
        return longest > 2 and len(names) * (longest + 1) > letters

    def ticks(self, low: float, high: float, most: int) -> tuple[list[float], list[str]]:
        if self.levels is not None:
            every = math.ceil(len(self.levels) / (2 * most))
            return list(range(0, len(self.levels), every)), list(self.levels[::every])
        power = 10.0 ** math.floor(math.log10((high - low) / most))
        step = max(next(power * k for k in (1, 2, 5, 10) if (high - low) / (power * k) <= most), self.whole)
        at = [k * step for k in range(math.ceil(low / step), math.floor(high / step) + 1)]
        if self.plus is not None and low < self.plus < high:
            at = [value for value in at if value <= self.plus - 0.9 * step]
            return [*at, self.plus], [*(f"{value:g}" for value in at), f"{self.plus}+"]
        size = 0 if self.whole else max(abs(low), abs(high))
        unit, suffix = (1e6, " M") if 1e6 <= size < 1e10 else (1e3, " k") if 1e4 <= size < 1e6 else (1, "")
        return at, [f"{value / unit:.6g}{suffix}" if value else "0" for value in at]


@dataclass(frozen=True)
class Panel:
    title: str
    marks: list[Mark]

    def y_values(self) -> np.ndarray:
        """What the y axis must span. A very wide interval runs off the panel, so that the estimates stay legible."""
        centres = np.concatenate([np.zeros(0), *(m.y for m in self.marks if m.kind not in ("band", "bars"))])
        limits = np.concatenate([np.zeros(0), *(np.r_[m.y, m.extra] for m in self.marks if m.kind in ("band", "bars"))])
        reach = 4 * np.abs(centres[np.isfinite(centres)]).max(initial=0) or np.inf
        return np.concatenate([centres, np.clip(limits, -reach, reach) if (limits >= 0).all() else limits])

    def numbers(self) -> list[tuple[float, float, int, str, np.ndarray]]:
        """Each numbered point, with the direction in which its number lies farthest from other points and numbers."""
        points = [
            (*each, m.colour)
            for m in self.marks
            if m.kind == "numbered"
            for each in zip(m.x, m.y, m.extra, strict=True)
        ]
        points = [each for each in points if np.isfinite(each[:2]).all()]
        places = np.array([each[:2] for each in points], float).reshape(-1, 2)
        taken, sides = places / (np.ptp(places, axis=0) + 1e-300 if points else 1) * [55, 38], []  # in letters' widths
        for place in taken.copy():
            room = np.linalg.norm((place + _SIDES)[:, None] - taken, axis=2).min(axis=1)
            sides.append(_SIDES[room.round(6).argmax()])
            taken = np.vstack([taken, place + sides[-1]])
        return [(*each, side) for each, side in zip(points, sides, strict=True)]


@dataclass(frozen=True)
class Chart:
    x: Axis
    y: Axis
    panels: list[Panel]
    legend: list[tuple[str, str, str]] = field(default_factory=list)  # text, colour, and "line" or "points"
    note: str = ""
    small: bool = False  # whether its panels are thumbnails, of which all are shown

    @property
    def shown(self) -> list[Panel]:
        return self.panels if self.small else self.panels[:MOST_PANELS]

    @property
    def columns(self) -> int:
        return 5 if self.small else max(1, 2 if len(self.panels) == 4 else min(len(self.panels), 3))

    @property
    def names_down(self) -> tuple[str, ...]:
        """The categories on the y axis, each of which needs a line of text."""
        return self.y.levels or ()

    @property
    def tall(self) -> bool:
        """Whether it has numbered points, which need room."""
        return any(mark.kind == "numbered" for panel in self.panels for mark in panel.marks)

    def x_ticks(self, letters: float) -> tuple[list[float], list[str]]:
        """For a panel that is this many letters wide."""
        most = letters / 4 if self.x.crowded(letters) else letters / 6 if self.x.levels else min(letters / 6, 10)
        return self.x.ticks(*self.x_limits(), max(1, int(most)))

    def y_ticks(self, low: float, high: float) -> tuple[list[float], list[str]]:
        return self.y.ticks(low, high, 3 if self.small else max(6, len(self.names_down)))

    def caption(self, simulated: bool) -> str:
        more = (
            f"Only the first {MOST_PANELS} of {len(self.panels)} panels are shown."
            if len(self.panels) > len(self.shown)
            else ""
        )
        return " ".join(filter(None, ["Simulated data." if simulated else "", self.note, more]))

    def with_plus(self, oldest: int | None) -> "Chart":
        """With a plus sign wherever it names this age."""
        if oldest is None:
            return self

        def marked(text: str) -> str:
            return re.sub(rf"(\bage [0-9 -]*?\b{oldest})(?=,|$)", r"\1+", text)

        def axis(own: Axis) -> Axis:
            if own.label != "Age":
                return own
            return replace(own, plus=oldest, levels=own.levels and tuple(marked(f"age {a}")[4:] for a in own.levels))

        panels = [replace(panel, title=marked(panel.title)) for panel in self.panels]
        legend = [(marked(text), colour, kind) for text, colour, kind in self.legend]
        return replace(self, x=axis(self.x), y=axis(self.y), panels=panels, legend=legend)

    def x_limits(self) -> tuple[float, float]:
        return self.x.limits(np.concatenate([np.zeros(0), *(mark.x for panel in self.panels for mark in panel.marks)]))


def bubble_radius(size: np.ndarray) -> np.ndarray:
    """In points. Area is in proportion to size, up to 9."""
    return 2.4 * np.sqrt(np.minimum(np.abs(size), 9))


def disc_radius(share: np.ndarray) -> np.ndarray:
    """In points."""
    return 9 * np.sqrt(share)


def shade(share: float) -> float:
    """An opacity that leaves text legible."""
    return 0.7 * math.sqrt(share) if share > 0 else 0.0
