import numpy as np
import pandas as pd
import pytest

import walleye_ad as wa
from tests.support import TAG_TRUTH, grid, one, tag_study
from walleye_ad.engine.evaluator import Evaluator, value_and_gradient

YEARS, AGES, REGIONS, FLEETS, SEXES = range(1, 7), [1, 2, 3], ["a", "b"], ["x", "y"], ["f", "m"]


def random_table(seed, low, high, **levels):
    table = grid(**levels)
    return table.assign(value=np.random.default_rng(seed).uniform(low, high, len(table)))


def look_up(table, **cell):
    keys = list(table.columns[:-1])
    return table["value"][(table[keys] == [cell[key] for key in keys]).all(axis=1)].item()


def plain_chances(release, rules, follow_up):
    """The chance of each return from one cohort, by Vandergoot's equations 1-3 and 6, one year at a time."""
    marks = {
        "sex": release.sex,
        "release_year": release.year,
        "release_region": release.region,
        "release_age": release.age,
    }
    alive, chances = {region: float(region == release.region) for region in REGIONS}, []
    for t, year in enumerate(range(release.year, min(release.year + follow_up, YEARS[-1] + 1))):
        now = marks | {"year": year, "age": min(release.age + t, AGES[-1])}
        alive = {
            to: sum(alive[r] * look_up(rules["movement"], **now, region=r, to_region=to) for r in REGIONS)
            for to in REGIONS
        }
        tagged = look_up(rules["initial_retention"], **now) * np.exp(-look_up(rules["shedding"], **now) * (t + 0.5))
        for region in REGIONS:
            cells = {fleet: now | {"region": region, "fleet": fleet} for fleet in FLEETS}
            fishing = {
                f: look_up(rules["fishing_mortality"], **c) * look_up(rules["selectivity"], **c)
                for f, c in cells.items()
            }
            total = sum(fishing.values()) + look_up(rules["natural_mortality"], **now, region=region)
            for fleet, cell in cells.items():
                caught = alive[region] * fishing[fleet] / total * (1 - np.exp(-total))
                chances.append(
                    marks
                    | {
                        "year": year,
                        "region": region,
                        "fleet": fleet,
                        "p": caught * tagged * look_up(rules["reporting"], **cell),
                    }
                )
            alive[region] *= np.exp(-total)
    return pd.DataFrame(chances).assign(released=release.released)


@pytest.mark.parametrize(("lives_differ", "follow_up"), [(False, 6), (True, 3)])
def test_the_likelihood_and_expected_returns_match_a_plain_loop(lives_differ, follow_up):
    by_sex = {"sex": SEXES} if lives_differ else {}
    leaving = random_table(0, 0.1, 0.5, **by_sex, year=YEARS, age=AGES, region=REGIONS)
    movement = leaving.rename(columns={"value": "leaving"}).merge(grid(to_region=REGIONS), how="cross")
    leaving = movement.pop("leaving")
    rules = {
        "movement": movement.assign(value=np.where(movement["region"] == movement["to_region"], 1 - leaving, leaving)),
        "fishing_mortality": random_table(1, 0, 0.4, year=YEARS, region=REGIONS, fleet=FLEETS),
        "selectivity": random_table(2, 0.2, 1, age=AGES, fleet=FLEETS, region=REGIONS),
        "natural_mortality": random_table(3, 0.1, 0.5, **by_sex, year=YEARS, age=AGES, region=REGIONS),
        "reporting": random_table(4, 0.2, 0.9, release_region=REGIONS, year=YEARS, fleet=FLEETS, age=AGES),
        "initial_retention": random_table(5, 0.7, 1, sex=SEXES),
        "shedding": random_table(6, 0, 0.3, release_year=[1, 2, 5], release_age=AGES),
    }
    releases = (
        grid(year=[1, 2, 5], region=REGIONS, age=[1, 3], sex=SEXES)
        .assign(released=300)
        .sample(frac=0.7, random_state=0)
    )
    recoveries = pd.concat(
        [plain_chances(release, rules, follow_up) for release in releases.itertuples()], ignore_index=True
    )
    recoveries["recovered"] = np.random.default_rng(7).poisson(recoveries["p"] * 300)
    fit = wa.Brownie(
        releases=releases, recoveries=recoveries.drop(columns=["p", "released"]), follow_up=follow_up, **rules
    ).fit(errors=False)

    cohorts = recoveries.groupby(["sex", "release_year", "release_region", "release_age"])[["p", "recovered"]].sum()
    expected = (recoveries["recovered"] * np.log(recoveries["p"])).sum() + (
        (300 - cohorts["recovered"]) * np.log(1 - cohorts["p"])
    ).sum()
    np.testing.assert_allclose(fit.log_likelihood, expected, rtol=1e-12)
    both = recoveries.merge(fit.residuals("recoveries"), how="outer")
    np.testing.assert_allclose(both["expected"], both["p"] * 300, rtol=1e-11)
    np.testing.assert_array_equal(both["observed"], both["recovered"])


