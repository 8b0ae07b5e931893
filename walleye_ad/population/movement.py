"""Movement among regions. Trailing axes, such as cohorts, broadcast."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .abundance import grow_older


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
    return follow_by(move, released, movement, survival)[1]


def move_by_product(
    numbers: Float[Array, "region *cohort"], movement: Float[Array, "region to_region *#cohort"]
) -> Array:
    """As `move`, by matrix products. They are library code, and so the faster in a quickly compiled program."""
    axes = list(range(2, movement.ndim))
    own = [axis for axis in axes if movement.shape[axis] > 1]
    matrices = movement.squeeze(tuple(set(axes) - set(own)))
    return jnp.einsum(numbers, [0, *axes], matrices, [0, 1, *own], [1, *axes])


def follow_by(
    moved_by: Callable[[Array, Array], Array], released: Array, movement: Array, survival: Array
) -> tuple[Array, Array]:
    """Those that outlive the last year, and `follow_cohorts`, with either way to move."""

    def year(alive: Array, rates: tuple[Array, Array]) -> tuple[Array, Array]:
        moving, surviving = rates
        moved = moved_by(alive, moving)
        return moved * surviving, moved

    shape = jnp.broadcast_shapes(released.shape, movement.shape[2:], survival.shape[1:])
    return jax.lax.scan(year, jnp.broadcast_to(released, shape).astype(float), (movement, survival))


def numbers_by_region(
    recruits: Float[Array, "#region group year"],
    initial: Float[Array, "#region group age-1"],
    movement: Float[Array, "#region to_region #group #age #year"],
    survival: Float[Array, "region group age year"],
    plus_group: bool = True,
) -> tuple[Float[Array, "#region group age year"], Float[Array, "region group age year"]]:
    """Each year's first numbers, before they move and after. `recruits` have yet to move, and `initial` fish have.

    If the first axis of those has length 1, each group gathers in one place every year, as to spawn, and all move
    from there.
    """

    def year(gathered: Array, rates: tuple[Array, Array, Array]) -> tuple[Array, tuple[Array, Array]]:
        moving, surviving, coming = rates
        moved = move(gathered, moving)
        left = moved * surviving
        left = left.sum(axis=0, keepdims=True) if len(coming) == 1 else left
        return jnp.moveaxis(grow_older(jnp.moveaxis(left, 2, 0), coming, plus_group), 0, 2), (gathered, moved)

    if len(recruits) == len(survival):
        moved = (jnp.arange(survival.shape[2])[:, None] > 0) & (jnp.arange(survival.shape[3]) == 0)
        movement = jnp.where(moved, jnp.eye(len(survival))[:, :, None, None, None], movement)
    movement = jnp.broadcast_to(movement, (*movement.shape[:-1], survival.shape[-1]))
    rates = tuple(jnp.moveaxis(each, -1, 0) for each in (movement, survival, jnp.roll(recruits, -1, axis=-1)))
    before, after = jax.lax.scan(year, jnp.concatenate([recruits[..., :1], initial], axis=-1), rates)[1]  # type: ignore[arg-type]
    return jnp.moveaxis(before, 0, -1), jnp.moveaxis(after, 0, -1)
