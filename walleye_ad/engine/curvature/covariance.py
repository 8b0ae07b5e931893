"""What a Hessian says: variances, and the directions in which the data say nothing."""

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from ..triangular import lower_inverse

_FLAT = 1e-10  # an eigenvalue of the Hessian, scaled to a unit diagonal, that is zero but for rounding
_INFLATION = 1e5  # above this ratio of marginal to conditional variance, Cholesky is not trusted to tell
_LEAK = 1e-4  # the change along a flat direction, in standard errors, that makes a quantity undetermined


class Curvature(NamedTuple):
    """Directions in parameter space, one to a row. The covariance is `covariance_factor.T @ covariance_factor`."""

    covariance_factor: np.ndarray  # each one standard error long
    null_space: np.ndarray  # the objective does not change along these
    negative_curvature: np.ndarray  # it curves downwards along these, so the point is no minimum
    well_conditioned: bool  # whether it is positive definite by a wide margin

    def newton_step(self, gradient: np.ndarray) -> tuple[np.ndarray, float]:
        """A step downhill, and its length in standard errors."""
        slopes, tilts = self.covariance_factor @ gradient, self.negative_curvature @ gradient
        lengths = np.concatenate([slopes, np.where(tilts < 0, -1, 1) * np.maximum(np.abs(tilts), 1.0)])
        return -(lengths @ np.concatenate([self.covariance_factor, self.negative_curvature])), float(
            np.linalg.norm(lengths)
        )


def standard_errors(covariance_factor: np.ndarray, null_space: np.ndarray) -> np.ndarray:
    """Errors from changes along each kind of direction (axis 0). NaN where a flat direction matters."""
    errors = np.sqrt(np.einsum("i...,i...->...", covariance_factor, covariance_factor))
    return np.where(np.sqrt(np.square(null_space).sum(axis=0)) > _LEAK * errors, np.nan, errors)


def factorise(hessian: np.ndarray, free: np.ndarray, least: np.ndarray, flat: float = _FLAT) -> Curvature:
    """Factor the free parameters' Hessian. A second derivative far under `least` is taken for rounding error."""

    def embedded(rows: np.ndarray) -> np.ndarray:
        return rows.take(np.maximum(np.cumsum(free) - 1, 0), axis=1) * to_whole

    none = np.zeros((0, len(free)))
    if not free.any():
        return Curvature(none, none, none, True)
    scale = np.sqrt(np.maximum(np.abs(np.diag(hessian)), least[free]))
    to_whole, scaled = np.zeros(len(free)), hessian + hessian.T
    to_whole[free] = 1 / scale
    scaled *= 0.5 / scale
    scaled *= 1 / scale[:, None]
    with suppress(np.linalg.LinAlgError):
        inverse = lower_inverse(np.linalg.cholesky(scaled))
        if np.einsum("ij,ij->j", inverse, inverse).max() < _INFLATION:
            return Curvature(embedded(inverse), none, none, True)
    values, vectors = np.linalg.eigh(scaled)
    null_space = np.abs(values) <= flat
    rows = vectors.T / np.sqrt(np.where(null_space, 1.0, np.abs(values)))[:, None]
    return Curvature(embedded(rows[values > flat]), embedded(rows[null_space]), embedded(rows[values < -flat]), False)
