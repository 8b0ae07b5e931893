import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import walleye_ad as wa
from walleye_ad.likelihood import Binomial, LogNormal, Multinomial, Normal, Poisson

OBSERVED = jnp.array([3.0, np.nan, 7.0, 1.0])
SEEN, MEAN = np.array([3, 7, 1]), jnp.array([2.0, 0.0, 5.5, 1.5])
FAMILIES = {
    "normal": (lambda mean: Normal(mean, 0.7), lambda mean: stats.norm.logpdf(SEEN, mean, 0.7).sum()),
    "lognormal": (
        lambda mean: LogNormal(mean, 0.7),
        lambda mean: stats.norm.logpdf(np.log(SEEN), np.log(mean), 0.7).sum(),
    ),
    "poisson": (Poisson, lambda mean: stats.poisson.logpmf(SEEN, mean).sum()),
    "binomial": (lambda mean: Binomial(10, mean / 10), lambda mean: stats.binom.logpmf(SEEN, 10, mean / 10).sum()),
    "multinomial": (
        Multinomial,
        lambda mean: (
            stats.multinomial.logpmf(SEEN, 11, mean / mean.sum())
            - special.gammaln(12)
            + special.gammaln(SEEN + 1).sum()
        ),
    ),
}


def draws(family, observed, count=20_000):
    return wa.jit(jax.vmap(lambda key: family.sample(key, observed)))(jax.random.split(jax.random.key(0), count))


@pytest.mark.parametrize(("family", "reference"), FAMILIES.values(), ids=FAMILIES)
def test_density_matches_scipy_and_a_gap_leaves_derivatives_finite(family, reference):
    np.testing.assert_allclose(family(MEAN).log_density(OBSERVED), reference(np.delete(MEAN, 1)), rtol=1e-12)
    hessian = wa.jit(jax.hessian(lambda mean: family(mean).log_density(OBSERVED)))(MEAN)
    assert np.isfinite(hessian).all()
    assert not hessian[1].any()


@pytest.mark.parametrize("name", FAMILIES)
def test_draws_follow_the_density_and_their_residuals_are_standard(name):
    family = FAMILIES[name][0]
    drawn = draws(family(MEAN), OBSERVED)
    assert np.isnan(drawn[:, 1]).all()
    residuals = np.delete(jax.vmap(lambda data: family(MEAN).compare(data)[2])(drawn), 1, axis=1)
    np.testing.assert_allclose(residuals.mean(axis=0), 0, atol=4 / np.sqrt(len(drawn)))
    np.testing.assert_allclose(residuals.std(axis=0), 1, atol=0.03)
    scores = jax.vmap(jax.grad(lambda mean, data: family(mean).log_density(data)), (None, 0))(MEAN, drawn)
    assert (np.abs(scores.mean(axis=0)) <= 4 * scores.std(axis=0) / np.sqrt(len(drawn))).all()


@pytest.mark.parametrize("name", ["lognormal", "poisson", "binomial", "multinomial"])
def test_a_negative_observation_is_impossible_and_not_missing(name):
    assert FAMILIES[name][0](MEAN).log_density(OBSERVED.at[0].set(-1)) == -np.inf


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
