"""A logarithm that the CPU compiler can vectorise. Its own calls the C library once for each number."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

_ROOT_HALF = np.float64(math.sqrt(0.5)).view(np.int64)
_TWO_TO_52 = np.float64(2.0**52).view(np.int64)


@jax.custom_jvp
def quick_log(x: Array) -> Array:
    """log(x) for finite x, to a few units in the last place. It is minus infinity at 0 and below."""
    bits = jax.lax.bitcast_convert_type(x, jnp.int64)
    # x = m 2^(k - 1024), with m within a factor of root 2 of 1, where the series for atanh converges fast.
    k = jax.lax.shift_right_logical(bits - _ROOT_HALF + (1024 << 52), jnp.int64(52))
    m = jax.lax.bitcast_convert_type(bits - ((k - 1024) << 52), jnp.float64)
    power = jax.lax.bitcast_convert_type(k | _TWO_TO_52, jnp.float64) - (2.0**52 + 1024)
    s = (m - 1) / (m + 1)
    series = jnp.zeros_like(s)
    for odd in range(21, 0, -2):
        series = series * (s * s) + 2 / odd
    return jnp.where(x <= 0, -jnp.inf, power * math.log(2) + s * series + 0 * x)


quick_log.defjvps(lambda change, _, x: change / x)
