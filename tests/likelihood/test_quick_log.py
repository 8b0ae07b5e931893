import jax
import numpy as np

import walleye_ad as wa
from walleye_ad.likelihood.quick_log import quick_log


def test_it_is_the_log_to_the_last_places():
    random = np.random.default_rng(0)
    near_one = 1 + random.normal(0, 1, 1000) * 10.0 ** random.integers(-15, -1, 1000)
    x = np.concatenate(
        [10 ** random.uniform(-300, 300, 10_000), random.uniform(0.5, 2, 10_000), near_one, [1, 0.5**0.5, 2**0.5]]
    )
    np.testing.assert_allclose(wa.jit(quick_log)(x), np.log(x), rtol=1e-15)


def test_nothing_undefined_passes_for_a_number():
    np.testing.assert_array_equal(wa.jit(quick_log)(np.array([0, -1, np.nan])), [-np.inf, -np.inf, np.nan])


def test_its_derivatives_are_exact():
    assert (jax.grad(quick_log)(4.0), jax.hessian(quick_log)(4.0)) == (0.25, -0.0625)
