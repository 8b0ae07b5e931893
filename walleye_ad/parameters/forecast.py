"""Random effects by year, carried on beyond the last."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .parts import formed
from .resolve import axis_of
from .rules import PENALTIES, form_of
from .space import ParameterSpace


class Processes(NamedTuple):
    """The quantities whose last year's values are random effects, or are penalised as such."""

    carried: tuple[str, ...]  # with a value for each year, so that the next can be drawn
    held: tuple[str, ...]  # in blocks of years, or in a series along something else


def _of_last_year(space: ParameterSpace) -> Iterator[tuple[str, str, np.ndarray, bool]]:
    """For each rule: the quantity, the kind of effect, the entries, and whether they take yearly steps."""
    if space.effects is None and space.penalties is None:
        return
    first, last = space.levels("year")
    for name, resolved in space.quantities.items():
        for group in formed(resolved):
            if not group.rule.curve and "year" in resolved.layout.dimensions:
                entries = space.entries[name].start + group.members
                entries = entries[(last[entries] == len(resolved.layout.dimensions["year"]) - 1) & (first[entries] > 0)]
                along = form_of(group.rule).endswith("independent") or axis_of(group.rule, resolved.quantity) == "year"
                if len(entries):
                    yield name, form_of(group.rule), entries, along and bool((first == last)[entries].all())


def processes_of(space: ParameterSpace) -> Processes:
    found = [(name, yearly) for name, _, _, yearly in _of_last_year(space)]
    return Processes(
        *(tuple(dict.fromkeys(name for name, yearly in found if yearly is kind)) for kind in (True, False))
    )


def stepped(space: ParameterSpace, thetas: np.ndarray, random: np.random.Generator | None) -> np.ndarray:
    """The rows with the last year's effects a year on. Without `random`, each takes its expectation."""
    found = thetas.copy()
    for _, kind, entries, yearly in _of_last_year(space):
        if not yearly:
            continue
        process = space.penalties.like if space.penalties and kind in PENALTIES else space.effects
        assert process is not None
        mean, sd, walk = np.zeros(1), np.ones(1), kind.endswith("walk")  # a random effect's entry is standardised
        if kind in PENALTIES:
            realised = [space.realised(row) for row in thetas]
            mean, log_sd = (
                np.array([each(row, np)[entries] for row in realised]) for each in (process.mean, process.log_sd)
            )
            sd = np.exp(log_sd)
        kept = np.full((len(thetas), len(entries)), 1.0 * walk)
        if kind.endswith("ar1") and process.series is not None:
            kept = np.tanh([process.series.correlation(row, np)[entries] for row in thetas])
        noise = 0.0 if random is None else sd * random.normal(size=kept.shape)
        found[:, entries] = mean + kept * (thetas[:, entries] - mean) + noise * (1.0 if walk else np.sqrt(1 - kept**2))
    return found
