"""Values that seldom repeat are counted by sorting."""

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

from bvcr.cohort import survey


@pytest.mark.parametrize("leading", [[], ["outcome"]])
def test_sorting_counts_as_grouping_does(leading, monkeypatch):
    monkeypatch.setattr(survey, "SAMPLE_ROWS", 50)
    random = np.random.default_rng(0)
    time = np.r_[random.integers(3_000, size=2_000) / 7, 0.0, -0.0]
    keys = pl.DataFrame({"outcome": random.choice(["a", "b", "c"], len(time)), "time": time})[
        [*leading, "time"]
    ]
    expected = keys.group_by(pl.all()).agg(pl.len().cast(pl.Int64).alias(survey.COUNT))
    assert_frame_equal(survey._count_by_sorting(keys), expected, check_row_order=False)
