import jax.numpy as jnp
import numpy as np
import optax
import pytest

import walleye_ad as wa
from tests.support import least_squares, one, regression, rosenbrock
from walleye_ad.engine.search.bounds import Bounds
from walleye_ad.engine.search.objective import Objective


def test_it_finds_the_bottom_of_a_curved_valley():
    start = np.tile([-1.2, 1.0], 5)
    fit = wa.Model(rosenbrock, {"x": wa.Parameter(dims="i", start=start)}, dimensions={"i": range(10)}).fit()
    assert fit.converged
    np.testing.assert_allclose(fit.table("x")["estimate"], 1, atol=1e-9)


@pytest.mark.parametrize("optimiser", [optax.lbfgs(), optax.adam(0.02)], ids=["lbfgs", "adam"])
def test_another_optax_optimiser_reaches_the_same_polished_optimum(optimiser):
    model = regression()
    fit = model.fit(optimiser=optimiser)
    assert fit.converged
    assert fit.max_gradient < 1e-8
    np.testing.assert_allclose([one(fit, "intercept"), one(fit, "slope")], least_squares(model)[0], rtol=1e-9)


def test_the_optimiser_given_is_the_one_used():
    assert not regression().fit(optimiser=optax.sgd(0.0), max_steps=20, errors=False).converged


def test_parameters_of_very_different_sizes_converge():
    model = regression()
    scaled = model.replace(data={"x": model.data["x"] * 1e5, "y": model.data["y"] + 3e4})
    fit, (beta, covariance, _) = scaled.fit(), least_squares(scaled)
    np.testing.assert_allclose([one(fit, "intercept"), one(fit, "slope")], beta, rtol=1e-7)
    np.testing.assert_allclose(one(fit, "slope", "se"), np.sqrt(covariance[1, 1]), rtol=1e-5)


def test_a_later_phase_is_held_at_its_start_until_then(monkeypatch):
    searches, minimise = [], Objective.minimise
    monkeypatch.setattr(Objective, "minimise", lambda *a: searches.append(minimise(*a)) or searches[-1])
    model = regression(slope=wa.Estimate(phase=2, start=0.1), sd=wa.Estimate(phase=5, start=2.0))
    fit = model.fit()
    mean = np.mean(model.data["y"] - 0.1 * model.data["x"])
    np.testing.assert_allclose(searches[0].theta[:3], [mean, 0.1, np.log(2)], atol=1e-3)
    np.testing.assert_allclose(searches[1].theta[:3], [*least_squares(model)[0], np.log(2)], atol=1e-3)
    np.testing.assert_allclose(fit.objective, regression().fit().objective, rtol=1e-12)


def test_bounds_that_are_not_reached_change_nothing():
    bounded, plain = (
        regression(slope=wa.Estimate(bounds=(-1, 0.6)), sd=wa.Estimate(bounds=(0.1, np.inf))).fit(),
        regression().fit(),
    )
    assert bounded.status == "converged"
    np.testing.assert_allclose(bounded.covariance, plain.covariance, rtol=1e-6, atol=1e-10)


@pytest.mark.parametrize("errors", [True, False])
@pytest.mark.parametrize(("bounds", "side", "limit"), [((0.1, 0.3), "upper", 0.3), ((0.7, np.inf), "lower", 0.7)])
def test_a_bound_that_is_reached_is_named_with_its_side(bounds, side, limit, errors):
    fit, held = regression(slope=wa.Estimate(bounds=bounds)).fit(errors=errors), regression(slope=limit).fit()
    assert fit.converged
    assert fit.on_boundary == ("slope",)
    assert f"slope ({side})" in fit.status
    assert one(fit, "slope") == limit
    assert np.isnan(one(fit, "slope", "se"))
    np.testing.assert_allclose(fit.objective, held.objective, atol=1e-6)
    if errors:
        np.testing.assert_allclose(one(fit, "intercept", "se"), one(held, "intercept", "se"), rtol=1e-6)


def test_folding_stays_within_bounds_and_undoes_unfolding():
    bounds = Bounds(jnp.array([0.0, -np.inf, 2.0, -np.inf]), jnp.array([1.0, 3.0, np.inf, np.inf]))
    for u in np.linspace(-7, 9, 81):
        theta, slope = bounds.fold(jnp.full(4, u))
        np.testing.assert_allclose(slope, (bounds.fold(jnp.full(4, u + 1e-9))[0] - theta) / 1e-9, atol=1e-5)
        assert ((theta >= bounds.lower - 1e-15) & (theta <= bounds.upper + 1e-15)).all()
        np.testing.assert_allclose(bounds.fold(bounds.unfold(theta))[0], theta, atol=1e-13)


def test_a_fit_can_start_from_another():
    model = regression()
    first = model.fit()
    assert model.fit(start=first).results.solution.steps <= 1 < first.results.solution.steps
