import numpy as np
import pandas as pd
import pytest
from scipy import stats

import walleye_ad as wa
from tests.support import STOCK_TRUTH, YEARS, grid, stock_study

AGES = [2, 3, 4, 5]


@pytest.fixture(scope="module")
def simulated():
    return stock_study().simulate(STOCK_TRUTH, seed=1)


@pytest.fixture(scope="module")
def awkward(simulated):
    """A closure, gaps, a late survey, short and incomplete age samples, mean ages, weights and both kinds of error."""
    catch, effort, index, aged = (simulated.data[name] for name in ("catch", "effort", "index", "age_composition"))
    closed = "not (fleet == 'rod' and 1995 <= year <= 1996)"
    aged = (
        aged.query(closed)
        .query("not (fleet == 'trawl' and year < 1994)")
        .query("not (fleet == 'net' and year == 2000 and age == 3)")
    )
    aged = aged.assign(age=aged["age"].mask((aged["fleet"] == "rod") & (aged["age"] == 5), 4))
    return simulated.replace(
        catch=catch.query(closed)
        .query("year != 1999")
        .drop(columns="sd")
        .assign(weight=lambda t: np.where(t["fleet"] == "net", 4, 0.5)),
        effort=effort.query(closed),
        index=index.query("year >= 1996").drop(columns="sd").assign(weight=1),
        age_composition=aged.groupby(["year", "fleet", "age"], as_index=False)["count"].sum().assign(sample_size=75.5),
        mean_age=grid(year=[1992, 2003], fleet=["net", "trawl"]).assign(mean_age=3.1, sd=0.4),
        natural_mortality=grid(age=AGES).assign(value=[0.4, 0.3, 0.25, 0.2]),
        catchability=wa.Estimate(by=["fleet"], blocks=[2000]),
        weight_at_age=grid(age=AGES).assign(value=[0.5, 0.9, 1.3, 2.0]),
    ).fit()


def test_the_likelihood_and_derived_quantities_match_a_plain_loop(awkward):
    def cells(name, *keys):
        return awkward.table(name, full=True).set_index(list(keys))["estimate"]

    q, deviation = cells("catchability", "fleet", "year"), cells("effort_deviation", "fleet", "year")
    selectivity, natural = cells("selectivity", "fleet", "year", "age"), cells("natural_mortality", "year", "age")
    data, sigma = awkward.model.data, awkward.table("sigma")["estimate"].item()
    effort = data["effort"].set_index(["fleet", "year"])["effort"]
    numbers, seen, fishing = {(YEARS[0], age): n for age, n in cells("initial_abundance", "age").items()}, {}, {}
    for year in YEARS:
        numbers[year, 2] = cells("recruitment", "year")[year]
        for age in AGES:
            rates = {
                f: q[f, y] * selectivity[f, y, age] * e * np.exp(deviation[f, y])
                for (f, y), e in effort.items()
                if y == year
            }
            total = natural[year, age] + sum(rates.values())
            for fleet, rate in rates.items():
                seen[fleet, year, age], fishing[year, fleet, age] = (
                    numbers[year, age] * rate / total * (1 - np.exp(-total)),
                    rate,
                )
            if ("trawl", year) in q:
                seen["trawl", year, age] = (
                    q["trawl", year] * selectivity["trawl", year, age] * numbers[year, age] * np.exp(-0.5 * total)
                )
            older = (year + 1, min(age + 1, 5))
            numbers[older] = numbers.get(older, 0) + numbers[year, age] * np.exp(-total)

    def at_age(row):
        return np.array([seen[row.fleet, row.year, age] for age in AGES])

    expected = {"effort": stats.norm.logpdf(deviation, 0, 0.15).sum(), "age_composition": 0.0}
    for name in ("catch", "index"):
        rows = list(data[name].rename(columns={name: "total"}).itertuples())
        expected[name] = sum(
            stats.norm.logpdf(np.log(r.total / at_age(r).sum()), 0, sigma / np.sqrt(r.weight)) for r in rows
        )
    expected["mean_age"] = sum(
        stats.norm.logpdf(3.1, at_age(r) @ AGES / at_age(r).sum(), 0.4) for r in data["mean_age"].itertuples()
    )
    for _, sample in data["age_composition"].groupby(["fleet", "year"]):
        fish, listed = at_age(next(sample.itertuples())), sample["age"].to_numpy() - 2
        weights = np.append(fish[listed[:-1]], fish[listed[-1] :].sum())
        expected["age_composition"] += (
            75.5 * (sample["count"] / sample["count"].sum()) @ np.log(weights / weights.sum())
        )

    assert awkward.converged
    assert awkward.components.set_index("component")["log_density"].to_dict() == pytest.approx(expected, rel=1e-10)
    abundance = np.array([[numbers[year, age] for age in AGES] for year in YEARS])
    np.testing.assert_allclose(awkward.table("abundance")["estimate"], abundance.ravel(), rtol=1e-10)
    np.testing.assert_allclose(awkward.table("biomass")["estimate"], abundance @ [0.5, 0.9, 1.3, 2.0], rtol=1e-10)
    found = cells("fishing_mortality", "year", "fleet", "age")
    np.testing.assert_allclose(found, [fishing.get(cell, 0) for cell in found.index], rtol=1e-10)


