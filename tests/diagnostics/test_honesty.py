"""Diagnostics and errors that count only what the data can tell. All data are simulated."""

import arviz
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import walleye_ad as wa
from tests.support import BIOLOGY, STOCK_TRUTH, by_age, grid, known_tags, stock_study, tag_study


@pytest.fixture(scope="module")
def stock():
    return stock_study(**{name: by_age(values) for name, values in BIOLOGY.items()}).simulate(STOCK_TRUTH, seed=1)


def test_rho_leaves_out_what_no_data_bear_on():
    model = stock_study(selectivity=[1, wa.Fixed(0, where={"fleet": ["net", "rod"], "age": 2})])
    kept = "fleet != 'trawl' or year != 2004"
    model = model.replace(**{name: model.data[name].query(kept) for name in ("index", "age_composition")})
    ages = model.data["age_composition"].query("fleet == 'trawl' or age > 2")
    truth = {name: value for name, value in STOCK_TRUTH.items() if name != "selectivity"}
    found = wa.diagnostics.retrospective(model.replace(age_composition=ages).simulate(truth, seed=1).fit(), 3)
    peels = found.table("peels").query("quantity == 'recruitment'")
    assert peels["difference"].isna().tolist() == [True, False, False]
    assert found.table().set_index("quantity").loc["recruitment", "peels"] == 2
    assert "no data bear" in found.finding


def test_peels_can_keep_each_lag(stock):
    def until(year):
        ages, index = stock.data["age_composition"], stock.data["index"]
        return stock.replace(
            age_composition=ages[ages["year"] <= year - (ages["fleet"] == "net")],
            index=index[index["year"] <= year - 2],
            last_year=year,
        )

    fit = until(2005).fit()
    assert "keep_lags=True" in wa.diagnostics.retrospective(fit, 1).finding
    for year, peel in wa.diagnostics.retrospective(fit, 2, keep_lags=True).fits.items():
        assert peel.objective == pytest.approx(until(year).fit().objective)


def test_the_bootstrap_draws_recruits_about_their_curve(stock):
    fit = stock.replace(stock_recruitment="ricker", sr_beta=2e-7).fit()
    new, kept = (
        wa.diagnostics.bootstrap(fit, 150, quantities=["sr_alpha"], new_states=each, progress=False)
        for each in (True, False)
    )
    due = fit.table("sr_alpha")["estimate"].item() * fit.table("sr_sd")["estimate"].item() / np.sqrt(13)
    assert new.table("sr_alpha")["se"].item() == pytest.approx(due, rel=0.2)
    assert kept.table("sr_alpha")["se"].item() < due / 2


def tags(released, **more):
    return wa.Brownie(releases=pd.DataFrame({"year": range(2000, 2008), "released": released}), reporting=0.4, **more)


@pytest.mark.parametrize(
    "given",
    [
        {"shedding": pd.DataFrame({"value": [0.2], "se": [0.03]})},
        {"shedding": wa.Estimate(prior=wa.LogNormal(0.2, 0.15))},
    ],
)
def test_inflation_is_as_if_there_were_fewer_tags(given):
    returns = (
        tags(1000, shedding=0.2).simulate(fishing_mortality=0.25, natural_mortality=0.3, seed=1).data["recoveries"]
    )
    big = tags(5000, recoveries=returns.assign(recovered=5 * returns["recovered"]), **given).fit()
    due = tags(1000, recoveries=returns, **given).fit().table("natural_mortality")["se"].item()
    for found in (big.inflated(5, priors=False), big.inflated(2).inflated(5, priors=False)):
        assert found.table("natural_mortality")["se"].item() == pytest.approx(due, rel=1e-3)
    if isinstance(given["shedding"], wa.Estimate):
        assert "priors=False" in big.inflated(5).cautions[-1]
    else:
        assert wa.compare([big], overdispersion=5).average("natural_mortality")["se"].item() == pytest.approx(
            due, rel=1e-3
        )
        spread = wa.diagnostics.bootstrap(big, 200, quantities=["natural_mortality"], progress=False).table()
        assert spread["se_over_delta_se"].item() == pytest.approx(1, abs=0.15)


