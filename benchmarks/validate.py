"""Reproduce every outside result, and rewrite the table of them in docs/validation.md."""

import re
from pathlib import Path
from typing import Any

import pandas as pd
import pytest

ROOT = Path(__file__).parents[1]
PAGE = ROOT / "docs/validation.md"
HEADER = "| Data | Against | Result | Values | Largest difference | Allowed |\n|---|---|---|---|---|---|\n"


class Collector:
    def __init__(self) -> None:
        self.rows: list[tuple] = []
        self.skipped = False

    def pytest_runtest_logreport(self, report: Any) -> None:
        self.skipped |= report.skipped
        self.rows += [row for key, row in report.user_properties if key == "outside" and report.when == "call"]


def shown(size: float, relative: bool) -> str:
    size *= 100 if relative else 1
    return ("< 1e-9" if 0 < size < 1e-9 else f"{size:.2g}".replace("e-0", "e-")) + "%" * relative


def table(rows: list[tuple]) -> str:
    keys = ["data", "peer", "result", "relative", "allowed"]
    merged = pd.DataFrame(rows, columns=[*keys, "values", "gap"]).groupby(keys).agg({"values": "sum", "gap": "max"})
    lines, before = [], ("", "")
    for (data, peer, result, relative, allowed), values, gap in merged.itertuples():
        whose, before = ("", "") if (data, peer) == before else (data, peer), (data, peer)
        lines.append(
            f"| {' | '.join([*whose, result, f'{values:,}', shown(gap, relative), shown(allowed, relative)])} |\n"
        )
    return HEADER + "".join(lines)


if __name__ == "__main__":
    found = Collector()
    if pytest.main([str(ROOT / "tests"), "-q", "-m", "outside"], plugins=[found]) or found.skipped:
        raise SystemExit(
            "The table is left as it was, as a test failed or its data are missing: see docs/outside_data.md."
        )
    PAGE.write_text(re.sub(re.escape(HEADER) + r"(\|.*\n)*", lambda _: table(found.rows), PAGE.read_text()))
