"""A Gaussian field with any sparse precision. Its Cholesky factor is formed outside the compiled programs."""

import math
import threading
from collections.abc import Sequence
from functools import cached_property, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int
from scipy import sparse

from ...engine.laplace.cholesky import Cholesky
from ...errors import InputError
from ...likelihood.gaussian import Gaussian

_MOST_KEPT = 4


class _Factored:
    """One sum of the matrices at a time, with whatever has been asked of it."""

    def __init__(self, row: np.ndarray, column: np.ndarray, entries: np.ndarray) -> None:
        size, self.given = column.max() + 1, (row, column, entries)
        self._cholesky = Cholesky(sparse.csc_array((np.ones(len(row)), (row, column)), shape=(size, size)), {})
        self._counted, self._weights = entries * np.where(row == column, 1.0, 2.0), np.zeros(0)

    def at(self, weights: np.ndarray) -> "_Factored":
        if not np.array_equal(weights, self._weights):
            self._weights, self._factor = weights, self._cholesky.factor(weights @ self.given[2])
            vars(self).pop("_second", None)
        return self

    @cached_property
    def _second(self) -> np.ndarray:
        return self._counted @ self._factor.inverse_changes(self.given[2]).T

    def derivative(self, order: int) -> np.ndarray:
        """Of the log determinant, in the weights."""
        if not self._factor.positive:
            return np.full((len(self._weights),) * order, np.nan)
        if order:
            return self._counted @ self._factor.inverse() if order == 1 else self._second
        return np.asarray(2 * self._factor.half_log_determinant())

    def transformed(self, rows: np.ndarray, whiten: bool) -> np.ndarray:
        if not self._factor.positive:
            return np.full(rows.shape, np.nan)
        return self._factor.whitened(rows) if whiten else self._factor.deviates(rows)


_kept: list[_Factored] = []
_lock = threading.Lock()


def _on_host(what: int | str, *arrays: Any) -> np.ndarray:
    row, column, entries, weights, *field = map(np.array, arrays)
    with _lock:
        found = next((each for each in _kept if all(map(np.array_equal, each.given, (row, column, entries)))), None)
        if found is None:
            _kept[:] = [*_kept[1 - _MOST_KEPT :], found := _Factored(row, column, entries)]
        if isinstance(what, int):
            return found.at(weights).derivative(what)
        return (
            found.at(weights)
            .transformed(field[0].reshape(-1, field[0].shape[-1]), what == "whiten")
            .reshape(field[0].shape)
        )


def _called(what: int | str, shape: tuple[int, ...], *arrays: Any) -> Array:
    result = jax.ShapeDtypeStruct(shape, float)
    return jax.pure_callback(partial(_on_host, what), result, *arrays, vmap_method="sequential")


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _log_determinant(order: int, matrices: tuple[Array, ...], weights: Array) -> Array:
    """Or its derivative of this order."""
    if order > 2:
        raise InputError("the weights of a SparseField cannot depend on anything that is integrated out.")
    return _called(order, weights.shape * order, *matrices, weights)


@_log_determinant.defjvp
def _(order: int, given: tuple, changes: tuple) -> tuple[Array, Array]:
    matrices, weights = jax.lax.stop_gradient(given[0]), given[1]
    return _log_determinant(order, matrices, weights), _log_determinant(order + 1, matrices, weights) @ changes[1]


class SparseField(Gaussian):
    """Fields along the last axis, whose precision is a weighted sum of known sparse matrices. This is TMB's `GMRF`.

    Args:
        matrices: Symmetric ones, from SciPy or NumPy. Name them from outside the model's function, and not in `data`.
        weights: One for each, which may depend on the parameters. The sum must be positive definite.
        sd: It multiplies each cell.
        mean: It is then added.
    """

    row: Int[Array, " entry"]  # of the upper triangle, by columns
    column: Int[Array, " entry"]
    entries: Float[Array, "matrix entry"]
    weights: Float[Array, " matrix"]
    sd: ArrayLike
    mean: ArrayLike

    def __init__(
        self, matrices: Sequence[Any], weights: Sequence[Any], sd: ArrayLike = 1.0, mean: ArrayLike = 0.0
    ) -> None:
        given = [sparse.csr_array(each, dtype=float) for each in matrices]
        size = given[0].shape[0] if given else 0
        if len(given) != len(weights) or not size or any(each.shape != (size, size) for each in given):
            raise InputError("a SparseField needs a list of square matrices of one size, and a weight for each.")
        if any(not abs(each - each.T).max() <= 1e-10 * abs(each).max() for each in given):
            raise InputError("the matrices of a SparseField must be symmetric, and hold only finite numbers.")
        pattern = sparse.triu(sum(map(abs, given), sparse.eye_array(size)), format="csc").sorted_indices().tocoo()
        self.row, self.column = jnp.asarray(pattern.row), jnp.asarray(pattern.col)
        self.entries = jnp.asarray(np.array([each[pattern.row, pattern.col] for each in given]))
        self.weights, self.sd, self.mean = jnp.array(list(weights), float), sd, mean

    def _halved(self) -> Array:
        """The precision's upper triangle, with half of its diagonal."""
        return self.weights @ self.entries * jnp.where(self.row == self.column, 0.5, 1.0)

    def times(self, field: Array) -> Array:
        found = jnp.zeros_like(field).at[..., self.row].add(self._halved() * field[..., self.column])
        return found.at[..., self.column].add(self._halved() * field[..., self.row])

    def squares(self, field: Array) -> Array:
        return 2 * (self._halved() * field[..., self.row] * field[..., self.column]).sum()

    def log_determinant(self, shape: tuple[int, ...]) -> Array:
        found = math.prod(shape[:-1]) * _log_determinant(0, (self.row, self.column, self.entries), self.weights)
        return jnp.where(self.column[-1] + 1 == shape[-1], found, jnp.nan)

    def whitened(self, field: Array) -> Array:
        return _called("whiten", field.shape, self.row, self.column, self.entries, self.weights, field)

    def coloured(self, noise: Array) -> Array:
        return _called("colour", noise.shape, self.row, self.column, self.entries, self.weights, noise)
