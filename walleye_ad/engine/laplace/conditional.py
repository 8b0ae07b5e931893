"""The effects' distribution given the data and the other parameters, as the Laplace approximation has it."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .cholesky import Factor


class Conditional(NamedTuple):
    """Every vector is the model's whole one, in its own units."""

    mode: np.ndarray
    shift: np.ndarray  # the mean less the mode, to first order in the skew
    factor: Factor
    inner: np.ndarray  # the effects' entries
    scales: np.ndarray  # what each of those is multiplied by, to give the factor's units

    def _whole(self, rows: np.ndarray) -> np.ndarray:
        whole = np.zeros((*rows.shape[:-1], len(self.mode)))
        whole[..., self.inner] = rows / self.scales
        return whole

    def directions(self, width: int) -> Iterator[np.ndarray]:
        """Blocks of directions, each a standard deviation long, that make up the covariance. Spare rows are 0."""
        for first in range(0, len(self.inner), width):
            yield self._whole(self.factor.deviates(np.eye(width, len(self.inner), first)))

    def covariance_times(self, gradient: np.ndarray) -> np.ndarray:
        return self._whole(self.factor.solve(gradient[self.inner] / self.scales))
