"""Studies and their results from files."""

import re
from collections.abc import Mapping
from functools import cache
from pathlib import Path
from typing import Any

from ..errors import InputError, refuse_unknown
from ..io.files import PathLike
from ..models.files import faults_in, file_in, from_content, load, load_fit, read_toml, with_paths
from ..results.fit import Fit
from .results import StudyResults
from .runners import connected
from .store import Store
from .study import Study
from .truth import ProcessError

_KEYS = (
    "generating",
    "estimating",
    "scenarios",
    "replicates",
    "seed",
    "errors",
    "quantities",
    "process_error",
    "new_states",
)
_PLACEHOLDER = re.compile(r"\{(\w+)\}")


def _filled(value: Any, levels: Mapping[str, Any]) -> Any:
    """With each "{factor}" replaced by its level. Standing alone, a number stays a number."""
    if isinstance(value, dict):
        return {key: _filled(item, levels) for key, item in value.items()}
    if isinstance(value, list):
        return [_filled(item, levels) for item in value]
    if not isinstance(value, str):
        return value
    refuse_unknown(_PLACEHOLDER.findall(value), levels, "factor")
    alone = _PLACEHOLDER.fullmatch(value)
    return levels[alone[1]] if alone else _PLACEHOLDER.sub(lambda found: str(levels[found[1]]), value)


def _process_error(given: Any) -> dict[str, ProcessError]:
    if not isinstance(given, dict) or not all(isinstance(keys, dict) and "sd" in keys for keys in given.values()):
        raise InputError(
            'process_error must be like natural_mortality = { sd = 0.2, by = ["year"] }.', word="process_error"
        )
    for name, keys in given.items():
        refuse_unknown(keys, ["sd", "by"], "key", f"process_error, {name}")
    return {name: ProcessError(**keys) for name, keys in given.items()}


def _study(content: dict[str, Any], folder: Path) -> Study:
    refuse_unknown(content, _KEYS, "key")
    for key, kind in (("generating", str | dict), ("estimating", str | dict), ("scenarios", dict)):
        if not isinstance(content.get(key, {}), kind) or (key == "generating" and key not in content):
            raise InputError(
                f"it needs a [{key}] section" + ("." if kind is dict else ", or the name of a model file."), word=key
            )
    used = _PLACEHOLDER.findall(str([content["generating"], content.get("estimating")]))
    for factor in content.get("scenarios", {}).keys() - used:
        raise InputError(
            f'scenarios: no model uses {factor!r}. Write "{{{factor}}}" where its level belongs.', word=factor
        )

    @cache
    def fitted(name: str) -> Fit:
        return load(path).fit() if (path := file_in(folder, name)).suffix == ".toml" else load_fit(path)

    def generating(**levels: Any) -> Any:
        given = _filled(content["generating"], levels)
        if isinstance(given, dict) and list(given) == ["fit"]:
            return fitted(str(given["fit"]))
        return from_content(given, folder) if isinstance(given, dict) else load(file_in(folder, str(given)))

    def estimating(**levels: Any) -> Any:
        given = _filled(content.get("estimating", {}), levels)
        if not isinstance(given, dict):
            return load(file_in(folder, str(given)))
        if "model" in given:
            return from_content(given, folder)
        base: Any = true.model if isinstance(true := generating(**levels), Fit) else true
        return base.replace(**with_paths(given, type(base), folder))

    made: dict[str, Any] = {"generating": generating, "estimating": estimating}
    made["process_error"] = _process_error(content.get("process_error", {}))
    return Study(**content | made)


def load_study(path: PathLike) -> Study:
    """Read a study file: TOML with the arguments of `wa.Study`. File names in it are relative to its own folder."""
    with faults_in(Path(path)):
        return _study(read_toml(Path(path)), Path(path).parent)


def run_file(path: Path, out: Path, scheduler: str | None, workers: int | None) -> StudyResults:
    """Run a study file for the command line."""
    study = load_study(path)
    with connected(scheduler) as client, faults_in(path):
        return study.run(out, client=client, workers=workers)


def load_results(folder: PathLike) -> StudyResults:
    """Open the results in a study's folder, finished or not."""
    if "procedures" in (store := Store.open(Path(folder))).about:
        raise InputError(f"{folder}: it holds a closed loop, which wa.management.load_results opens.")
    return StudyResults(store)
