"""Management procedures: how a stock is assessed, how often, and the rule that then sets the quota."""

from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np

from ...errors import InputError, refuse_unknown, whole_number
from ...models.sca.model import SCA
from ..rules import (
    ERIE_CATEGORIES,
    Status,
    as_rule,
    constant_catch,
    decide,
    limited_change,
    moving_average,
    sliding_f,
    sliding_quota,
)


@dataclass(frozen=True, eq=False)
class Procedure:
    """A way to manage a stock.

    Args:
        rule: A function from a `Status` to a fishing mortality or a `Quota`; or one of these, for every year.
        assessment: "catch_at_age" refits the assessment. "index" takes the mean of the latest survey indices.
        every: The years from one survey, assessment and decision to the next.
        interim: What is held in between: the "quota", or the quota fleet's "effort" and so its F.
        model: A `wa.SCA` of the same data to assess with, if not the one that the operating model rests on.
    """

    rule: Any
    assessment: Literal["catch_at_age", "index"] = "catch_at_age"
    every: int = 1
    interim: Literal["quota", "effort"] = "quota"
    model: SCA | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "rule", as_rule(self.rule, "rule"))
        refuse_unknown([self.assessment], ["catch_at_age", "index"], "assessment")
        refuse_unknown([self.interim], ["quota", "effort"], "interim")
        whole_number(self.every, "every", 1)
        if self.model is not None and not (isinstance(self.model, SCA) and self.assessment == "catch_at_age"):
            raise InputError('model must be a wa.SCA, and goes only with assessment="catch_at_age".')


def identity_of(procedure: Procedure, usual: Status, years: int) -> Any:
    """A function has no text to compare, so the rule is known by what it decides as a stock rises and falls."""
    catches, status = [], usual
    for size in np.exp(2.5 * np.sin(0.7 * np.arange(max(200, years)))):
        status = replace(status if status.year < usual.year + years else usual, numbers=usual.numbers * size)
        catches.append(status.catch(decision := decide(procedure.rule, status)))
        status = replace(status, year=status.year + procedure.every, previous=status, decided=decision)
    model = None if procedure.model is None else procedure.model.definition.identity()
    return [np.array(catches, np.float32), procedure.assessment, procedure.every, procedure.interim, model]


def at_extremes(procedure: Procedure, usual: Status, years: int) -> np.ndarray:
    """What the rule decides in every year, and for stocks far from the usual in size, ages and rates."""
    found = []
    for step in range(max(200, years)):
        ages = np.sin((step + 1.0) * np.arange(1, len(usual.numbers) + 1))
        status = replace(
            usual,
            year=usual.year + step % years,
            numbers=usual.numbers * np.exp(6 * np.sin(0.37 * step) - 2 + ages),
            natural_mortality=usual.natural_mortality * np.exp(np.sin(1.3 * step) / 2),
        )
        try:
            found.append(status.catch(decide(procedure.rule, status)))
        except Exception:  # a rule need not hold for stocks that it may never meet
            found.append(np.nan)
    return np.array(found, np.float32)


def berger_procedures(*, total: bool = False) -> dict[str, Procedure]:
    """The 18 of Berger (2011, Table 4.3), in its order. With `total`, the constant 5 million is the whole quota."""

    def feedback(rule: Any) -> dict[str, Any]:
        return {
            "feedback": rule,
            "limited change": limited_change(rule, 0.2),
            "moving average": moving_average(rule, 3),
        }

    def steady(below: Any) -> dict[str, Any]:
        return {"constant catch": constant_catch(5e6, ERIE_CATEGORIES["rehabilitation"], below, total=total)}

    constant = {f"F {rate}": rate for rate in (0.1, 0.3, 0.5, 0.7)}
    return {
        **{f"annual: {name}": Procedure(rule) for name, rule in (feedback(sliding_f) | constant | steady(0.1)).items()},
        **{
            f"index: {name}": Procedure(rule, "index")
            for name, rule in (feedback(sliding_quota) | steady(sliding_quota)).items()
        },
        "triennial: feedback, quota held": Procedure(sliding_f, every=3),
        "triennial: feedback, F held": Procedure(sliding_f, every=3, interim="effort"),
        **{f"triennial: {name}": Procedure(rule, every=3) for name, rule in constant.items()},
    }
