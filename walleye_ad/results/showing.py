"""From a fit to what `report` draws: its summary, charts and page."""

import json
from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from ..io.files import PathLike, csv_text
from ..io.folders import SUMMARY, csv_names, write_folder
from ..report import plots
from ..report.chart import Chart
from ..report.html import Page, Section, heading
from ..report.text import Summary
from .estimates import Estimates, as_json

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
    return Summary(fit.title, fit.simulated, fit.converged, fit.status, fit.notes, headline, components)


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
    entry = fit.results.sources[name]
    return plots.source(fit.residuals(name), entry.kind, entry.caption)


def residual_chart(fit: Estimates, name: str) -> Chart:
    return plots.residuals(fit.residuals(name), fit.results.sources[name].kind)


def page_of(fit: Estimates, first: Sequence[Section] = (), diagnostics: Sequence[Section] = ()) -> Page:
    """`first` are sections to put straight after the status."""

    def section(name: str) -> Section:
        table, caption = fit.table(name), fit.results.quantities[name].caption
        if len(table) > 1:
            return Section(heading(name), [quantity_chart(fit, name)], table)
        return Section(heading(name), [], table, "" if heading(caption) == heading(name) else f"{caption}.")

    def quantities(*kinds: str) -> list[Section]:
        return [section(name) for kind in kinds for name, its in fit.quantities.items() if its == kind]

    parts = {
        "Comparison": first,
        "Estimates": quantities("derived", "estimated"),
        "Fits to the data": [Section(heading(name), [source_chart(fit, name)]) for name in fit.sources],
        "Residuals": [Section(heading(name), [residual_chart(fit, name)]) for name in fit.sources],
        "Diagnostics": diagnostics,
        "Taken as known": quantities("known"),
    }
    return Page(fit.title, summary_of(fit), {name: part for name, part in parts.items() if part}, fit.simulated)


def fit_files(fit: Estimates, more: Mapping[str, Any], sections: Sequence[Section]) -> dict[str, str]:
    """By name. `more` joins the summary, and `sections` open the report."""
    names = [*fit.quantities, *(f"residuals_{name}" for name in fit.sources)]
    tables = [*map(fit.table, fit.quantities), *map(fit.residuals, fit.sources)]
    files = dict(zip(csv_names(names), map(csv_text, tables), strict=True))
    renamed = {name: file for name, file in zip(names, files, strict=True) if file != f"{name}.csv"}
    summary = fit.to_dict() | as_json(more) | ({"files": renamed} if renamed else {})
    files[SUMMARY] = json.dumps(summary, indent=2, allow_nan=False) + "\n"
    return files | {"report.html": page_of(fit, sections).html()}


def write_fit(fit: Estimates, folder: PathLike, files: Mapping[str, str | bytes], adding: bool = False) -> None:
    write_folder(folder, "fit", files, fit.results.files, adding)
