"""Refits with the last years' data removed."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from itertools import chain

import numpy as np
import pandas as pd

from ..design.definition import Lag, NoSuchData
from ..errors import InputError, counted, listing, whole_number
from ..models.base import AbstractModel
from ..report import overlays
from ..results.analysis import Analysis, repeating_cautions
from ..results.fit import Fit
from .refits import NUMBERS, Names, Reduced, chosen, failures, fitted_near, informed, labels_of, needs_convergence


def _peeled(model: AbstractModel, peel: int, lags: Sequence[Lag]) -> Reduced:
    """Each of `lags` loses as many years as the model does."""
    found = model.replace(**model.definition.peeling(model.definition.years()[-1 - peel]))
    for lag in lags:
        with suppress(NoSuchData):  # the peel has taken those years already
            found = found.replace(**found.definition.cutting_back(lag, lag.last_year - peel))
    return informed(found, model)


def _until(fit: Fit, name: str, year: int, blank: Mapping[str, np.ndarray]) -> pd.DataFrame:
    table = fit.table(name)
    table.loc[blank.get(name, []), NUMBERS] = np.nan
    return table[table["year"] <= year] if "year" in table else table


def _differences(full: pd.DataFrame, peel: pd.DataFrame, year: int) -> pd.DataFrame:
    """In the peel's last year, for each cell that the full fit estimates."""
    full, peel = (t[t["year"] == year].drop(columns="year") if "year" in t else t for t in (full, peel))
    keys = labels_of(full)
    both = full[full["se"] != 0].merge(peel, "inner" if keys else "cross", keys or None, suffixes=("", "_peel"))
    cell = [", ".join(f"{key}={label}" for key, label in zip(keys, row, strict=True)) for row in both[keys].to_numpy()]
    return pd.DataFrame({"cell": cell, "difference": both["estimate_peel"] / both["estimate"].replace(0, np.nan) - 1})


@repeating_cautions
def retrospective(fit: Fit, peels: int = 5, *, quantities: Names = None, keep_lags: bool = False) -> Analysis:
    """Refit without the last 1, 2... `peels` years, and give Mohn's rho.

    Rho is the mean over peels of peel / full fit - 1, in the last year of each peel's data. `fits` are by that year.
    With `keep_lags`, data that end early are cut back from their own last year, as SAM does.
    """
    needs_convergence(fit)
    model, names, years = fit.model, chosen(fit, quantities), list(fit.model.definition.years())
    if whole_number(peels, "peels", 1) > len(years) - 2:
        raise InputError(
            f"{counted(peels, 'peel')} would leave too little of this model's {counted(len(years), 'year')}."
        )
    ends = years[-2 : -2 - peels : -1]
    lags = model.definition.lagging()
    peeled = {year: _peeled(model, peel, lags if keep_lags else ()) for peel, year in enumerate(ends, start=1)}
    fits = dict(zip(ends, fitted_near(fit, [each.model for each in peeled.values()]), strict=True))
    blanks = {year: each.blank for year, each in peeled.items()}
    tables, charts, rows = {}, {}, []
    for name in names:
        series = {
            year: _until(each, name, year, blanks.get(year, {}))
            for year, each in ({years[-1]: fit} | fits).items()
            if each.converged
        }
        tables[name] = pd.concat(series, names=["last_year"]).reset_index(level=0).reset_index(drop=True)
        named = {f"to {year}": table for year, table in series.items()}
        charts[name] = overlays.overlaid(named, fit.results.quantities[name].caption, ends=True)
        rows += [
            _differences(fit.table(name), series[y], y).assign(quantity=name, last_year=y) for y in ends if y in series
        ]
    columns = ["quantity", "cell", "last_year", "difference"]
    each = pd.concat(rows, ignore_index=True)[columns] if rows else pd.DataFrame(columns=columns)
    rho = each.groupby(columns[:2], sort=False, as_index=False).agg(
        rho=("difference", "mean"), peels=("difference", "count")
    )
    unlike = model.definition.caution_beside(each.results.definition for each in fits.values())
    finding = (
        f"Mohn's rho over {counted(peels, 'peel')}. Above 0, estimates for the last year have tended to be revised "
        f"down as years were added.{unlike}{failures(fits)}"
    )
    if lags:
        ending = listing(" ".join(map(str, [e.source, *chain(*e.where.values()), f"({e.last_year})"])) for e in lags)
        finding += f" Some data end early: {ending}. " + (
            "Each is cut back from its own last year."
            if keep_lags
            else "If they always lag, the peels know more than their assessments did: give keep_lags=True."
        )
    if len(unknown := each.loc[each["difference"].isna(), "last_year"].unique()):
        finding += (
            f" In the peels to {listing(unknown)}, no data bear on some of these values, and rho leaves those out."
        )
    rho = rho if rho["cell"].any() else rho.drop(columns="cell")
    return Analysis(
        "Retrospective analysis", finding, fit.simulated, {"rho": rho, "peels": each, **tables}, charts, fits
    )
