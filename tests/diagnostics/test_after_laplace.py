"""What follows a fit with random effects, against closed forms and quadrature. All the data are simulated."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import walleye_ad as wa
from tests.support import one
from walleye_ad.diagnostics import laplace_check, one_step_residuals, profile
from walleye_ad.likelihood import AR1, Binomial, Normal, Poisson

N = 40


def series(errors):
    def model(p, data):
        derived = {"total": wa.Derived(jnp.exp(p["u"]).sum()), "last": wa.Derived(p["u"][-1])}
        return {
            "u": AR1(0.7, p["sd"]),
            "y": errors(p["u"] + 1),
            "variance": wa.Derived(p["sd"] ** 2, scale="log"),
            **derived,
        }

    parameters = {"sd": wa.Parameter(scale="log"), "u": wa.Parameter(dims="t")}
    design = wa.Model(model, parameters, {"y": np.ones(N)}, dimensions={"t": range(N)}, integrate=["u"])
    return design.simulate(sd=0.6, seed=3).fit()


@pytest.fixture(scope="module")
def linear():
    """With the data's covariance, and the effects' mean and covariance given the data."""
    fit = series(lambda mean: Normal(mean, 0.5))
    prior = one(fit, "sd") ** 2 * 0.7 ** np.abs(np.subtract.outer(range(N), range(N)))
    gain = prior @ np.linalg.inv(whole := prior + 0.25 * np.eye(N))
    return fit, whole, gain @ (fit.model.data["y"] - 1), prior - gain @ prior


def test_the_corrected_sum_of_lognormals(linear):
    fit, _, mean, covariance = linear
    row = fit.bias_corrected("total").iloc[0]
    assert row["uncorrected"] == pytest.approx(np.exp(mean).sum())
    assert row["estimate"] == pytest.approx(np.exp(mean) @ (1 + np.diag(covariance) / 2))


def test_the_correction_allows_for_skew():
    counts = np.array([0.0, 1, 2, 4, 9, 3])
    rule = wa.Parameter(wa.Estimate(by="site", random="independent"), "site", "log")
    parameters = {"rate": rule, "rate_sd": 0.6}
    fit = wa.Model(
        lambda p, d: {"y": Poisson(p["rate"])}, parameters, {"y": counts}, dimensions={"site": range(6)}
    ).fit()
    rates = one(fit, "rate_mean") * np.exp(0.6 * (nodes := np.linspace(-8, 8, 801)[:, None]))
    weights = stats.norm.pdf(nodes) * stats.poisson.pmf(counts, rates)
    due, table = (weights * rates).sum(axis=0) / weights.sum(axis=0), fit.bias_corrected("rate")
    assert np.abs(table["estimate"] / due - 1).max() < 0.005 < np.abs(table["uncorrected"] / due - 1).min()


def test_normal_residuals_are_those_of_the_marginal_covariance(linear):
    fit, whole, *_ = linear
    due = np.linalg.solve(np.linalg.cholesky(whole), fit.model.data["y"] - 1)
    assert list(one_step_residuals(fit).table("y")["residual"]) == pytest.approx(due, abs=1e-8)


def test_residuals_of_counts_lie_where_a_filter_on_a_grid_puts_them():
    fit = series(lambda mean: Poisson(jnp.exp(mean)))
    sd, u, found = one(fit, "sd"), np.linspace(-5, 5, 501), one_step_residuals(fit).table("y")["residual"]
    weights, step = stats.norm.pdf(u, 0, sd), stats.norm.pdf(u[:, None], 0.7 * u, sd * 0.51**0.5)
    assert len(found) == N
    for count, residual in zip(fit.model.data["y"], found, strict=True):
        below, within = (np.average(stats.poisson.cdf(k, np.exp(u + 1)), weights=weights) for k in (count - 1, count))
        assert below - 0.005 < stats.norm.cdf(residual) < within + 0.005
        weights = step @ (weights * stats.poisson.pmf(count, np.exp(u + 1)))


def test_profiles_of_derived_values(linear):
    fit, _, mean, covariance = linear
    direct, derived = (profile(fit, name, values=[0.5]).table("interval").iloc[0] for name in ("sd", "variance"))
    assert list(derived[["lower", "upper"]]) == pytest.approx(list(direct[["lower", "upper"]] ** 2), 1e-3)
    known = fit.model.replace(sd=wa.Estimate(prior=wa.LogNormal(one(fit, "sd"), 1e-3))).fit()
    found = profile(known, "last", values=[0.0]).table("interval").iloc[0]
    assert list(found[["lower", "upper"]]) == pytest.approx(
        stats.norm.interval(0.95, mean[-1], covariance[-1, -1] ** 0.5), abs=1e-3
    )


def test_the_check_passes_an_exact_approximation_and_fails_pairs_of_coins(linear):
    exact = laplace_check(linear[0], 100)
    assert (exact.cautions, exact.table("test")["p_value"].item() > 0.01) == ((), True)
    parameters = {"u": wa.Parameter(wa.Estimate(by="site", random="independent"), "site", "logit")}
    coins = wa.Model(
        lambda p, d: {"y": Binomial(2, p["u"])}, parameters, {"y": np.ones(500)}, dimensions={"site": range(500)}
    )
    poor = laplace_check(coins.simulate(u_mean=0.5, u_sd=2, seed=1).fit(), 40)
    assert "biases u_sd" in poor.cautions[0]
    assert poor.table().set_index("parameter")["bias"]["u_sd"] < 0
