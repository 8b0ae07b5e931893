"""Fisheries stock assessment and tag-return models with exact derivatives.

Importing the package switches JAX to float64. Names load on first use, so the command line starts at once.
"""

import os
import sys
from importlib import import_module
from typing import TYPE_CHECKING, Any

if "jax" in sys.modules:
    sys.modules["jax"].config.update("jax_enable_x64", True)
else:
    os.environ["JAX_ENABLE_X64"] = "1"

if TYPE_CHECKING:
    from . import likelihood, observation, population
    from .errors import InputError
    from .inference.compile import jit
    from .inference.fit import Fit
    from .models.brownie.model import Brownie
    from .models.custom import Derived, Model, Parameter
    from .models.files import load, load_fit
    from .models.sca.model import SCA
    from .parameters.priors import Beta, LogNormal, Normal
    from .parameters.rules import Estimate, Fixed
    from .studies.files import load_results, load_study
    from .studies.fit_all import fit_all
    from .studies.results import StudyResults
    from .studies.study import Study
    from .studies.tag_design import TagDesign, TagPlan
    from .studies.truth import ProcessError

__version__ = "0.1.0"

__all__ = [
    "SCA",
    "Beta",
    "Brownie",
    "Derived",
    "Estimate",
    "Fit",
    "Fixed",
    "InputError",
    "LogNormal",
    "Model",
    "Normal",
    "Parameter",
    "ProcessError",
    "Study",
    "StudyResults",
    "TagDesign",
    "TagPlan",
    "fit_all",
    "jit",
    "likelihood",
    "load",
    "load_fit",
    "load_results",
    "load_study",
    "observation",
    "population",
]

_HOMES = {
    "errors": ["InputError"],
    "inference.compile": ["jit"],
    "inference.fit": ["Fit"],
    "models.brownie.model": ["Brownie"],
    "models.custom": ["Derived", "Model", "Parameter"],
    "models.files": ["load", "load_fit"],
    "models.sca.model": ["SCA"],
    "parameters.priors": ["Beta", "LogNormal", "Normal"],
    "parameters.rules": ["Estimate", "Fixed"],
    "studies.files": ["load_results", "load_study"],
    "studies.fit_all": ["fit_all"],
    "studies.results": ["StudyResults"],
    "studies.study": ["Study"],
    "studies.tag_design": ["TagDesign", "TagPlan"],
    "studies.truth": ["ProcessError"],
}


def __getattr__(name: str) -> Any:
    for home, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f".{home}", __name__), name)
    if name in __all__:
        return import_module(f".{name}", __name__)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
