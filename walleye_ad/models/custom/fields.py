"""A Gaussian field with any sparse precision. Its Cholesky factor is formed outside the compiled programs."""

import math
import threading
from collections.abc import Sequence
from functools import cached_property, partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int
from scipy import sparse

from ...engine.laplace.cholesky import Cholesky
from ...errors import InputError
from ...io.digest import digest
from ...likelihood.gaussian import Gaussian

_PIECE = 10_000  # numbers. JAX copies a longer argument of a callback on a thread that may itself be waiting for it.


class _Matrices:
    """The known matrices on the host, with a factor of their latest weighted sum."""

    def __init__(self, row: np.ndarray, column: np.ndarray, entries: np.ndarray) -> None:
        self._row, self._column, self._entries, self._digest = row, column, entries, digest([row, column, entries])
        self._counted, self._weights, self._lock = (
            entries * np.where(row == column, 1.0, 2.0),
            np.zeros(0),
            threading.Lock(),
        )

    def __repr__(self) -> str:
        return f"matrices {self._digest}"

    def __hash__(self) -> int:
        return hash(self._digest)

    def __eq__(self, other: object) -> bool:
        return repr(self) == repr(other)

    @cached_property
    def _cholesky(self) -> Cholesky:
        return Cholesky(sparse.csc_array((np.ones(len(self._row)), (self._row, self._column))), {})

    @cached_property
    def _second(self) -> np.ndarray:
        return self._counted @ self._factor.inverse_changes(self._entries).T

    def _derivative(self, order: int) -> np.ndarray:
        """Of the log determinant, in the weights."""
        if order:
            return self._counted @ self._factor.inverse() if order == 1 else self._second
        return np.asarray(2 * self._factor.half_log_determinant())

    def _on_host(self, what: int | str, shape: tuple[int, ...], weights: Any, *pieces: Any) -> np.ndarray:
        with self._lock:
            if not np.array_equal(weights := np.array(weights), self._weights):
                self._weights, self._factor = weights, self._cholesky.factor(weights @ self._entries)
                vars(self).pop("_second", None)
            if not self._factor.positive:
                return np.full(shape, np.nan)
            if isinstance(what, int):
                return self._derivative(what)
            return getattr(self._factor, what)(np.concatenate(pieces).reshape(-1, shape[-1])).reshape(shape)

    def called(self, what: int | str, weights: Array, field: Array | None = None) -> Array:
        """A derivative of the log determinant by its order, or a method of the factor by its name."""
        shape = weights.shape * int(what) if field is None else field.shape
        pieces = [] if field is None else jnp.split(field.ravel(), [*range(_PIECE, field.size, _PIECE)])
        result = jax.ShapeDtypeStruct(shape, float)
        return jax.pure_callback(
            partial(self._on_host, what, shape), result, weights, *pieces, vmap_method="sequential"
        )


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _log_determinant(order: int, matrices: _Matrices, weights: Array) -> Array:
    """Or its derivative of this order."""
    if order > 2:
        raise InputError("the weights of a SparseField cannot depend on anything that is integrated out.")
    return matrices.called(order, weights)


@_log_determinant.defjvp
def _(order: int, matrices: _Matrices, given: tuple, changes: tuple) -> tuple[Array, Array]:
    return _log_determinant(order, matrices, *given), _log_determinant(order + 1, matrices, *given) @ changes[0]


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
    _matrices: _Matrices = eqx.field(static=True)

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
        entries = np.array([each[pattern.row, pattern.col] for each in given])
        self.entries, self._matrices = jnp.asarray(entries), _Matrices(pattern.row, pattern.col, entries)
        self.weights, self.sd, self.mean = jnp.array(list(weights), float), sd, mean

    def _halved(self) -> Array:
        """The precision's upper triangle, with half of its diagonal."""
        return self.weights @ self.entries * jnp.where(self.row == self.column, 0.5, 1.0)

    def times(self, field: Array) -> Array:
        found = jnp.zeros_like(field).at[..., self.row].add(self._halved() * field[..., self.column])
        return found.at[..., self.column].add(self._halved() * field[..., self.row])

    def squares(self, field: Array) -> Array:
        """The field's quadratic form in its precision. It is the library's own, and may change."""
        return 2 * (self._halved() * field[..., self.row] * field[..., self.column]).sum()

    def log_determinant(self, shape: tuple[int, ...]) -> Array:
        found = math.prod(shape[:-1]) * _log_determinant(0, self._matrices, self.weights)
        return jnp.where(self.column[-1] + 1 == shape[-1], found, jnp.nan)

    def whitened(self, field: Array) -> Array:
        return self._matrices.called("whitened", self.weights, field)

    def coloured(self, noise: Array) -> Array:
        return self._matrices.called("deviates", self.weights, noise)
