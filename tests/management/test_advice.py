"""Against the Task Group's printed tables, plain loops and regression theory."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import walleye_ad as wa
from tests.support import BIOLOGY, STOCK_TRUTH, stock_study
from walleye_ad.cli import main
from walleye_ad.datasets import task_group
from walleye_ad.examples.lake_erie_advice import inputs
from walleye_ad.management import Curve, Quota, Status, Stock, sliding_f

NUMBERS = pd.DataFrame({"age": [2, 3, 4], "abundance": [500.0, 300, 100]})
RATES = {"year": 2001, "natural_mortality": 0.2, "selectivity": [0.4, 1, 0.8]}


@pytest.fixture(scope="module")
def report():
    given = inputs()
    rates = {"natural_mortality": 0.32, "selectivity": given["policy_selectivity"]}
    return Stock(given["numbers_at_age"], young_of_year=given["young_of_year"], **rates)


@pytest.fixture(scope="module")
def fit():
    return stock_study().simulate(STOCK_TRUTH, seed=1).fit()


@pytest.mark.outside("Lake Erie quota, 2005", "The Task Group")
def test_the_example_gives_tables_9_and_10_and_the_same_from_our_fit(tmp_path, agrees):
    assert main(["example", "lake-erie-advice", "--out", str(tmp_path)]) == 0
    summary = json.loads((tmp_path / "summary.json").read_text())
    names = ("allowable_harvest", "abundance", "next_abundance")
    assert [round(summary[name] / 1e6, 3) for name in names] == [5.815, 42.428, 30.675]
    assert summary["fishing_mortality"] == 0.35
    agrees("Table 9's recruits, in millions", np.array(summary["recruits"]) / 1e6, [30.129, 4.769], absolute=0.0005)
    printed, found = task_group("allowable_harvest"), pd.read_csv(tmp_path / "table_10.csv")
    found[["abundance", "harvest", "next_abundance"]] /= 1e6
    filled = printed.notna().to_numpy()
    assert (found[printed.columns].notna() == filled).all(axis=None)
    agrees(
        "Table 10, in millions", found[printed.columns].to_numpy()[filled], printed.to_numpy()[filled], absolute=0.00051
    )
    assert pd.read_csv(tmp_path / "allocation.csv")["share"].tolist() == pytest.approx([0.053, 0.514, 0.433])
    ours = summary["from_fit"]
    assert ours["allowable_harvest_limits"][0] < ours["allowable_harvest"] < ours["allowable_harvest_limits"][1]
    assert 0 < ours["chance_under_15_million"][1] < 0.05


def test_the_forecast_has_the_reports_regression_and_draws_have_its_prediction_interval(report):
    forecast = report.forecast()
    np.testing.assert_allclose(forecast.table("coefficients")["estimate"], [0.50316 + np.log(1e6), 0.54573], atol=1e-5)
    np.testing.assert_allclose(forecast.table("coefficients")["se"], [0.298, 0.0917], atol=5e-4)
    assert "15 years (1989-2003): r-squared 0.73" in forecast.finding
    assert "The index for 2005 is beyond any" in forecast.finding
    x, y = np.log(forecast.table("fitted")[["index", "recruits"]].to_numpy()).T
    line, new = stats.linregress(x, y), np.log(forecast.table()["index"].to_numpy())
    error = line.stderr * np.sqrt(x.var() * 15 * (1 + 1 / 15) + (new - x.mean()) ** 2)
    due = np.exp(line.intercept + line.slope * new + np.outer([-1, 1], stats.t.ppf(0.975, 13) * error)).T
    np.testing.assert_allclose(forecast.table()[["lower", "upper"]], due)
    drawn = report.advise(0.2, draws=40_000).table().query("quantity == 'recruits'")
    np.testing.assert_allclose(drawn[["lower", "upper"]], due, rtol=0.03)


def test_the_bundled_tables_agree_with_each_other_and_with_printed_totals():
    tables = {name: task_group(name) for name in task_group()["name"]}
    for table in tables.values():
        assert set(table.attrs["units"]) == set(table.select_dtypes("number")) - {"year", "year_class", "age", "unit"}
        assert "Walleye Task Group" in table.attrs["source"]
    assert tables["quotas"].query("year == 2004")[["allowable_catch", "harvest"]].sum().tolist() == [
        2_400_000,
        2_451_794,
    ]
    by_gear, by_area = (tables[name].groupby("year")["harvest"].sum() for name in ("harvest", "quotas"))
    np.testing.assert_allclose(1000 * by_gear.loc[1977:], by_area, rtol=0.005)
    both = tables["harvest"].merge(tables["effort"]).merge(tables["catch_rate"]).query("harvest > 50")
    rate = both["harvest"] / both["effort"] * np.where(both["gear"] == "sport", 1, 1000)
    np.testing.assert_allclose(rate, both["catch_rate"], rtol=0.05)
    assert tables["east_basin"].query("year == 2004")["abundance"].sum() == pytest.approx(622_091, abs=1)


def test_the_plans_categories_and_rules():
    found = wa.management.classify([0, 14.9e6, 15e6, 22e6, 39e6, 42.4e6]).tolist()
    assert found == ["crisis", "crisis", "rehabilitation", "low quality", "maintenance", "high quality"]

    def at(millions, *before):
        return Status(2005, np.array([millions * 1e6]), np.ones(1), np.array([0.32]), 0.5, *before)

    assert [sliding_f(at(n)) for n in (5, 17, 30, 50)] == pytest.approx(
        [0.1, 0.02 * 17 - 0.2, 0.0075 * 30 + 0.05, 0.35]
    )
    for index in (3.29, 6.58, 23.35):  # where the segments meet
        below, above = (wa.management.sliding_quota(at(15 * index / 3.29 + step)).catch for step in (-1e-6, 1e-6))
        assert below == pytest.approx(above, rel=0.003)
    history = at(50, at(17, at(5, at(30), 0.3), 0.1), 0.15)
    assert wa.management.limited_change(sliding_f, 0.2)(history) == pytest.approx(0.18)
    assert wa.management.moving_average(sliding_f, 3)(history) == pytest.approx((0.35 + 0.14 + 0.1) / 3)
    steady = wa.management.constant_catch(5e6, 15e6, 0.1)
    assert [steady(at(14)), steady(at(16))] == [0.1, Quota(10e6)]
    assert wa.management.constant_catch(5e6, 15e6, 0.1, total=True)(at(16)) == Quota(5e6)
    earlier = 14e6 * 0.1 / 0.42 * (1 - np.exp(-0.42))
    assert wa.management.limited_change(steady)(at(16, at(14), 0.1)).catch == pytest.approx(1.2 * earlier)


def plain_years(numbers, rates, recruits, natural=0.2, selectivity=(0.4, 1, 0.8)):
    numbers, rows = list(numbers), []
    for rate, young in zip(rates, recruits, strict=True):
        total = [natural + rate * s for s in selectivity]
        catch = sum(n * (z - natural) / z * (1 - np.exp(-z)) for n, z in zip(numbers, total, strict=True))
        rows.append((sum(numbers), catch))
        left = [n * np.exp(-z) for n, z in zip(numbers, total, strict=True)]
        numbers = [young, *left[:-2], left[-2] + left[-1]]
    return np.array(rows)


def medians(projection, quantity, option):
    return projection.table("trajectories").query("quantity == @quantity and option == @option")["estimate"].to_numpy()


def test_projections_follow_a_plain_loop_through_a_closure_and_an_impossible_quota():
    stock = Stock(NUMBERS, recruits={2002: 400, 2003: 700}, **RATES)
    options = {
        "closure": [0.4, 0, 0.2],
        "quota": Quota(120),
        "greedy": Quota(2000),
        "rule": lambda s: s.abundance / 3000,
    }
    found = stock.project(options, years=3, limit=800, draws=10)
    assert medians(found, "catch", "closure")[1] == 0
    np.testing.assert_allclose(medians(found, "catch", "quota"), 120, rtol=1e-12)
    for option in options:
        due = plain_years([500, 300, 100], medians(found, "fishing_mortality", option), [400, 700, 0])
        np.testing.assert_allclose(np.transpose([medians(found, name, option) for name in ("abundance", "catch")]), due)
    np.testing.assert_allclose(medians(found, "fishing_mortality", "rule"), medians(found, "abundance", "rule") / 3000)
    np.testing.assert_allclose(medians(found, "catch", "greedy") + medians(found, "shortfall", "greedy"), 2000)
    assert found.table()["chance_of_shortfall"].tolist() == [0, 0, 1, 0]
    assert "Under greedy, some draws could not yield the catch" in found.finding


def test_a_series_is_read_by_its_index_and_a_rule_sees_catches_in_the_unit_of_its_quotas():
    backwards = {"selectivity": pd.Series([0.8, 1, 0.4], [4, 3, 2]), "weight_at_age": [2, 3, 5]}
    stock, plan = Stock(NUMBERS, recruits={2002: 400}, **RATES | backwards), pd.Series([0.1, 0.3], [2002, 2001])
    assert stock.advise(0.3).allowable_harvest == pytest.approx(plain_years([500, 300, 100], [0.3], [0])[0, 1])
    options = {"plan": plan, "rule": lambda status: Quota(np.array(status.catch(plan[status.year])))}
    found = stock.project(options, years=2, catch_in="weight", draws=10)
    for option in options:
        np.testing.assert_allclose(medians(found, "fishing_mortality", option), [0.3, 0.1])


def test_younger_fish_become_the_recruits_only_if_their_mortality_is_given():
    table, later = NUMBERS.assign(fishing_mortality=0.1), {"year": 2001, "first_age": 3, "recruits": {2003: 1}}
    found = Stock(table, natural_mortality=[1, 0.2, 0.2], **later).advise(0.1)
    assert found.table("at_age")["abundance"].tolist() == pytest.approx([500 * np.exp(-1.1), 400 * np.exp(-0.3)])
    with pytest.raises(wa.InputError, match="to forecast recruits"):
        Stock(table, natural_mortality=[0.2, 0.2], **later).advise(0.1)


def test_a_curve_gives_lognormal_recruits_from_the_spawners_of_their_year():
    past = pd.concat(
        [NUMBERS.assign(year=year, abundance=NUMBERS["abundance"] * size) for year, size in ((1, 3), (2, 2), (3, 1))]
    )
    curve, rates = Curve("ricker", 3.0, 1e-3, 0.5), RATES | {"year": None, "maturity": [0, 1, 1], "weight_at_age": 2}
    found = Stock(past, curve=curve, **rates).project({"none": 0, "same": 0.0}, years=2, draws=20_000)
    table = found.table("trajectories").query("quantity == 'abundance' and year == 4")
    recruits = table[["lower", "estimate", "upper"]].to_numpy() - 900 * np.exp(-0.2)
    np.testing.assert_allclose(recruits[0], 3 * 1600 * np.exp(-1.6) * np.exp([-0.98, 0, 0.98]), rtol=0.03)
    np.testing.assert_array_equal(*recruits)


def test_advice_from_a_fit_is_that_from_its_tables_with_its_errors(fit, tmp_path):
    fishing = fit.table("fishing_mortality").groupby(["year", "age"])["estimate"].sum().to_numpy()
    table = fit.table("abundance")[["year", "age"]].assign(
        abundance=fit.table("abundance")["estimate"], fishing_mortality=fishing
    )
    known = {"recruits": {2006: 1e6, 2007: 1e6}}
    plain = Stock(table, natural_mortality=0.3, **known).advise(0.25, limit=2e6)
    advice = Stock(fit, **known).advise(0.25, limit=plain.abundance, shares={"north": 0.25, "south": 0.75})
    pd.testing.assert_frame_equal(advice.table("at_age"), plain.table("at_age"))
    assert plain.table()["lower"].isna().all()
    assert plain.table("risk")["chance_below"].isna().all()
    assert (advice.year, advice.simulated) == (2006, True)
    assert advice.table("shares")["allowable_harvest"].sum() == pytest.approx(advice.allowable_harvest)
    assert advice.table("risk")["chance_below"][0] == pytest.approx(0.5, abs=0.05)

    def survivors(q):
        return q["abundance"][-1] @ np.e ** -(0.3 + q["fishing_mortality"][-1, :2].sum(axis=0))

    due = fit.derive(survivors, scale="log")[["estimate", "lower", "upper"]].to_numpy()[0]
    np.testing.assert_allclose(
        advice.table().loc[1, ["estimate", "lower", "upper"]].astype(float) - 1e6, due, rtol=0.02
    )

    posterior = fit.sample(chains=1, draws=200, warmup=100, progress=False)
    drawn = Stock(posterior, **known, **BIOLOGY)
    limits = np.quantile(posterior.draws(survivors), [0.5, 0.025, 0.975])
    found = drawn.advise(0.25, draws=200)
    np.testing.assert_allclose(found.table().loc[1, ["lower", "upper"]].astype(float) - 1e6, limits[1:])
    assert found.abundance - 1e6 == pytest.approx(limits[0], rel=0.01)
    assert "The chains have not converged" in found.finding
    decision = drawn.project({"F": 0.3}, years=4, catch_in="weight", spawning_limit=1e6, draws=200)
    assert decision.table()["state"].tolist() == ["all", "low", "middle", "high"]
    assert decision.table()["mean_catch"][1:].is_monotonic_increasing
    assert "from past recruitment in 2008-2009" in decision.finding
    for each in (advice, decision):
        each.write(tmp_path)
        assert "Simulated data" in (tmp_path / "report.html").read_text()


@pytest.mark.parametrize(
    ("changes", "call", "message"),
    [
        ({"source": NUMBERS.assign(abundance=[1, np.nan, 1])}, None, "2001, has no abundance for age 3"),
        ({"source": pd.concat([NUMBERS, NUMBERS[:1]])}, None, "duplicate of row 0"),
        ({"selectivity": pd.Series([0.4, 1, 1], [1, 2, 3])}, None, "a Series whose index is not 2-4"),
        ({"young_of_year": pd.DataFrame({"year_class": [1999], "index": np.nan})}, None, "it has no index"),
        ({"plus_group": "false"}, None, "must be True or False"),
        ({"year": None}, None, "give the year"),
        ({"selectivity": [1, 1]}, None, "selectivity has 2 values, but the ages are 2-4"),
        ({"selectivity": None}, None, "needs selectivity too"),
        ({"maturity": 2, "weight_at_age": 1}, None, "maturity.*from 0 to 1"),
        ({"curve": Curve("ricker", 1, 1)}, None, "a curve needs maturity"),
        ({"recruits": {2000: 5}}, None, "the first year to come is 2001"),
        ({"source": "fit"}, None, "fit: "),
        ({}, lambda s: s.advise(0.2), "4 past years of them, and there are 0"),
        ({"recruits": {2002: 5}}, lambda s: s.advise(5e6), "or a catch as Quota"),
        ({"recruits": {2002: 5}}, lambda s: s.advise(lambda status: None), "what the rule gives for 900 fish in 2001"),
        ({"recruits": {2002: 5}}, lambda s: s.advise(0.2, shares={"a": 43.1, "b": 56.9}), "sum to 1, not 100"),
        ({}, lambda s: s.project({"a": [0.1, 0.2]}, years=1), "has 2 decisions, for 1 year"),
        ({}, lambda s: s.project({"a": 0.1}, catch_in="weight"), "needs the stock's weight_at_age"),
        ({}, lambda s: s.project({"a": 0.1}, draws=10**9), "would not fit in memory"),
        ({}, lambda s: s.reference_points([40]), "between 0 and 1"),
        ({}, lambda s: s.forecast(), "needs young_of_year"),
    ],
)
def test_bad_input_is_named(changes, call, message):
    with pytest.raises(wa.InputError, match=message):
        call(Stock(**{"source": NUMBERS} | RATES | changes))


def test_a_fit_that_failed_gives_no_advice(fit):
    with pytest.raises(wa.InputError, match="no advice can rest on this fit, which has not converged"):
        Stock(fit.model.fit(max_steps=1))
