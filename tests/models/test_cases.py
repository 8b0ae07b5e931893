"""Against results computed independently."""

import json

import numpy as np
import pandas as pd
import pytest

import walleye_ad as wa
from tests.support import BERGER, CASES, DATASETS, ERIE_TAGS, SHARED

pytestmark = pytest.mark.optimised

MODELS = {
    "sca_berger": BERGER / "model.toml",
    "brownie_erie": ERIE_TAGS / "model.toml",
    "brownie_reward": CASES / "brownie_reward/model.toml",
    "lake_erie_2004": DATASETS / "lake_erie_2004/model.toml",
    "erie_shedding": DATASETS / "erie_shedding/model.toml",
    "murphy_hilborn": DATASETS / "murphy_2006/model.toml",
    "murphy_mcgarvey": DATASETS / "murphy_2006/mcgarvey.toml",
    "lake_trout": SHARED / "cases/lake_trout/model.toml",
    "sablefish": SHARED / "cases/sablefish/model.toml",
}
REAL = ("lake_erie_2004", "erie_shedding", "lake_trout", "sablefish")


@pytest.mark.outside("", "Independent fits")
@pytest.mark.parametrize("name", MODELS)
def test_estimates_and_errors_match_to_a_thousandth_of_an_error(name, agrees):
    if not MODELS[name].exists():
        pytest.skip("other people's data, which docs/outside_data.md says how to get")
    expected = (CASES / name if (CASES / name).exists() else MODELS[name].parent) / "expected"
    fit = wa.load(MODELS[name]).fit()
    assert fit.status == "converged"
    assert fit.n_parameters == json.loads((expected / "summary.json").read_text())["n_parameters"]
    for file in expected.glob("*.csv"):
        wanted, found = pd.read_csv(file), fit.table(file.stem)
        keys = [column for column in wanted.columns if column not in ("estimate", "se")]
        assert set(found.columns) == {*keys, "estimate", "se", "lower", "upper"}
        both = wanted.merge(found, on=keys) if keys else wanted.merge(found, how="cross")
        assert len(both) == len(wanted) == (found["se"] > 0).sum()
        data = "Lake Erie, lake trout, sablefish, Table 2.1" if name in REAL else "Five simulated cases"
        scaled = (both[column] / both["se_x"] for column in ("estimate_y", "estimate_x"))
        agrees("Estimates, in standard errors", *scaled, absolute=1e-3, data=data)
        agrees("Standard errors", both["se_y"], both["se_x"], relative=1e-3, data=data)


@pytest.mark.slow
def test_unused_routes_are_on_the_boundary_and_the_rest_have_errors():
    fit = wa.load(CASES / "brownie_boundary/model.toml").fit()
    assert fit.converged
    assert fit.objective - 160 * np.log(0.2 * np.sqrt(2 * np.pi)) <= 55182.609  # less the 160 priors' constants
    routes = [("2-4", 1), (5, 1), (5, 2), (5, 5)]
    assert fit.on_boundary == tuple(f"movement[age={age}, region=4, to_region={to}]" for age, to in routes)
    movement = fit.table("movement")
    assert (movement.loc[movement["se"].isna(), "estimate"] == 0).all()
    assert movement["se"].isna().sum() == 6
    for name in ("fishing_mortality", "natural_mortality", "selectivity"):
        assert np.isfinite(fit.table(name)[["se", "lower", "upper"]]).all(axis=None)
