"""A model as compiled code sees it: arrays with no labels."""

import zlib
from abc import abstractmethod
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any, NamedTuple, Protocol, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from ..likelihood import AbstractDistribution
from ..parameters.mapping import CellMap, ParameterMap
from .padding import CellMaps, Padding, padded_map
from .programs.barriers import inlined, with_barriers

Vector = Float[Array, " parameter"]
Observed = dict[str, Any]  # by source of data: an array, or the tree of them that its distribution takes


class Smooth(Protocol):
    """A tree of arrays that is a function to differentiate."""

    def objective(self, at: Array, /) -> Array: ...


class Prediction(NamedTuple):
    """All that a model says. Its likelihood, simulator and residuals follow from `data`."""

    data: dict[str, AbstractDistribution]
    derived: dict[str, Array]
    terms: dict[str, Array]  # parts of minus the log-likelihood that a user's model writes by hand
    # For a model whose years meet only through a state (see by_year.py): what each year starts with and hands on.
    states: tuple[Float[Array, "state year"], Float[Array, "state year"]] | None = None


class LinearPredictor(NamedTuple):
    """For each row, its offset plus a weighted sum of parameters on their scale of estimation."""

    offset: np.ndarray  # there may be several to a row, along its first axes
    place: np.ndarray  # in that, laid flat
    slot: np.ndarray
    weight: np.ndarray

    @classmethod
    def of(cls, offset: np.ndarray, parts: Iterable[Iterable[np.ndarray]]) -> "LinearPredictor":
        """Each part is a weight, a slot and the value where that is -1. All broadcast to one shape."""
        offset, *arrays = np.broadcast_arrays(offset, *(each for part in parts for each in part))
        weight, slot, known = (np.reshape(arrays[first::3], (-1, offset.size)) for first in range(3))
        added = np.where((slot < 0) & (weight != 0), known, 0.0) * weight
        used = np.nonzero((slot >= 0) & (weight != 0))
        return cls(offset + added.sum(axis=0).reshape(offset.shape), used[1], slot[used], weight[used])


class RowTerm(NamedTuple):
    """A part of the objective that is a sum over rows, each of which depends on only a few numbers."""

    function: Callable[..., Array]  # of one row's inputs and data, by name. It must stand at the top of its module.
    inputs: dict[str, CellMap | LinearPredictor]  # cells come on their natural scale
    data: dict[str, Any]  # trees of arrays. In these and the inputs, the row is the last axis.


class AbstractKernel(eqx.Module):
    @abstractmethod
    def predict(self, values: dict[str, Array], observed: Observed, states: Array | None = None) -> Prediction:
        """The prediction, from each quantity's cells on the natural scale.

        A kernel that reports states uses `states`, if given, in place of those that its recursion would give.
        """

    @property
    def is_linear_in_data(self) -> bool:
        """Whether the log-likelihood of several data sets' mean is the mean of theirs."""
        return False

    def observing(self, drawn: Observed, observed: Observed) -> Observed | None:
        """Another kernel's draws in the form of `observed`, or None if they cannot take it."""
        return {name: drawn[name] for name in observed} if observed.keys() <= drawn.keys() else None

    def new_states(self, values: dict[str, Array], observed: Observed, key: PRNGKeyArray) -> dict[str, Array]:
        """New cells for the quantities, all estimated as logs, that the kernel's own terms give a distribution."""
        return {}

    def new_effects(self, values: dict[str, Array], observed: Observed, key: PRNGKeyArray) -> dict[str, Array]:
        """Changes, on the scale of estimation, that give any effects the distribution of the kernel's own terms."""
        return {}

    def state_shape(self, cells: CellMaps) -> tuple[int, int] | None:
        """That of the states, for a kernel that reports them."""
        return None

    def padded(self, pad: Padding, cells: CellMaps, observed: Observed) -> tuple[Self, CellMaps, Observed] | None:
        """The same likelihood on longer axes, or None if each size needs programs of its own."""
        return None

    def row_terms(self, cells: CellMaps, observed: Observed) -> list[RowTerm] | None:
        """Minus the log-likelihood as sums over rows, if it has that form. Random effects are then far quicker."""
        return None


