"""Checks of a fit. Each is one call that returns a `wa.Analysis`. Those that refit use the whole model."""

from .changes import leave_out, sensitivity
from .goodness import goodness_of_fit
from .jitter import jitter
from .profile import profile
from .quantiles import quantile_residuals
from .retrospective import retrospective
from .simulation import bootstrap, self_test

__all__ = [
    "bootstrap",
    "goodness_of_fit",
    "jitter",
    "leave_out",
    "profile",
    "quantile_residuals",
    "retrospective",
    "self_test",
    "sensitivity",
]
