"""An lme4-style formula, taken apart. The `formulaic` package parses and evaluates each part."""

import ast
import math
import re
from collections.abc import Container, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from functools import lru_cache
from keyword import iskeyword
from typing import Any, NamedTuple
from unicodedata import normalize

import numpy as np
import pandas as pd

from ...errors import InputError, refuse_unknown
from ...io.table import column_name
from .limits import BASES, HIGHEST_ORDER, LONGEST, MOST_TERMS, repeats_text, unbounded

_FACTORS = ("C", "factor")
_OURS = {
    "log": lambda x, base=math.e: np.log(x) / np.log(base),
    "log1p": np.log1p,
    "sqrt": np.sqrt,
    "abs": np.abs,
}
_THEIRS = ("Treatment", "Sum", "I", "log10", "exp", "center", "scale", "poly", "bs", "cr", "cc")
# A formula may come from anyone's file, so it can do arithmetic and call those functions, and nothing else.
_SYNTAX = (ast.Expression, ast.Call, ast.keyword, ast.Name, ast.Load, ast.Constant, ast.List, ast.Compare, ast.cmpop)
_SYNTAX += (ast.BinOp, ast.operator, ast.UnaryOp, ast.unaryop)  # type: ignore[assignment]


def fault(cause: str) -> InputError:
    return InputError(f"formula: {cause}", word="formula")


@contextmanager
def _blaming() -> Iterator[None]:
    try:
        with np.errstate(all="ignore"):  # a value that is not finite is refused afterwards, with its row
            yield
    except InputError:
        raise
    except Exception as error:  # the library raises many kinds
        raise fault(f"it cannot be used: {str(error).splitlines()[0].rstrip('.')}.") from None


@lru_cache(maxsize=1024)
def _tree(expression: str) -> ast.Expression:
    with _blaming():
        tree = ast.parse(expression.strip(), mode="eval")
    for node in ast.walk(tree):
        if not isinstance(node, _SYNTAX):
            raise fault(f"{expression} has more than arithmetic and functions.")
        if isinstance(node, ast.Call):
            refuse_unknown([ast.unparse(node.func)], [*_FACTORS, *_THEIRS, *_OURS], "function", "formula")
    if cause := unbounded(tree):
        raise fault(f"{expression[:60]} {cause}")
    return tree


def refuse_repeating(expression: str, texts: Container[str]) -> None:
    """`texts` are the columns that hold text."""
    if repeats_text(_tree(expression), texts):
        raise fault(f"{expression} does arithmetic on text.")


def variables(expression: str) -> set[str]:
    nodes = list(ast.walk(_tree(expression)))
    called = [node.func for node in nodes if isinstance(node, ast.Call)]
    return {node.id for node in nodes if isinstance(node, ast.Name) and node not in called}


def as_factor(expression: str) -> str | None:
    """The column, if the expression is just that column made a factor."""
    node = _tree(expression).body
    made = isinstance(node, ast.Call) and ast.unparse(node.func) in _FACTORS and node.args
    return node.args[0].id if made and isinstance(node.args[0], ast.Name) else None  # type: ignore[attr-defined]


@lru_cache
def terms_of(text: str) -> Mapping[str, tuple[str, ...]]:
    """Each term, with the expressions that it is an interaction of."""
    from formulaic import Formula

    with _blaming():
        if not _expansion(text) <= MOST_TERMS:
            raise fault(f"it would have over {MOST_TERMS:,} terms, which is the limit.")
        parsed = [(str(term), tuple(factor.expr for factor in term.factors)) for term in Formula(text)]
    found = {"Intercept" if name == "1" else name: () if name == "1" else parts for name, parts in parsed}
    if max(map(len, found.values()), default=0) > HIGHEST_ORDER:
        raise fault(f"it has an interaction of over {HIGHEST_ORDER} variables, which is the limit.")
    for part in {part for parts in found.values() for part in parts}:
        _tree(part)
    return found


def _split(text: str, separators: str) -> list[str]:
    """At the separators that are in no brackets or quotes. Each piece but the first begins with its separator."""
    pieces, depth, quote = [""], 0, ""
    for character in text:
        quote = "" if character == quote else quote or character * (character in "'\"")
        depth += 0 if quote else (character in "([") - (character in ")]")
        pieces += [""] * (character in separators and not depth and not quote)
        pieces[-1] += character
    return pieces


def _expansion(text: str) -> float:
    """The most terms that expanding this can give, before any is dropped."""
    text = text.strip().replace("**", "^").replace("%in%", "/").replace("|", "+").replace("~", "+")
    for operators in ("+-", "*/", ":", "^"):
        if len(pieces := _split(text, operators)) > 1:
            first, *rest = pieces[0], *(piece[1:] for piece in pieces[1:])
            if operators == "^":
                powers = [float(each) if each.strip().isdigit() else math.inf for each in rest]
                return _expansion(first) ** powers[0] if len(powers) == 1 and powers[0] <= HIGHEST_ORDER else math.inf
            counts = [_expansion(each) for each in (first, *rest)]
            if operators == "*/":
                return math.prod(count + 1 for count in counts)
            return sum(counts) if operators == "+-" else math.prod(counts)
    return _expansion(text[1:-1]) if text.startswith(("(", "[")) else 1.0


