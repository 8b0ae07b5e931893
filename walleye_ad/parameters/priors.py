"""Priors. Each is a density of the natural value, carried to the scale of estimation before the mode is taken."""

import math
from abc import ABC, abstractmethod
from dataclasses import asdict, dataclass, fields
from numbers import Real
from types import ModuleType
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np

from ..errors import InputError, refuse_unknown


@dataclass(frozen=True)
class Prior(ABC):
    """A family with two numbers."""

    key: ClassVar[str]  # its name in a model file
    support: ClassVar[tuple[float, float]]

    def __post_init__(self) -> None:
        for name, value in asdict(self).items():
            number = isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)
            if not number or (name != "mean" and float(value) <= 0):
                kind = "finite" if name == "mean" else "positive"
                raise InputError(f"the {name} of a {self.key} prior must be a {kind} number, not {value!r}.")

    @property
    @abstractmethod
    def _coefficients(self) -> dict[str, float]:
        """The fields of `Priors` that are not 0 for this density."""

    @property
    @abstractmethod
    def _moments(self) -> tuple[float, float]:
        """A typical value and a rough standard deviation, on the natural scale."""


@dataclass(frozen=True)
class LogNormal(Prior):
    """A prior that is normal on the log scale, about log(`median`) with standard deviation `sd`."""

    median: float
    sd: float
    key = "lognormal"
    support = (0.0, math.inf)

    @property
    def _coefficients(self) -> dict[str, float]:
        return Normal(math.log(self.median), self.sd)._coefficients | {"logged": True, "power": -1.0}

    @property
    def _moments(self) -> tuple[float, float]:
        return self.median, self.median * self.sd


@dataclass(frozen=True)
class Normal(Prior):
    """A normal prior on the natural scale, cut off where the quantity's own range ends."""

    mean: float
    sd: float
    key = "normal"
    support = (-math.inf, math.inf)

    @property
    def _coefficients(self) -> dict[str, float]:
        return {"constant": -math.log(self.sd * math.sqrt(2 * math.pi)), "centre": self.mean, "weight": 1 / self.sd}

    @property
    def _moments(self) -> tuple[float, float]:
        return self.mean, self.sd


@dataclass(frozen=True)
class Beta(Prior):
    """A beta prior for a probability, with mean a / (a + b)."""

    a: float
    b: float
    key = "beta"
    support = (0.0, 1.0)

    @property
    def _coefficients(self) -> dict[str, float]:
        constant = math.lgamma(self.a + self.b) - math.lgamma(self.a) - math.lgamma(self.b)
        return {"constant": constant, "power": self.a - 1, "complement_power": self.b - 1}

    @property
    def _moments(self) -> tuple[float, float]:
        mean = self.a / (self.a + self.b)
        return mean, math.sqrt(mean * (1 - mean) / (self.a + self.b + 1))


class Priors(NamedTuple):
    """Every parameter's prior, as arrays. All families have one form, so a change of prior compiles nothing.

    log density = constant + power log(v) + complement_power log(1 - v) - (weight (x - centre))^2 / 2,
    where x is the natural value v or, if `logged`, its log.
    """

    used: Any
    logged: Any
    constant: Any
    power: Any
    complement_power: Any
    centre: Any
    weight: Any

    @classmethod
    def none(cls, size: int) -> "Priors":
        return cls(*np.zeros((2, size), bool), *np.zeros((5, size)))

    def with_prior(self, entries: np.ndarray, prior: Prior) -> "Priors":
        changed = {name: getattr(self, name).copy() for name in self._fields}
        for name, value in (prior._coefficients | {"used": True}).items():
            changed[name][entries] = value
        return Priors(**changed)

    def log_density(self, value: Any, xp: ModuleType = jnp) -> Any:
        log = xp.log(xp.where(self.power == 0, 1.0, value))
        complement = xp.log1p(-xp.where(self.complement_power == 0, 0.0, value))
        distance = self.weight * (xp.where(self.logged, log, value) - self.centre)
        return self.constant + self.power * log + self.complement_power * complement - distance * distance / 2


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
