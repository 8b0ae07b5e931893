"""Vandergoot's (2014, chapter 3) sixteen models and his sensitivity runs, on simulated returns of his releases."""

from dataclasses import replace
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ..datasets.catalogue import bundled
from ..design.definition import lengthened
from ..diagnostics import goodness_of_fit, sensitivity
from ..io.files import put_inputs
from ..models.builtin import BuiltInModel
from ..models.files import load
from ..parameters.priors import LogNormal
from ..parameters.rules import Estimate
from ..report.html import Section
from ..results.comparison import compare
from ..results.fit import Fit
from ..studies.fit_all import fit_all
from ..tagging import beside_assessment
from .showing import publish

_LENGTH = 256  # a length of vector that holds every variant, so that they share one compilation
_GLOBAL = "movement by age; M by age, region, time block"
# Table 3.2: where fish go from regions 3 and 5.
_MOVEMENTS = (
    ((0.08, 0.08, 0.75, 0.09, 0), (0.12, 0.13, 0, 0, 0.75)),
    ((0.16, 0.17, 0.50, 0.17, 0), (0.25, 0.25, 0, 0, 0.50)),
    ((0.25, 0.25, 0.25, 0.25, 0), (0.37, 0.38, 0, 0, 0.25)),
    ((0.33, 0.33, 0.00, 0.34, 0), (0.50, 0.50, 0, 0, 0.00)),
)
_SERIES: dict[str, Any] = {
    "commercial, west": ({"fleet": "commercial", "region": 1}, {"fleet": "commercial", "region": "west"}),
    "commercial, central": ({"fleet": "commercial", "region": 3}, {"fleet": "commercial", "region": "central"}),
    "recreational, west": ({"fleet": "recreational", "region": 2}, {"fleet": ["ohio", "michigan"], "region": "west"}),
    "recreational, central": ({"fleet": "recreational", "region": 4}, {"fleet": "ohio", "region": "central"}),
}
_BY_AGE = pd.DataFrame({"age": range(2, 8), "value": [0.34, 0.40, 0.35, 0.13, 0.13, 0.13]})


def variants(best: BuiltInModel) -> dict[str, BuiltInModel]:
    (mortality,), (_, *staying), models = (
        best.definition.rules["natural_mortality"],
        best.definition.rules["movement"],
        {},
    )
    assert isinstance(mortality, Estimate)
    for by_age, age, region, blocks in product((True, False), repeat=4):
        by = ["age"] * age + ["region"] * region
        rule = replace(mortality, by=by, groups=mortality.groups if region else None, blocks=[1995, 2000] * blocks)
        varies = ", ".join(by + ["time block"] * blocks)
        name = f"movement {'by age' if by_age else 'constant'}; M {f'by {varies}' if varies else 'constant'}"
        movement = best.definition.rules["movement"] if by_age else [Estimate(), *staying]
        models[name] = lengthened(best.replace(natural_mortality=rule, movement=movement), _LENGTH)
    return models


def _changes(fit: Fit) -> dict[str, dict[str, Any]]:
    model = fit.model
    changes: dict[str, dict[str, Any]] = {}
    for number, shares in enumerate(_MOVEMENTS, start=1):
        known = pd.DataFrame(
            {"region": np.repeat([3, 5], 5), "to_region": [1, 2, 3, 4, 5] * 2, "value": np.ravel(shares)}
        )
        changes[f"movement {number}"] = {"movement": [model.definition.rules["movement"][0], known]}
    (mortality,) = model.definition.rules["natural_mortality"]
    assert isinstance(mortality, Estimate)
    for median in (0.2, 0.4):
        changes[f"M prior {median}"] = {"natural_mortality": replace(mortality, prior=LogNormal(median, 0.2))}
    # The paper only plots its annual rates, so these are the blocks' rates with simulated yearly effects.
    rates = fit.carry("reporting", errors=False)
    period = rates.groupby(["year", "fleet"]).ngroup()
    rates["value"] = np.minimum(
        rates["value"] * np.random.default_rng(1).lognormal(0, 0.2, period.max() + 1)[period], 1
    )
    return changes | {"annual reporting": {"reporting": rates}}


def run(out: Path) -> bool:

    put_inputs(bundled("erie-tags") | {f"assessment/{name}": data for name, data in bundled("berger").items()}, out)
    models = variants(load(out / "model.toml"))
    fits = dict(zip(models, fit_all(models.values()), strict=True))
    test = goodness_of_fit(fits[_GLOBAL])
    factor = max(test.table()["overdispersion"].item(), 1.0)
    comparison = compare(fits, overdispersion=factor)
    best = comparison.fit or fits[_GLOBAL]
    runs = sensitivity(best, _changes(best), quantities=["natural_mortality", "fishing_mortality", "movement"])
    inflated = best.inflated(factor)
    assessment: Any = load(out / "assessment/model.toml")
    beside = beside_assessment(inflated, assessment, _SERIES, {"constant": 0.32, "by age": _BY_AGE})
    text = (
        f"{comparison.finding} The overdispersion factor is {factor:.2f}, from the most general model, and "
        "K counts it. "
        "These returns were simulated as multinomial, where the paper's real ones gave 4.98."
    )
    apart = " The two data sets were simulated apart, so this shows the method, and they need not agree."
    sections = {
        "comparison": Section(
            "Sixteen models by QAIC", list(comparison.findings.charts.values()), comparison.table(), text
        ),
        "goodness_of_fit": Section(test.title, [], test.table(), test.finding),
        "sensitivity": Section(runs.title, [runs.findings.charts["natural_mortality"]], runs.table(), runs.finding),
        "assessment_comparison": Section(
            beside.title, list(beside.findings.charts.values()), beside.table(), beside.finding + apart
        ),
    }
    runs.write(out / "sensitivity")
    publish(out, inflated, sections, {"best_model": comparison.table()["model"][0]})
    return all(fit.converged for fit in (*fits.values(), *runs.fits.values(), *beside.fits.values()))
