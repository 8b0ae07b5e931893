"""Which importer a path needs."""

from pathlib import Path

from ..errors import InputError, refuse_unknown, whole_number
from ..io.files import PathLike, put_inputs
from ..models.files import load
from .asap import import_asap
from .imported import Imported
from .lowestoft import import_lowestoft
from .lowestoft_files import is_index
from .mark import STUDIES, import_mark


def imported(
    path: PathLike, folder: PathLike, groups: int | None, first_year: int | None, study: str | None
) -> Imported:
    path, options = Path(path), {"groups": groups, "first_year": first_year}
    for name in (name for name, value in options.items() if value is not None):
        whole_number(options[name], name, int(name == "groups"))
        if path.suffix.lower() != ".inp":
            raise InputError(f"{name} is only for a MARK .inp file.")
    refuse_unknown([study] if study else [], STUDIES if path.suffix.lower() == ".inp" else (), "study of a MARK file")
    if path.suffix.lower() == ".inp":
        found = import_mark(path, groups, first_year, study)
    else:
        found = import_lowestoft(path) if path.is_dir() or is_index(path) else import_asap(path)
    put_inputs(found.files(), Path(folder))
    load(Path(folder) / "model.toml")
    return found


def import_model(
    path: PathLike,
    folder: PathLike,
    *,
    groups: int | None = None,
    first_year: int | None = None,
    study: str | None = None,
) -> list[str]:
    """Write `model.toml` and its tables in `folder`, and return the settings that could not be carried over.

    Any that could change the answer stay in the model file as `not_carried_over`, and are a Caution on every fit.

    Args:
        path: An ASAP3 input, a folder of ICES Lowestoft files or its index file, or a MARK `.inp` file.
        folder: A folder. A file there that differs is never overwritten.
        groups: For MARK histories: how many of the numbers after each are counts, the rest being covariates.
        first_year: For MARK recoveries: the year of the first release.
        study: What a MARK file holds: "closed", "cjs", "popan", "multistate", "known_fate", "joint" or "recoveries".
            Without it, the guess is a Caution.
    """
    found = imported(path, folder, groups, first_year, study)
    return [*found.loud, *found.left]
