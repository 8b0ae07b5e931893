"""What an assessment found to vary at random from year to year, carried on into the years to come."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np

from ..errors import listing
from ..notes import Note, caution
from .state import State
from .uncertainty import Drawn, Knowledge, states_at

_LONG = 40  # years, for the correlation of an AR(1) process
_RATES = ("selectivity", "natural", "weight", "spread", "output", "landed")


class Later(NamedTuple):
    """By coming year."""

    states: list[State]  # with that year's rates, and its recruits as the last of the past
    survival: np.ndarray | None  # by year, draw and age, a multiplier of the fish that reach that year


def later(knowledge: Knowledge, drawn: Drawn, years: int, random: np.random.Generator | None) -> Later:
    """Without `random`, every process takes its expectation on its scale of estimation."""
    if (fit := knowledge.fit) is None or drawn.thetas is None:
        return Later([drawn.states] * years, None)
    definition, design, thetas = fit.model.definition, fit.results.design, drawn.thetas
    if not definition.processes(design).carried:
        return Later([drawn.states] * years, None)
    reader, found = replace(knowledge.reader, recent=1), []
    last = states_at(reader, fit, thetas)

    def unless_same(new: Any, old: Any, usual: Any) -> Any:
        """A rate that no process moves stays at its mean over the recent years."""
        return usual if np.allclose(new, old, 1e-9, 0, True) else new

    for _ in range(years):
        state = states_at(reader, fit, thetas := definition.a_year_on(design, thetas, random))
        rates = {
            name: jax.tree.map(unless_same, *(getattr(each, name) for each in (state, last, drawn.states)))
            for name in _RATES
        }
        found.append(drawn.states._replace(recruits=state.recruits, **rates))
    if random is None or (sd := definition.survival_sd(design, drawn.thetas)) is None:
        return Later(found, None)
    sd = sd[:, reader.first :]
    return Later(found, np.exp(sd * random.normal(size=(years, *sd.shape))))


def on_processes(knowledge: Knowledge, years: int) -> tuple[str, tuple[Note, ...]]:
    """A sentence on the processes that go on, and a Caution on any that cannot."""
    if (fit := knowledge.fit) is None:
        return "", ()
    carried, held = fit.model.definition.processes(fit.results.design)
    if knowledge.reader.first and "recruitment" in carried:
        carried, held = tuple(name for name in carried if name != "recruitment"), (*held, "recruitment")
    finding = f"the random effects of {listing(held)} are not carried forward, so limits and chances leave them out."
    remedy = "Let them run along the years, one for each, and give no first_age."
    going = [name for name in carried if name != "recruitment"]
    cautions = (caution(finding, remedy),) * bool(held)
    parts = fit.results.design.space.quantities
    serial = [
        name
        for name in carried
        if any(not rule.prior for rule in getattr(parts.get(f"{name}_correlation"), "rules", ()))
    ]
    if serial and years > 2 and knowledge.reader.years < _LONG and knowledge.source is fit:
        finding = (
            f"under {_LONG} years understate how long runs of high or low {listing(serial)} last, so the limits "
            "of later years are somewhat too narrow."
        )
        cautions += (caution(finding, "Give the correlation a value or a prior, or use fit.sample."),)
    return f"The fitted variation in {listing(going)} goes on." * bool(going), cautions
