"""An estimate of abundance, with its intervals."""

import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import pandas as pd

from ..errors import counted, refuse_unknown
from ..notes import Note, announced, caution, cautions_among
from ..report import overlays
from ..report.drawing import figure
from ..report.text import number, wrapped
from ..results.estimates import check_level

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FEW = 7  # with fewer recaptures, the estimate may be biased low (Robson and Regier 1964)
Interval = Callable[[float], tuple[float, float]]


def few_recaptures(count: float, where: str = "") -> tuple[str, ...]:
    """A note, which is also raised as a warning, as the estimate may be taken without being shown."""
    if count >= FEW:
        return ()
    note = caution(
        f"Only {counted(count, 'recapture')}{where}: with fewer than {FEW}, the estimate is rough and likely "
        "to be too low.",
        "Report its limits with it, or mark and examine more fish.",
    )
    warnings.warn(note, stacklevel=4)
    return (note,)


@dataclass(frozen=True, eq=False, repr=False)
class Abundance:
    """A number of fish.

    Attributes:
        method: The estimator.
        estimate: The number.
        se: Its standard error.
        notes: What else to know.
        strata: For a stratified estimate, each stratum's own.
    """

    method: str
    estimate: float
    se: float
    notes: tuple[str, ...]
    _intervals: Mapping[str, Interval]  # the first is the default
    strata: Mapping[object, "Abundance"] = field(default_factory=dict)

    @property
    def cautions(self) -> tuple[Note, ...]:
        """The notes that cast doubt on the estimate."""
        return cautions_among(self.notes)

    def interval(self, method: str | None = None, *, level: float = 0.95) -> tuple[float, float]:
        """Lower and upper limits, by one of `intervals`; by default the first."""
        check_level(level)
        refuse_unknown([method := method or self.intervals[0]], self._intervals, "interval")
        lower, upper = self._intervals[method](level)
        return float(lower), float(upper)

    @property
    def intervals(self) -> tuple[str, ...]:
        """The methods that `interval` takes, the default first."""
        return tuple(self._intervals)

    @property
    def lower(self) -> float:
        """The default interval's lower 95% limit."""
        return self.interval()[0]

    @property
    def upper(self) -> float:
        """The default interval's upper 95% limit, in animals."""
        return self.interval()[1]

    def table(self) -> pd.DataFrame:
        """`estimate`, `se`, `lower` and `upper`, for each stratum and then for all."""
        rows = [(label, e.estimate, e.se, *e.interval()) for label, e in (*self.strata.items(), ("all", self))]
        table = pd.DataFrame(rows, columns=["stratum", "estimate", "se", "lower", "upper"])
        return table if self.strata else table.drop(columns="stratum")

    def plot(self) -> "Figure":
        """The estimate with its 95% interval, beside those of any strata."""
        table = self.table()
        labels, limits = list(table.get("stratum", ["all"])), table[["lower", "upper"]]
        return figure(
            overlays.ranked(labels, table["estimate"], "Abundance (fish)", limits, "Lines are 95% intervals."), False
        )

    def __repr__(self) -> str:
        lower, upper = self.interval()
        text = (
            f"{self.method}: {number(self.estimate)} (se {number(self.se)}; 95% {self.intervals[0]} interval "
            f"{number(lower)} to {number(upper)})"
        )
        return "\n".join([wrapped(text), *(wrapped(announced(note)) for note in self.notes)])
