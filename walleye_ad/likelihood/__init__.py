"""Families of observation error. Each has its density, its sampler and its residuals."""

from .base import AbstractDistribution
from .compositions import DirichletMultinomial, LogisticNormal, Multinomial
from .counts import Binomial, NegativeBinomial, Poisson, ZeroTruncated
from .floor import posfun
from .gaussian import AR1, MultivariateNormal, Separable
from .measurements import Beta, Gamma, LogNormal, Normal, StudentT
from .mixtures import BetaBinomial, Tweedie, ZeroInflated

__all__ = [
    "AR1",
    "AbstractDistribution",
    "Beta",
    "BetaBinomial",
    "Binomial",
    "DirichletMultinomial",
    "Gamma",
    "LogNormal",
    "LogisticNormal",
    "Multinomial",
    "MultivariateNormal",
    "NegativeBinomial",
    "Normal",
    "Poisson",
    "Separable",
    "StudentT",
    "Tweedie",
    "ZeroInflated",
    "ZeroTruncated",
    "posfun",
]
