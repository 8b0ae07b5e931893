"""Acoustic tags beside jaw tags. All the data are simulated."""

import numpy as np
import pandas as pd
import pytest

import walleye_ad as wa
from tests.support import LAKE_TRUTH, TAG_TRUTH, grid, known_tags, lake_study, recovered, tag_study

MOVES, F = np.array([[0.8, 0.2], [0.3, 0.7]]), np.array([0.3, 0.4])


def tagged(count=150, years=range(2001, 2006)):
    fish = grid(region=["east", "west"], age=[2, 3]).assign(reward="low", count=count)
    return fish.rename(columns={"region": years[0]}).assign(**{str(year): 0 for year in years[1:]})


def test_the_likelihood_of_a_fish_is_that_of_the_models_own_rates():
    table = tagged(1).head(1).assign(**{"2003": "west", "2004": None, "2005": None})
    fit = known_tags(histories=table, detection=0.6, recoveries=known_tags().simulate(seed=1).data["recoveries"]).fit()
    young, old = (MOVES * np.exp(-rate) for rate in (0.4 + 0.5 * F, 0.2 + F))
    due = np.log((young @ old)[0, 1] * 0.4 * 0.6)
    assert fit.components.set_index("component")["log_density"]["histories"] == pytest.approx(due)


@pytest.mark.slow
def test_they_sharpen_a_brownie_fit_by_as_much_as_the_design_foretells():
    true = known_tags(histories=tagged(), detection=0.8)
    fit = tag_study(histories=tagged()).simulate(TAG_TRUTH, detection=0.8, seed=1).fit()
    without = wa.diagnostics.leave_out(fit, ["histories"]).fits
    assert recovered(fit, "detection", 0.8)
    assert recovered(fit, "natural_mortality", [0.4, 0.2])
    design = wa.TagDesign(true, tag_study(), tag_cost=5, acoustic_cost=400)
    for name in ("natural_mortality", "movement"):
        assert list(design.errors(name)["se"]) == pytest.approx(list(fit.table(name)["se"]), rel=0.12)
        assert list(design.errors(name, acoustic=0)["se"]) == pytest.approx(
            list([*without.values()][-1].table(name)["se"]), rel=0.15
        )
    assert design.cost(acoustic=10) - design.cost(acoustic=0) == 4000
    cheap, dear = (
        wa.TagDesign(true, tag_study(), tag_cost=5, acoustic_cost=cost).optimise("movement", budget=50_000)
        for cost in (5, 5000)
    )
    assert (cheap.acoustic > 1000, dear.acoustic, cheap.cv < dear.cv) == (True, 0, True)


@pytest.mark.slow
def test_they_join_an_assessment():
    histories = tagged(300, range(1998, 2004)).drop(columns="reward")
    fit = lake_study(histories=histories, telemetry=None).simulate(LAKE_TRUTH, detection=0.7, seed=1).fit()
    assert fit.converged
    assert all(
        recovered(fit, *each)
        for each in [("detection", 0.7), ("movement", MOVES.ravel()), ("natural_mortality", [0.25, 0.35])]
    )
    assert wa.diagnostics.retrospective(fit, 3).fits[2002].converged


def test_a_fish_with_no_rates_is_refused():
    with pytest.raises(wa.InputError, match="Add a row to releases"):
        tag_study(histories=tagged().assign(reward="none"))
    with pytest.raises(wa.InputError, match="column first_year"):
        tag_study(histories=pd.DataFrame({"history": ["000"], "count": 0}))