@pytest.mark.parametrize("follow_up", [12, 11])
@pytest.mark.parametrize("movement_timing", ["before_fishing", "after_fishing"])
def test_a_long_study_has_one_likelihood_whether_worked_forwards_or_backwards_and_in_stretches(
    follow_up, movement_timing
):
    years, arriving = range(1, 13), grid(age=AGES, region=REGIONS, to_region=REGIONS)
    model = wa.Brownie(
        releases=grid(year=years[:-1], region=REGIONS, age=[1, 2], sex=SEXES).assign(released=300),
        movement=arriving.assign(value=[0.9, 0.1, 0.3, 0.7, 0.6, 0.4, 0.5, 0.5, 0.2, 0.8, 0.0, 1.0]),
        fishing_mortality=wa.Estimate(by=["year", "region"]),
        natural_mortality=wa.Estimate(by=["sex", "age"]),
        shedding=random_table(6, 0, 0.3, release_age=[1, 2]),
        reporting=0.6,
        last_year=12,
        ages=AGES,
        follow_up=follow_up,
        movement_timing=movement_timing,
    ).simulate(fishing_mortality=0.15, natural_mortality=0.1, seed=1)
    design = model.definition.design
    cohorts, theta = design.problem.kernel.cohorts, design.space.start + np.sin(np.arange(len(design.space.start))) / 3
    assert (len(cohorts.stretches), cohorts.can_work_backwards) == (3, follow_up == 12)
    # The padded problem is worked forwards in one stretch, and is the one that is set beside the plain loop.
    tuned, quick = (Evaluator(design.problem, padded=each).run(value_and_gradient, theta) for each in (False, True))
    np.testing.assert_allclose(tuned[0], quick[0], rtol=1e-12)
    np.testing.assert_allclose(tuned[1], quick[1][: len(theta)], rtol=1e-9, atol=1e-9)


def test_one_year_of_returns_gives_the_binomial_estimate():
    releases, recoveries = grid(year=[2000], released=[500]), grid(year=[2000], recovered=[100])
    fit = wa.Brownie(releases=releases, recoveries=recoveries, reporting=0.5, natural_mortality=0).fit()
    np.testing.assert_allclose(one(fit, "fishing_mortality"), -np.log(0.6))
    np.testing.assert_allclose(one(fit, "fishing_mortality", "se"), np.sqrt(0.2 * 0.8 / 500) / 0.5 / 0.6, rtol=1e-6)
    assert list(fit.table("fishing_mortality").columns) == ["year", "estimate", "se", "lower", "upper"]


@pytest.fixture(scope="module")
def simulated():
    return tag_study().simulate(TAG_TRUTH, seed=1)


def test_simulation_is_repeatable_and_labelled(simulated):
    again, other = (tag_study().simulate(**TAG_TRUTH, seed=seed).data["recoveries"] for seed in (1, 2))
    pd.testing.assert_frame_equal(simulated.data["recoveries"], again)
    assert not again.equals(other)
    fit = simulated.fit()
    assert again.attrs["simulated"]
    assert fit.to_dict()["simulated"]
    assert "simulated data" in repr(fit)


def test_simulating_needs_a_true_value_for_every_estimated_cell():
    with pytest.raises(
        wa.InputError, match=r"give true values for natural_mortality; the first without one is .*age=3"
    ):
        tag_study().simulate(TAG_TRUTH, natural_mortality=wa.Fixed(0.3, where={"age": 2}), seed=1)


@pytest.mark.optimised
@pytest.mark.slow
def test_intervals_cover_the_truth_95_times_in_100():
    study, replicates = tag_study(), 400
    truth = {
        "fishing_mortality": [0.1, 0.2, 0.25, 0.15],
        "natural_mortality": [0.4, 0.2],
        "selectivity": [0.5],
        "reporting": [0.4],
        "movement": [0.8, 0.2, 0.3, 0.7],
    }
    true, covered, scores = np.concatenate(list(truth.values())), [], []
    for seed in range(replicates):
        fit = study.simulate(TAG_TRUTH, seed=seed).fit()
        assert fit.status == "converged"
        table = pd.concat(fit.table(name) for name in truth).query("se > 0")
        covered.append((table["lower"] < true) & (true < table["upper"]))
        scores.append((table["estimate"] - true) / table["se"])
    np.testing.assert_allclose(np.mean(covered, axis=0), 0.95, atol=3.5 * np.sqrt(0.95 * 0.05 / replicates))
    np.testing.assert_allclose(np.mean(scores, axis=0), 0, atol=4 / np.sqrt(replicates))


