"""Residuals that are independent and standard normal if the model is right, whatever its families."""

import zlib
from collections.abc import Mapping

import numpy as np
import pandas as pd
from scipy.special import ndtri

from ..engine.evaluator import Evaluator
from ..engine.fitting import with_drawn_effects
from ..engine.padding import cropped
from ..engine.problem import Problem, Vector
from ..engine.programs.program import program
from ..errors import InputError, listing, whole_number
from ..report import overlays
from ..results.analysis import Analysis, repeating_cautions
from ..results.fit import Fit


@program()
def _cumulative(problem: Problem, theta: Vector) -> dict:
    return {name: family.cumulative(problem.observed[name]) for name, family in problem.predict(theta).data.items()}


@repeating_cautions
def quantile_residuals(fit: Fit, *, seed: int = 1) -> Analysis:
    """Randomised quantile residuals (Dunn and Smyth 1996), with a table for each source of data.

    The bins of a composition, and a cohort's tag returns, are taken in turn, each given those before it, so the last
    has none. Random effects are drawn once from their distribution given the data, as their modes fit too well.
    """
    results, seed = fit.results, whole_number(seed, "seed")
    if not fit.sources:
        raise InputError("the model has no residuals, as its function returns no distribution of any data.")
    theta = with_drawn_effects(results.design, fit.results.solution, np.random.default_rng(seed))
    try:
        chances = Evaluator(results.design.problem).run(_cumulative, theta)
    except NotImplementedError as error:
        raise InputError(f"{error}, which quantile residuals need.") from None
    tables = {}
    for name, source in results.design.sources.items():
        ends = [cropped(each, source.layout.shape) for each in chances[name]]
        frame = source.layout.frame(below=ends[0], within=ends[1])
        below, within = frame.pop("below"), frame.pop("within")
        place = below + np.random.default_rng([seed, zlib.crc32(name.encode())]).uniform(size=len(frame)) * (
            within - below
        )
        tables[name] = frame.assign(residual=ndtri(place.clip(1e-15, 1 - 1e-15)))
    return judged("Quantile residuals", tables, fit)


def judged(title: str, residuals: Mapping[str, pd.DataFrame], fit: Fit) -> Analysis:
    """Residuals by source that should be standard normal, with a test of that."""
    from scipy.stats import kstest

    tables = {name: each.dropna(subset="residual").reset_index(drop=True) for name, each in residuals.items()}
    rows = [
        (name, len(each), each.mean(), each.std(), (each.abs() > 1.96).mean(), kstest(each, "norm").pvalue)
        for name, table in tables.items()
        if len(each := table["residual"])
    ]
    summary = pd.DataFrame(rows, columns=["source", "n", "mean", "sd", "beyond_1.96", "p_value"])
    doubtful = summary.loc[summary["p_value"] < 0.01, "source"]
    finding = (
        (
            f"The residuals of {listing(doubtful)} are not standard normal"
            if len(doubtful)
            else "No source's residuals depart from standard normal"
        )
        + ", by a Kolmogorov-Smirnov test at 1%. Estimation makes residuals a little smaller than true errors, and "
        "much smaller where a parameter serves only a few observations."
        + ("" if fit.converged else " The fit has not converged.")
    )
    chart = overlays.normal_quantiles({name: tables[name]["residual"].to_numpy() for name in summary["source"]})
    return Analysis(title, finding, fit.simulated, {"summary": summary, **tables}, {"quantiles": chart})
