"""An estimate of abundance, corrected for the marks that were lost before the second sample."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from ..errors import InputError, amount
from ..notes import cautions_of
from .estimate import Abundance


def _share(given: Any) -> tuple[float, float]:
    if isinstance(given, pd.DataFrame):
        if len(given) != 1 or not {"value", "estimate"} & set(given):
            raise InputError(f"retention must be one row of a fit's table, but has {len(given)}. Choose it with where.")
        row = given.iloc[0]
        given = row.get("value", row.get("estimate")), np.linalg.norm(row.filter(regex="^(se$|error_)").to_numpy(float))
    share, se = given if isinstance(given, tuple | list) and len(given) == 2 else (given, 0.0)
    if amount(share, "retention", zero=False) > 1:
        raise InputError(f"retention is {share:g}, but must be a share from 0 to 1.")
    return float(share), amount(se, "the standard error of retention")


def with_tag_loss(plain: Abundance, retention: Any) -> Abundance:
    """The two errors are independent. Each limit moves out by their root sum of squares on the log scale."""
    share, se = _share(retention)
    estimate = plain.estimate * share

    def limits(method: str, level: float) -> Any:
        own = np.log(np.maximum(plain.interval(method, level=level), 1e-300) / plain.estimate)
        return estimate * np.exp(np.hypot(own, ndtri(0.5 + level / 2) * se / share) * [-1, 1])

    known = f"with a standard error of {se:.2g}" if se else "which is taken as known"
    notes = *plain.notes, f"Corrected for a retention of {share:.3g}, {known}.", *cautions_of(retention)
    intervals = {name: partial(limits, name) for name in plain.intervals}
    strata = {label: with_tag_loss(each, retention) for label, each in plain.strata.items()}
    return Abundance(
        plain.method, estimate, float(np.hypot(plain.se * share, plain.estimate * se)), notes, intervals, strata
    )
