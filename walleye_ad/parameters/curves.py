"""The curves that `wa.Estimate(curve=...)` can name, and their parts. A new one needs only these two tables."""

from collections.abc import Callable
from types import ModuleType
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from ..population.selectivity import gamma_curve
from .forms import Lookup, Vector, inverse_logit
from .links import Link

# A logistic curve this steep rises from 1% to 99% between two levels. Beyond lies a plateau that traps the search.
_STEEPEST = 10.0


class CurvePart(NamedTuple):
    link: Link
    caption: str
    # On the scale of estimation, from the first and last level of each curve.
    start: Callable[[np.ndarray, np.ndarray], np.ndarray | float]
    idle: float = 0.0  # a harmless value, for the entries that have no such part
    bounds: Callable[[float], tuple[float, float] | None] = lambda gap: None  # from the least gap between levels


CURVE_PARTS = {
    "shape": CurvePart(Link.IDENTITY, "shape of the gamma curve", lambda first, last: 2.0, idle=1.0),
    "rate": CurvePart(
        Link.IDENTITY, "rate of the gamma curve", lambda first, last: 2 / np.maximum((first + last) / 2, 1e-9), idle=1.0
    ),
    "midpoint": CurvePart(Link.IDENTITY, "midpoint of the logistic curve", lambda first, last: first),
    "slope": CurvePart(
        Link.LOG,
        "slope of the logistic curve",
        lambda first, last: -np.log1p((last - first) / 8),
        bounds=lambda gap: (0, _STEEPEST / gap),
    ),
}


class CurveForm(NamedTuple):
    parts: tuple[str, ...]
    function: Callable[..., Any]  # of the level, the parts, the first and last level, and NumPy or JAX's


def _logistic(at: Any, midpoint: Any, slope: Any, span: tuple[Any, Any], xp: ModuleType) -> Any:
    return inverse_logit((at - midpoint) * slope, xp)


CURVES = {"gamma": CurveForm(("shape", "rate"), gamma_curve), "logistic": CurveForm(("midpoint", "slope"), _logistic)}


class Curves(eqx.Module):
    """Entries that are points on a curve. They are worked out from other entries, and never estimated."""

    kinds: dict[str, Bool[Array, " parameter"]]  # the entries on each kind of curve
    at: Vector
    span: tuple[Vector, Vector]
    parts: dict[str, Lookup]

    def filled(self, natural: Any, xp: ModuleType = jnp) -> Any:
        parts = {name: lookup(natural, xp) for name, lookup in self.parts.items()}
        for name, form in CURVES.items():
            at, *span = (xp.where(self.kinds[name], levels, 1.0) for levels in (self.at, *self.span))
            curve = form.function(at, *(parts[part] for part in form.parts), span, xp)
            natural = xp.where(self.kinds[name], curve, natural)
        return natural
