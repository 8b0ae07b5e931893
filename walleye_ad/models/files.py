"""Models and fits from files."""

import inspect
import re
import tomllib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from importlib import import_module
from pathlib import Path
from typing import Any

from ..design.outcome import begin_compiling_tables
from ..engine.programs.collector import collector_paused
from ..errors import InputError, refuse_unknown
from ..io.archive import read_archive
from ..io.cells import number
from ..io.files import PathLike, read_bytes
from ..io.folders import csv_names, refuse_inputs
from ..io.inputs import fingerprint
from ..io.reading import read
from ..io.text import read_text
from ..notes import as_notes
from ..results.fit import Fit
from ..results.posterior import Posterior
from ..results.saving import FIT_FORMAT, POSTERIOR_FORMAT, restored
from ..results.writing import SAVED_FIT, WORKBOOK
from .base import AbstractModel
from .builtin import KINDS, BuiltInModel, is_formula, takes_rules

# Each model's name in a file, which is also that of its folder. Only the one that a file asks for is imported.
MODELS = (
    "sca",
    "state_space",
    "brownie",
    "integrated",
    "tag_shedding",
    "tag_reporting",
    "tag_distribution",
    "capture_histories",
    "open_population",
    "mixed",
    "stock_recruitment",
)

# Comments and strings, in the order in which TOML meets them. The group is the text of a file's name in double quotes.
_PIECES = re.compile(
    r"""#.*|\"{3}(?s:.*?)\"{3}|'{3}(?s:.*?)'{3}|'[^'\n]*'"""
    r"""|"([^"\n]*\.(?i:csv|tsv|txt|dat|xlsx?|xlsm|parquet|toml|zip|fit))"|"(?:[^"\\\n]|\\.)*\""""
)
_TYPESET = str.maketrans("\u201c\u201d\u2018\u2019\xa0", "\"\"'' ")


def class_of(content: Mapping[str, Any]) -> type[BuiltInModel]:
    if "model" not in content:
        raise InputError(f'it must say which model it is, as in model = "sca". The choices are {", ".join(MODELS)}.')
    refuse_unknown([key := content["model"]], dict.fromkeys((*MODELS, *KINDS)), "model")
    if key not in KINDS:
        with collector_paused():
            import_module(f".{key}.model", __package__)
    return KINDS[key]


def file_in(folder: Path, name: str) -> Path:
    """A file as a model file names it. Backslashes divide folders, and two at the start are a network share."""
    return folder / re.sub(r"(?<=.)\\+", "/", name).replace("\\", "/")


def _as_typed(found: re.Match[str]) -> str:
    """A Windows path whose backslashes TOML would take for escapes, with them doubled. True escapes are kept."""
    with suppress(tomllib.TOMLDecodeError):
        if found[1] is None or not re.search(r"[\x00-\x1f]", tomllib.loads(f"name = {found[0]}")["name"]):
            return found[0]
    return found[0].replace("\\", "\\\\")


def beside(value: Any, folder: Path, name: str) -> Any:
    """A table or rules, with file names taken from `folder`."""
    if isinstance(value, list):
        return [beside(item, folder, name) for item in value]
    for key in value.keys() & {"value", "covariate"} if isinstance(value, dict) else ():
        return value | {key: beside(value[key], folder, name)}
    if isinstance(value, dict) and "file" in value:
        options = {key: item for key, item in value.items() if key != "file"}
        refuse_unknown(options, list(inspect.signature(read).parameters)[1:-1], "option for a file", name)
        return read(file_in(folder, str(value["file"])), **options, name=name)
    if isinstance(value, str) and number(value) is not None:
        raise InputError(f"{name}: {value!r} is in quotes, which make it a file's name. Take them off.", word=name)
    return file_in(folder, value) if isinstance(value, str) else value


def with_paths(content: Mapping[str, Any], model: type[BuiltInModel], folder: Path) -> dict[str, Any]:
    """A model's arguments from a file in `folder`."""
    return {
        key: beside(value, folder, key)
        if key in model.TABLES or (takes_rules(model, key) and not is_formula(model, value))
        else value
        for key, value in content.items()
        if key not in ("model", "advice")
    }


