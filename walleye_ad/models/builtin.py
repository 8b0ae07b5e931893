"""What the built-in models share: a constructor whose signature states their tables, quantities and settings."""

import inspect
import re
from collections.abc import Callable
from functools import partial, wraps
from typing import Any, ClassVar, Self, TypeVar, cast, get_args, get_origin, get_type_hints

import numpy as np
import pandas as pd

from ..design.definition import Arguments
from ..errors import refuse_unknown
from ..io.reading import read_table, unified
from ..io.spares import beside_releases
from ..io.table import TableLike
from ..parameters.parts import part_names
from ..parameters.rules import RulesLike, as_rules
from .base import AbstractModel
from .tabular import Kind, TabularDefinition

D = TypeVar("D", bound=TabularDefinition)
Constructor = TypeVar("Constructor", bound=Callable[..., None])

KINDS: dict[str, type["BuiltInModel"]] = {}  # the models that have been imported, by their names in model files
_SEQUENCES = list | tuple | range | np.ndarray | pd.Series | pd.Index


def defining(constructor: Constructor) -> Constructor:
    """For a model's `__init__`, which then needs no body: its arguments go to the model's definition.

    Those that are `TableLike | None` are its tables, those that are `RulesLike` its quantities, and the rest settings.
    """
    signature = inspect.signature(constructor)

    @wraps(constructor)
    def define(model: "BuiltInModel", *values: Any, **named: Any) -> None:
        constructor(model, *values, **named)  # so that a wrong call gets Python's own message
        bound = signature.bind(model, *values, **named)
        bound.apply_defaults()
        _, *arguments = bound.arguments.items()
        given = dict(arguments)
        AbstractModel.__init__(model, _definition(type(model), given.pop("parts", {}), given))

    vars(define)["defining"] = True
    return cast(Constructor, define)


def _keys(kind: type["BuiltInModel"]) -> list[str]:
    """The constructor's arguments."""
    return [name for name in inspect.signature(kind.__init__).parameters if name not in ("self", "parts")]


def takes_rules(kind: type["BuiltInModel"], key: str) -> bool:
    """Whether an argument is a quantity, or a part of one."""
    return key in kind.QUANTITIES or key in part_names(kind.QUANTITIES) or key.endswith(kind.RULED_ENDINGS)


def is_formula(kind: type["BuiltInModel"], value: Any) -> bool:
    """Whether a quantity's argument is one. It is then kept among the settings."""
    return kind.TAKES_FORMULAS and isinstance(value, str) and bool(re.match(r"\s*~(?![/\\])", value))


def _definition(kind: type["BuiltInModel"], parts: Arguments, arguments: Arguments) -> TabularDefinition:
    for name in parts:
        if not takes_rules(kind, name):
            alike = part_names(each for each in kind.QUANTITIES if name.startswith(each + "_"))
            refuse_unknown([name], [*_keys(kind), *alike], "key")
    given = {name: value for name, value in (arguments | parts).items() if value is not None}
    tables = unified(
        {
            name: read_table(given[name], name).without_remarks(str(given.get("formula", "")))
            for name in kind.TABLES
            if name in given
        }
    )
    if {"releases", "recoveries"} <= tables.keys():
        tables["recoveries"] = beside_releases(tables["recoveries"], tables["releases"])
    ruled = [name for name in given if takes_rules(kind, name) and not is_formula(kind, given[name])]
    rules = {name: as_rules(given[name], name) for name in ruled}
    settings = {
        name: list(value) if isinstance(value, _SEQUENCES) else value
        for name, value in given.items()
        if name not in (*kind.TABLES, *rules)
    }
    return kind.DEFINITION(Kind(kind.KEY, kind.TITLE, kind.TABLES, kind.QUANTITIES), tables, rules, settings)


class BuiltInModel(AbstractModel[D]):
    """A model that its arguments describe wholly, so that a model file or a saved fit can hold it."""

    KEY: ClassVar[str]  # its name in a model file
    TITLE: ClassVar[str]
    TAKES_FORMULAS: ClassVar[bool] = False
    RULED_ENDINGS: ClassVar[tuple[str, ...]] = ()  # of further arguments that take rules
    # These follow from its base, `BuiltInModel[its definition]`, and from its constructor's signature.
    DEFINITION: ClassVar[type[TabularDefinition]]
    TABLES: ClassVar[tuple[str, ...]]
    QUANTITIES: ClassVar[tuple[str, ...]]

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        for base in vars(cls).get("__orig_bases__", ()):
            if get_origin(base) is BuiltInModel:
                (cls.DEFINITION,) = get_args(base)
        if hasattr(vars(cls).get("__init__"), "defining"):
            types = get_type_hints(cls.__init__, include_extras=True)
            cls.TABLES = tuple(name for name in _keys(cls) if types.get(name) == TableLike | None)
            cls.QUANTITIES = tuple(name for name in _keys(cls) if types.get(name) == RulesLike)
        if "KEY" in vars(cls):
            KINDS[cls.KEY] = cls

    @property
    def data(self) -> dict[str, pd.DataFrame]:
        """A copy of each table. `attrs["simulated"]` says whether the data were simulated."""
        return self.definition.frames()

    def replace(self, **changes: Any) -> Self:
        """The same model with some arguments changed. None restores an argument's default."""
        arguments, known = self.definition.arguments | changes, _keys(type(self))
        return type(self)(**{key: value for key, value in arguments.items() if value is not None or key not in known})

    def __reduce__(self) -> tuple:
        return partial(type(self), **self.definition.arguments), ()
