"""The one exception for bad input, and the wording that its messages share."""

from collections.abc import Iterable, Mapping
from difflib import get_close_matches
from math import inf
from numbers import Integral, Real


class InputError(ValueError):
    """Input that cannot be used. The message names the place and the cause."""

    def __init__(self, message: str, *, word: object = None, in_table: bool = False) -> None:
        super().__init__(message)
        self.word = word  # the offending key or label, by which its line in a model file can be found
        self.in_table = in_table  # whether the message already names a data table
        # For a search that goes on past it: the table at fault, every such row with its own message, or a column.
        self.table = ""
        self.rows: Mapping[object, str] = {}
        self.column = ""


def listing(items: Iterable[object], most: int = 8) -> str:
    """The first few items, and a count of the rest."""
    texts = [str(item) for item in items]
    rest = f" and {len(texts) - most} more" if len(texts) > most else ""
    return ", ".join(texts[:most]) + rest


def counted(count: float, noun: str, plural: str = "") -> str:
    return f"{count:,.0f} {noun if count == 1 else plural or noun + 's'}"


def suggestion(word: object, known: Iterable[object]) -> str:
    """A sentence that offers the nearest known spelling, or else all of them."""
    choices = {str(choice).lower(): choice for choice in known}
    if isinstance(word, str) and (close := get_close_matches(word.lower(), choices, n=1)):
        return f"Did you mean {choices[close[0]]!r}?"
    return f"The choices are {listing(choices.values(), 20)}." if choices else "There are none."


def refuse_unknown(words: Iterable[object], known: Iterable[object], kind: str, place: str = "") -> None:
    """Raise for the first of `words` that is not among `known`."""
    known = list(known)
    for word in words:
        if word not in known:
            message = f"unknown {kind} {word!r}. {suggestion(word, known)}"
            raise InputError(f"{place}: {message}" if place else message, word=word)


def whole_number(value: object, name: str, least: int = 0) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or not least <= int(value) < 2**63:
        raise InputError(f"{name} must be a whole number, {least} or more, not {value!r}.")
    return int(value)


def amount(value: object, name: str, *, zero: bool = True) -> float:
    """A finite number that is not negative, nor without `zero` 0."""
    value = value.item() if getattr(value, "shape", None) == () and hasattr(value, "item") else value
    if isinstance(value, bool) or not (isinstance(value, Real) and 0 <= float(value) < inf and (zero or value)):
        raise InputError(f"{name} must be a number {'that is 0 or more' if zero else 'above 0'}, not {value!r}.")
    return float(value)


def needs_extra(what: str, package: str, extra: str) -> str:
    return f'{what} needs {package}, which is in the extra "{extra}". Add it with: pip install "walleye-ad[{extra}]"'
