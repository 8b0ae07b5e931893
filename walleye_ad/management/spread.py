"""How a stock's cells lead to next year's. They are its ages, or its ages by region and group, laid flat."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..population import grow_older, move, numbers_per_recruit


class Pooled(NamedTuple):
    def older(self, survivors: Array, plus_group: bool) -> Array:
        """Next year's numbers, with NaN for its recruits."""
        return grow_older(survivors, jnp.array(jnp.nan), plus_group)

    def per_recruit(self, total: Array, plus_group: bool) -> Array:
        return numbers_per_recruit(total, plus_group)

    def recruited(self, numbers: Any, recruits: Any) -> np.ndarray:
        """For several draws."""
        return np.column_stack([recruits, numbers[:, 1:]])

    def by_age(self, amounts: Any) -> Any:
        return amounts

    def averaged(self, rates: Any, numbers: Any) -> Any:
        """By age, as the fish meet them."""
        return rates


class Regional(NamedTuple):
    """Its methods are those of `Pooled`. Numbers are of fish that have made the year's move."""

    movement: Float[Array, "region to_region group age"]
    settled: Float[Array, "region group"]  # the share of recruits

    def _shaped(self, amounts: Any) -> Any:
        return amounts.reshape(*amounts.shape[:-1], -1, *self.settled.shape[-2:])

    def older(self, survivors: Array, plus_group: bool) -> Array:
        aged = grow_older(self._shaped(survivors), jnp.zeros_like(self.settled), plus_group)
        return jax.vmap(move, (0, 3))(aged, self.movement).at[0].set(jnp.nan).ravel()

    def per_recruit(self, total: Array, plus_group: bool) -> Array:
        surviving, moving = jnp.exp(-self._shaped(total)), jnp.moveaxis(self.movement, 3, 0)

        def year(numbers: Array, rates: tuple[Array, Array]) -> tuple[Array, Array]:
            return move(numbers * rates[0], rates[1]), numbers

        oldest, younger = jax.lax.scan(year, self.settled, (surviving[:-1], moving[1:]))
        if plus_group:
            kept = (surviving[-1][:, None] * moving[-1]).T  # group, to_region, region
            oldest = jnp.linalg.solve(jnp.eye(len(oldest)) - kept, oldest.T[..., None])[..., 0].T
        return jnp.concatenate([younger, oldest[None]]).ravel()

    def recruited(self, numbers: Any, recruits: Any) -> np.ndarray:
        settled = np.reshape(self.settled, (len(numbers), -1))
        return np.column_stack([recruits[:, None] * settled, numbers[:, settled.shape[1] :]])

    def by_age(self, amounts: Any) -> Any:
        return self._shaped(amounts).sum(axis=(-2, -1))

    def by_region(self, amounts: Any) -> Any:
        return self._shaped(amounts).sum(axis=(-3, -1))

    def averaged(self, rates: Any, numbers: Any) -> Any:
        return self.by_age(rates * (numbers + 1e-30)) / self.by_age(numbers + 1e-30)


def flat(array: Any) -> Any:
    """From region, group, age and year to cell and year."""
    return array.transpose(2, 0, 1, 3).reshape(-1, array.shape[-1])
