"""A model's `integrate` and `reml` arguments: which parameters join the random effects under the integral."""

from dataclasses import replace
from typing import Any

import numpy as np

from ..errors import InputError, listing, refuse_unknown
from ..parameters.space import ParameterSpace
from .design import Design


def _entries(space: ParameterSpace, given: Any, key: str) -> np.ndarray:
    names = [given] if isinstance(given, str) else given or []
    if not isinstance(names, list | tuple) or not all(isinstance(name, str) for name in names):
        raise InputError(f"{key} must list quantities by name, not {given!r}.", word=key)
    refuse_unknown(names, space.quantities, "quantity", key)
    chosen = np.zeros(len(space.free), bool)
    for name in names:
        if space.quantities[name].quantity.variance:
            raise InputError(f"{key}: {name} describes a variance, so it cannot be integrated out.", word=key)
        if not space.free[space.entries[name]].any():
            raise InputError(f"{key}: {name} has no parameters of its own to integrate out.", word=key)
        chosen[space.entries[name]] = True
    return chosen & space.free


def integrating(design: Design, integrate: Any, reml: Any) -> Design:
    if not integrate and not reml:
        return design
    space = design.space
    if reml is True:
        reml = [name for name, part in space.entries.items() if space.free[part].any()]
        reml = [name for name in reml if not space.quantities[name].quantity.variance]
    latent = space.latent | _entries(space, integrate, "integrate")
    restricted = _entries(space, reml, "reml") & ~latent
    if (bounded := (latent | restricted) & (np.isfinite(space.lower) | np.isfinite(space.upper))).any():
        raise InputError(f"what is integrated out cannot have bounds: {listing(space.names(np.flatnonzero(bounded)))}.")
    notes = ("Fitted by REML, so its likelihood compares only with fits that differ in their variances alone.",)
    return replace(
        design,
        space=replace(space, latent=latent, restricted=restricted),
        notes=design.notes + notes * bool(restricted.any()),
    )
