"""What a year's assessment found, and its report and folder."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import pandas as pd

from ..io.archive import archive_bytes
from ..io.files import PathLike
from ..io.folders import write_folder
from ..management.advice import Advice
from ..management.stock import Stock
from ..notes import Note, as_notes, cautions_among, cautions_of
from ..report.html import Page, Section, summary_html
from ..report.text import SIMULATED, Foremost, Summary, rounded, wrapped
from ..results import showing
from ..results.analysis import Analysis, analysis_files
from ..results.answers import on_stock
from ..results.fit import Fit
from ..results.writing import fit_files
from . import briefing
from .bridge import FIGURES
from .policy import Applied, Policy

SAVED_ADVICE, ADVICE_FORMAT = "advice.zip", ("walleye-ad advice", 1)


@dataclass(frozen=True, eq=False, repr=False)
class Assessment:
    """The result of `wa.assess`. Printing it gives the first screen of its report.

    Attributes:
        fit: The fitted model.
        advice: For the coming year. It is None if no rule was given, or if the fit has not converged.
        projections: Under the rule and the other options.
        diagnostics: By name.
        since: If it had a previous assessment: the `changes` in the input, the `overlay` and the `bridge`.
    """

    fit: Fit
    policy: Policy
    applied: Applied | None = None
    advice: Advice | None = None
    projections: Analysis | None = None
    diagnostics: Mapping[str, Analysis] = field(default_factory=dict)
    since: Mapping[str, Analysis] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    checksums: tuple[tuple[Path, str], ...] = ()

    @property
    def allowable_harvest(self) -> float | None:
        """In fish."""
        return None if self.advice is None else self.advice.allowable_harvest

    @property
    def stock(self) -> Stock | None:
        """For further advice and projections."""
        return None if self.applied is None else self.applied.stock

    @property
    def reference_points(self) -> Analysis | None:
        """As `stock.reference_points` gives them."""
        return None if self.applied is None else self.applied.points

    @property
    def cautions(self) -> tuple[Note, ...]:
        """Those of the fit, and of all that was built on it."""
        return as_notes([*cautions_of(self.fit, self.advice, self.projections), *cautions_among(self.notes)])

    @property
    def figures(self) -> dict[str, float] | None:
        """The advice's year, abundance, fishing mortality and allowable harvest."""
        return None if self.advice is None else {name: getattr(self.advice, name) for name in FIGURES}

    def _analyses(self) -> dict[str, Analysis]:
        own = {"advice": self.advice, "reference-points": self.reference_points, "projections": self.projections}
        return (
            {name: each for name, each in own.items() if each is not None} | dict(self.since) | dict(self.diagnostics)
        )

    def _summary(self) -> Summary:
        plain = showing.summary_of(self.fit)
        answers = [*plain.answers]
        if self.applied is not None:
            answers = [*on_stock(self.fit, rounded), briefing.on_status(self.fit, self.applied, self.advice)]
            answers += [*briefing.on_advice(self.applied, self.advice), briefing.on_peels(self.diagnostics)]
        elif self.policy.rule is not None:
            answers.append("No advice is given, as the fit has not converged.")
        answers += [" ".join(self.since[name].finding for name in ("bridge", "changes") if name in self.since)]
        doubts = self.cautions[not self.fit.converged :]  # the failure itself heads the page
        notes = as_notes([*doubts, *plain.notes, *self.notes])
        return plain._replace(answers=[*filter(None, [Foremost(self.policy["remark"] or ""), *answers])], notes=notes)

    def page(self, first: Sequence[Section] = ()) -> Page:
        """What `report.html` is made from. It is the library's own, and may change."""
        summary = self._summary()

        def sections(*analyses: Analysis | None) -> list[Section]:
            return [part for each in analyses if each is not None for part in each.findings.sections(summary.notes)]

        plain, parts = showing.page_of(self.fit, first, sections(*self.diagnostics.values())), dict[str, Any]()
        if self.applied is not None and self.projections is not None:
            status = briefing.status_sections(self.applied, self.advice)
            parts = {
                "Advice": sections(self.advice),
                "Status": status + sections(self.reference_points),
                "Projections": sections(self.projections),
            }
            plain = replace(plain, charts=briefing.opening_charts(self.applied, self.advice, self.projections))
        parts["What changed"] = sections(*(self.since.get(name) for name in ("bridge", "changes", "overlay")))
        return replace(
            plain, lead=summary, parts={name: part for name, part in {**parts, **plain.parts}.items() if part}
        )

    def to_dict(self) -> dict[str, Any]:
        """What `summary.json` holds beyond the fit's own."""
        found: dict[str, Any] = {"allowable_harvest": self.allowable_harvest, "advice": self.figures}
        if self.advice is not None and self.applied is not None:
            table = self.advice.table().set_index("quantity")
            found["advice"] = dict[str, Any](self.figures or {}) | {
                "rule": self.applied.rule_in_words,
                "allowable_harvest_limits": table.loc[["allowable_harvest"], ["lower", "upper"]].to_numpy()[0].tolist(),
            }
            for name in (name for name in ("risk", "shares") if name in self.advice.tables):
                found["advice"][name] = self.advice.table(name).to_dict("records")
        return found | {"cautions": [note.to_dict() for note in self.cautions]}

    def report(self, path: PathLike) -> None:
        """Write the report as one HTML file."""
        self.page().write(path)

    def files(self, more: Mapping[str, Any] | None = None, first: Sequence[Section] = ()) -> dict[str, str | bytes]:
        """What `write` puts in the folder, by name. It is the library's own, and may change."""
        tables, files = dict[str, pd.DataFrame](), dict[str, str | bytes]()
        for name, each in self._analyses().items():
            tables |= {name if key == each.tables[0] else f"{name} {key}": each.table(key) for key in each.tables}
            files |= {f"{name}/{file}": text for file, text in analysis_files(each).items() if file.endswith(".csv")}
        settings = self.policy.written()
        files[SAVED_ADVICE] = archive_bytes(*ADVICE_FORMAT, {"settings": settings, "figures": self.figures})
        summary = {**self.to_dict(), **(more or {})}
        return files | fit_files(self.fit, summary, self.page(first), tables, {"advice": settings}, self.checksums)

    def write(self, folder: PathLike) -> None:
        """Write what `walleye-ad assess` does. The folder can be next year's `previous`."""
        inputs = {*self.fit.results.files, *(path for path, _ in self.checksums)}
        write_folder(folder, "fit", self.files(), inputs, simulated=self.fit.simulated)

    def __repr__(self) -> str:
        summary = self._summary()
        title = summary.title + f" ({SIMULATED.lower()})" * summary.simulated
        return "\n".join([title, *map(wrapped, [f"Status: {summary.status}", *summary.answers, *self.cautions])])

    def _repr_html_(self) -> str:
        return summary_html(self._summary(), {} if self.advice is None else {"advice": self.advice.table()}, [])
