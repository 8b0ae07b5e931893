"""Fisheries stock assessment and tag-return models with exact derivatives.

Importing the package switches JAX to float64. Names load on first use, so the command line starts at once.
"""

import os
import sys
import time
from importlib import import_module
from typing import TYPE_CHECKING, Any

from .engine.programs.collector import collector_paused

if "jax" in sys.modules:
    sys.modules["jax"].config.update("jax_enable_x64", True)
else:
    os.environ["JAX_ENABLE_X64"] = "1"

if TYPE_CHECKING:
    from . import admb, datasets, diagnostics, likelihood, management, observation, population, tagging
    from .abundance.estimate import Abundance
    from .abundance.many_samples import schnabel
    from .abundance.pooling import PoolingCorrection, corrected_chapman, fit_pooling_correction
    from .abundance.two_samples import chapman
    from .engine.programs.options import jit
    from .errors import InputError
    from .importers.choosing import import_model
    from .inference.comparison import Comparison, compare
    from .inference.fit import Fit
    from .inference.posterior import Posterior
    from .io.reading import read
    from .models.brownie.model import Brownie
    from .models.custom import Derived, Model, Parameter
    from .models.distribution.model import TagDistribution
    from .models.files import load, load_fit, load_posterior
    from .models.histories import CaptureHistories
    from .models.integrated.model import Integrated
    from .models.mixed.model import MixedModel
    from .models.reporting import TagReporting
    from .models.sca.model import SCA
    from .models.sca.state_space import StateSpace
    from .models.shedding import TagShedding
    from .models.stock_recruitment import StockRecruitment
    from .parameters.priors import Beta, LogNormal, Normal
    from .parameters.rules import Estimate, Fixed
    from .report.analysis import Analysis
    from .studies.files import load_results, load_study
    from .studies.fit_all import fit_all
    from .studies.results import StudyResults
    from .studies.study import Study
    from .studies.tag_design import TagDesign, TagPlan
    from .studies.truth import ProcessError
    from .surveys.index import SurveyIndex, standardise
    from .surveys.mean_variance import mean_variance
    from .surveys.selection import select_terms

__version__ = "1.0.0"
IMPORTED_AT = time.time()  # by which kept programs tell whether the code has changed under a running Python

__all__ = [
    "SCA",
    "Abundance",
    "Analysis",
    "Beta",
    "Brownie",
    "CaptureHistories",
    "Comparison",
    "Derived",
    "Estimate",
    "Fit",
    "Fixed",
    "InputError",
    "Integrated",
    "LogNormal",
    "MixedModel",
    "Model",
    "Normal",
    "Parameter",
    "PoolingCorrection",
    "Posterior",
    "ProcessError",
    "StateSpace",
    "StockRecruitment",
    "Study",
    "StudyResults",
    "SurveyIndex",
    "TagDesign",
    "TagDistribution",
    "TagPlan",
    "TagReporting",
    "TagShedding",
    "admb",
    "chapman",
    "compare",
    "corrected_chapman",
    "datasets",
    "diagnostics",
    "fit_all",
    "fit_pooling_correction",
    "import_model",
    "jit",
    "likelihood",
    "load",
    "load_fit",
    "load_posterior",
    "load_results",
    "load_study",
    "management",
    "mean_variance",
    "observation",
    "population",
    "read",
    "schnabel",
    "select_terms",
    "standardise",
    "tagging",
]

_HOMES = {
    "abundance.estimate": ["Abundance"],
    "abundance.many_samples": ["schnabel"],
    "abundance.pooling": ["PoolingCorrection", "corrected_chapman", "fit_pooling_correction"],
    "abundance.two_samples": ["chapman"],
    "models.distribution.model": ["TagDistribution"],
    "models.histories": ["CaptureHistories"],
    "models.reporting": ["TagReporting"],
    "models.shedding": ["TagShedding"],
    "models.stock_recruitment": ["StockRecruitment"],
    "io.reading": ["read"],
    "models.sca.state_space": ["StateSpace"],
    "models.integrated.model": ["Integrated"],
    "importers.choosing": ["import_model"],
    "errors": ["InputError"],
    "inference.comparison": ["Comparison", "compare"],
    "engine.programs.options": ["jit"],
    "inference.fit": ["Fit"],
    "inference.posterior": ["Posterior"],
    "models.brownie.model": ["Brownie"],
    "models.custom": ["Derived", "Model", "Parameter"],
    "models.files": ["load", "load_fit", "load_posterior"],
    "models.mixed.model": ["MixedModel"],
    "models.sca.model": ["SCA"],
    "parameters.priors": ["Beta", "LogNormal", "Normal"],
    "parameters.rules": ["Estimate", "Fixed"],
    "report.analysis": ["Analysis"],
    "studies.files": ["load_results", "load_study"],
    "studies.fit_all": ["fit_all"],
    "studies.results": ["StudyResults"],
    "studies.study": ["Study"],
    "studies.tag_design": ["TagDesign", "TagPlan"],
    "studies.truth": ["ProcessError"],
    "surveys.index": ["SurveyIndex", "standardise"],
    "surveys.mean_variance": ["mean_variance"],
    "surveys.selection": ["select_terms"],
}


def _imported(module: str) -> Any:
    with collector_paused():
        return import_module(f".{module}", __name__)


def __getattr__(name: str) -> Any:
    for home, names in _HOMES.items():
        if name in names:
            globals()[name] = getattr(_imported(home), name)
            return globals()[name]
    if name in __all__:
        return _imported(name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
