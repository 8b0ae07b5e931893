"""Murphy's (2006) models I, II and III under both likelihoods, on simulated returns of his design."""

from pathlib import Path

import pandas as pd

from ..datasets.catalogue import bundled
from ..io.files import put_inputs
from ..models.builtin import BuiltInModel
from ..models.files import load
from ..parameters.rules import Estimate
from ..report.html import Section
from ..results.comparison import compare
from ..studies.fit_all import fit_all
from .showing import publish

_LARGE = 0.3  # the share of releases that are 60 cm or longer


def with_length_classes(model: BuiltInModel, seed: int = 1) -> BuiltInModel:
    """New returns, drawn from the model's fit, for releases divided into two classes that are distributed alike.

    A small sport fishery is added in Canada's western basin. If the fleets share no region, only the seasons can tell
    their catchabilities from the split of the stock between them, and Hilborn's models II and III have no one answer.
    """
    fit, releases = model.fit(), model.data["releases"]
    large = (releases["released"] * _LARGE).round()
    parts = (
        releases.assign(length="60 cm and over", released=large),
        releases.assign(length="under 60 cm", released=releases["released"] - large),
    )
    truth = {name: fit.carry(name, errors=False) for name in ("distribution", "catchability")}
    effort = model.data["effort"]
    shared = effort.query("region == 'west_us'").assign(
        region="west_canada", effort=lambda t: (t["effort"] / 4).round()
    )
    tables = {"releases": pd.concat(parts, ignore_index=True), "effort": pd.concat([effort, shared], ignore_index=True)}
    return model.replace(**tables, recoveries=None).simulate(truth, seed=seed)


def run(out: Path) -> bool:
    put_inputs(bundled("tag-distribution"), out)
    hilborn = with_length_classes(load(out / "model.toml"))
    mcgarvey = load(out / "mcgarvey.toml").replace(**hilborn.data)
    rules = {"I": hilborn.definition.rules["distribution"], "II": Estimate(), "III": Estimate(by=["length"])}
    ranks, shares, fits = [], [], {}
    for likelihood, model in (("hilborn", hilborn), ("mcgarvey", mcgarvey)):
        fits[likelihood] = dict(
            zip(rules, fit_all(model.replace(distribution=rule) for rule in rules.values()), strict=True)
        )
        ranks.append(compare(fits[likelihood]).table().assign(likelihood=likelihood))
        shares += [
            fit.table("distribution", cv=True).assign(likelihood=likelihood, model=name)
            for name, fit in fits[likelihood].items()
        ]
    labels = ["likelihood", "model", "length", "month", "region"]
    table = pd.concat(shares, ignore_index=True).drop_duplicates(["likelihood", "model", "region", "estimate"])
    table = table.astype({"month": "Int64"}).astype(dict.fromkeys(labels, object)).fillna(dict.fromkeys(labels, "all"))
    text = (
        "The returns were simulated from model I, with a distribution for each season. Model II has one for "
        "the year, and "
        "III one for each length class. AIC compares models only within a likelihood."
    )
    sections = {
        "comparison": Section("Three models under two likelihoods", [], pd.concat(ranks, ignore_index=True), text),
        "distributions": Section(
            "Their distributions", [], table[[*labels, "estimate", "cv"]], "A season goes by its first month."
        ),
    }
    publish(out, fits["hilborn"]["I"], sections)
    return all(fit.converged for each in fits.values() for fit in each.values())
