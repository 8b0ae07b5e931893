"""Annual survival and exploitation, from a tag model's instantaneous rates."""

from functools import reduce

import numpy as np
import pandas as pd

from ..engine.curvature.covariance import standard_errors
from ..engine.fitting import whole_covariance_factor
from ..errors import InputError
from ..models.brownie.model import Brownie
from ..parameters.links import Link
from ..report import plots
from ..results.analysis import Analysis, repeating_cautions
from ..results.estimates import with_limits
from ..results.fit import Fit

_RATES = ("fishing_mortality", "selectivity", "natural_mortality", "catch_mortality")
_CAPTIONS = {"survival": "Annual survival", "exploitation": "Share caught in a year", "total_mortality": "Z (per year)"}


@repeating_cautions
def annual_rates(fit: Fit, *, level: float = 0.95) -> Analysis:
    """From a `wa.Brownie` fit: the tables "survival", "exploitation" and "total_mortality", and that by fleet.

    They are for a fish that spends the year in a region, and leave out the loss of tags. With Z the sum of M and each
    fleet's F, survival is exp(-Z), and exploitation is F (1 - exp(-Z)) / Z.
    """
    if not isinstance(fit, Fit) or not isinstance(fit.model, Brownie) or "natural_mortality" not in fit.quantities:
        raise InputError("annual rates need a wa.Brownie fit with F and M. The classical form has survival already.")
    results, solution, names = fit.results, fit.results.solution, [name for name in _RATES if name in fit.quantities]
    spread = whole_covariance_factor(results.design, solution)
    if spread is None or solution.null_space is None:
        raise InputError(f"annual rates need a fit with standard errors, but this one has {fit.status}")
    varying = {"fleet", *(column for name in names for column in fit.table(name).columns[:-4])}
    tables = {name: fit.table(name, full=True) for name in names}
    rows = [each[[c for c in each.columns[:-4] if c in varying]].assign(all_=0) for each in tables.values()]
    cells = reduce(
        pd.merge, (each.drop_duplicates().reset_index(names=name) for name, each in zip(names, rows, strict=True))
    )
    directions = np.vstack([spread, solution.null_space])
    # Each rate as a complex number, whose small imaginary parts carry its changes through the arithmetic.
    rates = {
        name: (tables[name]["estimate"].to_numpy() + 1e-30j * results.changes(name, directions, True))[:, cells[name]]
        for name in names
    }
    labels = [column for column in cells if column in varying]
    member = cells.groupby([column for column in labels if column != "fleet"] or "all_", sort=False).ngroup().to_numpy()
    first = np.unique(member, return_index=True)[1]

    def over_fleets(each: np.ndarray) -> np.ndarray:
        sums = np.zeros((len(first), len(each)), complex)
        np.add.at(sums, member, each.T)
        return sums.T

    fishing = rates["fishing_mortality"] * rates["selectivity"]
    total = over_fleets(fishing * rates.get("catch_mortality", 1.0)) + rates["natural_mortality"][:, first]
    caught = fishing * (-np.expm1(-total) / np.where(total == 0, 1, total))[:, member]

    def table(values: np.ndarray, own: pd.DataFrame, link: Link) -> pd.DataFrame:
        se = standard_errors(*np.split(values.imag * 1e30, [len(spread)]))
        frame = own.assign(estimate=values[0].real, se=se).sort_values(list(own.columns)).reset_index(drop=True)
        return with_limits(frame, link, level)

    pooled = cells[labels].iloc[first].drop(columns="fleet", errors="ignore")
    found = {
        "survival": table(np.exp(-total), pooled, Link.LOGIT),
        "exploitation": table(over_fleets(caught), pooled, Link.LOGIT),
        "total_mortality": table(total, pooled, Link.LOG),
    }
    charts = {name: plots.quantity(found[name], caption) for name, caption in _CAPTIONS.items()}
    found |= {"exploitation_by_fleet": table(caught, cells[labels], Link.LOGIT)} if "fleet" in labels else {}
    ends = [found[name]["estimate"].agg(["min", "max"]) for name in ("survival", "exploitation")]
    finding = "Annual survival runs from {:.2f} to {:.2f}, and exploitation from {:.2f} to {:.2f}.".format(
        *ends[0], *ends[1]
    )
    return Analysis("Annual rates", finding, fit.simulated, found, charts)
