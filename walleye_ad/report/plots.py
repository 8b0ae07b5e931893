"""Charts of a fit's tidy tables."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..labels import RESERVED, distinct, spans
from .chart import COLOURS, INK, Axis, Chart, Mark, Panel, palette
from .text import number

_FIT_LEGEND = [("observed", INK, "points"), ("expected", COLOURS[0], "line")]
GREY = "#999999"
_SIGN_LEGEND = [("more than expected", COLOURS[0], "points"), ("fewer", COLOURS[1], "points")]

Columns = dict[str, np.ndarray]


def table_columns(table: pd.DataFrame) -> tuple[Columns, list[str]]:
    return {name: table[name].to_numpy() for name in table.columns}, [
        name for name in table.columns if name not in RESERVED
    ]


def split(columns: Columns, names: Sequence[str]) -> list[tuple[tuple, Columns]]:
    """The rows of each combination of labels."""
    length = len(next(iter(columns.values())))
    codes = [pd.factorize(columns[name], sort=columns[name].dtype != object)[0] for name in names]
    first, member = distinct(codes, length)
    rows = np.split(np.argsort(member, kind="stable"), np.cumsum(np.bincount(member))[:-1])
    return [
        (tuple(columns[n][i : i + 1].tolist()[0] for n in names), {n: c[r] for n, c in columns.items()})
        for i, r in zip(first, rows, strict=False)
    ]


def _words(name: str) -> str:
    return name.replace("_", " ")


def panel_title(names: Sequence[str], labels: Sequence[Any]) -> str:
    bare = [name == "fleet" and isinstance(label, str) for name, label in zip(names, labels, strict=True)]
    return ", ".join(
        str(label) if b else f"{_words(name)} {label}" for name, label, b in zip(names, labels, bare, strict=True)
    )


def x_axis(columns: Columns, name: str | None) -> Axis:
    """The axis for a dimension. Each row's position along it goes into `columns` as "x"."""
    length = len(next(iter(columns.values())))
    if name is None:
        columns["x"] = np.zeros(length)
        return Axis("", ("",))
    if name == "years_at_liberty":  # labels that are not whole are text
        columns[name] = pd.to_numeric(columns[name])
    if columns[name].dtype.kind in "if" and not name.endswith(("region", "fleet", "class")):
        columns["x"] = columns[name].astype(float)
        return Axis(_words(name).capitalize(), whole=columns[name].dtype.kind == "i")
    codes, levels = pd.factorize(columns[name], sort=columns[name].dtype != object)
    columns["x"] = codes.astype(float)
    return Axis(_words(name).capitalize(), tuple(map(str, levels)))


def gapped(rows: Columns, *names: str) -> list[np.ndarray]:
    """x and these columns, with NaN where a year is skipped, so that no line is drawn across it."""
    order = np.argsort(rows["x"], kind="stable")
    steps = np.diff(rows["x"][order])
    gaps = np.flatnonzero(steps > 1) + 1 if (steps == 1).any() else np.zeros(0, int)
    return [np.insert(rows[name][order].astype(float), gaps, np.nan) for name in ("x", *names)]


def _merged(columns: Columns, name: str) -> list[tuple[str, Columns]]:
    """The series for each level of a dimension, with levels that have the same estimates joined."""
    alike: dict[bytes, tuple[list, Columns]] = {}
    for (level,), rows in split(columns, [name]):
        alike.setdefault(rows["x"].tobytes() + rows["estimate"].tobytes(), ([], rows))[0].append(level)
    return [(spans(levels), rows) for levels, rows in alike.values()]


def _choose_x(columns: Columns, dimensions: list[str]) -> str | None:
    if "year" in dimensions and "age" in dimensions:  # a few periods, as of selectivity, read better against age
        others = [name for name in dimensions if name not in ("year", "age")]
        periods = max(len(_merged(rows | {"x": rows["age"]}, "year")) for _, rows in split(columns, others))
        if periods <= 3:
            return "age"
    preferred = [
        name for name in ("to_region", "years_at_liberty", "year", "age", "month", "occasion") if name in dimensions
    ]
    return (preferred or dimensions[-1:] or [None])[0]


