"""Weights that match their own misfit: of age samples (McAllister and Ianelli 1997), and of surveys."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from ...design.definition import Arguments
from ...errors import counted
from ...report import overlays
from ...results.analysis import Analysis
from ...results.fit import Fit
from ..builtin import BuiltInModel
from .definition import SCADefinition
from .quantities import part_of

Assessment = BuiltInModel[SCADefinition]
_SETTLED, _MOST_ROUNDS = 0.01, 20


def _iterated(
    model: Assessment,
    title: str,
    noun: str,
    given: np.ndarray,
    scaling: Callable[[np.ndarray], Arguments],
    implied: Callable[[Fit], np.ndarray],
) -> Analysis:
    """Refit until the multipliers that a fit implies are all 1. `given` is by series and year, and 0 where unused."""
    fits, multipliers, settled = {0: model.fit()}, np.ones(len(given)), False
    while (fit := fits[len(fits) - 1]).converged and len(fits) <= _MOST_ROUNDS:
        change = implied(fit)
        if (settled := bool((np.abs(np.log(change)) < _SETTLED).all())) or not np.isfinite(change).all():
            break
        multipliers = multipliers * change
        fits[len(fits)] = model.replace(**scaling(multipliers)).fit(start=fit)
    used = np.flatnonzero(given.any(axis=1))
    names = [model.definition.data.series.name(number) for number in used.tolist()]
    means, multipliers = given[used].sum(axis=1) / (given[used] > 0).sum(axis=1), multipliers[used]
    table = pd.DataFrame(
        {"series": names, f"given_{noun}": means, "multiplier": multipliers, f"effective_{noun}": means * multipliers}
    )
    refits = counted(len(fits) - 1, "refit")
    finding = f"After {refits} the {noun}s match the misfit to within {_SETTLED:.0%}. They are means over years."
    if not settled:
        exact = "A series may have parameters enough to fit its data exactly."
        cause = exact if fit.converged else f"The last has {fit.status}"
        finding = f"The {noun}s have not settled after {refits}, so do not use them. {cause}"
    limits = np.column_stack([np.ones(len(names)), multipliers])
    chart = overlays.ranked(names, multipliers, f"Effective {noun} / {noun} given", limits)
    key = noun + "s"
    chosen = fit if settled else None
    return Analysis(title, finding, model.simulated, {key: table}, {key: chart}, fits, chosen, cautions=fit.cautions)


def reweighted(model: Assessment, harmonic: bool) -> Analysis:
    def implied(fit: Fit) -> np.ndarray:
        """The mean over years of the sample size that the misfit implies, over the size assumed."""
        observed, expected, _ = fit.results.outcome.compared["age_composition"]
        size = np.nansum(observed, axis=0)
        with np.errstate(divide="ignore", invalid="ignore"):
            variance = np.nansum(expected * (1 - expected / size), axis=0)
            ratio = np.where(variance > 1e-9, variance / np.nansum((observed - expected) ** 2, axis=0), np.nan)
            count = (~np.isnan(ratio)).sum(axis=1)
            found = count / np.nansum(1 / ratio, axis=1) if harmonic else np.nansum(ratio, axis=1) / count
        return np.where(count > 0, found, 1.0)

    assert model.definition.data.composition is not None
    sizes = np.nansum(model.definition.data.composition.counts, axis=0)
    title = "McAllister-Ianelli reweighting"
    return _iterated(
        model, title, "size", sizes, lambda by: model.definition.taking_sample_sizes(sizes * by[:, None]), implied
    )


def with_variance_ratios(model: Assessment) -> Analysis:
    data = model.definition.data
    names = [name for name in ("catch", "catch_at_age", "index", "index_at_age") if data.measured[name].weighted.any()]

    def pooled(cells: Callable[[str], np.ndarray]) -> np.ndarray:
        """By series and year, the total over the cells that have weights."""
        total = np.zeros(data.active.shape)
        for name in names:
            part = part_of(data, name)
            values = np.where(data.measured[name].weighted[part], cells(name), 0.0)
            total[part] += values.reshape(len(values), -1, len(data.year)).sum(axis=1)
        return total

    counts, n = pooled(lambda _: np.ones(())), data.series.fisheries
    weights = pooled(lambda name: data.measured[name].sd[part_of(data, name)] ** -2) / np.maximum(counts, 1)
    weights[:n] = 0

    def implied(fit: Fit) -> np.ndarray:
        squares, cells = pooled(lambda name: fit.results.outcome.compared[name][2] ** 2).sum(axis=1), counts.sum(axis=1)
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.where(weights.any(axis=1), squares[:n].sum() / cells[:n].sum() * cells / squares, 1.0)

    return _iterated(
        model, "Survey weights by variance ratios", "weight", weights, model.definition.scaling_survey_weights, implied
    )
