"""The curves that `wa.Estimate(curve=...)` can name, and their parts. A new one needs only these two tables."""

from collections.abc import Callable
from types import ModuleType
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..population.selectivity import gamma_curve
from .forms import Lookup, Vector, inverse_logit
from .links import Link

# A logistic curve this steep rises from 1% to 99% between two levels. Beyond lies a plateau that traps the search.
STEEPEST = 10.0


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
        bounds=lambda gap: (0, STEEPEST / gap),
    ),
    "falling_midpoint": CurvePart(Link.IDENTITY, "midpoint of the falling curve", lambda first, last: last),
    "falling_slope": CurvePart(
        Link.LOG,
        "slope of the falling curve",
        lambda first, last: -np.log1p((last - first) / 8),
        bounds=lambda gap: (0, STEEPEST / gap),
    ),
    "peak": CurvePart(
        Link.LOG, "peak of the lognormal curve", lambda first, last: np.log((first + last) / 2), idle=1.0
    ),
    "width": CurvePart(
        Link.LOG,
        "width of the lognormal curve, in logs",
        lambda first, last: np.log(np.log(last / first) / 2 + 0.01),
        idle=1.0,
    ),
}


def level_part(part: str, first: Any, last: Any) -> Any:
    """On the natural scale, a value at which its curve is nearly level from the first to the last."""
    span = np.maximum(last - first, 1e-9)
    values = {"shape": 0.0, "rate": 0.0, "midpoint": first - span / 16, "falling_midpoint": last + span / 16}
    return values.get(part, {"peak": (first + last) / 2, "width": 3.0}.get(part, 48 / span))


class CurveForm(NamedTuple):
    parts: tuple[str, ...]
    function: Callable[..., Any]  # of the level, the parts, the first and last level, and NumPy or JAX's


def _logistic(at: Any, midpoint: Any, slope: Any, span: tuple[Any, Any], xp: ModuleType) -> Any:
    return inverse_logit((at - midpoint) * slope, xp)


def _double_logistic(
    at: Any, rising: Any, up: Any, falling: Any, down: Any, span: tuple[Any, Any], xp: ModuleType
) -> Any:
    return _logistic(at, rising, up, span, xp) * _logistic(at, falling, -down, span, xp)


def _lognormal(at: Any, peak: Any, width: Any, span: tuple[Any, Any], xp: ModuleType) -> Any:
    return xp.exp(-((xp.log(at / peak) / width) ** 2) / 2)


CURVES = {
    "gamma": CurveForm(("shape", "rate"), gamma_curve),
    "logistic": CurveForm(("midpoint", "slope"), _logistic),
    "double_logistic": CurveForm(("midpoint", "slope", "falling_midpoint", "falling_slope"), _double_logistic),
    "lognormal": CurveForm(("peak", "width"), _lognormal),
}


class Curves(eqx.Module):
    """Entries that are points on a curve. They are worked out from other entries, and never estimated."""

    kinds: dict[str, Bool[Array, " parameter"]]  # the entries on each kind of curve that there is
    at: Vector
    span: tuple[Vector, Vector]
    parts: dict[str, Lookup]
    scaled: Bool[Array, " parameter"] | None  # the entries whose curve is divided by its highest at their `references`
    references: Float[Array, "reference parameter"] | None

    def filled(self, natural: Any, xp: ModuleType = jnp) -> Any:
        parts = {name: lookup(natural, xp) for name, lookup in self.parts.items()}
        for name, own in self.kinds.items():
            form, (at, *span) = CURVES[name], (xp.where(own, levels, 1.0) for levels in (self.at, *self.span))
            curve = form.function(at, *(parts[part] for part in form.parts), span, xp)
            if self.scaled is not None and self.references is not None:
                references = xp.where(own & self.scaled, self.references, 1.0)
                highest = form.function(
                    references, *(parts[part][None] for part in form.parts), [each[None] for each in span], xp
                ).max(axis=0)
                curve = curve / xp.where(own & self.scaled, highest, 1.0)
            natural = xp.where(own, curve, natural)
        return natural
