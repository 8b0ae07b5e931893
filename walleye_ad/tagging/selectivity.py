"""Selectivity straight from the rates at which tags of each length come back (Myers and Hoenig 1997)."""

import numpy as np
import pandas as pd

from ..errors import whole_number
from ..inference.delta import Cells
from ..io.table import TableLike
from ..models.mixed.model import MixedModel
from ..parameters.links import Link
from ..report import plots
from ..report.analysis import Analysis
from .age_length import length_classes
from .records import labels_of, matched


def selectivity(
    releases: TableLike,
    returns: TableLike,
    width: float,
    *,
    follow_up: int = 1,
    least: int = 50,
    simulated: bool = False,
) -> Analysis:
    """Each fleet's selectivity by length at release, relative to its most selected class.

    Expected returns are releases x a rate for the year of release x selectivity, so years with heavy fishing need not
    have tagged the same lengths. Anything else that differs by length, such as reporting or survival, is part of it.

    Args:
        releases: As for `wa.tagging.tables`, with `length`.
        returns: Likewise, with any `fleet`.
        width: Of the length classes, which start at its multiples.
        follow_up: The calendar years in which returns count. More give more returns, but the fish have grown.
        least: The fewest releases that a class needs to be the one that is set to 1.
        simulated: Whether the data are simulated, so that every output says so.
    """
    found = matched(releases, returns, ["fleet"])
    classes = length_classes(found.releases, width)
    fish = pd.DataFrame(
        {"year": found.released["year"], "length": classes.astype(int) if (classes % 1 == 0).all() else classes}
    )
    soon = found.returned[
        found.returned["year"] - fish["year"].to_numpy()[found.returned["fish"]]
        < whole_number(follow_up, "follow_up", 1)
    ]
    if soon.empty:
        raise found.returns.fault("it has no usable return within the follow-up.")
    fleets = (
        labels_of(found.returns, "fleet", soon["row"].to_numpy())
        if "fleet" in found.returns
        else np.full(len(soon), "all")
    )
    lengths, fish["size"] = np.unique(fish["length"], return_inverse=True)
    terms, parts, fits = "0 + C(size) + C(year)" if fish["year"].nunique() > 1 else "0 + C(size)", [], {}
    for fleet in pd.unique(fleets).tolist():
        cells = fish.assign(back=fish.index.isin(soon["fish"][fleets == fleet]))
        cells = cells.groupby(["year", "size"], as_index=False).agg(released=("back", "size"), returned=("back", "sum"))
        totals = cells.groupby("size")[["released", "returned"]].sum()
        fits[fleet] = fit = MixedModel(
            f"returned ~ {terms} + offset(log(released))", cells, "poisson", simulated=simulated
        ).fit()
        logs, spread = fit._solution.theta[: len(lengths)], fit._solution.spread
        top = int(np.where(totals["released"] >= min(least, totals["released"].max()), logs, -np.inf).argmax())
        errors = np.nan if spread is None else np.linalg.norm(spread[:, : len(lengths)] - spread[:, [top]], axis=0)
        estimate = np.where(totals["returned"] > 0, np.exp(logs - logs[top]), 0.0)
        columns = Cells(estimate, np.where(estimate > 0, estimate * errors, np.nan)).columns(Link.LOG, 0.95)
        parts.append(pd.DataFrame({"fleet": fleet, "length": lengths}).join(totals).assign(**columns))
    table = pd.concat(parts, ignore_index=True)
    finding = f"{found.finding} {len(soon):,} came within the follow-up. A class with no returns has no error."
    finding += "".join(f" For {fleet} the fit has {fit.status}" for fleet, fit in fits.items() if not fit.converged)
    chart = plots.quantity(table.drop(columns=["released", "returned"]), "Relative selectivity", "length")
    tables = {"selectivity": table, "problems": found.problems}
    return Analysis("Selectivity from tag returns", finding, simulated, tables, {"selectivity": chart}, fits)
