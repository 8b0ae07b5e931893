"""The Laplace approximation, as an objective in the parameters that are not integrated out.

With f the joint objective, u its minimum over the effects, H its Hessian in them and S the inverse of H, the objective
is f + log det(H / 2 pi) / 2. Its derivatives follow u by the implicit function theorem, so they are exact (Kristensen
and others 2016). With t = tr(S H) / 2 for S held, z = S dt/du, and X[a] the change in all variables for parameter a:

    gradient = f' + t' - f'' z        Hessian[a, b] = X[a] (f'' + t'' - f''' z) X[b] - tr(S H[a] S H[b]) / 2

where H[a] is the change in H along X[a].
"""

import math
from collections.abc import Hashable, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import jax
import numpy as np

from ...errors import InputError
from ..evaluator import BATCH_WIDTH
from ..flow import HOST
from ..programs.options import Tier
from ..programs.program import Static, program, shape_of
from ..search.minimise import Optimiser, Point, Search, compiled_search
from ..search.objective import Objective, compiled_values, in_full
from ..solution import Solution
from ..task import Task
from ..threads import in_batch, in_blocks, plain_blas
from ..triangular import lower_inverse
from .apart import ApartJoint
from .cholesky import Cholesky, Factor
from .conditional import Conditional
from .joint import Joint
from .marginal import Marginal, Mode, as_marginal
from .mode import Factored, find_mode, positive_factor
from .rows import as_rows
from .rowwise import RowJoint
from .whole import FEW_COLOURS, WholeJoint
from .yearly import MOST_VARIABLES, YearlyJoint

_CHEAP = 1e6  # multiplications
_FEW_PARAMETERS = 30
_CLOSE = 1e-18  # the squared distance, in standard deviations, that may be left to the mode
_MOST_IN_FACTOR = 2_000_000  # numbers in the directions of effects that all meet, for a solution to hold them


class _NoFactor:
    def solve(self, right: np.ndarray) -> np.ndarray:
        return np.full(len(right), np.nan)

    def half_log_determinant(self) -> float:
        return np.nan


class _AtMode(NamedTuple):
    point: np.ndarray  # in the joint objective's own units
    effects: np.ndarray  # standardised
    value: np.float64  # NaN if there is no mode
    factor: Factor


@program(tier=Tier.TUNED)
def _products(marginal: Marginal, theta: Any, mode: Mode, directions: Any) -> Any:
    return jax.vmap(partial(marginal.hessian_product, theta, mode))(directions)


def _joint_of(task: Task, tier: Tier | None) -> Joint:
    """In the form that makes the most of the model's structure."""
    inner, states = np.flatnonzero(task.space.integrated), task.problem.state_shape
    if (kept := task.symbolic.get("rows", (None, None)))[0] is not task.problem:
        kept = task.symbolic["rows"] = task.problem, as_rows(task.problem, inner)
    if (rows := kept[1]) is not None:
        return RowJoint(task, rows[0], rows[1], tier)
    if states is not None and 0 < 2 * math.prod(states) <= MOST_VARIABLES - len(inner):
        return YearlyJoint(task, tier)
    return ApartJoint.of(task, tier)


