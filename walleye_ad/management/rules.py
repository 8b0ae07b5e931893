"""Harvest rules. A rule is a plain function from a `Status` to a fishing mortality or a `Quota`."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from numbers import Real
from types import MappingProxyType
from typing import Any

import numpy as np

from ..errors import InputError, amount, whole_number
from ..models.tabular import HIGHEST_RATE

# The least abundance of each of the Lake Erie Walleye Management Plan's categories, in fish of age 2 and older.
ERIE_CATEGORIES = MappingProxyType(
    {"crisis": 0.0, "rehabilitation": 15e6, "low quality": 20e6, "maintenance": 25e6, "high quality": 40e6}
)
_CRISIS, _CRISIS_INDEX = ERIE_CATEGORIES["rehabilitation"], 3.29  # Berger's survey index at that abundance


@dataclass(frozen=True)
class Quota:
    """A total allowable catch, where a plain number would be a fishing mortality."""

    catch: float

    def __post_init__(self) -> None:
        object.__setattr__(self, "catch", amount(self.catch, "a quota"))


Decision = float | Quota


@dataclass(frozen=True, eq=False)
class Status:
    """What is believed of a stock at the start of the year that a rule decides.

    Attributes:
        numbers: Fish at each age, the year's recruits included.
        selectivity: Of all fishing together, by age. A rule's fishing mortality is multiplied by it.
        natural_mortality: By age.
        quota_share: The share of a quota that goes to the fleet that is held to it.
        previous: The status at the decision before, if there was one.
        decided: What was decided then.
        catch_weight: What a fish of each age adds to a catch: 1, unless quotas are in weight or some are discarded.
    """

    year: int
    numbers: np.ndarray
    selectivity: np.ndarray
    natural_mortality: np.ndarray
    quota_share: float = 1.0
    previous: "Status | None" = field(default=None, repr=False)
    decided: Decision | None = None
    catch_weight: np.ndarray | float = 1.0

    @property
    def abundance(self) -> float:
        """Fish of all ages."""
        return float(self.numbers.sum())

    def catch(self, decision: Decision) -> float:
        """The catch that a decision allows, in the unit of quotas."""
        if isinstance(decision, Quota):
            return decision.catch
        fishing = float(decision) * self.selectivity
        total = np.maximum(fishing + self.natural_mortality, 1e-300)  # by NumPy, as a rule is asked once for each draw
        return float((self.numbers * self.catch_weight * fishing * -np.expm1(-total) / total).sum())


HarvestRule = Callable[[Status], Decision]


def as_decision(given: Any, place: str) -> Decision:
    if isinstance(given, Quota):
        return given
    number = given.item() if getattr(given, "shape", None) == () else given
    if isinstance(number, bool) or not (isinstance(number, Real) and 0 <= float(number) <= HIGHEST_RATE):
        raise InputError(
            f"{place} must be a fishing mortality from 0 to {HIGHEST_RATE}, or a catch as Quota(catch), not {given!r}."
        )
    return float(number)


def decide(rule: HarvestRule, status: Status) -> Decision:
    for array in (status.numbers, status.selectivity, status.natural_mortality):
        array.flags.writeable = False
    return as_decision(rule(status), f"what the rule gives for {status.abundance:,.0f} fish in {status.year}")


def as_rule(given: Any, place: str) -> HarvestRule:
    """A function as it is, and a number or a quota as the rule that always gives it."""
    if callable(given):
        return given
    decision = as_decision(given, place)
    return lambda status: decision


def sliding_f(status: Status) -> float:
    """Lake Erie's policy of 2005: F is 0.1 up to 15 million fish, 0.2 at 20 million and 0.35 from 40 million."""
    return float(np.interp(status.abundance, [15e6, 20e6, 40e6], [0.1, 0.2, 0.35]))


def sliding_quota(status: Status) -> Quota:
    """Berger's (2011, eq. 4.2.32) counterpart of `sliding_f` for a survey index, which is 3.29 at 15 million fish."""
    index = _CRISIS_INDEX * status.abundance / _CRISIS
    segments = ((3.29, 0.373, 0.0), (6.58, 0.576, -0.67), (23.35, 0.422, 0.342), (math.inf, 1.068, -14.732))
    return next(Quota(1e6 * (slope * index + intercept)) for end, slope, intercept in segments if index < end)


def constant_catch(catch: float, limit: float, below: Any, *, total: bool = False) -> HarvestRule:
    """A steady catch for the fleet that is held to the quota, or with `total` as the whole quota.

    Under `limit` fish it gives way to `below`: a fishing mortality, or another rule.
    """
    catch, limit, fallback = amount(catch, "catch"), amount(limit, "limit"), as_rule(below, "below")

    def rule(status: Status) -> Decision:
        return fallback(status) if status.abundance < limit else Quota(catch / (1 if total else status.quota_share))

    return rule


def _alike(pairs: list[tuple[Status, Decision]]) -> tuple[list[float], Callable[[float], Decision]]:
    """Decisions as numbers of one kind, and how to turn such a number back. If any is a quota, all become quotas."""
    rates = [decision for _, decision in pairs if not isinstance(decision, Quota)]
    return (rates, float) if len(rates) == len(pairs) else ([status.catch(each) for status, each in pairs], Quota)


def limited_change(rule: HarvestRule, most: float = 0.2) -> HarvestRule:
    """The rule, with its F or its quota kept within this share of the last decision's. After a closure it is free."""
    most = amount(most, "most")

    def limited(status: Status) -> Decision:
        wanted = decide(rule, status)
        if status.previous is None or status.decided is None:
            return wanted
        (new, old), kind = _alike([(status, wanted), (status.previous, status.decided)])
        return kind(min(max(new, old * (1 - most)), old * (1 + most)) if old else new)

    return limited


def moving_average(rule: HarvestRule, decisions: int = 3) -> HarvestRule:
    """The mean of the F or the quota that the rule gives now and gave at the decisions before, this many in all."""
    decisions = whole_number(decisions, "decisions", 1)

    def averaged(status: Status) -> Decision:
        recent = [status]
        while len(recent) < decisions and (earlier := recent[-1].previous):
            recent.append(earlier)
        values, kind = _alike([(each, decide(rule, each)) for each in recent])
        return kind(sum(values) / len(values))

    return averaged


def classify(abundance: Any, categories: Mapping[str, float] = ERIE_CATEGORIES) -> Any:
    """The category of an abundance, or of each in an array. `categories` gives the least abundance of each."""
    categories = dict(categories)
    names = sorted(categories, key=lambda name: amount(categories[name], f"the category {name}"))
    limits, values = [categories[name] for name in names], np.asarray(abundance, float)
    if not names or limits[0] != 0 or len(set(limits)) < len(limits):
        raise InputError(f"categories must start at 0 and at different abundances, not at {limits}.")
    if not (values >= 0).all():
        raise InputError(f"an abundance must be 0 or more, not {values[~(values >= 0)][0]}.")
    return np.array(names, object)[np.searchsorted(limits, values, side="right") - 1]
