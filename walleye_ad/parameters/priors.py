"""Priors. Each is a density of the natural value, carried to the scale of estimation before the mode is taken."""

import math
from dataclasses import asdict, dataclass, fields
from numbers import Real
from types import ModuleType
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np

from ..errors import InputError, refuse_unknown
from .links import Link


@dataclass(frozen=True)
class Prior:
    """A family with two numbers."""

    key: ClassVar[str]  # its name in a model file
    support: ClassVar[tuple[float, float]]

    def __post_init__(self) -> None:
        for name, value in asdict(self).items():
            number = isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)
            if not number or (name != "mean" and float(value) <= 0):
                kind = "finite" if name == "mean" else "positive"
                raise InputError(f"the {name} of a {self.key} prior must be a {kind} number, not {value!r}.")


@dataclass(frozen=True)
class LogNormal(Prior):
    """A prior that is normal on the log scale, about log(`median`) with standard deviation `sd`."""

    median: float
    sd: float
    key = "lognormal"
    support = (0.0, math.inf)


@dataclass(frozen=True)
class Normal(Prior):
    """A normal prior on the natural scale, cut off where the quantity's own range ends."""

    mean: float
    sd: float
    key = "normal"
    support = (-math.inf, math.inf)


@dataclass(frozen=True)
class Beta(Prior):
    """A beta prior for a probability, with mean a / (a + b)."""

    a: float
    b: float
    key = "beta"
    support = (0.0, 1.0)


def _coefficients(prior: Prior) -> dict[str, Any]:
    """The fields of `Priors` that are not 0 for this density."""
    match prior:
        case LogNormal(median, sd):
            return _coefficients(Normal(math.log(median), sd)) | {"logged": True, "powers": [[-1], [0], [0]]}
        case Normal(mean, sd):
            return {"constant": -math.log(sd * math.sqrt(2 * math.pi)), "centre": mean, "weight": 1 / sd}
        case Beta(a, b):
            constant = math.lgamma(a + b) - math.lgamma(a) - math.lgamma(b)
            return {"constant": constant, "powers": [[a - 1], [b - 1], [0]]}
    raise TypeError(prior)


def moments_of(prior: Prior) -> tuple[float, float]:
    """A typical value and a rough standard deviation, on the natural scale."""
    match prior:
        case LogNormal(median, sd):
            return median, median * sd
        case Normal(mean, sd):
            return mean, sd
        case Beta(a, b):
            mean = a / (a + b)
            return mean, math.sqrt(mean * (1 - mean) / (a + b + 1))
    raise TypeError(prior)


# The slope of each link's natural value v, as powers of v, 1 - v and 1 + v.
_JACOBIANS = {Link.IDENTITY: (0, 0, 0), Link.LOG: (1, 0, 0), Link.LOGIT: (1, 1, 0), Link.CORRELATION: (0, 1, 1)}


class Priors(NamedTuple):
    """Every parameter's prior on its scale of estimation, as arrays. They have one form, so a change compiles nothing.

    With v the natural value, and x either that or, if `logged`, its log:

        log density = constant + powers . log(v, 1 - v, 1 + v) - (weight (x - centre))^2 / 2
    """

    used: Any
    logged: Any
    constant: Any
    powers: Any
    centre: Any
    weight: Any

    @classmethod
    def none(cls, size: int) -> "Priors":
        no, zeros = np.zeros(size, bool), np.zeros(size)
        return cls(no, no, zeros, np.zeros((3, size)), zeros, zeros)

    def with_prior(self, entries: np.ndarray, prior: Prior, link: Link) -> "Priors":
        changed = Priors(*(each.copy() for each in self))
        for name, value in (_coefficients(prior) | {"used": True}).items():
            getattr(changed, name)[..., entries] = value
        changed.powers[:, entries] += np.array(_JACOBIANS[link])[:, None]
        return changed

    def log_density(self, natural: Any, xp: ModuleType = jnp) -> Any:
        value, needed = xp.where(self.used, natural, 0.0), self.powers != 0
        needed = xp.concatenate([needed[:1] | self.logged[None], needed[1:]])
        logs = xp.log(xp.where(needed, xp.stack([value, 1 - value, 1 + value]), 1.0))
        distance = self.weight * (xp.where(self.logged, logs[0], value) - self.centre)
        return self.constant + (self.powers * logs).sum(axis=0) - distance * distance * 0.5


FAMILIES: dict[str, type[Prior]] = {family.key: family for family in (LogNormal, Normal, Beta)}


def as_prior(given: Any) -> Prior:
    """A prior from itself, or from its form in a model file."""
    if isinstance(given, Prior):
        return given
    if not (isinstance(given, dict) and len(given) == 1 and isinstance(next(iter(given.values())), dict)):
        raise InputError(
            f"prior must be like wa.LogNormal(0.3, 0.2) or {{ lognormal = {{ median = 0.3, sd = 0.2 }} }}, "
            f"not {given!r}."
        )
    ((key, numbers),) = given.items()
    refuse_unknown([key], FAMILIES, "prior")
    names = [field.name for field in fields(FAMILIES[key])]
    refuse_unknown(numbers, names, "key", f"{key} prior")
    if len(numbers) < len(names):
        raise InputError(f"a {key} prior needs {' and '.join(names)}.")
    return FAMILIES[key](**numbers)
