"""The vocabulary in which users say what is known and what is estimated."""

import math
import os
from collections.abc import Iterable, Mapping
from dataclasses import asdict, dataclass, fields, replace
from numbers import Integral, Real
from typing import Annotated, Any

import numpy as np
import pandas as pd

from ..errors import InputError, amount, refuse_unknown
from ..io.headers import with_values
from ..io.reading import read_table
from ..io.table import Table
from ..labels import as_label
from .curves import CURVES
from .priors import as_prior

PROCESSES = {"independent": ("mean", "sd"), "walk": ("mean", "sd"), "ar1": ("mean", "sd", "correlation")}
# A penalised walk needs no mean, as its first value is a parameter like any other.
PENALTIES = {f"penalised {name}": parts[name == "walk" :] for name, parts in PROCESSES.items()}
FORMS = PROCESSES | PENALTIES | {name: curve.parts for name, curve in CURVES.items()}  # each with its parts
HIGHEST = "highest"
LISTED = "place_in_list"  # the column of a list of values, until a model gives it ages
_LATER = ("penalty", "covariate", "relative_to", "multiple", "of")  # keys that release 1.0.0 did not have


def _is_number(value: object) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and not math.isnan(value)


def is_error(column: str) -> bool:
    """Whether a column of a table of known values holds errors: see carried.py."""
    return column == "se" or column.startswith("error_")


def _is_list(value: object) -> bool:
    return isinstance(value, Iterable) and not isinstance(value, str | Mapping | pd.DataFrame)


def _is_by_age(value: Any) -> bool:
    listed = isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.ndim == 1)
    return listed and len(value) > 1 and all(map(_is_number, value))


def _labels(given: Any, key: str) -> tuple:
    """A label or a list of labels, as a tuple."""
    items = tuple(given) if _is_list(given) else (given,)
    if not all(isinstance(item, str | Real | np.bool_) for item in items):
        raise InputError(f"{key} must be a label or a list of labels, not {given!r}.")
    return tuple(as_label(item) for item in items)


def _by_dimension(given: Any, key: str, example: str) -> Mapping[str, Any]:
    if given is not None and not isinstance(given, Mapping):
        raise InputError(f"{key} must name its dimensions, as in {key} = {{ {example} }}, not {given!r}.")
    return given or {}


def _where(given: Any) -> dict[str, tuple]:
    where = {name: _labels(levels, "where") for name, levels in _by_dimension(given, "where", "age = [2, 3]").items()}
    for name, levels in where.items():
        if not levels:
            raise InputError(f"where lists no {name}.")
    return where


def _groups(given: Any) -> dict[str, tuple]:
    groups = {}
    for name, lists in _by_dimension(given, "groups", "region = [[1, 2]]").items():
        if not _is_list(lists) or not all(_is_list(levels) for levels in lists):
            raise InputError(f"groups of {name} must be a list of lists, such as [[1, 2]], not {lists!r}.")
        groups[name] = tuple(_labels(levels, "groups") for levels in lists)
    return groups


@dataclass(frozen=True, eq=False)
class Fixed:
    """A rule for known cells.

    `value` is a number, a list with one for each age, or a DataFrame or file with dimension columns and `value`.
    Such a table may also have errors, as `se` or from `fit.carry`, which then widen those of the fit. `where` narrows
    the cells covered, as in `{"fleet": "sport", "age": [2, 3]}`.
    """

    value: Any
    where: Any = None

    def __post_init__(self) -> None:
        if _is_by_age(self.value):
            places = np.arange(1, len(self.value) + 1)
            columns = {LISTED: places, "value": np.array(self.value, float)}
            object.__setattr__(self, "value", Table("the list by age", columns, places))
        elif isinstance(self.value, pd.DataFrame | str | os.PathLike | Table):
            object.__setattr__(self, "value", with_values(read_table(self.value, "given")).without_remarks())
        elif not (_is_number(self.value) and math.isfinite(self.value)):
            raise InputError(f"value must be a number, a list by age, a DataFrame or a file name, not {self.value!r}.")
        object.__setattr__(self, "where", _where(self.where))