class Random(NamedTuple):
    slope: str | None
    columns: tuple[str, ...]
    joint: bool = False  # whether `slope` is several terms, whose effects are correlated


def _random(inside: str) -> list[Random]:
    left, *middle, right = (piece.lstrip("|") for piece in _split(inside, "|"))
    slopes = [None if name == "Intercept" else name for name in terms_of(left)]
    if joint := len(slopes) > 1 and not middle:
        slopes = [left.strip()]
    found = []
    for parts in terms_of(f"0 + {right}").values():
        columns = tuple(as_factor(part) or part for part in parts)
        if not all(column.isidentifier() for column in columns):
            raise fault(f"({inside}) must be grouped by columns, not by an expression. Make a column of it.")
        found += [Random(slope, columns, joint) for slope in slopes]
    return found


@dataclass(frozen=True)
class Parts:
    left: str
    response: tuple[str, ...]  # an expression, and for `prop` or `cbind` another for the trials
    fixed: str
    offsets: tuple[str, ...]
    random: tuple[Random, ...]


def plain_name(column: object) -> str:
    """A column's name as a formula can write it."""
    name = "".join(each if f"a{each}".isidentifier() else "_" for each in normalize("NFKC", column_name(column)))
    return name + "_" if iskeyword(name) else name if name.isidentifier() else "_" + name


def _as_python(found: re.Match[str]) -> str:
    """A piece of text stays. So does a word, unless it is one of R's constants or of Python's own."""
    if word := found[4]:
        free = iskeyword(word) and word not in ("True", "False", "None", "in", "not", "is", "and", "or")
        return word + "_" if free else {"TRUE": "True", "FALSE": "False"}.get(word, word)
    return found[0] if found[1] else plain_name(found[2] or found[3])


def taken_apart(formula: Any) -> Parts:
    if not isinstance(formula, str) or formula.count("~") != 1 or not all(map(str.strip, formula.split("~"))):
        raise InputError(f"formula must be like 'catch ~ C(year) + (1 | site)', not {formula!r}.", word="formula")
    if len(formula) > LONGEST:
        raise fault(f"it has over {LONGEST:,} characters, which is the limit.")
    # R's powers and names: `Secchi depth`, secchi.depth.
    names = r"""(['"]).*?\1|`([^`]*)`|(?<![\w.])([^\W\d]\w*(?:\.\w+)+)|(\w+)"""
    text = re.sub(names, _as_python, " ".join(formula.split()).replace("^", "**"))
    left, right = (side.strip() for side in text.split("~"))
    fixed, offsets, random = "", [], list[Random]()
    for piece in _split(right, "+-"):
        term = piece.removeprefix("+").strip()
        if term.startswith("(") and term.endswith(")") and len(_split(term[1:-1], "|")) > 1:
            random += _random(term[1:-1])
        elif found := re.fullmatch(r"offset\s*\((.*)\)", term):
            offsets.append(ast.unparse(_tree(found[1])))
        else:
            fixed += piece
    if "|" in fixed or "." in re.sub(r"\(.*\)", "", fixed):
        raise fault(
            f"in {fixed.strip()}, a random term needs its brackets, as in (1 | site), and every column its name."
        )
    shares = re.fullmatch(r"(prop|cbind)\s*\((.*)\)", left)
    response = tuple(ast.unparse(_tree(part.lstrip(","))) for part in (_split(shares[2], ",") if shares else [left]))
    if shares and len(response) != 2:
        raise fault("prop takes the successes and the trials, and cbind the successes and the failures.")
    if shares and shares[1] == "cbind":
        response = response[0], f"({response[0]}) + ({response[1]})"
    return Parts(left, response, fixed.strip().removeprefix("+") or "1", tuple(offsets), tuple(dict.fromkeys(random)))


def evaluated(terms: Any, frame: pd.DataFrame) -> Any:
    """The model matrix of some terms, or of an earlier matrix's `model_spec`."""
    from formulaic import model_matrix
    from formulaic.transforms import C

    if isinstance(terms, str):
        terms_of(terms)
    with _blaming():
        return model_matrix(terms, frame, context=_OURS | {"factor": C}, na_action="ignore", output="numpy")


def columns_of(expression: str, frame: pd.DataFrame, labelled: Container[str]) -> int:
    """How many columns one part of a term makes, with no need to hold them."""
    from formulaic import model_matrix
    from formulaic.transforms import C

    called = {ast.unparse(node.func) for node in ast.walk(_tree(expression)) if isinstance(node, ast.Call)}
    if not called & {*_FACTORS, *BASES} and not any(name in labelled for name in variables(expression)):
        return 1
    with _blaming():
        context = _OURS | {"factor": C}
        return model_matrix(f"0 + {expression}", frame, context=context, na_action="ignore", output="sparse").shape[1]


def values_of(expression: str, frame: pd.DataFrame) -> np.ndarray:
    matrix = np.asarray(evaluated(f"0 + I(1.0 * ({expression}))", frame), float)
    if matrix.shape != (len(frame), 1):
        raise fault(f"{expression} must be one number for each row.")
    return matrix[:, 0]
