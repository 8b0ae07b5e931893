"""From a design with random effects to one without, and from that one's solution back again."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy import sparse

from ..errors import InputError
from .arrow import Factor, Shape
from .compile import jit
from .design import Design
from .marginal import Marginal, Mode, Squares
from .objective import Objective
from .solve import Solution
from .sparsity import Ordering, find_pattern, order
from .threads import in_blocks, plain_blas

_SMALL = 1024  # in a vector no longer than this, independent effects are padded to its length, to share compilations
_MOST_WORK = 2e8  # a problem's numbers x the probes of its Hessian; memory is some hundred bytes for each
_WIDTH = 16


class _Plan(NamedTuple):
    shape: Shape
    outer: np.ndarray  # the joint vector's entries that are the marginal problem's, in order
    entry: np.ndarray  # as in `Marginal`
    squares: Squares | None


def _placed(first: np.ndarray, second: np.ndarray, product: np.ndarray, shape: Shape, separate: bool) -> Squares:
    """From the positions of pairs of effects."""
    (_, width, border, coupled), band = shape, shape.band
    low, high = np.minimum(first, second), np.maximum(first, second)
    blocks = band * width * (1 + coupled)
    place = np.select(
        [high < band, low < band],
        [
            high * width + low % width + band * width * (low // width < high // width),
            blocks + low * border + high - band,
        ],
        blocks + band * border + (high - band) * border + low - band,
    )
    arrays: list[Any] = [np.where(product == 0, 0, place).astype(np.int32), product, separate]
    return Squares(*arrays)


def _squares(rows: sparse.csr_array, ordering: Ordering) -> Squares:
    counts = np.diff(rows.indptr)
    at = np.arange(len(counts)).repeat(counts), np.arange(rows.nnz) - rows.indptr[:-1].repeat(counts)
    position, value = np.zeros((counts.max(), len(counts)), int), np.zeros((counts.max(), len(counts)))
    position[at[::-1]], value[at[::-1]] = ordering.position[rows.indices], rows.data
    first, second = np.triu_indices(counts.max())
    product = value[first] * value[second] / (1 + (first == second))[:, None]
    return _placed(position[first], position[second], product, ordering.shape, False)


def _pairs(meeting: list[np.ndarray], places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The two effects of each second derivative of a kernel's separate terms, and the share of it that counts."""
    both = [entries[np.indices((len(entries),) * 2)].reshape(2, -1) for entries in meeting]
    pairs = np.append(places, -1)[np.hstack(both)]
    return pairs, (pairs >= 0).all(axis=0) / 2


def _pattern(design: Design, inner: np.ndarray) -> sparse.csr_array:
    objective, space = Objective(design), design.space
    # Away from the start, where an entry could be 0 by chance, as when a correlation is.
    theta = space.inside(space.start + space.free * np.random.default_rng(0).uniform(0.01, 0.05, len(space.free)))

    def product(vectors: np.ndarray) -> np.ndarray:
        directions = np.zeros((len(vectors), len(theta)))
        directions[:, inner] = vectors
        return objective.products(theta, directions)[:, inner]

    return find_pattern(product, len(inner))


