"""Movement among regions. Trailing axes, such as cohorts, broadcast."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float


def move(
    numbers: Float[Array, "region *#cohort"], movement: Float[Array, "region to_region *#cohort"]
) -> Float[Array, "to_region *cohort"]:
    """Numbers by region after each has sent its shares to the others."""
    return (numbers[:, None] * movement).sum(axis=0)


def follow_cohorts(
    released: Float[Array, "region *#cohort"],
    movement: Float[Array, "step region to_region *#cohort"],
    survival: Float[Array, "step region *#cohort"],
) -> Float[Array, "step region *cohort"]:
    """Numbers by region in each year after release, once they have moved and before any die.

    Fish move at the start of every year, the first included.
    """

    def year(alive: Array, rates: tuple[Array, Array]) -> tuple[Array, Array]:
        moving, surviving = rates
        moved = move(alive, moving)
        return moved * surviving, moved

    shape = jnp.broadcast_shapes(released.shape, movement.shape[2:], survival.shape[1:])
    return jax.lax.scan(year, jnp.broadcast_to(released, shape).astype(float), (movement, survival))[1]
