"""Refits to data simulated from the fit itself."""

from dataclasses import replace

import numpy as np
import pandas as pd

from ..errors import InputError, listing, whole_number
from ..notes import caution
from ..report import overlays, plots
from ..report.chart import Axis
from ..results.analysis import Analysis, repeating_cautions
from ..results.estimates import check_level, refuse_inflated
from ..results.fit import Fit
from ..studies.results import StudyResults
from ..studies.study import Study
from .refits import Names, chosen, labels_of, needs_convergence


def _study(
    fit: Fit, names: list[str], replicates: int, seed: int, errors: bool, progress: bool, new_states: bool
) -> tuple[StudyResults, str]:
    refuse_inflated(fit, "simulation")
    study = Study(
        fit,
        replicates=whole_number(replicates, "replicates", 2),
        seed=seed,
        errors=errors,
        quantities=names,
        new_states=new_states,
    )
    results = study.run(progress=progress)
    outcomes = results.fits()
    if not outcomes["converged"].any():
        raise InputError(f"no refit to simulated data converged. The first has {outcomes['status'].iloc[0]}")
    words = f"{outcomes['converged'].sum()} of {replicates} refits to data simulated from this fit converged"
    return results, words + ("." if outcomes["converged"].all() else "; the rest are left out, which may flatter it.")


def _by_cell(fit: Fit, results: StudyResults, name: str, values: str) -> tuple[pd.DataFrame, np.ndarray]:
    """The fit's rows that the study recorded, and a column of the study as replicates by those rows."""
    table, found = fit.table(name), results.estimates(name).query("converged")
    keys, count = labels_of(table), found["replicate"].nunique()
    cells = found[keys].head(len(found) // count)
    return cells.merge(table) if keys else table, found[values].to_numpy().reshape(count, -1)


@np.errstate(invalid="ignore")  # an estimate may be infinite
@repeating_cautions
def self_test(
    fit: Fit,
    replicates: int = 100,
    *,
    seed: int = 1,
    quantities: Names = None,
    progress: bool = True,
    new_states: bool = True,
) -> Analysis:
    """Simulate from the fit, refit, and see whether the estimates are unbiased and their 95% intervals cover.

    `new_states` is as for `wa.Study`. Without it, what describes a process, such as `sr_alpha`, seems too well known.
    """
    needs_convergence(fit)
    names = chosen(fit, quantities)
    results, words = _study(fit, names, replicates, seed, True, progress, new_states)
    tables, charts = {}, {}
    for name in names:
        tables[name] = results.summary(name).drop(columns="scenario")
        cells, errors = _by_cell(fit, results, name, "relative_error")
        lower, median, upper = np.quantile(errors, [0.025, 0.5, 0.975], axis=0)
        chart = plots.quantity(cells.assign(estimate=median, lower=lower, upper=upper), "")
        note = "The median, and the range of 95% of refits to simulated data."
        charts[name] = replace(chart, y=Axis(f"Relative error in {name.replace('_', ' ')}", from_zero=True), note=note)
    means = pd.concat([results.summary(name, by=[]).assign(scenario=name) for name in names], ignore_index=True)
    summary = means.rename(columns={"scenario": "quantity"}).drop(columns=["iqr", "iqr_mc_se"])
    finding = f"{words} The figures are means over each quantity's cells; coverage should be near 0.95."
    return Analysis("Simulation self-test", finding, fit.simulated, {"summary": summary, **tables}, charts)


@np.errstate(invalid="ignore")
@repeating_cautions
def bootstrap(
    fit: Fit,
    replicates: int = 500,
    *,
    seed: int = 1,
    quantities: Names = None,
    level: float = 0.95,
    progress: bool = True,
    new_states: bool = True,
) -> Analysis:
    """The parametric bootstrap: errors, bias and percentile limits from refits to data simulated from the fit.

    What depends on random effects has a new truth in each replicate, so its errors are laid about the estimate.
    So has what depends on states, unless `new_states` is false: see `wa.Study`.
    """
    needs_convergence(fit)
    check_level(level)
    names = chosen(fit, quantities)
    results, words = _study(fit, names, replicates, seed, False, progress, new_states)
    tables, charts = {}, {}
    for name in names:
        (cells, found), truth = _by_cell(fit, results, name, "estimate"), _by_cell(fit, results, name, "truth")[1]
        entry, estimate = fit.results.quantities[name], cells["estimate"].to_numpy()
        link = entry.link.for_limits
        moved = link.natural(link.scaled(estimate) + link.scaled(found) - link.scaled(truth))
        found = np.where(np.isclose(truth, estimate, 1e-9, 0), found, moved)
        lower, upper = np.quantile(found, [0.5 - level / 2, 0.5 + level / 2], axis=0)
        table = cells.assign(se=found.std(axis=0, ddof=1), lower=lower, upper=upper)
        tables[name] = table.assign(bias=found.mean(axis=0) - estimate, delta_se=cells["se"])
        both = {"bootstrap": table, "delta method": fit.table(name, level=level)}
        charts[name] = overlays.overlaid(both, entry.caption, note=f"{100 * level:g}% intervals.", limits=True)
    rows = [
        (name, len(t), (t["se"] / t["delta_se"]).median(), (t["bias"] / t["se"]).median()) for name, t in tables.items()
    ]
    summary = pd.DataFrame(rows, columns=["quantity", "cells", "se_over_delta_se", "bias_over_se"])
    finding = f"{words} The figures are medians over each quantity's cells."
    space, cautions = fit.results.design.space, []
    if space.priors is not None and (held := np.flatnonzero(space.priors.used & ~space.carried_errors)).size:
        words = f"every refit has the same prior on {listing(space.names(held))}, so these errors leave out its doubt."
        cautions.append(caution(words, "Use the fit's own errors, or fit.sample."))
    tables = {"summary": summary, **tables}
    return Analysis("Parametric bootstrap", finding, fit.simulated, tables, charts, cautions=tuple(cautions))
