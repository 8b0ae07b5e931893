"""A chart as a Matplotlib figure, without importing Matplotlib until one is asked for."""

from typing import TYPE_CHECKING

from .chart import Chart

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def figure(chart: Chart, simulated: bool) -> "Figure":
    from .figure import to_figure

    return to_figure(chart, simulated)
