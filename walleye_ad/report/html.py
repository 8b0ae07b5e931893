"""Reports as HTML files, and summaries for a notebook."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from typing import TYPE_CHECKING

import pandas as pd

from ..io.files import PathLike, write_text
from ..notes import Note, without
from ..version import __version__
from .chart import Chart
from .svg import to_svg
from .text import Foremost, Summary, cells, worded

if TYPE_CHECKING:
    import jinja2

_OPEN_ROWS = 25  # a longer table is folded away
_MOST_ROWS = 250  # a longer table is left to its CSV file


@dataclass(frozen=True)
class Section:
    title: str
    charts: Sequence[Chart] = ()
    table: pd.DataFrame | None = None
    text: str = ""
    small: bool = False  # whether it continues the section before
    cautions: Sequence[Note] = ()
    folded: bool = False  # whether its charts are shown only on request
    whole: bool = False  # whether its table is shown however long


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
    templates.filters.update(svg=to_svg, cells=cells, worded=worded)
    templates.tests.update(foremost=lambda text: isinstance(text, Foremost))
    templates.globals.update(version=__version__, most_rows=_MOST_ROWS, open_rows=_OPEN_ROWS)
    return templates


def heading(name: str) -> str:
    words = name.replace("_", " ")
    return words[:1].upper() + words[1:]


@dataclass(frozen=True)
class Page:
    """One HTML file. It opens with a fit's summary, or else with some words."""

    title: str
    lead: Summary | str
    parts: Mapping[str, Sequence[Section]]  # by heading
    simulated: bool
    cautions: Sequence[Note] = ()  # to follow the words
    charts: Sequence[Chart] = ()  # for the first screen
    oldest: int | None = None  # the age of the plus group

    def html(self) -> str:
        fit = self.lead if isinstance(self.lead, Summary) else None
        template = _templates().get_template("report.html")
        lead = without(self.lead, self.cautions) if isinstance(self.lead, str) else ""
        return template.render(vars(self), fit=fit, lead=lead)

    def write(self, path: PathLike) -> None:
        write_text(path, self.html())


def summary_html(fit: Summary, short: Mapping[str, pd.DataFrame], others: Sequence[str]) -> str:
    return _templates().get_template("summary.html").render(fit=fit, short=short, others=others)


def analysis_html(
    title: str, simulated: bool, lines: Sequence[str], cautions: Sequence[Note], table: pd.DataFrame
) -> str:
    template = _templates().get_template("analysis.html")
    return template.render(title=title, simulated=simulated, lines=lines, cautions=cautions, table=table)