def _plan(design: Design) -> _Plan:
    space, effects = design.space, design.space.effects
    inner, outer = np.flatnonzero(space.integrated), np.flatnonzero((space.phase > 0) & ~space.integrated)
    # What else depends on an effect's mean goes by the border, whose covariance with the rest is kept.
    forced = space.restricted[inner] | (effects is not None and np.isin(inner, effects.mean.slot))
    families = [(inner >= part.start) & (inner < part.stop) for part in space.entries.values()]
    rows, each = None, 30 * Objective(design).numbers
    if design.rows is not None:
        rows, each = design.rows[:, inner], 0
        pattern = (abs(rows).T @ abs(rows) + sparse.eye_array(len(inner))).tocsr() > 0
    elif design.meeting is not None:
        (pairs, shares), each = _pairs(design.meeting, _places(inner, len(space.start))), 0
        pattern = sparse.csr_array((shares[shares > 0], pairs[:, shares > 0]), shape=(len(inner),) * 2)
        pattern = pattern + pattern.T > 0
    else:
        pattern = _pattern(design, inner)
    ordering = order(
        pattern,
        forced,
        [family for family in families if family.any()],
        each,
        None if design.steps is None else design.steps[inner],
    )
    if ordering.shape[1:] == (1, 0, False) and len(space.start) <= _SMALL:
        ordering = ordering._replace(shape=ordering.shape._replace(blocks=len(space.start)))
    if each * ordering.shape.colours > 30 * _MOST_WORK:
        raise InputError(
            f"the {len(inner):,} random effects are tied to too many others, in a model this large, to integrate out "
            "within memory. Use fewer, or effects that each bear on few observations."
        )
    entry = np.full(ordering.shape.size, -1, np.int32)
    entry[ordering.position] = inner
    if design.meeting is not None:
        first, second = ordering.position[pairs[:, None]]
        return _Plan(ordering.shape, outer, entry, _placed(first, second, shares[None], ordering.shape, True))
    return _Plan(ordering.shape, outer, entry, None if rows is None else _squares(rows, ordering))


def _planned(design: Design) -> _Plan:
    if "plan" not in design.kept:
        design.kept["plan"] = _plan(design)
    return design.kept["plan"]


def _places(entries: np.ndarray, size: int) -> np.ndarray:
    places = np.full(size + 1, -1, np.int32)
    places[entries] = np.arange(len(entries))
    return places[:-1]


def marginal(design: Design) -> Design:
    """The design that a search sees, in which what is integrated out is gone."""
    space = design.space
    if not space.integrated.any():
        return design
    plan, size = _planned(design), len(space.start)
    arrays: list[Any] = [space.start, _places(plan.outer, size), _places(plan.entry, size), plan.entry]
    problem = Marginal(design.problem, *arrays, plan.squares, plan.shape)  # type: ignore[call-arg]
    blocks, width, border, coupled = plan.shape
    nothing = partial(np.full, fill_value=np.nan)
    square = nothing((blocks, width, width))
    arrays = [square, square if coupled else None, nothing((plan.shape.band, border)), nothing((border, border))]
    effects: Any = np.where(plan.entry < 0, 0.0, space.start[plan.entry])
    return Design(problem, space.part(plan.outer), {}, {}, (), memory=Mode(effects, Factor(*arrays)))  # type: ignore[arg-type]


def joint_entries(design: Design) -> np.ndarray:
    """The joint vector's entry for each of `marginal(design)`'s, less any padding."""
    return _planned(design).outer if design.space.integrated.any() else np.arange(len(design.space.start))


def searching_from(design: Design, start: np.ndarray) -> tuple[Objective, np.ndarray]:
    """The objective of `marginal(design)`, and its start, given a start for the joint vector."""
    searched = marginal(design)
    if searched is design:
        return Objective(design), start
    plan, outer = _planned(design), searched.space.start.copy()
    outer[: len(plan.outer)] = start[plan.outer]
    memory = searched.memory._replace(effects=np.where(plan.entry < 0, 0.0, start[plan.entry]))
    return Objective(replace(searched, memory=memory)), outer


@jit
def _following(problem: Marginal, theta: Any, memory: Mode, directions: Any) -> Any:
    return jax.vmap(partial(problem.following, theta, memory))(directions)


@jit
def _backward(factor: Factor, rows: Any) -> Any:
    return factor.backward(rows.T).T


_band_variances = jit(Factor.band_variances)


def _embedded(plan: _Plan, size: int, outer: np.ndarray | None, inner: np.ndarray | None) -> np.ndarray:
    """Rows over the marginal problem's parameters and over the effects, as rows over the joint vector."""
    given = next(rows for rows in (outer, inner) if rows is not None)
    whole = np.zeros((*given.shape[:-1], size), given.dtype)
    if outer is not None:
        whole[..., plan.outer] = outer[..., : len(plan.outer)]
    if inner is not None:
        whole[..., plan.entry[plan.entry >= 0]] = inner[..., plan.entry >= 0]
    return whole


