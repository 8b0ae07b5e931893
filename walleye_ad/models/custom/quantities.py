"""How a user declares the parameters and derived quantities of a `wa.Model`."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import equinox as eqx

from ...parameters.rules import RulesLike
from ...results.estimates import Scale


def as_names(dims: str | Sequence[str]) -> tuple[str, ...]:
    return (dims,) if isinstance(dims, str) else tuple(dims)


@dataclass(frozen=True, eq=False)
class Parameter:
    """An array that a `wa.Model`'s function is given, on its natural scale.

    Args:
        rules: What is known and what is estimated. By default every cell has its own parameter.
        dims: The names of its axes, from the model's `dimensions`. With none it is one number.
        scale: "log" for a positive quantity, "logit" for a probability, or "identity".
        start: Starting values that broadcast to its shape; by default 0 on the scale of estimation.
    """

    rules: RulesLike = None
    dims: str | Sequence[str] = ()
    scale: Scale = "identity"
    start: Any = None


class Derived(eqx.Module):
    """A result of a `wa.Model`'s function that gets a table with delta-method errors.

    `dims` names its axes, and its limits are formed on `scale`.
    """

    value: Any
    dims: tuple[str, ...] = eqx.field(static=True, default=(), converter=as_names)
    scale: Scale = eqx.field(static=True, default="identity")
