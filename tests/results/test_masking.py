"""No small count is shown, nor can one be had by subtraction."""

import itertools
import pickle
import re
from dataclasses import replace

import polars as pl
import pytest

from bvcr import DataError, FitWarning, Model, ModelError
from bvcr.cohort.clean import in_rows
from bvcr.cohort.survey import dropped_rows
from bvcr.notes import Count, Note, Private
from bvcr.results.masking import Counts, mask_counts, mask_fit, mask_notes, mask_profile
from tests.helpers.results import dated_table, quiet_fit

SIZES = (0, 1, 10, 11, 500)


def profile_of(*observed):
    numbers = dict.fromkeys(
        ("expected", "ratio", "lower", "upper", "p", "flag", "shrunk_ratio", "reliability"), 1.5
    )
    return pl.DataFrame([{"cause": "a", "observed": count, **numbers} for count in observed])


def assert_sum_is_safe(exact, shown):
    """The last value is the total of the others."""
    assert all(
        each is None or (each == true and not 0 < each < 11) for each, true in zip(shown, exact, strict=True)
    )
    hidden = [true for each, true in zip(shown, exact, strict=True) if each is None]
    if any(0 < true < 11 for true in exact):
        assert len(hidden) >= 2


def test_no_count_follows_from_a_total():
    for first, second, censored, age, sex, weightless in itertools.product(SIZES, repeat=6):
        rows, incomplete = first + second + censored, age + sex
        missing, events = {"age": age, "sex": sex}, {1: first, 2: second}
        exact = Counts(
            rows + incomplete + weightless, rows, incomplete, weightless, missing, censored, events
        )
        shown = mask_counts(exact, 11)
        for terms in (
            lambda counts: (*counts.events.values(), counts.censored, counts.rows),
            lambda counts: (*counts.missing.values(), counts.incomplete),
            lambda counts: (counts.rows, counts.incomplete, counts.weightless, counts.rows_read),
        ):
            assert_sum_is_safe(terms(exact), terms(shown))
        if not any(0 < each < 11 for each in (first, second, censored, age, sex, weightless)):
            assert shown == exact
        assert mask_counts(exact, None) == exact


@pytest.mark.parametrize(
    ("observed", "shown"),
    [
        ((0, 11, 40), [0, 11, 40]),
        ((0, 3, 40, 11, 11), [0, None, 40, None, 11]),
        ((7, 8, 40), [None, None, 40]),
        ((2, 3, 40), [None, None, None]),
        ((10, 10, 40, 50), [None, None, None, 50]),
        ((1,) * 12 + (40,), [None] * 13),
    ],
)
def test_a_profile_hides_a_complement_only_where_the_total_tells(observed, shown):
    table = profile_of(*observed)
    other = profile_of(20, 30).with_columns(cause=pl.lit("b"))
    masked = mask_profile(pl.concat([table, other]), 11)
    assert masked["observed"].to_list() == [*shown, 20, 30]
    for column in ("ratio", "lower", "upper", "p", "flag", "shrunk_ratio", "reliability"):
        assert masked[column].is_null().equals(masked["observed"].is_null())
    assert not masked["expected"].has_nulls()
    assert mask_profile(table, None).equals(table)


def test_expected_events_that_add_up_to_a_small_total_are_hidden():
    assert mask_profile(profile_of(0, 2, 3), 11)["expected"].null_count() == 3


def test_a_rare_cause_a_small_drop_and_few_clusters_appear_nowhere():
    row = pl.int_range(pl.len())
    table = dated_table().with_columns(
        event=pl.when(row < 7).then(2).otherwise(pl.col("event") % 2),
        z=pl.when(row < 397).then("z"),
        weight=(row != 20).cast(pl.Float64),
        patient=row % 9,
    )
    model = Model(
        time="time", event="event", varying=["z"], weights="weight", cluster="patient", strata="site"
    )
    fit = quiet_fit(model, table, "auto")
    masked, exact = mask_fit(fit._fitted, 11), fit.statistics()
    assert masked.statistics["events"].null_count() == 2  # all are of nine patients
    many = quiet_fit(model, table.with_columns(patient=row), "auto")
    assert mask_fit(many._fitted, 11).statistics.row(0) == many.statistics().row(0)
    assert masked.statistics.select("events", "loglik", "null_loglik", "aic").row(1) == (None,) * 4
    assert masked.tuning["criterion"].is_null().all()
    tuning = mask_fit(many._fitted, 11).tuning
    assert tuning["criterion"].is_null().equals(tuning["cause"] == 2)
    assert masked.notes[:2] == (
        "Dropped * of * rows with missing values (z: *).",
        "Dropped * rows with a weight of zero.",
    )
    telling = [
        "2: 7",
        "400 read",
        "z 3",
        "9 clusters",
        r"\(9\)",
        "1 with a weight",
        f"{exact['loglik'][1]:.2f}",
    ]
    for pattern in [*telling, f"Censored +{fit._fitted.data.censored}"]:
        assert re.search(pattern, fit.summary()) and not re.search(pattern, fit.summary(min_cell=11))
    plain = quiet_fit(replace(model, cluster=None), dated_table())
    assert mask_fit(plain._fitted, 11).statistics.equals(plain.statistics())


def test_warnings_lose_small_counts_and_what_is_private_however_they_are_worded():
    notes = {
        in_rows("Odd", pl.Series([17, 5]), "Look."): "Odd in * rows. Look.",
        Note.of(Count(1, "event"), " outside the range, 1 to 9.").about(
            1
        ): "Cause 1: * events outside the range, 1 to 9.",
        Note.of("Dropped ", Count(1005, "row"), "."): "Dropped 1,005 rows.",
        Note.of(*dropped_rows(30, 9000), " (missing 'x1')."): "Dropped * of * rows (missing 'x1').",
        Note.of("Zeilen: ", Count(10), " und ", Count(11), Private(", am 3/4/20"), "."): "Zeilen: * und 11.",
    }
    assert mask_notes(notes, None, 11) == tuple(notes.values())
    assert mask_notes(notes, None, None)[::4] == (
        "Odd in 2 rows: 5, 17 (counting from 0). Look.",
        "Zeilen: 10 und 11, am 3/4/20.",
    )


def test_warnings_and_errors_keep_their_records_between_processes():
    note = in_rows("Odd", pl.Series([3]))
    for raised in (FitWarning(note), DataError(*note.parts, option="missing")):
        copy = pickle.loads(pickle.dumps(raised))
        assert (type(copy), str(copy), vars(copy)) == (type(raised), str(note), vars(raised))


@pytest.mark.parametrize("min_cell", [0, -1, 2.5, "11", True])
def test_min_cell_must_be_a_count(min_cell):
    with pytest.raises(ModelError, match="min_cell"):
        mask_profile(profile_of(1), min_cell)
