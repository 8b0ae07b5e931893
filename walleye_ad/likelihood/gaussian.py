"""Normal vectors and fields, whose cells are correlated. They serve for data and for random effects alike."""

import math
from abc import abstractmethod
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jax.scipy.special import ndtr
from jaxtyping import Array, ArrayLike, PRNGKeyArray

from .base import AbstractDistribution


class Gaussian(AbstractDistribution):
    """`mean` plus `sd` times a correlated field, with no gaps. Each residual is given those before it."""

    if TYPE_CHECKING:  # each family has them among its own fields

        def __getattr__(self, name: str) -> Any: ...

    @abstractmethod
    def times(self, field: Array) -> Array:
        """The field's precision, times it."""

    @abstractmethod
    def log_determinant(self, shape: tuple[int, ...]) -> Array:
        """Of the precision of a field of this shape."""

    @abstractmethod
    def whitened(self, field: Array) -> Array:
        """Independent standard normals."""

    @abstractmethod
    def coloured(self, noise: Array) -> Array:
        """The reverse."""

    def squares(self, field: Array) -> Array:
        """The field's quadratic form in its precision. It is the library's own, and may change."""
        return jnp.square(self.whitened(field)).sum()

    def _density(self, observed: Array, squares: Array, log_determinant: Array) -> Array:
        log_sd = jnp.log(self.sd)
        spread = log_sd.sum() * (observed.size / log_sd.size) + observed.size * math.log(2 * math.pi) / 2
        return (log_determinant - squares) / 2 - spread

    def log_density(self, observed: Array) -> Array:
        squares = self.squares((observed - self.mean) / self.sd)
        return self._density(observed, squares, self.log_determinant(observed.shape))

    def pointwise(self, observed: Array) -> Array:
        return self.log_density(observed)[None]

    def sample(self, key: PRNGKeyArray, observed: Array) -> Array:
        return self.coloured(jax.random.normal(key, observed.shape)) * self.sd + self.mean

    def compare(self, observed: Array) -> tuple[Array, Array, Array]:
        return observed, jnp.broadcast_to(self.mean, observed.shape), self.whitened((observed - self.mean) / self.sd)

    def cumulative(self, observed: Array) -> tuple[Array, Array]:
        return (ndtr(self.compare(observed)[2]),) * 2


@jax.custom_jvp
def _inverted(covariance: Array) -> tuple[Array, Array]:
    """The precision and its log determinant. Their derivatives of any order are mere products of matrices."""
    root = jnp.linalg.cholesky(covariance)
    inverse = solve_triangular(root, jnp.eye(len(root)), lower=True)
    return inverse.T @ inverse, -2 * jnp.log(jnp.diag(root)).sum()


@_inverted.defjvp
def _(given: tuple[Array], changes: tuple[Array]) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    (precision, log_determinant), change = _inverted(*given), (changes[0] + changes[0].T) / 2
    return (precision, log_determinant), (-precision @ change @ precision, -(precision * change).sum())


class MultivariateNormal(Gaussian):
    """Vectors along the last axis, with this `covariance`. Each cell is then multiplied by its `sd`."""

    mean: ArrayLike
    covariance: ArrayLike
    sd: ArrayLike = 1.0

    def _root(self) -> Array:
        return jnp.linalg.cholesky(self.covariance)

    def times(self, field: Array) -> Array:
        return field @ _inverted(jnp.asarray(self.covariance, float))[0]

    def log_determinant(self, shape: tuple[int, ...]) -> Array:
        return math.prod(shape[:-1]) * _inverted(jnp.asarray(self.covariance, float))[1]

    def whitened(self, field: Array) -> Array:
        return field @ solve_triangular(root := self._root(), jnp.eye(len(root)), lower=True).T

    def log_density(self, observed: Array) -> Array:
        (precision, log_determinant), field = (
            _inverted(jnp.asarray(self.covariance, float)),
            (observed - self.mean) / self.sd,
        )
        return self._density(observed, (field @ precision * field).sum(), field[..., 0].size * log_determinant)

    def coloured(self, noise: Array) -> Array:
        return noise @ self._root().T


class AR1(Gaussian):
    """Stationary series along the first axis, whose neighbours have this `correlation`. `sd` is that of each cell.

    So a step's own error has an sd of `sd` x sqrt(1 - correlation^2). Each series may have its own correlation.
    """

    correlation: ArrayLike
    sd: ArrayLike = 1.0
    mean: ArrayLike = 0.0

    def _fresh(self) -> Array:
        return jnp.sqrt(1 - jnp.square(self.correlation))

    def times(self, field: Array) -> Array:
        steps = self.whitened(field)[1:] / self._fresh()
        return jnp.concatenate([field[:1], steps]) - jnp.concatenate([steps * self.correlation, 0 * field[:1]])

    def log_determinant(self, shape: tuple[int, ...]) -> Array:
        return -2 * (shape[0] - 1) * jnp.broadcast_to(jnp.log(self._fresh()), shape[1:]).sum()

    def whitened(self, field: Array) -> Array:
        return jnp.concatenate([field[:1], (field[1:] - field[:-1] * self.correlation) / self._fresh()])

    def coloured(self, noise: Array) -> Array:
        def step(before: Array, error: Array) -> tuple[Array, Array]:
            return (before * self.correlation + error * self._fresh(),) * 2

        return jnp.concatenate([noise[:1], jax.lax.scan(step, noise[0], noise[1:])[1]])


class Separable(Gaussian):
    """A field whose covariance is the product of one for each of its axes, as in `[AR1(0.5), AR1(0.8)]`."""

    parts: Sequence[Gaussian]
    sd: ArrayLike = 1.0
    mean: ArrayLike = 0.0

    def __check_init__(self) -> None:
        for part in self.parts:
            if not (
                isinstance(part.sd, int | float)
                and isinstance(part.mean, int | float)
                and (part.sd, part.mean) == (1, 0)
            ):
                raise ValueError("the parts of a Separable take no mean or sd. Give those to the whole.")

    def _by_axis(self, field: Array, method: Callable[[Gaussian, Array], Array]) -> Array:
        if len(self.parts) != field.ndim:
            raise ValueError(f"Separable has {len(self.parts)} parts, for an array of {field.ndim} axes.")
        for axis, part in enumerate(self.parts):
            own = 0 if isinstance(part, AR1) else -1
            field = jnp.moveaxis(method(part, jnp.moveaxis(field, axis, own)), own, axis)
        return field

    def times(self, field: Array) -> Array:
        return self._by_axis(field, lambda part, cells: part.times(cells))

    def squares(self, field: Array) -> Array:
        return (field * self.times(field)).sum()

    def log_determinant(self, shape: tuple[int, ...]) -> Array:
        each = [
            part.log_determinant((size,)) * (math.prod(shape) / size)
            for part, size in zip(self.parts, shape, strict=True)
        ]
        return jnp.stack(each).sum()

    def whitened(self, field: Array) -> Array:
        return self._by_axis(field, lambda part, cells: part.whitened(cells))

    def coloured(self, noise: Array) -> Array:
        return self._by_axis(noise, lambda part, cells: part.coloured(cells))