def quantity(table: pd.DataFrame, caption: str, along: str | None = None) -> Chart:
    """Estimates with their intervals. One dimension runs along x, one may be coloured, and the rest make panels."""
    columns, dimensions = table_columns(table)
    along = along or _choose_x(columns, dimensions)
    x, rest = x_axis(columns, along), [name for name in dimensions if name != along]
    colourable: list[str] = [name for name in ("year", "age") if name in rest]
    if len(rest) > 1 and len(split(columns, rest)) > 12:
        colourable.append(min(rest, key=lambda name: len(set(columns[name]))))
    coloured = colourable[0] if colourable and (len(rest) > 1 or "year" in rest) else None
    panelled = [name for name in rest if name != coloured]
    parts = [
        (panel_title(panelled, key), _merged(rows, coloured) if coloured else [("", rows)])
        for key, rows in split(columns, panelled)
    ]
    # One series that stands for every level needs no colour of its own.
    parts = [(title, [("", s[0][1])] if len(s) == 1 and coloured != "fleet" else s) for title, s in parts]
    labels = list(dict.fromkeys(label for _, series in parts for label, _ in series if label))
    colours = dict(zip(labels, palette(len(labels)), strict=True)) | {"": INK if labels else COLOURS[0]}
    panels, crowded = [], False
    for title, series in parts:
        marks, highest = [], max(series, key=lambda each: each[1]["estimate"].mean())[0]
        crowded |= len(series) > 4
        for place, (label, rows) in enumerate(series):
            if x.levels is not None or len(rows["x"]) < 3:
                at = rows["x"] + 0.5 * (place - (len(series) - 1) / 2) / len(series)
                marks += [
                    Mark("bars", at, rows["lower"], colours[label], rows["upper"]),
                    Mark("points", at, rows["estimate"], colours[label]),
                ]
                continue
            at, estimate, lower, upper = gapped(rows, "estimate", "lower", "upper")
            if len(series) <= 4 or label == highest:
                marks.insert(0, Mark("band", at, lower, colours[label], upper))
            marks.append(Mark("line", at, estimate, colours[label]))
        panels.append(Panel(title, marks))
    legend = [(panel_title([coloured], [label]), colours[label], "line") for label in labels if coloured]
    if legend and any(label == "" for _, series in parts for label, _ in series):
        legend.append((f"every {_words(str(coloured))}", INK, "line"))
    note = "Bands and bars are 95% intervals." + (
        " Only the highest line has its band." if crowded and x.levels is None else ""
    )
    return Chart(
        x,
        Axis(caption, from_zero=True),
        panels,
        legend,
        note if (table["se"] > 0).any() else "There are no standard errors.",
    )


def movement(table: pd.DataFrame) -> Chart:
    """A matrix for each age or period that has its own."""
    columns, dimensions = table_columns(table)
    start = "region" if "region" in dimensions else "stock"
    y = x_axis(columns, start)
    y = replace(y, levels=y.levels and y.levels[::-1], label="From region" if start == "region" else "Stock")
    columns["y"], rest = (
        columns["x"].max() - columns["x"],
        [name for name in dimensions if name not in (start, "to_region")],
    )
    x, panels = x_axis(columns, "to_region"), []
    for key, rows in split(columns, rest[:-1]):
        for label, part in _merged(rows, rest[-1]) if rest else [("", rows)]:
            marks = [Mark("shares", part["x"], part["y"], extra=part["estimate"])]
            panels.append(Panel(panel_title(rest, [*key, label][: len(rest)]), marks))
    note = "The percentage of fish that make each move in a year. The table has their intervals."
    return Chart(x, y, panels, note=note)


def statistic(labels: pd.DataFrame, value: pd.Series, error: pd.Series, caption: str, along: str | None) -> Chart:
    """A study's summary against one of its factors. The next with few levels is coloured, and the rest make panels."""
    columns, dimensions = table_columns(labels.assign(estimate=value, se=error))
    if along:
        columns[along] = columns[along].astype(str).astype(object)
    x, rest = x_axis(columns, along), [name for name in dimensions if name != along]
    coloured = next(([name] for name in rest if 1 < labels[name].nunique() <= 4), [])
    panelled = [name for name in rest if name not in coloured]
    keys = [key for key, _ in split(columns, coloured)]
    colours, panels = dict(zip(keys, palette(len(keys)), strict=True)), []
    for panel, rows in split(columns, panelled):
        marks = []
        for key, series in split(rows, coloured):
            at, y, reach = (
                series["x"] + 0.08 * (keys.index(key) - (len(keys) - 1) / 2),
                series["estimate"],
                1.96 * series["se"],
            )
            marks += [Mark("bars", at, y - reach, colours[key], y + reach), Mark("points", at, y, colours[key])]
        panels.append(Panel(panel_title(panelled, panel), marks))
    legend = [(panel_title(coloured, key), colour, "points") for key, colour in colours.items() if coloured]
    return Chart(x, Axis(caption, from_zero=True), panels, legend, "Bars are 95% intervals for Monte Carlo error.")


