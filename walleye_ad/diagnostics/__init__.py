"""Checks of a fit. Each is one call that returns a `wa.Analysis`. Those that refit use the whole model."""

from .changes import leave_out, sensitivity
from .closure import closure
from .consistency import laplace_check
from .goodness import goodness_of_fit
from .jitter import jitter
from .one_step import one_step_residuals
from .overlay import overlay
from .profile import profile
from .quantiles import quantile_residuals
from .retrospective import retrospective
from .simulation import bootstrap, self_test

__all__ = [
    "bootstrap",
    "closure",
    "goodness_of_fit",
    "jitter",
    "laplace_check",
    "leave_out",
    "one_step_residuals",
    "overlay",
    "profile",
    "quantile_residuals",
    "retrospective",
    "self_test",
    "sensitivity",
]
