import jax
import jax.numpy as jnp
import numpy as np
import pytest

import walleye_ad as wa
from walleye_ad import population

RANDOM = np.random.default_rng(0)


def test_numbers_at_age_match_a_plain_loop():
    recruits, initial, survival = RANDOM.uniform(50, 90, 7), RANDOM.uniform(10, 40, 3), RANDOM.uniform(0.3, 0.9, (7, 4))
    expected = np.zeros((7, 4))
    expected[:, 0], expected[0, 1:] = recruits, initial
    for year in range(6):
        for age in range(4):
            expected[year + 1, min(age + 1, 3)] += expected[year, age] * survival[year, age]
    np.testing.assert_allclose(population.numbers_at_age(recruits, initial, survival), expected, rtol=1e-13)


def test_cohorts_match_a_plain_loop_and_movement_conserves_fish():
    steps, regions, cohorts = 5, 3, 4
    released, survival = RANDOM.uniform(1, 9, (regions, cohorts)), RANDOM.uniform(0.3, 0.9, (steps, regions, cohorts))
    movement = np.moveaxis(RANDOM.dirichlet(np.ones(regions), (steps, regions, cohorts)), -1, 2)
    expected = np.zeros((steps, regions, cohorts))
    for step, origin, to, cohort in np.ndindex(movement.shape):
        before = released[origin, cohort] if step == 0 else (expected * survival)[step - 1, origin, cohort]
        expected[step, to, cohort] += before * movement[step, origin, to, cohort]
    np.testing.assert_allclose(population.follow_cohorts(released, movement, survival), expected, rtol=1e-13)
    np.testing.assert_allclose(population.move(released, movement[0]).sum(axis=0), released.sum(axis=0))


def test_every_fish_is_caught_dies_or_survives():
    fishing, natural = RANDOM.uniform(0, 0.6, (3, 5)), RANDOM.uniform(0.1, 0.4, 5)
    total = population.total_mortality(fishing, natural)
    fates = population.exploitation(fishing, natural).sum(axis=0) + natural * population.mean_survival(total)
    np.testing.assert_allclose(fates + population.survival(total), 1, rtol=1e-14)


@pytest.mark.parametrize("total", [0.0, 1e-9, 0.99e-5, 1.01e-5])
def test_mean_survival_is_smooth_down_to_no_mortality(total):
    np.testing.assert_allclose(population.mean_survival(total), 1 - total / 2 + total**2 / 6, rtol=1e-14)
    np.testing.assert_allclose(jax.grad(population.mean_survival)(total), -0.5 + total / 3, rtol=1e-9)


@pytest.mark.parametrize("compile_", [jax.jit, wa.jit])
def test_the_parts_compose_under_jit_grad_and_vmap(compile_):
    def final_stock(fishing):
        survival = population.survival(population.total_mortality(fishing * jnp.ones((1, 6, 3)), 0.2))
        return population.numbers_at_age(jnp.full(6, 100.0), jnp.array([50.0, 20.0]), survival)[-1].sum()

    rates = np.array([0.0, 0.3, 0.8])
    slopes = compile_(jax.vmap(jax.grad(final_stock)))(rates)
    assert slopes.dtype == np.float64
    np.testing.assert_allclose(
        slopes, [(final_stock(f + 1e-6) - final_stock(f - 1e-6)) / 2e-6 for f in rates], rtol=1e-7
    )
