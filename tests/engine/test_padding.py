"""Spare years and rows change no number, and let an edited model use the programs of the one before."""

import numpy as np
import pandas as pd
import pytest

import walleye_ad as wa
from tests.support import (
    BIOLOGY,
    LAKE_TRUTH,
    STOCK_TRUTH,
    TAG_TRUTH,
    by_age,
    gillnets,
    grid,
    lake_study,
    stock_study,
    tag_study,
)
from walleye_ad.engine.evaluator import Evaluator, hessian_products, outcome
from walleye_ad.engine.padding import cropped
from walleye_ad.engine.programs.program import shape_of

WEIGHTS = {name: by_age(values) for name, values in BIOLOGY.items()}
PRIOR = wa.Estimate(prior=wa.LogNormal(0.3, 0.2))


def stock(**changes):
    return stock_study().simulate(STOCK_TRUTH, seed=1).replace(**changes)


def tags(**changes):
    releases = grid(year=range(2001, 2010), region=["east", "west"], age=[2, 3], reward=["high", "low"])
    return tag_study(releases=releases.assign(released=600)).simulate(TAG_TRUTH, seed=1).replace(**changes)


def state_space():
    random, cells = np.random.default_rng(1), grid(year=range(1990, 2010), age=[1, 2, 3, 4])
    fish = 1e4 * np.exp(random.normal(0, 0.4, 30))[cells["year"] - 1985 - cells["age"]] / cells["age"]
    seen = {name: cells.assign(**{name: fish * random.lognormal(0, 0.2, len(cells))}) for name in ("catch", "index")}
    return wa.StateSpace(
        catch_at_age=seen["catch"].assign(fleet="net"),
        index_at_age=seen["index"].assign(fleet="trawl")[8:],
        natural_mortality=0.2,
        simulated=True,
    )


def histories(animals=90, **changes):
    caught = pd.DataFrame(1 * (np.random.default_rng(1).uniform(size=(animals, 5)) < 0.4), columns=range(1, 6))
    table = caught[caught.any(axis=1)].add_prefix("occasion_").assign(length=lambda t: np.sin(t.index))
    return wa.CaptureHistories(histories=table, simulated=True, **changes)


def recruits():
    spawners = np.linspace(1, 9, 20)
    table = pd.DataFrame({"year": range(20), "spawners": spawners, "recruits": 3 + np.sin(spawners)})
    return wa.StockRecruitment(data=table, simulated=True)


def without_a_row(model):
    (name, table), *_ = model.data.items()
    return model.replace(**{name: table[:-1]})


def peeled(model):
    return model.replace(**model.definition.peeling(model.definition.years()[-2]))


# Each model, how to take data from it, and a change of rules.
MODELS = {
    "catch at age": (lambda: stock(stock_recruitment="ricker", **WEIGHTS), peeled, {"natural_mortality": PRIOR}),
    "overdispersed ages": (lambda: stock(composition="logistic_normal"), peeled, {"selectivity": 1}),
    "state space": (state_space, peeled, {"sigma": 0.3}),
    "tags": (tags, peeled, {"reporting": grid(reward=["high", "low"], fleet=["net", "rod"]).assign(value=0.5)}),
    "tags by year of release": (
        lambda: tags(reporting=wa.Estimate(by=["release_year"]), mixing=0.5, movement=wa.Estimate(blocks=[2004])),
        peeled,
        {"shedding": wa.Estimate()},
    ),
    "clumped tags": (lambda: tags(likelihood="dirichlet_multinomial", follow_up=3), peeled, {"dispersion": 0.5}),
    "integrated": (lambda: lake_study().simulate(LAKE_TRUTH, seed=1), peeled, {"natural_mortality": 0.3}),
    "distribution": (lambda: wa.datasets.model("tag-distribution"), peeled, {"natural_mortality": PRIOR}),
    "shedding": (lambda: wa.datasets.model("tag-shedding"), without_a_row, {"initial_retention": 1}),
    "reporting": (lambda: wa.datasets.model("tag-reporting"), without_a_row, {"reporting": wa.Estimate(by="fleet")}),
    "histories": (lambda: histories(variant="Mh"), without_a_row, {"capture": wa.Estimate(by=["class", "occasion"])}),
    "covariates": (lambda: histories(covariates="length"), without_a_row, {"coefficient": 0}),
    "recruits": (recruits, peeled, {"sd": 0.3}),
    "mixed": (
        lambda: wa.MixedModel("count ~ C(year) + depth + (1 | year:week)", gillnets(), "negative_binomial"),
        peeled,
        {"dispersion": 0.25},
    ),
}


@pytest.mark.parametrize("name", MODELS)
def test_a_year_less_or_a_changed_rule_leaves_the_shape_as_it_was(name):
    make, shortened, rules = MODELS[name]
    model = make()
    edits = model, shortened(model), shortened(shortened(model)), model.replace(**rules)
    assert len({shape_of(Evaluator(each.definition.design.problem).problem) for each in edits}) == 1


def test_a_year_more_leaves_the_shape_as_it_was():
    model = stock(last_year=1996, index=None, age_composition=stock().data["age_composition"].query("fleet == 'net'"))
    shapes = [
        shape_of(Evaluator(each.definition.design.problem).problem) for each in (model, model.replace(last_year=1997))
    ]
    assert shapes[0] == shapes[1]


@pytest.mark.parametrize(
    "name",
    [each if each in ("catch at age", "tags") else pytest.param(each, marks=pytest.mark.slow) for each in MODELS],
)
def test_padding_changes_no_likelihood_residual_or_derivative(name):
    make, shortened, _ = MODELS[name]
    Evaluator(make().definition.design.problem).problem  # noqa: B018  (so that the shorter model takes its sizes)
    design, random = shortened(make()).definition.design, np.random.default_rng(0)
    padded, exact = Evaluator(design.problem), Evaluator(design.problem, padded=False)
    assert shape_of(padded.problem) != shape_of(exact.problem)
    theta = design.space.start + random.normal(0, 0.05, len(design.space.start))
    directions = random.normal(size=(2, len(theta)))
    found, due = (each.run(hessian_products, theta, directions)[:, : len(theta)] for each in (padded, exact))
    np.testing.assert_allclose(found, due, rtol=1e-9, atol=1e-9, equal_nan=False)
    found, due = (each.run(outcome, theta) for each in (padded, exact))
    np.testing.assert_allclose(*([*each["log_likelihoods"].values()] for each in (found, due)), rtol=1e-12)
    for source, each in design.sources.items():
        ((ours,), (theirs,)), seen = (one["compared"][source].values() for one in (found, due)), each.layout.present
        np.testing.assert_allclose(cropped(ours[2], seen.shape)[seen], theirs[2][seen], rtol=1e-9, atol=1e-12)


def test_an_edited_assessment_compiles_nothing_for_its_tables_diagnostics_advice_or_report(compiled, tmp_path):
    def assess(model):
        fit = model.fit()
        fit.write(tmp_path)
        fit.save(tmp_path / "fit")
        wa.diagnostics.retrospective(fit, 2)
        wa.diagnostics.quantile_residuals(fit)
        stock = wa.management.Stock(fit)
        stock.reference_points()
        return stock.advise(0.2).allowable_harvest

    model = stock(**WEIGHTS)
    first = assess(model)
    compiled.clear()
    assert assess(model.replace(last_year=2004, natural_mortality=PRIOR)) != first
    assert not compiled
