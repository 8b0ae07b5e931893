"""The labels of the m-array, which sums histories up: when and how the animals of each release were next met."""

import numpy as np

from ...design.design import Sampling, Source
from ...labels import Dimension, Layout
from ..rows import Axis
from .histories import Histories

_MOST_CELLS = 100_000_000


def source_of(own: Histories, groups: Axis, group: np.ndarray, size: int) -> Source:
    """`group` is each row's position along `groups`."""
    count, states, state = own.intervals, len(own.state), own.state
    shape = group.max() + 1, 2, count, states
    if np.prod(shape, dtype=float) * count * (states + 1) > _MOST_CELLS:
        raise own.table.fault(
            f"{count} intervals and {states} states are too many. Use longer periods, or fewer states."
        )
    row, interval = np.nonzero(own.released >= 0)
    released, before = np.zeros(shape), interval > own.first[row]
    np.add.at(released, (group[row], 1 * before, interval, own.released[row, interval]), own.count[row])
    alive, dying = state.levels if state.shown else ("alive",), own.form != "live"
    ends = own.occasions[1:] if own.form == "live" else tuple(each + 1 for each in own.occasions)
    layout = Layout.of(
        groups or [(Dimension.implied("group"), np.zeros(1, int))],
        Dimension("marked", ("newly", "before")),
        Dimension("release_occasion", own.occasions[:count]),
        Dimension(f"release_{state.name}", state.levels, state.shown),
        Dimension("occasion", ends),
        Dimension("outcome" if dying else state.name, (*alive, "dead"), state.shown or dying),
    )
    start, end = layout.positions["release_occasion"], layout.positions["occasion"]
    dead = np.arange(states + 1) == states
    possible = {"live": ~dead, "joint": dead | (end < count - 1), "known_fate": dead & (end == start)}[own.form]
    layout = layout.only((end >= start) & possible & (released > 0)[..., None, None])
    sampling = Sampling(np.arange(released.size).reshape(*shape, 1, 1), True, released.ravel())
    caption = "Deaths" if own.form == "known_fate" else "Animals met again"
    return Source(layout, "encounters", caption, size=size, sampling=sampling, fingerprint=own.fingerprint())
