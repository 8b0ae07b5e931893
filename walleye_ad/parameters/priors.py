"""Priors. Each is a density of the natural value, carried to the scale of estimation before the mode is taken."""

import math
from abc import ABC, abstractmethod
from dataclasses import asdict, dataclass, fields
from numbers import Real
from typing import Any, ClassVar

import jax.numpy as jnp
from jax.scipy import stats
from jaxtyping import Array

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

    @staticmethod
    @abstractmethod
    def _log_density(value: Array, first: Array, second: Array, /) -> Array: ...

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

    @staticmethod
    def _log_density(value: Array, median: Array, sd: Array, /) -> Array:
        log = jnp.log(value)
        return stats.norm.logpdf(log, jnp.log(median), sd) - log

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

    @staticmethod
    def _log_density(value: Array, mean: Array, sd: Array, /) -> Array:
        return stats.norm.logpdf(value, mean, sd)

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

    @staticmethod
    def _log_density(value: Array, a: Array, b: Array, /) -> Array:
        return stats.beta.logpdf(value, a, b)

    @property
    def _moments(self) -> tuple[float, float]:
        mean = self.a / (self.a + self.b)
        return mean, math.sqrt(mean * (1 - mean) / (self.a + self.b + 1))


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
