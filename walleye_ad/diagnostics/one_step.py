"""Residuals of each observation, given only those before it (Thygesen and others 2017)."""

import zlib
from dataclasses import replace
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import ndtri

from ..design.design import Design
from ..engine.fitting import conditional
from ..engine.problem import Problem, Vector
from ..engine.programs.program import Static, program
from ..errors import InputError, listing, whole_number
from ..likelihood.base import AbstractDistribution, Weighted
from ..likelihood.gaussian import Gaussian
from ..likelihood.measurements import LogNormal, Normal
from ..likelihood.serial import SerialLogNormal
from ..results.analysis import Analysis, repeating_cautions
from ..results.fit import Fit
from .quantiles import judged, quantile_residuals
from .refits import needs_convergence

_MOST = 6000  # observations
_WIDTH = 32
_NO_FORECAST = 1e-9  # the share of a forecast's variance that is the observation's own
_NODES = np.linspace(-7, 7, 281)


class _Order(NamedTuple):
    """The observations: by year if every source has years, then by source, and then as their arrays hold them."""

    source: np.ndarray
    cell: np.ndarray

    @classmethod
    def of(cls, design: Design) -> "_Order":
        layouts = [each.layout for each in design.sources.values()]
        cells = [np.flatnonzero(each.present) for each in layouts]
        dated = all("year" in each.dimensions for each in layouts)
        years = [
            each.dimensions["year"].array[each.at("year", own)] if dated else 0 * own
            for each, own in zip(layouts, cells, strict=True)
        ]
        order = np.argsort(np.concatenate(years), kind="stable")
        return cls(np.repeat(list(design.sources), list(map(len, cells)))[order], np.concatenate(cells)[order])

    def taken(self, arrays: dict[str, np.ndarray]) -> np.ndarray:
        """From each source's array, whose first axis is kept."""
        found = np.zeros((len(next(iter(arrays.values()))), len(self.cell)))
        for name in np.unique(self.source):
            found[:, self.source == name] = arrays[name].reshape(len(found), -1)[:, self.cell[self.source == name]]
        return found


def _is_normal(family: AbstractDistribution) -> bool:
    return isinstance(family, Normal | LogNormal | Gaussian) and getattr(family, "outliers", None) is None


@program()
def _linearised(problem: Problem, theta: Vector, directions: Array) -> Any:
    """The changes in each source's residuals along each direction, and whether that of any spread is not 0."""

    def parts(at: Vector) -> tuple[dict[str, Array], list[Array]]:
        data = problem.predict(at).data
        spreads = [[v for k, v in vars(each).items() if k not in ("mean", "median")] for each in data.values()]
        residuals = {name: each.compare(problem.observed[name])[2] for name, each in data.items()}
        return residuals, [1.0 * each for each in jax.tree.leaves(spreads)]

    changes, spreads = jax.vmap(lambda direction: jax.jvp(parts, (theta,), (direction,))[1])(directions)
    return changes, jnp.array([(jnp.abs(each) > 0).any() for each in spreads]).any()


def _of_normals(fit: Fit, order: _Order) -> np.ndarray | None:
    """None unless all is linear and normal. With J the residuals' slopes, the data's precision is I - J S J'.

    Its Cholesky factor is formed from the last observation back. A pivot of 0 is an observation with no forecast.
    """
    design, theta, precision = fit.results.design, fit.results.solution.theta, np.eye(len(order.cell))
    run, effects = _linearised.given(design.problem, theta), conditional(design, theta)
    if np.abs(effects.shift / design.space.magnitude(theta)).max() > 1e-10:
        return None
    for block in effects.directions(_WIDTH):
        changes, spreads_move = run(block)
        if spreads_move:
            return None
        precision -= (slopes := order.taken(changes)).T @ slopes
    plain = order.taken({name: each[2][None] for name, each in fit.results.outcome.compared.items()})[0]
    upper, found, known = np.zeros_like(precision), np.zeros(len(plain)), np.zeros(len(plain), bool)
    for k in reversed(range(len(plain))):
        column = precision[: k + 1, k] - upper[: k + 1, k + 1 :] @ upper[k, k + 1 :]
        if column[k] > _NO_FORECAST:
            upper[: k + 1, k], known[k] = column / np.sqrt(column[k]), True
            found[k] = (plain[k] - upper[k, k + 1 :] @ found[k + 1 :]) / upper[k, k]
    return np.where(known, found, np.nan)