@dataclass(frozen=True)
class Estimate:
    """A rule for estimated cells. With no arguments, all the cells covered share one parameter.

    Args:
        by: Dimensions with a parameter for each combination of levels.
        groups: Levels of those dimensions that share, as in `{"region": [[1, 2]]}`.
        blocks: Years in which a new parameter starts.
        where: The cells covered, as in `{"fleet": "sport", "age": [2, 3]}`.
        prior: A prior for each parameter, such as `wa.LogNormal(median=0.3, sd=0.2)`.
        start: A starting value, on the natural scale.
        bounds: Lower and upper limits, on the natural scale. Either may be infinite.
        phase: The parameters stay at their start until this phase of the fit.
        random: "independent", "walk" or "ar1" makes the parameters random effects, which are integrated out. They
            are normal on the scale of estimation. Their `_mean`, `_sd` and `_correlation` are quantities too, as
            in `recruitment_sd`.
        curve: "gamma", "logistic", "double_logistic" or "lognormal" gives each combination of `by` a curve. Its
            parts, such as `_midpoint` and `_slope`, are quantities too.
        zero_sum: Whether the rule's parameters are deviations that sum to 0 on the scale of estimation.
        along: The dimension that a series of effects or a curve runs along; by default the year or the age.
        penalty: As `random`, but the parameters are estimated with the rest, as in ADMB, and not integrated out.
            They take a start and bounds, and the first of a walk takes a prior.
        covariate: For a curve: a table of what it is a curve of, such as mean length, by any dimensions and `value`.
        relative_to: For a curve: the age or covariate at which it is scaled to 1, or "highest".
        multiple: With `of`, makes the cells this known multiple of another quantity.
        of: That quantity, which must have one value, such as "sigma".
    """

    by: Any = ()
    groups: Any = None
    blocks: Any = ()
    where: Any = None
    prior: Any = None
    start: float | None = None
    bounds: Any = None
    phase: int = 1
    random: str | None = None
    curve: str | None = None
    along: str | None = None
    zero_sum: bool = False
    penalty: str | None = None
    covariate: Any = None
    relative_to: float | str | None = None
    multiple: float | None = None
    of: str | None = None

    def __post_init__(self) -> None:
        tidy = {
            "by": _labels(() if self.by is None else self.by, "by"),
            "groups": _groups(self.groups),
            "blocks": _labels(() if self.blocks is None else self.blocks, "blocks"),
            "where": _where(self.where),
            "prior": None if self.prior is None else as_prior(self.prior),
            "bounds": tuple(self.bounds) if _is_list(self.bounds) else self.bounds,
        }
        for name, value in tidy.items():
            object.__setattr__(self, name, value)
        if not all(isinstance(year, int) for year in self.blocks) or list(self.blocks) != sorted(set(self.blocks)):
            raise InputError(f"blocks must be years in rising order, not {list(self.blocks)}.")
        if self.start is not None and not (_is_number(self.start) and math.isfinite(self.start)):
            raise InputError(f"start must be a number, not {self.start!r}.")
        if isinstance(self.phase, bool) or not isinstance(self.phase, Integral) or self.phase < 1:
            raise InputError(f"phase must be 1, 2, 3..., not {self.phase!r}. To hold cells fixed, give a value.")
        if self.bounds is not None:
            pair = isinstance(self.bounds, tuple) and len(self.bounds) == 2 and all(map(_is_number, self.bounds))
            if not pair or self.bounds[0] >= self.bounds[1]:
                raise InputError(f"bounds must be a lower and then a higher number, not {self.bounds!r}.")
            if self.start is not None and not self.bounds[0] <= self.start <= self.bounds[1]:
                raise InputError(f"start {self.start:g} is outside its bounds {list(self.bounds)}.")
        self._check_form()
        self._check_curve()
        if (self.multiple is None) != (self.of is None) or (
            self.of is not None
            and (
                not isinstance(self.of, str)
                or self.by
                or self.blocks
                or self.prior
                or self.bounds
                or self.start
                or form_of(self)
                or self.zero_sum
            )
        ):
            raise InputError(
                'multiple and of go together, as in { multiple = 4, of = "sigma" }, and only with where.', word="of"
            )
        if self.multiple is not None:
            amount(self.multiple, "multiple", zero=False)

    def _check_curve(self) -> None:
        for key in ("covariate", "relative_to") if not self.curve else ():
            if getattr(self, key) is not None:
                raise InputError(f"{key} goes with a curve.", word=key)
        if self.covariate is not None:
            if self.along:
                raise InputError("a curve runs along a dimension or a covariate, not both.", word="along")
            object.__setattr__(
                self, "covariate", with_values(read_table(self.covariate, "covariate")).without_remarks()
            )
        if self.relative_to is not None and (self.relative_to != HIGHEST or self.covariate is not None):
            amount(self.relative_to, "relative_to", zero=self.curve.endswith("logistic"))  # type: ignore[union-attr]

    def _check_form(self) -> None:
        refuse_unknown([] if self.random is None else [self.random], PROCESSES, "kind of random effect")
        refuse_unknown([] if self.curve is None else [self.curve], CURVES, "curve")
        if not isinstance(self.zero_sum, bool) or (self.zero_sum and (form_of(self) or self.bounds)):
            raise InputError("zero_sum is true or false, and goes with no bounds, random or curve.", word="zero_sum")
        refuse_unknown([] if self.penalty is None else [self.penalty], PROCESSES, "penalty")
        if self.random and self.curve:
            raise InputError("a rule gives random effects or a curve, not both.")
        if self.penalty and (self.random or self.curve or (self.prior and self.penalty != "walk")):
            raise InputError(
                "a penalty goes with no random or curve, and only that of a walk with a prior.", word="penalty"
            )
        if self.along is not None and not (form_of(self) and isinstance(self.along, str)):
            raise InputError("along names one dimension, and goes with random or curve.", word="along")
        if (self.random or self.penalty) and not (self.by or self.blocks):
            raise InputError('random effects need the dimensions that they vary by, as in by = ["year"].')
        for key in ("prior", "start", "bounds") if self.random or self.curve else ():
            if getattr(self, key) is not None:
                parts = " or ".join(f"_{part}" for part in FORMS[form_of(self)])
                raise InputError(
                    f"{key} does not go with {form_of(self)!r}. Give it to the quantity's {parts}.", word=key
                )