class Laplace(Objective):
    """For a single fit, only the joint objective's derivatives are compiled. `mode` is the standardised effects."""

    def __init__(self, task: Task, *, batched: bool = False) -> None:
        whole, tier = task.space, Tier.TUNED if batched else None
        super().__init__(whole.part(whole.outer), None)
        self.task, self._outer, self._inner = task, whole.outer, np.flatnonzero(whole.integrated)
        self.joint = _joint_of(task, tier)
        self._batched, self.mode = batched, whole.start[self._inner]
        self._factor: Factored = _NoFactor()  # the latest
        self._traced_factor: Any = None  # and that of a compiled search

    @cached_property
    def _cholesky(self) -> Cholesky:
        return Cholesky(self.joint.pattern, self.joint.symbolic)

    @cached_property
    def marginal(self) -> Marginal:
        """The same objective as one function, for a search that is compiled whole."""
        return as_marginal(self.task, self.joint)

    @property
    def _is_cheap(self) -> bool:
        """Whether a factor costs less than a call from Python."""
        if "work" not in self.joint.symbolic:
            self.joint.symbolic["work"] = self._cholesky.work
        return self.joint.symbolic["work"] < _CHEAP

    @cached_property
    def _searches_compiled(self) -> bool:
        """A compiled loop gains only where Python's calls are the cost, and cannot take every pattern."""
        with suppress(InputError):
            small = self._batched and not isinstance(self.joint, YearlyJoint) and self._is_cheap
            small = small and not (isinstance(self.joint, WholeJoint) and self.joint.colours > FEW_COLOURS)
            return (small or (self._batched and bool(in_batch.get()))) and self.marginal is not None
        return False

    @cached_property
    def programs(self) -> Hashable:
        return self.joint.programs, self._searches_compiled and shape_of(self.marginal)

    def begin_compiling(self, *, hessian: bool) -> None:
        self.joint.begin_compiling(hessian=hessian)
        if self._searches_compiled:
            compiled_search.begin(
                *self._traceable(self.search(self.space.start, self.space.free, 0.0, 0)), Static(None)
            )
            compiled_values.begin(self.marginal, self._traced_mode(self.mode), *in_full(self.space.start[None]))

    @property
    def steps_between_hessians(self) -> int:
        """A Hessian costs about a step for each parameter, and is worth that if the model gives no guess at one."""
        free = self.space.free
        return 8 + free.sum() // 2 if free.sum() <= _FEW_PARAMETERS and not self.space.information[free].any() else 0

    def starting_at(self, whole: np.ndarray) -> np.ndarray:
        theta, self.mode = self.space.start.copy(), whole[self._inner]
        theta[: len(self._outer)] = whole[self._outer]
        return theta

    def _search(self, search: Search, optimiser: Optimiser) -> Point:
        if optimiser is None and not self._searches_compiled:
            return super()._search(search, None)
        point = compiled_search(*self._traceable(search), Static(optimiser))
        return self._untraced(point)

    def _traceable(self, search: Search) -> tuple[Marginal, Search]:
        return self.marginal, search._replace(mode=self._traced_mode(search.mode))

    def _traced_mode(self, effects: np.ndarray) -> Mode:
        return self.marginal.mode_at(effects, self._inner, self._traced_factor)

    def _untraced(self, point: Point) -> Point:
        if np.isfinite(point.value):
            self._traced_factor = point.mode.factor
        return point._replace(mode=np.asarray(point.mode.effects)[np.asarray(self.marginal.inner)[self._inner]])

    def _whole(
        self, outer: np.ndarray | float, inner: np.ndarray | float, rest: np.ndarray | float = 0.0
    ) -> np.ndarray:
        """Rows over this objective's parameters and over the effects, as rows over the model's vector."""
        whole = np.zeros((*np.broadcast_shapes(np.shape(outer)[:-1], np.shape(inner)[:-1]), len(self.task.space.start)))
        whole += rest
        whole[..., self._outer] = outer[..., : len(self._outer)] if isinstance(outer, np.ndarray) else outer
        whole[..., self._inner] = inner
        return whole

    def _own(self, whole: np.ndarray) -> np.ndarray:
        """The part of such rows that is over this objective's parameters."""
        found = np.zeros((*whole.shape[:-1], len(self.space.start)))
        found[..., : len(self._outer)] = whole[..., self._outer]
        return found

    def _factored(self, entries: np.ndarray) -> Factor:
        self._factor = self._cholesky.factor(entries)
        return self._factor

    def _at_mode(self, theta: np.ndarray, start: np.ndarray) -> _AtMode:
        joint, inner, diagonal = self.joint, self._inner, self._cholesky.diagonal
        point = self._whole(theta, start, self.task.space.start)
        with np.errstate(all="ignore"):
            scales = np.broadcast_to(joint.scales(point), point.shape)
            point *= scales

        def value_and_gradient(effects: np.ndarray) -> tuple[np.float64, np.ndarray]:
            point[inner] = effects
            return joint.in_effects(point)

        def factor_at(effects: np.ndarray) -> Factored:
            point[inner] = effects
            entries = joint.entries(point)

            def with_added(added: np.ndarray) -> Factor:
                more = entries.copy()
                more[diagonal] += added
                return self._factored(more)

            return positive_factor(with_added, entries[diagonal], _NoFactor(), HOST)

        cheap = isinstance(joint, RowJoint) and self._is_cheap
        effects = point[inner]
        factor: Factored = _NoFactor() if cheap or joint.centred else self._factor
        for _ in range(2):  # an old factor can be far too stiff, as when an sd has grown, and end the search early
            effects, found = find_mode(value_and_gradient, factor_at, (effects, factor), HOST, 1e6 if cheap else 10.0)
            value, gradient = value_and_gradient(effects)
            factor = fresh = self._factored(joint.entries(point))
            if not found or not gradient @ factor.solve(gradient) > _CLOSE:
                break
        volume = factor.half_log_determinant() - len(inner) * math.log(2 * math.pi) / 2
        with np.errstate(all="ignore"):
            return _AtMode(point, effects / scales[inner], np.float64(value + volume if found else np.nan), fresh)

    def _values(self, points: np.ndarray) -> np.ndarray:
        if self._searches_compiled:
            return compiled_values(self.marginal, self._traced_mode(self.mode), *in_full(points))[: len(points)]
        return np.array([self._at_mode(theta, self.mode).value for theta in points])

    @cached_property
    def _halves(self) -> np.ndarray:
        """What each stored entry counts for in half a trace."""
        return np.where(self._cholesky.diagonal, 0.5, 1.0)

    def _log_determinant_terms(self, at: _AtMode) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The weights of H's entries in t; t'; and z."""
        weights = self._halves * at.factor.inverse()
        trace_gradient = self.joint.trace_gradient(at.point, weights)
        return weights, trace_gradient, self._whole(0.0, at.factor.solve(trace_gradient[self._inner]))

    def value_and_gradient(self, theta: np.ndarray, mode: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        at = self._at_mode(theta, mode)
        if not np.isfinite(at.value):
            return at.value, np.full(len(theta), np.nan), at.effects
        _, trace_gradient, z = self._log_determinant_terms(at)
        gradient = self.joint.gradient_less_product(at.point, z) + trace_gradient
        return at.value, self._own(gradient), at.effects

    def _following(self, at: _AtMode, directions: np.ndarray) -> np.ndarray:
        """Directions of the parameters, with the change in the mode along each."""
        whole = self._whole(directions, 0.0)
        if len(whole):
            pushes = self.joint.products(at.point, whole)[:, self._inner]
            whole[:, self._inner] = [-at.factor.solve(push) for push in pushes]
        return whole

    def hessian(self, theta: np.ndarray, free: np.ndarray) -> np.ndarray:
        if in_batch.get() and self._searches_compiled:
            products = _products.given(self.marginal, theta, self._traced_mode(self.mode))
            return in_blocks(products, np.eye(len(theta))[free], BATCH_WIDTH)[:, free]
        at = self._at_mode(theta, self.mode)
        if not (np.isfinite(at.value) and free.any()):
            return np.full((free.sum(), free.sum()), np.nan)
        (weights, _, z), directions = self._log_determinant_terms(at), self._following(at, np.eye(len(theta))[free])
        entries, rest = self.joint.changes(at.point, weights, z, directions)
        return rest @ directions.T + (self._halves * at.factor.inverse_changes(entries)) @ entries.T

    def _has_its_pattern(self, at: _AtMode) -> bool:
        """Whether the factor is that of the Hessian, as it would not be if that had gained entries."""
        probe, scales = np.cos(np.arange(len(self._inner)) ** 1.5), self.joint.scales(at.point)
        direction = self._whole(0.0, probe) * scales
        found = self._whole(0.0, at.factor.solve(self.joint.products(at.point, direction[None])[0, self._inner]))
        return bool(np.abs((found - direction) / scales).max() < 1e-4)

    def _given(self, at: _AtMode, border: np.ndarray) -> Factor:
        """The factor for the other effects, when those of the border are held. Theirs is the identity."""
        row, column = self.joint.pairs
        return self._factored(np.where(border[row] | border[column], row == column, self.joint.entries(at.point)))

    def _border(self) -> np.ndarray:
        """The effects whose covariance with all others is kept. Of the rest, only the variances are."""
        border, clique = self.task.space.entangled[self._inner], self._cholesky.last_clique
        if len(clique) == len(border) or 2 < len(clique) <= _MOST_IN_FACTOR / len(self.task.space.start):
            border[clique] = True
        return border

    @plain_blas()
    def whole_solution(self, solution: Solution) -> Solution:
        """The effects' errors are those of TMB: their conditional variance, and what the parameters' errors add."""
        space, nobody = self.task.space, np.zeros(0, int)
        if not np.isfinite(solution.objective):  # the search for the effects may have ended anywhere
            free, gradient = space.free & ~space.latent, np.zeros(len(space.start))
            changes: dict[str, Any] = {
                "theta": space.start,
                "free": free,
                "active_bounds": space.endless,
                "gradient": gradient,
            }
            return replace(solution, failure="effects", concerned=nobody, **changes)
        at = self._at_mode(solution.theta, self.mode)
        found = replace(
            solution,
            theta=self._whole(solution.theta, at.effects, space.start),
            free=(self._whole(solution.free, 0.0) != 0) | space.restricted | (space.endless != 0),
            active_bounds=self._whole(solution.active_bounds, 0.0).astype(int) + space.endless,
            gradient=self._whole(solution.gradient, 0.0),
            concerned=self._outer[solution.concerned],
            covariance_factor=None,
            null_space=None,
        )
        if solution.failure != "runaway" and not self._has_its_pattern(at):
            return replace(found, failure="structure", concerned=nobody)
        if solution.covariance_factor is None or solution.null_space is None:
            return found
        border = self._border()
        units = np.flatnonzero(border)[:, None] == np.arange(len(border))
        covariances = np.reshape([at.factor.solve(1.0 * unit) for unit in units], units.shape)
        own = lower_inverse(np.linalg.cholesky(covariances[:, border])) @ covariances
        covariance_factor = np.vstack([self._following(at, solution.covariance_factor), self._whole(0.0, own)])
        covariance_factor, null_space = (
            self.joint.standardised(at.point, each)
            for each in (covariance_factor, self._following(at, solution.null_space))
        )
        if border.all():
            return replace(found, covariance_factor=covariance_factor, null_space=null_space)
        errors = np.sqrt(self._given(at, border).inverse()[self._cholesky.diagonal]) * ~border
        return replace(
            found,
            covariance_factor=covariance_factor,
            null_space=null_space,
            conditional_se=self._whole(0.0, errors) / self.joint.scales(at.point),
        )

    def conditional_directions(self, solution: Solution, width: int) -> Iterator[np.ndarray]:
        """Blocks of the directions, each a standard error long, that a whole solution's covariance factor lacks."""
        assert solution.conditional_se is not None
        at, rest = self._at_mode(self.starting_at(solution.theta), self.mode), solution.conditional_se[self._inner] > 0
        factor, effects = self._given(at, ~rest), np.flatnonzero(rest)
        for first in range(0, len(effects), width):
            chosen, units = effects[first : first + width], np.zeros((width, len(rest)))
            units[np.arange(len(chosen)), chosen] = 1
            yield self._whole(0.0, factor.deviates(units)) / self.joint.scales(at.point)

    def conditional(self, whole: np.ndarray) -> Conditional:
        """At these parameters, searching from these effects. It raises ArithmeticError if they have no mode."""
        at = self._at_mode(self.starting_at(whole), self.mode)
        if not np.isfinite(at.value):
            raise ArithmeticError("the effects have no mode")
        scales = np.broadcast_to(self.joint.scales(at.point), whole.shape)
        mode, shift = np.array(whole), -self._log_determinant_terms(at)[2] / scales
        mode[self._inner] = at.effects
        return Conditional(mode, shift, at.factor, self._inner, scales[self._inner])

    def whole_gradient(self, whole: np.ndarray) -> np.ndarray:
        return self._whole(self.value_and_gradient(self.starting_at(whole), self.mode)[1], 0.0)

    def with_drawn_effects(self, solution: Solution, random: np.random.Generator) -> np.ndarray:
        """A whole solution's estimates, with the effects drawn once from their Laplace distribution given the data."""
        at = self._at_mode(self.starting_at(solution.theta), self.mode)
        change = at.factor.deviates(random.normal(size=(1, len(self._inner))))[0]
        return solution.theta + self._whole(0.0, change) / self.joint.scales(at.point)