def _one_cell(problem: Problem, name: str, cell: Array, theta: Vector) -> tuple[AbstractDistribution, Array, Any]:
    """Its family and observation, or if it is given those before it then all of them; and its place there."""
    observed, family = jnp.asarray(problem.observed[name]), problem.predict(theta).data[name]
    if isinstance(family, SerialLogNormal):
        return family, observed, cell
    arrays, rest = eqx.partition(family, eqx.is_array_like)
    own = jax.tree.map(lambda each: jnp.broadcast_to(each, observed.shape).ravel()[cell][None], arrays)
    return eqx.combine(own, rest), observed.ravel()[cell][None], 0


@program()
def _slope(problem: Problem, name: Static[str], cell: Array, theta: Vector) -> Vector:
    def residual(at: Vector) -> Array:
        family, observed, place = _one_cell(problem, name.value, cell, at)
        return family.compare(observed)[2].ravel()[place]

    return jax.grad(residual)(theta)


@program()
def _chances(problem: Problem, name: Static[str], cell: Array, theta: Vector, direction: Vector) -> Array:
    def at(node: Array) -> Array:
        family, observed, place = _one_cell(problem, name.value, cell, theta + node * direction)
        return jnp.stack([each.ravel()[place] for each in family.cumulative(observed)])

    return jax.lax.map(at, _NODES, batch_size=16)


def _in_turn(fit: Fit, order: _Order, seed: int) -> np.ndarray:
    """Each observation's distribution function, averaged over the effects as the earlier data leave them."""
    design, theta = fit.results.design, fit.results.solution.theta
    problem, found = design.problem, np.full(len(order.cell), np.nan)
    conditional(design, theta)  # so that the effects' pattern is that of all the data
    earlier = {name: np.array(each, float) for name, each in problem.observed.items()}
    places = np.random.default_rng([seed, zlib.crc32(b"one step")]).uniform(size=len(found))
    for k in reversed(range(len(found))):
        name, cell = str(order.source[k]), order.cell[k]
        earlier[name].flat[cell] = np.nan
        observed = {name: each.copy() for name, each in earlier.items()}
        try:
            effects = conditional(replace(design, problem=replace(problem, observed=observed)), theta)
        except ArithmeticError:
            continue
        theta, slope = effects.mode, _slope(problem, Static(name), cell, effects.mode)
        direction = effects.covariance_times(slope)
        if (variance := slope @ direction) < 1 / _NO_FORECAST:
            chances = _chances(problem, Static(name), cell, theta + effects.shift, direction / (np.sqrt(variance) or 1))
            below, within = np.average(chances, 0, np.exp(-(_NODES**2) / 2))
            found[k] = ndtri(np.clip(below + places[k] * (within - below), 1e-15, 1 - 1e-15))
    return found


@repeating_cautions
def one_step_residuals(fit: Fit, *, seed: int = 1) -> Analysis:
    """Each observation against its forecast from those before it, as TMB's `oneStepPredict` gives.

    They are independent and standard normal if a model with random effects is right. The order is by year where every
    source has years, and otherwise that of the data. An observation that nothing forecasts has no residual.
    """
    needs_convergence(fit)
    design, seed = fit.results.design, whole_number(seed, "seed")
    if not (design.space.integrated.any() and fit.sources):
        return replace(quantile_residuals(fit, seed=seed), title="One-step-ahead residuals")
    order, families = _Order.of(design), jax.eval_shape(design.problem.predict, design.space.start).data
    if len(order.cell) > _MOST:
        raise InputError(f"one-step residuals take at most {_MOST:,} observations. Use quantile_residuals.")
    residuals = _of_normals(fit, order) if all(map(_is_normal, families.values())) else None
    if residuals is None:
        if joined := [
            name
            for name, each in families.items()
            if hasattr(each, "axis")
            or isinstance(each, Gaussian | Weighted)
            or not isinstance(design.problem.observed[name], np.ndarray)
            or design.sources[name].sampling
        ]:
            raise InputError(
                f"the cells of {listing(joined)} cannot be taken one at a time. Use quantile_residuals, which allow "
                "for the random effects in another way."
            )
        residuals = _in_turn(fit, order, seed)
    tables = {}
    for name, source in design.sources.items():
        cells = np.full(source.layout.shape, np.nan)
        cells.flat[order.cell[order.source == name]] = residuals[order.source == name]
        tables[name] = source.layout.frame(residual=cells)
    return judged("One-step-ahead residuals", tables, fit)
