"""Profiles of rows that are streamed, or on a cluster, against those of rows in memory."""

from dataclasses import replace
from functools import cache

import polars as pl
import pytest

from bvcr import DataError, limits
from bvcr.prediction import expected, workspace
from tests.helpers.backends import FRAIL, FULL, PLAIN, quiet_fit
from tests.prediction.test_pieces import (  # noqa: F401  (the fixtures)
    ROW,
    assert_same,
    changed,
    client,
    in_modes,
    mode,
    small_pieces,
    table,
    with_text,
)

MODELS = {
    "plain": PLAIN,
    "full": FULL,
    "frailty": FRAIL,
    "measure": replace(FULL, frailty="clinic"),
    "fine-gray": replace(PLAIN, hazard="subdistribution", censoring_by="sex", weights="weight"),
    "subjects": replace(PLAIN, entry="entry", id="subject", cluster="patient"),
}


@cache
def fit_of(name):
    return quiet_fit(MODELS[name], table())


def split_stays():
    """Each row in two halves that lie far apart. Some lack their patient or their id."""
    rows = table().with_columns(
        middle=(pl.col("entry") + pl.col("time")) / 2,
        patient=pl.when(ROW % 50 > 0).then("patient"),
        subject=pl.when(ROW % 70 > 0).then("subject"),
    )
    return pl.concat(
        [rows.with_columns(time="middle", event=pl.col("event") * 0), rows.with_columns(entry="middle")],
        how="vertical_relaxed",
    )


# The model, the rows, and the arguments.
CASES = {
    "pooled": ("plain", table, {}),
    "kept strata": ("full", table, {"by": "site"}),
    "small kept strata": ("full", table, {"by": "clinic", "within": ["site", "sex"]}),
    "no cluster column": ("full", lambda: table().drop("patient", "sex"), {"by": "site"}),
    "alone": ("plain", lambda: table().with_columns(ward="site"), {"by": "ward", "within": "site"}),
    "frailty": ("frailty", table, {}),
    "kept frailty": ("measure", table, {"by": "site"}),
    "norm": ("measure", lambda: table().filter(ROW % 3 > 0), {"by": "site", "norm": table()}),
    "fine-gray": ("fine-gray", table, {}),
    "split stays": ("subjects", split_stays, {}),
    "untied": (
        "full",
        lambda: table().with_columns(pl.col("time") + ROW / 3_000),
        {"by": "site", "within": []},
    ),
    "empirical": ("plain", lambda: table().with_columns(ward=ROW % 40), {"by": "ward", "null": "empirical"}),
    "held": ("plain", lambda: changed("x", 1e3, 300), {"outside": "hold"}),
    "a piece without usable rows": (
        "plain",
        lambda: table().with_columns(pl.when(ROW > 1_500).then("age")),
        {},
    ),
}
REFUSALS = {
    "outside the fitted range.* in 9 rows": ("plain", lambda: changed("x", 1e3, 300)),
    "not fitted: 'z0', 'z1'": ("plain", lambda: with_text("group", "z{}", 100)),
    "No rows are left": ("plain", lambda: changed("age", None, 1)),
    "have no rows": ("plain", lambda: table().clear()),
    "overlaps an earlier row .* in 3,000 rows": ("subjects", lambda: pl.concat([table(), table()])),
    "more than floating point can hold": ("full", lambda: changed("offset", 1e5, 2_000)),
}


@in_modes(CASES, ["pooled", "kept strata", "split stays", "norm"])
def test_same_profile(case, mode, monkeypatch):  # noqa: F811
    (name, data, options), shards, arrange = CASES[case], [], expected._arrange
    monkeypatch.setattr(
        expected, "_arrange", lambda *given: (shards.append(found := arrange(*given)), found)[1]
    )
    found, _ = assert_same(fit_of(name).profile, data(), mode, **options)
    assert found["expected"].min() > 0
    split = shards[0][1]
    assert len(split) > 1 and (None in split) == (
        case in ("small kept strata", "alone", "frailty", "empirical")
    )


@in_modes(REFUSALS, [])
def test_same_refusal(case, mode):  # noqa: F811
    name, data = REFUSALS[case]
    with pytest.raises(DataError, match=case):
        raise DataError(assert_same(fit_of(name).profile, data(), mode)[0])


def test_a_pooled_baseline_with_too_many_times_is_kept_whole_or_refused(small_pieces, monkeypatch):  # noqa: F811
    monkeypatch.setattr(limits, "SPLIT_TIMES", 5)
    assert_same(fit_of("plain").profile, table(), small_pieces)
    monkeypatch.setattr(workspace.Workspace, "table_limit", 1e6)
    with pytest.raises(DataError, match="distinct event times.*Round the times"):
        fit_of("plain").profile(table().drop("amount").drop_nulls(), **small_pieces)