def from_content(content: Mapping[str, Any], folder: Path) -> BuiltInModel:
    model = class_of(content)
    return model(**with_paths(content, model, folder))


@contextmanager
def faults_in(path: Path) -> Iterator[None]:
    """Add a TOML file's name to bad input, and its line if just one holds the word at fault."""
    try:
        yield
    except InputError as error:
        if error.in_table:
            raise
        word = re.compile(rf"(?<![\w.]){re.escape(str(error.word))}(?![\w.])")
        lines = [
            n for n, line in enumerate(read_text(path).split("\n"), start=1) if word.search(line.partition("#")[0])
        ]
        line = f", line {lines[0]}" if error.word is not None and len(lines) == 1 else ""
        raise InputError(f"{path}{line}: {error}", in_table=True) from None


def read_toml(path: Path) -> dict[str, Any]:
    """Backslashes in file names divide folders. Curly quotes and hard spaces stand for plain ones, if need be."""
    if path.suffix.lower() in (".csv", ".tsv", ".xls", ".xlsx", ".xlsm", ".parquet"):
        raise InputError(
            f"{path}: this is a table. Give a TOML file that names the model and its tables, like the model.toml that "
            "`walleye-ad new sca --out DIR` writes.",
            in_table=True,
        )
    text = read_text(path)
    with suppress(tomllib.TOMLDecodeError):
        return tomllib.loads(_PIECES.sub(_as_typed, text))
    try:
        return tomllib.loads(_PIECES.sub(_as_typed, text.translate(_TYPESET)))
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path}: it is not valid TOML: {error}.", in_table=True) from None


def load(path: PathLike) -> BuiltInModel:
    """Read a model file: TOML with the constructor's arguments, and the kind of model, as in `model = "sca"`.

    File names in it are relative to its own folder.
    """
    with faults_in(Path(path)):
        return from_content(read_toml(Path(path)), Path(path).parent)


def checksum_of(path: Path) -> list[tuple[Path, str]]:
    return [(path.resolve(), fingerprint(read_bytes(path)))]


def fit_file(path: Path, out: Path | None, loaded: BuiltInModel | None = None) -> Fit:
    """Fit a model file, once sure that its results can go in `out`."""
    model = loaded or load(path)
    design = model.definition.design
    if out is not None:
        names = csv_names([*design.space.quantities, *design.derived])
        refuse_inputs(out, [*names, WORKBOOK], model.definition.files())
        out.mkdir(parents=True, exist_ok=True)
    begin_compiling_tables(design)
    with faults_in(path):
        return model.fit()


def _rebuilt(saved: Mapping[str, Any]) -> AbstractModel:
    if saved["model"] == "custom":
        raise InputError("a saved fit holds no code, so give the wa.Model again: wa.load_fit(path, model=model).")
    return class_of(saved)(**{key: value for key, value in saved.items() if key != "model"})


def load_fit(path: PathLike, *, model: AbstractModel | None = None) -> Fit:
    """Open a fit saved by `fit.save`, or that in a folder of results.

    All of its results are in the file. So is a built-in model, but a `wa.Model`'s function is not: pass it as
    `model` to simulate or derive from the fit.
    """
    if Path(path).is_dir() and not (path := Path(path) / SAVED_FIT).exists():
        raise InputError(f"{Path(path).parent}: it holds no saved fit. Fit or assess that model again, to leave one.")
    return restored(Fit, read_archive(path, *FIT_FORMAT), model or _rebuilt)


def load_posterior(path: PathLike, *, model: AbstractModel | None = None) -> Posterior[Fit]:
    """Open the draws saved by `posterior.save`. Those of a `wa.Model` need it again, as `model`."""
    content = read_archive(path, *POSTERIOR_FORMAT)
    fit = restored(Fit, content["fit"], model or _rebuilt)
    return Posterior(fit, content["method"], as_notes(content["notes"]), content["record"])
