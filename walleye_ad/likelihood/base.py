"""What every family provides."""

from abc import abstractmethod
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray


class AbstractDistribution(eqx.Module):
    """The predicted distribution of one source of data. An observation of NaN is "not observed"."""

    measure: ClassVar[str] = "a density"  # what `log_density` is the log of. AIC compares only like with like.

    @abstractmethod
    def log_density(self, observed: Any) -> Float[Array, ""]:
        """The log-likelihood of all the observed cells."""

    @abstractmethod
    def sample(self, key: PRNGKeyArray, observed: Any) -> Any:
        """New data with the same cells observed as in `observed`."""

    @abstractmethod
    def compare(self, observed: Any) -> tuple[Array, Array, Array]:
        """For each cell: the observation, its prediction, and their difference in standard deviations."""

    def pointwise(self, observed: Any) -> Array:
        """The log density of each independent unit, by default a cell. It is 0 for any that is not observed."""
        arrays, rest = eqx.partition(self, eqx.is_array_like)
        dimensions, axis = max(observed.ndim, 1), getattr(self, "axis", None)  # along which the cells of one sample lie

        def by_unit(array: Any) -> Array:
            whole = jnp.broadcast_to(array, observed.shape)
            return (
                whole.reshape(-1, 1) if axis is None else jnp.moveaxis(whole, axis, -1).reshape(-1, whole.shape[axis])
            )

        def one(arrays: Any, observed: Array) -> Array:
            shape = [1] * dimensions
            shape[axis or 0] = -1
            return eqx.combine(jax.tree.map(lambda each: each.reshape(shape), arrays), rest).log_density(
                observed.reshape(shape)
            )

        try:
            found = jax.vmap(one)(jax.tree.map(by_unit, arrays), by_unit(observed))
        except (ValueError, TypeError, IndexError):
            raise NotImplementedError(f"{type(self).__name__} needs a method `pointwise`") from None
        # Cells that are not independent would not add up.
        return jnp.where(jnp.isclose(found.sum(), self.log_density(observed)), found, jnp.nan)

    def cumulative(self, observed: Any) -> tuple[Array, Array]:
        """For each cell, given those before it: the chance of less than was observed, and of no more.

        Both are NaN for a cell that the others determine. Quantile residuals need this.
        """
        raise NotImplementedError(f"{type(self).__name__} has no method `cumulative`")


def count_times_log(count: ArrayLike, probability: ArrayLike) -> Array:
    """count x log(probability), where a count of 0 adds nothing, even to derivatives, at probability 0.

    A count in an impossible cell gives minus infinity.
    """
    return jnp.log(jnp.where(count == 0, 1.0, probability)) * count


def standardise(difference: Array, variance: Array) -> Array:
    """A Pearson residual, which is 0 for a cell that had to be what it was."""
    return jnp.where(difference == 0, 0.0, difference / jnp.sqrt(variance))


def like(observed: Array, drawn: Array) -> Array:
    """`drawn`, with the gaps of `observed`."""
    return jnp.where(jnp.isnan(observed), jnp.nan, drawn)


def where_seen(observed: Array, values: ArrayLike, otherwise: float) -> Array:
    """`values` at the observed cells. The rest get a harmless number before any arithmetic is done."""
    return jnp.where(jnp.isnan(observed), otherwise, values)


class Weighted(AbstractDistribution):
    """A distribution whose log density, or each cell's, counts `weight` times. Draws and residuals are unchanged."""

    plain: AbstractDistribution
    weight: ArrayLike
    measure = "a weighted likelihood"

    def log_density(self, observed: Any) -> Float[Array, ""]:
        return (
            self.pointwise(observed).sum() if jnp.ndim(self.weight) else self.plain.log_density(observed) * self.weight
        )

    def pointwise(self, observed: Any) -> Array:
        return self.plain.pointwise(observed) * self.weight

    def sample(self, key: PRNGKeyArray, observed: Any) -> Any:
        return self.plain.sample(key, observed)

    def compare(self, observed: Any) -> tuple[Array, Array, Array]:
        return self.plain.compare(observed)

    def cumulative(self, observed: Any) -> tuple[Array, Array]:
        return self.plain.cumulative(observed)
