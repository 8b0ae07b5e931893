"""From last year's advice to this year's, one change at a time."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..design.definition import lengthened
from ..errors import InputError, listing
from ..management.advice import Advice
from ..report import overlays
from ..report.text import rounded
from ..results.analysis import Analysis
from ..results.fit import Fit
from .changes import Differences, cell_changes
from .policy import Applied, Policy

_FISHING = ("catch", "catch_at_age", "effort")
_UNFELT = {"shares", "limit", "spawning_limit", "categories", "options", "years", "draws", "seed", "peels", "reference"}
FIGURES = ("year", "abundance", "fishing_mortality", "allowable_harvest")


class Step(NamedTuple):
    words: tuple[str, ...]
    arguments: dict[str, Any]  # for the model
    advice: dict[str, Any]

    def joined(self, other: "Step") -> "Step":
        return Step(self.words + other.words, self.arguments | other.arguments, self.advice | other.advice)


def _words(key: str) -> str:
    return key.replace("_", " ")


def _model_steps(old: Fit, new: Fit) -> list[Step]:
    """Revised data first, then the model's settings, and then the new years, beginning with their fishing."""
    before, now = old.results.written(), new.results.written()
    arguments, last = new.model.definition.arguments, old.model.definition.years()[-1]
    differences = Differences.between(before, now)
    revised, settings, later, along = [], [], [], {"last_year": arguments.get("last_year")}
    for key in {**now, **before}:
        if isinstance(table := now.get(key, before.get(key)), pd.DataFrame):
            past = now.get(key) if "year" not in table or key not in now else table[table["year"] <= last]
            then = before[key][before[key]["year"] <= last] if "year" in before.get(key, ()) else before.get(key)
            if len(cell_changes(key, then, past)):
                revised.append(
                    Step((f"revised {_words(key)}",), {key: None if past is None or past.empty else past}, {})
                )
            if past is not None and len(past) < len(table):
                later.append(key)
        elif key != "last_year":
            cells = Differences.between({key: before.get(key)}, {key: now.get(key)})
            if key in differences.settings or (cells.brief["change"] != "added").any():
                settings.append(Step((f"changed {_words(key)}",), {key: arguments.get(key)}, {}))
            elif len(cells.brief):  # a table that has only grown
                along[key] = arguments[key]
    first = [key for key in later if key in _FISHING]
    steps = [
        Step((f"new {listing(map(_words, first)) or 'years'}",), along | {key: arguments[key] for key in first}, {})
    ]
    steps *= bool(first or len(along) > 1 or new.model.definition.years()[-1] != last)
    steps += [Step((f"new {_words(key)}",), {key: arguments[key]}, {}) for key in later if key not in first]
    return revised + settings + steps


def _advice_steps(old: Policy, new: Policy) -> list[Step]:
    found = Differences.between(old.written(), new.written())
    keys = dict.fromkeys([*found.settings, *(source.split()[0] for source in found.brief["source"])])
    return [
        Step((f"changed {_words(key)} for advice",), {}, {key: new.given.get(key)})
        for key in keys
        if key not in _UNFELT
    ]


def _figures(fit: Fit, policy: Policy) -> dict[str, float]:
    stock = policy.stock(fit)
    advice = Applied(policy, stock, policy.reference_points(stock) if policy.named else None).advice(draws=10)
    return {name: getattr(advice, name) for name in FIGURES}


def _walk(model: Any, policy: Policy, steps: list[Step], length: int) -> list[tuple[str, Mapping[str, float]]]:
    """A step that cannot be taken yet waits for the next. The last is left to the new assessment."""
    found, fit, waiting = list[tuple[str, Mapping[str, float]]](), None, list[Step]()
    while steps:
        step, *steps = steps
        if not steps and not waiting:
            return [*found, (listing(step.words, 20), {})]
        together = step
        for each in reversed(waiting):
            together = each.joined(together)
        for trial in [step, together][: 1 + bool(waiting)]:
            try:
                changed = model.replace(**trial.arguments) if trial.arguments else model
                ruled = Policy(
                    {key: each for key, each in {**policy.given, **trial.advice}.items() if each is not None}
                )
                own = lengthened(changed, length).fit(errors=False) if trial.arguments or fit is None else fit
                figures = _figures(own, ruled) if own.converged else None
            except InputError:
                continue
            if figures:
                found.append((listing(trial.words, 20), figures))
                model, policy, fit = changed, ruled, own
                steps, waiting = waiting * (trial is step) + steps, []
                break
        else:
            waiting.append(step)
    return (
        [*found, (listing([word for each in waiting for word in each.words], 20), {})]
        if waiting
        else [*found[:-1], *((words, {}) for words, _ in found[-1:])]
    )


def largest_step(table: pd.DataFrame) -> tuple[str, float]:
    """The new data count as one, since a year's sources, taken in turn, swing the advice back and forth."""
    is_new = table["step"].str.startswith("new ")
    causes = table["step"].mask(is_new & (is_new.sum() > 1), "new data")
    changes = table["change"].groupby(causes).sum()
    return (most := str(changes.abs().idxmax())), float(changes[most])


def bridge(
    old: Fit, then: Policy, given: Mapping[str, float] | None, new: Fit, now: Policy, advice: Advice
) -> Analysis:
    """`given` is the advice as it was given then, if any was."""
    length = max(len(each.results.solution.theta) for each in (old, new))
    steps = _model_steps(old, new) + _advice_steps(then, now)
    again = _figures(lengthened(old.model, length).fit(errors=False, start=old), then)
    rows: list[tuple[str, Mapping[str, float]]] = [("the last assessment", given or again)]
    if given and not np.isclose(again["allowable_harvest"], given["allowable_harvest"], rtol=1e-3):
        rows.append(("the same, worked out again", again))
    rows += _walk(old.model, then, steps, length) or [("no change", {})]
    final = {name: getattr(advice, name) for name in FIGURES}
    table = pd.DataFrame([{"step": words, **(figures or final)} for words, figures in rows])
    table["change"] = table["allowable_harvest"].diff()
    first, harvest = table.iloc[0], table["allowable_harvest"]
    finding = (
        f"The last assessment {'advised' if given else 'would have advised, by this rule,'} "
        f"{rounded(harvest.iloc[0])} fish for {first['year']}."
    )
    if table["change"].abs().max() > 1e-4 * harvest.max():
        cause, change = largest_step(table)
        share = (
            f", {abs(share):.0%} {'more' if share > 0 else 'less'}"
            if np.isfinite(share := harvest.iloc[-1] / (harvest.iloc[0] or np.nan) - 1)
            else ""
        )
        finding += (
            f" This one advises {rounded(harvest.iloc[-1])}{share}. The largest step is from the {cause}, which "
            f"{'adds' if change > 0 else 'takes off'} {rounded(abs(change))}."
        )
    else:
        finding += " This one advises the same."
    labels = [f"{n}. {words}" for n, words in enumerate(table["step"], start=1)]
    note = (
        "Each step keeps those before it, so its size depends on their order. The sentence above counts all the "
        "new data as one step."
    )
    chart = overlays.ranked(
        labels, harvest, "Allowable harvest (fish)", np.c_[harvest.shift().fillna(harvest), harvest], note
    )
    return Analysis("From the last advice to this", finding, new.simulated, {"bridge": table}, {"bridge": chart})
