"""Five of TMB's examples, as the manual's gallery writes them, beside templates in TMB; and large sparse fields.

python benchmarks/own_models.py [speed] [starts] [fields]
"""

import json
import sys
import time
import warnings
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import peers
from scipy import sparse

import walleye_ad as wa

sys.path.append(str(peers.HERE.parent))
from tests import templates

STARTS = {
    "thetalog": [0, 0, 6, 0, 0],
    "spatial": [0, 0, 1.43, -0.69],
    "sdv_multi": [0.97] * 3 + [-1.7] * 3 + [-0.5] * 3 + [0] * 3,
    "orange_big": [0, 0, 0, 1, 2],
    "ar1_4D": [0.549],
}
# For scattered starts: the sd of each parameter's, about the usual one.
SCATTER = {"thetalog": 1.0, "spatial": np.array([3, 1, 0.5, 1]), "orange_big": np.array([50, 200, 100, 1, 1])}


def case(name: str, **more: object) -> Path:
    given = templates.data_of(name)[0]
    data = dict(zip(["tree", "day", "y"], given, strict=True)) if name == "orange_big" else {"y": given[-1]}
    content = {"model": name, "start": STARTS[name], **more}
    if name == "spatial":
        data |= {"distance": np.linalg.norm(given[0][:, None] - given[0], axis=-1), "covariates": given[1]}
        content |= {"lower": [-1e9, -1e9, 0.01, -1e9], "upper": [1e9, 1e9, 3, 1e9]}
    count = given[0].max() + 1 if name == "orange_big" else given[-1].size
    data = {key: (each.ravel() if each.ndim > 2 else each).tolist() for key, each in data.items()}
    (path := peers.HERE / f"build/{name}.json").parent.mkdir(exist_ok=True)
    path.write_text(json.dumps(content | {"data": data, "effects": [0] * int(count)}))
    return path


def ours(name: str) -> dict[str, float]:
    began = time.perf_counter()
    model = templates.example(name)[0]
    fit, first = model.fit(), time.perf_counter()
    assert fit.converged
    peers.warm_up(model.fit)
    return {"first": first - began, "warm": peers.best_of(3, model.fit), "objective": fit.objective}


def speed() -> None:
    rows = []
    for name in STARTS:
        theirs, found = (
            peers.tmb(case(name), 1 if name == "ar1_4D" else 3),
            peers.in_new_process(__file__, "ours", name),
        )
        assert abs(found["objective"] - theirs["objective"]) < 1e-3
        whole = theirs["compile"] + theirs["total"]
        rows.append({
            "Model": f"`{name}`",
            "First fit, s": f"{found['first']:.1f}",
            "TMB's compiling and fit, s": f"{whole:.0f}",
            "Compiled, s": f"{found['warm']:.2f}",
            "TMB, s": f"{theirs['total']:.2f}",
            "Times as fast": f"{theirs['total'] / found['warm']:.1f}",
            "Peak GB": f"{found['memory']:.1f}",
        })  # fmt: skip
    peers.show("Templates, with standard errors", rows)


def starts() -> None:
    rows = []
    for name, sd in SCATTER.items():
        model, scattered = (
            templates.example(name)[0],
            np.random.default_rng(1).normal(STARTS[name], sd, (100, len(STARTS[name]))),
        )
        if name == "spatial":
            scattered[:, 2] = scattered[:, 2].clip(0.02, 2.9)
        best, sizes = model.fit(), model.definition.design.space.blocks()
        sizes = {key: len(each) for key, each in sizes.items() if key not in ("x", "u")}
        reached = []
        for start in scattered:
            parts = dict(zip(sizes, np.split(start, np.cumsum([*sizes.values()])[:-1]), strict=True))
            reached.append(model.fit(start=parts).objective)
        theirs = json.loads(peers.run(peers.tmb_command(case(name, scattered=scattered.tolist())))[0].splitlines()[-1])
        counts = [int((np.abs(np.array(each, float) - best.objective) < 0.01).sum()) for each in (reached, theirs)]
        rows.append({"Model": f"`{name}`", "Here": counts[0], "TMB with nlminb": counts[1]})
    peers.show("Of 100 scattered starts, those that reach the optimum", rows)


def field(side: int) -> dict[str, float]:
    """Simulated counts over a Matern field on a square grid, in the form that an SPDE mesh gives."""
    line = sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(side, side))
    matrices = [sparse.eye_array(side**2), (steps := sparse.kronsum(line, line)), steps @ steps]

    def counts(p: dict, data: dict) -> dict:
        weights = [p["kappa"] ** 4, 2 * p["kappa"] ** 2, 1.0]
        return {
            "u": wa.SparseField(matrices, weights, sd=p["sd"]),
            "y": wa.likelihood.Poisson(jnp.exp(p["mean"] + p["u"])),
        }

    parameters = {name: wa.Parameter(scale="log") for name in ("kappa", "sd")}
    parameters |= {"mean": wa.Parameter(), "u": wa.Parameter(dims="cell")}
    design = wa.Model(
        counts, parameters, {"y": np.zeros(side**2)}, dimensions={"cell": range(side**2)}, integrate=["u"]
    )
    model, began = design.simulate(kappa=0.3, sd=0.8, mean=1, seed=1), time.perf_counter()
    assert model.fit().converged
    return {"seconds": time.perf_counter() - began}


def fields() -> None:
    found = {side**2: peers.in_new_process(__file__, "field", side) for side in (50, 158)}
    rows = [
        {"Effects": f"{n:,}", "First fit, s": f"{f['seconds']:.0f}", "Peak GB": f"{f['memory']:.1f}"}
        for n, f in found.items()
    ]
    peers.show("Counts over a two-dimensional field, with standard errors", rows)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    if sys.argv[1:2] in (["ours"], ["field"]):
        print(json.dumps(ours(sys.argv[2]) if sys.argv[1] == "ours" else field(int(sys.argv[2]))))
    else:
        for part in (each for each in (speed, starts, fields) if each.__name__ in sys.argv or len(sys.argv) == 1):
            part()
