"""A file of numbers whose meaning lies in their positions, read so that it stops at the first mismatch."""

import math
import re
from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError, counted
from .cells import number
from .text import read_text

_MOST_SPARE = 200  # columns


def value_of(word: str) -> float | None:
    """A number as Fortran or C may write it, or None."""
    found = number(re.sub("(?<=[0-9.])[dD](?=[+-]?[0-9])", "e", word))
    return found if found is not None and math.isfinite(found) else None


class Stream:
    """`#` starts a comment. If `aligned`, an array must start and end with a line, and so must the rows of a table
    whose first row does."""

    def __init__(self, path: Path, aligned: bool = True, text: str | None = None) -> None:
        self.path, self.aligned = path, aligned
        self.lines = (read_text(path) if text is None else text).split("\n")
        split = (line.partition("#")[0].split() for line in self.lines)
        self._words = [(line, word) for line, words in enumerate(split, start=1) for word in words]
        self._at = 0

    @property
    def ended(self) -> bool:
        return self._at == len(self._words)

    @property
    def line(self) -> int:
        """That of the last word read."""
        return self._words[self._at - 1][0] if self._at else 1

    def fault(self, cause: str, line: int | None = None) -> InputError:
        return InputError(f"{self.path}, line {line or self.line}: {cause}", in_table=True)

    def _starts_line(self, position: int) -> bool:
        return position in (0, len(self._words)) or self._words[position][0] != self._words[position - 1][0]

    def _held(self, line: int) -> str:
        return counted(sum(each == line for each, _ in self._words), "value")

    def array(self, name: str, *shape: int, gaps: bool = False) -> np.ndarray:
        start, size = self._at, math.prod(shape)
        width = shape[-1] if shape else 1
        by_row = (
            self.aligned
            and len(shape) > 1
            and size > 0
            and start + width <= len(self._words)
            and self._starts_line(start + width)
        )
        if self.aligned and size > 1 and not self._starts_line(start):
            raise self.fault(f"{name} should start on a new line, but this one has more values than are due.")
        values = []
        for position, (line, word) in enumerate(self._words[start : start + size], start):
            if (value := math.nan if gaps and word in ("NA", "NaN") else value_of(word)) is None:
                raise self.fault(f"{name} needs a number here, not {word!r}.", line)
            values.append(value)
            if by_row and (position + 1 - start) % width == 0 and not self._starts_line(position + 1):
                first = self._words[position + 1 - width][0]
                raise self.fault(
                    f"row {len(values) // width} of {name} should have {width} values, but this line has "
                    f"{self._held(first)}.",
                    first,
                )
        self._at = start + len(values)
        if len(values) < size:
            raise self.fault(f"the file ends after {len(values):,} of the {size:,} values of {name}.")
        if self.aligned and size > 1 and not self._starts_line(self._at):
            first = self._words[start][0]
            raise self.fault(
                f"{name} has {counted(size, 'value')} from line {first}, but they end in the middle of this line. "
                "Some are missing or extra."
            )
        return np.array(values).reshape(shape)

    def table(self, name: str, rows: int, width: int) -> tuple[np.ndarray, int]:
        """An array that may have NA, as NaN. If all its lines are alike in having more columns, it says how many."""
        lines = Counter(line for line, _ in self._words[self._at : self._at + rows * (width + _MOST_SPARE)])
        widths = set(list(lines.values())[:rows])
        spare = max(widths.pop() - width, 0) if len(widths) == 1 and len(lines) >= rows > 1 else 0
        return self.array(name, rows, width + spare, gaps=True)[:, :width], spare

    def wholes(self, name: str, *shape: int, least: float = -math.inf, most: float = math.inf) -> np.ndarray:
        start, values = self._at, self.array(name, *shape)
        for bad in np.flatnonzero((values % 1 > 0) | (values < least) | (values > most) | (np.abs(values) > 2**53))[:1]:
            within = f" from {least}" * (least > -math.inf) + f" to {most}" * (most < math.inf)
            line, word = self._words[start + bad]
            raise self.fault(f"{name} must be a whole number{within}, not {word}.", line)
        return values.astype(int)

    def real(self, name: str) -> float:
        return float(self.array(name))

    def whole(self, name: str, **limits: Any) -> int:
        return int(self.wholes(name, **limits))

    def line_of(self, back: int) -> int:
        """That of the word this many before the next."""
        return self._words[self._at - back][0]

    def text(self) -> str:
        """The next line that has anything, whole."""
        if self.ended:
            raise self.fault("the file ends too soon.")
        line = self._words[self._at][0]
        while not self.ended and self._words[self._at][0] == line:
            self._at += 1
        return self.lines[line - 1].partition("#")[0].strip()

    def end(self) -> None:
        if not self.ended:
            line, word = self._words[self._at]
            raise self.fault(
                f"all has been read, but there are {counted(len(self._words) - self._at, 'more value')}, "
                f"from {word!r}.",
                line,
            )
