"""A fingerprint of nested values that is the same in every process."""

import hashlib
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd


def _pieces(value: Any) -> Iterator[Any]:
    if isinstance(value, pd.DataFrame):
        value = {name: value[name].to_numpy() for name in value.columns}
    if isinstance(value, Mapping):
        value = ["mapping", *sorted(value.items(), key=lambda item: str(item[0]))]
    if isinstance(value, np.ndarray) and value.dtype != object:
        yield f"{value.dtype}{value.shape}".encode()
        yield np.ascontiguousarray(value).data
    elif isinstance(value, list | tuple | np.ndarray):
        yield f"[{len(value)}".encode()
        for item in value:
            yield from _pieces(item)
    else:
        yield f"{value.item() if isinstance(value, np.generic) else value!r};".encode()


def digest(value: Any) -> str:
    """For mappings, lists, arrays, DataFrames, numbers and text."""
    found = hashlib.sha256()
    for piece in _pieces(value):
        found.update(piece)
    return found.hexdigest()
