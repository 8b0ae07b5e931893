"""Tag loss and reporting, and carrying their errors into a Brownie model."""

import numpy as np
import pandas as pd
import pytest

import walleye_ad as wa
from tests.support import DATASETS, grid, one, recovered, tag_data
from walleye_ad.cli import main

DOUBLES = grid(crew=["a", "b"], years_at_liberty=[0.1, 1.0, 2.5]).assign(both=400, one=0)
REWARDS = pd.DataFrame({"standard_released": [4000], "reward_released": 500, "standard": 300, "reward": 90})


@pytest.mark.outside("Lake Erie tags", "Vandergoot")
def test_the_example_gives_the_refitted_aics_and_table_2_3(tmp_path, agrees):
    assert main(["example", "tag-shedding", "--out", str(tmp_path)]) == 0
    ranks = pd.read_csv(tmp_path / "comparison.csv")
    assert ranks["K"].tolist() == [6, 8, 10, 4, 6]
    np.testing.assert_allclose(ranks["aic"], [567.21, 569.85, 572.63, 597.01, 600.79], atol=0.006)
    for name, due in (("initial_retention", [0.99, 0.99, 0.95]), ("shedding", [0.08, 0.07, 0.28])):
        found = pd.read_csv(tmp_path / f"average_{name}.csv").query("tag == 'jaw'")["estimate"]
        agrees("Table 2.3's shedding of jaw tags", found, due, absolute=0.005)


@pytest.mark.outside("Rock lobster double tags", "Independent fits")
def test_rock_lobsters_with_identical_tags_and_with_a_clip(agrees):
    data, reference = tag_data("rock_lobster_double_tag")
    names = {"months_at_liberty": "years_at_liberty", "both_tags": "both", "one_tag": "one", "both_marks": "both"}
    model, due = wa.TagShedding(recaptures=data["double_tag"].rename(columns=names)), reference["double_tag"]
    for changes, values in (
        ({}, due["immediate_and_continuous"]["independent"]),
        ({"shedding": 0}, due["immediate_only"]),
        ({"initial_retention": 1}, due["continuous_only"]),
    ):
        fit = model.replace(**changes).fit()
        assert fit.log_likelihood == pytest.approx(values["log_likelihood"], abs=1e-3)
        for name, key, error in (
            ("initial_retention",) * 2 + ("initial_retention_se",),
            ("shedding", "shedding_rate_per_month", "shedding_rate_se"),
        ):
            if name not in changes:
                agrees("Retention, shedding", one(fit, name), values[key], absolute=1e-4)
                agrees("Standard errors", one(fit, name, "se"), values[error], relative=0.02)
    clipped = wa.TagShedding(
        recaptures=data["tag_and_clip"].rename(columns=names),
        initial_retention=wa.Fixed(1, where={"tag": "clip"}),
        shedding=wa.Fixed(0, where={"tag": "clip"}),
    ).fit()
    assert clipped.on_boundary == ("shedding[tag=tag]",)
    assert clipped.table("initial_retention")["estimate"][1] == pytest.approx(487 / 506)
    assert clipped.log_likelihood == pytest.approx(
        reference["tag_and_clip"]["immediate_only"]["log_likelihood"], abs=1e-3
    )


@pytest.fixture(scope="module")
def shed():
    rates = grid(crew=["a", "b"]).assign(value=[0.1, 0.3])
    model = wa.TagShedding(recaptures=DOUBLES, shedding=wa.Estimate(by="crew"))
    return model.simulate(initial_retention=0.9, shedding=rates, seed=1).fit()


def test_shedding_is_recovered_and_drawn(shed, tmp_path):
    assert recovered(shed, "initial_retention", 0.9)
    assert recovered(shed, "shedding", [0.1, 0.3])
    last = shed.table("retention").iloc[-1]
    assert last["estimate"] == pytest.approx(
        one(shed, "initial_retention") * np.exp(-2.5 * shed.table("shedding")["estimate"][1])
    )
    shed.write(tmp_path)
    assert len(shed.plot("retention").axes) == 2


def test_one_reporting_rate_is_the_ratio_estimator():
    model = wa.TagReporting(returns=REWARDS, reward_reporting=0.8)
    ratio, fit = model.ratio().iloc[0], model.fit()
    assert ratio["estimate"] == pytest.approx(0.8 * (300 / 4000) / (90 / 500)) == one(fit, "reporting")
    assert one(fit, "reporting", "se") == pytest.approx(ratio["estimate"] * np.sqrt(1 / 300 + 1 / 90))
    random = np.random.default_rng(1)
    drawn = 0.8 * (random.binomial(4000, 0.075, 10**5) / 4000) / (random.binomial(500, 0.18, 10**5) / 500)
    assert ratio["se"] == pytest.approx(drawn.std(), rel=0.04)
    eastern = wa.load(DATASETS / "erie_reporting/model.toml").ratio(["basin", "fleet"]).iloc[1]
    assert round(eastern["estimate"], 2) == 0.39  # as the paper has it


@pytest.mark.slow
def test_yearly_effects_are_a_mixed_logistic_regression_and_are_recovered():
    rows = grid(year=range(1990, 2030), fleet=["net", "rod"]).merge(REWARDS.assign(standard=30, reward=10), how="cross")
    model = wa.TagReporting(
        returns=rows.assign(reward_released=3000, standard_released=24000),
        reporting=wa.Estimate(by=["fleet", "year"], random="independent"),
    )
    fit = model.simulate(
        reporting_mean=grid(fleet=["net", "rod"]).assign(value=[0.15, 0.5]), reporting_sd=0.4, seed=1
    ).fit()
    assert recovered(fit, "reporting_mean", [0.15, 0.5])
    assert recovered(fit, "reporting_sd", 0.4)
    terms = "0 + fleet + offset(log(standard_released / reward_released)) + (1 | fleet:year)"
    mixed = wa.MixedModel(f"prop(standard, standard + reward) ~ {terms}", fit.model.data["returns"], "binomial").fit(
        errors=False
    )
    assert fit.log_likelihood == pytest.approx(mixed.log_likelihood, abs=1e-5)


