"""The result of anything that takes more than one fit, or looks at one afresh: words, tables and charts."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from ..errors import refuse_unknown
from ..io.files import PathLike, csv_text, write_text
from ..report.chart import Chart
from ..report.drawing import figure
from ..report.findings import Findings
from ..report.html import Page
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
    """

    title: str
    finding: str
    simulated: bool
    _tables: Mapping[str, pd.DataFrame]
    _charts: Mapping[str, Chart]
    fits: Mapping[Any, Fit] = field(default_factory=dict)
    fit: Fit | None = None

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
        frame = self._tables[name].copy()
        frame.attrs["simulated"] = self.simulated
        return frame

    def plot(self, name: str | None = None) -> "Figure":
        """One plot; by default the first."""
        refuse_unknown([name := name or next(iter(self._charts), "")], self._charts, "plot")
        return figure(self._charts[name], self.simulated)

    def report(self, path: PathLike) -> None:
        """Write it as one HTML file. `fit.report` can include it instead."""
        Page(self.title, "", {"Results": self.findings.sections()}, self.simulated).write(path)

    def write(self, folder: PathLike) -> None:
        """Write each table as a CSV file, and `report.html`."""
        Path(folder).mkdir(parents=True, exist_ok=True)
        for name, table in self._tables.items():
            write_text(Path(folder) / f"{name}.csv", csv_text(table))
        self.report(Path(folder) / "report.html")

    @property
    def findings(self) -> Findings:
        """Its words, tables and charts, as a report takes them. They are the library's own, and may change."""
        return Findings(self.title, self.finding, self.simulated, self._tables, self._charts)

    def __repr__(self) -> str:
        return self.findings.text()

    def _repr_html_(self) -> str:
        return self.findings.html()
