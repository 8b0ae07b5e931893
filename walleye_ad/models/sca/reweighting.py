"""Effective sizes of age samples, by the method of McAllister and Ianelli (1997)."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ...errors import counted
from ...inference.fit import Fit
from ...report import overlays
from ...report.analysis import Analysis

if TYPE_CHECKING:
    from .model import SCA

_SETTLED, _MOST_ROUNDS = 0.01, 20


def _multipliers(fit: Fit, harmonic: bool) -> np.ndarray:
    """For each series, the mean over years of the sample size that its misfit implies, over the size assumed."""
    observed, expected, _ = fit._live.compared["age_composition"]
    size = np.nansum(observed, axis=0)
    with np.errstate(divide="ignore", invalid="ignore"):
        variance = np.nansum(expected * (1 - expected / size), axis=0)
        ratio = np.where(variance > 1e-9, variance / np.nansum((observed - expected) ** 2, axis=0), np.nan)
        count = (~np.isnan(ratio)).sum(axis=1)
        found = count / np.nansum(1 / ratio, axis=1) if harmonic else np.nansum(ratio, axis=1) / count
    return np.where(count > 0, found, 1.0)


def reweighted(model: "SCA", harmonic: bool) -> Analysis:
    data, fits, history = model._data, {0: model.fit()}, [np.ones(len(model._data.series))]
    assert data.composition is not None
    sizes, settled = np.nansum(data.composition.counts, axis=0), False
    while (fit := fits[len(fits) - 1]).converged and len(fits) <= _MOST_ROUNDS:
        change = _multipliers(fit, harmonic)
        if settled := bool((np.abs(np.log(change)) < _SETTLED).all()):
            break
        if not np.isfinite(change).all():
            break
        history.append(history[-1] * change)
        fits[len(fits)] = model._with_sample_sizes(sizes * history[-1][:, None]).fit(start=fit)
    sampled = np.flatnonzero(sizes.any(axis=1))
    names, given = (
        [data.series.name(number) for number in sampled.tolist()],
        sizes[sampled].sum(1) / (sizes[sampled] > 0).sum(1),
    )
    multiplier = history[-1][sampled]
    table = pd.DataFrame(
        {"series": names, "given_size": given, "multiplier": multiplier, "effective_size": given * multiplier}
    )
    finding = (
        f"After {counted(len(fits) - 1, 'refit')} the sample sizes match the misfit to within {_SETTLED:.0%}. "
        "Sizes are means over years."
    )
    if not settled:
        cause = (
            "A series may have parameters enough to fit its samples exactly."
            if fit.converged
            else f"The last has {fit.status}"
        )
        finding = (
            f"The sample sizes have not settled after {counted(len(fits) - 1, 'refit')}, so do not use them. {cause}"
        )
    limits = np.column_stack([np.ones(len(names)), multiplier])
    chart = overlays.ranked(names, multiplier, "Effective size / size given", limits)
    return Analysis(
        "McAllister-Ianelli reweighting",
        finding,
        model.simulated,
        {"sizes": table},
        {"sizes": chart},
        fits,
        fit if settled else None,
    )