Rule = Fixed | Estimate
Rules = Mapping[str, tuple[Rule, ...]]  # by quantity
RulesLike = Annotated[Any, "rules"]  # a number, a table, a rule, a rule's keys in a dict, or a list of these


def form_of(rule: Rule) -> str:
    """The kind of random effect, penalty or curve, or ""."""
    if not isinstance(rule, Estimate):
        return ""
    return f"penalised {rule.penalty}" if rule.penalty else rule.random or rule.curve or ""


def curved_along(rule: Estimate) -> list[str]:
    """The dimensions in which the points of a curve differ."""
    if rule.covariate is not None:
        return [column for column in rule.covariate.columns if column != "value"]
    return [rule.along or "age"] if rule.curve else []


def tables_of(rule: Rule) -> list[Table]:
    held = rule.value if isinstance(rule, Fixed) else rule.covariate
    return [held] if isinstance(held, Table) else []


def dimensions_of(rule: Rule) -> list[str]:
    """The dimensions that a rule names. Blocks name the year without saying so."""
    if isinstance(rule, Estimate):
        return [*rule.where, *rule.by, *rule.groups, *curved_along(rule)]
    columns = rule.value.columns if isinstance(rule.value, Table) else ()
    return [
        *rule.where,
        *("age" if each == LISTED else each for each in columns if each != "value" and not is_error(each)),
    ]


