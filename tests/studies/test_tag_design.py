import json

import numpy as np
import pandas as pd
import pytest

import walleye_ad as wa
from tests.support import CASES, grid, known_tags, tag_study
from walleye_ad.cli import main

REWARD = [5, wa.Fixed(100, where={"reward": "high"})]
TARGET = "natural_mortality"


@pytest.fixture(scope="module")
def design():
    return wa.TagDesign(known_tags(), tag_study(), tag_cost=4, reward=REWARD)


@pytest.fixture(scope="module")
def plan(design):
    return design.optimise(TARGET, budget=design.cost(), at_least=5)


def test_one_years_error_and_cost_have_a_closed_form():
    truth = wa.Brownie(
        releases=grid(year=[1], released=[500]), reporting=0.5, natural_mortality=0, fishing_mortality=-np.log(0.6)
    )
    design = wa.TagDesign(truth, truth.replace(fishing_mortality={}), tag_cost=2, reward=10)
    error = np.sqrt(0.2 * 0.8 / 500) / 0.5 / 0.6
    assert (design.errors("fishing_mortality")["se"].item(), design.cost()) == pytest.approx(
        (error, 500 * (2 + 10 * 0.2))
    )
    halved = design.optimise("fishing_mortality", cv=1.0001 * error / 2 / -np.log(0.6))
    assert halved.releases["released"].item() == 2000


def test_predicted_errors_and_cost_are_confirmed_by_simulation(design, plan):
    study = wa.Study(known_tags(releases=plan.releases), tag_study(), replicates=600, errors=False)
    results = study.run(progress=False)
    for name, labels in ((TARGET, ["age"]), ("movement", ["region", "to_region"])):
        scatter = results.estimates(name).groupby(labels)["estimate"].std()
        np.testing.assert_allclose(scatter, design.errors(name, plan.releases)["se"], rtol=3.5 / np.sqrt(2 * 600))
    returned = (
        pd.concat(study.model(number).data["recoveries"] for number in range(20)).groupby("reward")["recovered"].sum()
        / 20
    )
    assert 4 * plan.releases["released"].sum() + returned @ [100, 5] == pytest.approx(plan.cost, rel=0.01)


def test_no_other_way_to_spend_the_budget_does_better(design, plan):
    assert 0.999 * design.cost() < plan.cost <= design.cost()
    assert plan.cv == pytest.approx(design.errors(TARGET, plan.releases)["cv"].mean())
    assert plan.cv < design.errors(TARGET)["cv"].mean()
    kind, random = plan.releases.groupby(["region", "age", "reward"]).ngroup(), np.random.default_rng(0)
    for spread in np.repeat([0.1, 1.0], 10):
        other = plan.releases.assign(released=plan.releases["released"] * np.exp(random.normal(0, spread, 8))[kind])
        other["released"] = np.maximum(other["released"] * plan.cost / design.cost(other), 5)
        assert design.errors(TARGET, other)["cv"].mean() * np.sqrt(design.cost(other) / plan.cost) > plan.cv * (
            1 - 1e-4
        )


def test_the_least_cost_for_a_precision_is_the_budget_that_bought_it(design, plan):
    cheapest = design.optimise(TARGET, cv=plan.cv, at_least=5)
    assert cheapest.cv <= plan.cv
    assert cheapest.cost == pytest.approx(plan.cost, rel=0.002)


def test_scarce_fish_are_not_planned_for(design, plan):
    limited = design.optimise(TARGET, budget=plan.cost, at_most=wa.Fixed(50, where={"age": 2}))
    assert limited.releases.query("age == 2")["released"].max() == 50
    assert limited.cv > plan.cv
    with pytest.raises(wa.InputError, match="cannot be reached"):
        design.optimise(TARGET, cv=0.001, at_most=100)
    with pytest.raises(wa.InputError, match="fewest tags allowed cost"):
        design.optimise(TARGET, budget=10)


def test_what_a_design_cannot_determine_has_no_error(design):
    only_old = known_tags().data["releases"].query("age == 3")
    np.testing.assert_array_equal(design.errors(TARGET, only_old)["se"].isna(), [True, False])


@pytest.mark.optimised
@pytest.mark.outside("Lake Erie tags", "Vandergoot")
@pytest.mark.slow
def test_the_example_runs_the_papers_80_scenarios_and_gives_its_costs(tmp_path, agrees):
    assert main(["example", "tag-design", "--out", str(tmp_path), "--replicates", "2"]) == 0
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert (summary["fits"], summary["converged_fits"], summary["simulated"]) == (160, 160, True)
    assert summary["seconds"] > 0
    costs = pd.read_csv(tmp_path / "findings.csv").query("finding.str.contains('cost')")["predicted"]
    agrees("Chapter 4's comparisons of cost, in percent", costs, [79.5, 88, 92, 11, 14], absolute=1)
    ours, theirs = (
        pd.read_csv(path)
        for path in (tmp_path / "releases/5000-20-balanced.csv", CASES / "brownie_reward/releases.csv")
    )
    pd.testing.assert_frame_equal(ours, theirs)
    designs = pd.read_csv(tmp_path / "designs.csv", index_col="design")
    assert designs.loc["same_cost", "predicted_cv"] < designs.loc["paper", "predicted_cv"]
    assert designs.loc["same_precision", "cost"] < designs.loc["paper", "cost"]
