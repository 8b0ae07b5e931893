"""`walleye-ad new`."""

import argparse
from typing import Any

from .options import add_out

KINDS = {
    "sca": "catch-at-age assessment, with harvest advice",
    "state_space": "the same in the manner of SAM, from catch and a survey at age",
    "integrated": "catch-at-age and tag returns together",
    "brownie": "fishing and natural mortality from tag returns",
    "tag_shedding": "tag loss from double-tagged fish",
    "tag_reporting": "tag reporting from high-reward tags",
    "tag_distribution": "where a stock is in each month, from tag returns",
    "capture_histories": "the abundance of a closed population",
    "open_population": "survival from live recaptures",
    "mixed": "a mixed model of survey catches",
    "stock_recruitment": "a stock-recruit curve",
}


def add_parser(commands: Any) -> argparse.ArgumentParser:
    parser = commands.add_parser(
        "new",
        help="write a workbook to fill in, and its model file",
        epilog="kinds:\n" + "\n".join(f"  {name:19}{text}" for name, text in KINDS.items()),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("kind", choices=KINDS, type=lambda name: name.lower().replace("-", "_"), metavar="KIND")
    add_out(parser, "the folder for the two files")
    return parser


def run(arguments: argparse.Namespace) -> bool:
    from ..yearly.starting import start

    start(arguments.kind, out := arguments.out)
    print(
        f"Wrote {out / 'model.toml'} and {out / 'data.xlsx'}, whose data are simulated. Put in your own, and then:\n"
        f"  walleye-ad check {out / 'model.toml'}\n  walleye-ad assess {out / 'model.toml'} --out {out / 'results'}"
    )
    return True
