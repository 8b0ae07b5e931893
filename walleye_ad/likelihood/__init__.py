"""Families of observation error. Each has its density, its sampler and its residual."""

from .base import AbstractDistribution
from .counts import Binomial, Multinomial, Poisson
from .normal import LogNormal, Normal

__all__ = ["AbstractDistribution", "Binomial", "LogNormal", "Multinomial", "Normal", "Poisson"]
