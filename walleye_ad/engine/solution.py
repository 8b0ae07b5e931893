"""What the engine gives back."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True, eq=False)
class Solution:
    """The outcome of a fit, as arrays over the padded parameter vector.

    Saved fits hold every field. A new one needs a default that is true of older fits, and then no new format version.
    """

    theta: np.ndarray
    free: np.ndarray  # the parameters proper, those on a boundary included
    active_bounds: np.ndarray  # -1 on a lower boundary, 1 on an upper one, else 0
    gradient: np.ndarray
    objective: float
    max_gradient: float
    steps: int
    covariance_factor: np.ndarray | None  # as in `Curvature`, like the next; None without standard errors
    null_space: np.ndarray | None
    # "", or the first check that failed: "effects", "structure", "runaway", "derivatives", "gradient", "minimum",
    # "identified"
    failure: str
    concerned: np.ndarray  # the parameters that the failure concerns, the most concerned first
    detail: str  # which derivative was wrong
    # Where effects are too many for `covariance_factor`: the standard error of each that it leaves out.
    conditional_se: np.ndarray | None = None
    inflation: float = 1.0  # by which all these variances have been multiplied
    uninflated: np.ndarray | None = None  # each entry's curvature from any prior that the inflation has left alone

    @property
    def marginal_factor(self) -> np.ndarray | None:
        """Directions that give the variance of anything that depends on no more than one such effect."""
        if self.covariance_factor is None or self.conditional_se is None:
            return self.covariance_factor
        return np.vstack([self.covariance_factor, self.conditional_se])
