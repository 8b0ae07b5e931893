"""The scales on which quantities are estimated."""

from collections.abc import Callable
from enum import IntEnum

import numpy as np
from numpy.typing import ArrayLike


def expit(x: ArrayLike) -> np.ndarray:
    """The inverse of the logit. SciPy has both, but is slow to import."""
    with np.errstate(over="ignore"):
        return 1 / (1 + np.exp(np.negative(x)))


def logit(p: np.ndarray) -> np.ndarray:
    return np.log(p) - np.log1p(-p)


class Link(IntEnum):
    IDENTITY = 0
    LOG = 1
    LOGIT = 2
    SHARE = 3  # the log of a weight; weights along the last axis are scaled to shares
    CORRELATION = 4  # Fisher's transform
    LINEAR = 5  # of an entry alone: as it is, but a term in a logit, so that a step of 1 has a known size

    @property
    def support(self) -> tuple[float, float]:
        ranges = {Link.IDENTITY: (-np.inf, np.inf), Link.LOG: (0.0, np.inf), Link.CORRELATION: (-1.0, 1.0)}
        return ranges.get(self, (0.0, 1.0))

    @property
    def range(self) -> str:
        return {Link.IDENTITY: "finite", Link.LOG: "0 or more"}.get(self, "from {:g} to {:g}".format(*self.support))

    @property
    def for_limits(self) -> "Link":
        """The scale on which confidence limits are symmetric."""
        return Link.LOGIT if self is Link.SHARE else self

    def scaled(self, value: ArrayLike) -> np.ndarray:
        """From the natural scale to the scale of estimation."""
        with np.errstate(divide="ignore", invalid="ignore"):
            return _FUNCTIONS[self][0](np.asarray(value, float))

    def natural(self, scaled: ArrayLike) -> np.ndarray:
        with np.errstate(over="ignore"):
            return _FUNCTIONS[self][1](np.asarray(scaled, float))

    def slope(self, value: np.ndarray) -> np.ndarray:
        """The change in the natural value for each unit on the scale of estimation."""
        return _FUNCTIONS[self][2](value)


_FUNCTIONS: dict[Link, tuple[Callable, Callable, Callable]] = {
    Link.IDENTITY: (np.asarray, np.asarray, np.ones_like),
    Link.LINEAR: (np.asarray, np.asarray, np.ones_like),
    Link.LOG: (np.log, np.exp, np.asarray),
    Link.LOGIT: (logit, expit, lambda value: value * (1 - value)),
    Link.SHARE: (np.log, np.exp, np.asarray),
    Link.CORRELATION: (np.arctanh, np.tanh, lambda value: 1 - value**2),
}
