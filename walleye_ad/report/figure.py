"""A chart as a Matplotlib figure."""

import io
import textwrap

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from .chart import COLOURS, Chart, Mark, bubble_radius, disc_radius, shade

_LETTER = 0.08  # inches


class ShownFigure(Figure):
    """Displays itself in a notebook, with no need of pyplot."""

    def _repr_png_(self) -> bytes:
        picture = io.BytesIO()
        self.savefig(picture, format="png")
        return picture.getvalue()


def _plain(text: str) -> str:
    return text.replace("$", r"\$")


def _draw(axes: Axes, mark: Mark) -> None:
    if mark.kind == "line":
        axes.plot(mark.x, mark.y, color=mark.colour, marker="_" if len(mark.x) == 1 else "")
    elif mark.kind in ("points", "numbered"):
        axes.plot(mark.x, mark.y, "o", color=mark.colour, markersize=3.5)
    elif mark.kind == "band":
        axes.fill_between(mark.x, mark.y, mark.extra, color=mark.colour, alpha=0.2, linewidth=0)
    elif mark.kind == "bars":
        axes.vlines(mark.x, mark.y, mark.extra, color=mark.colour)
    elif mark.kind == "shares":
        for x, y, share in zip(mark.x.tolist(), mark.y.tolist(), mark.extra.tolist(), strict=True):
            axes.fill_between([x - 0.5, x + 0.5], y - 0.5, y + 0.5, color=mark.colour, alpha=shade(share), linewidth=0)
            axes.text(x, y, f"{100 * share:.0f}", ha="center", va="center", fontsize=8)
    elif mark.kind == "discs":
        axes.scatter(mark.x, mark.y, (1.5 * disc_radius(mark.extra)) ** 2, mark.colour, alpha=0.65, linewidths=0)
    else:
        colours = np.where(mark.extra > 0, COLOURS[0], COLOURS[1]).tolist()
        axes.scatter(mark.x, mark.y, (1.5 * bubble_radius(mark.extra)) ** 2, colours, alpha=0.65, linewidths=0)


def to_figure(chart: Chart, simulated: bool) -> Figure:
    columns, rows = chart.columns, max(1, -(-len(chart.shown) // chart.columns))
    names = _LETTER * max(map(len, chart.names_down), default=0)
    width = max(3.4 * columns, 6.4, 4 + names)
    height = max(2.3 * rows, 4 * chart.tall, 0.24 * len(chart.names_down)) + 1.5
    letters = (width / columns - max(names, 0.5)) / _LETTER
    (low, high), (across, x_text), upright = chart.x_limits(), chart.x_ticks(letters), chart.x.crowded(letters)
    below = rows * _LETTER * max(map(len, x_text)) if upright else 0
    figure = ShownFigure((width, height + below), layout="constrained")
    y_label = _plain(textwrap.fill(chart.y.label, int((height - 0.5) / _LETTER)))
    for number, panel in enumerate(chart.shown):
        axes = figure.add_subplot(rows, columns, number + 1)
        for mark in panel.marks:
            _draw(axes, mark)
        for x, y, label, colour, side in panel.numbers():
            axes.annotate(
                str(label), (x, y), tuple(8 * side), textcoords="offset points", color=colour, ha="center", va="center"
            )
        bottom, top = chart.y.limits(panel.y_values())
        up, y_text = chart.y_ticks(bottom, top)
        axes.set_xticks(across, map(_plain, x_text), rotation=90 * upright)
        axes.set_yticks(up, map(_plain, y_text))
        axes.set(xlim=(low, high), ylim=(bottom, top))
        title = textwrap.fill(panel.title, int(0.85 * figure.get_figwidth() / columns / _LETTER))
        axes.set_title(_plain(title), fontsize="medium")
        axes.spines[["top", "right"]].set_visible(False)
        if number + columns >= len(chart.shown):
            axes.set_xlabel(_plain(chart.x.label))
        if rows == 1 and number == 0:
            axes.set_ylabel(y_label)
    if rows > 1:
        figure.supylabel(y_label, fontsize="medium")
    if chart.legend:
        keys = [
            Line2D(
                [],
                [],
                color=colour,
                label=_plain(text),
                marker="" if kind == "line" else "o",
                linestyle="-" if kind == "line" else "none",
            )
            for text, colour, kind in chart.legend
        ]
        figure.legend(handles=keys, loc="outside upper center", ncols=min(len(keys), 2 + 2 * columns), frameon=False)
    figure.supxlabel(
        textwrap.fill(chart.caption(simulated), int(14 * figure.get_figwidth())),
        fontsize="small",
        color="#555555",
    )
    return figure
