"""Schnabel's estimator and its kin: every sample both recaptures and marks."""

from collections.abc import Sequence
from typing import Any, Literal

import numpy as np
from scipy.special import stdtrit

from ..errors import InputError, refuse_unknown
from .estimate import Abundance, Interval, few_recaptures
from .two_samples import count, poisson_limits


def _column(values: Any, name: str, length: int | None = None) -> np.ndarray:
    if np.ndim(values) != 1 or len(values) != (length or len(values)) or len(values) < 2:
        raise InputError(f"{name} must have a count for each sample, of which there must be two or more.")
    return np.array([count(value, f"{name} in sample {number}") for number, value in enumerate(values, start=1)], float)


def schnabel(
    caught: Sequence[int],
    recaptured: Sequence[int],
    returned_marked: Sequence[int] | None = None,
    *,
    method: Literal["chapman", "schnabel", "schumacher_eschmeyer"] = "chapman",
) -> Abundance:
    """The abundance of a closed population from a run of samples: sum(caught x marks at large) / (recaptures + 1).

    Args:
        caught: Fish in each sample, in order.
        recaptured: Those that already had a mark.
        returned_marked: Those put back with a mark, old or new; by default all.
        method: "schnabel" leaves out Chapman's + 1, and "schumacher_eschmeyer" is the regression estimator.
    """
    refuse_unknown([method], ["chapman", "schnabel", "schumacher_eschmeyer"], "method")
    fish = _column(caught, "caught")
    again = _column(recaptured, "recaptured", len(fish))
    returned = fish if returned_marked is None else _column(returned_marked, "returned_marked", len(fish))
    marks = np.cumsum(returned - again) - (returned - again)
    for sample in np.flatnonzero((again > np.minimum(fish, marks)) | (returned > fish))[:1]:
        raise InputError(
            f"sample {sample + 1}: {again[sample]:.0f} recaptured and {returned[sample]:.0f} put back cannot be, with "
            f"{fish[sample]:.0f} caught and {marks[sample]:.0f} marks at large."
        )
    if not again.any():
        raise InputError("no marked fish was recaptured, so the data set no upper limit to the abundance.")
    intervals, exposure, added = dict[str, Interval](), fish @ marks, method == "chapman"
    if method == "schumacher_eschmeyer":
        if (df := (fish > 0).sum() - 2) < 1:
            raise InputError("the Schumacher-Eschmeyer estimate needs three samples or more.")
        inverse = again @ marks / (fish @ marks**2)
        error = np.sqrt(
            max((again**2 / np.maximum(fish, 1)).sum() - inverse * again @ marks, 0.0) / (df * fish @ marks**2)
        )
    else:
        df, inverse, error = len(fish) - 1, (again.sum() + added) / exposure, np.sqrt(again.sum() + added) / exposure
        intervals["poisson"] = lambda level: tuple(exposure / (poisson_limits(again.sum(), level) + added))

    def by_t(level: float) -> tuple[float, float]:
        reach = stdtrit(df, 0.5 + level / 2) * error
        return 1 / (inverse + reach), 1 / (inverse - reach) if inverse > reach else np.inf

    name = "Schumacher-Eschmeyer estimate" if method == "schumacher_eschmeyer" else "Schnabel estimate"
    return Abundance(
        name, float(1 / inverse), float(error / inverse**2), few_recaptures(again.sum()), intervals | {"t": by_t}
    )
