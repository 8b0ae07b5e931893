"""Summaries over replicates, with their Monte Carlo errors.

Each comes with every replicate's influence on it. The mean of a summary over cells, which share replicates and so
are correlated, then has an error as simple as that of one cell: the standard error of the mean influence.
"""

from typing import NamedTuple

import numpy as np


class Statistic(NamedTuple):
    value: np.ndarray  # cell
    influence: np.ndarray  # replicate, cell

    def over(self, cells: np.ndarray) -> tuple[float, float]:
        """The mean over some cells, and its Monte Carlo standard error. Cells with no finite value are passed over."""
        cells = np.asarray(cells)[finite] if (finite := np.isfinite(self.value[cells])).any() else cells
        influence = self.influence[:, cells].mean(axis=1)
        error = influence.std(ddof=1) / np.sqrt(len(influence)) if len(influence) > 1 else np.nan
        return float(self.value[cells].mean()), float(error)


def _undefined(values: np.ndarray) -> Statistic:
    return Statistic(np.full(values.shape[1], np.nan), values * np.nan)


@np.errstate(invalid="ignore")
def quantile(values: np.ndarray, share: float) -> Statistic:
    if not len(values):
        return _undefined(values)
    reach = 2 * np.sqrt(share * (1 - share) / len(values))
    shares = np.clip([share - reach, share, share + reach], 0, 1)
    below, value, above = np.quantile(values, shares, axis=0)
    return Statistic(value, (share - (values <= value)) * (above - below) / (shares[2] - shares[0]))


def interquartile_range(values: np.ndarray) -> Statistic:
    low, high = quantile(values, 0.25), quantile(values, 0.75)
    return Statistic(high.value - low.value, high.influence - low.influence)


def rate(hits: np.ndarray) -> Statistic:
    """The mean of 1s and 0s, passing over NaN."""
    seen = ~np.isnan(hits)
    if not seen.any():
        return _undefined(hits)
    with np.errstate(invalid="ignore"):
        value = np.nansum(hits, axis=0) / seen.sum(axis=0)
        return Statistic(value, np.where(seen, hits - value, 0.0) / seen.mean(axis=0))
