"""Catch and indices at each age, an oldest age that does not accumulate, and a curve within the assessment."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import walleye_ad as wa
from tests.support import BIOLOGY, STOCK_TRUTH, YEARS, by_age, grid, one, recovered, stock_study
from walleye_ad.cli import main
from walleye_ad.datasets import task_group
from walleye_ad.examples import east_basin


@pytest.fixture(scope="module")
def east(tmp_path_factory):
    out = tmp_path_factory.mktemp("east")
    assert main(["example", "east-basin", "--out", str(out)]) == 0
    return out


def test_the_east_basin_is_simulated_from_table_11_and_recovered(east):
    truth = east_basin.truth()
    numbers = truth.definition.design.problem.predict(truth.definition.design.space.start).derived["abundance"]
    np.testing.assert_allclose(numbers.T.ravel(), task_group("east_basin")["abundance"], rtol=1e-9)
    totals, weights = pd.read_csv(east / "table_11_comparison.csv"), pd.read_csv(east / "weights.csv")
    assert (abs(totals["estimate"] - totals["table_11"]) < 3 * totals["se"]).all()
    np.testing.assert_allclose(np.log(weights["effective_weight"]), np.log(weights["true_weight"]), atol=0.4)
    assert "Simulated data" in (east / "report.html").read_text()


def test_the_likelihood_at_each_age_is_a_plain_loops_and_the_weights_are_variance_ratios(east):
    weighed = wa.load(east / "model.toml").weigh_surveys()
    fit, sigma = weighed.fit, one(weighed.fit, "sigma")
    fishing = fit.table("fishing_mortality").set_index(["year", "age", "fleet"])["estimate"]
    total, numbers = (
        0.16 + fishing.groupby(["year", "age"]).sum(),
        fit.table("abundance").set_index(["year", "age"])["estimate"],
    )
    assert numbers[2004, 11] == pytest.approx(numbers[2003, 10] * np.exp(-total[2003, 10]))
    q, selected = (
        fit.table(n).set_index(k)["estimate"] for n, k in (("catchability", "fleet"), ("selectivity", ["fleet", "age"]))
    )
    squares = {}
    for name, column in (("catch_at_age", "catch"), ("index_at_age", "index")):
        density = 0
        for row in fit.model.data[name].to_dict("records"):
            n, z, fleet = numbers[row["year"], row["age"]], total[row["year"], row["age"]], row["fleet"]
            if column == "catch":
                due = n * fishing[row["year"], row["age"], fleet] / z * (1 - np.exp(-z))
            else:
                due = q[fleet] * selected[fleet, row["age"]] * n * np.exp(-0.75 * z)
            density += stats.norm.logpdf(np.log(row[column] / due), 0, sigma / np.sqrt(row["weight"]))
            squares.setdefault(column if column == "catch" else fleet, []).append(np.log(row[column] / due) ** 2)
        assert fit.components.set_index("component")["log_density"][name] == pytest.approx(density)
    due = [np.mean(squares["catch"]) / np.mean(squares[name]) for name in weighed.table()["series"]]
    np.testing.assert_allclose(weighed.table()["effective_weight"], due, rtol=0.011)
    assert all(each.converged for each in wa.diagnostics.retrospective(fit, 1).fits.values())
    assert len(wa.diagnostics.leave_out(fit).fits) >= 2
    assert recovered(fit.simulate(seed=2).fit(), "recruitment", fit.table("recruitment")["estimate"])


@pytest.mark.slow
def test_a_curve_within_the_assessment_adds_its_density_and_is_recovered():
    years, random = range(1961, 2006), np.random.default_rng(4)
    biology = {name: by_age(values) for name, values in BIOLOGY.items()} | {"spawning_timing": 0.25}
    fished = grid(year=years, fleet=["net", "rod"]).assign(sd=0.1)
    effort = fished.assign(effort=1000 + 900 * np.sin((fished["year"] - 1961) / 5))
    total = 0.3 + np.outer(effort["effort"][::2] * 3e-4, [0.4, 1, 1, 1])
    numbers, spawners, recruits = np.array([1e6, 6e5, 3e5, 3e5]), [], [1e6, 1e6]
    for z in total:
        spawners.append((numbers * np.exp(-z / 4)) @ np.multiply(*BIOLOGY.values()))
        recruits.append(2 * spawners[-1] * np.exp(-5e-7 * spawners[-1] + random.normal(0, 0.3)))
        left = numbers * np.exp(-z)
        numbers = np.array([recruits[len(spawners)], left[0], left[1], left[2:].sum()])
    ages = grid(year=years, fleet=["net", "rod", "trawl"], age=[2, 3, 4, 5]).assign(count=1, sample_size=500)
    tables = {
        "catch": fished.assign(catch=1),
        "effort": effort,
        "index": grid(year=years, fleet=["trawl"]).assign(index=1, sd=0.1),
    }
    truth = STOCK_TRUTH | {"recruitment": grid(year=years).assign(value=recruits[:-2])}
    model = stock_study(**tables, age_composition=ages, **biology).simulate(truth, seed=1)
    fit = model.replace(stock_recruitment="ricker").fit()
    assert recovered(fit, "spawning_biomass", spawners)
    assert all(recovered(fit, f"sr_{name}", value) for name, value in (("alpha", 2), ("beta", 5e-7), ("sd", 0.3)))
    after = wa.StockRecruitment.of(fit).fit()
    assert fit.components.set_index("component")["log_density"]["stock_recruitment"] == pytest.approx(
        after.log_likelihood
    )
    assert one(fit, "sr_beta", "se") > one(after, "beta", "se") > 0
    peel = wa.diagnostics.retrospective(fit, 1).fits[2004]
    assert peel.components.set_index("component")["log_density"]["stock_recruitment"] == pytest.approx(
        wa.StockRecruitment.of(peel).fit().log_likelihood
    )
    unfished = (
        wa.management.Stock(fit).reference_points().table().set_index(["point", "quantity"])["estimate"]["unfished"]
    )
    assert unfished["spawning_biomass"] == pytest.approx(
        np.log(one(fit, "sr_alpha") * unfished["spawners_per_recruit"]) / one(fit, "sr_beta")
    )


AT_AGE = grid(year=YEARS, fleet=["net"], age=[2, 3, 4, 5]).assign(catch=10.0, sd=0.2)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"catch": AT_AGE}, "Give it as catch_at_age"),
        ({"catch_at_age": AT_AGE}, "row 0: catch has this year's total too"),
        ({"catch_at_age": AT_AGE, "catch": None}, "these ages are in catch_at_age or index_at_age too"),
        ({"catch_at_age": AT_AGE.assign(catch=0), "catch": None}, "row 0: there was fishing, but the catch is 0"),
        ({"catch_at_age": AT_AGE, "catch": None, "ages": [2, 3, 4]}, "row 3: age 5 is outside the model's ages"),
        ({"stock_recruitment": "ricker"}, "needs maturity"),
        ({"maturity": 1}, "needs weight_at_age or spawning_weight"),
        ({"maturity": [0.2, 0.7, wa.Fixed(1)]}, "the last number would overrule the rest"),
        ({"maturity": 1, "weight_at_age": 1, "stock_recruitment": "rikcer"}, "Did you mean 'ricker'"),
        ({"plus_group": "no"}, "must be true or false"),
    ],
)
def test_bad_input_is_named(changes, message):
    with pytest.raises(wa.InputError, match=message):
        stock_study(**changes)


def test_free_f_and_totals_in_weight_match_a_plain_loop_and_are_recovered():
    weights, rates = np.array(BIOLOGY["weight_at_age"]), 0.2 + 0.1 * np.cos(np.arange(15))
    tables, weight = stock_study().data, by_age(weights)
    model = stock_study(
        effort=tables["effort"].query("fleet == 'rod'"),
        catch_weight=wa.Fixed(weight, where={"fleet": "net"}),
        index_weight=weight,
        report_ages=[2, 3],
    )
    truth = STOCK_TRUTH | {"full_fishing_mortality": grid(year=YEARS).assign(value=rates)}
    fit = model.simulate(truth | {"catchability": truth["catchability"][1:]}, seed=1).fit()
    assert fit.converged
    assert recovered(fit, "full_fishing_mortality", rates)
    numbers = fit.table("abundance")["estimate"].to_numpy().reshape(15, 4)
    fishing = fit.table("fishing_mortality")["estimate"].to_numpy().reshape(15, 2, 4)
    total = 0.3 + fishing.sum(axis=1)
    caught = fishing * (numbers * (1 - np.exp(-total)) / total)[:, None]
    expected = fit.residuals("catch").pivot(index="year", columns="fleet", values="expected")
    np.testing.assert_allclose(expected, np.transpose([caught[:, 0] @ weights, caught[:, 1].sum(axis=1)]))
    seen = fit.table("selectivity").query("fleet == 'trawl'")["estimate"].to_numpy() * numbers * np.exp(-total / 2)
    np.testing.assert_allclose(
        fit.residuals("index")["expected"], fit.table("catchability")["estimate"].iloc[-1] * seen @ weights
    )
    np.testing.assert_allclose(fit.table("mean_fishing_mortality")["estimate"], total[:, :2].mean(axis=1) - 0.3)
    with pytest.raises(wa.InputError, match="catch_weight covers part of a series"):
        model.replace(catch_weight=wa.Fixed(weight, where={"year": 1991}))
