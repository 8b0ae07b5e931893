"""An ASAP3 input file, item by item. The names are those that its messages use."""

import re
from pathlib import Path
from typing import Any

import numpy as np

from ..io.stream import Stream
from ..models.settings import MOST_AGES, MOST_YEARS

_CHECK = -23456


def read_asap(path: Path) -> dict[str, Any]:
    stream, found = Stream(path), dict[str, Any]()
    if version := re.search(r"ASAP\W*(?:VERSION\W*)?([124-9])\b", " ".join(stream.lines[:1]).upper()):
        raise stream.fault(f"this is an ASAP{version[1]} file, and only those of ASAP3 can be imported.", 1)

    def real(name: str, *shape: int) -> Any:
        found[name] = stream.array(name, *shape)[()]

    def whole(name: str, *shape: int, **limits: Any) -> Any:
        found[name] = stream.wholes(name, *shape, **limits) if shape else stream.whole(name, **limits)
        return found[name]

    years, first = whole("the number of years", least=2, most=MOST_YEARS), whole("the first year", least=0, most=9999)
    ages, fleets = (
        whole("the number of ages", least=2, most=MOST_AGES),
        whole("the number of fleets", least=1, most=1000),
    )
    blocks, indices = (
        whole("the number of blocks", least=1, most=1000),
        whole("the number of indices", least=0, most=1000),
    )
    age, flag = {"least": 1, "most": ages}, {"least": 0, "most": 1}
    real("M", years, ages)
    whole("the fecundity option", **flag)
    real("the time of spawning")
    real("maturity", years, ages)
    matrices = {"least": 1, "most": whole("the number of weight matrices", least=1, most=1000)}
    real("weights", matrices["most"], years, ages)
    whole("weight pointers", 2 * fleets + 4, **matrices)
    whole("each year's block", fleets, years, least=1, most=blocks)
    whole("block forms", blocks, least=1, most=3)
    real("block selectivity", blocks, ages + 6, 4)
    for name, size in (("fleets' first ages", fleets), ("fleets' last ages", fleets), ("ages for mean F", 2)):
        whole(name, size, **age)
    whole("the weighting of mean F", least=1, most=3)
    whole("the flag for constants", **flag)
    real("release mortality", fleets)
    for name, width in (("catch", ages + 1), ("discards", ages + 1), ("shares released", ages)):
        real(name, fleets, years, width)
    for name in ("index units", "index age units"):
        whole(name, indices, least=1, most=2)
    whole("index weight pointers", indices, **matrices)
    real("index months", indices)
    whole("index links to fleets", indices, most=fleets)
    whole("index forms", indices, least=1, most=3)
    for name in ("index first ages", "index last ages"):
        whole(name, indices, **age)
    for name in ("flags to fit index ages", "flags to use indices"):
        whole(name, indices, **flag)
    real("index selectivity", indices, ages + 6, 4)
    real("index data", indices, years, ages + 4)
    for row in np.flatnonzero(found["index data"][..., 0] != first + np.arange(years))[:1].tolist():
        line = stream.line_of((indices * years - row) * (ages + 4))
        raise stream.fault(
            f"this row of index {row // years + 1} should start with the year {first + row % years}.", line
        )
    for name in ("first F", "F steps", "recruitment", "first numbers", "first q", "q steps", "scale", "steepness"):
        whole(f"the phase of {name}")
    real("recruitment CVs", years)
    for name, size in (("indices", indices), ("catch", fleets), ("discards", fleets)):
        real(f"the lambda of {name}", size)
    for name in ("catch CVs", "discard CVs", "catch sample sizes", "discard sample sizes"):
        real(name, years, fleets)
    penalties = {
        "first F": fleets,
        "F steps": fleets,
        "first numbers": 1,
        "recruitment": 1,
        "first q": indices,
        "q steps": indices,
        "steepness": 1,
        "scale": 1,
    }
    for name, size in penalties.items():
        for item in ("lambda", "CV")[: 1 + (name != "recruitment")]:
            real(f"the {item} of {name}", size)
    whole("the option for first numbers", least=1, most=2)
    for name, size in (("first numbers", ages), ("first F", fleets), ("first q", indices)):
        real(name, size)
    whole("the flag for the scale", **flag)
    for name in ("scale", "steepness", "the highest F"):
        real(name)
    for name in ("the flag to ignore guesses", "the flag to project"):
        whole(name, **flag)
    whole("flags for directed fleets", fleets, **flag)
    real(
        "projections", max(whole("the last year projected", most=first + years + MOST_YEARS) - first - years + 1, 0), 5
    )
    for name in (
        "the flag for MCMC",
        "its year option",
        "its draws",
        "its thinning",
        "its seed",
        "the recruitment to export",
        "its first year",
        "its last year",
        "the flag to export",
    ):
        whole(name)
    if (check := stream.real("the check value")) != _CHECK:
        raise stream.fault(
            f"the check value should be {_CHECK}, not {check:g}, so some value before it is missing or extra."
        )
    after = (line.strip() for line in stream.lines[stream.line :])
    found["names"] = [
        line.removeprefix("#$").strip() for line in after if line.startswith("#$") or line[:1] not in ("#", "")
    ]
    return found
