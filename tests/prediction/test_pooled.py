"""The walk back along a curve against the walk forward, which `test_predict` holds to direct sums."""

from dataclasses import replace

import numpy as np
import polars as pl
import pytest

from bvcr import Smooth, Varying
from bvcr.kernels import pooled
from bvcr.kernels.influence import TABLE_WIDTH, Derivatives, WeightedSums, differentiate
from bvcr.kernels.padding import pad_columns, padded
from bvcr.prediction.frail_curves import curves_of
from bvcr.prediction.new_rows import read_rows
from bvcr.prediction.population import Population
from bvcr.reading import roles
from tests.helpers.cases import SMALL, random_table
from tests.helpers.risk_oracles import plain_model, quiet_fit

TABLE = random_table(2, rows=150, strata=3)
MODEL = plain_model(
    varying=[Varying("flag", "x", SMALL, SMALL)], fixed=["sex", Smooth("x", SMALL)], offset="offset"
)
THREE_CAUSES = TABLE.with_columns(event=pl.col("event") + (pl.col("event") == 2) * (pl.int_range(150) % 2))


@pytest.mark.parametrize("offset", [0.0, 4.0, 800.0])
@pytest.mark.parametrize(
    "changes, table",
    [
        ({"strata": "site"}, TABLE),
        ({"frailty": "site"}, TABLE),
        ({}, TABLE.with_columns(pl.col("event").clip(0, 1))),
        ({}, THREE_CAUSES),
    ],
    ids=["strata", "frailty", "one cause", "three causes"],
)
def test_both_walks_give_the_same_sums(changes, table, offset):
    fitted, times = quiet_fit(replace(MODEL, **changes), table)._fitted, np.array([0.0, 2, 2.5, 9])
    wanted = roles.predictor_columns(fitted.model) + roles.baseline_columns(fitted.model)
    frame = read_rows(fitted, table.with_columns(pl.col("offset") + offset), wanted)
    curves = curves_of(fitted, np.arange(3 if "strata" in changes else 1), times, map)
    rows = curves.rows(Population(fitted, frame, map), slice(0, table.height), times, pooled=True)
    entries, steps, path = curves.entries(map), curves.steps, curves._path(rows)
    entries = entries._replace(table=pad_columns(entries.table[:, : steps.functions], TABLE_WIDTH))
    results, weight = len(times) * curves.causes, np.random.default_rng(0).uniform(size=table.height)

    def blanks():
        by_line = np.zeros((len(entries.table), padded(results)))
        return (
            Derivatives(
                *np.zeros((3, table.height, len(times), curves.causes)), np.zeros((table.height, 4, 2))
            ),
            WeightedSums(weight, by_line, np.zeros((curves.causes, results, steps.parameters))),
        )

    (out, sums), expected = blanks(), blanks()
    assert pooled.can_pool(curves._blocks, rows, path, sums)
    pooled.pool(curves._hazards, entries, steps.whitened, rows, curves._predictor(), path, out, sums)
    model = curves._hazards, curves._trees.runs, curves._blocks, entries, steps.whitened
    differentiate(*model, rows, curves._predictor(), path, curves._running(path), *expected)
    np.testing.assert_array_equal(out[:2], expected[0][:2])
    for got, wanted in zip(sums, expected[1], strict=True):
        np.testing.assert_allclose(got, wanted, rtol=1e-9, atol=1e-11)
