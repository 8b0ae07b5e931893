"""The scales on which quantities are estimated."""

from enum import IntEnum

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import expit, logit


class Link(IntEnum):
    IDENTITY = 0
    LOG = 1
    LOGIT = 2
    SHARE = 3  # the log of a weight; weights along the last axis are scaled to shares

    @property
    def support(self) -> tuple[float, float]:
        return {Link.IDENTITY: (-np.inf, np.inf), Link.LOG: (0.0, np.inf)}.get(self, (0.0, 1.0))

    @property
    def range(self) -> str:
        return {Link.IDENTITY: "finite", Link.LOG: "0 or more"}.get(self, "from 0 to 1")

    @property
    def for_limits(self) -> "Link":
        """The scale on which confidence limits are symmetric."""
        return Link.LOGIT if self is Link.SHARE else self

    def scaled(self, value: ArrayLike) -> np.ndarray:
        """From the natural scale to the scale of estimation."""
        value = np.asarray(value, float)
        with np.errstate(divide="ignore", invalid="ignore"):
            return value if self is Link.IDENTITY else logit(value) if self is Link.LOGIT else np.log(value)

    def natural(self, scaled: ArrayLike) -> np.ndarray:
        scaled = np.asarray(scaled, float)
        with np.errstate(over="ignore"):
            return scaled if self is Link.IDENTITY else expit(scaled) if self is Link.LOGIT else np.exp(scaled)

    def slope(self, value: np.ndarray) -> np.ndarray:
        """The change in the natural value for each unit on the scale of estimation."""
        return np.ones_like(value) if self is Link.IDENTITY else value * (1 - value) if self is Link.LOGIT else value
