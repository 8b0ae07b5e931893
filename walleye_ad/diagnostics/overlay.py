"""Any fits drawn together, whatever their data."""

import os
from collections.abc import Mapping
from typing import Any

import pandas as pd

from ..errors import InputError, refuse_unknown
from ..io.files import PathLike
from ..models.files import load_fit
from ..notes import placed
from ..report import overlays
from ..results.analysis import Analysis
from ..results.answers import chief, is_assessment
from ..results.fit import Fit
from .refits import Names, labels_of

_OF_STOCKS = ("total_abundance", "spawning_biomass", "total_fishing_mortality", "recruitment")


def overlay(fits: Mapping[Any, Fit | PathLike], quantities: Names = None) -> Analysis:
    """Draw the same quantities of several fits together. Unlike `wa.compare`, it needs no data in common.

    `fits` gives each one's name, and the fit, its saved file or its folder of results. A fit that lacks a quantity is
    left out of that plot.
    """
    if (
        not isinstance(fits, Mapping)
        or not fits
        or not all(isinstance(f, Fit | str | os.PathLike) for f in fits.values())
    ):
        raise InputError('fits must name each, as in {"2024": old_fit, "2025": "results"}.')
    opened = {label: each if isinstance(each, Fit) else load_fit(each) for label, each in fits.items()}
    first, captions = (
        next(iter(opened.values())),
        {n: e.caption for f in opened.values() for n, e in f.results.quantities.items()},
    )
    if quantities is None:
        quantities = [name for name in _OF_STOCKS if name in first.quantities] if is_assessment(first) else chief(first)
    refuse_unknown(names := [quantities] if isinstance(quantities, str) else list(quantities), captions, "quantity")
    tables, charts, ends = {}, {}, []
    for name in names:
        series = {label: each.table(name) for label, each in opened.items() if name in each.quantities}
        if len({tuple(labels_of(table)) for table in series.values()}) > 1:  # so that they line up
            series = {label: opened[label].table(name, full=True) for label in series}
        tables[name] = pd.concat(series, names=["fit"]).reset_index(level=0).reset_index(drop=True)
        if len({tuple(labels_of(table)) for table in series.values()}) == 1:
            charts[name] = overlays.overlaid(series, captions[name], ends=True, limits=len(series) <= 3)
        else:
            charts |= {
                f"{name} ({label})": overlays.overlaid({label: t}, captions[name]) for label, t in series.items()
            }
        if all(labels_of(table) == ["year"] for table in series.values()):
            rows = tables[name][tables[name]["year"] == min(table["year"].max() for table in series.values())]
            ends.append(rows.assign(quantity=name)[["quantity", *rows.columns]])
    finding = "Each fit has its own data, so their likelihoods cannot be compared."
    if ends:
        tables = {"last_shared_year": pd.concat(ends, ignore_index=True), **tables}
        finding += " The table has their estimates for the last year that all of them reach."
    cautions = tuple(note for label, each in opened.items() for note in placed(each.cautions, str(label)))
    simulated = any(each.simulated for each in opened.values())
    return Analysis("The fits side by side", finding, simulated, tables, charts, opened, cautions=cautions)
