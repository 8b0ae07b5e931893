"""The Laplace approximation as one JAX function, for batches and optax optimisers. objective.py has its equations."""

import math
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..evaluator import numbers_in
from ..flow import TRACED
from ..problem import Problem, Vector
from ..task import Task
from .arrow import Arrow, Factor, Shape, from_products, probes
from .joint import Joint
from .mode import find_mode, positive_factor
from .ordering import Ordering, order
from .rows import LEAST_LOG_SD, RowFunction
from .rowwise import RowJoint, second

Inner = Float[Array, " effect"]


class Mode(NamedTuple):
    """The effects' mode, and their Hessian's factor there. A search starts from those of the one before."""

    effects: Inner
    factor: Factor


class Product(NamedTuple):
    """A sparse matrix, by its entries."""

    row: Int[np.ndarray, " entry"]
    column: Int[np.ndarray, " entry"]
    value: Float[np.ndarray, " entry"]

    def times(self, vector: Array, rows: int) -> Array:
        return jnp.zeros(rows).at[self.row].add(self.value * vector[self.column])


class RowHessian(eqx.Module):
    """The effects' Hessian, summed from the second derivatives of the rows."""

    functions: list[RowFunction]
    offsets: list[Float[Array, "input row"]]
    gather: Product
    summing: Product  # into an `Arrow`, laid flat; only one of each symmetric pair of entries, and half the diagonal

    def matrix(self, shape: Shape, centred: Vector, scale: Inner) -> Arrow:
        sizes = np.cumsum([each.size for each in self.offsets])
        inputs = jnp.split(self.gather.times(centred, sizes[-1]), sizes[:-1])
        seconds = [
            second.function(function, offset + part.reshape(offset.shape), jnp.eye(len(offset))[:, :, None])[2].ravel()
            for function, offset, part in zip(self.functions, self.offsets, inputs, strict=True)
        ]
        empty = Arrow.zeros(shape)
        leaves, structure = jax.tree.flatten(empty)
        ends = [sum(leaf.size for leaf in leaves[: number + 1]) for number in range(len(leaves))]
        flat = self.summing.times(jnp.concatenate(seconds), ends[-1])
        parts = [part.reshape(leaf.shape) for part, leaf in zip(jnp.split(flat, ends[:-1]), leaves, strict=True)]
        half: Arrow = jax.tree.unflatten(structure, parts)
        band, border = scale[: shape.band].reshape(shape.blocks, shape.width, 1), scale[shape.band :]
        across = jnp.swapaxes(band, 1, 2)
        return Arrow(
            (half.diagonal + jnp.swapaxes(half.diagonal, 1, 2)) * band * across,
            None if half.below is None else half.below * band * jnp.roll(across, 1, axis=0),
            half.edge * scale[: shape.band, None] * border[None],
            (half.corner + half.corner.T) * border[:, None] * border[None],
        )


