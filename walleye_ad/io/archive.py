"""Saved results: a zip file of one JSON manifest and NumPy arrays. Opening one runs no code."""

import io
import json
import math
import zipfile
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import pandas as pd

from ..errors import InputError
from .files import PathLike, read_bytes, replacing


def _encode(value: Any, archive: zipfile.ZipFile) -> Any:
    """JSON for `value`. Every JSON object has one key, which says what it holds."""
    if isinstance(value, pd.DataFrame):
        return {"frame": {name: _encode(value[name].to_numpy(), archive) for name in value.columns}}
    if isinstance(value, np.ndarray) and value.dtype == object:
        return {"objects": [_encode(None if pd.isna(cell) else cell, archive) for cell in value]}
    if isinstance(value, np.ndarray):
        name = f"arrays/{len(archive.filelist)}.npy"
        with archive.open(name, "w", force_zip64=True) as file:
            np.save(file, value, allow_pickle=False)
        return {"array": name}
    if isinstance(value, Mapping):
        return {"mapping": {key: _encode(item, archive) for key, item in value.items()}}
    if isinstance(value, list | tuple):
        return [_encode(item, archive) for item in value]
    plain = value.item() if isinstance(value, np.generic) else value
    return {"float": str(plain)} if isinstance(plain, float) and not math.isfinite(plain) else plain


def _decode(value: Any, archive: zipfile.ZipFile) -> Any:
    if isinstance(value, list):
        return [_decode(item, archive) for item in value]
    if not isinstance(value, dict):
        return value
    ((kind, content),) = value.items()
    if kind == "array":
        return np.load(io.BytesIO(archive.read(content)), allow_pickle=False)
    if kind == "objects":
        return np.array(_decode(content, archive), dtype=object)
    if kind == "float":
        return float(content)
    items = {key: _decode(item, archive) for key, item in content.items()}
    return pd.DataFrame(items) if kind == "frame" else items


def _write(file: BinaryIO, kind: str, version: int, content: Mapping[str, Any]) -> None:
    with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        manifest = {"format": kind, "version": version, "content": _encode(content, archive)}
        archive.writestr(zipfile.ZipInfo("manifest.json"), json.dumps(manifest, allow_nan=False), zipfile.ZIP_DEFLATED)


def write_archive(path: PathLike, kind: str, version: int, content: Mapping[str, Any]) -> None:
    """Write nested mappings, lists, arrays and DataFrames, atomically."""
    with replacing(path) as file:
        _write(file, kind, version, content)


def archive_bytes(kind: str, version: int, content: Mapping[str, Any]) -> bytes:
    _write(file := io.BytesIO(), kind, version, content)
    return file.getvalue()


def read_archive(path: PathLike, kind: str, version: int) -> dict[str, Any]:
    """Read what `write_archive` wrote, in this version of the format."""
    raw = read_bytes(Path(path))
    try:
        with zipfile.ZipFile(io.BytesIO(raw)) as archive:
            manifest = json.loads(archive.read("manifest.json"))
            found = manifest["format"], int(manifest["version"])
            if found == (kind, version):
                return _decode(manifest["content"], archive)
    except (
        zipfile.BadZipFile,
        zlib.error,
        EOFError,
        KeyError,
        TypeError,
        ValueError,
        NotImplementedError,
    ) as error:
        raise InputError(f"{path}: it is not a saved {kind}, or it is damaged ({error}).") from None
    if found[0] != kind:
        raise InputError(f"{path}: it holds a {found[0]}, not a {kind}.")
    raise InputError(f"{path}: its format is version {found[1]}, and this release reads {version}. Upgrade walleye-ad.")
