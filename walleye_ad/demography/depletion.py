"""The abundance of a closed population, from how the catch falls as fish are taken out."""

from bisect import bisect_left
from collections.abc import Sequence
from numbers import Real
from typing import Any, Literal

import numpy as np
import pandas as pd
from scipy.optimize import brentq, minimize_scalar
from scipy.special import chdtri, gammaln, ndtri, xlogy

from ..errors import refuse_unknown
from ..io.reading import read_table
from ..io.table import Table, TableLike
from ..notes import Note, caution
from ..report.chart import Axis, Chart
from ..results.analysis import Analysis, repeating_cautions
from ..results.estimates import check_level
from .lines import Line, groups_of, panel, placed_in, row_of

_REMOVALS = {"carle_strub": "Carle-Strub", "moran": "Moran", "burnham": "Burnham"}
_VAST = 1e4  # times the catch: an abundance that stands for no limit
_ORDERS = ("pass", "day", "period", "sample")


def _in_order(table: Table) -> Table:
    table.expect(["catch"], None)
    for column in (name for name in _ORDERS if name in table):
        when = table.numbers(column, empty=False)
        table.refuse_duplicates([np.unique(when, return_inverse=True)[1]], [column])
        return table.taken(np.argsort(when))
    return table


def _summed_up(title: str, rows: list[dict], chart: Chart, simulated: bool, cautions: Sequence[Note]) -> Analysis:
    finding = "It supposes a closed population, in which every fish is always equally easy to catch."
    if len(chart.panels) == 1:
        finding = (
            "There were {estimate:,.0f} fish at the start ({lower:,.0f} to {upper:,.0f}). ".format(**rows[0]) + finding
        )
    return Analysis(
        title, finding, simulated, {"estimates": pd.DataFrame(rows)}, {"catches": chart}, cautions=tuple(cautions)
    )


def _unlimited(group: str) -> Note:
    finding = f"the catch falls too little{placed_in(group)} to set an upper limit to the abundance."
    return caution(finding, "Report only the lower limit, or fish for longer.")


@repeating_cautions
def depletion(
    catches: TableLike,
    *,
    method: Literal["leslie", "delury"] = "leslie",
    ricker: bool = False,
    by: str | Sequence[str] = (),
    level: float = 0.95,
    simulated: bool = False,
) -> Analysis:
    """Abundance and catchability, from a line through the falling catch rates.

    Args:
        catches: `catch` and `effort` in order of time, or with a column `day`, `period` or `pass`.
        method: Leslie regresses the catch rate on the catch so far, and DeLury its log on the effort so far.
        ricker: Whether "so far" includes half of the period's own.
        by: Columns whose groups each get their own estimate.
        level: Of the limits. Those of Leslie's abundance are Fieller's, and DeLury's are formed on the log scale.
        simulated: Whether the data are simulated, so that every output says so.
    """
    refuse_unknown([method], ["leslie", "delury"], "method")
    check_level(level)
    whole, leslie = read_table(catches, "catches"), method == "leslie"
    whole.expect(["catch", "effort"], None)
    rows, panels, cautions = [], [], list(whole.cautions)
    for labels, group, given in groups_of(whole, by):
        catch, effort = ((table := _in_order(given)).numbers(name, empty=False) for name in ("catch", "effort"))
        table.refuse(effort == 0, "effort is 0, so there is no catch rate. Leave the row out.")
        table.refuse((catch == 0) & (not leslie), 'catch is 0, which has no log. Give method="leslie".')
        if len(table) < 3:
            raise table.fault(f"it needs three periods or more{placed_in(group)}. For two passes, see wa.removal.")
        spent, y = (catch, catch / effort) if leslie else (effort, np.log(catch / effort))
        line = Line.through(x := np.cumsum(spent) - spent * (0.5 if ricker else 1), y)
        (level_, slope), ((aa, ab), (_, bb)), reach = line.beta, line.covariance, line.reach(level)
        if not slope < -1e-12 * abs(level_) / (x.max() or 1):
            raise table.fault(f"the catch rate does not fall{placed_in(group)}, so it sets no limit to the abundance.")
        number = (level_ if leslie else np.exp(level_)) / -slope
        slopes = np.array([-1 / slope if leslie else number, -number / slope])
        se, bounded = np.sqrt(slopes @ line.covariance @ slopes), slope**2 > reach**2 * bb
        limits: Any = number * np.exp(reach * se / number * np.array([-1, 1]))
        if leslie:
            limits = np.roots(
                [slope**2 - reach**2 * bb, 2 * (level_ * slope - reach**2 * ab), level_**2 - reach**2 * aa]
            )
            limits = np.sort(limits.real) if bounded else [limits.real[limits.real < number].max(initial=0)]
        limits = np.maximum([limits[0], limits[-1] if bounded else np.inf], catch.sum())
        cautions += [_unlimited(group)] * (not bounded)
        if number < catch.sum():
            words = f"the estimate{placed_in(group)} is less than the catch, so the fish grew harder to catch."
            cautions.append(caution(words, "Take the catch as the least that there were."))
        if not (leslie or ricker) and (low := -np.expm1(slope * effort.mean() / 2)) * number > se / 2:
            words = (
                f"each period takes so much of the stock that the estimate{placed_in(group)} is about {low:.0%} "
                "too low."
            )
            cautions.append(caution(words, "Give ricker=True, which corrects it."))
        rows.append(row_of(labels, "abundance", number, se, limits))
        rows.append(
            row_of(labels, "catchability", -slope, bb**0.5, np.maximum(-slope + reach * bb**0.5 * np.array([-1, 1]), 0))
        )
        panels.append(panel(group, x, y, x, line.at(x)))
    names = ("Catch so far", "Catch per unit of effort") if leslie else ("Effort so far", "Log of the catch rate")
    return _summed_up(
        f"{'Leslie' if leslie else 'DeLury'} depletion",
        rows,
        Chart(Axis(names[0]), Axis(names[1]), panels),
        simulated,
        cautions,
    )