def test_data_simulated_from_a_fit_average_to_its_expected_returns(simulated):
    fit = simulated.fit()
    totals = [fit.simulate(seed=seed).data["recoveries"].groupby("year")["recovered"].sum() for seed in range(100)]
    expected = fit.residuals("recoveries").groupby("year")["expected"].sum()
    assert (np.abs(np.mean(totals, axis=0) - expected) < 4 * np.sqrt(expected / 100)).all()


def test_full_tables_of_variants_line_up(simulated):
    by_age, constant = (
        simulated.replace(natural_mortality=rule).fit() for rule in (wa.Estimate(by="age"), wa.Estimate())
    )
    labels = ["reward", "year", "age", "region"]
    pd.testing.assert_frame_equal(
        by_age.table("natural_mortality", full=True)[labels], constant.table("natural_mortality", full=True)[labels]
    )
    assert (len(constant.table("natural_mortality")), len(constant.table("natural_mortality", full=True))) == (1, 40)
    assert by_age.log_likelihood > constant.log_likelihood
    assert by_age.table("shedding").iloc[0].to_list() == [0.05, 0, 0.05, 0.05]


def test_late_returns_and_cut_years_are_counted_in_the_summary(simulated):
    recoveries = simulated.data["recoveries"]
    kept = recoveries.query("year <= 2004 and year - release_year < 2")
    late = recoveries.query("year <= 2004")["recovered"].sum() - kept["recovered"].sum()
    fit = simulated.replace(last_year=2004, follow_up=2).fit(errors=False)
    by_hand = simulated.replace(
        releases=simulated.data["releases"].query("year <= 2004"), recoveries=kept, follow_up=2, last_year=None
    )
    assert fit.objective == by_hand.fit(errors=False).objective
    assert any(f"{late:,} returns came after the 2 years of follow-up" in note for note in fit.notes)
    assert any("leaves out 4,800 releases" in note for note in fit.notes)


def test_a_row_whose_likeliest_route_is_never_used_still_finds_its_boundary():
    always_swap = TAG_TRUTH["movement"].assign(value=[0, 1, 0.3, 0.7])
    model = tag_study().simulate(TAG_TRUTH, movement=always_swap, seed=3)
    fit = model.replace(movement=[{}, wa.Estimate(where={"region": "east", "to_region": "east"}, start=0.999)]).fit()
    assert fit.converged
    assert fit.on_boundary == ("movement[region=east, to_region=east]",)
    np.testing.assert_array_equal(np.isnan(fit.table("movement")["se"]), [True, True, False, False])


def test_reporting_is_confounded_with_mortality_without_reward_tags():
    model = tag_study(
        releases=tag_study().data["releases"].query("age == 3").drop(columns="age"),
        selectivity=None,
        natural_mortality={},
    )
    truth = {"fishing_mortality": 0.2, "natural_mortality": 0.2, "reporting": 0.4, "movement": TAG_TRUTH["movement"]}
    fit = model.simulate(truth, seed=1).replace(reporting={}, fishing_mortality={}).fit()
    assert not fit.converged
    assert set(fit.unidentified) == {"fishing_mortality", "natural_mortality", "reporting"}
    assert (fit.table("movement")["se"] > 0).all()


def test_years_with_no_tags_at_large_get_no_parameter():
    study = wa.Brownie(
        releases=grid(year=[2000, 2001, 2006], released=[2000]),
        last_year=2010,
        follow_up=3,
        reporting=0.5,
        natural_mortality=0.2,
        shedding=wa.Fixed(0.1, {"release_year": range(2000, 2005)}),
    )
    fit = study.simulate(fishing_mortality=0.3, seed=1).fit()
    assert fit.status == "converged"
    assert fit.table("fishing_mortality")["year"].to_list() == [2000, 2001, 2002, 2003, 2006, 2007, 2008]
    with pytest.raises(wa.InputError, match="unknown release_year 20002"):
        study.replace(shedding=wa.Estimate(blocks=[20002]))


def test_a_rule_may_name_an_age_that_only_cut_years_have():
    releases = pd.DataFrame({"year": [1, 2], "age": [2, 3], "released": 100})
    assert (
        wa.Brownie(releases=releases, reporting=1, last_year=1, selectivity=wa.Estimate(where={"age": 3})).n_parameters
        == 2
    )
