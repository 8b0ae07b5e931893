"""Where fish can be, and which of them are told apart: regions, spawning stocks and sexes."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...errors import InputError
from ...io.table import FirstRow, Table
from ...labels import Dimension, Layout, as_label, in_order
from ..rows import Axis
from ..settings import levels_setting

ORDER = ("year", "fleet", "stock", "sex", "age", "region", "to_region")


@dataclass(frozen=True)
class Places:
    """A group is one sex of one stock."""

    region: Dimension
    stock: Dimension | None
    sex: Dimension | None
    homes: np.ndarray  # each stock's region

    @property
    def counts(self) -> tuple[int, int]:
        """Of the stocks and the sexes."""
        return len(self.stock or [0]), len(self.sex or [0])

    @property
    def group(self) -> Axis:
        positions = np.indices(self.counts).reshape(2, -1)
        return [(each, at) for each, at in zip((self.stock, self.sex), positions, strict=True) if each]

    @property
    def origin(self) -> Dimension:
        """What a fish's movement starts from, and what recruits are shared among."""
        return self.stock or self.region

    @property
    def to_region(self) -> Dimension:
        return replace(self.region, name="to_region")

    def layout(self, *after: Any) -> Layout:
        return Layout.of(self.region, self.group, *after, order=ORDER)

    def in_spring(self, *after: Any) -> Layout:
        """Fish that have stocks are then all at home, so their axis of regions has length 1."""
        return Layout.of([] if self.stock else self.region, self.group, *after, order=ORDER)


def read_places(tables: Mapping[str, Table], settings: Mapping[str, Any]) -> Places:
    columns = ("region", "to_region", "release_region")
    rows = FirstRow([(table, column) for table in tables.values() for column in columns])
    given = levels_setting(settings, "regions")
    levels = given or in_order(rows.labels())
    region = Dimension("region", levels, origin=None if given else rows) if levels else Dimension.implied("region")
    sexes, stocks = levels_setting(settings, "sexes"), settings.get("stocks")
    if sexes and len(sexes) != 2:
        raise InputError(f'sexes must name two, as in ["female", "male"], not {list(sexes)}.', word="sexes")
    if stocks is not None and not (isinstance(stocks, Mapping) and stocks and all(map(np.isscalar, stocks.values()))):
        raise InputError('stocks must give the home region of each, as in { maumee = "west" }.', word="stocks")
    return Places(
        region,
        Dimension("stock", tuple(map(as_label, stocks))) if stocks else None,
        Dimension("sex", sexes) if sexes else None,
        np.array([region.positions([home], "stocks")[0] for home in (stocks or {}).values()], int),
    )
