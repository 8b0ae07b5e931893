"""Assumptions that the data contradict get a Caution, whose option gives the truth. All is simulated."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import walleye_ad as wa
from tests.support import STOCK_TRUTH, YEARS, grid, known_tags, stock_study, tag_study


def said(result, words):
    return any(words in note for note in result.cautions)


def noted(model, words):
    return any(words in note and note.startswith("Caution") for note in model.definition.design.notes)


@pytest.fixture(scope="module")
def stock():
    return stock_study().simulate(STOCK_TRUTH, seed=1)


def without_creel(model, years, blank=False):
    tables = {name: model.data[name] for name in ("catch", "effort", "age_composition")}
    gone = {name: (table["fleet"] == "net") & table["year"].isin(years) for name, table in tables.items()}
    found = {name: table[~gone[name]] for name, table in tables.items()}
    emptied = {name: tables[name].assign(**{name: tables[name][name].mask(gone[name])}) for name in ("catch", "effort")}
    return found | (emptied if blank else {})


@pytest.mark.parametrize("blank", [False, True])
@pytest.mark.parametrize("years", [[1996, 1997], [2005]])
def test_a_gap_is_a_caution_until_it_is_called_a_closure(stock, years, blank):
    model = stock.replace(**without_creel(stock, years, blank))
    assert noted(model, "taken as closed")
    assert noted(model.replace(closures={"fleet": "rod"}), "taken as closed")
    for closures in (True, {"fleet": "net", "year": years}):
        stated = model.replace(closures=closures)
        assert not noted(stated, "taken as closed")
        assert stated.definition.identity().keys() == model.definition.identity().keys()


def test_a_zero_or_a_late_start_is_no_gap_and_simulation_keeps_that(stock):
    assert not noted(stock.replace(**without_creel(stock, [1991, 1992])), "taken as closed")
    tables = without_creel(stock, [1996], blank=True)
    zeros = stock.replace(**tables | {name: tables[name].fillna(0) for name in ("catch", "effort")})
    for model in (zeros, zeros.simulate(STOCK_TRUTH, seed=2), zeros.replace(unobserved="walk")):
        assert not noted(model, "taken as closed")
        assert not model.definition.data.unobserved.any()


@pytest.mark.parametrize("fill", ["walk", "mean"])
@pytest.mark.parametrize("driven", [True, False])
def test_unobserved_years_recover_the_truth(stock, fill, driven):
    tables = without_creel(stock, [year for year in YEARS if year % 3])
    tables["effort"] = tables["effort"].query("@driven or fleet != 'net'")
    closed, filled = (each.fit() for each in (stock.replace(**tables), stock.replace(**tables, unobserved=fill)))
    assert (filled.status, filled.cautions) == ("converged", ())
    truth, found = STOCK_TRUTH["recruitment"]["value"], filled.table("recruitment")
    assert ((found["lower"] < truth) & (truth < found["upper"])).mean() > 0.85
    assert (
        abs(np.log(found["estimate"] / truth).mean())
        < abs(np.log(closed.table("recruitment")["estimate"] / truth).mean()) / 2
    )


def test_the_walk_of_unobserved_years_is_a_random_walk_given_the_rest(stock):
    gone = [1991, 1995, 1996, 1997, 2004, 2005]
    fit = stock.replace(**without_creel(stock, gone), unobserved="walk", unobserved_sd=0.4).fit()
    logs = np.log(fit.table("fishing_mortality").query("fleet == 'net' and age == 5")["estimate"].to_numpy())
    seen = np.flatnonzero(~np.isin(YEARS, gone))
    whole = stats.norm.logpdf(np.diff(logs), 0, 0.4).sum()
    observed = stats.norm.logpdf(np.diff(logs[seen]), 0, 0.4 * np.sqrt(np.diff(seen))).sum()
    constant = np.log([3 / 4, 2 / 3, 1 / 2]).sum() / 2  # of the bridge's variances, which no parameter changes
    assert fit.components.set_index("component").loc["unobserved_fishing", "log_density"] == pytest.approx(
        whole - observed + constant
    )


@pytest.mark.parametrize("name", ["All", "Lake Total"])
def test_a_fleet_that_is_the_sum_of_others(stock, name):
    catch = stock.data["catch"]
    total = catch.groupby("year", as_index=False)["catch"].sum().round({"catch": -1}).assign(fleet=name, sd=0.1)
    assert noted(stock.replace(catch=pd.concat([catch, total])), "is the sum of")
    assert not noted(stock.replace(catch=pd.concat([catch, total.assign(catch=1.1 * total["catch"])])), "sum of")


def test_tag_returns_that_are_the_sum_of_others():
    model = tag_study(recoveries=(returns := known_tags().simulate(seed=1).data["recoveries"]), fleets=None)
    labels = [column for column in returns if column not in ("fleet", "recovered")]
    total = returns.groupby(labels, as_index=False)["recovered"].sum().assign(fleet="both")
    assert not noted(model, "sum of")
    assert noted(
        model.replace(recoveries=pd.concat([returns, total]), releases=model.data["releases"].assign(released=2000)),
        "is the sum of",
    )


@pytest.mark.parametrize("drop", [False, True])
def test_ages_left_blank_for_zero(drop):
    design = stock_study()
    model = design.replace(age_composition=design.data["age_composition"].assign(sample_size=12)).simulate(
        STOCK_TRUTH, seed=1
    )
    ages = model.data["age_composition"]
    blanks = model.replace(age_composition=ages[ages["count"] > 0] if drop else ages.replace({"count": {0: np.nan}}))
    assert (noted(blanks, "has no 0"), noted(model, "has no 0")) == (True, False)
    assert not noted(blanks.replace(empty_ages="unobserved"), "has no 0")
    assert blanks.replace(empty_ages="zero").fit().objective == pytest.approx(model.fit().objective)


def test_an_age_that_a_gear_never_reads_is_no_blank(stock):
    assert not noted(
        stock.replace(age_composition=stock.data["age_composition"].query("age > 2 or year > 1995")), "no 0"
    )


def test_a_weight_in_pounds_and_an_index_of_nearly_nothing(stock):
    catch, index = stock.data["catch"].drop(columns="sd"), stock.data["index"]
    for pounds in (1.6 * catch["catch"], catch["catch"] / 1e4, 3e5):
        assert noted(stock.replace(catch=catch.assign(weight=pounds)), "column 'weight'")
    assert not noted(stock.replace(catch=catch.assign(weight=np.arange(len(catch)) % 3 + 1.0)), "column 'weight'")
    assert noted(
        stock.replace(index=index.assign(index=index["index"].mask(index["year"] == 1999, 1e-9))), "in effect 0"
    )


def test_a_joint_sigma():
    model = wa.datasets.model("berger")
    assert noted(model, "sigma is too low")
    for changes in ({"integrate": ["effort_deviation"]}, {"reml": True}, {"sigma": 0.25}):
        assert not noted(model.replace(**changes), "sigma")


def test_fish_aged_in_clusters_with_no_sample_size(stock):
    ages = stock.data["age_composition"].drop(columns="sample_size")
    assert not stock.replace(age_composition=ages).fit().cautions
    assert said(stock.replace(age_composition=ages.assign(count=8 * ages["count"])).fit(), "age samples vary")


def test_natural_mortality_at_its_bound(stock):
    assert said(stock.replace(natural_mortality=wa.Estimate(bounds=(0.6, 1))).fit(), "natural_mortality is at the end")


def histories(chances, seed=1, **columns):
    caught = np.random.default_rng(seed).uniform(size=np.shape(chances)) < chances
    table = pd.DataFrame(1 * caught, columns=range(1, caught.shape[1] + 1)).add_prefix("occasion_").assign(**columns)
    return table[caught.any(axis=1)]


def test_one_chance_of_capture_for_unlike_samples_groups_or_animals():
    even, sex = np.full((1500, 5), 0.2), np.repeat(["f", "m"], 750)
    unlike = even * np.where(sex == "f", 0.4, 2.2)[:, None]
    assert not wa.CaptureHistories(histories=histories(even, sex=sex), by="sex").fit().cautions
    assert said(wa.CaptureHistories(histories=histories(even * [2, 1, 0.5, 1, 1])).fit(), 'variant="Mt"')
    assert said(wa.CaptureHistories(histories=histories(unlike)).fit(), '"Mh"')
    for by in ((), ["sex"]):
        assert said(wa.CaptureHistories(histories=histories(unlike, sex=sex), by=by).fit(), "every sex")
    mended = wa.CaptureHistories(histories=histories(unlike, sex=sex), by="sex", capture=wa.Estimate(by="sex")).fit()
    assert not mended.cautions
    assert ((mended.table("abundance")["lower"] < 750) & (mended.table("abundance")["upper"] > 750)).all()


def test_one_rate_for_unlike_groups():
    rewards = grid(fleet=["net", "rod"], year=range(3)).assign(standard_released=4000, reward_released=2000, reward=300)
    for standard, differs in (([240, 250, 230, 245, 235, 250], False), ([100, 110, 90, 400, 410, 390], True)):
        assert said(wa.TagReporting(returns=rewards.assign(standard=standard)).fit(), "vary by fleet") is differs
    doubles = grid(method=["loop", "wrap"], years_at_liberty=[1, 2]).assign(
        both=[300, 250, 200, 110], one=[30, 50, 130, 190]
    )
    assert said(wa.TagShedding(recaptures=doubles).fit(), "vary by method")
    spawners, noise = np.tile(np.linspace(500, 4000, 30), 2), np.random.default_rng(1).normal(0, 0.2, 60)
    lakes = pd.DataFrame({"lake": ["a"] * 30 + ["b"] * 30, "spawners": spawners})
    lakes["recruits"] = np.repeat([2, 6], 30) * spawners * np.exp(noise - 4e-4 * spawners)
    assert said(wa.StockRecruitment(data=lakes).fit(), "vary by lake")
    assert not wa.StockRecruitment(data=lakes, alpha=wa.Estimate(by="lake")).fit().cautions


def test_tag_returns_that_reject_their_model():
    returns = known_tags().simulate(seed=1).data["recoveries"]
    model = tag_study(recoveries=returns)
    assert not model.fit().cautions
    assert said(model.replace(reporting=0.7).fit(), "no rate varies by reward")
    clumped = model.replace(
        releases=model.data["releases"].assign(released=3000),
        recoveries=returns.assign(recovered=5 * returns["recovered"]),
    ).fit()
    assert said(clumped, "tag returns vary")
    assert not clumped.inflated(5).cautions


def test_an_sd_from_few_levels_or_rows():
    sets = grid(site=range(12), net=range(3)).assign(y=np.repeat(np.sin(range(12)), 3) + np.cos(range(36)) / 3)
    assert not wa.MixedModel("y ~ (1 | site)", sets).fit().cautions
    few = wa.MixedModel("y ~ (1 | site)", sets.head(15)).fit()
    assert said(few, "only 5 levels")
    assert said(few, "only 15 rows")


def test_a_family_that_the_data_reject():
    random, x = np.random.default_rng(1), np.linspace(0, 3, 300)
    sets = pd.DataFrame(
        {"x": x, "even": random.poisson(np.exp(x)), "clumped": random.negative_binomial(1, 1 / (1 + np.exp(x)))}
    )
    assert not wa.MixedModel("even ~ x", sets, "poisson").fit().cautions
    assert said(wa.MixedModel("clumped ~ x", sets, "poisson").fit(), "negative binomial")
    assert said(wa.MixedModel("clumped ~ x", sets).fit(), "has one sd")


@pytest.mark.parametrize("name", ["lake-erie", "erie-tags", "tag-shedding", "tag-reporting", "tag-distribution"])
def test_the_bundled_examples_have_no_caution(name):
    assert wa.datasets.model(name).fit().cautions == ()
