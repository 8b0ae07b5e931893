"""Open populations and telemetry, each in a new process.

python benchmarks/open_population.py [dippers] [histories] [detections]
"""

import json
import sys
import tempfile
import time
from pathlib import Path

import peers

SEX_TIME = ("1", "sex", "time", "sex * time")
DIPPERS = [(a, b) for a in SEX_TIME for b in SEX_TIME] + [("sex + time",) * 2, ("1", "high"), ("wet", "high")]


def fit_dippers() -> None:
    import pandas as pd

    import walleye_ad as wa

    birds = wa.read(peers.SHARED / "data/tags/mark_dipper_cjs/dipper.csv", rename={"group": "sex"})
    floods = pd.DataFrame({"occasion": range(1, 8), "wet": [0, 1, 1, 0, 0, 0, 0], "high": [0, 0, 1, 0, 0, 0, 0]})
    fits = {
        f"{a}; {b}": wa.OpenPopulation(histories=birds, occasions=floods, survival=f"~ {a}", capture=f"~ {b}").fit()
        for a, b in DIPPERS
    }
    assert all(len(fit.table("survival")) and fit.converged for fit in fits.values())
    wa.compare(fits, "aicc")


def dippers() -> None:
    peers.tmb("sca_berger", 1)
    with tempfile.TemporaryDirectory() as kept:
        theirs = min(peers.run(peers.tmb_command("sca_berger"), environment={"RUNS": "1"})[1] for _ in range(3))
        ours = [
            peers.run([sys.executable, __file__, "fit_dippers"], environment={"WALLEYE_AD_CACHE": kept})[1]
            for _ in range(2)
        ]
    cells = {name: f"{each:.1f} s ({each / theirs:.1f})" for name, each in zip(("First", "Again"), ours, strict=True)}
    peers.show("Nineteen models of the dippers, with errors", [{"R, one catch-at-age fit": f"{theirs:.1f} s", **cells}])


def fit_histories(count: int) -> dict[str, float]:
    """Each simulated fish has its own length, so no two histories can be counted together."""
    import numpy as np
    import pandas as pd

    import walleye_ad as wa

    random = np.random.default_rng(1)
    length, first = random.normal(450, 60, count), random.integers(0, 9, count)
    last = first + random.geometric(1 / (1 + np.exp((length - 350) / 120))) - 1
    now = np.arange(10)
    seen = (now == first[:, None]) | (now > first[:, None]) & (now <= last[:, None]) & (
        random.uniform(size=(count, 10)) < 0.6
    )
    table, began = pd.DataFrame(1 * seen, columns=range(2011, 2021)).assign(length=length), time.perf_counter()
    assert wa.OpenPopulation(histories=table, survival="~ length", capture=wa.Estimate(by="occasion")).fit().converged
    return {"seconds": time.perf_counter() - began}


def read_detections(path: str) -> dict[str, float]:
    import walleye_ad as wa

    began = time.perf_counter()
    assert len(wa.tagging.histories(path, period="month", regions=True, tag_life=2000).table("histories")) == 1000
    return {"seconds": time.perf_counter() - began}


def _row(job: str, found: dict[str, float]) -> dict[str, str]:
    return {"Job": job, "Time": f"{found['seconds']:.0f} s", "Peak memory": f"{found['memory']:.1f} GB"}


def histories() -> None:
    found = {n: peers.in_new_process(__file__, "fit_histories", n) for n in (10_000, 100_000)}
    peers.show("A first fit, with errors", [_row(f"{n:,} histories", each) for n, each in found.items()])


def write_detections(path: str) -> None:
    """Ten million simulated rows with no min_lag, so that the filter must work it out."""
    import numpy as np
    import pyarrow as pa
    import pyarrow.csv

    random, size = np.random.default_rng(1), 500_000
    with Path(path).open("wb") as file:
        for piece in range(20):
            fish, receiver, start = (random.integers(n, size=size // 10).repeat(10) for n in (1000, 200, 10**8))
            times = (1_335_000_000 + start + np.arange(size) % 10 * 120).astype("M8[s]")
            columns = {"animal_id": fish, "detection_timestamp_utc": times, "glatos_array": 1 + receiver % 8}
            spare = {f"other_{n}": fish * 1000 for n in range(12)}
            options = pyarrow.csv.WriteOptions(include_header=not piece)
            pyarrow.csv.write_csv(pa.table(columns | {"receiver_sn": receiver} | spare), file, options)


def detections() -> None:
    with tempfile.TemporaryDirectory() as folder:
        peers.run([sys.executable, __file__, "write_detections", path := Path(folder) / "detections.csv"])
        found = peers.in_new_process(__file__, "read_detections", path)
        peers.show(
            "From detections to histories", [_row(f"Ten million rows, {path.stat().st_size / 1e9:.1f} GB", found)]
        )


if __name__ == "__main__":
    if sys.argv[1:] and sys.argv[1].startswith(("fit_", "read_", "write_")):
        print(json.dumps(globals()[sys.argv[1]](*(int(each) if each.isdigit() else each for each in sys.argv[2:]))))
    else:
        for part in (
            each for each in (dippers, histories, detections) if each.__name__ in sys.argv or len(sys.argv) == 1
        ):
            part()
