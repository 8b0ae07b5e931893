"""Every fault in a model file and its tables, without a fit.

A model stops at its first fault. So each one found is set aside here, and the model is built again, until it stands.
"""

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError, counted, listing
from ..io.cells import number
from ..io.files import PathLike
from ..io.headers import FORMS
from ..io.reading import read_table
from ..io.table import Table
from ..labels import spans
from ..models.builtin import BuiltInModel, is_formula, takes_rules
from ..models.files import beside, class_of, faults_in, read_toml
from ..notes import announced
from ..report.text import wrapped
from ..results.showing import years_with_data
from .policy import Policy, from_file

_MOST_ROUNDS = 300
_NUMBERS = {"year", "release_year", "sd", "weight", "cv", "se", "sample_size", "proportion", "value"}
_NUMBERS |= {form.measure for form in FORMS.values()}
_STAND_IN = 0.5  # which any rate or chance can be
_FOLLOWING = ("catch without effort", "a sample from a fishery in a year when")  # from a row that was set aside


@dataclass(frozen=True, eq=False, repr=False)
class Check:
    """What `wa.check` found. Printing it shows all of this.

    Attributes:
        faults: A message for each. There are none if the model can be fitted.
        tables: For each table, lines on how it was read and which years it covers.
        notes: What a fit would note of its input, with any Cautions.
        model: The model, if it has no faults.
    """

    faults: tuple[str, ...]
    tables: Mapping[str, tuple[str, ...]]
    notes: tuple[str, ...]
    model: BuiltInModel | None

    def __repr__(self) -> str:
        parts = ["\n  ".join([name, *map(wrapped, lines)]) for name, lines in self.tables.items()]
        parts.append("\n".join(wrapped(announced(note)) for note in self.notes))
        if self.model is not None:
            parts.append(f"No faults were found. The model has {counted(self.model.n_parameters, 'parameter')}.")
        else:
            listed = (wrapped(f"{n}. {fault}") for n, fault in enumerate(self.faults, start=1))
            parts.append("\n".join([f"{counted(len(self.faults), 'fault')} to mend:", *listed]))
        return "\n\n".join(filter(None, parts))


@dataclass
class _Search:
    path: Path
    faults: dict[str, None] = field(default_factory=dict)
    years_aside: set[str] = field(default_factory=set)

    def note(self, error: InputError) -> None:
        try:
            with faults_in(self.path):
                raise error
        except InputError as placed:
            self.faults |= dict.fromkeys(placed.rows.values() or [str(placed)])

    def read(self, given: Any, name: str) -> Table | None:
        """One table of a file, less any rows and columns that stop it being read."""
        if isinstance(given, str) and number(given) is None:
            given = {"file": given}
        for _ in range(_MOST_ROUNDS):
            try:
                return read_table(beside(given, self.path.parent, name), name)
            except InputError as error:
                key, more = ("skip", [*error.rows]) if error.rows else ("ignore", [error.column])
                before = given.get(key, []) if isinstance(given, Mapping) else None
                before = before if isinstance(before, list | None) else [before]
                if before is not None and any(each in before for each in more):
                    return None
                self.note(error)
                if before is None or not any(more):
                    return None
                given = {**given, key: before + more}
        return None

    def without(self, table: Table, rows: Any) -> Table:
        gone = np.array([row in rows for row in table.rows.tolist()], bool)
        if "year" in table:
            self.years_aside |= {str(cell) for cell in table.columns["year"][gone]}
        return table.subset(~gone)

    def table(self, given: Any, name: str) -> Table | None:
        """With every cell tried, and the rows of the bad ones set aside."""
        parts = [
            each
            for part in (given if isinstance(given, list) else [given])
            if (each := self.read(part, name)) is not None
        ]
        if not parts:
            return None
        whole, bad = read_table(parts, name) if len(parts) > 1 else parts[0], set()
        for column in (
            (column for column in whole.columns if column in _NUMBERS or column == "age") if name in FORMS else ()
        ):
            rest = whole
            while len(rest):
                try:
                    if column != "age" or FORMS[name].closed:
                        rest.whole(column) if column.endswith(
                            ("year", "age")
                        ) and column != "mean_age" else rest.numbers(column)
                    break
                except InputError as error:
                    self.note(error)
                    bad |= set(error.rows)
                    rest = rest.subset(np.array([row not in error.rows for row in rest.rows.tolist()], bool))
        return self.without(whole, bad)

    def mend(self, error: InputError, kind: type[BuiltInModel], arguments: dict[str, Any]) -> bool:
        """Set aside what is at fault, if that can be told."""
        text = str(error)
        for key, table in arguments.items():
            if isinstance(table, Table) and table.name == error.table and key in kind.TABLES:
                if error.rows and len(rest := self.without(table, error.rows)) < len(table):
                    arguments[key] = rest
                elif error.column in table:
                    arguments[key] = table.without([error.column])
                elif error.column == "sd":
                    arguments[key] = table.with_column("sd", np.full(len(table), _STAND_IN))
                elif error.rows:
                    continue  # another table of the same sheet
                else:
                    del arguments[key]
                return True
        opening = re.match(r"(\w+)(?:, rule ([0-9]+))?", text)
        holding = [key for key, each in arguments.items() if error.table and error.table in repr(each)]
        for key in (*holding, opening[1] if opening else "", str(error.word)):
            if key in arguments:
                if (
                    opening
                    and opening[2]
                    and key == opening[1]
                    and arguments[key][int(opening[2]) - 1] != {"value": _STAND_IN}
                ):
                    arguments[key] = [*arguments[key]]
                    arguments[key][int(opening[2]) - 1] = {"value": _STAND_IN}
                elif takes_rules(kind, key) and not (isinstance(arguments[key], float) and arguments[key] == _STAND_IN):
                    arguments[key] = _STAND_IN
                else:
                    del arguments[key]
                return True
        named = [key for key in arguments if isinstance(error.word, str) and repr(error.word) in repr(arguments[key])]
        if (
            not named
            and (needed := re.search(r"needs (natural_mortality|reporting)\b", text))
            and needed[1] not in arguments
        ):
            arguments[needed[1]] = _STAND_IN
            return True
        for key in (key for key in named if key not in kind.TABLES):
            del arguments[key]
            return True
        return False

    def model(self, kind: type[BuiltInModel], arguments: dict[str, Any]) -> BuiltInModel | None:
        stood_in: set[str] = set()
        for _ in range(_MOST_ROUNDS):
            try:
                (model := kind(**arguments)).definition.refuse_unfittable()
                return model
            except InputError as error:
                ours = any(
                    re.match(rf"{key}\b", str(error)) for key in stood_in if not isinstance(arguments.get(key), list)
                )
                follows = any(words in str(error) for words in _FOLLOWING) and any(
                    f"year={y}" in str(error) for y in self.years_aside
                )
                before = dict(arguments)
                mended = self.mend(error, kind, arguments)
                if not (ours or follows) and (mended or not self.faults or error.in_table or error.word):
                    self.note(error)
                if not mended:
                    break
                stood_in |= {key for key in before if key not in kind.TABLES and arguments.get(key) is not before[key]}
        self.faults["The rest cannot be checked until these are mended."] = None
        return None


