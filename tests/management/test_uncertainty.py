"""Draws respect the likelihood, and every fitted process goes on. All data are simulated."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import walleye_ad as wa
from tests.support import BIOLOGY, STOCK_TRUTH, YEARS, by_age, grid, stock_study
from walleye_ad.management import Curve, Quota, Stock, draws
from walleye_ad.management.curves import curve_of


def paths(result, quantity):
    return result.table("trajectories").query("quantity == @quantity").reset_index(drop=True)


def weak_curve(form):
    spawners, noise = np.linspace(1500, 4500, 20), np.random.default_rng(0).normal(0, 0.5, 20)
    data = pd.DataFrame({"spawners": spawners, "recruits": 0.7 * spawners * np.exp(noise - 1e-4 * spawners)})
    return wa.StockRecruitment(data=data, curve=form).fit(), spawners, data["recruits"].to_numpy()


@pytest.mark.parametrize("form", ["ricker", "beverton_holt"])
def test_a_weak_curve_is_drawn_from_its_posterior_by_quadrature(form):
    fit, spawners, recruits = weak_curve(form)
    alpha, beta, _ = curve_of(fit, 1).draws(8000, np.random.default_rng(1)).T
    if form == "ricker":
        one, other = np.meshgrid(np.linspace(-2, 2, 400), np.linspace(0, 8e-4, 400))
        errors, found = (
            np.log(recruits / spawners) - one[..., None] + other[..., None] * spawners,
            (np.log(alpha), beta),
        )
    else:
        one, other = np.meshgrid(np.linspace(1e-4, 4, 400), np.linspace(1e-7, 1.2e-3, 400))
        errors, found = np.log(recruits * (one[..., None] / spawners + other[..., None])), (1 / alpha, 1 / beta)
    weights = np.square(errors).sum(axis=-1) ** -10.0  # with the sd integrated out
    for drawn, axis in zip(found, (one, other), strict=True):
        sd = np.sqrt(np.cov(axis.ravel(), aweights=weights.ravel()))
        assert drawn.mean() == pytest.approx(np.average(axis, weights=weights), abs=0.06 * sd)
        assert drawn.std() == pytest.approx(sd, rel=0.06)


def poisson(counts):
    return wa.Model(
        lambda p, data: {"y": wa.likelihood.Poisson(p["rate"])},
        {"rate": wa.Parameter(dims="site", scale="log", start=2)},
        {"y": counts},
        dimensions={"site": range(len(counts))},
    ).fit()


@pytest.mark.parametrize(("counts", "method"), [([8.0, 30], "resampling"), ([1.0, 2, 1, 3, 1], "chains")])
def test_the_draws_of_a_skewed_likelihood_are_its_gamma_posterior(counts, method):
    found = draws.draws_of(poisson(counts), 80_000, np.random.default_rng(1))
    assert method in found.method
    for site, count in enumerate(counts):
        chances = stats.gamma.cdf(np.exp(found.thetas[:, site]), count)
        np.testing.assert_allclose(np.quantile(chances, [0.1, 0.5, 0.9, 0.975]), [0.1, 0.5, 0.9, 0.975], atol=0.03)


def test_draws_that_cannot_be_mended_say_so(monkeypatch):
    monkeypatch.setattr(draws, "short_chains", lambda *_: None)
    (note,) = draws.draws_of(poisson([0.2] * 5), 1000, np.random.default_rng(1)).cautions
    assert "off the assessment's likelihood" in note


def table_of(recruits):
    cells = grid(year=range(2001, 2001 + len(recruits)), age=[2, 3, 4])
    return cells.assign(abundance=np.ravel([[each, 7e4, 1.2e5] for each in recruits]), fishing_mortality=0.2)


def test_the_mean_catch_is_stable_over_seeds():
    stock = Stock(table_of(1e5 * np.exp([0.3, -1.2, 1.6, -0.4, 0.1, -1.5, 1.1, 0.0])), natural_mortality=0.3)
    rows = pd.concat(stock.project({"F": 0.2}, seed=seed).table().head(1) for seed in range(20))
    assert rows["mean_catch"].max() < 1.4 * rows["mean_catch"].min()
    assert rows["mean_catch"].std() < 2 * rows["mean_catch_mc_se"].mean()


def test_recruits_can_be_like_the_recent_years_alone():
    table = table_of([1e6, 2e6] * 4 + [1e4, 4e4] * 3 + [5e6])
    for years in (6, range(2009, 2015)):
        advice = Stock(table, natural_mortality=0.3, recruit_years=years).advise(0.2)
        assert advice.table()["estimate"][0] == pytest.approx(2e4)
        assert "2009-2014" in advice.finding
    with pytest.raises(wa.InputError, match="recruit_years has 1990"):
        Stock(table, natural_mortality=0.3, recruit_years=[1990, 2005])


@pytest.mark.parametrize("by_quota", [False, True])
def test_recruits_of_age_0_reach_the_equilibrium(by_quota):
    selectivity, output = np.array([0.2, 0.6, 1, 1]), np.array([0, 0.3, 1, 1.5])
    total = 0.25 + 0.1 * selectivity
    numbers = np.exp(total - np.cumsum(total)) / [1, 1, 1, -np.expm1(-total[-1])]
    each = numbers * np.exp(-0.3 * total) @ output
    recruits = (1 - 1 / (2 * each)) * 1000
    table = pd.DataFrame({"year": 2020, "age": range(4), "abundance": 800 * numbers, "fishing_mortality": 0.1})
    given = {"natural_mortality": 0.25, "selectivity": selectivity, "maturity": [0, 1, 1, 1], "weight_at_age": output}
    given |= {"spawning_timing": 0.3, "curve": Curve("beverton_holt", 2, 1000)}
    option = Quota(recruits * (numbers * 0.1 * selectivity / total * -np.expm1(-total)).sum()) if by_quota else 0.1
    found = paths(Stock(table, **given).project({"steady": option}, years=150, draws=10), "spawning_biomass")
    assert found["estimate"].iloc[-1] == pytest.approx(recruits * each, rel=1e-6)
    with pytest.raises(wa.InputError, match="their maturity must be 0"):
        Stock(table, **given | {"maturity": 1, "weight_at_age": 1}).project({"steady": option})


@pytest.mark.slow
@pytest.mark.parametrize(("kind", "kept"), [("walk", 1.0), ("ar1", 0.7), ("independent", 0.0)])
def test_a_process_of_recruits_goes_on(kind, kept):
    parts = {"recruitment_sd": 0.6} | ({} if kind == "walk" else {"recruitment_mean": 1e6})
    parts |= {"recruitment_correlation": kept} if kind == "ar1" else {}
    fit = (
        stock_study()
        .simulate(STOCK_TRUTH, seed=1)
        .replace(recruitment=wa.Estimate(by="year", random=kind), **parts)
        .fit()
    )
    last = fit.table("recruitment").iloc[-1]
    found = Stock(fit).advise(0.2, draws=8000).table().query("quantity == 'recruits'")
    for step, (_, row) in enumerate(found.iterrows(), start=1):
        added = step if kind == "walk" else 1 - kept ** (2 * step)
        sd = np.sqrt(0.36 * added + (kept**step * last["se"] / last["estimate"]) ** 2)
        assert row["estimate"] == pytest.approx(1e6 * (last["estimate"] / 1e6) ** kept**step)
        assert np.log(row["upper"] / row["lower"]) == pytest.approx(3.92 * sd, rel=0.05)


@pytest.mark.slow
def test_a_process_of_natural_mortality_goes_on_or_is_named():
    model = stock_study(**{name: by_age(values) for name, values in BIOLOGY.items()}).simulate(STOCK_TRUTH, seed=1)
    parts = {"natural_mortality_sd": 0.5, "natural_mortality_mean": 0.3}
    fit = model.replace(natural_mortality=wa.Estimate(by="year", random="independent"), **parts).fit()
    stock = Stock(fit, recruits=dict.fromkeys(range(YEARS[-1] + 1, YEARS[-1] + 21), 1e6))
    found, random, numbers = (
        paths(stock.project({"none": 0}, years=20, draws=4000), "abundance"),
        np.random.default_rng(1),
        0,
    )
    for _ in range(40):
        numbers = 1e6 + numbers * np.exp(-0.3 * random.lognormal(0, 0.5, 40_000))
    np.testing.assert_allclose(
        found[["lower", "estimate", "upper"]].iloc[-1], np.quantile(numbers, [0.025, 0.5, 0.975]), 0.04
    )
    blocks = model.replace(natural_mortality=wa.Estimate(blocks=[1995, 2000], random="walk"), **parts).fit()
    assert "natural_mortality are not carried forward" in Stock(blocks).advise(0.2, draws=50).cautions[-1]