class _Passes:
    def __init__(self, catch: np.ndarray) -> None:
        self.count, self.total, self.earlier = len(catch), catch.sum(), catch @ np.arange(len(catch))[::-1]

    def chance(self, number: float) -> float:
        return self.total / (self.count * number - self.earlier)

    def log_likelihood(self, number: float) -> float:
        """At the best chance of capture for this abundance."""
        chance, misses = self.chance(number), self.count * number - self.earlier - self.total
        return (
            gammaln(number + 1)
            - gammaln(number - self.total + 1)
            + xlogy(self.total, chance)
            + xlogy(misses, 1 - chance)
        )

    def likeliest(self) -> float:
        found = minimize_scalar(
            lambda x: -self.log_likelihood(self.total * np.exp(x)), bounds=(0, np.log(_VAST)), options={"xatol": 1e-10}
        )
        return self.total * np.exp(found.x)

    def carle_strub(self) -> float:
        """With a flat prior on the chance of capture."""
        later = np.arange(self.count)

        def past_the_mode(number: float) -> bool:
            trials = self.count * number - self.earlier + 1 + later
            return (number + 1) / (number - self.total + 1) * np.prod((trials - self.total) / (trials + 1)) <= 1

        return self.total + bisect_left(range(int(self.total), int(_VAST * self.total)), True, key=past_the_mode)

    def limits(self, best: float, level: float) -> list[float]:
        def excess(number: float) -> float:
            return 2 * (self.log_likelihood(best) - self.log_likelihood(number)) - chdtri(1, 1 - level)

        ends = (self.total, self.total), (_VAST * self.total, np.inf)
        return [brentq(excess, end, best) if excess(end) > 0 else otherwise for end, otherwise in ends]


@repeating_cautions
def removal(
    catches: TableLike | Sequence[int],
    *,
    method: Literal["carle_strub", "moran", "burnham"] = "carle_strub",
    by: str | Sequence[str] = (),
    level: float = 0.95,
    simulated: bool = False,
) -> Analysis:
    """Abundance and the chance of capture, from two or more passes of equal effort, as in electrofishing.

    Args:
        catches: A list of the catches in turn, or a table of `catch` and `pass`.
        method: Carle and Strub's weighted likelihood; the maximum likelihood; or that as a whole number.
        by: Columns, such as "site", whose groups each get their own estimate.
        level: Of the limits, which for abundance are those of the profile likelihood. Errors are Zippin's.
        simulated: Whether the data are simulated, so that every output says so.
    """
    refuse_unknown([method], _REMOVALS, "method")
    check_level(level)
    listed = isinstance(catches, list | tuple | np.ndarray | pd.Series) and all(
        isinstance(each, Real) for each in catches
    )
    whole = read_table(pd.DataFrame({"catch": catches}) if listed else catches, "catches")  # type: ignore[arg-type]
    rows, panels, cautions = [], [], list(whole.cautions)
    for labels, group, given in groups_of(whole, by):
        table, where = _in_order(given), placed_in(group)
        passes = _Passes(catch := table.counts("catch"))
        if len(catch) < 2 or not passes.total:
            raise table.fault(f"it needs two passes or more, and some fish{where}.")
        if "effort" in table and np.ptp(table.numbers("effort", empty=False)):
            raise table.fault(f"the effort differs among the passes{where}. Use wa.depletion.")
        best, count = passes.likeliest(), len(catch)
        whole_number = max(np.floor(best), np.ceil(best), key=passes.log_likelihood)
        number = {"moran": best, "burnham": whole_number, "carle_strub": passes.carle_strub()}[method]
        if number > _VAST * passes.total / 10:
            raise table.fault(f"the catch does not fall{where}, so it sets no limit to the abundance.")
        chance, limits = passes.chance(number), passes.limits(best, level)
        missed = (1 - chance) ** count
        information = (1 - missed) ** 2 - (count * chance) ** 2 * (1 - chance) ** (count - 1)
        se = np.sqrt(number * missed * (1 - missed) / information)
        chance_se = chance * np.sqrt((1 - chance) * (1 - missed) / (number * information))
        reach = ndtri(0.5 + level / 2) * chance_se * np.array([-1, 1])
        rows += [
            row_of(labels, "abundance", number, se, [*limits, number]),
            row_of(labels, "capture", chance, chance_se, (chance + reach).clip(0, 1)),
        ]
        due, turns = number * chance * (1 - chance) ** np.arange(count), np.arange(1.0, count + 1)
        cautions += [_unlimited(group)] * bool(np.isinf(limits[1]))
        if count > 2 and due.min() >= 5 and ((catch - due) ** 2 / due).sum() > chdtri(count - 2, 0.001):
            words = f"the chance of capture plainly differs among the passes{where}, so the abundance can be far out."
            cautions.append(caution(words, "Use marks and recaptures instead."))
        panels.append(panel(group, turns, catch, turns, due))
    chart = Chart(Axis("Pass", whole=True), Axis("Catch", from_zero=True), panels)
    return _summed_up(f"Removal estimate ({_REMOVALS[method]})", rows, chart, simulated, cautions)
