"""The Hessian of any model: exactly, from its products with blocks of unit vectors, or else by differences."""

from dataclasses import dataclass

import numpy as np

from ..evaluator import Evaluator, hessian_products, value_and_gradient
from ..threads import in_blocks


@dataclass(frozen=True)
class Dense:
    """The structure of a model about which nothing more is known."""

    def begin_compiling(self, evaluator: Evaluator, theta: np.ndarray) -> None:
        evaluator.begin(hessian_products, theta, np.zeros((evaluator.width, len(theta))))

    def hessian(self, evaluator: Evaluator, theta: np.ndarray, free: np.ndarray) -> np.ndarray:
        def products(directions: np.ndarray) -> np.ndarray:
            return evaluator.run(hessian_products, theta, directions)

        return in_blocks(products, np.eye(len(theta))[free], evaluator.width)[:, np.flatnonzero(free)]


@dataclass(frozen=True)
class Differenced(Dense):
    """That of a model which has no exact second derivatives."""

    def begin_compiling(self, evaluator: Evaluator, theta: np.ndarray) -> None:
        evaluator.begin(value_and_gradient, theta)

    def hessian(self, evaluator: Evaluator, theta: np.ndarray, free: np.ndarray) -> np.ndarray:
        """By central differences of the gradient. A first pass finds steps of a thousandth of a standard error."""

        def rows(steps: np.ndarray) -> np.ndarray:
            moves = np.eye(len(theta))[free] * steps[:, None]
            ahead, behind = (
                [evaluator.run(value_and_gradient, theta + sign * move)[1] for move in moves] for sign in (1, -1)
            )
            return np.subtract(ahead, behind).reshape(len(steps), -1)[:, np.flatnonzero(free)] / (2 * steps[:, None])

        if not free.any():
            return np.zeros((0, 0))
        sizes = np.maximum(np.abs(theta[free]), 1.0)
        found = rows(1e-3 / np.sqrt(np.abs(np.diag(rows(1e-6 * sizes))) + 100 / sizes**2))
        return (found + found.T) / 2
