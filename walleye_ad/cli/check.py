"""`walleye-ad check`."""

import argparse
from pathlib import Path
from typing import Any

from ..errors import InputError, counted


def add_parser(commands: Any) -> argparse.ArgumentParser:
    parser = commands.add_parser(
        "check",
        help="list every fault in a model file and its tables, and fit nothing",
        epilog="exit status: 0 no faults; 2 some",
    )
    parser.add_argument("model", type=Path, metavar="MODEL.toml")
    return parser


def run(arguments: argparse.Namespace) -> bool:
    from ..yearly.checking import check

    print(found := check(arguments.model), flush=True)
    if found.faults:
        raise InputError(f"{arguments.model} has {counted(len(found.faults), 'fault')}, as listed above.")
    return True
