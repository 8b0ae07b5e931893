"""The bundled examples. Each is a module with `run(out)`, which says whether its fits converged."""

from importlib.resources import files
from pathlib import Path

from ..errors import InputError
from ..io.files import replacing

EXAMPLES = {"lake-erie": "assess Lake Erie walleye, 1978-2004, from the Walleye Task Group's tables"}


def copy_inputs(name: str, out: Path) -> None:
    """Put a bundled folder's files in `out`, unless that would overwrite one that the user has edited."""
    contents = {out / file.name: file.read_bytes() for file in (files(__package__) / name).iterdir() if file.is_file()}
    for path, content in contents.items():
        if path.exists() and path.read_bytes() != content:
            raise InputError(
                f"{path}: it differs from the example's own, and would be overwritten. Choose another --out, or "
                "run your edited copy with walleye-ad fit."
            )
    out.mkdir(parents=True, exist_ok=True)
    for path, content in contents.items():
        with replacing(path) as file:
            file.write(content)
