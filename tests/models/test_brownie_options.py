"""The Brownie model's options, against a plain loop, real programmes' reference fits, and simulated truth."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import walleye_ad as wa
from tests.support import ERIE_TAGS, TAG_TRUTH, grid, known_tags, one, recovered, tag_data, tag_study
from walleye_ad.cli import main

EFFORT = grid(year=range(2001, 2006), region=["east", "west"], fleet=["net", "rod"]).query(
    "region == 'west' or fleet == 'rod'"
)
EFFORT = EFFORT.assign(effort=np.random.default_rng(1).uniform(50, 300, len(EFFORT)))
MOVES = {2: [[0.8, 0.2], [0.3, 0.7]], 3: [[0.5, 0.5], [0.1, 0.9]]}
OPTIONS = {
    "fishing_mortality": None,
    "effort": EFFORT,
    "catchability": grid(fleet=["net", "rod"]).assign(value=[1e-3, 2e-3]),
    "release_timing": grid(reward=["high", "low"]).assign(value=[0.25, 0.6]),
    "mixing": grid(fleet=["net", "rod"]).assign(value=[1.8, 0.7]),
    "movement_timing": "after_fishing",
    "movement": grid(age=[2, 3], region=["east", "west"], to_region=["east", "west"]).assign(
        value=np.ravel([*MOVES.values()])
    ),
    "catch_mortality": wa.Fixed(0.1, where={"fleet": "rod"}),
}


def chances(cohort):
    """The chance of each return, a year at a time."""
    effort, found = EFFORT.set_index(["year", "region", "fleet"])["effort"], {}
    alive, elapsed = 1.0 * (np.array(["east", "west"]) == cohort.region), 0.0
    for year in range(cohort.year, 2006):
        age, new = min(cohort.age + year - cohort.year, 3), year == cohort.year
        length = {"high": 0.75, "low": 0.4}[cohort.reward] if new else 1.0
        for r, region in enumerate(["east", "west"]):
            fishing = {
                fleet: q * effort.get((year, region, fleet), 0) * (0.5 if age == 2 else 1) * (mixing if new else 1)
                for fleet, q, mixing in (("net", 1e-3, 1.8), ("rod", 2e-3, 0.7))
            }
            total = sum(fishing.values()) + {2: 0.4, 3: 0.2}[age]
            reported = (1 if cohort.reward == "high" else 0.4) * np.exp(-0.05 * (elapsed + length / 2))
            for fleet, rate in fishing.items():
                found[year, region, fleet] = alive[r] * rate / total * (1 - np.exp(-total * length)) * reported
            alive[r] *= np.exp(-total * length)
        alive, elapsed = alive @ MOVES[age], elapsed + length
    return pd.Series(found)


@pytest.mark.parametrize("likelihood", ["multinomial", "conditional", "dirichlet_multinomial"])
def test_every_option_at_once_matches_a_plain_loop(likelihood):
    data = known_tags(**OPTIONS).simulate(seed=1).data
    clumped = {"dispersion": 2.0} if likelihood == "dirichlet_multinomial" else {}
    fit = known_tags(**OPTIONS | data, likelihood=likelihood, **clumped).fit(errors=False)
    returns = data["recoveries"].set_index(
        ["release_year", "release_region", "release_age", "reward", "year", "region", "fleet"]
    )
    returns, total, expected = returns["recovered"].sort_index(), 0.0, 0.0
    for cohort in data["releases"].itertuples(index=False):
        p = chances(cohort).loc[lambda p: p > 0]
        counts = returns.loc[cohort[:4]].reindex(p.index, fill_value=0)
        expected += counts.sum() if likelihood == "conditional" else 600 * p.sum()
        every, fates = np.append(p, 1 - p.sum()), np.append(counts, 600 - counts.sum())
        if likelihood == "dirichlet_multinomial":
            ways = special.gammaln(601) - special.gammaln(fates + 1).sum()
            total += stats.dirichlet_multinomial.logpmf(fates, every * 300, 600) - ways
        else:
            total += counts @ np.log(p / p.sum()) if likelihood == "conditional" else fates @ np.log(every)
    assert fit.log_likelihood == pytest.approx(total, abs=1e-7)
    assert fit.residuals("recoveries")["expected"].sum() == pytest.approx(expected)
    if likelihood == "multinomial":
        net, rod = EFFORT.query("year == 2003 and region == 'west'")["effort"] * [1e-3, 2e-3]
        fish = fit.table("total_mortality").query("year == 2003 and region == 'west' and age == 3")["estimate"]
        np.testing.assert_allclose(fish, 0.2 + net + 0.1 * rod)


def test_catchability_mixing_and_late_movement_are_recovered():
    data = known_tags(**OPTIONS).simulate(seed=2).data
    free = {
        "catchability": wa.Estimate(by="fleet"),
        "mixing": wa.Estimate(by="fleet"),
        "movement": wa.Estimate(by="age"),
    }
    fit = tag_study(**OPTIONS | data | free).fit()
    assert fit.status == "converged"
    for name in free:
        assert recovered(fit, name, OPTIONS[name]["value"].to_numpy())
    fishing = fit.table("fishing_mortality").merge(EFFORT).query("fleet == 'net'")
    np.testing.assert_allclose(fishing["se"], fishing["effort"] * fit.table("catchability")["se"][0])


def test_given_the_returns_an_unknown_reporting_rate_cancels():
    data = tag_study().simulate(TAG_TRUTH, seed=3).data
    known = {name: TAG_TRUTH[name] for name in ("fishing_mortality", "selectivity")} | {"likelihood": "conditional"}
    fit, other = (tag_study(**data, **known, reporting=rate).fit() for rate in (None, 0.13))
    assert fit.log_likelihood == pytest.approx(other.log_likelihood)
    assert recovered(fit, "movement", TAG_TRUTH["movement"]["value"].to_numpy())
    totals = [
        model.data["recoveries"].groupby("release_year")["recovered"].sum()
        for model in (fit.model, fit.simulate(seed=1))
    ]
    pd.testing.assert_series_equal(*totals)


@pytest.mark.slow
def test_pearsons_test_and_the_clumped_likelihood_find_the_overdispersion_that_was_drawn():
    clumped = tag_study(likelihood="dirichlet_multinomial").simulate(TAG_TRUTH, dispersion=2, seed=1)
    plain, fit = clumped.replace(likelihood="multinomial").fit(), clumped.fit()
    assert recovered(fit, "dispersion", 2)
    factor = wa.diagnostics.goodness_of_fit(plain).table()["overdispersion"].item()
    assert factor == pytest.approx(3, rel=0.2)
    inflated = plain.inflated(factor)
    np.testing.assert_allclose(inflated.table("movement")["se"], plain.table("movement")["se"] * factor**0.5)
    np.testing.assert_allclose(
        inflated.table("natural_mortality")["se"], fit.table("natural_mortality")["se"], rtol=0.2
    )
    averages = (wa.compare([each], overdispersion=factor).average("movement")["se"] for each in (plain, inflated))
    np.testing.assert_allclose(*averages)
    with pytest.raises(wa.InputError, match="no account of the inflation"):
        inflated.sample()


def test_pearsons_test_is_calibrated_and_without_pooling_is_the_plain_sum():
    fits = wa.fit_all([tag_study().simulate(TAG_TRUTH, seed=seed) for seed in range(40)], errors=False)
    tests = pd.concat(wa.diagnostics.goodness_of_fit(fit).table() for fit in fits)
    assert stats.kstest(tests["p_value"], "uniform").pvalue > 0.01
    cells = fits[0].residuals("recoveries")
    never = (
        600 - cells.groupby(["release_year", "release_region", "release_age", "reward"])[["observed", "expected"]].sum()
    )
    both = pd.concat([cells, never])
    due = [((both["observed"] - both["expected"]) ** 2 / both["expected"]).sum(), len(cells) - fits[0].n_parameters]
    assert wa.diagnostics.goodness_of_fit(fits[0], least=0).table().iloc[0, :2].tolist() == pytest.approx(due)


def estimates(agrees, table, due, errors, absolute=1e-4, relative=0.005, result="Rates"):
    agrees(result, table["estimate"], due, absolute=absolute)
    agrees("Standard errors", table["se"], errors, relative=relative)


@pytest.mark.outside("Striped bass tags", "An independent fit")
def test_striped_bass_that_are_let_go_without_their_tags(agrees):
    data, reference = tag_data("jiang_striped_bass")
    fit = wa.Brownie(
        releases=data["releases"],
        recoveries=data["recoveries"].rename(columns={"fishery": "fleet"}),
        reporting=0.43,
        natural_mortality=wa.Estimate(blocks=[2000]),
        catch_mortality=wa.Fixed(0.09, where={"fleet": "released_alive"}),
    ).fit()
    due, fishing = reference["independent"], fit.table("fishing_mortality")
    assert (fit.status, fit.n_parameters, fit.log_likelihood) == (
        "converged",
        28,
        pytest.approx(due["log_likelihood"], abs=1e-3),
    )
    estimates(agrees, fishing.query("fleet == 'harvested'"), due["F"], due["F_se"])
    estimates(agrees, fishing.query("fleet == 'released_alive'"), due["F_tag"], due["F_tag_se"])
    estimates(agrees, fit.table("natural_mortality").iloc[[0, -1]], due["M"], due["M_se"])
    estimates(agrees, fit.table("total_mortality"), due["Z_fish"], due["Z_fish_se"])


@pytest.mark.outside("Mallard bands", "Independent fits")
@pytest.mark.slow
def test_mallards_in_the_classical_form(agrees):
    data, reference = tag_data("mallard_san_luis_valley")
    adults = {
        "releases": data["releases"].query("age == 'adult'"),
        "recoveries": data["recoveries"].query("release_age == 'adult'"),
    }
    for name, due in reference["models"].items():
        tables, ages = (adults, ["adult"]) if name.startswith("adult") else (data, ["young", "adult"])
        survival, recovery = (wa.Estimate(by=["age", "year"][: 1 + (f"_{s}t" in name)]) for s in "Sf")
        fit = wa.Brownie(**tables, ages=ages, survival=survival, recovery_rate=recovery).fit()
        assert (fit.status, fit.n_parameters) == ("converged", due["n_parameters"])
        assert wa.compare([fit], "aicc").table()["aicc"].item() == pytest.approx(due["aicc"], abs=2e-3)
        for age in ages:
            for quantity, key in (("survival", f"S_{age}"), ("recovery_rate", f"f_{age}")):
                estimates(agrees, fit.table(quantity).query(f"age == '{age}'"), due[key]["estimate"], due[key]["se"])


def test_the_classical_form_recovers_its_own_simulation():
    model = wa.Brownie(releases=grid(year=range(2001, 2007)).assign(released=3000), survival=wa.Estimate())
    fit = model.simulate(survival=0.6, recovery_rate=0.08, seed=1).fit()
    assert recovered(fit, "survival", 0.6)
    assert recovered(fit, "recovery_rate", 0.08)


@pytest.mark.outside("Sablefish tags, released in mid-year", "An independent fit")
def test_sablefish_released_in_mid_year(agrees):
    data, reference = tag_data("sablefish_alaska")
    returns, due = data["recoveries"], reference["models"]["mid_year_to_2009"]
    arguments = {
        "releases": data["releases"],
        "regions": reference["regions"],
        "last_year": 2009,
        "follow_up": 15,
        "natural_mortality": 0.124884,
        "initial_retention": np.exp(-0.1),
        "reporting": wa.Estimate(),
        "fishing_mortality": wa.Estimate(by="region"),
        "release_timing": 0.5,
        "movement_timing": "after_fishing",
    }
    with pytest.raises(wa.InputError, match=r"the recoveries table, row \d+: .* allows no such value"):
        wa.Brownie(recoveries=returns, **arguments).fit()
    returns = returns.assign(
        region=returns["region"].mask(returns["year"] == returns["release_year"], returns["release_region"])
    )
    fit = wa.Brownie(recoveries=returns.groupby(list(returns)[:-1], as_index=False).sum(), **arguments).fit()
    assert (fit.status, fit.log_likelihood) == ("converged", pytest.approx(due["log_likelihood"], abs=0.01))
    estimates(agrees, fit.table("movement"), due["movement"], due["movement_se"], 1e-3, 0.02, "Movement, reporting")
    estimates(agrees, fit.table("fishing_mortality"), due["F"], due["F_se"], 5e-5, 0.02, "F")
    estimates(
        agrees,
        fit.table("reporting"),
        due["reporting_rate"],
        due["reporting_rate_se"],
        1e-3,
        0.02,
        "Movement, reporting",
    )


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"survival": 0.5}, "survival and .* describe the same thing"),
        ({"effort": EFFORT}, "effort and fishing_mortality describe the same thing"),
        ({"catchability": 1e-3}, "catchability needs a table of effort"),
        ({"dispersion": 1}, "dispersion needs likelihood"),
        (OPTIONS | {"effort": EFFORT[1:]}, "effort: no rule covers the cell year=2001, region=east, fleet=rod"),
        (OPTIONS | {"effort": EFFORT.assign(effort=-1)}, "the effort table, row 1: effort is negative"),
        ({"release_timing": 6}, "release_timing: the value is 6, but must be from 0 to 1"),
        ({"movement_timing": "after"}, "unknown movement_timing"),
        ({"releases": grid(year=[2001], age=["young"]).assign(released=5)}, "its ages are names, so list them"),
    ],
)
def test_bad_input_is_named(changes, message):
    with pytest.raises(wa.InputError, match=message):
        tag_study(**changes)


@pytest.mark.optimised
@pytest.mark.outside("Lake Erie tags", "Vandergoot")
@pytest.mark.slow
def test_the_example_has_the_papers_sixteen_parameter_counts(tmp_path, agrees):
    assert main(["example", "brownie-models", "--out", str(tmp_path)]) == 0
    assert all((tmp_path / file.name).read_bytes() == file.read_bytes() for file in ERIE_TAGS.iterdir())
    table = pd.read_csv(tmp_path / "comparison.csv").set_index("model")
    mortalities = ["constant", "by age", "by region", "by time block", "by age, region", "by age, time block"]
    mortalities += ["by region, time block", "by age, region, time block"]
    for movement, counts in (
        ("by age", [172, 175, 175, 174, 187, 183, 183, 219]),
        ("constant", [160, 163, 163, 162, 175, 171, 171, 207]),
    ):
        found = table.loc[[f"movement {movement}; M {each}" for each in mortalities], "K"]
        agrees("Table 3.4's parameter counts", found, counts, absolute=0)
    assert table.index[0].startswith("movement by age; M by age")
    summary, runs = json.loads((tmp_path / "summary.json").read_text()), pd.read_csv(tmp_path / "sensitivity.csv")
    assert (summary["simulated"], len(runs)) == (True, 8)
    np.testing.assert_allclose(table["qaic"], 2 * table["K"] - 2 * table["log_likelihood"] / summary["overdispersion"])
    fit, beside = wa.load(tmp_path / "assessment/model.toml").fit(), pd.read_csv(tmp_path / "assessment_comparison.csv")
    rows = fit.table("fishing_mortality").query("fleet == 'commercial' and region == 'west' and 1990 <= year <= 2007")
    assert beside["mean_assessment"][0] == pytest.approx(rows.groupby("year")["estimate"].max().mean())
    assert one(fit, "natural_mortality") == 0.32
