"""`walleye-ad import`."""

import argparse
from pathlib import Path
from typing import Any

from .options import add_out


def add_parser(commands: Any) -> argparse.ArgumentParser:
    parser = commands.add_parser("import", help="turn ASAP3, ICES Lowestoft or MARK input into a model file and tables")
    parser.add_argument(
        "path", type=Path, metavar="PATH", help="an ASAP3 input, a folder of Lowestoft files, or a .inp"
    )
    parser.add_argument("--groups", type=int, metavar="N", help="for MARK: how many counts follow each history")
    parser.add_argument("--first-year", type=int, metavar="YEAR", help="for MARK: the year of the first release")
    kinds = "closed, cjs, popan, multistate, known_fate, joint or recoveries"
    parser.add_argument("--study", metavar="KIND", help=f"for MARK: what the file holds: {kinds}")
    add_out(parser)
    return parser


def run(arguments: argparse.Namespace) -> bool:
    from ..formats.choosing import imported

    found = imported(arguments.path, arguments.out, arguments.groups, arguments.first_year, arguments.study)
    for heading, items in (
        ("Not carried over, and so a Caution on every fit:", found.loud),
        ("Also to know:", found.left),
    ):
        if items:
            print(heading, *(f"- {each}" for each in items), sep="\n")
    print(
        f"\nCheck the model, and then: walleye-ad fit {arguments.out / 'model.toml'} --out {arguments.out / 'results'}"
    )
    return True
