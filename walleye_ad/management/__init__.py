"""From an assessment to a quota: advice, reference points and projections, and closed-loop trials of harvest rules."""

from .advice import Advice
from .curves import Curve
from .loop.closed_loop import ClosedLoop
from .loop.operating import OperatingModel
from .loop.procedures import Procedure, berger_procedures
from .loop.results import LoopResults, load_results
from .loop.search import RuleSearch, search_rule
from .rules import (
    ERIE_CATEGORIES,
    Quota,
    Status,
    classify,
    constant_catch,
    limited_change,
    moving_average,
    sliding_f,
    sliding_quota,
)
from .stock import Stock

__all__ = [
    "ERIE_CATEGORIES",
    "Advice",
    "ClosedLoop",
    "Curve",
    "LoopResults",
    "OperatingModel",
    "Procedure",
    "Quota",
    "RuleSearch",
    "Status",
    "Stock",
    "berger_procedures",
    "classify",
    "constant_catch",
    "limited_change",
    "load_results",
    "moving_average",
    "search_rule",
    "sliding_f",
    "sliding_quota",
]