@plain_blas()
def lifted(design: Design, objective: Objective, solution: Solution) -> Solution:
    """The solution of `marginal(design)`, as one of `design` itself.

    The effects' errors are those of TMB: their conditional variance, and what the parameters' errors add to it.
    """
    space = design.space
    if not space.integrated.any():
        return (
            replace(solution, free=solution.free | (space.endless != 0), side=solution.side + space.endless)
            if space.endless.any()
            else solution
        )
    if not np.isfinite(solution.objective):  # the search for the effects may have ended anywhere
        return replace(
            solution,
            theta=space.start,
            free=space.free & ~space.latent,
            side=space.endless,
            gradient=np.zeros(len(space.start)),
            failure="effects",
            concerned=np.zeros(0, int),
        )
    plan, mode = _planned(design), objective.point(solution.theta, solution.free).memory
    embedded = partial(_embedded, plan, len(space.start))
    found = replace(
        solution,
        theta=np.where(space.phase > 0, embedded(solution.theta, np.asarray(mode.effects)), space.start),
        free=embedded(solution.free, None) | space.restricted | (space.endless != 0),
        side=embedded(solution.side, None) + space.endless,
        gradient=embedded(solution.gradient, None),
        concerned=plan.outer[solution.concerned],
        spread=None,
        flat=None,
    )
    if not objective.parts(solution.theta) < 1e-4:
        return replace(found, failure="structure", concerned=np.zeros(0, int))
    if solution.spread is None or solution.flat is None:
        return found
    outer = np.concatenate([solution.spread, solution.flat])
    rows = embedded(outer, in_blocks(partial(_following, objective.problem, solution.theta, mode), outer, _WIDTH))
    units = np.eye(plan.shape.border, plan.shape.size, plan.shape.band)
    border = embedded(None, np.asarray(_backward(mode.factor, units)) if len(units) else units)
    variances = np.pad(np.asarray(_band_variances(mode.factor)), (0, plan.shape.border))
    return replace(
        found,
        spread=np.concatenate([rows[: len(solution.spread)], border]),
        flat=rows[len(solution.spread) :],
        conditional=embedded(None, np.sqrt(variances)) if plan.shape.band else None,
    )


def _factor(design: Design, solution: Solution) -> Factor:
    objective, theta = searching_from(design, solution.theta)
    return objective.point(theta, objective.space.free).memory.factor


def band_directions(design: Design, solution: Solution, width: int) -> Iterator[np.ndarray]:
    """Blocks of the directions, each a standard error long, that `solution.spread` is too small to hold."""
    if solution.conditional is not None:
        plan, factor = _planned(design), _factor(design, solution)
        for first in range(0, plan.shape.band, width):
            units = np.eye(width, plan.shape.size, first) * (first + np.arange(width) < plan.shape.band)[:, None]
            yield _embedded(plan, len(solution.theta), None, np.asarray(_backward(factor, units)))


def whole_spread(design: Design, solution: Solution) -> np.ndarray | None:
    """Directions, each a standard error long, that make up the whole covariance. None if there are no errors."""
    if solution.spread is None:
        return None
    band = (np.sqrt(solution.inflation) * block for block in band_directions(design, solution, _WIDTH))
    return np.vstack([solution.spread, *band])


def with_drawn_effects(design: Design, solution: Solution, random: np.random.Generator) -> np.ndarray:
    """The estimates, with the effects drawn once from their Laplace distribution given the data."""
    if not design.space.latent.any():
        return solution.theta
    plan = _planned(design)
    change = np.asarray(_backward(_factor(design, solution), random.normal(size=(1, plan.shape.size))))
    return solution.theta + _embedded(plan, len(solution.theta), None, change)[0]
