import numpy as np
import pytest

import walleye_ad as wa
from tests.support import gillnets, grid, stock_study

SETS = gillnets()
BY = ["year", "basin"]


def test_a_saturated_delta_lognormal_index_has_its_closed_form():
    sets = SETS.assign(cpe=SETS["cpe"].mask((SETS["year"] == 2002) & (SETS["cpe"] == 0), 1.0))
    sets.loc[(sets["year"] == 2005) & (sets["basin"] == "west"), "cpe"] = 0
    index = wa.standardise("cpe ~ C(year) * basin", sets, BY, simulated=True)
    table, logs = index.table().set_index(BY), np.log(sets["cpe"][sets["cpe"] > 0]).groupby([sets[name] for name in BY])
    count, share = logs.size(), logs.size() / 40
    variance = (logs.var() * (count - 1)).sum() / (count - 1).sum() / count
    found = table.loc[count.index]
    np.testing.assert_allclose(found["estimate"], share * np.exp(logs.mean() + variance / 2))
    np.testing.assert_allclose(found["log_se"], np.sqrt(variance + (1 - share) / count), rtol=1e-6)
    np.testing.assert_allclose(found["upper"] / found["estimate"], np.exp(1.959964 * found["log_se"]), rtol=1e-6)
    assert table.loc[(2005, "west"), ["estimate", "se"]].tolist() == pytest.approx([0, np.nan], nan_ok=True)
    assert "1 row of the table caught too little" in index.finding
    with pytest.raises(wa.InputError, match="no index above 0 for 2005 west"):
        index.for_sca()
    assert len(index.for_sca(gaps=True)) == 11
    additive = wa.standardise("cpe ~ C(year) + basin", sets, BY).table().set_index(BY)
    assert additive.loc[(2005, "west"), "lower"] > 0
    none = wa.standardise(
        "cpe ~ C(year) + basin", sets.assign(cpe=sets["cpe"] * (sets["year"] > 2001)), BY, method="log_plus_one"
    )
    assert none.table()["estimate"].min() == 0
    one_basin = wa.standardise("cpe ~ C(year) * basin", sets.assign(cpe=sets["cpe"] * (sets["basin"] == "central")), BY)
    assert (one_basin.table().groupby("basin")["estimate"].max() > 0).tolist() == [True, False]
    assert "complete separation" in index.finding
    assert len(index.plot().axes) == len(index.plot("ratio").axes) == 2


@pytest.mark.slow
def test_one_is_taken_off_only_where_it_was_added():
    table = wa.standardise("cpe ~ C(year)", SETS, method="log_plus_one").table()
    logs = np.log1p(SETS["cpe"]).groupby(SETS["year"])
    np.testing.assert_allclose(table["estimate"], np.expm1(logs.mean() + logs.var().mean() / 80 / 2))
    counts = wa.standardise("count ~ C(year) + offset(log(hours))", SETS, method="poisson").table()
    totals = SETS.groupby("year")[["count", "hours"]].sum()
    np.testing.assert_allclose(counts[["estimate", "nominal"]].T, [totals["count"] / totals["hours"]] * 2)


@pytest.mark.slow
def test_selection_finds_the_simulated_terms_and_removes_the_trend_that_depth_makes():
    formula = "weight ~ C(year) + basin + depth + secchi + (1 | year:week) + (1 | net)"
    index = wa.standardise(formula, SETS, BY, select=True, simulated=True)
    assert index.fits["amount"].model.formula == "log(weight) ~ 1 + C(year) + basin + depth + (1 | year:week)"
    importance, steps = index.table("importance_amount").set_index("term"), index.table("steps_amount")
    assert importance.index.tolist() == ["depth", "all but the trend"]
    assert importance.loc["depth", "estimate"] == pytest.approx(-0.12, abs=2 * importance.loc["depth", "se"])
    assert steps.groupby("stage").size().to_dict() == {"fixed": 4, "random": 3}
    # Terms are dropped by holding them at 0, which must give what their own formula does.
    reduced = wa.MixedModel("log(weight) ~ 1 + C(year) + basin + (1 | year:week)", SETS)
    row, plain = steps.set_index("formula").loc[reduced.formula], reduced.fit(errors=False)
    assert row["aicc"] == pytest.approx(wa.compare([plain], "aicc").table()["aicc"].item(), abs=1e-5)
    assert importance.loc["depth", "delta"] == pytest.approx(row["delta"])
    table, true = index.table(), SETS.groupby(BY)["level"].first().to_numpy()
    errors = {name: np.std(np.log(table[name]) - true) for name in ("estimate", "nominal")}
    assert errors["estimate"] < 0.7 * errors["nominal"]


def test_an_index_feeds_an_assessment():
    index = wa.standardise("cpe ~ C(year) * basin", SETS, BY, simulated=True)
    catch = grid(year=range(2001, 2007), fleet=["net"], region=["west"]).assign(catch=1e5, sd=0.1)
    tables = {"catch": catch, "effort": catch.rename(columns={"catch": "effort"}), "index": index.for_sca("gillnet")}
    source = stock_study(**tables, age_composition=None, ages=[2, 3, 4], selectivity=None).definition.data.measured[
        "index"
    ]
    np.testing.assert_array_equal(source.value[1:].T.ravel(), index.table()["estimate"])
    np.testing.assert_array_equal(source.sd[1:].T.ravel(), index.table()["log_se"])


@pytest.mark.slow
def test_a_nested_factor_takes_a_reference_in_each_basin():
    sets = SETS.assign(area=SETS["basin"] + (SETS["net"] % 2).astype(str))
    index = wa.standardise("weight ~ C(year) + basin + area", sets, BY, correction="none")
    assert "area central0, west0" in index.finding
    first = np.log(sets["weight"])[sets["net"] % 2 == 0].groupby(sets["basin"]).mean()
    np.testing.assert_allclose(np.log(index.table()["estimate"]).groupby(index.table()["basin"]).mean(), first)


@pytest.mark.parametrize("positive", [False, True])
def test_the_mean_variance_plot_picks_the_family_that_was_drawn(positive):
    random, sets = np.random.default_rng(1), grid(site=range(60), net=range(60))
    mean = np.geomspace(0.5, 60, 60)[sets["site"]]
    sets["catch"] = random.negative_binomial(2, 2 / (2 + mean))
    found = wa.mean_variance(sets, "catch", "site", positive=positive, simulated=True)
    best = found.table().iloc[0]
    assert best["family"] == "truncated_" * positive + "negative_binomial"
    assert best["dispersion"] == pytest.approx(0.5, rel=0.1)
    assert found.plot().axes


@pytest.mark.parametrize(
    ("formula", "arguments", "message"),
    [
        ("cpe ~ year", {}, r"write C\(year\)"),
        ("log(cpe + 1) ~ C(year)", {}, "its left must be the column of catches"),
        ("cpe ~ C(year)", {"by": "basin"}, "unknown variable of the fixed terms 'basin'"),
        ("cpe ~ C(year) + basin", {"at": {"basin": "wets"}}, "Did you mean 'west'"),
        ("cpe ~ C(year)", {"method": "delta"}, "unknown method"),
    ],
)
def test_bad_input_is_named(formula, arguments, message):
    with pytest.raises(wa.InputError, match=message):
        wa.standardise(formula, SETS, **arguments)
