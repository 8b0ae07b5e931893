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
    cells: pd.DataFrame,
    sets: pd.DataFrame,
    rarest: pd.DataFrame,
    factors: frozenset[str],
    at: Mapping[str, Any],
    commonest: bool = False,
) -> pd.DataFrame:
    """`cells` with the other columns of `sets`: a number at its mean, and a factor at its first level in `rarest`.

    A factor that is nested in a column of `cells`, as sub-basins are in basins, takes its first level within each.
    With `commonest`, a factor is instead at the level that has most sets, which no renaming can change.
    """
    others, rows = [name for name in sets.columns if name not in cells], cells.copy()
    refuse_unknown(at, others, "variable", "at")

    def chosen(levels: pd.Series) -> Any:
        return levels.value_counts(sort=False).idxmax() if commonest else levels.min()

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
            first = chosen(levels[name])
            rows[name] = (
                cells[outer[0]].map(levels.groupby(outer[0])[name].agg(chosen)).fillna(first) if outer else first
            )
    return rows


def linear_predictor(fit: Fit, rows: pd.DataFrame, by: Sequence[str]) -> tuple[np.ndarray, np.ndarray]:
    """Its value, with random effects and offsets at 0, and how far that moves along each direction that is one
    standard error long. Both are NaN where the data cannot determine it."""
    assert isinstance(fit.model, MixedModel)
    data = fit.model.definition.data
    known = np.all([rows[name].isin(data.frame[name]) for name in by], axis=0)
    space, solution = fit.results.design.space, fit.results.solution
    slot, spread = space.cells("coefficient").widened((len(data.columns),)).slot, solution.covariance_factor
    if spread is None:
        spread = np.full((1, len(solution.theta)), np.nan)
    elif space.restricted.any():  # as lme4 does, and so the paper, take the variances as known
        spread = spread[~spread[:, space.free & ~space.integrated].any(axis=1)]
    matrix, found = data.rows_for(rows[known]), np.full((1 + len(spread), len(rows)), np.nan)
    found[:, known] = np.vstack([solution.theta, spread])[:, slot] @ matrix.T
    null = null_space(data.matrix)[1]
    undetermined = (np.abs(matrix @ null.T) > 1e-6 * np.abs(matrix) @ np.abs(null.T)).any(axis=1)
    found[:, np.flatnonzero(known)[undetermined]] = np.nan
    return found[0], found[1:]


def own_errors(changes: np.ndarray) -> np.ndarray:
    """Each row's error without any that all of them share, from their changes along directions.

    These are quasi-variances (Firth and de Menezes 2004): independent errors that give each row's departure from the
    mean of all its true variance.
    """
    count = changes.shape[1]
    departures = np.square(changes - changes.mean(axis=1, keepdims=True)).sum(axis=0)
    if count < 3:
        return np.sqrt(count * departures) if count == 2 else np.linalg.norm(changes, axis=0)
    own = (departures - departures.sum() / count / (count - 1)) * count / (count - 2)
    return np.sqrt(np.maximum(own, departures / 10))
