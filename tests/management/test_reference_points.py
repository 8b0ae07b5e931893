"""Against NOAA's simulated stock, ASAP's run on Georges Bank haddock, closed forms and differences."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import walleye_ad as wa
from tests.support import BIOLOGY, STOCK_TRUTH, assessment_data, by_age, one, recovered, stock_study
from walleye_ad.management import Curve, Stock


def points(stock, *ratios, column="estimate"):
    return stock.reference_points(*ratios).table().set_index(["point", "quantity"])[column]


@pytest.fixture(scope="module")
def noaa():
    path, reference = assessment_data("noaa_comparison_c1")
    biology, series, numbers = (
        pd.read_csv(path / f"{n}.csv") for n in ("biology", "true_time_series", "true_numbers_at_age")
    )
    arguments = {
        "natural_mortality": 0.2,
        "selectivity": expit(biology["age"] - 2),
        "weight_at_age": biology["weight_mt"],
        "maturity": biology["maturity"],
        "spawning_weight": biology["weight_mt"] / 2,
        "curve": Curve.from_steepness("beverton_holt", 0.75, 1e6, 1e6 * reference["true_parameters"]["phi0"]),
    }
    table = pd.DataFrame({"age": biology["age"], "abundance": numbers.iloc[0, 1:].to_numpy()})
    return Stock(table, year=1, **arguments), table, arguments, series, reference


@pytest.mark.outside("NOAA's comparison, simulated", "Its truth")
def test_noaas_maximum_sustainable_yield(noaa, agrees):
    found, truth = points(noaa[0]), noaa[-1]["true_parameters"]
    best = found["Fmsy"][["yield", "fishing_mortality", "spawning_biomass"]]
    agrees("MSY, with its F and spawners", best, [1044.31530, 0.192156, 3310.316], relative=3e-6)
    assert found["unfished"][["recruits", "spawners_per_recruit"]].tolist() == pytest.approx([1e6, truth["phi0"]])


@pytest.mark.outside("NOAA's comparison, simulated", "Its truth")
def test_noaas_thirty_years_and_its_curve(noaa, agrees):
    stock, table, arguments, series, _ = noaa
    curve, spawners = arguments["curve"], series["SSB_mt"].to_numpy()[:-1]
    recruits = wa.population.beverton_holt(spawners, curve.alpha, curve.beta) * np.exp(
        series["log_recruit_dev"][1:].to_numpy()
    )
    np.testing.assert_allclose(recruits, series["recruitment"][1:], rtol=1e-8)
    known = Stock(table, year=1, recruits=dict(enumerate(recruits.tolist(), start=2)), **arguments)
    paths = known.project({"true": series["F"]}, years=30, catch_in="weight", draws=10).table("trajectories")
    for name, column in (("spawning_biomass", "SSB_mt"), ("catch", "landings_mt")):
        agrees(
            "Projected spawners and catch", paths["estimate"][paths["quantity"] == name], series[column], relative=1e-8
        )
    settled = stock.project({"msy": 0.192156}, years=300, catch_in="weight", draws=10).table("trajectories")
    assert settled.query("quantity == 'catch'")["estimate"].iloc[-1] == pytest.approx(1044.31530, rel=1e-6)
    fit = wa.StockRecruitment(
        data=pd.DataFrame({"spawners": spawners, "recruits": recruits}), curve="beverton_holt"
    ).fit()
    assert all(
        recovered(fit, name, truth) for name, truth in (("alpha", curve.alpha), ("beta", curve.beta), ("sd", 0.4))
    )


def test_ages_that_are_all_alike_have_closed_forms():
    table = pd.DataFrame({"age": [1, 2, 3], "abundance": 1.0})
    rates = {"year": 1, "natural_mortality": 0.25, "selectivity": 1, "maturity": 1, "weight_at_age": 1}
    curve = Curve.from_steepness("ricker", 0.9, 100, 100 / (1 - np.exp(-0.25)))
    found = Stock(table, curve=curve, **rates).reference_points([0.5])
    assert "There is no Fmax" in found.finding
    rate = found.table().set_index(["point", "quantity"])["estimate"]
    assert rate["F0.1", "fishing_mortality"] == pytest.approx(0.25 * (np.sqrt(10) - 1))  # as yield is F / (F + M)
    assert rate["F50%", "fishing_mortality"] == pytest.approx(-np.log(1 - 2 * (1 - np.exp(-0.25))) - 0.25)
    assert rate["unfished", "recruits"] == pytest.approx(100)
    assert wa.population.ricker(20 / (1 - np.exp(-0.25)), curve.alpha, curve.beta) == pytest.approx(90)
    assert rate["Fmsy", "yield"] >= found.table("curves").query("quantity == 'yield'")["estimate"].max()
    short = points(Stock(table, plus_group=False, **rates), [])
    assert short["unfished", "spawners_per_recruit"] == pytest.approx(np.exp([0, -0.25, -0.5]).sum())


@pytest.mark.slow
def test_errors_are_those_of_differences_in_the_assessment_and_in_its_curve():
    biology = {name: by_age(values) for name, values in BIOLOGY.items()}
    fit = stock_study(**biology).simulate(STOCK_TRUTH, seed=1).fit()
    after = wa.StockRecruitment.of(fit, alpha=2.0).fit()
    pairs = after.model.data["data"]
    np.testing.assert_allclose(pairs["recruits"], fit.table("recruitment")["estimate"][2:])
    np.testing.assert_allclose(
        pairs["spawners"], fit.table("abundance")["estimate"].to_numpy().reshape(-1, 4)[:-2] @ [0.1, 0.7, 1.4, 2]
    )
    with pytest.raises(wa.InputError, match="recruits at age 2, but the stock's first age is 3"):
        Stock(fit, curve=after, first_age=3)
    stock = Stock(fit, curve=after)
    equilibrium = wa.management.reference_points.Equilibrium(True, True, "ricker", [0.4])
    rates, state, step = wa.jit(equilibrium.rates), stock._knowledge.central, 1e-5

    def young(q):
        fishing = q["fishing_mortality"][-1, :2].sum(axis=0)
        return fishing[0] / fishing[1]

    selected = (rates(state._replace(selectivity=state.selectivity + np.array([h, 0, 0, 0]))) for h in (step, -step))
    crowded = (rates(state._replace(curve=state.curve * [1, 1 + h, 1])) for h in (step, -step))
    slopes = [np.subtract(*pair) / (2 * step) for pair in (selected, crowded)]
    assert np.abs(slopes[1]).max() < 1e-6  # beta only scales a Ricker stock
    errors = points(stock, [0.4], column="se")
    for place, name in ((1, "F0.1"), (3, "F40%"), (4, "Fmsy")):
        assert errors[name, "fishing_mortality"] == pytest.approx(
            abs(slopes[0][place]) * fit.derive(young)["se"].item(), rel=1e-4
        )
    cv = one(after, "beta", "se") / one(after, "beta")
    assert errors["unfished", "recruits"] / points(stock, [0.4])["unfished", "recruits"] == pytest.approx(cv)


def test_a_ricker_curve_is_least_squares_on_log_recruits_per_spawner():
    spawners = np.linspace(100, 3000, 40)
    model = wa.StockRecruitment(data=pd.DataFrame({"spawners": spawners, "recruits": 1.0}))
    fit = (model := model.simulate(alpha=5, beta=1e-3, sd=0.4, seed=1)).fit()
    (slope, intercept), (squares,), *_ = np.polyfit(
        spawners, np.log(model.data["data"]["recruits"] / spawners), 1, full=True
    )
    assert [one(fit, name) for name in ("alpha", "beta", "sd")] == pytest.approx(
        [np.exp(intercept), -slope, np.sqrt(squares / 40)]
    )
    drawn = fit.plot("recruits").axes[0].lines[0].get_xydata().T
    np.testing.assert_allclose(drawn, [spawners, spawners * np.exp(intercept + slope * spawners)], rtol=1e-6)
    fit.plot_residuals("recruits")
    assert wa.diagnostics.quantile_residuals(fit).table()["p_value"].min() > 0.001
    assert wa.compare([fit, model.replace(curve="beverton_holt").fit()]).table()["delta"][1] > 10
    with pytest.raises(wa.InputError, match="row 0: recruits is 0"):
        model.replace(data=model.data["data"].assign(recruits=0))
    with pytest.raises(wa.InputError, match="beta must be a number above 0"):
        replace(Curve("ricker", 1, 1), beta=-1)
