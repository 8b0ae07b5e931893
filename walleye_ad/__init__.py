"""Fisheries stock assessment and tag-return models with exact derivatives.

Importing the package switches JAX to float64. Names load on first use, so the command line starts at once.
The public names are listed in `__init__.pyi`.
"""

import os
import sys
from typing import Any

import lazy_loader

from .engine.programs.collector import collector_paused
from .version import __version__ as __version__

if "jax" in sys.modules:
    sys.modules["jax"].config.update("jax_enable_x64", True)
else:
    os.environ["JAX_ENABLE_X64"] = "1"

_imported, _, __all__ = lazy_loader.attach_stub(__name__, __file__)


def __getattr__(name: str) -> Any:
    with collector_paused():
        return _imported(name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
