import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import walleye_ad as wa
from tests.support import one, regression

FREE = wa.Estimate()


def test_rules_and_labels_work_as_in_the_built_in_models():
    def counts(p, data):
        return {
            "count": wa.likelihood.Poisson(p["rate"]),
            "total": wa.Derived(p["rate"].sum(axis=1), dims="year", scale="log"),
        }

    observed = np.array([[3, 10], [5, 14], [20, 7], [np.nan, 9]])
    rules = [wa.Estimate(by="site", blocks=[2003]), wa.Fixed(6, where={"year": 2001, "site": "reef"})]
    fit = wa.Model(
        counts,
        {"rate": wa.Parameter(rules, dims=["year", "site"], scale="log")},
        {"count": observed},
        dimensions={"year": range(2001, 2005), "site": ["reef", "river"]},
        data_dims={"count": ["year", "site"]},
    ).fit()
    np.testing.assert_allclose(fit.table("rate")["estimate"], [6, 12, 5, 12, 20, 8, 20, 8])
    np.testing.assert_allclose(fit.table("total")["se"], np.sqrt([6, 5 + 6, 20 + 4, 20 + 4]), rtol=1e-6)
    assert fit.residuals("count")[["year", "site"]].iloc[-1].to_list() == [2004, "river"]
    assert np.isnan(fit.simulate(seed=1).data["count"][3, 0])


def test_hand_written_terms_are_components():
    def two_terms(p, data):
        return {"first": jnp.sum((data["a"] - p["mean"]) ** 2) / 2, "second": (p["mean"] - 10) ** 2 / 2}

    fit = wa.Model(two_terms, {"mean": FREE}, pd.DataFrame({"a": [1, 2, 3]})).fit()
    assert (one(fit, "mean"), one(fit, "mean", "se")) == pytest.approx((4, 0.5))
    assert fit.components.set_index("component")["log_density"].to_dict() == pytest.approx({"first": -7, "second": -18})
    with pytest.raises(wa.InputError, match="cannot simulate"):
        fit.simulate(seed=1)


def test_what_a_function_reads_from_its_surroundings_is_taken_when_the_model_is_made():
    notebook = {"y": np.array([1.0, 3.0]), "shift": 0.0}

    def squares(p, data):
        return jnp.sum((notebook["y"] + notebook["shift"] - p["mean"]) ** 2)

    models = [wa.Model(squares, {"mean": FREE})]
    notebook["y"][:] = 10, 20
    models.append(wa.Model(squares, {"mean": FREE}))
    notebook["shift"] = 1e-3
    models.append(wa.Model(squares, {"mean": FREE}))
    assert [one(model.fit(), "mean") for model in models] == pytest.approx([2, 15, 15.001], abs=1e-9)


def test_models_of_one_function_and_shape_share_a_compilation(caplog):
    fit = regression().fit()
    other = fit.simulate(seed=1)
    with jax.log_compiles():
        assert other.fit().converged
    assert not [record for record in caplog.records if "Compiling" in record.message]


def test_it_simulates_from_given_parameters():
    model = regression().simulate(intercept=100, slope=-2, sd=1e-9, seed=1)
    np.testing.assert_allclose(model.data["y"], 100 - 2 * np.arange(30))
    assert model.n_parameters == 3


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda p, data: data["y"] - p["m"], "must be one number"),
        (lambda p, data: {"yy": wa.likelihood.Normal(p["m"], 1.0)}, "unknown data 'yy'. Did you mean 'y'"),
        (
            lambda p, data: {"y": wa.likelihood.Normal(p["m"] * jnp.ones((3, 1)), 1.0)},
            r"has shape \(3,\), but its distribution",
        ),
        (lambda p, data: {"twice": wa.Derived(2 * p["m"])}, "no term of the likelihood"),
        (lambda p, data: {"fit": p["m"] ** 2, "m": wa.Derived(p["m"])}, "needs another name"),
    ],
)
def test_a_function_that_returns_the_wrong_thing_is_told_so(function, message):
    with pytest.raises(wa.InputError, match=message):
        wa.Model(function, {"m": FREE}, {"y": [1.0, 2.0, 3.0]})


def counting(wrapped):
    def function(p, data):
        def count():
            return jax.lax.scan(wrapped(lambda total, _: (total + jnp.exp(p["step"]), total)), 0.0, length=5)[1]

        return {"y": wa.likelihood.Normal(jax.lax.cond(p["step"] < 9, count, lambda: jnp.zeros(5)), 1.0)}

    return wa.Model(function, {"step": wa.Estimate()}, {"y": 2 * np.arange(5.0)})


@pytest.mark.optimised
def test_a_checkpoint_in_a_small_loop_compiles():
    found = counting(jax.checkpoint).fit().table("step")
    assert found[["estimate", "se"]].to_numpy()[0] == pytest.approx([np.log(2), 120**-0.5], rel=1e-5)


def test_a_barrier_is_refused_before_it_can_crash_the_compiler():
    with pytest.raises(wa.InputError, match=r"remove jax\.lax\.optimization_barrier"):
        counting(lambda step: lambda *both: jax.lax.optimization_barrier(step(*both)))


def test_rows_give_the_fit_of_the_whole_function_by_the_quick_route():
    site, x = np.arange(20).repeat(5), np.tile(np.arange(5.0), 20)

    def whole(p, data):
        return {"u": wa.likelihood.Normal(0.0, p["sd"]), "y": wa.likelihood.Poisson(jnp.exp(p["b"] * x + p["u"][site]))}

    def rows(p, data):
        return {
            "u": wa.Rows(lambda u: wa.likelihood.Normal(0.0, p["sd"]), u=p["u"]),
            "y": wa.Rows(lambda linear: wa.likelihood.Poisson(jnp.exp(linear)), linear=p["b"] * x + p["u"][site]),
        }

    parameters = {"b": wa.Parameter(), "sd": wa.Parameter(scale="log"), "u": wa.Parameter(dims="site")}
    model = wa.Model(rows, parameters, {"y": 0 * x}, dimensions={"site": range(20)}, integrate=["u"]).simulate(
        b=0.4, sd=0.5, seed=1
    )
    found, due = model.fit(), model.replace(function=whole).fit()
    assert (found.converged, found.notes) == (True, ())
    assert found.table("u").to_numpy() == pytest.approx(due.table("u").to_numpy(), abs=1e-6)


def test_a_function_with_no_second_derivative_has_a_hessian_by_differences_and_says_so():
    days = np.random.default_rng(1).gamma(3, 2, 60).round(2)

    def censored(p, data):
        late = jnp.log(jax.scipy.special.gammaincc(p["shape"], 9 / p["scale"]))
        return -jnp.where(days < 9, jax.scipy.stats.gamma.logpdf(days, p["shape"], scale=p["scale"]), late).sum()

    fit = wa.Model(censored, {name: wa.Parameter(scale="log", start=2) for name in ("shape", "scale")}).fit()
    assert (fit.converged, fit.objective) == (True, pytest.approx(132.50245))  # as by R's nlminb and pgamma
    assert "by differences" in fit.notes[0]


def test_a_likelihood_with_no_maximum_is_called_a_runaway():
    fit = wa.Model(
        lambda p, data: p["log_sd"] + p["x"] ** 2, {"log_sd": wa.Parameter(), "x": wa.Parameter(start=1)}
    ).fit()
    assert "ran far from the start in log_sd" in fit.status
