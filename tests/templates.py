"""The manual's gallery, with the data of ADMB's and TMB's own examples. The benchmarks use it too."""

import ast
import json
import math
import os
import re
from pathlib import Path

import numpy as np
import pandas as pd

ROOT = Path(__file__).parents[1]
FOLDER = Path(os.environ.get("WALLEYE_AD_OUTSIDE", ROOT.parent / "shared")) / "data/templates"
ADMB = ["simple", "vonb", "finance", "pella-t", "chem-eng", "polio", "sdv"]
TMB = [
    "thetalog",
    "orange_big",
    "socatt",
    "nmix",
    "spatial",
    "sdv_multi",
    "mvrw",
    "ar1_4D",
    "tweedie",
    "randomwalkvalidation",
]
HALF_LOG_TWO_PI = math.log(2 * math.pi) / 2


def makers():
    """The gallery's functions, without running its fits."""
    tree, names = (
        ast.parse("\n".join(re.findall(r"```python\n(.*?)```", (ROOT / "docs/gallery.md").read_text(), re.DOTALL))),
        {},
    )
    tree.body = [each for each in tree.body if isinstance(each, ast.Import | ast.ImportFrom | ast.FunctionDef)]
    exec(compile(tree, "gallery.md", "exec"), names)
    return names


def _factorials(counts):
    return sum(math.lgamma(each + 1) for each in np.ravel(counts))


def _of_admb(name):
    numbers = np.array(
        re.sub("#.*", "", (FOLDER / f"admb_examples/{name}.dat").read_text()).partition("-1,")[0].split(), float
    )
    n, rest = int(numbers[0]), numbers[1:]
    match name:
        case "simple":
            return (rest[n : 2 * n], rest[:n]), 0
        case "vonb":
            return rest[: 2 * n].reshape(n, 2).T, 0
        case "finance":
            return [rest[: n + 1]], 0
        case "pella-t":
            return rest[: 3 * n].reshape(n, 3).T[1:], 0
        case "chem-eng":
            return (numbers[:30].reshape(10, 3), numbers[30:33], numbers[33:36]), 0
        case "polio":
            return (rest[:n], rest[n + 1 :][: 6 * n].reshape(n, 6)), _factorials(rest[:n]) + n * HALF_LOG_TWO_PI
    return [rest[:n]], 2 * n * HALF_LOG_TWO_PI


def _of_tmb(name):
    table = pd.read_csv(FOLDER / f"tmb_examples/{name}.csv")
    d = {key: each.to_numpy() for key, each in table.items()}
    match name:
        case "orange_big":
            tree = (d["tree"] - 1 + 5 * np.arange(1000)[:, None]).ravel()
            return (tree, np.tile(1.0 * d["t"], 1000), np.tile(d["y"], 1000)), 40_000 * HALF_LOG_TWO_PI
        case "socatt":
            return (d["group"] - 1, d["y"], table.filter(like="x").to_numpy(float)), 0
        case "nmix":
            y, x, observer = (
                table.pivot(index="site", columns="visit", values=n).to_numpy() for n in ("y", "x", "observer")
            )
            return (y, x, observer - 1), 40 * HALF_LOG_TWO_PI
        case "spatial":
            return (table[["z1", "z2"]].to_numpy(float), table[["x1", "x2"]].to_numpy(), d["y"]), _factorials(d["y"])
        case "sdv_multi" | "mvrw":
            return [table.to_numpy()], 0
        case "ar1_4D":
            return [d["y"].reshape(8, 8, 8, 8)], _factorials(d["y"])
    return [d["y"]], 0


def data_of(name):
    return (_of_admb if name in ADMB else _of_tmb)(name)


def example(name):
    """The model; the constant that its objective has and the original's lacks; and that program's results."""
    arguments, constant = data_of(name)
    results = json.loads(
        (FOLDER / ("admb_examples" if name in ADMB else "tmb_examples") / "reference.json").read_text()
    )
    return makers()[name.replace("-", "_").lower()](*arguments), constant, results["models"][name]
