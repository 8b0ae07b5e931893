"""Pearson's test of tag returns, and the overdispersion that it implies."""

from numbers import Real

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from ..design.outcome import Outcome
from ..errors import InputError
from ..report import overlays
from ..results.analysis import Analysis
from ..results.fit import Fit
from .refits import needs_convergence


def _pooled(sample: np.ndarray, expected: np.ndarray, least: float) -> np.ndarray:
    """A pool for each cell, in order: each closes once it expects `least`. What a sample has left joins its last."""
    pool, number, total, first = np.zeros(len(sample), int), -1, np.inf, 0
    for cell, (owner, amount) in enumerate(zip(sample.tolist(), expected.tolist(), strict=True)):
        starts = cell == 0 or owner != sample[cell - 1]
        if starts or total >= least:
            number, total = number + 1, 0.0
        first = number if starts else first
        pool[cell], total = number, total + amount
        if (cell + 1 == len(sample) or sample[cell + 1] != owner) and total < least and number > first:
            pool[: cell + 1][pool[: cell + 1] == number] -= 1
    return pool


def _fitted_freely(fit: Fit, name: str) -> float:
    """The number of parameters, less the share of each that its prior, or another source of data, decides."""
    results, theta, spread = fit.results, fit.results.solution.theta, fit.results.solution.covariance_factor
    if len(fit.sources) > 1:
        if spread is None:
            raise InputError("with other data beside the tags, this test needs a fit with errors.")
        rows = (
            Outcome.at(results.design, theta + step * row).log_likelihoods[name]
            for row in spread
            for step in (-0.01, 0.01)
        )
        return float(2 * len(spread) * results.outcome.log_likelihoods[name] - sum(rows)) / 1e-4 / fit.overdispersion
    if not results.design.space.priors or spread is None:
        return fit.n_parameters
    below, at, above = (results.design.problem.parameters.log_prior(theta + step, np) for step in (-1e-3, 0, 1e-3))
    return (
        fit.n_parameters - float((2 * at - below - above) @ np.square(spread).sum(axis=0)) / 1e-6 / fit.overdispersion
    )


def goodness_of_fit(fit: Fit, *, least: float = 5.0) -> Analysis:
    """Pearson's chi-squared for a model of tag returns, and the overdispersion factor: chi-squared / df.

    A cohort's cells are pooled through time, within fleet and region and then across them, until each pool expects
    `least` returns. Take the factor from the most general model, and give it to `fit.inflated` and `wa.compare`.
    """
    needs_convergence(fit)
    if isinstance(least, bool) or not (isinstance(least, Real) and 0 <= least < np.inf):
        raise InputError(f"least must be a number of returns, 0 or more, not {least!r}.")
    name, source = next(((n, s) for n, s in fit.results.design.sources.items() if s.sampling), ("", None))
    if source is None or source.sampling is None:
        raise InputError("this test is for models of tag returns. For others, see quantile_residuals.")
    layout, sampling, (observed, expected, _) = source.layout, source.sampling, fit.results.outcome.compared[name]
    cells = np.flatnonzero(layout.present.ravel() & (expected.ravel() > 1e-12))
    sample = np.broadcast_to(sampling.sample, layout.shape).ravel()[cells]
    order = np.lexsort([cells, layout.at("region", cells), layout.at("fleet", cells), sample])
    table = pd.DataFrame({"sample": sample, "observed": observed.flat[cells], "expected": expected.flat[cells]}).iloc[
        order
    ]
    pools = table.groupby(_pooled(table["sample"].to_numpy(), table["expected"].to_numpy(), least)).agg(
        sample=("sample", "first"), observed=("observed", "sum"), expected=("expected", "sum")
    )
    pools = pools[pools["expected"] >= least]  # a cohort that expects fewer in all can test nothing
    if sampling.released is not None:
        totals = pools.groupby("sample", as_index=False).sum()
        never = sampling.released[totals["sample"], None] - totals[["observed", "expected"]]
        pools = pd.concat([pools, never.assign(sample=totals["sample"])], ignore_index=True)
    pools["residual"] = (pools["observed"] - pools["expected"]) / np.sqrt(pools["expected"])
    df = len(pools) - sampling.fixed * pools["sample"].nunique() - _fitted_freely(fit, name)
    if df < 1:
        raise InputError(
            f"{len(pools)} pools leave no degrees of freedom for {fit.n_parameters} parameters. Lower `least`."
        )
    statistic = float((pools["residual"] ** 2).sum())
    row = {"chi_squared": statistic, "df": df, "p_value": chdtrc(df, statistic), "overdispersion": statistic / df}
    left = table["observed"].sum() - table.loc[table["sample"].isin(pools["sample"]), "observed"].sum()
    finding = f"The returns vary {statistic / df:.2f} times as much as the model allows (p = {row['p_value']:.2g})."
    finding += f" {left:,.0f} returns, of cohorts that expect under {least:g} in all, went untested." * bool(left)
    if fit.results.design.space.priors or len(fit.sources) > 1:
        finding += " A parameter takes only the share of a degree of freedom that these returns decide."
    chart = overlays.normal_quantiles({"": pools["residual"].to_numpy()}, "Pearson residual of a pool")
    return Analysis(
        "Goodness of fit",
        finding,
        fit.simulated,
        {"test": pd.DataFrame([row]), "pools": pools.reset_index(drop=True)},
        {"residuals": chart},
    )
