"""Give new rows the fit's own values for their levels, outcomes and strata, and refuse those that it never saw."""

from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np
import polars as pl

from bvcr.cohort.clean import in_rows, refuse_rows, usable
from bvcr.cohort.coding import stratum_codes
from bvcr.cohort.comparisons import compared_labels, fitted_labels
from bvcr.cohort.doses import excuses
from bvcr.cohort.grouping import factorize, positions
from bvcr.cohort.matching import KnownValues
from bvcr.errors import DataError, listing, suggest, warn
from bvcr.estimation.record import FitRecord
from bvcr.notes import Note, Private
from bvcr.prediction.checks import NO_ROWS, check, pass_check
from bvcr.reading import label_key, roles
from bvcr.reading.roles import Role, Wanted

MOST_SHOWN = 5
UNSEEN = -1  # the code of a frailty's group that the fit did not have


def as_fitted(
    fitted: FitRecord, frame: pl.DataFrame, wanted: Sequence[Wanted], any_strata: bool
) -> pl.DataFrame:
    """`frame` is tidy. A value that was not fitted is an error, unless its row is of no use anyway.

    With `unseen="null"` it is missing instead, with a warning.

    A frailty's groups may be new. Their codes go into a further column, "group".
    """
    matched = []
    for each, known in _known_values(fitted, wanted, any_strata):
        column = _matched(fitted, frame, each, known)
        has_unseen = column.null_count() > frame[each.key].null_count()
        _refuse_unseen(
            fitted, _of_use(fitted, frame.filter(column.is_null())) if has_unseen else None, each, known
        )
        matched += [column, column.alias("outcome")] if each.role is Role.OUTCOME else [column]
    for each in roles.frailty_columns(fitted.model):
        if each in wanted and not any_strata:
            known = KnownValues(fitted.known_groups(), each.key in fitted.data.numeric_labels)
            matched.append(_positions(fitted, frame, each, known).fill_null(UNSEEN).alias("group"))
    frame = frame.with_columns(matched)
    return _without_new_combinations(fitted, frame) if fitted.unseen == "null" else frame


def _of_use(fitted: FitRecord, frame: pl.DataFrame) -> pl.DataFrame:
    return usable(frame.with_columns(**excuses(fitted.model, fitted.data.doses, frame.schema)))


def _without_new_combinations(fitted: FitRecord, frame: pl.DataFrame) -> pl.DataFrame:
    """Null for the stratum of a row whose columns were each fitted, but not together."""
    if fitted.strata is None or fitted.strata.width == 1:
        return frame
    is_new = stratum_codes(frame, fitted.strata).is_null()
    unseen = _of_use(fitted, frame.filter(is_new))
    labels = stratum_labels(unseen.select(fitted.strata.columns))
    check(partial(_warn_of_unseen, f"The stratum ({fitted.model.strata!r})"), unseen["row"], labels)
    return frame.with_columns(pl.when(~is_new).then(pl.col(fitted.strata.columns)).name.keep())


def _warn_of_unseen(what: str, rows: pl.Series, values: pl.Series) -> None:
    found = in_rows(f"{what} was not in the fitted data", rows, "Their results are null.")
    warn([Note.of(*found.parts, Private(f" Found {listing(values, MOST_SHOWN)}."), code="unseen")])


def check_compared_labels(fitted: FitRecord, frame: pl.DataFrame, sources: Sequence[Wanted]) -> None:
    """A comparison takes any text, so a slip of case would pass for another label."""
    for column, texts in compared_labels(fitted.model).items():
        if (each := Wanted(column, Role.LEVEL)) not in sources:
            continue
        values, known = frame[each.key].cast(pl.String), fitted_labels(fitted.data.reading, column)
        new = set(values.drop_nulls().unique()) - set(known or texts)
        if known is None:  # the fit did not keep them, so only what resembles a compared text is suspect
            new = {label for label in new if label_key(label) in map(label_key, texts)}
        unseen = values.is_in(list(new)).fill_null(False)
        check(
            partial(_warn_of_labels, column, known or texts),
            frame["row"].filter(unseen),
            values.filter(unseen),
        )


def _warn_of_labels(column: str, known: Sequence[str], rows: pl.Series, labels: pl.Series) -> None:
    found = in_rows(f"{column!r} has a label that the fit did not have", rows)
    text = " The formula compares text exactly, so that is none of those that it names."
    warn(
        [
            Note.of(
                *found.parts,
                Private(f" Found {listing(labels, MOST_SHOWN)}."),
                text,
                suggest(labels[0], known),
                code="new-label",
            )
        ]
    )


