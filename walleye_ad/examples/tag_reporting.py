"""Reporting from Vandergoot's (2014) Table 2.4, and his eleven mixed models on simulated yearly returns."""

from pathlib import Path

import numpy as np
import pandas as pd

from ..datasets.catalogue import bundled
from ..io.files import csv_text, put_inputs
from ..models.files import load
from ..models.tag_reporting.model import TagReporting
from ..report.html import Section
from ..results.comparison import compare
from ..studies.fit_all import fit_all
from .showing import publish

_PAPER = {
    (1990, "commercial"): 0.17,
    (1990, "recreational"): 0.55,
    (2000, "commercial"): 0.10,
    (2000, "recreational"): 0.33,
}
_YEARS, _SURVIVAL, _YEARLY_SD = 10, 0.6, 0.3


def yearly(totals: pd.DataFrame, seed: int = 1) -> pd.DataFrame:
    """Simulated returns in each year, at the paper's reporting rates and with each site's real rate of recapture."""
    random = np.random.default_rng(seed)
    rows = totals.query("not (basin == 'eastern' and fleet == 'commercial')").drop(columns="flag")  # as the paper does
    rows = rows.merge(pd.DataFrame({"year": range(_YEARS)}), how="cross")
    caught = rows["reward"] / rows["reward_released"] * (1 - _SURVIVAL) * _SURVIVAL ** rows["year"]
    rows["year"] += rows["release_year"]
    period = rows.groupby(["fleet", "year"]).ngroup()
    reporting = np.array([_PAPER[key] for key in zip(rows["release_year"], rows["fleet"], strict=True)])
    reporting *= random.lognormal(0, _YEARLY_SD, period.max() + 1)[period]
    rows["reward"] = random.poisson(rows["reward_released"] * caught)
    rows["standard"] = random.poisson(rows["standard_released"] * caught * reporting)
    return rows


def run(out: Path) -> bool:
    put_inputs(bundled("tag-reporting"), out)
    real = load(out / "model.toml")
    assert isinstance(real, TagReporting)
    by, totals = ["release_year", "basin", "fleet"], real.data["returns"]
    put_inputs({"simulated_yearly_returns.csv": csv_text(yearly(totals)).encode()}, out)
    candidates = TagReporting(returns=out / "simulated_yearly_returns.csv", simulated=True).candidates()
    fits = dict(zip(candidates, fit_all(candidates.values()), strict=True))
    comparison, sound = compare(fits), real.replace(returns=totals.query("flag == 'none'"))
    sections = {
        "ratio": Section(
            "The ratio estimator, on Table 2.4 as printed",
            [],
            real.ratio(by),
            "Raisin River's standard returns for 1990 are misprinted, so the paper's 0.55 cannot be recovered.",
        ),
        "ratio_without_misprint": Section("The same without those rows", [], sound.ratio(by)),
        "simulated_comparison": Section(
            "Eleven mixed models, on simulated data",
            [],
            comparison.table(),
            "The paper does not print its yearly returns, so these are simulated from its estimates. "
            f"{comparison.finding}",
        ),
        "simulated_average": Section(
            "Their average, on simulated data",
            [],
            comparison.average("reporting_mean", within=3),
            "Without the yearly effects, over the models within 3 AIC units of the best.",
        ),
    }
    publish(out, fit := real.fit(), sections)
    return fit.converged and all(each.converged for each in fits.values())