class Marginal(eqx.Module):
    joint: Problem
    held: Vector  # the joint vector's entries that are neither effects nor parameters of this problem
    outer: Int[Array, " entry"]  # each entry's place among this problem's parameters, or -1
    inner: Int[Array, " entry"]  # and among the effects
    entry: Int[Array, " effect"]  # the reverse of that; -1 pads a block
    rows: RowHessian | None
    shape: Shape = eqx.field(static=True)

    @property
    def probes(self) -> int:
        """How many copies of the joint objective's work one Hessian of the effects takes."""
        return self.shape.colours if self.rows is None else 1

    @property
    def _padding(self) -> Bool[Array, " effect"]:
        return self.entry < 0

    def whole(self, theta: Vector, effects: Inner) -> Vector:
        """The joint vector."""
        rest = jnp.where(self.outer < 0, self.held, theta[jnp.maximum(self.outer, 0)])
        return jnp.where(self.inner < 0, rest, effects[jnp.maximum(self.inner, 0)])

    def _joint(self, theta: Vector, effects: Inner) -> Float[Array, ""]:
        padding = jnp.where(self._padding, effects**2 + math.log(2 * math.pi), 0.0).sum() / 2
        return self.joint.objective(self.whole(theta, effects)) + padding

    def _slope(self, theta: Vector, effects: Inner) -> Inner:
        return jax.grad(self._joint, 1)(theta, effects)

    def _hessian(self, theta: Vector, effects: Inner) -> Arrow:
        if self.rows is None:
            product = jax.linearize(partial(self._slope, theta), effects)[1]
            return from_products(self.shape, jax.vmap(product)(probes(self.shape)))
        parameters, whole = self.joint.parameters, self.whole(theta, effects)
        scales = jnp.exp(jnp.maximum(parameters.log_sd(whole), LEAST_LOG_SD))
        summed = self.rows.matrix(self.shape, whole * scales, scales[jnp.maximum(self.entry, 0)])
        return summed.plus_diagonal(1.0 * self._padding)

    def _laplace(self, theta: Vector, effects: Inner) -> tuple[Array, Factor]:
        factor = self._hessian(theta, effects).factor()
        volume = factor.half_log_determinant() - self.shape.size * math.log(2 * math.pi) / 2
        return self._joint(theta, effects) + volume, factor

    def _positive_factor(self, theta: Vector, effects: Inner) -> Factor:
        hessian = self._hessian(theta, effects)
        factor = positive_factor(
            lambda added: hessian.plus_diagonal(added).factor(), hessian.main_diagonal(), _no_factor(self.shape), TRACED
        )
        assert isinstance(factor, Factor)
        return factor

    def _gradient(self, theta: Vector, effects: Inner) -> tuple[Vector, tuple[Array, Factor]]:
        (value, factor), (direct, trace_gradient) = jax.value_and_grad(self._laplace, (0, 1), has_aux=True)(
            theta, effects
        )
        carried = factor.solve(trace_gradient)
        return direct - jax.vjp(lambda theta: self._slope(theta, effects), theta)[1](carried)[0], (value, factor)

    def _mode(self, theta: Vector, start: Mode) -> tuple[Inner, Array]:
        joint = jax.value_and_grad(partial(self._joint, theta))
        return find_mode(joint, partial(self._positive_factor, theta), start, TRACED)

    def value(self, theta: Vector, mode: Mode) -> Array:
        effects, found = self._mode(theta, mode)
        return jnp.where(found, self._laplace(theta, effects)[0], jnp.nan)

    def value_and_gradient(self, theta: Vector, mode: Mode) -> tuple[Array, Vector, Mode]:
        effects, found = self._mode(theta, mode)
        gradient, (value, factor) = self._gradient(theta, effects)
        return jnp.where(found, value, jnp.nan), gradient, Mode(effects, factor)

    def hessian_product(self, theta: Vector, mode: Mode, direction: Vector) -> Vector:
        """The Hessian times a direction. `mode` must be that at `theta`."""
        following = -mode.factor.solve(jax.jvp(lambda at: self._slope(at, mode.effects), (theta,), (direction,))[1])
        return jax.jvp(self._gradient, (theta, mode.effects), (direction, following), has_aux=True)[1]

    def mode_at(self, effects: np.ndarray, entries: np.ndarray, factor: Factor | None) -> Mode:
        """A start, from the effects that are these entries of the joint vector."""
        ordered: Any = np.zeros(self.shape.size)
        ordered[np.asarray(self.inner)[entries]] = effects
        return Mode(ordered, factor or _no_factor(self.shape))


def _no_factor(shape: Shape) -> Factor:
    blocks, width, border, coupled = shape
    square, edge, corner = (
        np.full(each, np.nan) for each in ((blocks, width, width), (shape.band, border), (border,) * 2)
    )
    arrays: list[Any] = [square, square if coupled else None, edge, corner]
    return Factor(*arrays)


def _places_in_arrow(first: np.ndarray, second: np.ndarray, shape: Shape) -> np.ndarray:
    """From the positions of pairs of effects."""
    (_, width, border, coupled), band = shape, shape.band
    low, high = np.minimum(first, second), np.maximum(first, second)
    blocks = band * width * (1 + coupled)
    return np.select(
        [high < band, low < band],
        [
            high * width + low % width + band * width * (low // width < high // width),
            blocks + low * border + high - band,
        ],
        blocks + band * border + (high - band) * border + low - band,
    )


def _row_hessian(joint: RowJoint, ordering: Ordering) -> RowHessian:
    gather, summing, (row, column) = joint.assembly.gather.tocoo(), joint.assembly.summing.tocoo(), joint.pairs
    places = _places_in_arrow(ordering.position[row], ordering.position[column], ordering.shape)
    shares = np.where(row == column, 0.5, 1.0)[summing.row]
    return RowHessian(
        [each.function for each in joint.rows],
        [each.inputs.offset.reshape(-1, each.length) for each in joint.rows],  # type: ignore[misc]
        Product(gather.row, gather.col, gather.data),
        Product(places[summing.row], summing.col, summing.data * shares),
    )


def _places(entries: np.ndarray, size: int) -> np.ndarray:
    places = np.full(size + 1, -1, np.int32)
    places[entries] = np.arange(len(entries))
    return places[:-1]


def as_marginal(task: Task, joint: Joint) -> Marginal:
    space, by_rows = task.space, isinstance(joint, RowJoint)
    if "ordering" not in joint.symbolic:
        pattern, each = (joint.pattern + joint.pattern.T).tocsr(), 0 if by_rows else 30 * numbers_in(task.problem)
        families = [np.isin(joint.inner, family) for family in space.integrated_families]
        joint.symbolic["ordering"] = order(pattern, families, each, space.sole_level("year")[joint.inner])
    ordering, size = joint.symbolic["ordering"], len(space.start)
    entry = np.full(ordering.shape.size, -1, np.int32)
    entry[ordering.position] = joint.inner
    rows = _row_hessian(joint, ordering) if isinstance(joint, RowJoint) else None
    arrays: list[Any] = [space.start, _places(space.outer, size), _places(entry, size), entry, rows, ordering.shape]
    return Marginal(task.problem, *arrays)
