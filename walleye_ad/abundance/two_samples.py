"""The Petersen family: one sample to mark, and one to recapture."""

from bisect import bisect_left
from collections.abc import Mapping
from numbers import Real
from typing import Any, Literal

import numpy as np
import pandas as pd
from scipy.special import gammaincinv, ndtri

from ..errors import InputError, refuse_unknown
from .estimate import Abundance, Interval, few_recaptures
from .tag_loss import with_tag_loss


def count(value: Any, name: str) -> int:
    if isinstance(value, bool) or not (
        isinstance(value, Real) and 0 <= float(value) < 1e15 and float(value).is_integer()
    ):
        raise InputError(f"{name} must be a whole number of fish, 0 or more, not {value!r}.")
    return int(float(value))


def checked(marked: Any, caught: Any, recaptured: Any, where: str = "") -> tuple[int, int, int]:
    marked, caught, recaptured = (
        count(marked, "marked" + where),
        count(caught, "caught" + where),
        count(recaptured, "recaptured" + where),
    )
    if recaptured > min(marked, caught):
        raise InputError(f"{recaptured} recaptured{where} is more than the {marked} marked or the {caught} caught.")
    if not recaptured:
        advice = " Pool the strata, and see wa.corrected_chapman." if where else " Mark or examine more fish."
        raise InputError(
            f"no marked fish was recaptured{where}, so the data set no upper limit to the abundance.{advice}"
        )
    return marked, caught, recaptured


def poisson_limits(events: float, level: float) -> np.ndarray:
    """The exact upper and then lower limit of a Poisson mean."""
    return gammaincinv([events + 1, events], [0.5 + level / 2, 0.5 - level / 2])


def normal_interval(estimate: float, se: float) -> Interval:
    return lambda level: (estimate - ndtri(0.5 + level / 2) * se, estimate + ndtri(0.5 + level / 2) * se)


def _intervals(marked: int, caught: int, recaptured: int, less: int) -> dict[str, Interval]:
    def binomial(level: float) -> Any:
        z, hits, trials = ndtri(0.5 + level / 2), recaptured + 1, caught + 1
        reach = z * np.sqrt(hits * (1 - hits / trials) + z**2 / 4) * np.array([1, -1])
        return (marked + 1) * (trials + z**2) / (hits + z**2 / 2 + reach) - less

    def hypergeometric(level: float) -> tuple[float, float]:
        from scipy.stats import hypergeom

        def first(recaptures: int, chance: float) -> int:
            """The smallest population in which so few recaptures have that chance."""

            def enough(size: int) -> bool:
                return bool(hypergeom.cdf(recaptures, size, marked, caught) >= chance)

            least = most = marked + caught - recaptured
            while not enough(most):
                least, most = most, 2 * most
            return least + bisect_left(range(least, most), True, key=enough)

        return first(recaptured, 0.5 - level / 2), first(recaptured - 1, 0.5 + level / 2)

    return {
        "binomial": binomial,
        "poisson": lambda level: tuple((marked + 1) * (caught + 1) / (poisson_limits(recaptured, level) + 1) - less),
        "hypergeometric": hypergeometric,
    }


def _one(counts: tuple[int, int, int], method: str, subtract_one: bool, where: str = "") -> Abundance:
    marked, caught, again = map(float, counts)
    if method == "petersen":
        estimate, variance = marked * caught / again, marked**2 * caught * (caught - again) / again**3
    elif method == "bailey":
        estimate = marked * (caught + 1) / (again + 1)
        variance = marked**2 * (caught + 1) * (caught - again) / ((again + 1) ** 2 * (again + 2))
    else:
        estimate = (marked + 1) * (caught + 1) / (again + 1) - subtract_one
        variance = (marked + 1) * (caught + 1) * (marked - again) * (caught - again) / ((again + 1) ** 2 * (again + 2))
    intervals = _intervals(*counts, subtract_one) | {"normal": normal_interval(estimate, variance**0.5)}
    seen = marked + caught - again  # no limit lies under this
    limited = {name: lambda level, each=each: np.maximum(each(level), seen) for name, each in intervals.items()}
    return Abundance(f"{method.capitalize()} estimate", estimate, variance**0.5, few_recaptures(again, where), limited)


def chapman(
    marked: Any,
    caught: Any,
    recaptured: Any,
    *,
    method: Literal["chapman", "petersen", "bailey"] = "chapman",
    subtract_one: bool = True,
    retention: float | tuple[float, float] | pd.DataFrame | None = None,
) -> Abundance:
    """The abundance of a closed population: (marked + 1) (caught + 1) / (recaptured + 1) - 1.

    For an estimate stratified by sex or size, give each count as a dict, Series or list, with an item for each stratum.

    Args:
        marked: Fish marked and released in the first sample.
        caught: Fish examined in the second.
        recaptured: Those of them that had a mark.
        method: "petersen" and "bailey" are the other two forms of the estimator.
        subtract_one: False leaves out the last term, as Ricker (1975) and Powell and Clark (2016) do.
        retention: The share of marks still on at the second sample, by which the estimate is multiplied. Give a
            number; that and its standard error; or one row from a fit, as by `fit.carry("retention", where)`.
    """
    refuse_unknown([method], ["chapman", "petersen", "bailey"], "method")
    if retention is not None:
        return with_tag_loss(chapman(marked, caught, recaptured, method=method, subtract_one=subtract_one), retention)
    given = marked, caught, recaptured
    if not any(isinstance(each, Mapping | pd.Series | list | tuple) or np.ndim(each) for each in given):
        return _one(checked(*given), method, subtract_one)
    if any(np.ndim(each) > 1 for each in given):
        raise InputError("marked, caught and recaptured must each be one column of counts, not a table.")
    columns = [pd.Series(each, dtype=object) for each in given]
    labels = columns[0].index
    if (
        not len(labels)
        or any(len(each) != len(labels) or set(each.index) != set(labels) for each in columns)
        or labels.has_duplicates
    ):
        raise InputError("marked, caught and recaptured must each have one count for every stratum.")
    for label in (label for label in labels if str(label).strip().casefold() in ("total", "all")):
        raise InputError(f"the stratum {label!r} looks like a sum of the others, which would count them twice.")
    counts = {label: checked(*(each[label] for each in columns), f" in stratum {label!r}") for label in labels}  # type: ignore[call-arg]
    strata = {label: _one(each, method, subtract_one, f" in stratum {label!r}") for label, each in counts.items()}
    estimate, se = (
        sum(each.estimate for each in strata.values()),
        float(np.linalg.norm([each.se for each in strata.values()])),
    )
    seen = sum(first + second - both for first, second, both in counts.values())

    def lognormal(level: float) -> tuple[float, float]:
        factor = np.exp(ndtri(0.5 + level / 2) * np.sqrt(np.log1p((se / max(estimate - seen, 1e-9)) ** 2)))
        return seen + (estimate - seen) / factor, seen + (estimate - seen) * factor

    notes = tuple(note for each in strata.values() for note in each.notes)
    intervals = {"lognormal": lognormal, "normal": normal_interval(estimate, se)}
    return Abundance(f"Stratified {method.capitalize()} estimate", estimate, se, notes, intervals, strata)
