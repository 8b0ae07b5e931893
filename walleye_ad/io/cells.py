"""The ways in which people write a number, an age, a date, or that nothing was observed."""

import calendar
import math
import re
import unicodedata
from collections.abc import Callable, Sequence
from datetime import date, timedelta

import numpy as np
import pandas as pd

from ..errors import InputError

Fault = Callable[[str, int], InputError]  # from a cause and a row's position

TOTAL = re.compile(r"^(grand[ _]|sub)?totals?:?$|^sum$", re.IGNORECASE)
_NUMBER = re.compile(r"[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]+)?")
_MISSING = {"", "na", "n/a", "#n/a", "<na>", "nan", ".", "-", "--", "\u2013", "\u2014"}
_AGE = re.compile(
    r"(?:ages?|a|x)?[ _.-]?([0-9]{1,3})(?:\.0)? ?(?:yrs?|years?)?[ _]?(\+|plus|and older)?", re.IGNORECASE
)
_SPELT = re.compile(
    r"(?:ages?[ -]?)?(>=|=>|\u2265|>)? ?([0-9]{1,3}|[ivx]+) ?(\+|plus|(?:and|&|or) ?(?:older|over|up|above|more))?"
)
_ROMAN = [
    "x" * (age // 10) + ["", "i", "ii", "iii", "iv", "v", "vi", "vii", "viii", "ix"][age % 10] for age in range(1, 40)
]
_MONTHS = {
    name.lower(): number for names in (calendar.month_name, calendar.month_abbr) for number, name in enumerate(names)
} | {"sept": 9}


def _written_with(decimal: str) -> re.Pattern[str]:
    mark, other = re.escape(decimal), "," if decimal == "." else "."
    whole = rf"[0-9]*|[1-9][0-9]{{0,2}}(?P<gap>[{other} '\u2019])[0-9]{{3}}((?P=gap)[0-9]{{3}})*"
    return re.compile(rf"(?=.*[0-9])[+-]?({whole})({mark}[0-9]*)?([eE][+-]?[0-9]+)?")


_FORMS = {mark: _written_with(mark) for mark in ".,"}


def _ordinary(letter: str) -> str:
    """A raised or circled digit stays as it is, as it may be a footnote's mark or a power."""
    if unicodedata.category(letter) == "No":
        return letter
    return {"\u2212": "-", "\u200b": ""}.get(letter, unicodedata.normalize("NFKC", letter))


def plain(cell: object) -> str:
    """Without stray spaces, and with wide digits and the typesetter's minus made ordinary."""
    text = "" if cell is None else str(cell).strip()
    return text if text.isascii() else "".join(map(_ordinary, unicodedata.normalize("NFC", text))).strip()


def number(cell: object) -> float | None:
    """The number in a cell: NaN if it is empty, None if it holds something else."""
    if _NUMBER.fullmatch(text := plain(cell)):
        return float(text)
    return math.nan if text.lower() in _MISSING else None


def age_label(cell: object) -> str | None:
    """ "2" or "7+", from "Age 2", "age7plus" and the like."""
    found = _AGE.fullmatch(plain(cell))
    return None if not found or plain(cell)[0] in "-." else f"{int(found[1])}{'+' if found[2] else ''}"


def spelt_age(cell: object) -> str | None:
    """ "4" or "7+", from the forms that could also be other labels: "IV", "VII+", ">=7", ">6" and "7 and over"."""
    found = _SPELT.fullmatch(plain(cell).lower().replace("_", " "))
    if not found or age_label(cell) or found[2] not in (*_ROMAN, found[2] * found[2].isdigit()):
        return None
    age = int(found[2]) if found[2].isdigit() else _ROMAN.index(found[2]) + 1
    return f"{age + (found[1] == '>')}{'+' if found[1] or found[3] else ''}"


def is_date_number(cell: object) -> bool:
    """Whether it could be a spreadsheet's count of days, from 1927 to 2099."""
    return 10_000 <= (number(cell) or 0) < 73_051


def settle_marks(columns: Sequence[np.ndarray], decimal: str | None, separator: str, fault: Fault) -> None:
    """Rewrite numbers with a decimal point and no thousands separators, once the file shows which mark is which."""
    shown: dict[str, tuple[str, int]] = {}  # a number that can have only this decimal mark, and its row
    doubtful, numeric = list[tuple[str, int, bool, bool]](), []
    for column in columns:
        codes, cells = pd.factorize(column)
        texts = {
            code: plain(cell)
            for code, cell in enumerate(cells)
            if isinstance(cell, str) and plain(cell).lower() not in _MISSING
        }
        fits = {code: [mark for mark, form in _FORMS.items() if form.fullmatch(text)] for code, text in texts.items()}
        if 2 * sum(map(bool, fits.values())) < len(fits):
            continue
        numeric.append((column, codes, cells, {code: texts[code] for code in fits if fits[code]}))
        firsts = np.unique(codes, return_index=True)[1]
        ungrouped = any(re.match(r"[+-]?[0-9]{4}", text) for text in texts.values())
        dotted = [len(marks) > 1 for code, marks in fits.items() if "." in texts[code]]
        bare = any(re.fullmatch("[1-9][0-9]{1,2}", text) for text in texts.values())
        european = separator == ";" or (
            separator == "\t" and all(dotted) and (bare or any(t.endswith("0") for t in texts.values()))
        )
        for code, marks in fits.items():
            if len(marks) == 1:
                shown.setdefault(marks[0], (texts[code], int(firsts[code])))
            elif marks and re.search("[.,]", texts[code]):
                doubtful.append((texts[code], int(firsts[code]), ungrouped, european))
    if decimal is None:
        remedy = 'Give decimal="." or decimal=",".'
        if len(shown) > 1:
            (text, row), (other, _) = sorted(shown.values(), key=lambda each: -each[1])
            raise fault(f"{text!r} and {other!r} use different marks for decimals. Write them alike.", row)
        decimal = next(iter(shown), ".")
        for text, row, ungrouped, european in doubtful:
            # Thousands are not believed beside larger numbers that have no separator.
            if (ungrouped and decimal not in text) or (not shown and ("," in text or european)):
                raise fault(f"{text!r} could be a decimal or thousands. {remedy}", row)
    strip = str.maketrans({decimal: "."} | dict.fromkeys(set(".,' \u2019") - {decimal}))
    for column, codes, cells, texts in numeric:
        cells = cells.copy()
        for code, text in texts.items():
            if _FORMS[decimal].fullmatch(text):
                cells[code] = text.translate(strip)
            elif _NUMBER.fullmatch(text):
                raise fault(f"{text!r} is no number where the decimal mark is a comma.", int((codes == code).argmax()))
        column[:] = cells[codes]


def _date_parts(cell: object) -> list[tuple[str, int, int, int]]:
    """Each way to read a date: the order that it supposes, if any, and its year, month and day."""
    if isinstance(cell, np.datetime64 | date):
        day = pd.Timestamp(cell)
        return [("", day.year, day.month, day.day)]
    if is_date_number(cell):
        counted = date(1899, 12, 30) + timedelta(int(float(plain(cell))))
        return [("", counted.year, counted.month, counted.day)]
    text = re.sub(r"([ T]+[0-9]{1,2}:[0-9]{2}.*|(?<=^[0-9]{8})\.0)$", "", plain(cell)).lower()
    text = re.sub(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*|(?<=[0-9])(st|nd|rd|th)\b", "", text)
    words = [text[:4], text[4:6], text[6:]] if re.fullmatch("[0-9]{8}", text) else re.findall("[0-9]+|[a-z]+", text)
    named = [word in _MONTHS for word in words]
    if (
        len(words) != 3
        or sum(named) > 1
        or not all(n or (w.isdigit() and len(w) <= 4) for w, n in zip(words, named, strict=True))
    ):
        return []
    first, second, third = (_MONTHS.get(word) or int(word) for word in words)
    if len(words[0]) == 4 and not named[0]:
        return [("", first, second, third)] * (not named[2])
    if named[2] or len(words[2]) not in (2, 4):
        return []
    year = third if len(words[2]) == 4 else date.today().year - (date.today().year - third) % 100
    ways = [("day first", year, second, first), ("month first", year, first, second)]
    return [("", *ways[named[0]][1:])] if any(named) else ways


def dates(cells: Sequence[object], order: str | None, fault: Fault) -> list[date]:
    """Where day and month are both numbers, the column must show which comes first, unless `order` says."""
    readings = []
    for position, cell in enumerate(cells):
        possible = {}
        for way, year, month, day in _date_parts(cell):
            if (
                year
                and 1 <= month <= 12
                and 1 <= day <= calendar.monthrange(year, month)[1]
                and way in ("", order or way)
            ):
                possible[way] = date(year, month, day)
        if not possible:
            raise fault(
                f"{cell!r} is no date{f' with the {order}' * bool(order)}, such as 2004-03-31 or 31 Mar 2004.", position
            )
        readings.append(possible)
    shown = {next(iter(each)): position for position, each in enumerate(readings) if len(each) == 1 and "" not in each}
    if len(shown) > 1:
        first, second = sorted(shown.values())
        raise fault(f"{cells[second]!r} and {cells[first]!r} put the day and month in different orders.", second)
    for position, each in enumerate(readings):
        if not shown and len(set(each.values())) > 1:
            raise fault(
                f'{cells[position]!r} could have its day or its month first. Give dates="day first" or "month first".',
                position,
            )
    return [each.get(next(iter(shown), "")) or next(iter(each.values())) for each in readings]
