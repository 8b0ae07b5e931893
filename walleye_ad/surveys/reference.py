"""A mixed model's linear predictor for each year and basin, with everything else at its reference."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..errors import InputError, refuse_unknown
from ..models.mixed.model import MixedModel
from ..models.mixed.start import null_space
from ..results.fit import Fit


def reference_rows(
    cells: pd.DataFrame, sets: pd.DataFrame, rarest: pd.DataFrame, factors: frozenset[str], at: Mapping[str, Any]
) -> pd.DataFrame:
    """`cells` with the other columns of `sets`: a number at its mean, and a factor at its first level in `rarest`.

    A factor that is nested in a column of `cells`, as sub-basins are in basins, takes its first level within each.
    """
    others, rows = [name for name in sets.columns if name not in cells], cells.copy()
    refuse_unknown(at, others, "variable", "at")
    for name in others:
        levels = rarest if name in rarest else sets
        if name in at:
            if name in factors:
                refuse_unknown([at[name]], sorted(levels[name].unique().tolist()), name, "at")
            elif isinstance(at[name], str) or not np.isfinite(at[name]):
                raise InputError(f"at: {name} must be a number, not {at[name]!r}.")
            rows[name] = at[name]
        elif name not in factors:
            rows[name] = sets[name].mean()
        else:
            outer = [column for column in cells.columns if (levels.groupby(name)[column].nunique() == 1).all()]
            first = levels[name].min()
            rows[name] = cells[outer[0]].map(levels.groupby(outer[0])[name].min()).fillna(first) if outer else first
    return rows


def linear_predictor(fit: Fit, rows: pd.DataFrame, by: Sequence[str]) -> tuple[np.ndarray, np.ndarray]:
    """Its value and standard error, with random effects and offsets at 0. NaN where the data cannot determine it."""
    assert isinstance(fit.model, MixedModel)
    data = fit.model.definition.data
    known = np.all([rows[name].isin(data.frame[name]) for name in by], axis=0)
    space, solution = fit.results.design.space, fit.results.solution
    slot, found = space.cells("coefficient").widened((len(data.columns),)).slot, np.full((2, len(rows)), np.nan)
    matrix = data.rows_for(rows[known])
    found[0, known] = matrix @ solution.theta[slot]
    if solution.covariance_factor is not None:
        spread = solution.covariance_factor
        if space.restricted.any():  # as lme4 does, and so the paper, take the variances as known
            spread = spread[~spread[:, space.free & ~space.integrated].any(axis=1)]
        found[1, known] = np.linalg.norm(spread[:, slot] @ matrix.T, axis=0)
    null = null_space(data.matrix)[1]
    found[:, np.flatnonzero(known)[(np.abs(matrix @ null.T) > 1e-6 * np.abs(matrix) @ np.abs(null.T)).any(axis=1)]] = (
        np.nan
    )
    return found[0], found[1]
