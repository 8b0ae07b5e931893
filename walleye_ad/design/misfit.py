"""Quick tests of a default against a fit's residuals. Only a plain rejection counts, so that Cautions stay rare."""

import math
from collections.abc import Sequence

import numpy as np
import pandas as pd

from ..notes import Note, caution
from .definition import Fitted

_PLAIN = 3.7  # standard deviations, a chance of 1 in 10,000
_LEAST_RATIO = 2.0  # of a chi-squared to its degrees of freedom
LEAST_EXPECTED = 5.0
FEW_RESIDUALS, FEW_LEVELS = 18, 8  # degrees of freedom
INFLATE = "Let more rates vary, or give fit.inflated the factor from wa.diagnostics.goodness_of_fit."


def plainly_large(chi_squared: float, freedom: float) -> bool:
    """By the normal approximation of Wilson and Hilferty (1931)."""
    if freedom < 1 or not chi_squared > _LEAST_RATIO * freedom:
        return False
    variance = 2 / (9 * freedom)
    return bool(((chi_squared / freedom) ** (1 / 3) - 1 + variance) / math.sqrt(variance) > _PLAIN)


def overdispersion(residuals: pd.DataFrame, least: float = LEAST_EXPECTED) -> float | None:
    """How many times the variance allowed, if that is plainly over 1, in the cells that expect `least` or more.

    No degree of freedom is taken off for parameters, so it errs on the low side.
    """
    used = residuals.loc[residuals["expected"] >= least, "residual"].dropna()
    total, freedom = float((used**2).sum()), len(used)
    return total / freedom if plainly_large(total, freedom) else None


def differ(residuals: pd.DataFrame, by: Sequence[str], counts: bool = True) -> bool:
    """Whether the residuals plainly depend on these labels. Counts are pooled, and other residuals averaged."""
    rows = residuals.dropna(subset="residual")
    miss, variance = rows["residual"], pd.Series(1.0, rows.index)
    if counts:
        miss = rows["observed"] - rows["expected"]
        variance = ((miss / rows["residual"]) ** 2).fillna(0.0)
    sums = pd.DataFrame({"miss": miss, "variance": variance}).groupby([rows[name] for name in by]).sum()
    sums = sums[sums["variance"] >= (LEAST_EXPECTED / 2 if counts else 1)]
    return plainly_large(float((sums["miss"] ** 2 / sums["variance"]).sum()), len(sums))


def on_returns(fitted: Fitted, remedy: str) -> list[Note]:
    """A Caution on tag returns that are plainly overdispersed, unless the fit has been inflated for that."""
    residuals = fitted.residuals("recoveries")
    factor = overdispersion(residuals) if fitted.solution.inflation == 1 else None
    finding = (
        f"the tag returns vary at least {factor or 0:.1f} times as much as the model allows, so its errors are "
        "too small."
    )
    return [caution(finding, remedy)] * bool(factor)


def on_few(fitted: Fitted, name: str, freedom: int, least: int, what: str) -> list[Note]:
    """A Caution on an sd that is estimated from so few that normal limits hold the truth under 92% of the time."""
    if name not in fitted.design.space.entries or not fitted.design.space.quantities[name].size or freedom >= least:
        return []
    finding = f"{name} rests on only {what}, so limits are too narrow, and may hold the truth only 80-90% of the time."
    return [caution(finding, "Give it a value or a prior, or take the limits from fit.sample.")]


def serial_correlation(residuals: np.ndarray) -> float | None:
    """That of neighbours, if it is plainly above 0."""
    found = float(residuals[1:] @ residuals[:-1] / (residuals @ residuals or 1.0))
    return found if found * math.sqrt(len(residuals)) > _PLAIN else None
