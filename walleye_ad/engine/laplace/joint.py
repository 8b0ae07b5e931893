"""The joint objective f of parameters and effects, as the Laplace approximation asks for it."""

from abc import ABC, abstractmethod
from collections.abc import Hashable
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse


class Joint(ABC):
    """Points and directions are over the model's whole vector. H is the Hessian of f in the effects.

    A list of `entries` of H, or of `weights` for them, follows the stored entries of `pattern`.
    """

    centred = False  # whether its effects are in their own units, and so not standardised as the model's are

    def __init__(self, inner: np.ndarray, symbolic: dict[str, Any]) -> None:
        """`inner` are the effects' entries, in order. `symbolic` holds what follows from the pattern alone."""
        self.inner, self.symbolic = inner, symbolic

    @property
    @abstractmethod
    def pattern(self) -> sparse.csc_array:
        """The upper triangle of H, with all of its diagonal."""

    @cached_property
    def pairs(self) -> tuple[np.ndarray, np.ndarray]:
        """The row and column of each entry."""
        return self.pattern.indices, np.arange(len(self.inner)).repeat(np.diff(self.pattern.indptr))

    def scales(self, point: np.ndarray) -> np.ndarray | float:
        """What each of the model's entries is multiplied by, to give this objective's."""
        return 1.0

    def standardised(self, point: np.ndarray, directions: np.ndarray) -> np.ndarray:
        """Directions from a point, as directions in the model's own vector."""
        return directions

    @property
    @abstractmethod
    def programs(self) -> Hashable:
        """Equal for those that run the same programs."""

    @abstractmethod
    def begin_compiling(self, *, hessian: bool) -> None: ...

    @abstractmethod
    def value_and_gradient(self, point: np.ndarray) -> tuple[np.float64, np.ndarray]: ...

    def in_effects(self, point: np.ndarray) -> tuple[np.float64, np.ndarray]:
        """The value, and the gradient in the effects alone."""
        value, gradient = self.value_and_gradient(point)
        return value, gradient[self.inner]

    def gradient_less_product(self, point: np.ndarray, held: np.ndarray) -> np.ndarray:
        """f' - f'' held, for a direction of the effects."""
        return self.value_and_gradient(point)[1] - self.products(point, held[None])[0]

    @abstractmethod
    def entries(self, point: np.ndarray) -> np.ndarray: ...

    @abstractmethod
    def products(self, point: np.ndarray, directions: np.ndarray) -> np.ndarray:
        """f'' times each direction."""

    @abstractmethod
    def trace_gradient(self, point: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """The gradient of weights . entries."""

    @abstractmethod
    def changes(
        self, point: np.ndarray, weights: np.ndarray, held: np.ndarray, directions: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Along each direction: the change in the entries, and in f' + trace_gradient - f'' held."""
