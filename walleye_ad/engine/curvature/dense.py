"""The exact Hessian of any model, from its products with blocks of unit vectors."""

from dataclasses import dataclass

import numpy as np

from ..evaluator import Evaluator, hessian_products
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
