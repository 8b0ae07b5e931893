"""The Laplace approximation, as a problem in the parameters that are not integrated out.

With f the joint objective, u its minimum over the effects and H its Hessian in them, the objective is
f + log det(H / 2 pi) / 2. Its derivatives follow u by the implicit function theorem, so they are exact.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .arrow import Arrow, Factor, Shape, from_products, probes
from .bfgs import rounding
from .problem import Problem, Vector

Inner = Float[Array, " effect"]
_MOST_STEPS = 300
# Squared lengths of a Newton step, in standard deviations: where a search stops, and what counts as found.
_EXACT, _FOUND = 1e-21, 1e-13


class Mode(NamedTuple):
    """The effects' mode, and their Hessian's factor there. A search starts from those of the one before."""

    effects: Inner
    factor: Factor


class Squares(eqx.Module):
    """Where each row adds to the Hessian. A row is an observation that depends on one linear combination of the
    effects, or if `separate`, a pair of states that meet in one of the kernel's terms."""

    place: Int[Array, "pair row"]  # in an `Arrow`, laid flat; only one of each symmetric pair of entries
    product: Float[Array, "pair row"]
    separate: bool = eqx.field(static=True, default=False)

    def matrix(self, shape: Shape, weights: Float[Array, " row"], scale: Inner) -> Arrow:
        empty = Arrow.zeros(shape)
        leaves, structure = jax.tree.flatten(empty)
        ends = [sum(leaf.size for leaf in leaves[: number + 1]) for number in range(len(leaves))]
        flat = jnp.zeros(ends[-1]).at[self.place.ravel()].add((self.product * weights[None]).ravel())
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


def _second_derivatives(term: Callable, states: Array) -> Array:
    """In the logs of each pair of states along the first axis."""
    count = len(states)
    product = jax.linearize(jax.grad(lambda logs: term(states * jnp.exp(logs))), jnp.zeros_like(states))[1]
    units = jnp.eye(count).reshape(count, count, *[1] * (states.ndim - 1))
    return jax.vmap(product)(jnp.broadcast_to(units, (count, *states.shape))).ravel()


class _Newton(NamedTuple):
    effects: Inner
    value: Array
    gradient: Inner
    factor: Factor
    fresh: Array  # whether the factor was formed at these effects
    step: Inner
    length: Array
    taken: Array
    done: Array


