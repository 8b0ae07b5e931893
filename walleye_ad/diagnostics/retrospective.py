"""Refits with the last years' data removed."""

import numpy as np
import pandas as pd

from ..errors import InputError, counted, whole_number
from ..report import overlays
from ..results.analysis import Analysis
from ..results.fit import Fit
from .refits import Names, chosen, failures, fitted_near, informed, labels_of, needs_convergence


def _until(fit: Fit, name: str, year: int) -> pd.DataFrame:
    table = fit.table(name)
    return table[table["year"] <= year] if "year" in table else table


def _differences(full: pd.DataFrame, peel: pd.DataFrame, year: int) -> pd.DataFrame:
    """In the peel's last year, for each cell that the full fit estimates."""
    full, peel = (t[t["year"] == year].drop(columns="year") if "year" in t else t for t in (full, peel))
    keys = labels_of(full)
    both = full[full["se"] != 0].merge(peel, "inner" if keys else "cross", keys or None, suffixes=("", "_peel"))
    cell = [", ".join(f"{key}={label}" for key, label in zip(keys, row, strict=True)) for row in both[keys].to_numpy()]
    return pd.DataFrame({"cell": cell, "difference": both["estimate_peel"] / both["estimate"].replace(0, np.nan) - 1})


def retrospective(fit: Fit, peels: int = 5, *, quantities: Names = None) -> Analysis:
    """Refit without the last 1, 2... `peels` years, and give Mohn's rho.

    Rho is the mean over peels of peel / full fit - 1, in the last year of each peel's data. `fits` are by that year.
    """
    needs_convergence(fit)
    model, names, years = fit.model, chosen(fit, quantities), list(fit.model.definition.years())
    if whole_number(peels, "peels", 1) > len(years) - 2:
        raise InputError(
            f"{counted(peels, 'peel')} would leave too little of this model's {counted(len(years), 'year')}."
        )
    ends = years[-2 : -2 - peels : -1]
    peeled = (model.replace(**model.definition.peeling(year)) for year in ends)
    fits = dict(zip(ends, fitted_near(fit, [informed(peel, model).model for peel in peeled]), strict=True))
    tables, charts, rows = {}, {}, []
    for name in names:
        series = {year: _until(each, name, year) for year, each in ({years[-1]: fit} | fits).items() if each.converged}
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
    rho = rho if rho["cell"].any() else rho.drop(columns="cell")
    return Analysis(
        "Retrospective analysis", finding, fit.simulated, {"rho": rho, "peels": each, **tables}, charts, fits
    )
