"""The joint objective of a model whose years meet through a state, by way of its Lagrangian.

Effects that act through numbers at age all meet, so reading their Hessian would take a probe for each. But with the
states s as free variables, tied to the recursion by multipliers m, the Lagrangian L has a sparse Hessian K, and a few
probes serve every year at once. Let v = (s, m), and C be the inverse of K[v, v]. A direction x of the model's vector
becomes Z x = (x, -C K[v, x] x), and the objective's derivatives are those of L along such directions:

    f'' = Z' L'' Z        f'''[x] = Z' L'''[Z x] Z        the change in Z along x = -C L'''[Z x] Z
"""

from collections.abc import Hashable
from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Array
from scipy import sparse

from ..curvature.by_year import Lagrangian, with_states
from ..evaluator import Evaluator
from ..problem import Problem, Vector
from ..programs.options import Tier
from ..programs.program import program
from ..task import Task
from ..triangular import lower_inverse
from .joint import Joint
from .whole import WholeJoint, generic_points

MOST_VARIABLES = 3000  # effects, states and multipliers, over which some matrices are dense


@program()
def _extended(problem: Problem, theta: Vector) -> Array:
    return with_states(problem, theta)


class _Linearised(NamedTuple):
    point: np.ndarray  # the model's vector
    extended: np.ndarray  # with its states and multipliers
    inverse: np.ndarray  # C
    following: np.ndarray  # Z, from the effects to those and v
    hessian: np.ndarray  # of the objective in the effects


class YearlyJoint(Joint):
    def __init__(self, task: Task, tier: Tier | None) -> None:
        self._plain, self._evaluator = WholeJoint.of(task, tier), Evaluator(task.problem, any_rules=False, tier=tier)
        super().__init__(self._plain.inner, task.symbolic.setdefault("dense", {}))
        problem, self._length = self._evaluator.problem, len(task.space.start)
        lagrangian = Lagrangian(problem)
        self._first, self._size = len(problem.parameters.link), lagrangian.size
        self._sparse = WholeJoint(
            lagrangian,
            self._size,
            [*task.space.integrated_families, np.arange(self._first, self._size)],
            lambda: [
                self._evaluator.run(_extended, each) + 1e-3 * (np.arange(self._size) >= self._first)
                for each in generic_points(task)
            ],
            task.symbolic.setdefault(f"lagrangian {self._first} {self._size}", {}),
            tier,
        )
        self._last: _Linearised | None = None

    @cached_property
    def pattern(self) -> sparse.csc_array:
        return sparse.csc_array(np.triu(np.ones((len(self.inner),) * 2)))

    @property
    def programs(self) -> Hashable:
        return self._sparse.programs

    def begin_compiling(self, *, hessian: bool) -> None:
        self._sparse.begin_products()
        self._evaluator.begin(_extended, np.zeros(self._length))
        self._plain.begin_gradient()
        self._sparse.begin_higher(hessian=hessian)

    def value_and_gradient(self, point: np.ndarray) -> tuple[np.float64, np.ndarray]:
        return self._plain.value_and_gradient(point)

    def _matrix(self, entries: np.ndarray) -> np.ndarray:
        """K or a change in it, over the effects and v."""
        (row, column), matrix = self._sparse.pairs, np.zeros(self._sparse.pattern.shape)
        matrix[row, column] = matrix[column, row] = entries
        return matrix

    def _at(self, point: np.ndarray) -> _Linearised:
        if self._last is not None and np.array_equal(self._last.point, point):
            return self._last
        extended, effects = self._evaluator.run(_extended, point), len(self.inner)
        matrix, count = self._matrix(self._sparse.entries(extended)), (self._size - self._first) // 2
        states = slice(effects, effects + count)
        with np.errstate(all="ignore"):
            back = lower_inverse(matrix[effects + count :, states])  # each year's states follow from the last's
            inverse = np.block([[np.zeros_like(back), back], [back.T, -back.T @ matrix[states, states] @ back]])
            following = np.vstack([np.eye(effects), -inverse @ matrix[effects:, :effects]])
            self._last = _Linearised(point.copy(), extended, inverse, following, matrix[:effects] @ following)
        return self._last

    def _of_states(self, at: _Linearised, rows: np.ndarray) -> np.ndarray:
        """C times the part of each row that is over v, as a direction of the Lagrangian's variables."""
        return np.hstack([np.zeros((len(rows), self._first)), rows[:, self._first :] @ at.inverse])

    def _extended(self, at: _Linearised, directions: np.ndarray) -> np.ndarray:
        """Z times each."""
        lifted = -self._of_states(at, self._sparse.products(at.extended, directions))
        lifted[:, : self._length] = directions
        return lifted

    def _restricted(self, at: _Linearised, rows: np.ndarray) -> np.ndarray:
        """Z' times each."""
        return (rows - self._sparse.products(at.extended, self._of_states(at, rows)))[:, : self._length]

    def entries(self, point: np.ndarray) -> np.ndarray:
        return self._at(point).hessian[self.pairs]

    def products(self, point: np.ndarray, directions: np.ndarray) -> np.ndarray:
        at = self._at(point)
        return self._sparse.products(at.extended, self._extended(at, directions))[:, : self._length]

    def _weighted(self, at: _Linearised, weights: np.ndarray) -> np.ndarray:
        """W Z', where W is the symmetric matrix for which tr(W H) is weights . entries."""
        upper = np.zeros_like(at.hessian)
        upper[self.pairs] = weights
        return (upper + upper.T) / 2 @ at.following.T

    def _as_weights(self, matrix: np.ndarray) -> np.ndarray:
        """Those for which tr(matrix K) is weights . entries."""
        row, column = self._sparse.pairs
        return matrix[row, column] + (row != column) * matrix[column, row]

    def trace_gradient(self, point: np.ndarray, weights: np.ndarray) -> np.ndarray:
        at = self._at(point)
        trace_gradient = self._sparse.trace_gradient(
            at.extended, self._as_weights(at.following @ self._weighted(at, weights))
        )
        return self._restricted(at, trace_gradient[None])[0]

    def changes(
        self, point: np.ndarray, weights: np.ndarray, held: np.ndarray, directions: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        at, effects = self._at(point), len(self.inner)
        weighted = self._weighted(at, weights)
        own = self._as_weights(at.following @ weighted)
        held = self._extended(at, held[None]) + self._of_states(at, self._sparse.trace_gradient(at.extended, own)[None])
        changed, rest = self._sparse.changes(at.extended, own, held[0], self._extended(at, directions))
        entries = np.empty((len(directions), len(weights)))
        for number, change in enumerate(changed):
            pushes = self._matrix(change) @ at.following
            entries[number] = (at.following.T @ pushes)[self.pairs]
            turned = np.vstack([np.zeros((effects, effects)), -at.inverse @ pushes[effects:]])  # the change in Z
            rest[number] += self._sparse.trace_gradient(at.extended, self._as_weights(2 * turned @ weighted))
        return entries, self._restricted(at, rest)