@pytest.mark.slow
def test_the_reporting_example_ranks_eleven_models(tmp_path):
    assert main(["example", "tag-reporting", "--out", str(tmp_path)]) == 0
    ranks = pd.read_csv(tmp_path / "simulated_comparison.csv")
    assert ranks["model"].str.contains("fleet").tolist() == [True] * 6 + [False] * 5  # as in Table 2.5
    average = pd.read_csv(tmp_path / "simulated_average.csv").sort_values(["release_year", "fleet"])
    assert (np.abs(average["estimate"] - [0.17, 0.55, 0.10, 0.33]) < 2 * average["se"]).all()


@pytest.mark.slow
def test_carried_errors_are_those_of_the_fit_and_widen_those_of_mortality(shed, tmp_path):
    reported = wa.TagReporting(returns=REWARDS).fit()
    releases = grid(year=range(2001, 2009), crew=["a"]).assign(released=20_000)

    def brownie(errors):
        carried = {name: shed.carry(name, errors=errors) for name in ("initial_retention", "shedding")}
        carried["shedding"] = shed.carry("shedding", {"crew": "a"}, errors=errors)
        return wa.Brownie(
            releases=releases,
            reporting=reported.carry("reporting", errors=errors),
            fishing_mortality=wa.Estimate(),
            **carried,
        )

    known, uncertain = (
        brownie(errors).simulate(fishing_mortality=0.3, natural_mortality=0.25, seed=1).fit()
        for errors in (False, True)
    )
    assert uncertain.status == "converged"
    assert uncertain.model.data["recoveries"].equals(known.model.data["recoveries"])
    assert one(uncertain, "reporting", "se") == pytest.approx(one(reported, "reporting", "se"), rel=0.02)
    # By the delta method: M's slopes in what was carried, from refits, and the covariance of the two source fits.
    values = {name: one(known, name) for name in ("initial_retention", "shedding", "reporting")}
    refits = [known.model.replace(**{name: value * 1.001}).fit() for name, value in values.items()]
    slopes = np.array([one(each, "natural_mortality") - one(known, "natural_mortality") for each in refits]) / 1e-3
    slopes[0] *= 1 - values["initial_retention"]
    covariance = shed.covariance.to_numpy()[:2, :2]
    added = slopes[:2] @ covariance @ slopes[:2] + slopes[2] ** 2 * reported.covariance.iloc[0, 0]
    assert one(uncertain, "natural_mortality", "se") ** 2 == pytest.approx(
        one(known, "natural_mortality", "se") ** 2 + added, rel=0.03
    )
    assert one(uncertain, "natural_mortality", "se") > 3 * one(known, "natural_mortality", "se")
    uncertain.save(tmp_path / "fit")
    assert wa.load_fit(tmp_path / "fit").model.fit().objective == pytest.approx(uncertain.objective)
    plain = known.model.replace(
        reporting=reported.table("reporting")[["estimate", "se"]].rename(columns={"estimate": "value"})
    ).fit()
    assert one(plain, "reporting", "se") == pytest.approx(one(reported, "reporting", "se"), rel=0.02)


def test_an_average_carries_its_unconditional_error(shed):
    comparison = wa.compare([shed, shed.model.replace(initial_retention=wa.Estimate(by="crew")).fit()])
    carried, average = comparison.carry("shedding"), comparison.average("shedding")
    np.testing.assert_allclose(carried["value"], average["estimate"])
    np.testing.assert_allclose(np.linalg.norm(carried.filter(like="error_"), axis=1), average["se"])


@pytest.mark.parametrize(
    ("model", "table", "message"),
    [
        (wa.TagShedding, DOUBLES.drop(columns="one"), "it needs a column 'one' for identical tags"),
        (wa.TagShedding, DOUBLES.assign(one=[0, 0, 1.5, 0, 0, 0]), "row 2: one is 1.5, which is not a whole number"),
        (wa.TagShedding, DOUBLES.assign(years_at_liberty=-1), "row 0: years_at_liberty is negative"),
        (wa.TagShedding, DOUBLES.assign(jaw_only=0, pit_only=0), "'one' is not among the counts"),
        (
            wa.TagReporting,
            REWARDS.assign(reward=501),
            "row 0: this release has more reward tags returned than released",
        ),
        (wa.TagReporting, REWARDS.assign(reward=0), "no reward tag was returned"),
        (
            wa.TagReporting,
            pd.concat([REWARDS.assign(year=1), REWARDS.assign(year=2, reward_released=9)], ignore_index=True),
            "row 1: reward_released differs",
        ),
    ],
)
def test_bad_input_is_named(model, table, message):
    with pytest.raises(wa.InputError, match=message):
        model(**{model.TABLES[0]: table})


def test_the_ratio_pools_unlike_releases_without_bias_and_needs_known_reward_reporting():
    counts = {"standard": [50, 60], "standard_released": [1000, 3000], "reward": [10, 4], "reward_released": 100}
    model = wa.TagReporting(returns=pd.DataFrame({"site": ["a", "b"], **counts}))
    assert [*model.ratio("site")["estimate"], *model.ratio()["estimate"]] == pytest.approx([0.5] * 3)
    with pytest.raises(wa.InputError, match="needs reward_reporting known"):
        model.replace(reward_reporting=wa.Estimate()).ratio()
