"""Starting values from another fit, or from values by name."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ..errors import InputError, counted, refuse_unknown
from ..parameters.resolve import Resolved
from ..parameters.space import ParameterSpace
from .estimates import Estimates


def _start_at(space: ParameterSpace, given: Mapping[str, Any], inside: Callable) -> np.ndarray:
    """A `.par` file lists what is fixed too, so values for a known quantity are passed over."""
    blocks = space.blocks()
    theta = np.array(space.realised(space.start))
    names = {space.block_name(name): name for name in space.quantities}
    refuse_unknown(given, [*names, *space.quantities], "quantity", "start")
    for key, values in given.items():
        if (name := names.get(key, key)) in blocks:
            link, values = space.quantities[name].quantity.link, np.ravel(np.asarray(values, float))
            scaled = values if key in names else link.scaled(values)
            if len(values) not in (1, len(blocks[name])) or not np.isfinite(scaled).all():
                raise InputError(
                    f"start: {key} needs {counted(len(blocks[name]), 'value')} within its range, and has {len(values)}."
                )
            theta[blocks[name]] = scaled
    return space.rebased(space.standardised(inside(theta)), space.free, np.inf)[0]


def start_from(space: ParameterSpace, fit: Estimates | Mapping[str, Any], exactly: bool = False) -> np.ndarray:
    """The mean of another fit's estimates over each parameter's cells, where it has them."""
    if not isinstance(fit, Estimates | Mapping):
        raise InputError(f"start must be a fit, or values by name as wa.admb.read_par gives them, not {fit!r}.")
    inside = partial(np.clip, a_min=space.lower, a_max=space.upper) if exactly else space.inside
    if isinstance(fit, Mapping):
        return _start_at(space, fit, inside)
    theta = np.array(space.start if space.effects is None else space.realised(space.start))
    for name, each in space.quantities.items():
        if each.size and name in fit.quantities:
            means = means_by_parameter(each, fit.table(name, full=True))
            theta[space.entries[name]] = np.where(np.isfinite(means), means, theta[space.entries[name]])
    return space.standardised(inside(theta))


def means_by_parameter(resolved: Resolved, table: pd.DataFrame) -> np.ndarray:
    layout, link = resolved.quantity.layout, resolved.quantity.link
    cells = layout.frame(slot=resolved.slot)
    shared = [name for name in layout.shown if name in table]
    table = table.assign(scaled=link.scaled(table["estimate"])).loc[lambda t: np.isfinite(t["scaled"])]
    text = dict.fromkeys(shared, str)
    both = (
        cells.astype(text).merge(table.astype(text), on=shared)
        if shared
        else cells.assign(scaled=table["scaled"].mean())
    )
    return both.groupby("slot")["scaled"].mean().reindex(range(resolved.size)).to_numpy()
