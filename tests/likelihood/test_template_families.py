"""The families that users' own models need, against SciPy and dense matrices."""

from functools import reduce

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import sparse, stats

import walleye_ad as wa
from walleye_ad import likelihood as lk

COUNTS = np.arange(1, 200)[:, None]


def compound(method, x):
    """A Tweedie of mean 2, dispersion 1.5 and power 1.4, as a sum over its number of gammas."""
    rate = 2**0.6 / 0.9
    parts = stats.poisson.pmf(COUNTS, rate) * method(x, 1.5 * COUNTS, scale=0.6 * 2**0.4)
    return parts.sum(axis=0), np.exp(-rate)


def inflated(x):
    return 0.3 * (x == 0) + 0.7 * stats.poisson.pmf(x, 2.5)


CELLS = {
    "t": (lk.StudentT(1.0, 2.0, 5.0), stats.t(5, 1, 2).pdf, stats.t(5, 1, 2).cdf),
    "beta": (lk.Beta(0.3, 10.0), stats.beta(3, 7).pdf, stats.beta(3, 7).cdf),
    "beta-binomial": (lk.BetaBinomial(12, 0.3, 0.1), stats.betabinom(12, 3, 7).pmf, stats.betabinom(12, 3, 7).cdf),
    "tweedie": (
        lk.Tweedie(2.0, 1.5, 1.4),
        lambda x: np.where(x == 0, *compound(stats.gamma.pdf, x)[::-1]),
        lambda x: sum(compound(stats.gamma.cdf, x)),
    ),
    "zero-inflated": (lk.ZeroInflated(lk.Poisson(2.5), 0.3), inflated, lambda x: 0.3 + 0.7 * stats.poisson.cdf(x, 2.5)),
}


@pytest.mark.parametrize("name", CELLS)
def test_density_draws_and_residuals(name):
    family, density, cumulative = CELLS[name]
    draws = np.array(jax.jit(family.sample)(jax.random.key(1), np.zeros(4000)))
    some = np.append(draws[:50], np.nan)
    assert jax.jit(family.log_density)(some) == pytest.approx(np.log(density(some[:-1])).sum())
    below, within = jax.jit(family.cumulative)(draws)
    assert within[:50] == pytest.approx(cumulative(some[:-1]))
    assert stats.kstest(np.random.default_rng(1).uniform(below, within), "uniform").pvalue > 0.01
    residuals = np.array(family.compare(draws)[2])
    assert (residuals.mean(), residuals.var()) == pytest.approx((0, 5 / 3 if name == "t" else 1), abs=0.15)


def lags(correlation, size):
    return correlation ** np.abs(np.subtract.outer(range(size), range(size)))


def steps(size):
    return sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(size, size))


COVARIANCE = np.array([[2.0, 0.5, -0.3], [0.5, 1.0, 0.2], [-0.3, 0.2, 0.7]])
FIELDS = {
    "multivariate": (lambda: lk.MultivariateNormal(1.0, COVARIANCE, 2.0), [np.eye(4), COVARIANCE]),
    "ar1": (lambda: lk.AR1(0.6, 2.0, 1.0), [lags(0.6, 4), np.eye(3)]),
    "separable": (
        lambda: lk.Separable([lk.AR1(0.6), lk.MultivariateNormal(0, COVARIANCE)], 2.0, 1.0),
        [lags(0.6, 4), COVARIANCE],
    ),
    "sparse": (
        lambda: wa.SparseField([np.eye(3), steps(3)], [0.5, 2.0], 2.0, 1.0),
        [np.eye(4), np.linalg.inv(0.5 * np.eye(3) + 2 * steps(3))],
    ),
}


@pytest.mark.parametrize("name", FIELDS)
def test_fields_have_their_covariance(name):
    family, covariance = FIELDS[name][0](), 4 * reduce(np.kron, FIELDS[name][1])
    draws = np.array(jax.vmap(family.sample, (0, None))(jax.random.split(jax.random.key(1), 1500), np.zeros((4, 3))))
    due = stats.multivariate_normal(np.ones(12), covariance)
    assert family.log_density(draws[0]) == pytest.approx(due.logpdf(draws[0].ravel()))
    assert np.abs(np.cov(draws.reshape(-1, 12).T) - covariance).max() < 0.12 * covariance.max()
    misses = draws[0].ravel() - 1
    assert np.square(family.compare(draws[0])[2]).sum() == pytest.approx(misses @ np.linalg.solve(covariance, misses))


def test_a_sparse_field_fits_as_its_dense_form_does():
    line = sparse.kronsum(steps(6), steps(6))

    def made(field):
        parameters = {"a": wa.Parameter(scale="log"), "b": wa.Parameter(scale="log"), "u": wa.Parameter(dims="cell")}
        return wa.Model(
            lambda p, d: {"u": field(p["a"], p["b"]), "y": lk.Poisson(jnp.exp(3 + p["u"]))},
            parameters,
            {
                "y": np.random.default_rng(2).poisson(
                    np.exp(3 + np.sin(np.arange(36) / 3) / 3) * np.tile([1, 1.2, 0.9], 12)
                )
            },
            dimensions={"cell": range(36)},
            integrate=["u"],
            simulated=True,
        ).fit()

    found = made(lambda a, b: wa.SparseField([np.eye(36), line], [a, b]))
    due = made(lambda a, b: lk.MultivariateNormal(0.0, jnp.linalg.inv(a * np.eye(36) + b * line.toarray())))
    assert found.status == "converged"
    assert found.parameters[["estimate", "se"]].to_numpy() == pytest.approx(
        due.parameters[["estimate", "se"]].to_numpy(), 1e-5
    )


def test_posfun_is_admbs():
    assert lk.posfun(2.0, 0.1) == (2.0, 0.0)
    assert np.array(lk.posfun(-0.3, 0.1)) == pytest.approx([0.1 / (2 + 3), 0.01 * 0.4**2])