def as_written(rule: Rule) -> dict[str, Any]:
    """A rule as a model file gives it."""
    if isinstance(rule, Estimate):
        keys = {each.name: getattr(rule, each.name) for each in fields(rule)}
        keys |= {"prior": rule.prior and {rule.prior.key: asdict(rule.prior)}}
        keys["covariate"] = None if rule.covariate is None else rule.covariate.frame()
        return {key: value for key, value in keys.items() if value is not None or key not in _LATER}
    return {"value": rule.value.frame() if isinstance(rule.value, Table) else rule.value, "where": rule.where}


def without_labels(rule: Rule, cut: Mapping[str, frozenset]) -> Rule | None:
    """The rule with no word of these labels, or None if it covers nothing else."""

    def kept(name: str, labels: Iterable) -> list:
        return [label for label in labels if label not in cut.get(name, ())]

    where = {name: kept(name, labels) for name, labels in rule.where.items()}
    if not all(where.values()):
        return None
    if isinstance(rule, Fixed):
        return Fixed(rule.value, where)
    groups = {name: [kept(name, group) for group in groups] for name, groups in rule.groups.items()}
    return replace(rule, where=where, groups=groups, blocks=kept("year", rule.blocks))


def continued(rule: Rule, last: int, years: list[int]) -> Rule:
    """The rule, with whatever it says of the `last` year said of these later ones, and nothing else."""

    def longer(labels: tuple) -> tuple:
        return (*labels, *years) if last in labels else labels

    where = {name: longer(labels) if name == "year" else labels for name, labels in rule.where.items()}
    if isinstance(rule, Estimate):
        groups = {name: tuple(map(longer, each)) if name == "year" else each for name, each in rule.groups.items()}
        covariate = None if rule.covariate is None else continued(Fixed(rule.covariate), last, years).value  # type: ignore[union-attr]
        return replace(rule, where=where, groups=groups, covariate=covariate)
    if not isinstance(table := rule.value, Table) or "year" not in table:
        return Fixed(table, where)
    given = table.whole("year")
    past, rows = np.flatnonzero(given <= last), np.flatnonzero(given == last)
    table = table.taken(np.concatenate([past, np.tile(rows, len(years))]))
    return Fixed(table.with_column("year", np.concatenate([given[past], np.repeat(years, len(rows))])), where)


def rule_place(quantity: str, number: int, count: int) -> str:
    return f"{quantity}, rule {number + 1}" if count > 1 else quantity


def _as_rule(given: Any, quantity: str) -> Rule:
    if isinstance(given, Fixed | Estimate):
        return given
    if not isinstance(given, Mapping):
        given = {"value": given}
    refuse_unknown(given, ["value", *(field.name for field in fields(Estimate))], "key")
    if "value" not in given:
        return Estimate(**given)
    if extra := [key for key in given if key not in ("value", "where")]:
        raise InputError(f"a rule with a value is known, so it cannot have {extra[0]!r}.")
    value = given["value"]
    tabled = isinstance(value, pd.DataFrame | str | os.PathLike)
    return Fixed(read_table(value, quantity) if tabled else value, given.get("where"))


def as_rules(given: RulesLike, quantity: str) -> tuple[Rule, ...]:
    """The rules for a quantity, from any of their forms. None gives no rules."""
    items = () if given is None else given if isinstance(given, list | tuple) and not _is_by_age(given) else [given]
    if sum(map(_is_number, items)) > 1:
        raise InputError(
            f"{quantity}: a list holds rules, of which the last number would overrule the rest. Give the values by "
            "age a list of their own, as in [{ value = [0.4, 0.3, 0.2] }, ...].",
            word=quantity,
        )
    rules = []
    for number, item in enumerate(items):
        try:
            rules.append(_as_rule(item, quantity))
        except InputError as error:
            if error.in_table:
                raise
            raise InputError(f"{rule_place(quantity, number, len(items))}: {error}", word=error.word) from None
    return tuple(rules)
