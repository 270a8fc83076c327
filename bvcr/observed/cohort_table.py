"""`bvcr.describe`: who was studied, as a paper's first table."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np
import polars as pl

from bvcr.cohort.clean import Columns
from bvcr.cohort.coding import CENSORED, stratum_codes
from bvcr.cohort.days import number_line
from bvcr.cohort.grouping import factorize
from bvcr.cohort.people import count_distinct, person_hashes
from bvcr.cohort.subjects import SubjectRows, refuse_overlaps, with_subjects
from bvcr.cohort.survey import is_categorical
from bvcr.errors import DataError
from bvcr.model import Model
from bvcr.model.types import Data, Label
from bvcr.notes import MASK
from bvcr.observed.groups import By, UsableRows, group_keys, read_usable
from bvcr.reading import roles
from bvcr.reading.roles import Role, Wanted
from bvcr.results import naming, text
from bvcr.results.masking import Counts, check_min_cell, hidden_levels, mask_counts

MOST_GROUPS = 12
QUARTILES = np.array([0.5, 0.25, 0.75])
MEDIAN = "median (quartiles)"

Line = tuple[str, ...]  # a characteristic, its level, and a cell for all rows and then for each group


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
    cohort = _Tabulation(model, rows, by, min_cell)
    lines = [*cohort.sizes(), *cohort.follow_up()]
    described = {each.column for each in by.values()}
    for each in roles.source_columns(model, roles.predictor_columns(model)):
        if each.column not in described and each.column != model.offset:
            described.add(each.column)
            lines += cohort.covariate(each, levels.get(each.key))
    names = ["characteristic", "level", "All", *cohort.headings]
    return pl.DataFrame(lines, schema=dict.fromkeys(names, pl.String), orient="row")


class _Tabulation:
    """Counts are of rows or subjects. Percentages and quartiles are weighted."""

    def __init__(self, model: Model, rows: UsableRows, by: dict[str, Wanted], min_cell: int | None) -> None:
        self._model, self._outcomes, self._min_cell = model, rows.coding.outcomes, min_cell
        frame = rows.frame.with_columns(code=self._outcomes.codes(rows.frame["outcome"]))
        self._frame = frame = _one_row_each(model, frame, rows) if model.id else frame
        groups = factorize(frame.select(each.key for each in by.values()))[0].sort(pl.all()) if by else None
        if groups is not None and groups.height > MOST_GROUPS:
            raise DataError(
                f"by makes {groups.height:,} groups, and a table holds {MOST_GROUPS}. Group its values."
            )
        self.headings = [
            ", ".join(
                f"{naming.of_column(model, name)} = {value}" for name, value in zip(by, values, strict=True)
            )
            for values in ([] if groups is None else groups.iter_rows())
        ]
        self._group = stratum_codes(frame, groups).to_numpy().astype(np.uint8)
        self._weight = frame["weight"].to_numpy() if model.weights else None
        self._size, self._total = (each[0] for each in self._tally(np.zeros(frame.height, dtype=np.int64), 1))
        self._person = person_hashes(frame) if min_cell and model.cluster else None
        counts = count_distinct(
            self._person, frame["code"].to_numpy() - CENSORED, len(self._outcomes.causes) + 1
        )
        events = dict(zip(self._outcomes.causes, counts[1:].tolist(), strict=True))
        self._counts = mask_counts(
            Counts(frame.height, frame.height, 0, 0, {}, int(counts[0]), events), min_cell
        )
        # Levels add up to their column's size. So a hidden size takes its column along, and a small group all groups.
        least = check_min_cell(min_cell)
        people = self._people(np.zeros(frame.height, dtype=np.int64), self._size[None])[0]
        self._shown = np.r_[True, np.full(len(self.headings), people.min() >= least)]
        self._shown &= self._counts.rows is not None and people[0] >= least

    def sizes(self) -> Iterator[Line]:
        yield self._line("Subjects" if self._model.id else "Rows", "", [f"{each:,}" for each in self._size])
        if self._weight is not None:
            yield self._line(
                "Sum of weights",
                "",
                [f"{each:,.6g}" if each < 1e5 else f"{each:,.0f}" for each in self._total],
            )

    def follow_up(self) -> Iterator[Line]:
        model, counts = self._model, self._counts
        if model.entry:
            yield self._median("Entry", self._frame["entry"])
        yield self._median(naming.of_time(model), self._frame["time"])
        names = ["censored", *(naming.of_cause(model, cause) for cause in self._outcomes.causes)]
        withheld = np.array([each is None for each in (counts.censored, *counts.events.values())])
        lines = self._shares("Outcome", names, self._frame["code"].to_numpy() - CENSORED, withheld)
        yield from [*lines[1:], *lines[: self._outcomes.censored is not None]]

    def covariate(self, each: Wanted, order: Sequence[Label] | None) -> list[Line]:
        name, column = naming.of_column(self._model, each.column), self._frame[each.key]
        if each.role is Role.LEVEL or is_categorical(each, column.dtype):
            distinct, index = factorize(column.to_frame())
            values = distinct.to_series().to_list()
            levels = [level for level in order or distinct.to_series().sort() if level in values]
            place = {level: position for position, level in enumerate(levels)}
            return self._shares(
                name, list(map(str, levels)), np.array([place[each] for each in values])[index]
            )
        if not column.dtype.is_temporal() and _is_indicator(column):
            return self._shares(name, ["no", "yes"], column.cast(pl.Int8).to_numpy())[1:]
        return [self._median(name, column)]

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

    def _people(self, codes: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """For masking: the distinct clusters, if there are any, in the cells whose `rows` are from `_tally`."""
        if self._person is None:
            return rows
        count, groups = len(rows), max(len(self.headings), 1)
        cells = count_distinct(self._person, codes.astype(np.int64) * groups + self._group, count * groups)
        overall = count_distinct(self._person, codes, count)
        return np.column_stack([overall, cells.reshape(count, groups)[:, : len(self.headings)]])

    def _shares(
        self, name: str, levels: list[str], codes: np.ndarray, withheld: np.ndarray | None = None
    ) -> list[Line]:
        rows, weights = self._tally(codes, len(levels))
        hidden = hidden_levels(self._people(codes, rows), self._min_cell, withheld)
        cells = np.where(hidden, MASK, np.vectorize("{:,} ({:.1%})".format)(rows, weights / self._total))
        return [self._line(name, level, line.tolist()) for level, line in zip(levels, cells, strict=True)]

    def _median(self, name: str, column: pl.Series) -> Line:
        values = column.to_frame("value").select(number_line("value", column.dtype)).to_series().to_numpy()
        members = [slice(None), *(self._group == each for each in range(len(self.headings)))]
        found = (
            _quartiles(values[each], None if self._weight is None else self._weight[each]) for each in members
        )
        dated = column.dtype.is_temporal()
        cells = ["{} ({}, {})".format(*(text.position(each, dated) for each in three)) for three in found]
        return self._line(name, MEDIAN, cells)

    def _line(self, name: str, level: str, cells: list[str]) -> Line:
        return name, level, *(cell if shown else MASK for cell, shown in zip(cells, self._shown, strict=True))


def _one_row_each(model: Model, frame: pl.DataFrame, rows: UsableRows) -> pl.DataFrame:
    """A subject has the values of its first row, and is followed to its first event."""
    subjects = SubjectRows(with_subjects(frame), rows.coding.rounding)
    refuse_overlaps(model, subjects.rows(subjects.overlaps))
    events, ends = (pl.col("code") != CENSORED).cast(pl.Int64), ("time", "code")
    followed = frame.sort("time").filter((events.cum_sum() - events).over("id") == 0)
    names = [name for name in frame.columns if name not in ("id", *ends)]
    return followed.group_by("id").agg(*(pl.first(name) for name in names), *(pl.last(name) for name in ends))


def _is_indicator(column: pl.Series) -> bool:
    numbers = column.cast(pl.Int8) if column.dtype == pl.Boolean else column
    return ((numbers == 0) | (numbers == 1)).all()


def _quartiles(values: np.ndarray, weights: np.ndarray | None) -> np.ndarray:
    """The inverse of the distribution function, and where that is flat the middle; so weights act as copies."""
    if weights is None:
        places, ordered = QUARTILES * len(values), np.sort(values)  # which is faster than `np.quantile`
        return np.mean([ordered[np.ceil(places).astype(int) - 1], ordered[places.astype(int)]], axis=0)
    order = np.argsort(values)
    shares = np.cumsum(weights[order]) / weights.sum()
    sides = (np.searchsorted(shares, QUARTILES + slack) for slack in (-1e-12, 1e-12))
    return np.mean([values[order[each]] for each in sides], axis=0)
