"""The result of anything that takes more than one fit, or looks at one afresh: words, tables and charts."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import wraps
from typing import TYPE_CHECKING, Any, ParamSpec, TypeVar

import pandas as pd

from ..errors import refuse_unknown
from ..io.files import PathLike, csv_text
from ..io.folders import csv_names, write_folder
from ..io.table import cautioned
from ..notes import Note, as_notes, cautions_of, without
from ..report.chart import Chart
from ..report.drawing import figure
from ..report.findings import Findings
from ..report.html import Page
from .estimates import marked
from .fit import Fit

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class Analysis:
    """A diagnostic, comparison or index. It shows itself in a terminal or a notebook.

    Attributes:
        title: What it is.
        finding: What it found, in words, with anything that failed.
        simulated: Whether the data were simulated.
        fits: The fits that it made or was given, by label.
        fit: The one to carry on with, if it chooses one.
        cautions: Its own, and those of whatever it was built on. The finding ends with them.
    """

    title: str
    finding: str
    simulated: bool
    _tables: Mapping[str, pd.DataFrame]
    _charts: Mapping[str, Chart]
    fits: Mapping[Any, Fit] = field(default_factory=dict)
    fit: Fit | None = None
    cautions: tuple[Note, ...] = field(default=(), kw_only=True)

    def __post_init__(self) -> None:
        cautions = as_notes(self.cautions)
        vars(self).update(cautions=cautions, finding=" ".join([without(self.finding, cautions), *cautions]))

    @property
    def tables(self) -> tuple[str, ...]:
        """The names that `table` takes."""
        return tuple(self._tables)

    @property
    def plots(self) -> tuple[str, ...]:
        """The names that `plot` takes."""
        return tuple(self._charts)

    def table(self, name: str | None = None) -> pd.DataFrame:
        """A copy of one table; by default the first, which sums up."""
        refuse_unknown([name := name or self.tables[0]], self._tables, "table")
        return cautioned(marked(self.simulated, self._tables[name].copy()), self.cautions)

    def plot(self, name: str | None = None) -> "Figure":
        """One plot; by default the first."""
        refuse_unknown([name := name or next(iter(self._charts), "")], self._charts, "plot")
        return figure(self._charts[name], self.simulated)

    def report(self, path: PathLike) -> None:
        """Write it as one HTML file. `fit.report` can include it instead."""
        _page(self).write(path)

    def write(self, folder: PathLike) -> None:
        """Write each table as a CSV file, and `report.html`."""
        write_folder(folder, self.title, analysis_files(self), simulated=self.simulated)

    @property
    def findings(self) -> Findings:
        """Its words, tables and charts, as a report takes them. They are the library's own, and may change."""
        return Findings(self.title, self.finding, self.simulated, self._tables, self._charts, self.cautions)

    def __repr__(self) -> str:
        return self.findings.text()

    def _repr_html_(self) -> str:
        return self.findings.html()


A = TypeVar("A", bound=Analysis)
P = ParamSpec("P")


def _page(analysis: Analysis) -> Page:
    return Page(analysis.title, "", {"Results": analysis.findings.sections()}, analysis.simulated)


def analysis_files(analysis: Analysis) -> dict[str, str]:
    tables = (csv_text(analysis.table(name)) for name in analysis.tables)
    return dict(zip(csv_names(analysis.tables), tables, strict=True)) | {"report.html": _page(analysis).html()}


def repeating_cautions(function: Callable[P, A]) -> Callable[P, A]:
    """For a function that makes an analysis, which then repeats the Cautions of the results and tables it is given."""

    @wraps(function)
    def repeating(*values: P.args, **named: P.kwargs) -> A:
        found = function(*values, **named)
        inherited = cautions_of(*values, *named.values())
        return replace(found, finding=without(found.finding, found.cautions), cautions=inherited + found.cautions)

    return repeating