class Problem(eqx.Module):
    parameters: ParameterMap
    kernel: AbstractKernel
    observed: Observed

    @property
    def state_shape(self) -> tuple[int, int] | None:
        return self.kernel.state_shape(self.parameters.cells)

    def predict(self, theta: Vector, states: Array | None = None) -> Prediction:
        return self.kernel.predict(self.parameters.values(theta), self.observed, states)

    def log_likelihoods(self, prediction: Prediction) -> dict[str, Array]:
        densities = {name: family.log_density(self.observed[name]) for name, family in prediction.data.items()}
        return densities | {name: -term for name, term in prediction.terms.items()}

    def score(self, theta: Vector, prediction: Prediction) -> Float[Array, ""]:
        return -sum(self.log_likelihoods(prediction).values(), self.parameters.log_density(theta))

    def objective(self, theta: Vector) -> Float[Array, ""]:
        """Minus the log-likelihood and log prior."""
        return self.score(theta, self.predict(theta))

    def value(self, theta: Vector, mode: None) -> Array:
        """This and the next two are as for a `Marginal`. Here there are no effects, and so no `mode`."""
        return self.objective(theta)

    def value_and_gradient(self, theta: Vector, mode: None) -> tuple[Array, Vector, None]:
        """The objective and its gradient."""
        value, gradient = with_barriers(with_gradient)(self, theta)
        return value, gradient, mode

    def hessian_product(self, theta: Vector, mode: None, direction: Vector) -> Vector:
        """The Hessian times a direction."""
        return hessian_product(self, theta, direction)

    def padded(self, pad: Padding) -> "Problem":
        if (found := self.kernel.padded(pad, self.parameters.cells, self.observed)) is None:
            return self
        kernel, cells, observed = found
        return Problem(padded_map(replace(self.parameters, cells=cells), pad), kernel, observed)

    def with_new_effects(self, theta: Vector, key: PRNGKeyArray) -> Vector:
        effects, key = self.parameters.effects, jax.random.fold_in(key, zlib.crc32(b"effects"))
        theta = jnp.asarray(theta) if effects is None else effects.redrawn(theta, key)
        values = jax.tree.map(jnp.asarray, self.parameters.values(theta))
        return self._changed(theta, self.kernel.new_effects(values, self.observed, key))

    def _changed(self, theta: Vector, changes: dict[str, Array]) -> Vector:
        for name, change in changes.items():
            if (slot := self.parameters.cells[name].slot) is not None:
                moved = theta[slot] + change * jnp.exp(-self.parameters.log_sd(theta)[slot])
                theta = theta.at[jnp.where(slot < 0, len(theta), slot)].set(moved, mode="drop")
        return theta

    def with_new_states(self, theta: Vector, key: PRNGKeyArray) -> Vector:
        parameters, key = self.parameters, jax.random.fold_in(key, zlib.crc32(b"states"))
        theta = parameters.with_new_penalised(theta, jax.random.fold_in(key, 1))
        values, theta = jax.tree.map(jnp.asarray, (parameters.values(theta), theta))
        drawn = self.kernel.new_states(values, self.observed, key)
        return self._changed(theta, {name: jnp.log(cells / values[name]) for name, cells in drawn.items()})

    def sample(self, theta: Vector, key: PRNGKeyArray) -> Observed:
        """New data. Each source has its own stream, so adding one leaves the others' draws as they were."""
        return {
            name: family.sample(jax.random.fold_in(key, zlib.crc32(name.encode())), self.observed[name])
            for name, family in self.predict(theta).data.items()
        }


@inlined
def _objective(function: Smooth, at: Array) -> Array:
    return function.objective(at)


@inlined
def with_gradient(function: Smooth, at: Array) -> tuple[Array, Array]:
    """The value and the gradient. Every program of a function's derivatives starts from this one trace."""
    return jax.value_and_grad(_objective, 1)(function, at)


def hessian_product(function: Smooth, at: Array, direction: Array) -> Array:
    """The direction need only broadcast to the point."""
    return jax.jvp(lambda at: with_gradient(function, at)[1], (at,), (jnp.broadcast_to(direction, at.shape),))[1]