def test_random_effects_take_degrees_of_freedom():
    cells = grid(year=range(2000, 2008)).assign(value=0.25 * np.random.default_rng(1).lognormal(0, 0.5, 8))
    data = tags(4000, natural_mortality=0.3).simulate(fishing_mortality=cells, seed=1)

    def freedom(**more):
        return wa.diagnostics.goodness_of_fit(data.replace(**more).fit(), least=0).table()["df"].item()

    effects = {"fishing_mortality": wa.Estimate(by="year", random="independent")}
    # The count is by expected information, and the Hessian is the observed, so the two agree only to a few percent.
    assert 36 - freedom(**effects, fishing_mortality_sd=100) == pytest.approx(36 - freedom(), rel=0.03)
    assert freedom(**effects, fishing_mortality_sd=1e-4) == pytest.approx(
        freedom(fishing_mortality=wa.Estimate()), abs=0.02
    )


@pytest.mark.slow
def test_dic_is_the_same_for_two_writings_of_one_posterior(stock):
    joint = stock.replace(
        **{
            name: stock.data[name].assign(weight=stock.data[name]["sd"] ** -2).drop(columns="sd")
            for name in ("catch", "effort", "index")
        }
    )
    posterior = joint.fit().sample(chains=1, draws=30, warmup=30, progress=False)
    other = wa.Posterior(joint.replace(integrate=["effort_deviation"]).fit(), "nuts", (), posterior.record)
    assert other.dic == pytest.approx(posterior.dic, abs=0.01)


def test_pointwise_log_likelihoods_give_the_exact_leave_one_out():
    y = np.append(np.random.default_rng(1).normal(2, 1, 30), np.nan)
    posterior = (
        wa.Model(lambda p, data: {"y": wa.likelihood.Normal(p["mean"], 1.0)}, {"mean": wa.Estimate()}, {"y": y})
        .fit()
        .sample(progress=False)
    )
    due = stats.norm.logpdf(y[:30], (np.nansum(y) - y[:30]) / 29, np.sqrt(1 + 1 / 29)).sum()
    found = arviz.loo(posterior.to_arviz())
    assert (found.elpd if hasattr(found, "elpd") else found["elpd_loo"]) == pytest.approx(due, abs=0.1)


@pytest.mark.parametrize("likelihood", ["multinomial", "conditional", "dirichlet_multinomial", "ages"])
def test_the_units_add_up_to_each_source(stock, likelihood):
    model = (
        stock
        if likelihood == "ages"
        else tag_study(recoveries=known_tags().simulate(seed=1).data["recoveries"], likelihood=likelihood)
    )
    fit = model.fit(max_steps=0, errors=False)
    posterior = wa.Posterior(fit, "nuts", (), {"theta": fit.results.solution.theta[None, None]})
    for name, _, _, density, _ in fit.components.itertuples(index=False):
        assert posterior.log_likelihoods(name).sum() == pytest.approx(density)
    assert posterior.log_likelihoods(fit.sources[-1]).shape[2] == (45 if likelihood == "ages" else 40)


@pytest.mark.parametrize("method", ["delta_lognormal", "log_plus_one", "negative_binomial"])
def test_the_sd_for_an_assessment_is_each_years_own(method):
    random = np.random.default_rng(1)
    sets = pd.DataFrame({"year": np.repeat(range(2001, 2009), 80), "boat": "Merlin"})
    sets.loc[:7, "boat"] = "spare"
    sets["fish"] = random.negative_binomial(1, 1 / (1 + np.exp(1 + 0.4 * np.sin(sets["year"]))))
    alone = wa.standardise("fish ~ C(year)", sets, method=method).for_sca()["sd"]
    for name in ("Alcid", "Tern"):
        found = wa.standardise("fish ~ C(year) + boat", sets.replace("spare", name), method=method).for_sca()
        np.testing.assert_allclose(found["sd"][1:], alone[1:], 0.01)  # the spare boat fished only in the first year