class Marginal(eqx.Module):
    joint: Problem
    held: Vector  # the joint vector's entries that are neither effects nor parameters of this problem
    outer: Int[Array, " entry"]  # each entry's place among this problem's parameters, or -1
    inner: Int[Array, " entry"]  # and among the effects
    entry: Int[Array, " effect"]  # the reverse of that; -1 pads a block
    squares: Squares | None
    shape: Shape = eqx.field(static=True)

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
        if self.squares is None:
            product = jax.linearize(partial(self._slope, theta), effects)[1]
            return from_products(self.shape, jax.vmap(product)(probes(self.shape)))
        parameters, whole, entry = self.joint.parameters, self.whole(theta, effects), jnp.maximum(self.entry, 0)
        if self.squares.separate:
            terms = self.joint.kernel.separate_terms(parameters.values(whole), self.joint.observed)
            weights = jnp.concatenate([_second_derivatives(*term) for term in terms])
            return self.squares.matrix(self.shape, weights, jnp.ones(len(entry))).plus_diagonal(1.0 * self._padding)
        weights = self.joint.kernel.weights(parameters.values(whole), self.joint.observed)
        along = (self.inner >= 0).astype(float)  # each effect has a density of its own, so one direction shows them all
        scale = jax.jvp(parameters.natural, (whole,), (along,))[1]
        own = -jax.jvp(jax.grad(parameters.log_density), (whole,), (along,))[1]
        return self.squares.matrix(self.shape, weights, scale[entry]).plus_diagonal(
            jnp.where(self._padding, 1.0, own[entry])
        )

    def _laplace(self, theta: Vector, effects: Inner) -> tuple[Array, Factor]:
        factor = self._hessian(theta, effects).factor()
        volume = factor.half_log_determinant() - self.shape.size * math.log(2 * math.pi) / 2
        return self._joint(theta, effects) + volume, factor

    def _positive_factor(self, theta: Vector, effects: Inner) -> Factor:
        """That of the Hessian, with as little added to its diagonal as makes it positive definite."""
        hessian = self._hessian(theta, effects)
        sizes = jnp.abs(hessian.main_diagonal()) + 1e-6

        def attempt(tried: tuple[Array, Factor]) -> tuple[Array, Factor]:
            return jnp.maximum(10 * tried[0], 1e-3), hessian.plus_diagonal(tried[0] * sizes).factor()

        def failed(tried: tuple[Array, Factor]) -> Array:
            return ~jnp.isfinite(tried[1].half_log_determinant()) & (tried[0] < 1e6)

        return jax.lax.while_loop(failed, attempt, (jnp.array(0.0), no_factor(self.shape)))[1]

    def _mode(self, theta: Vector, start: Mode) -> tuple[Inner, Array]:
        """The effects' mode by Newton steps, and whether it was found. A factor serves for as long as it works."""

        def advance(last: _Newton) -> _Newton:
            trial, distance = last.effects + last.length * last.step, -last.gradient @ last.step
            value, gradient = jax.value_and_grad(self._joint, 1)(theta, trial)
            accept = jnp.isfinite(value + gradient.sum()) & (
                value <= last.value - 1e-4 * last.length * distance + 100 * rounding(value)
            )
            effects, value, gradient = jax.tree.map(
                partial(jnp.where, accept), (trial, value, gradient), (last.effects, last.value, last.gradient)
            )
            step = -last.factor.solve(gradient)
            left = -gradient @ step
            gaining = left < jnp.where(last.taken == 0, jnp.inf, distance / 10)
            # Rounding error sets a floor, which a true Newton step from close by has reached.
            done = accept & ((left < _EXACT) | ((left < _FOUND) & ~gaining & (last.fresh | (left < 1e-19))))
            refresh = ~done & jnp.where(accept, ~gaining, ~last.fresh)

            def afresh() -> tuple[Factor, Inner]:
                factor = self._positive_factor(theta, effects)
                return factor, -factor.solve(gradient)

            factor, step = jax.lax.cond(refresh, afresh, lambda: (last.factor, step))
            length = jnp.where(accept | refresh, 1.0, last.length / 4)
            fresh = refresh | (last.fresh & ~accept)
            return _Newton(effects, value, gradient, factor, fresh, step, length, last.taken + 1, done)

        def going(last: _Newton) -> Array:
            alive = (jnp.isfinite(last.value) & (last.length > 1e-12)) | (last.taken == 0)
            return alive & ~last.done & (last.taken < _MOST_STEPS)

        zeros, no = jnp.zeros_like(start.effects), jnp.array(False)
        first = _Newton(
            start.effects, jnp.array(jnp.inf), zeros, start.factor, no, zeros, jnp.ones(()), jnp.array(0), no
        )
        last = jax.lax.while_loop(going, advance, first)
        return last.effects, last.done

    def _gradient(self, theta: Vector, effects: Inner) -> tuple[Vector, tuple[Array, Factor]]:
        (value, factor), (direct, pull) = jax.value_and_grad(self._laplace, (0, 1), has_aux=True)(theta, effects)
        carried = factor.solve(pull)
        return direct - jax.vjp(lambda theta: self._slope(theta, effects), theta)[1](carried)[0], (value, factor)

    def descend(self, theta: Vector, memory: Mode) -> tuple[Array, Vector, Mode]:
        effects, found = self._mode(theta, memory)
        gradient, (value, factor) = self._gradient(theta, effects)
        return jnp.where(found, value, jnp.nan), gradient, Mode(effects, factor)

    def parts(self, theta: Vector, memory: Mode) -> tuple[Array, Any]:
        """The objective, and by how much the factor misses the Hessian, as it would if that had another shape."""
        effects, found = self._mode(theta, memory)
        value, factor = self._laplace(theta, effects)
        probe = jnp.cos(jnp.arange(len(effects)) ** 1.5)
        product = jax.jvp(partial(self._slope, theta), (effects,), (probe,))[1]
        miss = probe - factor.solve(product)
        return jnp.where(found, value, jnp.nan), jnp.abs(miss).max()

    def following(self, theta: Vector, memory: Mode, direction: Vector) -> Inner:
        """The change in the mode along a direction of the parameters."""
        return -memory.factor.solve(jax.jvp(lambda t: self._slope(t, memory.effects), (theta,), (direction,))[1])

    def curvature(self, theta: Vector, memory: Mode, direction: Vector) -> Vector:
        """The Hessian times a direction. `memory` must be the mode at `theta`."""
        changes = direction, self.following(theta, memory, direction)
        return jax.jvp(self._gradient, (theta, memory.effects), changes, has_aux=True)[1]


def no_factor(shape: Shape) -> Factor:
    return Factor(*jax.tree.map(lambda zeros: zeros + jnp.nan, Arrow.zeros(shape)))
