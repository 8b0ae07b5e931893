import jax.numpy as jnp
import numpy as np

from walleye_ad import observation


def test_baranov_catch_matches_fishing_hour_by_hour():
    random = np.random.default_rng(0)
    numbers, natural, fishing = (
        random.uniform(100, 900, (3, 4)),
        random.uniform(0.1, 0.4, (3, 4)),
        random.uniform(0, 0.5, (2, 3, 4)),
    )
    fishing[:, 1] = 0
    alive, caught, hours = numbers.copy(), np.zeros_like(fishing), 8760
    for _ in range(hours):
        dying = alive * -np.expm1(-(natural + fishing.sum(axis=0)) / hours)
        caught += dying * fishing / (natural + fishing.sum(axis=0))
        alive -= dying
    np.testing.assert_allclose(observation.baranov_catch(numbers, fishing, natural), caught, rtol=1e-10)


def test_a_survey_sees_the_fish_alive_when_it_is_made():
    numbers, total = jnp.array([1000.0, 400.0]), jnp.log(jnp.array([4.0, 16.0]))
    found = observation.survey_index(numbers, total, jnp.full((3, 1), 0.01), jnp.array([[0.0], [0.5], [1.0]]))
    np.testing.assert_allclose(found, [[10, 4], [5, 1], [2.5, 0.25]])


def test_each_sample_pools_from_its_own_oldest_age():
    at_age = jnp.array([[1.0, 1.0], [2.0, 2.0], [3.0, 3.0], [4.0, 4.0]])
    np.testing.assert_array_equal(observation.pool_ages(at_age, jnp.array([1, 3])).T, [[1, 9, 0, 0], [1, 2, 3, 4]])


def test_mean_age_weights_ages_by_numbers():
    at_age = jnp.array([[3.0, 0.0], [1.0, 0.0]])
    np.testing.assert_allclose(observation.mean_age(at_age, jnp.array([2.0, 6.0])), [3, 0])


def test_retention_halves_in_a_half_life():
    np.testing.assert_allclose(
        observation.tag_retention(0.9, np.log(2) / 3, jnp.array([0.0, 3.0, 6.0])), [0.9, 0.45, 0.225]
    )
