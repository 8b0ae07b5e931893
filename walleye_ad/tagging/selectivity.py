"""Selectivity straight from the rates at which tags of each length come back (Myers and Hoenig 1997)."""

import numpy as np
import pandas as pd
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from ..errors import whole_number
from ..io.table import TableLike
from ..models.mixed.model import MixedModel
from ..parameters.links import Link
from ..report import plots
from ..results.analysis import Analysis, repeating_cautions
from ..results.delta import Cells
from ..results.fit import Fit
from .age_length import length_classes
from .records import labels_of, matched


def _comparable(cells: pd.DataFrame) -> pd.DataFrame:
    """The cells of the largest set of years and classes within which every ratio of rates has a finite estimate."""
    size, year, back = (
        pd.factorize(cells["length"])[0],
        pd.factorize(cells["year"])[0] + len(cells),
        cells["returned"] > 0,
    )
    links = np.r_[size, year[back]], np.r_[year, size[back]]
    graph = coo_array((np.ones(len(links[0])), links), shape=(2 * len(cells),) * 2)
    part = connected_components(graph, connection="strong")[1]
    largest = np.bincount(part[size], cells["returned"]).argmax()
    return cells[(part[size] == largest) & (part[year] == largest)]


def _relative(cells: pd.DataFrame, least: int, simulated: bool) -> tuple[pd.DataFrame, Fit]:
    used, totals = _comparable(cells), cells.groupby("length")[["released", "returned"]].sum()
    lengths, size = np.unique(used["length"], return_inverse=True)
    terms = "0 + C(size)" + " + C(year)" * (used["year"].nunique() > 1)
    model = MixedModel(
        f"returned ~ {terms} + offset(log(released))", used.assign(size=size), "poisson", simulated=simulated
    )
    fit, released = model.fit(), np.bincount(size, used["released"])
    logs, spread = fit.results.solution.theta[: len(lengths)], fit.results.solution.covariance_factor
    top = int(np.where(released >= min(least, released.max()), logs, -np.inf).argmax())
    errors = np.nan if spread is None else np.linalg.norm(spread[:, : len(lengths)] - spread[:, [top]], axis=0)
    estimate = np.exp(logs - logs[top])
    table = totals.join(pd.DataFrame(Cells(estimate, estimate * errors).columns(Link.LOG, 0.95), lengths))
    offered = table.index.isin(cells.loc[cells["year"].isin(used["year"]), "length"])
    table.loc[offered & (table["returned"] == 0), "estimate"] = 0.0
    return table.reset_index(), fit


@repeating_cautions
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
    parts, fits = [], {}
    for fleet in pd.unique(fleets).tolist():
        cells = fish.assign(back=fish.index.isin(soon["fish"][fleets == fleet]))
        cells = cells.groupby(["year", "length"], as_index=False).agg(
            released=("back", "size"), returned=("back", "sum")
        )
        part, fits[fleet] = _relative(cells, whole_number(least, "least"), simulated)
        parts.append(part.assign(fleet=fleet)[["fleet", *part.columns]])
    table = pd.concat(parts, ignore_index=True)
    finding = f"{found.finding} {len(soon):,} came within the follow-up. A class with no returns has no error."
    if table["estimate"].isna().any():
        finding += (
            " A class that shares no year of returns with the rest cannot be set beside them, and has no estimate."
        )
    finding += "".join(f" For {fleet} the fit has {fit.status}" for fleet, fit in fits.items() if not fit.converged)
    chart = plots.quantity(table.drop(columns=["released", "returned"]), "Relative selectivity", "length")
    tables = {"selectivity": table, "problems": found.problems}
    return Analysis("Selectivity from tag returns", finding, simulated, tables, {"selectivity": chart}, fits)
