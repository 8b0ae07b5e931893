"""Families of observation error. Each has its density, its sampler and its residuals."""

from .base import AbstractDistribution
from .compositions import DirichletMultinomial, LogisticNormal, Multinomial
from .counts import Binomial, NegativeBinomial, Poisson, ZeroTruncated
from .measurements import Gamma, LogNormal, Normal

__all__ = [
    "AbstractDistribution",
    "Binomial",
    "DirichletMultinomial",
    "Gamma",
    "LogNormal",
    "LogisticNormal",
    "Multinomial",
    "NegativeBinomial",
    "Normal",
    "Poisson",
    "ZeroTruncated",
]
