"""Before and after a tag model: records, ages and selectivity, and the comparison with an assessment."""

from .age_length import AgeLengthKey
from .assessment import beside_assessment
from .detections import histories
from .rates import annual_rates
from .records import tables
from .selectivity import selectivity
from .side_studies import double_tags, reward_tags

__all__ = [
    "AgeLengthKey",
    "annual_rates",
    "beside_assessment",
    "double_tags",
    "histories",
    "reward_tags",
    "selectivity",
    "tables",
]
