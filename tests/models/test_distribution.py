"""Murphy's model. Its two reference cases are in test_cases.py."""

import numpy as np
import pandas as pd
import pytest

import walleye_ad as wa
from tests.support import DATASETS, recovered
from walleye_ad.cli import main

HILBORN, MCGARVEY = (wa.load(DATASETS / "murphy_2006" / name) for name in ("model.toml", "mcgarvey.toml"))


def test_expected_returns_follow_a_plain_loop():
    fit, effort = HILBORN.fit(), HILBORN.data["effort"].set_index(["year", "month"]).sort_index()
    shares, q = (
        fit.table("distribution").set_index(["month", "region"])["estimate"],
        fit.table("catchability").set_index("fleet")["estimate"],
    )
    alive, due = 0.85 * 2816, {}
    for year, month in ((1990 + (4 + t) // 12, (4 + t) % 12 + 1) for t in range(18)):
        harvest = {}
        for row in effort.loc[year, month].itertuples() if 5 <= month <= 10 else ():
            harvest[row.region] = q[row.fleet] * row.effort * shares[month, row.region]
            due[year, month, row.region] = alive * harvest[row.region] * {"sport": 0.33, "commercial": 0.15}[row.fleet]
        alive *= (1 - sum(harvest.values())) * np.exp(-0.2 / 12)
    found = fit.residuals("recoveries").query("release_year == 1990").set_index(["year", "month", "region"])["expected"]
    assert found.to_dict() == pytest.approx(due)
    assert fit.table("distribution", cv=True).eval("cv * estimate - se").abs().max() < 1e-12


@pytest.mark.parametrize("model", [HILBORN, MCGARVEY], ids=["hilborn", "mcgarvey"])
def test_pearsons_statistic_lies_between_its_bounds_for_pooled_cells(model):
    fit = model.fit()
    fits = wa.fit_all([fit.simulate(seed=seed) for seed in range(40)], errors=False)
    tests = pd.concat(wa.diagnostics.goodness_of_fit(each).table() for each in fits)
    excess = tests["chi_squared"] - tests["df"]  # from 0 to the number of parameters (Chernoff and Lehmann 1954)
    assert -3 * excess.sem() < excess.mean() < fit.n_parameters + 3 * excess.sem()


def test_higher_natural_mortality_and_an_empty_region_both_converge():
    assert HILBORN.replace(natural_mortality=0.32).fit().status == "converged"
    returns = HILBORN.data["recoveries"].query("not (region == 'east_us' and month >= 9)")
    for model in (HILBORN, MCGARVEY):
        fit = model.replace(recoveries=returns).fit()
        assert (fit.converged, fit.on_boundary) == (True, ("distribution[month=9-10, region=east_us]",))
        assert fit.table("distribution")["se"].isna().sum() == 2


def test_both_likelihoods_recover_a_simulated_distribution():
    truth = HILBORN.fit().carry("distribution", errors=False)
    data = HILBORN.simulate(distribution=truth, catchability=MCGARVEY.definition.rules["catchability"], seed=1).data
    for model in (HILBORN, MCGARVEY):
        assert recovered(model.replace(**data).fit(), "distribution", truth["value"])


def test_fleets_that_share_no_region_leave_the_split_between_them_open():
    for model in (MCGARVEY.replace(likelihood="mcgarvey_by_fleet"), HILBORN.replace(distribution=wa.Estimate())):
        assert "cannot determine or tell apart" in model.fit().status


@pytest.mark.outside("Monthly distribution", "Murphy")
def test_the_example_has_murphys_parameter_counts_and_no_model_is_worse_than_one_that_it_contains(tmp_path, agrees):
    assert main(["example", "tag-distribution", "--out", str(tmp_path)]) == 0
    table = pd.read_csv(tmp_path / "comparison.csv").sort_values(["likelihood", "model"])
    agrees("Parameter counts", table["K"], [20, 8, 14, 18, 6, 12], absolute=0)
    seasonal, annual, by_length = table["log_likelihood"].to_numpy().reshape(2, 3).T
    assert (np.minimum(seasonal, by_length) >= annual).all()
    assert len(pd.read_csv(tmp_path / "distributions.csv")) == 2 * 7 * (3 + 1 + 2)


def changed(name, **cells):
    table = HILBORN.data[name]
    table.loc[0, list(cells)] = list(cells.values())
    return {name: table}


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (changed("recoveries", fleet="commercial"), "row 0: a return where .* has no effort"),
        (changed("recoveries", region="st_claire"), "row 0: unknown region 'st_claire'. Did you mean 'st_clair'"),
        (changed("recoveries", month=13), "row 0: month is 13"),
        (changed("recoveries", year=1989), "row 0: a return before its release"),
        (changed("recoveries", recovered=9999), "row 0: more returns than releases"),
        (changed("effort", month=6), r"row \d+: duplicate of row 0"),
        ({"natural_mortality": None}, "the hilborn likelihood needs natural_mortality"),
        ({"likelihood": "mcgarvey", "catchability": None}, "weighs the fleets by their catchability"),
    ],
)
def test_bad_input_is_named(changes, message):
    with pytest.raises(wa.InputError, match=message):
        HILBORN.replace(**changes)


def test_returns_outside_the_months_are_counted_in_a_note():
    assert (
        "4 returns came outside months 5-10"
        in HILBORN.replace(**changed("recoveries", month=11)).definition.design.notes[0]
    )
