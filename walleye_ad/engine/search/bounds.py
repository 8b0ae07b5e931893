"""Box limits, met by folding the optimiser's unbounded variable."""

from types import ModuleType
from typing import NamedTuple

import jax.numpy as jnp

from ..flow import Values


class Bounds(NamedTuple):
    """The fold is the identity inside, a parabola within a margin of a limit, and a mirror beyond.

    An optimum on a limit is then an ordinary minimum, and unlike a logistic transform it has no flat tail to get
    lost in.
    """

    lower: Values
    upper: Values

    def _ends(self, xp: ModuleType) -> tuple[Values, Values, Values]:
        margin = 0.05 * xp.minimum(self.upper - self.lower, 1.0)
        return margin, self.lower - margin, self.upper + margin

    def fold(self, u: Values, xp: ModuleType = jnp) -> tuple[Values, Values]:
        """The parameters, and the slope of each in its variable."""
        margin, low, high = self._ends(xp)
        span = high - low
        wrapped = xp.isfinite(span) & ((u < low) | (u > high))
        origin, period = xp.where(wrapped, low, 0.0), xp.where(wrapped, 2 * span, 1.0)
        u = xp.where(wrapped, origin + xp.mod(u - origin, period), u)
        mirrored = (u < low) | (u > high)
        u = xp.where(u < low, 2 * low - u, xp.where(u > high, 2 * high - u, u))
        near_low, near_high = xp.maximum(self.lower + margin - u, 0.0), xp.maximum(u - self.upper + margin, 0.0)
        slope = 1 - (near_low + near_high) / (2 * margin)
        return u + (near_low**2 - near_high**2) / (4 * margin), xp.where(mirrored, -slope, slope)

    def unfold(self, theta: Values, xp: ModuleType = jnp) -> Values:
        margin, low, high = self._ends(xp)
        above, below = (xp.maximum(gap, 0.0) for gap in (theta - self.lower, self.upper - theta))
        with_upper = xp.where(below < margin, high - 2 * xp.sqrt(margin * xp.minimum(below, margin)), theta)
        return xp.where(above < margin, low + 2 * xp.sqrt(margin * xp.minimum(above, margin)), with_upper)