def test_closures_and_gaps_make_no_parameters_and_are_listed(awkward):
    assert awkward.n_parameters == 15 + 3 + 6 + 3 + 28 + 1
    assert awkward.table("catchability").query("fleet == 'trawl'")["year"].to_list() == [1992, *range(1994, 2006)]
    closed = awkward.table("fishing_mortality").query("fleet == 'rod' and year == 1995")
    assert (closed[["estimate", "se", "lower", "upper"]] == 0).all(axis=None)
    assert any("F = 0: rod in 1995-1996" in note for note in awkward.notes)
    assert any("some ages are not observed in 1 sample" in note for note in awkward.notes)


def test_data_simulated_from_a_fit_keep_its_design(awkward):
    again = awkward.simulate(seed=1).fit()
    for name in awkward.sources:
        before, after = awkward.residuals(name), again.residuals(name)
        pd.testing.assert_frame_equal(before.iloc[:, :-3], after.iloc[:, :-3])
        assert not np.allclose(before["observed"], after["observed"])
    np.testing.assert_allclose(again.residuals("age_composition").groupby(["year", "fleet"])["observed"].sum(), 75.5)
    assert again.n_parameters == awkward.n_parameters


def test_equivalent_tables_give_one_fit(simulated):
    data, objective = simulated.data, simulated.fit().objective
    aged = data["age_composition"]
    variants = [
        {"age_composition": aged.assign(proportion=aged["count"] / 200).drop(columns="count")},
        {"age_composition": aged.assign(count=aged["count"] * 37, age=aged["age"].astype(str).replace("5", "5+"))},
        {"age_composition": pd.concat([aged, aged.query("age == 5").assign(age=8, count=0)])},
        {name: table.iloc[::-1, ::-1].assign(region="lake") for name, table in data.items() if name != "index"},
        {"index": data["index"].drop(columns="fleet")},
        {"catch": pd.concat([data["catch"], data["catch"].head(2).assign(year=1980)])},
        {"effort": data["effort"].drop(columns="sd").assign(weight=4), "sigma": 0.3},
    ]
    for changes in variants:
        assert simulated.replace(**changes).fit(errors=False).objective == pytest.approx(objective, abs=1e-6)


def test_zero_catch_and_effort_is_the_same_closure_as_no_rows(simulated):
    data = simulated.data
    shut = {name: (table["fleet"] == "rod") & (table["year"] == 1995) for name, table in data.items()}
    absent = simulated.replace(**{name: table[~shut[name]] for name, table in data.items()})
    zeros = absent.replace(
        **{name: data[name].assign(**{name: data[name][name].mask(shut[name], 0)}) for name in ("catch", "effort")}
    )
    assert zeros.fit().objective == absent.fit().objective


def test_one_unnamed_fishery_needs_no_fleet_or_survey(simulated):
    tables = {
        name: table.query("fleet == 'net'").drop(columns="fleet")
        for name, table in simulated.data.items()
        if name != "index"
    }
    fit = wa.SCA(**tables, natural_mortality=0.3, selectivity=wa.Estimate(where={"age": 2})).fit()
    assert fit.converged
    assert list(fit.table("fishing_mortality").columns[:3]) == ["year", "age", "estimate"]


@pytest.mark.slow
def test_intervals_cover_the_truth_95_times_in_100(simulated):
    source, replicates = simulated.fit(), 400
    names = ["recruitment", "catchability", "selectivity", "total_abundance", "fishing_mortality"]
    truth, covered = (
        {name: source.table(name).query("se > 0")["estimate"] for name in names},
        {name: [] for name in names},
    )
    for seed in range(replicates):
        fit = source.simulate(seed=seed).fit()
        assert fit.status == "converged"
        for name in names:
            table = fit.table(name).query("se > 0")
            covered[name].append((table["lower"] < truth[name]) & (truth[name] < table["upper"]))
    for name in names:
        np.testing.assert_allclose(
            np.mean(covered[name]), 0.95, atol=3 * np.sqrt(0.95 * 0.05 / replicates), err_msg=name
        )
        assert np.mean(covered[name], axis=0).min() > 0.9


def test_with_almost_no_error_given_parameters_are_recovered():
    study = stock_study()
    precise = {name: table.assign(sd=1e-4) for name, table in study.data.items() if name != "age_composition"}
    fit = (
        study.replace(**precise, age_composition=study.data["age_composition"].assign(sample_size=1e7))
        .simulate(STOCK_TRUTH, seed=1)
        .fit()
    )
    for name in ("recruitment", "initial_abundance", "catchability"):
        np.testing.assert_allclose(
            fit.table(name).drop_duplicates("estimate")["estimate"], STOCK_TRUTH[name]["value"], rtol=0.005
        )


def test_recruits_that_nothing_has_selected_are_undetermined_not_zero(simulated):
    aged = simulated.data["age_composition"]
    fit = simulated.replace(age_composition=aged.assign(count=aged["count"].mask(aged["age"] == 2, 0))).fit()
    assert not fit.converged
    assert fit.unidentified == ("recruitment[year=2005]",)
    assert len(fit.on_boundary) == 3
    assert fit.table("total_abundance")["se"].isna().to_list() == [False] * 14 + [True]


def test_one_known_weak_year_class_does_not_spoil_the_start(simulated):
    aged = simulated.data["age_composition"]
    aged = aged.assign(count=aged["count"].mask((aged["age"] == 2) & (aged["year"] == 2005), 0))
    assert (
        simulated.replace(age_composition=aged, recruitment=wa.Fixed(1, where={"year": 2005})).fit().status
        == "converged"
    )


def test_a_sample_that_ends_early_is_noted(simulated):
    aged = simulated.data["age_composition"].query("not (year == 2003 and fleet == 'net' and age == 5)")
    assert any(
        "end sooner than usual" in note for note in simulated.replace(age_composition=aged).fit(errors=False).notes
    )
