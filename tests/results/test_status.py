"""A fit that cannot be trusted says so, and says why."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import walleye_ad as wa
from tests.support import STOCK_TRUTH, grid, least_squares, one, regression, stock_study
from walleye_ad.engine.direct import Direct

DATA = regression().data
FREE = wa.Estimate()


def squares(mean, data):
    return jnp.sum((data["y"] - mean) ** 2) / 2


def test_a_fit_stopped_at_once_still_gives_estimates_and_components():
    fit = regression().fit(max_steps=0)
    assert not fit.converged
    assert "after 0 steps the largest gradient is" in fit.status
    assert "sd" in fit.status
    assert "Standard errors are unavailable" in fit.status
    assert one(fit, "sd") == 1
    assert np.isnan([one(fit, "sd", "se"), one(fit, "at_ten", "se")]).all()
    np.testing.assert_allclose(fit.components["log_density"].sum(), -fit.objective)


def test_without_errors_the_status_says_that_curvature_was_not_checked():
    fit = regression().fit(errors=False)
    assert fit.converged
    assert fit.max_gradient < 1e-3
    assert "curvature was not checked" in fit.status
    assert fit.table("slope")[["se", "lower", "upper"]].isna().all(axis=None)


def test_confounded_parameters_are_named_and_the_rest_keep_their_errors():
    def product(p, data):
        mean = p["intercept"] + p["a"] * p["b"] * data["x"]
        return {
            "y": wa.likelihood.Normal(mean, p["sd"]),
            "slope": wa.Derived(p["a"] * p["b"]),
            "sum": wa.Derived(p["a"] + 2 * p["b"]),
        }

    positive = wa.Parameter(scale="log")
    fit = wa.Model(
        product, {"intercept": FREE, "a": positive, "b": positive, "sd": positive, "unused": FREE}, DATA
    ).fit()
    assert not fit.converged
    assert fit.unidentified == ("a", "b", "unused")
    assert "cannot determine or tell apart a, b, unused" in fit.status
    assert np.isnan([one(fit, name, "se") for name in ("a", "b", "unused", "sum")]).all()
    errors = np.sqrt(np.diag(least_squares(regression())[1]))
    np.testing.assert_allclose([one(fit, "intercept", "se"), one(fit, "slope", "se")], errors, rtol=1e-6)
    assert fit.covariance["a"].isna().all()


def test_a_strong_correlation_is_not_taken_for_confounding():
    model = regression(data=DATA | {"x": DATA["x"] + 20_000})
    fit = model.fit()
    assert fit.status == "converged"
    np.testing.assert_allclose(fit.covariance.iloc[:2, :2], least_squares(model)[1], rtol=1e-5)


def test_selectivity_with_no_fixed_cell_is_confounded_with_catchability():
    fit = (
        stock_study()
        .simulate(STOCK_TRUTH, seed=1)
        .replace(selectivity=wa.Estimate(by=["fleet", "age"], where={"fleet": "rod"}))
        .fit()
    )
    assert not fit.converged
    assert set(fit.unidentified) == {
        "catchability[fleet=rod]",
        *(f"selectivity[fleet=rod, age={age}]" for age in range(2, 6)),
    }
    assert (fit.table("abundance")["se"] > 0).all()
    assert (fit.table("fishing_mortality")["se"] > 0).all()


def rates(p, data):
    return {"count": wa.likelihood.Poisson(0.5 + p["rate"]), "k": wa.likelihood.Binomial(10, p["p"])}


def rate_model(counts, k, start=1.0):
    parameters = {"rate": wa.Parameter(dims="site", scale="log", start=start), "p": wa.Parameter(scale="logit")}
    return wa.Model(rates, parameters, {"count": counts, "k": float(k)}, dimensions={"site": ["reef", "river"]})


@pytest.mark.parametrize("errors", [True, False])
def test_a_rate_of_0_and_a_probability_of_1_are_boundaries_not_failures(errors):
    fit = rate_model([0, 9], 10).fit(errors=errors)
    assert fit.converged
    assert fit.on_boundary == ("rate[site=reef]", "p")
    assert "rate[site=reef] (lower), p (upper)" in fit.status
    assert (fit.table("rate")["estimate"][0], one(fit, "p")) == (0, 1)
    np.testing.assert_allclose(fit.table("rate")["se"], [np.nan, 3 if errors else np.nan], rtol=1e-6)


def test_a_parameter_started_in_a_flat_tail_is_not_left_there():
    fit = rate_model([4, 9], 5, start=1e-12).fit()
    assert fit.status == "converged"
    np.testing.assert_allclose(fit.table("rate")["estimate"], [3.5, 8.5])


def test_a_saddle_is_left_for_a_minimum():
    fit = wa.Model(lambda p, data: (p["x"] ** 2 - 1) ** 2 + p["y"] ** 2, {"x": FREE, "y": FREE}).fit()
    assert fit.converged
    np.testing.assert_allclose(abs(one(fit, "x")), 1)


def test_a_likelihood_with_no_maximum_does_not_converge():
    fit = regression(data=DATA | {"y": 2 + 0.5 * DATA["x"]}).fit()
    assert not fit.converged
    assert np.isnan(one(fit, "slope", "se"))


def test_an_objective_undefined_at_the_start_is_bad_input():
    with pytest.raises(wa.InputError, match="objective is undefined at the starting values"):
        wa.Model(lambda p, data: jnp.log(p["x"] - 1), {"x": FREE}).fit()


def with_slope(slope):
    """The identity function, which claims another derivative."""
    identity = jax.custom_jvp(lambda x: x)
    identity.defjvp(lambda primal, tangent: (identity(primal[0]), slope(primal[0]) * tangent[0]))
    return identity


@pytest.mark.parametrize("errors", [True, False])
@pytest.mark.parametrize("factor", [2.0, 1.01, -1.0])
def test_a_wrong_gradient_in_a_users_model_is_caught_and_named(factor, errors):
    wrong = with_slope(lambda x: factor)
    model = wa.Model(lambda p, data: squares(p["a"] + wrong(p["b"]) * data["x"], data), {"a": FREE, "b": FREE}, DATA)
    for fit in (model.fit(errors=errors), model.fit(errors=errors)):  # the second may recall the first's check
        assert not fit.converged
        assert "the derivative check failed" in fit.status
        assert "differences of the objective, for b." in fit.status
        assert np.isnan(one(fit, "a", "se"))


def test_a_wrong_hessian_behind_a_right_gradient_is_caught():
    half_square = jax.custom_jvp(lambda x: x * x / 2)
    half_square.defjvp(
        lambda primal, tangent: (half_square(primal[0]), with_slope(lambda x: 1.02)(primal[0]) * tangent[0])
    )
    model = wa.Model(
        lambda p, data: jnp.sum(p["a"] ** 2) + half_square(p["b"] - 3),
        {"a": wa.Parameter(dims="i"), "b": FREE},
        dimensions={"i": range(60)},
    )
    assert model.fit(errors=False).converged
    assert "the Hessian disagrees with differences of the objective, for b." in model.fit().status


def test_a_wrong_cross_derivative_in_a_built_in_model_is_caught(monkeypatch):
    def spoilt(*arguments, hessian=Direct.hessian):
        matrix = hessian(*arguments)
        if len(matrix) > 7:
            matrix[[3, 7], [7, 3]] += 0.02 * np.sqrt(matrix[3, 3] * matrix[7, 7])
        return matrix

    monkeypatch.setattr(Direct, "hessian", spoilt)
    fit = stock_study().simulate(STOCK_TRUTH, seed=1).fit()
    assert not fit.converged
    assert "the Hessian disagrees" in fit.status


def test_a_wrong_derivative_of_a_derived_quantity_gives_no_error_bar():
    with pytest.warns(UserWarning, match="disagree with differences"):
        table = regression().fit().derive(lambda q: with_slope(lambda x: 1.1)(q["slope"]))
    assert table["se"].isna().all()


def test_a_rate_with_no_finite_best_value_is_called_infinite():
    fit = wa.Model(lambda p, data: 50 / (1 + p["rate"]), {"rate": wa.Parameter(scale="log")}).fit()
    assert fit.on_boundary == ("rate",)
    assert any(note.startswith("Caution: no finite value") for note in fit.notes)


@pytest.mark.parametrize("seed", range(6))
def test_a_curved_ridge_is_confounding_whichever_side_of_it_the_search_ends(seed):
    study = wa.Brownie(
        releases=grid(year=range(8)).assign(released=800), reporting=0.6, fishing_mortality=wa.Estimate()
    )
    model = study.simulate(fishing_mortality=0.25, natural_mortality=0.25, seed=seed).replace(reporting=wa.Estimate())
    assert set(model.fit().unidentified) == {"natural_mortality", "reporting", "fishing_mortality"}


def test_an_sd_that_runs_to_0_is_named():
    fit = regression(data=DATA | {"y": 1 + 2 * DATA["x"]}).fit()
    assert not fit.converged
    assert any(note.startswith("Running to 0: sd.") for note in fit.notes)
