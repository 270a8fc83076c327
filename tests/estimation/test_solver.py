"""The solver's shortcuts change the way to an estimate, and not the estimate."""

import numpy as np
import polars as pl
import pytest

from bvcr import Model, Penalty, simulate
from bvcr.estimation import newton
from bvcr.estimation.block_diagonal import BlockDiagonal
from bvcr.estimation.odds import OddsCorrection
from tests.helpers.backends import quiet_fit
from tests.helpers.cases import assert_close, engine, random_model, random_table


def with_and_without_correction(monkeypatch, model, table, penalty=None):
    fits = []
    for rows in (0, np.inf):
        monkeypatch.setattr(newton, "CORRECTED_ROWS", rows)
        fits.append(quiet_fit(model, table, penalty))
    return fits


def test_one_corrected_step_solves_a_single_risk_set():
    """10 of 100 rows are exposed, and have 5 of the 8 events. The estimate is log (5/3) − log (10/90)."""
    table = pl.DataFrame(
        {"time": 1, "event": [1] * 5 + [0] * 5 + [1] * 3 + [0] * 87, "z": [1] * 10 + [0] * 90}
    )
    likelihood = engine(Model(time="time", event="event", fixed=["z"]), table)
    first = likelihood.evaluate(np.zeros(1))
    step = first.score / first.information[0]
    correction = OddsCorrection(likelihood.design, first.information[0])(np.zeros(1), step)
    assert_close(step + correction, [np.log(15)], 1e-12)


@pytest.mark.parametrize("seed", range(12))
def test_corrected_steps_reach_the_same_estimate(seed, monkeypatch):
    penalty = [Penalty(0.3, 0.3), None][seed % 2]
    got, expected = with_and_without_correction(
        monkeypatch, random_model(seed), random_table(seed, 900), penalty
    )
    assert got.warnings == expected.warnings
    assert_close(got.statistics()["loglik"], expected.statistics()["loglik"], 1e-10)
    for own, other in zip(got._fitted.causes, expected._fitted.causes, strict=True):
        known = other.estimate.determined_params()
        assert np.array_equal(own.estimate.determined_params(), known)
        assert_close(own.estimate.params[known], other.estimate.params[known], 1e-8)


@pytest.mark.parametrize("exposed_events", [0, 1], ids=["none", "all"])
def test_an_infinite_effect_is_still_found(exposed_events, monkeypatch):
    table = random_table(3, 600).with_columns(rare=(pl.col("event") == 1).cast(pl.Int8))
    if not exposed_events:
        table = table.with_columns(rare=(pl.col("rare") == 0) & (pl.int_range(600) % 9 == 0))
    model = Model(time="time", event="event", causes=[1], fixed=["rare", "flag", "age"])
    got, expected = with_and_without_correction(monkeypatch, model, table)
    assert got.warnings == expected.warnings and "infinite" in got.warnings[0]
    assert_close(got[1].params[1:], expected[1].params[1:], 1e-8)


def test_corrected_steps_save_passes(monkeypatch):
    got, expected = with_and_without_correction(
        monkeypatch, simulate.model("registry"), simulate.registry(20_000)
    )
    assert got.statistics()["iterations"].item() < expected.statistics()["iterations"].item()
    assert_close(got[1].params, expected[1].params, 1e-9)


def test_a_block_diagonal_matrix_multiplies_as_the_dense_one():
    random = np.random.default_rng(0)
    matrix = BlockDiagonal(random.normal(size=7), [(slice(1, 4), random.normal(size=(3, 3)))])
    dense = np.diag(matrix.diagonal)
    dense[1:4, 1:4] = matrix.blocks[0][1]
    for other in (random.normal(size=7), random.normal(size=(7, 2)), np.empty((7, 0))):
        assert_close(matrix @ other, dense @ other, 1e-14)
        assert_close(other.T @ matrix.T, other.T @ dense.T, 1e-14)
        assert_close(other.T @ matrix.squared(), other.T @ dense**2, 1e-14)
