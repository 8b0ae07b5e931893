"""Before and after a tag model: records, ages and selectivity, and the comparison with an assessment."""

from .age_length import AgeLengthKey
from .assessment import beside_assessment
from .records import tables
from .selectivity import selectivity

__all__ = ["AgeLengthKey", "beside_assessment", "selectivity", "tables"]
