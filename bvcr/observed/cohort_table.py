"""`bvcr.describe`: who was studied, as a paper's first table."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import polars as pl

from bvcr.cohort.clean import Columns
from bvcr.cohort.coding import CENSORED, stratum_codes
from bvcr.cohort.days import number_line
from bvcr.cohort.grouping import factorize
from bvcr.cohort.labels import find_label
from bvcr.cohort.subjects import SubjectRows, refuse_overlaps, with_subjects
from bvcr.cohort.survey import is_categorical
from bvcr.errors import DataError
from bvcr.model import Model
from bvcr.model.types import Data, Label
from bvcr.notes import MASK
from bvcr.observed import summaries
from bvcr.observed.groups import By, UsableRows, group_keys, read_usable
from bvcr.reading import roles
from bvcr.reading.roles import Role, Wanted
from bvcr.results import naming, text
from bvcr.results.cell_mask import CellMask
from bvcr.results.masking import Counts, check_min_cell, mask_counts

MOST_GROUPS = 12
MEDIAN = "median (quartiles)"
OUTCOME, PERSON_TIME, DIFFERENCE = "Outcome", "Person-time", "Standardized difference"
CURRENT = "Events, by current group"
NOT_REACHED = "not reached"


@dataclass(frozen=True)
class Line:
    characteristic: str
    level: str
    cells: list[str]  # for all rows, and then for each group
    difference: str = ""  # standardized, if there are two groups


def describe(model: Model, data: Data, by: By = None, *, min_cell: int | None = None) -> pl.DataFrame:
    """The rows that the model would fit, as text: counts with percentages, and medians with quartiles."""
    check_min_cell(min_cell)
    keys = group_keys(model, by)
    rows = read_usable(data, Columns.of(model, Columns.to_fit(model).wanted, list(keys.values())))
    return cohort_table(model, rows, keys, {}, min_cell)


def cohort_table(
    model: Model,
    rows: UsableRows,
    by: dict[str, Wanted],
    levels: Mapping[str, Sequence[Label]],
    min_cell: int | None,
) -> pl.DataFrame:
    """`levels` gives, by key, the order of those that are not to be sorted."""
    cohort = _Tabulation(model, rows, by, levels, min_cell)
    lines = [*cohort.sizes(), *cohort.follow_up()]
    described = {each.column for each in by.values()}
    for each in roles.source_columns(model, roles.predictor_columns(model)):
        if each.column not in described and each.column != model.offset:
            described.add(each.column)
            lines += cohort.covariate(each)
    names = ["characteristic", "level", "All", *cohort.headings, *[DIFFERENCE] * (len(cohort.headings) == 2)]
    cells = [(each.characteristic, each.level, *each.cells, each.difference)[: len(names)] for each in lines]
    return pl.DataFrame(cells, schema=dict.fromkeys(names, pl.String), orient="row")


class _Tabulation:
    """Counts are of rows or subjects. Everything else is weighted.

    `_spells` are the rows up to their subjects' first events, and `_frame` has one row for each subject.
    """

    def __init__(
        self,
        model: Model,
        rows: UsableRows,
        by: dict[str, Wanted],
        levels: Mapping[str, Sequence[Label]],
        min_cell: int | None,
    ) -> None:
        self._model, self._outcomes, self._levels = model, rows.coding.outcomes, levels
        spells = rows.frame.with_columns(code=self._outcomes.codes(rows.frame["outcome"]))
        spells = _until_first_events(model, spells, rows) if model.id else spells
        groups = self._groups(spells, by)
        self.headings = [
            ", ".join(
                f"{naming.of_column(model, name)} = {text.label(value)}"
                for name, value in zip(by, values, strict=True)
            )
            for values in ([] if groups is None else groups.iter_rows())
        ]
        self._spells = spells.with_columns(current=stratum_codes(spells, groups).cast(pl.UInt8))
        self._frame = frame = _one_row_each(self._spells) if model.id else self._spells
        self._group, self._mask = frame["current"].to_numpy(), CellMask.of(frame, min_cell)
        self._members = [slice(None), *(self._group == each for each in range(len(self.headings)))]
        self._weight = frame["weight"].to_numpy() if model.weights else None
        everyone = np.zeros(frame.height, dtype=np.int64)
        self._size, self._total = (each[0] for each in self._tally(everyone, 1))
        counts = self._mask.count(frame["code"].to_numpy() - CENSORED, len(self._outcomes.causes) + 1)
        events = dict(zip(self._outcomes.causes, counts[1:].tolist(), strict=True))
        self._counts = mask_counts(
            Counts(frame.height, frame.height, 0, 0, {}, int(counts[0]), events), min_cell
        )
        # Levels add up to their column's size. So a hidden size takes its column along, and a small group all groups.
        small = [
            self._mask.are_few(self._mask.count(each, MOST_GROUPS)).any() for each in (everyone, self._group)
        ]
        self._shown = np.r_[True, np.full(len(self.headings), not small[1])]
        self._shown &= self._counts.rows is not None and not small[0]

    def _groups(self, spells: pl.DataFrame, by: dict[str, Wanted]) -> pl.DataFrame | None:
        if not by:
            return None
        groups = factorize(spells.select(each.key for each in by.values()))[0]
        if groups.height > MOST_GROUPS:
            raise DataError(
                f"by makes {groups.height:,} groups, and a table holds {MOST_GROUPS}. Group its values."
            )
        orders = [self._order(each, groups[each.key].unique()) for each in by.values()]
        places = [list(map(list.index, orders, values)) for values in groups.iter_rows()]
        return groups[sorted(range(groups.height), key=places.__getitem__)]

    def _order(self, each: Wanted, values: pl.Series) -> list[Label]:
        """These distinct values of a column, its reference level first."""
        found = values.sort().to_list()
        order = [level for level in self._levels.get(each.key) or found if level in found]
        asked = self._model.reference.get(each.column)
        reference = None if asked is None else find_label(asked, order)
        return sorted(order, key=lambda level: reference is None or level != reference)

    def sizes(self) -> Iterator[Line]:
        yield self._line("Subjects" if self._model.id else "Rows", "", [f"{each:,}" for each in self._size])
        if self._weight is not None:
            yield self._line("Sum of weights", "", list(map(_amount, self._total)))

    def follow_up(self) -> Iterator[Line]:
        model, counts, frame = self._model, self._counts, self._frame
        followed, outcome = frame["time"], frame["code"].to_numpy() - CENSORED
        if model.entry:
            yield self._median("Entry", frame["entry"])
        if model.entry and (frame["entry"] > 0).any():  # then a time is a place, and not a length
            yield self._median("Exit", frame["time"])
            yield self._median("Follow-up, from entry", followed := followed - frame["entry"])
        else:
            yield self._median(naming.of_time(model), followed)
        if not outcome.all():
            found = (
                summaries.potential_follow_up(
                    followed.to_numpy()[each], outcome[each] == 0, self._weights(each)
                )
                for each in self._members
            )
            yield self._quartiles("Follow-up, by reverse Kaplan–Meier", found, False)
        moves = "last" in frame.columns and bool((frame["moves"]).any())
        yield self._person_time(moves)
        names = ["censored", *(naming.of_cause(model, cause) for cause in self._outcomes.causes)]
        withheld = np.array([each is None for each in (counts.censored, *counts.events.values())])
        lines = self._shares(OUTCOME, names, outcome, withheld, compared=False)
        yield from [*lines[1:], *lines[: self._outcomes.censored is not None]]
        if moves:
            yield from (self._current_events(line, outcome == at) for at, line in enumerate(lines[1:], 1))

    def _person_time(self, moves: bool) -> Line:
        """A subject's time counts in the group that it is in at that time."""
        spells, groups = self._spells, len(self.headings)
        length = spells["time"] - (spells["entry"] if self._model.entry else 0.0)
        length, current = (
            length * (spells["weight"] if self._model.weights else 1.0),
            spells["current"].to_numpy(),
        )
        cells = [
            _amount(each) for each in (float(length.sum()), *np.bincount(current, length, groups)[:groups])
        ]
        if moves:
            mask = CellMask.of(spells, self._mask.min_cell)
            if mask.are_few(mask.count(current, groups)).any():
                cells[1:] = [MASK] * groups
        return self._line(PERSON_TIME, "by current group" if moves else "", cells)

    def _current_events(self, by_first: Line, is_event: np.ndarray) -> Line:
        """Less the line by first group it gives those who moved, so no path from group to group may be rare."""
        groups, last = len(self.headings), self._frame["last"].to_numpy().astype(np.int64)
        paths = self._mask.count(
            is_event * (1 + self._group.astype(np.int64) * groups + last), 1 + groups**2
        )[1:]
        first, counts = (np.bincount(each[is_event], minlength=groups) for each in (self._group, last))
        is_hidden = MASK in by_first.cells or self._mask.are_few(np.r_[paths, np.abs(counts - first)]).any()
        cells = [MASK if is_hidden else f"{each:,}" for each in counts]
        return self._line(
            CURRENT, by_first.level, [MASK if by_first.cells[0] == MASK else f"{counts.sum():,}", *cells]
        )

    def covariate(self, each: Wanted) -> list[Line]:
        name, column = naming.of_column(self._model, each.column), self._frame[each.key]
        if each.role is Role.LEVEL or is_categorical(each, column.dtype):
            distinct, index = factorize(column.to_frame())
            place = {level: at for at, level in enumerate(self._order(each, distinct.to_series()))}
            codes = np.array([place[value] for value in distinct.to_series()])[index]
            return self._shares(name, list(map(text.label, place)), codes)
        if not column.dtype.is_temporal() and _is_indicator(column):
            return self._shares(name, ["no", "yes"], column.cast(pl.Int8).to_numpy())[1:]
        return [self._median(name, column, compared=True)]

    def _weights(self, members: slice | np.ndarray) -> np.ndarray | None:
        return None if self._weight is None else self._weight[members]

    def _tally(self, codes: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
        """The rows and their weights: (count, 1 + groups) each, with all rows first."""
        groups = max(len(self.headings), 1)
        cells = codes.astype(np.min_scalar_type(count * groups)) * groups + self._group
        rows = np.bincount(cells, minlength=count * groups)
        weights = rows if self._weight is None else np.bincount(cells, self._weight, count * groups)
        first, second = (
            np.column_stack([each.sum(axis=1), each[:, : len(self.headings)]])
            for each in (rows.reshape(count, groups), weights.reshape(count, groups))
        )
        return first, second

    def _shares(
        self,
        name: str,
        levels: list[str],
        codes: np.ndarray,
        withheld: np.ndarray | None = None,
        compared: bool = True,
    ) -> list[Line]:
        rows, weights = self._tally(codes, len(levels))
        hidden = self._mask.hidden(codes, self._group, (len(levels), len(self.headings)), withheld)
        shares = weights / np.where(self._total > 0, self._total, np.nan)
        cells = np.where(self._total > 0, np.vectorize("{:,} ({:.1%})".format)(rows, shares), text.BLANK)
        return [
            self._line(
                name, level, line.tolist(), [(each, each * (1 - each)) for each in own[1:] if compared]
            )
            for level, line, own in zip(levels, np.where(hidden, MASK, cells), shares, strict=True)
        ]

    def _median(self, name: str, column: pl.Series, compared: bool = False) -> Line:
        values = column.to_frame("value").select(number_line("value", column.dtype)).to_series().to_numpy()
        parts = [(values[each], self._weights(each)) for each in self._members]
        moments = [summaries.moments(*each) for each in parts[1:] if compared and len(self.headings) == 2]
        found = (summaries.quartiles(*each) for each in parts)
        return self._quartiles(name, found, column.dtype.is_temporal(), moments)

    def _quartiles(
        self, name: str, found: Iterator[np.ndarray], dated: bool, moments: Sequence[tuple[float, float]] = ()
    ) -> Line:
        cells = []
        for three, size in zip(found, self._size, strict=True):
            shown = [NOT_REACHED if np.isnan(each) else text.position(each, dated) for each in three]
            cell = NOT_REACHED if np.isnan(three).all() else "{} ({}, {})".format(*shown)
            cells.append(cell if size else text.BLANK)
        return self._line(name, MEDIAN, cells, moments)

    def _line(
        self, name: str, level: str, cells: list[str], moments: Sequence[tuple[float, float]] = ()
    ) -> Line:
        """`moments` are the groups' means and variances. Their difference would give a hidden share away."""
        cells, difference = (
            [cell if shown else MASK for cell, shown in zip(cells, self._shown, strict=True)],
            "",
        )
        if len(moments) == 2:
            value = summaries.standardized_difference(*moments)
            difference = MASK if MASK in cells else text.BLANK if np.isnan(value) else f"{value:z.3f}"
        return Line(name, level, cells, difference)


def _amount(value: float) -> str:
    return f"{value:,.6g}" if value < 1e5 else f"{value:,.0f}"


def _until_first_events(model: Model, frame: pl.DataFrame, rows: UsableRows) -> pl.DataFrame:
    """In the order of time."""
    subjects = SubjectRows(with_subjects(frame), rows.coding.rounding)
    refuse_overlaps(model, subjects.rows(subjects.overlaps))
    events = (pl.col("code") != CENSORED).cast(pl.Int64)
    return frame.sort("time").filter((events.cum_sum() - events).over("id") == 0)


def _one_row_each(spells: pl.DataFrame) -> pl.DataFrame:
    """A subject has the values of its first row and the end of its last; with its `last` group, and if it `moves`."""
    ends, current = ("time", "code"), pl.col("current")
    firsts = [pl.first(name) for name in spells.columns if name not in ("id", *ends)]
    return spells.group_by("id").agg(
        *firsts, *map(pl.last, ends), last=current.last(), moves=current.min() != current.max()
    )


def _is_indicator(column: pl.Series) -> bool:
    numbers = column.cast(pl.Int8) if column.dtype == pl.Boolean else column
    return ((numbers == 0) | (numbers == 1)).all()
