import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import walleye_ad as wa
from walleye_ad.likelihood import (
    Binomial,
    DirichletMultinomial,
    Gamma,
    LogisticNormal,
    LogNormal,
    Multinomial,
    NegativeBinomial,
    Normal,
    Poisson,
    ZeroTruncated,
)

OBSERVED = jnp.array([3.0, np.nan, 7.0, 1.0])
SEEN, MEAN = np.array([3, 7, 1]), jnp.array([2.0, 0.0, 5.5, 1.5])
WAYS = special.gammaln(12) - special.gammaln(SEEN + 1).sum()


def clumped(mean):
    return stats.nbinom(2.5, 2.5 / (2.5 + mean))


def log_ratios(values):
    return np.log(values[:2] / values[2])


FAMILIES = {
    "gamma": (lambda mean: Gamma(mean, 0.25), lambda mean: stats.gamma.logpdf(SEEN, 4, scale=mean / 4).sum()),
    "negative binomial": (lambda mean: NegativeBinomial(mean, 0.4), lambda mean: clumped(mean).logpmf(SEEN).sum()),
    "truncated poisson": (
        ZeroTruncated,
        lambda mean: (stats.poisson.logpmf(SEEN, mean) - stats.poisson.logsf(0, mean)).sum(),
    ),
    "truncated negative binomial": (
        lambda mean: ZeroTruncated(mean, 0.4),
        lambda mean: (clumped(mean).logpmf(SEEN) - clumped(mean).logsf(0)).sum(),
    ),
    "dirichlet-multinomial": (
        lambda mean: DirichletMultinomial(mean, 2.0),
        lambda mean: stats.dirichlet_multinomial.logpmf(SEEN, 5.5 * mean / mean.sum(), 11) - WAYS,
    ),
    "logistic-normal": (
        lambda mean: LogisticNormal(mean, 0.5),
        lambda mean: stats.multivariate_normal.logpdf(log_ratios(SEEN), log_ratios(mean), 0.25 * (np.eye(2) + 1)),
    ),
    "normal": (lambda mean: Normal(mean, 0.7), lambda mean: stats.norm.logpdf(SEEN, mean, 0.7).sum()),
    "lognormal": (
        lambda mean: LogNormal(mean, 0.7),
        lambda mean: stats.norm.logpdf(np.log(SEEN), np.log(mean), 0.7).sum(),
    ),
    "poisson": (Poisson, lambda mean: stats.poisson.logpmf(SEEN, mean).sum()),
    "binomial": (lambda mean: Binomial(10, mean / 10), lambda mean: stats.binom.logpmf(SEEN, 10, mean / 10).sum()),
    "multinomial": (
        Multinomial,
        lambda mean: stats.multinomial.logpmf(SEEN, 11, mean / mean.sum()) - WAYS,
    ),
}


def draws(family, observed, count=20_000):
    return wa.jit(jax.vmap(lambda key: family.sample(key, observed)))(jax.random.split(jax.random.key(0), count))


@pytest.mark.parametrize(("family", "reference"), FAMILIES.values(), ids=FAMILIES)
def test_density_matches_scipy_and_a_gap_leaves_derivatives_finite(family, reference):
    def density(mean):
        return family(mean).log_density(OBSERVED)

    value, hessian = wa.jit(lambda mean: (density(mean), jax.hessian(density)(mean)))(MEAN)
    np.testing.assert_allclose(value, reference(np.delete(MEAN, 1)), rtol=1e-12)
    assert np.isfinite(hessian).all()
    assert not hessian[1].any()


@pytest.mark.parametrize("name", FAMILIES)
@pytest.mark.optimised
def test_draws_follow_the_density_and_their_residuals_are_standard(name):
    family = FAMILIES[name][0]
    drawn = draws(family(MEAN), OBSERVED)
    assert np.isnan(drawn[:, 1]).all()

    def examined(data):
        score = jax.grad(lambda mean: family(mean).log_density(data))(MEAN)
        return family(MEAN).compare(data)[2], score, *family(MEAN).cumulative(data)

    residuals, scores, below, within = map(np.asarray, wa.jit(jax.vmap(examined))(drawn))
    residuals = np.delete(residuals, 1, axis=1)
    np.testing.assert_allclose(residuals.mean(axis=0), 0, atol=4 / np.sqrt(len(drawn)))
    np.testing.assert_allclose(residuals.std(axis=0), 1, atol=0.03)
    assert (np.abs(scores.mean(axis=0)) <= 4 * scores.std(axis=0) / np.sqrt(len(drawn))).all()
    places = below + np.random.default_rng(1).uniform(size=below.shape) * (within - below)
    places = places[:, ~np.isnan(places[0])]
    assert places.shape[1] == (2 if hasattr(family(MEAN), "axis") else 3)
    assert stats.kstest(places, "uniform").pvalue.min() > 1e-3
    assert abs(np.corrcoef(places.T)[0, 1]) < 4 / np.sqrt(len(drawn))


def test_overdispersed_families_reach_their_limits_smoothly():
    def densities(dispersion):
        counts = NegativeBinomial(np.exp(4), dispersion).log_density(jnp.array(39.0))
        return counts, DirichletMultinomial(MEAN, dispersion).log_density(OBSERVED)

    counts, samples = wa.jit(jax.vmap(densities))(np.r_[0, 1 / 6e16, np.logspace(-14, -3, 45)])
    np.testing.assert_allclose(counts[:2], -5.22991, atol=1e-5)
    np.testing.assert_allclose(samples[:2], FAMILIES["multinomial"][1](np.delete(MEAN, 1)), rtol=1e-12)
    slope = ((39 - np.exp(4)) ** 2 - 39) / 2  # of the log probability, at the Poisson limit
    np.testing.assert_allclose(counts[2:-8] - counts[0], slope * np.logspace(-14, -3, 45)[:-8], rtol=1e-2, atol=1e-12)


@pytest.mark.parametrize("name", [name for name in FAMILIES if name != "normal"])
def test_a_negative_observation_is_impossible_and_not_missing(name):
    assert wa.jit(lambda data: FAMILIES[name][0](MEAN).log_density(data))(OBSERVED.at[0].set(-1)) == -np.inf


def test_an_empty_impossible_bin_is_harmless_but_a_filled_one_is_not():
    weights = jnp.array([0.6, 0.0, 0.4])
    density = lambda w, counts: Multinomial(w).log_density(jnp.array(counts))  # noqa: E731
    np.testing.assert_allclose(density(weights, [3.0, 0, 2]), 3 * np.log(0.6) + 2 * np.log(0.4))
    assert np.isfinite(jax.hessian(density)(weights, [3.0, 0, 2])).all()
    assert density(weights, [3.0, 1, 2]) == -np.inf


def test_each_drawn_composition_sums_to_its_own_sample_size():
    sizes = np.array([200, 95.4])
    weights = np.tile(np.r_[np.arange(1.0, 14), 0], (2, 1))
    drawn = draws(Multinomial(weights), jnp.ones((2, 14)) * sizes[:, None] / 14, 200)
    np.testing.assert_allclose(drawn.sum(axis=-1), np.tile(sizes, (200, 1)))
    assert not drawn[..., -1].any()
