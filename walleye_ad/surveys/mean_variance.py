"""How the variance of catches grows with their mean, beside what each family implies."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy.optimize import minimize_scalar

from ..errors import InputError, whole_number
from ..io.reading import read_table
from ..io.table import TableLike, column_name, column_names
from ..labels import distinct
from ..report.chart import INK, Axis, Chart, Mark, Panel, palette
from ..results.analysis import Analysis, repeating_cautions


def _variance(family: str, mean: np.ndarray, dispersion: float) -> np.ndarray:
    if family == "gaussian":
        return np.full(len(mean), dispersion)
    if family == "gamma or lognormal":
        return dispersion * mean**2
    dispersion = dispersion if family.endswith("binomial") else 1e-30
    if not family.startswith("truncated"):
        return mean + dispersion * mean**2
    whole = np.geomspace(1e-9, mean.max(), 2000)  # the mean before the zeros are taken away
    whole = np.interp(mean, whole / -np.expm1(-np.log1p(dispersion * whole) / dispersion), whole)
    return np.maximum(mean * (1 + whole * (1 + dispersion) - mean), 1e-12)


def _fitted(family: str, groups: pd.DataFrame) -> tuple[str, float, float]:
    """By a gamma likelihood for the variances, which, unlike least squares on their logs, is not biased low."""
    mean, variance, weight = groups["mean"].to_numpy(), groups["variance"].to_numpy(), groups["n"].to_numpy() - 1

    def misfit(log_dispersion: float) -> float:
        ratio = variance / _variance(family, mean, np.exp(log_dispersion))
        return float(np.average(ratio - 1 - np.log(ratio), weights=weight))

    if family.endswith("poisson"):
        return family, np.nan, misfit(0.0)
    top = 60 if family == "gaussian" else 6
    best = minimize_scalar(misfit, bounds=(-top if family == "gaussian" else -15, top), method="bounded")
    return family, float(np.exp(best.x)), float(best.fun)


@repeating_cautions
def mean_variance(
    data: TableLike,
    response: str,
    by: str | Sequence[str],
    *,
    positive: bool = False,
    least: int = 5,
    simulated: bool = False,
) -> Analysis:
    """Plot each group's variance against its mean, with each family's curve, to help choose among them.

    Args:
        data: A DataFrame or file with a row for each set.
        response: The column of catches.
        by: Columns whose combinations make groups of sets that should be alike.
        positive: Whether to use only catches above 0, as the second part of a delta model does.
        least: The fewest sets that a group needs.
        simulated: Whether the data are simulated, so that every output says so.
    """
    table, names = read_table(data, "data"), column_names(by)
    table.expect([column_name(response), *names], None)
    values = table.numbers(column_name(response))
    used = values > 0 if positive else ~np.isnan(values)
    table, values = table.subset(used), values[used]
    labels = {name: np.array(table.labels(name)[1], object)[table.labels(name)[0]] for name in names}
    first, member = distinct([pd.factorize(column)[0] for column in labels.values()], len(table))
    moments = pd.Series(values).groupby(member).agg(n="size", mean="mean", variance="var")
    every = pd.DataFrame({name: column[first] for name, column in labels.items()}).infer_objects().join(moments)
    groups = every[(every["n"] >= whole_number(least, "least", 2)) & (every["variance"] > 0)].reset_index(drop=True)
    if len(groups) < 3:
        raise InputError(f"only {len(groups)} groups have {least} sets that differ. Group by fewer columns.")
    counts = [f"{'truncated_' * positive}{name}" for name in ("poisson", "negative_binomial")] * bool(
        (values % 1 == 0).all()
    )
    rows = [_fitted(family, groups) for family in ["gaussian", "gamma or lognormal", *counts]]
    families = pd.DataFrame(rows, columns=["family", "dispersion", "misfit"]).sort_values("misfit", ignore_index=True)
    means, colours = np.geomspace(groups["mean"].min(), groups["mean"].max(), 60), palette(len(rows))
    marks = [
        Mark("line", np.log10(means), np.log10(_variance(f, means, d)), c)
        for (f, d, _), c in zip(rows, colours, strict=True)
    ]
    marks.append(Mark("points", np.log10(groups["mean"].to_numpy()), np.log10(groups["variance"].to_numpy()), INK))
    legend = [(row[0].replace("_", " "), colour, "line") for row, colour in zip(rows, colours, strict=True)]
    chart = Chart(
        Axis(f"Mean of {response} (log10)"),
        Axis("Variance (log10)"),
        [Panel("", marks)],
        legend,
        "A point for each group.",
    )
    finding = (
        f"The variances of {len(groups)} groups follow {families['family'][0]} most closely; "
        f"{len(every) - len(groups)} "
        "others were too small or did not vary. Covariates and random effects add to these variances, so take "
        "it as a guide."
    )
    return Analysis(
        "Mean and variance", finding, simulated, {"families": families, "groups": groups}, {"variance": chart}
    )