def _summed(table: pd.DataFrame, names: Sequence[str]) -> pd.DataFrame:
    return table.groupby([name for name in names if name in table], as_index=False, sort=False)[
        ["observed", "expected"]
    ].sum()


def _against(table: pd.DataFrame, along: str, y: Axis, note: str) -> Chart:
    columns, dimensions = table_columns(table)
    x, rest = x_axis(columns, along), [name for name in dimensions if name != along]
    panels = []
    for key, rows in split(columns, rest):
        if rows["expected"].any() or rows["observed"].any():
            at, expected = gapped(rows, "expected")
            marks = [Mark("line", at, expected), Mark("points", rows["x"], rows["observed"], INK)]
            bars = [Mark("bars", rows["x"], rows["lower"], GREY, rows["upper"])] if "lower" in rows else []
            panels.append(Panel(panel_title(rest, key), bars + marks))
    return Chart(x, y, panels, _FIT_LEGEND, note)


def _with_bars(table: pd.DataFrame, logged: bool) -> pd.DataFrame:
    """Each observation's 95% limits. Its sd is its miss over its residual."""
    observed, expected = (np.log(table[name]) if logged else table[name] for name in ("observed", "expected"))
    reach = 1.96 * (observed - expected) / table["residual"].where(table["residual"].abs() > 1e-10)
    natural = np.exp if logged else np.asarray
    return table.assign(lower=natural(observed - reach), upper=natural(observed + reach))


def source(table: pd.DataFrame, kind: str, caption: str, errors: str | None = None) -> Chart:
    """A source of data against what the fit expects. Its `errors` may be known to be "normal" or "lognormal"."""
    y = Axis(caption, from_zero=True)
    if kind == "series" and errors:
        return _against(_with_bars(table, errors == "lognormal"), "year", y, "Bars are each observation's 95% limits.")
    if kind == "series":
        return _against(table, "year", y, "")
    if kind == "at_age":
        return _against(_summed(table, ["fleet", "region", "year"]), "year", y, "Summed over the ages observed.")
    if kind == "returns":
        return _against(_summed(table, ["fleet", "region", "year"]), "year", y, "Summed over release cohorts.")
    if kind == "monthly":
        return _against(_summed(table, ["fleet", "region", "month"]), "month", y, "Summed over tag groups and years.")
    if kind == "histories":
        return _against(
            _summed(table, ["occasion"]), "occasion", y, "Each expectation is given the captures before it."
        )
    if kind == "encounters":
        return _against(
            _summed(table, ["region", "state", "outcome", "occasion"]), "occasion", y, "Summed over groups."
        )
    if kind == "composition":
        pooled = _summed(table, ["fleet", "region", "age"])
        series = [pooled[name] for name in ("fleet", "region") if name in pooled] or np.zeros(len(pooled))
        size = pooled["observed"].groupby(series).transform("sum")
        shares = pooled.assign(observed=pooled["observed"] / size, expected=pooled["expected"] / size)
        return _against(shares, "age", y, "Pooled over years. The oldest age of a sample includes all older fish.")
    if kind == "spawners":
        at, seen, curve = table.sort_values("spawners")[["spawners", "observed", "expected"]].to_numpy().T
        marks = [Mark("line", at, curve), Mark("points", at, seen, INK)]
        x, y = Axis("Spawners", from_zero=True), Axis("Recruits", from_zero=True)
        return Chart(x, y, [Panel("", marks)], _FIT_LEGEND, "The line joins the curve's medians.")
    expected = table["expected"].to_numpy()
    ends = np.array([expected.min(), expected.max()]) if len(expected) else expected
    marks = [Mark("line", ends, ends), Mark("points", expected, table["observed"].to_numpy(), INK)]
    return Chart(Axis(f"Expected {caption}"), Axis(f"Observed {caption}"), [Panel("", marks)], _FIT_LEGEND)


