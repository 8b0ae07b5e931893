"""What the engine is given to fit."""

from dataclasses import dataclass, field
from typing import Any

from ..parameters.space import ParameterSpace
from .curvature.by_year import ByYear
from .curvature.dense import Dense
from .problem import Problem


@dataclass(frozen=True, eq=False)
class Task:
    problem: Problem
    space: ParameterSpace
    structure: Dense | ByYear = field(default=Dense(), kw_only=True)  # how tuned programs form its Hessian
    # The symbolic analysis of the effects' Hessian: its pattern, colouring and ordering. Tasks that differ only in
    # their data share it.
    symbolic: dict[str, Any] = field(default_factory=dict, kw_only=True)
