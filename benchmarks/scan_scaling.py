"""Whether this jaxlib's time for a scan grows in line with its length. In 0.11.1 it grows as the square."""

import sys
from functools import partial

import jax
import jax.numpy as jnp
from peers import best_of, show

import walleye_ad as wa


@wa.jit
def stacked(steps: jax.Array) -> jax.Array:
    return jax.lax.scan(lambda state, step: (0.9 * state + step, state), jnp.zeros(10), steps)[1]


def wait_for(steps: jax.Array) -> None:
    stacked(steps).block_until_ready()


if __name__ == "__main__":
    short, long = (best_of(5, partial(wait_for, jnp.ones(count))) for count in (20_000, 200_000))
    show("A scan", [{"jax": jax.__version__, "Ten times the steps take": f"{long / short:.0f} times as long"}])
    sys.exit(long > 40 * short)
