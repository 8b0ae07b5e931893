"""Charts that set several fits, or several curves, beside each other."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from .chart import COLOURS, INK, Axis, Chart, Mark, Panel, palette
from .plots import GREY, gapped, panel_title, split, table_columns, x_axis

_PAST, _LIMIT = "#777777", "#CC0000"


def ranked(labels: Sequence[Any], values: Any, caption: str, limits: Any = None, note: str = "") -> Chart:
    """One number for each label, from the top down, with lower and upper `limits` if given."""
    rows = np.arange(len(labels))[::-1].astype(float)
    marks = [Mark("points", np.asarray(values, float), rows)]
    for ends, row in zip(np.asarray(limits, float), rows, strict=True) if limits is not None else ():
        marks.append(Mark("line", ends, np.array([row, row])))
    return Chart(Axis(caption), Axis("", tuple(map(str, labels))[::-1]), [Panel("", marks)], note=note)


def curves(
    x: Any,
    lines: Mapping[str, Any],
    x_label: str,
    y_label: str,
    note: str = "",
    level: float | None = None,
    whole: bool = False,
) -> Chart:
    """Several lines on one panel, the first in black, and perhaps a level line."""
    x, colours = np.asarray(x, float), [INK, *palette(len(lines) - 1, black=False)]
    marks = [] if level is None else [Mark("line", np.array([x.min(), x.max()]), np.full(2, level), GREY)]
    marks += [Mark("line", x, np.asarray(y, float), colour) for y, colour in zip(lines.values(), colours, strict=True)]
    marks.append(Mark("points", x, np.asarray(next(iter(lines.values())), float), INK))
    legend = [(name, colour, "line") for name, colour in zip(lines, colours, strict=True)]
    return Chart(Axis(x_label, whole=whole), Axis(y_label, from_zero=True), [Panel("", marks)], legend, note)


def overlaid(
    tables: Mapping[Any, pd.DataFrame], caption: str, *, ends: bool = False, limits: bool = False, note: str = ""
) -> Chart:
    """One quantity by several fits. The first has its band; the others may have theirs, or their last points marked."""
    first = next(iter(tables.values()))
    shared = [name for name in table_columns(first)[1] if all(name in table for table in tables.values())]
    numbers = ["estimate", "lower", "upper"]
    whole = pd.concat(
        [
            table.drop_duplicates(shared or None)[[*shared, *numbers]].assign(se=n)
            for n, table in enumerate(tables.values())
        ]
    )
    if not shared:
        whole = whole.drop_duplicates("se")
        return ranked(list(tables), whole["estimate"], caption, whole[["lower", "upper"]], "Lines are 95% intervals.")
    columns = table_columns(whole)[0]
    along = next((name for name in ("year", "age") if name in shared), shared[-1])
    x, rest = x_axis(columns, along), [name for name in shared if name != along]
    colours, panels = [INK, *palette(len(tables) - 1, black=False)], []
    for key, rows in split(columns, rest):
        marks = []
        for (number,), series in split(rows, ["se"]):
            at, estimate, lower, upper = gapped(series, *numbers)
            if x.levels is not None or len(at) < 3:
                at = at + 0.6 * (number / len(tables) - 0.5)
                marks += [
                    Mark("bars", at, lower, colours[number], upper),
                    Mark("points", at, estimate, colours[number]),
                ]
            elif number:
                marks[:0] = [Mark("band", at, lower, colours[number], upper)] * limits
                marks.insert(len(marks) - 1, Mark("line", at, estimate, colours[number]))
                marks[-1:-1] = [Mark("points", at[-1:], estimate[-1:], colours[number])] * ends
            else:
                marks += [Mark("band", at, lower, GREY, upper), Mark("line", at, estimate, INK)]
        panels.append(Panel(panel_title(rest, key), marks))
    legend = [(str(label), colour, "line") for label, colour in zip(tables, colours, strict=True)]
    return Chart(x, Axis(caption, from_zero=True), panels, legend, note or "Bands and bars are 95% intervals.")


def after(chart: Chart, past: pd.DataFrame | None, level: float | None = None, name: str = "limit") -> Chart:
    """A chart of one panel by year, joined on to the estimates that came before it, with any level line."""
    marks, legend = [*chart.panels[0].marks], [*chart.legend]
    if past is not None:
        year, estimate, lower, upper = past[["year", "estimate", "lower", "upper"]].to_numpy(float).T
        starts = [mark for mark in marks if mark.kind == "line"]
        joins = [Mark("line", np.r_[year[-1], m.x[0]], np.r_[estimate[-1], m.y[0]], m.colour) for m in starts]
        marks = [Mark("band", year, lower, GREY, upper), Mark("line", year, estimate, _PAST), *joins, *marks]
        legend.insert(0, ("assessed", _PAST, "line"))
    if level is not None:
        years = np.concatenate([mark.x for mark in marks])
        marks.append(Mark("line", np.array([np.nanmin(years), np.nanmax(years)]), np.full(2, level), _LIMIT))
        legend.append((name, _LIMIT, "line"))
    return replace(chart, panels=[Panel("", marks)], legend=legend)


def traces(draws: Mapping[str, np.ndarray], caption: str) -> Chart:
    """A panel for each array of chains by draws."""
    chains, count = next(iter(draws.values())).shape
    shown, colours = np.arange(0, count, -(-count // 250)), palette(chains)
    panels = [
        Panel(
            title,
            [Mark("line", shown + 1.0, chain[shown], colour) for chain, colour in zip(each, colours, strict=True)],
        )
        for title, each in draws.items()
    ]
    legend = [(f"chain {number + 1}", colour, "line") for number, colour in enumerate(colours)]
    return Chart(Axis("Draw", whole=True), Axis(caption), panels, legend, "Chains that have mixed overlap throughout.")


def normal_quantiles(residuals: Mapping[str, np.ndarray], caption: str = "Quantile residual") -> Chart:
    from scipy.special import ndtri

    panels = []
    for title, values in residuals.items():
        due, found = ndtri((np.arange(len(values)) + 0.5) / len(values)), np.sort(values)
        shown = np.unique(np.searchsorted(due, np.linspace(due[0], due[-1], 300)).clip(max=len(due) - 1))
        line = Mark("line", due[[0, -1]], due[[0, -1]], GREY)
        panels.append(Panel(title, [line, Mark("points", due[shown], found[shown], COLOURS[0])]))
    return Chart(
        Axis("Normal quantile"),
        Axis(caption),
        panels,
        note="If the model is right, the points follow the line.",
    )
