"""The true values behind a simulation, and the process error about them."""

import math
import zlib
from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from ..design.design import Design
from ..errors import InputError, refuse_unknown
from ..labels import distinct
from ..models.base import AbstractModel
from ..parameters.links import Link
from ..parameters.rules import Estimate, Rules
from ..results.delta import at_limits
from ..results.fit import Fit


@dataclass(frozen=True)
class ProcessError:
    """Normal error in a true quantity, on its scale of estimation, drawn afresh for each replicate.

    A rate is thus lognormal with its nominal value as the median. `by` are the dimensions with a draw for each
    combination of levels; with none, all cells get the same draw.
    """

    sd: float
    by: Any = ()

    def __post_init__(self) -> None:
        if isinstance(self.sd, bool) or not isinstance(self.sd, Real) or not 0 <= float(self.sd) < math.inf:
            raise InputError(f"the sd of a process error must be a number, 0 or more, not {self.sd!r}.", word="sd")
        object.__setattr__(self, "by", Estimate(by=self.by).by)


@dataclass(frozen=True, eq=False)
class Truth:
    """A design with a value for each parameter. Each quantity with process error has parameters to carry it."""

    model: AbstractModel
    design: Design
    theta: np.ndarray
    noise: dict[str, tuple[np.ndarray, np.ndarray]]  # by quantity: each parameter's sd, and which draw it takes

    def cells(self, name: str) -> np.ndarray:
        """The nominal values of a quantity that rules describe."""
        return self.design.space.values(name, self.theta)


def perturbed(theta: Array, noise: Mapping[str, tuple[Array, Array]], key: PRNGKeyArray) -> Array:
    for name, (sd, draw) in noise.items():
        stream = jax.random.fold_in(key, zlib.crc32(f"process error in {name}".encode()))
        theta += sd * jax.vmap(lambda number, stream=stream: jax.random.normal(jax.random.fold_in(stream, number)))(
            draw
        )
    return jnp.asarray(theta)


def _nominal(source: AbstractModel | Fit) -> tuple[Rules, Truth]:
    if isinstance(source, Fit):
        if not source.converged:
            raise InputError(f"the generating fit cannot stand for the truth: {source.status}")
        design = source.results.design
        theta = np.where(
            design.space.endless, source.results.solution.theta, at_limits(design.space, source.results.solution)
        )
        return source.model.definition.rules, Truth(source.model, design, theta, {})
    rules, design = source.definition.truth({})
    return rules, Truth(source, design, design.space.start, {})


def truth_of(source: AbstractModel | Fit, process_error: Mapping[str, ProcessError]) -> Truth:
    """From a fit's estimates, or from a model in which everything is known."""
    rules, nominal = _nominal(source)
    if not process_error:
        return nominal
    before = nominal.design.space
    refuse_unknown(process_error, before.quantities, "quantity", "process_error")
    carriers = {}
    for name, error in process_error.items():
        resolved = before.quantities[name]
        refuse_unknown(error.by, [*resolved.quantity.layout.dimensions], "dimension", f"process_error, {name}")
        if resolved.quantity.link is Link.SHARE:
            raise InputError(f"process_error: {name} is made of shares, which cannot have it.", word=name)
        carriers[name] = (Estimate(by=[*resolved.layout.dimensions, *error.by]),)

    design = nominal.model.definition.assemble({**rules, **carriers})
    space, noise = design.space, {}
    theta = np.zeros(len(space.start))
    for name, entries in space.entries.items():
        if name not in process_error:
            theta[entries] = nominal.theta[before.entries[name]]
            continue
        resolved = space.quantities[name]
        layout = resolved.layout
        cells = layout.rows
        at = entries.start + resolved.slot.ravel()[cells]
        theta[at] = resolved.quantity.link.scaled(np.broadcast_to(nominal.cells(name), layout.shape).ravel()[cells])
        sd, draw = np.zeros(len(theta)), np.zeros(len(theta), np.int32)
        sd[at] = process_error[name].sd
        draw[at] = distinct([layout.at(dimension, cells) for dimension in process_error[name].by], len(cells))[1]
        noise[name] = sd, draw
    return Truth(nominal.model, design, theta, noise)