def _described(name: str, table: Table) -> Iterator[str]:
    yield f"{table.name}: {counted(len(table), 'row')} of {listing(table.columns, 20)}."
    yield from (announced(note.replace(f"{table.name}: ", "")) for note in table.notes)
    frame = table.frame()
    if "year" in frame and frame["year"].dtype.kind == "i":
        for (_, series), years in years_with_data({name: frame}).items():
            yield f"{series or 'Years'}: {spans(years)}"


def check(path: PathLike) -> Check:
    """Read a model file and its tables, and list every fault, as `walleye-ad check` does. Nothing is fitted."""
    with faults_in(path := Path(path)):
        kind = class_of(content := read_toml(path))
    search, arguments, tables = _Search(path), dict[str, Any](), {}
    for key, value in content.items():
        try:
            if key in kind.TABLES:
                known = len(search.faults)
                if (table := search.table(value, key)) is not None:
                    # Faulty rows were set aside by `skip`, which the user need not have written.
                    own = [each for each in table.notes if len(search.faults) == known or "skip" not in each]
                    arguments[key], tables[key] = table, tuple(_described(key, replace(table, notes=tuple(own))))
            elif key not in ("model", "advice"):
                ruled = takes_rules(kind, key) and not is_formula(kind, value)
                arguments[key] = beside(value, path.parent, key) if ruled else value
        except InputError as error:
            search.note(error)
            arguments |= {} if key in kind.TABLES else {key: _STAND_IN}
    model, section = search.model(kind, arguments), content.get("advice", {})
    for part in ({key: value} for key, value in section.items()) if isinstance(section, Mapping) else [section]:
        try:
            whole = {"rule": "F0.1", **part} if isinstance(part, Mapping) and "multiple" in part else part
            Policy(from_file(whole, path.parent))
        except InputError as error:
            search.note(error)
            section = {key: value for key, value in section.items() if key not in part} if part is not section else {}
    try:
        policy = Policy(from_file(section, path.parent))
        if model is not None:
            policy.refuse_unsuited(model)
    except InputError as error:
        search.note(error)
    said = {note for table in arguments.values() if isinstance(table, Table) for note in table.notes}
    notes = (
        () if model is None or search.faults else [note for note in model.definition.design.notes if note not in said]
    )
    return Check(tuple(search.faults), tables, tuple(notes), None if search.faults else model)