def _known_values(
    fitted: FitRecord, wanted: Sequence[Wanted], any_strata: bool
) -> Iterator[tuple[Wanted, KnownValues]]:
    levels, strata, outcomes = fitted.design.levels, fitted.strata, fitted.outcomes
    for each in wanted:
        if each.key in levels:
            yield each, KnownValues(pl.Series(levels[each.key]), each.key in fitted.data.numeric_labels)
        elif each.role is Role.OUTCOME:
            yield each, KnownValues(pl.Series([*outcomes.causes, outcomes.censored]).drop_nulls())
        elif strata is not None and not any_strata and strata.schema.get(each.key, pl.Null) != pl.Null:
            yield each, KnownValues(strata[each.key].unique(), each.key in fitted.data.numeric_labels)


def _matched(fitted: FitRecord, frame: pl.DataFrame, each: Wanted, known: KnownValues) -> pl.Series:
    """Null where there is no match."""
    column = frame[each.key]
    if column.dtype == known.values.dtype and column.drop_nulls().is_in(known.values.implode()).all():
        pass_check()
        return column
    return known.values.gather(_positions(fitted, frame, each, known)).alias(column.name)


def _positions(fitted: FitRecord, frame: pl.DataFrame, each: Wanted, known: KnownValues) -> pl.Series:
    """Among the known values; null where there is no match. Only those that are not spelt alike take thought."""
    column = frame[each.key]
    distinct, index = factorize(column.to_frame())
    exact = pl.repeat(None, distinct.height, dtype=pl.Int64, eager=True)
    if column.dtype == known.values.dtype:
        exact = positions(distinct, known.values.to_frame(column.name)).cast(pl.Int64)
        if column.dtype.is_integer() or not exact.has_nulls():
            pass_check()
            return exact.gather(index)
    places = exact.is_null().arg_true()
    found = distinct.to_series().gather(places)
    matches = list(known.match(found, fitted.data.reading))
    doubts = {
        place: f"{value!r} for {known.values[match.position]!r}"
        for place, value, match in zip(places, found, matches, strict=True)
        if match and match.doubtful
    }
    rows = frame["row"].gather(np.unique(index, return_index=True)[1][list(doubts)]) if doubts else NO_ROWS
    check(partial(_warn_of_doubts, each.column), rows, pl.Series(list(doubts.values())))
    others = pl.Series([match and match.position for match in matches], dtype=pl.Int64)
    return exact.scatter(places, others).gather(index)


def _warn_of_doubts(column: str, rows: pl.Series, doubts: pl.Series) -> None:
    shown = ", ".join(doubts[:MOST_SHOWN]) + (", …" if len(doubts) > MOST_SHOWN else "")
    warn(
        [
            Note.of(
                f"In {column!r}, values were taken for fitted ones that are spelt otherwise: {shown}.",
                code="respelt",
            )
        ]
    )


def _refuse_unseen(fitted: FitRecord, unseen: pl.DataFrame | None, each: Wanted, known: KnownValues) -> None:
    if unseen is not None and fitted.unseen == "null":
        check(partial(_warn_of_unseen, f"The value of {each.column!r}"), unseen["row"], unseen[each.key])
    elif each.role is Role.IDENTIFIER:
        refuse_unseen_strata(fitted, unseen)
    elif unseen is None:
        pass_check()
    else:
        check(partial(_refuse_values, each, listing(known.values)), unseen["row"], unseen[each.key])


def _refuse_values(each: Wanted, had: str, rows: pl.Series, values: pl.Series) -> None:
    if each.role is Role.OUTCOME:
        raise DataError(f"The outcome {values[0]!r} was not in the fitted data, which had {had}.")
    raise DataError(f"{each.column!r} has levels that were not fitted: {listing(values)}. It had {had}.")


def refuse_unseen_strata(fitted: FitRecord, unseen: pl.DataFrame | None) -> None:
    """If there are any such rows."""
    if unseen is None or fitted.strata is None:
        pass_check()
    else:
        labels = stratum_labels(unseen.select(key for key in fitted.strata.columns if key in unseen.columns))
        check(partial(_refuse_strata, fitted.model.strata), unseen["row"], labels)


def _refuse_strata(strata: object, rows: pl.Series, labels: pl.Series) -> None:
    advice = f"There is no baseline hazard for {listing(labels, MOST_SHOWN)}."
    refuse_rows(f"The stratum ({strata!r}) was not in the fitted data", rows, advice)


def stratum_labels(strata: pl.DataFrame) -> pl.Series:
    """One column's values as they are; several columns' as text."""
    if strata.width == 1:
        return strata.to_series()
    return strata.select(pl.concat_str(pl.all(), separator=", ")).to_series()
