"""What a result says of itself. A Caution is a note that everything built on that result repeats."""

from collections.abc import Iterable, Mapping
from typing import Any, Literal, Self

CAUTION = "Caution: "
OF_THE_MODE = "at the joint mode"  # opens a finding that does not hold for a posterior

Severity = Literal["note", "caution"]


class Note(str):
    """One of a result's notes. It is text, and also a record with these attributes.

    Attributes:
        severity: "caution" if it casts doubt on the numbers, and otherwise "note".
        finding: What was found.
        remedy: What to do about it, or "".
    """

    severity: Severity
    finding: str
    remedy: str

    def __new__(cls, severity: Severity, finding: str, remedy: str = "") -> Self:
        note = super().__new__(cls, f"{CAUTION * (severity == 'caution')}{finding} {remedy}".rstrip())
        vars(note).update(severity=severity, finding=finding, remedy=remedy)
        return note

    def __reduce__(self) -> tuple:
        return type(self), (self.severity, self.finding, self.remedy)

    def to_dict(self) -> dict[str, str]:
        """Its attributes, as `summary.json` holds them."""
        return dict(vars(self))


def caution(finding: str, remedy: str) -> Note:
    return Note("caution", finding, remedy)


def as_note(given: str | Mapping[str, Any]) -> Note:
    """From a note, its `to_dict`, or its text alone."""
    if isinstance(given, Mapping):
        return Note(**given)
    if isinstance(given, Note):
        return given
    return Note("caution" if given.startswith(CAUTION) else "note", given.removeprefix(CAUTION))


def as_notes(given: Iterable[str | Mapping[str, Any]]) -> tuple[Note, ...]:
    """Each of them once, in order."""
    return tuple(dict.fromkeys(map(as_note, given)))


def announced(note: str) -> str:
    """As a line of its own."""
    return note if as_note(note).severity == "caution" else f"Note: {note}"


def cautions_among(notes: Iterable[str | Mapping[str, Any]]) -> tuple[Note, ...]:
    return tuple(note for note in as_notes(notes) if note.severity == "caution")


def cautions_of(*sources: Any) -> tuple[Note, ...]:
    """Those of any results and tables among these. A DataFrame has its own in `attrs`."""
    found: list[Note] = []
    for source in sources:
        attrs = getattr(source, "attrs", None)
        found += attrs.get("cautions", ()) if isinstance(attrs, dict) else getattr(source, "cautions", ())
    return as_notes(found)


def placed(notes: Iterable[Note], place: str) -> list[Note]:
    """The same notes, each ending with which of several results it is of."""
    return [Note(note.severity, note.finding, f"{note.remedy} (In {place}.)".lstrip()) for note in notes]


def without(text: str, notes: Iterable[Note]) -> str:
    """The text less these notes, for where they are set apart."""
    for note in sorted(notes, key=len, reverse=True):
        text = text.replace(f" {note}", "")
    return text
