"""Tables keep their types and values on the way between shards."""

from datetime import date, datetime
from decimal import Decimal

import polars as pl
import pytest
from polars.testing import assert_frame_equal

from bvcr.backends import messages

COLUMNS = [
    pl.Series(["b", None, "a long text that is not held in its view"]),
    pl.Series(["b", None, "a"], dtype=pl.Enum(["b", "c", "a"])),
    pl.Series(["b", None, "a"], dtype=pl.Categorical),
    pl.Series([2**100, None, 1], dtype=pl.Int128),
    pl.Series([Decimal("1.5"), None, Decimal(2)]),
    pl.Series([date(2020, 1, 1), None, date(2021, 1, 1)]),
    pl.Series([datetime(2020, 1, 1), None, datetime(2021, 1, 1)]).dt.replace_time_zone("Europe/Oslo"),
    pl.Series([True, None, False]),
    pl.Series([[1.0, 2.0], [3.0, 4.0], [5.0, 6.0]], dtype=pl.Array(pl.Float64, 2)),
    pl.Series([None, None, None]),
]


@pytest.mark.parametrize("column", COLUMNS, ids=lambda column: str(column.dtype))
@pytest.mark.parametrize("large", [0, 10**9])
def test_a_round_trip(column, large, monkeypatch):
    monkeypatch.setattr(messages, "LARGE_MESSAGE", large)
    table = pl.DataFrame({"row": [0, 1, 2], "value": column})
    for rows in (table, table.clear()):
        assert_frame_equal(messages.unpack(messages.pack(rows)), rows)
    assert_frame_equal(messages.unpack(messages.pack(table), ["value"]), table[["value"]])