def residuals(table: pd.DataFrame, kind: str) -> Chart:
    """A source's residuals, in standard deviations."""
    note = "The area of a bubble is in proportion to its Pearson residual; the largest is {:.1f}."
    kind = "other" if kind in ("spawners", "encounters") else kind
    if kind == "histories":
        table, kind = _summed(table, ["occasion"]).query("expected > 1e-9"), "other"
        table["residual"] = (table["observed"] - table["expected"]) / np.sqrt(table["expected"])
    if kind in ("returns", "monthly"):
        table = _summed(table, ["release_region", "release_year", "year"]).query("expected > 0")
        table["residual"] = (table["observed"] - table["expected"]) / np.sqrt(table["expected"])
        note += " Returns are summed over ages, tags, fleets and regions of recovery."
    columns, dimensions = table_columns(table)
    if kind == "other":
        x, columns["x"], rest = Axis("Expected value"), columns["expected"], []
    else:
        x, rest = x_axis(columns, "year"), [name for name in dimensions if name != "year"]
    if kind in ("series", "other"):
        panels = [
            Panel(
                panel_title(rest, key),
                [
                    Mark("line", np.array([rows["x"].min(), rows["x"].max()]), np.zeros(2), GREY),
                    Mark("points", rows["x"], rows["residual"]),
                ],
            )
            for key, rows in split(columns, rest)
        ]
        return Chart(
            x,
            Axis("Residual (standard deviations)"),
            panels,
            note="About 1 in 20 should lie beyond ±2, with no runs of one sign.",
        )
    up = "age" if kind in ("composition", "at_age") else "release_year"
    rest.remove(up)
    panels = [
        Panel(panel_title(rest, key), [Mark("bubbles", rows["x"], rows[up], extra=rows["residual"])])
        for key, rows in split(columns, rest)
    ]
    return Chart(
        x,
        Axis(_words(up).capitalize(), whole=True),
        panels,
        _SIGN_LEGEND,
        note.format(table["residual"].abs().max()),
    )


def ages_by_year(table: pd.DataFrame, caption: str, shares: bool) -> dict[str, Chart]:
    """For each series, by its title: a small panel for each year's fit at age."""
    columns, dimensions = table_columns(table)
    rest, charts = [name for name in dimensions if name not in ("year", "age")], {}
    for key, series in split(columns, rest):
        panels = []
        for (year,), rows in split(series, ["year"]):
            age, size = rows["age"].astype(float), rows["observed"].sum() if shares else 1.0
            marks = [Mark("line", age, rows["expected"] / size), Mark("points", age, rows["observed"] / size, INK)]
            panels.append(Panel(str(year), marks))
        axes = Axis("Age", whole=True), Axis(caption, from_zero=True)
        charts[panel_title(rest, key)] = Chart(*axes, panels, _FIT_LEGEND, "Ages run along each panel.", small=True)
    return charts


def numbers_at_age(table: pd.DataFrame) -> Chart:
    """`table` has a row for each year and age."""
    year, age, numbers = table[["year", "age", "estimate"]].to_numpy(float).T
    marks = [Mark("discs", year, age, extra=np.nan_to_num(numbers / np.nanmax(numbers, initial=1e-300)))]
    note = f"Area is in proportion to abundance, up to {number(numbers.max())} fish. A year class runs up to the right."
    return Chart(Axis("Year", whole=True), Axis("Age", whole=True), [Panel("", marks)], note=note)


def coverage(years: Mapping[tuple[str, str], Sequence[int]]) -> Chart:
    """The years that have data, by source and series."""
    sources = list(dict.fromkeys(source for source, _ in years))
    colours, names = (
        dict(zip(sources, palette(len(sources)), strict=True)),
        [": ".join(filter(None, key)) for key in years],
    )
    marks = [
        Mark("points", np.array(own, float), np.full(len(own), len(years) - 1.0 - row), colours[source])
        for row, ((source, _), own) in enumerate(years.items())
    ]
    return Chart(
        Axis("Year", whole=True), Axis("", tuple(names[::-1])), [Panel("", marks)], note="A dot is a year with data."
    )
