"""From a fit to what `report` draws: its summary, charts and page."""

from collections.abc import Mapping, Sequence

import pandas as pd

from ..report import plots
from ..report.chart import Chart
from ..report.html import Page, Section, heading
from ..report.text import Summary
from .answers import answers, chief, is_assessment
from .estimates import Estimates

_MOST_ROWS = 12  # a longer table is only named in a summary


def summary_of(fit: Estimates) -> Summary:
    headline = {
        "Parameters": str(fit.n_parameters),
        "Log-likelihood": f"{fit.log_likelihood:,.3f}",
        "AIC": f"{fit.aic:,.3f}",
        "Objective": f"{fit.objective:,.3f}",
        "Largest gradient": f"{fit.max_gradient:.2g}",
    }
    components = fit.components
    if (components["share"] < 0).any():  # shares that differ in sign say nothing
        components = components.drop(columns="share")
    return Summary(fit.title, fit.simulated, fit.converged, fit.status, fit.notes, headline, components, answers(fit))


def brief_tables(fit: Estimates) -> tuple[dict[str, pd.DataFrame], list[str]]:
    """The estimated quantities that are short enough to show, and the names of the other results."""
    tables = {name: fit.table(name) for name, kind in fit.quantities.items() if kind == "estimated"}
    short = {name: rows for name, table in tables.items() if 0 < len(rows := table[table["se"] != 0]) <= _MOST_ROWS}
    return short, [name for name, kind in fit.quantities.items() if kind != "known" and name not in short]


def quantity_chart(fit: Estimates, name: str) -> Chart:
    table, caption = fit.table(name), fit.results.quantities[name].caption
    if "to_state" in table:
        return plots.quantity(table, caption, "to_state")
    return plots.movement(table) if "to_region" in table else plots.quantity(table, caption)


def source_chart(fit: Estimates, name: str) -> Chart:
    entry, errors = fit.results.sources[name], "normal" if name == "mean_age" else "lognormal"
    return plots.source(fit.residuals(name), entry.kind, entry.caption, errors if is_assessment(fit) else None)


def residual_chart(fit: Estimates, name: str) -> Chart:
    return plots.residuals(fit.residuals(name), fit.results.sources[name].kind)


def plus_group(fit: Estimates) -> int | None:
    """The oldest age, if it holds all older fish too."""
    if not is_assessment(fit) or not fit.results.settings.get("plus_group", True):
        return None
    return int(fit.table("abundance")["age"].max())


def years_with_data(tables: Mapping[str, pd.DataFrame]) -> dict[tuple[str, str], list[int]]:
    """By source and series."""
    found = {}
    for name, table in tables.items():
        series = [column for column in ("fleet", "region") if column in table]
        for key, rows in plots.split(plots.table_columns(table)[0], series) if "year" in table and len(table) else ():
            found[heading(name), plots.panel_title(series, key)] = sorted(set(rows["year"].tolist()))
    return found


def _at_age(fit: Estimates) -> list[Section]:
    numbers = fit.table("abundance").groupby(["year", "age"], as_index=False)[["estimate"]].sum()
    wide = numbers.pivot(index="year", columns="age", values="estimate").rename_axis(columns=None)
    wide = wide.rename(
        columns=lambda age: f"age {age}{'+' * (age == plus_group(fit))}" if age == wide.columns[-1] else f"age {age}"
    )
    unit, words = (1e3, "thousands of fish") if numbers["estimate"].max() > 1e6 else (1, "fish")
    return [
        Section("Numbers at age", [plots.numbers_at_age(numbers)]),
        Section("", [], (wide / unit).round(2).reset_index(), f"In {words}:", small=True, whole=True),
    ]


def _fits(fit: Estimates, name: str) -> list[Section]:
    entry, found = fit.results.sources[name], [Section(heading(name), [source_chart(fit, name)])]
    if entry.kind in ("composition", "at_age") and is_assessment(fit):
        charts = plots.ages_by_year(fit.residuals(name), entry.caption, entry.kind == "composition")
        for number, (series, chart) in enumerate(each for each in charts.items() if len(each[1].panels) > 1):
            title = ": ".join(filter(None, [f"{heading(name)}, year by year", series]))
            found.append(Section(title, [chart], small=True, folded=number > 1))
    return found


def page_of(fit: Estimates, first: Sequence[Section] = (), diagnostics: Sequence[Section] = ()) -> Page:
    """`first` are sections to put straight after the opening."""
    assessed, entries = is_assessment(fit), fit.results.quantities

    def section(name: str) -> list[Section]:
        if assessed and name == "abundance":
            return _at_age(fit)
        table, caption = fit.table(name), entries[name].caption
        unique = sum(each.caption == caption for each in entries.values()) == 1
        title = heading(caption) if unique else f"{heading(name)}: {caption[0].lower()}{caption[1:]}"
        return [Section(title, [quantity_chart(fit, name)] if len(table) > 1 else [], table)]

    def quantities(*kinds: str) -> list[Section]:
        names = [name for kind in kinds for name, its in fit.quantities.items() if its == kind]
        return [each for name in sorted(names, key=lambda name: name not in leading) for each in section(name)]

    leading = [] if assessed else chief(fit)
    years = years_with_data({name: fit.residuals(name) for name in fit.sources}) if assessed else {}
    parts = {
        "Comparison": first,
        "Estimates": quantities("derived", "estimated"),
        "Data": [Section("The years that each source covers", [plots.coverage(years)])] if years else [],
        "Fits to the data": [each for name in fit.sources for each in _fits(fit, name)],
        "Residuals": [Section(heading(name), [residual_chart(fit, name)]) for name in fit.sources],
        "Diagnostics": diagnostics,
        "Taken as known": quantities("known"),
    }
    shown = [name for name in ("total_abundance", "total_fishing_mortality") if assessed and name in entries]
    charts, parts = [quantity_chart(fit, name) for name in shown], {name: part for name, part in parts.items() if part}
    return Page(fit.title, summary_of(fit), parts, fit.simulated, (), charts, plus_group(fit))
