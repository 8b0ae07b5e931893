"""A fit as one HTML file, and its summary for a notebook."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from typing import TYPE_CHECKING

import pandas as pd

from .. import __version__
from ..errors import CAUTION
from .chart import Chart
from .svg import to_svg
from .text import brief_tables, cells, components, headline

if TYPE_CHECKING:
    import jinja2

    from ..inference.fit import Fit

_OPEN_ROWS = 25  # a longer table is folded away
_MOST_ROWS = 250  # a longer table is left to its CSV file


@dataclass(frozen=True)
class Section:
    title: str
    charts: Sequence[Chart] = ()
    table: pd.DataFrame | None = None
    text: str = ""
    small: bool = False  # whether it continues the section before


@cache
def _templates() -> "jinja2.Environment":
    import jinja2  # which a fit that makes no report can do without

    templates = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    templates.filters.update(svg=to_svg, cells=cells, components=components)
    templates.globals.update(
        caution=CAUTION, headline=headline, version=__version__, most_rows=_MOST_ROWS, open_rows=_OPEN_ROWS
    )
    return templates


def heading(name: str) -> str:
    return name.replace("_", " ").capitalize()


def report_html(fit: "Fit", first: Sequence[Section] = (), diagnostics: Sequence[Section] = ()) -> str:
    """`first` are sections to put straight after the status."""

    def section(name: str) -> Section:
        table, caption = fit.table(name), fit._results.quantities[name].caption
        if len(table) > 1:
            return Section(heading(name), [fit._chart(name)], table)
        return Section(heading(name), [], table, "" if heading(caption) == heading(name) else f"{caption}.")

    def quantities(*kinds: str) -> list[Section]:
        return [section(name) for kind in kinds for name, its in fit.quantities.items() if its == kind]

    parts = {
        "Comparison": first,
        "Estimates": quantities("derived", "estimated"),
        "Fits to the data": [Section(heading(name), [fit._source_chart(name)]) for name in fit.sources],
        "Residuals": [Section(heading(name), [fit._residual_chart(name)]) for name in fit.sources],
        "Diagnostics": diagnostics,
        "Taken as known": quantities("known"),
    }
    return (
        _templates()
        .get_template("report.html")
        .render(title=fit.title, simulated=fit.simulated, fit=fit, parts={k: v for k, v in parts.items() if v})
    )


def page_html(title: str, lead: str, parts: Mapping[str, Sequence[Section]], simulated: bool) -> str:
    return (
        _templates()
        .get_template("report.html")
        .render(title=title, simulated=simulated, fit=None, lead=lead, parts=parts)
    )


def summary_html(fit: "Fit") -> str:
    short, others = brief_tables(fit)
    return _templates().get_template("summary.html").render(fit=fit, short=short, others=others)


def analysis_html(title: str, simulated: bool, lines: Sequence[str], table: pd.DataFrame) -> str:
    return _templates().get_template("analysis.html").render(title=title, simulated=simulated, lines=lines, table=table)
