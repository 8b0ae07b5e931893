"""Fishing mortality from tags, beside an assessment's (Vandergoot 2014, Figure 3.3)."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from ..errors import InputError, refuse_unknown
from ..models.sca.model import SCA
from ..parameters.rules import Estimate, RulesLike
from ..report import overlays
from ..results.analysis import Analysis, repeating_cautions
from ..results.fit import Fit
from ..studies.fit_all import fit_all

Where = Mapping[str, Any]


def _rows(fit: Fit, where: Where) -> pd.DataFrame:
    table = fit.table("fishing_mortality", full=True)
    for name, labels in Estimate(where=where).where.items():
        refuse_unknown([name], table.columns[:-4], "dimension of fishing_mortality")
        refuse_unknown(labels, table[name].unique().tolist(), name)
        table = table[table[name].isin(labels)]
    return table


def _from_tags(fit: Fit, where: Where, name: str) -> pd.DataFrame:
    rows = _rows(fit, where).drop_duplicates(["year", "estimate"])
    if rows["year"].duplicated().any():
        raise InputError(f"{name}: the tag model has several fishing mortalities in a year here. Narrow its labels.")
    return rows[["year", "estimate", "se", "lower", "upper"]]


def _from_assessment(fit: Fit, where: Where) -> pd.DataFrame:
    """At the age that these series together fish hardest."""
    highest = _rows(fit, where).groupby(["year", "age"])["estimate"].sum().groupby("year").max()
    return highest.reset_index().assign(se=float("nan"), lower=float("nan"), upper=float("nan"))


@repeating_cautions
def beside_assessment(
    tags: Fit,
    assessment: SCA | Fit,
    series: Mapping[str, tuple[Where, Where]],
    natural_mortality: Mapping[str, RulesLike],
) -> Analysis:
    """Plot fully selected F from a Brownie fit beside an assessment's, under each of some natural mortalities.

    The tags' F acts on the fish in one region, and the assessment's on the whole stock. So the trends compare, but
    the levels only as far as that region holds the stock.

    Args:
        tags: A fit of `wa.Brownie`.
        assessment: A `wa.SCA`, or its fit.
        series: For each panel, the labels that choose the tags' F and those that choose the assessment's, which are
            summed: `{"sport, west": ({"fleet": "sport", "region": 2}, {"fleet": ["ohio", "michigan"]})}`.
        natural_mortality: The rules to fit the assessment under, by name: `{"constant": 0.32, "by age": table}`.
    """
    model = assessment.model if isinstance(assessment, Fit) else assessment
    if not isinstance(tags, Fit) or not isinstance(model, SCA) or not series or not natural_mortality:
        raise InputError("this needs a fit to tags, a wa.SCA, some series and some natural mortalities.")
    if not tags.converged:
        raise InputError(f"the fit to tags has {tags.status}")
    fits = dict(
        zip(
            natural_mortality,
            fit_all(model.replace(natural_mortality=m) for m in natural_mortality.values()),
            strict=True,
        )
    )
    found = {"tags": {name: _from_tags(tags, where, name) for name, (where, _) in series.items()}}
    for label, fit in fits.items():
        if fit.converged:
            found[f"assessment, M {label}"] = {
                name: _from_assessment(fit, where) for name, (_, where) in series.items()
            }
    frames = {
        label: pd.concat(parts, names=["fleet"]).reset_index(level=0).reset_index(drop=True)
        for label, parts in found.items()
    }
    table = (
        pd.concat(frames, names=["source"])
        .reset_index(level=0)
        .rename(columns={"fleet": "series"})
        .reset_index(drop=True)
    )
    wide = table.pivot_table("estimate", ["series", "year"], "source", sort=False).dropna()
    rows = [
        (name, label, len(both), both["tags"].mean(), both[label].mean(), both["tags"].corr(both[label]))
        for name, both in wide.groupby("series", sort=False)
        for label in list(frames)[1:]
    ]
    summary = pd.DataFrame(rows, columns=["series", "source", "years", "mean_tags", "mean_assessment", "correlation"])
    finding = "Fully selected fishing mortality, over the years that both have."
    finding += "".join(
        f" With M {label} the assessment has {fit.status}" for label, fit in fits.items() if not fit.converged
    )
    chart = overlays.overlaid(frames, "Fishing mortality (per year)", note="The band is the tags' 95% interval.")
    tables = {"summary": summary, "fishing_mortality": table}
    return Analysis(
        "Fishing mortality from tags and an assessment",
        finding,
        tags.simulated or model.simulated,
        tables,
        {"fishing_mortality": chart},
        fits,
    )
