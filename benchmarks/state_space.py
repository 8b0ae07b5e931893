"""North Sea cod as a state-space assessment, beside TMB from the same starting values. It needs outside data."""

import json
import os
import tempfile
import time
from pathlib import Path

os.environ["WALLEYE_AD_CACHE"] = "off"

import numpy as np
import pandas as pd
from first_answer import write_cod
from peers import best_of, show, tmb, warm_up

import walleye_ad as wa

SERIES = ("spawning_biomass", "mean_fishing_mortality", "recruitment")


def for_tmb(model: wa.StateSpace) -> dict:
    space, tables = model.definition.design.space, model.data
    outer = np.flatnonzero(space.free & ~space.latent)

    def keys(name: str) -> np.ndarray:
        resolved = space.quantities[name]
        slot = np.broadcast_to(resolved.slot, resolved.quantity.layout.shape)
        return np.where(slot < 0, -1, np.searchsorted(outer, slot + space.entries[name].start))

    def known(name: str) -> np.ndarray:
        return np.broadcast_to(space.quantities[name].fixed, space.quantities[name].quantity.layout.shape)

    rows = pd.concat([tables["catch_at_age"].rename(columns={"catch": "index"}), tables["index_at_age"]])
    series, age, year = pd.factorize(rows["fleet"])[0], rows["age"].to_numpy() - 1, rows["year"].to_numpy() - 1963
    cell = [age, year, np.where(series > 0, keys("catchability")[series - 1, age, year], -1)]
    cell += [np.where(series > 0, -1, keys("catch_scale")[0, age, year]), keys("sigma")[series, age, year]]
    data = {"natural": known("natural_mortality"), "output": known("maturity") * known("weight_at_age")}
    data |= {
        "reported": model.definition.report_weights(),
        "cell": np.transpose(cell),
        "observed": np.log(rows["index"]),
    }
    data |= {"timing": known("survey_timing")[series - 1, year], "correlation_key": keys("fishing_correlation")[0]}
    data |= {"fishing_key": keys("fishing_sd")[0], "process_key": keys("process_sd")}
    states = [space.start[space.entries[name].start + np.arange(6 * 53)] for name in ("abundance", "fishing_mortality")]
    slots = [space.quantities[name].slot.reshape(6, 53) for name in ("abundance", "fishing_mortality")]
    effects = np.vstack([each[slot] for each, slot in zip(states, slots, strict=True)]).T.ravel()
    return {"model": "state_space", "data": data, "start": space.start[outer], "effects": effects}


def ours(model: wa.StateSpace) -> float:
    fit = model.fit()
    assert fit.converged
    for name in SERIES:
        fit.table(name)
    return fit.objective


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        model = wa.load(write_cod(Path(folder)))
        (file := Path(folder) / "cod.json").write_text(json.dumps(for_tmb(model), default=lambda each: each.tolist()))
        theirs, began = tmb(file), time.perf_counter()
    objective, first = ours(model), time.perf_counter() - began
    fit = model.fit()
    peels = best_of(1, lambda: wa.diagnostics.retrospective(fit, 7))
    warm_up(lambda: ours(model))
    seconds = best_of(10, lambda: ours(model))
    row = {"Objective": f"{objective:.4f}", "TMB's": f"{theirs['objective']:.4f}", "TMB": f"{theirs['total']:.2f} s"}
    row |= {"This library": f"{seconds:.2f} s ({theirs['total'] / seconds:.1f}x)"}
    show(
        "North Sea cod",
        [
            row
            | {
                "First fit": f"{first:.1f} s",
                "Seven peels after it": f"{peels:.1f} s ({7 * theirs['total'] / peels:.1f}x)",
            }
        ],
    )
