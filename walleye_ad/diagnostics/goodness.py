"""Pearson's test of tag returns, and the overdispersion that it implies."""

from numbers import Real

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from ..design.design import Design
from ..design.outcome import Outcome
from ..engine.fitting import whole_covariance_factor
from ..engine.solution import Solution
from ..errors import InputError
from ..report import overlays
from ..results.analysis import Analysis, repeating_cautions
from ..results.fit import Fit
from ..results.inflation import plain, prior_curvature
from .refits import needs_convergence

_STEP = 1e-3  # in standard errors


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


def _by_their_information(design: Design, solution: Solution, name: str, rows: np.ndarray) -> float:
    """Along each direction, the share of the precision that the returns' expected information gives."""
    sampling, expected = design.sources[name].sampling, Outcome.at(design, solution.theta).compared[name][1]
    assert sampling is not None
    sample, total = np.broadcast_to(sampling.sample, expected.shape).ravel(), 0.0

    def with_the_rest(cells: np.ndarray) -> np.ndarray:
        cells = np.nan_to_num(cells.ravel()) * design.sources[name].layout.present.ravel()
        released = sampling.released
        return cells if released is None else np.append(cells, released - np.bincount(sample, cells, len(released)))

    centre = with_the_rest(expected)
    for row in rows:
        moved = with_the_rest(Outcome.at(design, solution.theta + _STEP * row).compared[name][1])
        total += float(((moved - centre)[centre > 0] ** 2 / centre[centre > 0]).sum()) / _STEP**2
    return total


def _fitted_freely(fit: Fit, name: str) -> float:
    """The number of parameters and effects, less the share of each that its prior, or another source, decides."""
    design, solution = fit.results.design, plain(fit.results.solution)
    rows, latent = whole_covariance_factor(design, solution), design.space.latent.any()
    if rows is None and (latent or len(fit.sources) > 1):
        raise InputError("with random effects, or other data beside the tags, this test needs a fit with errors.")
    if rows is None:
        return fit.n_parameters
    if latent:
        return _by_their_information(design, solution, name, rows)
    if len(fit.sources) > 1:
        moved = (Outcome.at(design, solution.theta + step * row) for row in rows for step in (-0.01, 0.01))
        return (
            float(
                2 * len(rows) * fit.results.outcome.log_likelihoods[name]
                - sum(each.log_likelihoods[name] for each in moved)
            )
            / 1e-4
        )
    return fit.n_parameters - float(prior_curvature(design, solution.theta) @ np.square(rows).sum(axis=0))


@repeating_cautions
def goodness_of_fit(fit: Fit, *, least: float = 5.0) -> Analysis:
    """Pearson's chi-squared for tag returns or recaptures, and the overdispersion factor: chi-squared / df.

    A cohort's cells are pooled through time, within fleet and region and then across them, until each pool expects
    `least` returns. Take the factor from the most general model, and give it to `fit.inflated` and `wa.compare`.
    """
    needs_convergence(fit)
    if isinstance(least, bool) or not (isinstance(least, Real) and 0 <= least < np.inf):
        raise InputError(f"least must be a number of returns, 0 or more, not {least!r}.")
    name, source = next(((n, s) for n, s in fit.results.design.sources.items() if s.sampling), ("", None))
    if source is None or source.sampling is None:
        raise InputError("this test is for tag returns and open populations. For others, see quantile_residuals.")
    layout, sampling, (observed, expected, _) = source.layout, source.sampling, fit.results.outcome.compared[name]
    cells = np.flatnonzero(layout.present.ravel() & (expected.ravel() > 1e-12))
    sample = np.broadcast_to(sampling.sample, layout.shape).ravel()[cells]
    places = [layout.at(each, cells) for each in ("region", "state", "outcome", "fleet") if each in layout.dimensions]
    order = np.lexsort([cells, *places, sample])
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
        pools = pd.concat([pools, never.assign(sample=totals["sample"])[never["expected"] > 1e-9]], ignore_index=True)
    pools["residual"] = (pools["observed"] - pools["expected"]) / np.sqrt(pools["expected"])
    df = len(pools) - sampling.fixed * pools["sample"].nunique() - _fitted_freely(fit, name)
    if df < 1:
        raise InputError(
            f"{len(pools)} pools leave no degrees of freedom for {fit.n_parameters} parameters. Lower `least`."
        )
    statistic = float((pools["residual"] ** 2).sum())
    row = {"chi_squared": statistic, "df": df, "p_value": chdtrc(df, statistic), "overdispersion": statistic / df}
    left = table["observed"].sum() - table.loc[table["sample"].isin(pools["sample"]), "observed"].sum()
    finding = (
        f"The {'returns' if name == 'recoveries' else 'encounters'} vary {statistic / df:.2f} times as much as the "
        f"model allows (p = {row['p_value']:.2g})."
    )
    finding += f" {left:,.0f} returns, of cohorts that expect under {least:g} in all, went untested." * bool(left)
    if fit.results.design.space.priors or fit.results.design.space.latent.any() or len(fit.sources) > 1:
        finding += " A parameter or effect takes only the share of a degree of freedom that these returns decide."
    chart = overlays.normal_quantiles({"": pools["residual"].to_numpy()}, "Pearson residual of a pool")
    return Analysis(
        "Goodness of fit",
        finding,
        fit.simulated,
        {"test": pd.DataFrame([row]), "pools": pools.reset_index(drop=True)},
        {"residuals": chart},
    )
