"""Group the strata into bands whose baselines' tables fit in memory, and send each band its rows."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import polars as pl

from bvcr.backends.budget import show_size
from bvcr.backends.pieces import PiecedTable, Route
from bvcr.cohort.grouping import factorize, positions
from bvcr.errors import ModelError
from bvcr.estimation.record import FitRecord
from bvcr.kernels.hashing import scramble
from bvcr.kernels.influence import TABLE_WIDTH
from bvcr.kernels.padding import LANES, padded
from bvcr.prediction import blocks
from bvcr.prediction.baseline import kept_baselines
from bvcr.prediction.population import Population
from bvcr.prediction.workspace import Workspace, subject_hashes

ENTRY_BYTES = 120  # of keys, orders and indexes, while the tables are built
USEFUL_SPLIT = 0.75  # halving the curves of one stratum must bring their tables down to this share


@dataclass(frozen=True)
class TableSizes:
    """Roughly what `Curves` holds for each stratum: the baselines' entries, those with the blocks' lines, and bytes."""

    entries: np.ndarray
    lines: np.ndarray
    size: np.ndarray

    @classmethod
    def of(cls, fitted: FitRecord, errors: bool) -> "TableSizes":
        codes = np.arange(count_strata(fitted) + 1)
        entries = sum(
            np.diff(np.searchsorted(each.stratum, codes.astype(each.stratum.dtype)))
            for each in kept_baselines(fitted)
        ) + np.zeros(len(codes) - 1)
        designs, causes = [each.estimate.design for each in fitted.causes], len(fitted.causes)
        exposures, shapes = max(each.slots - each.constant_slots for each in designs), LANES + causes - 1
        leaf = np.maximum(np.sqrt(entries) / blocks.LEAF_DIVISOR, 2**blocks.FEWEST_LEAF_BITS)
        count = np.where(entries > blocks.DIRECT_STEPS, 2 * entries / leaf, 0)
        lines = entries + count * causes * shapes
        values = causes * (
            entries * (exposures + 1) + count * (2 * LANES * exposures + (causes + 1) * shapes**2)
        )
        columns = padded(max(each.size for each in designs) + 2 * LANES, TABLE_WIDTH) if errors else 0
        return cls(entries, lines, 8 * (values + lines * columns) + ENTRY_BYTES * entries)

    def with_more(self, values_per_line: float) -> "TableSizes":
        return TableSizes(self.entries, self.lines, self.size + 8 * values_per_line * self.lines)


def count_strata(fitted: FitRecord) -> int:
    return 1 if fitted.strata is None else fitted.strata.height


def refuse_large_tables(size: float, limit: float) -> None:
    if size > limit:
        raise ModelError(
            f"The baselines that some rows need at once take about {show_size(size)}, but the memory leaves "
            f"{show_size(limit)} for them. Allow more memory, or fit again with the times rounded."
        )


@dataclass(frozen=True)
class Band:
    """Strata whose rows all lie in this band's pieces, which follow one another."""

    number: int
    strata: np.ndarray
    is_one_piece: bool


def arrange(
    space: Workspace,
    pieces: PiecedTable,
    fitted: FitRecord,
    sizes: TableSizes,
    strata: np.ndarray,
    keys: Sequence[str],
    by_subject: bool = False,
) -> tuple[PiecedTable, list[Band]]:
    """The rows in pieces that each need few of these `strata`, and each piece's band.

    `keys` are the strata columns that the rows have. Strata that are alike in those form a *family*, which is
    never divided. With `by_subject`, a subject stays in one piece, and may also need strata outside its band.
    """
    is_cheap = (
        sizes.size[strata].sum() <= space.table_room and sizes.entries[strata].sum() <= space.piece_rows
    )
    if space.is_whole or fitted.strata is None or not keys or is_cheap:
        return pieces, [Band(0, strata, pieces.count == 1)] * pieces.count
    table, family = factorize(fitted.strata.select(keys)[strata])
    families = _Families(table, by_subject)
    rows = sum(counts for _, counts in pieces.results(families.tally)) + np.zeros(
        table.height + 1, dtype=np.int64
    )
    size = np.bincount(family, sizes.size[strata], len(rows))
    band = _pack(rows, size, space.piece_rows, space.table_room)
    spread = np.ceil(np.bincount(band, rows) / space.piece_rows).clip(min=1).astype(np.int64)
    used = rows[family] > 0
    order = np.argsort(band[family[used]], kind="stable")
    members = np.split(
        strata[used][order], np.searchsorted(band[family[used]][order], np.arange(1, len(spread)))
    )
    # A band of rows without a fitted stratum gets one all the same, since the tables cannot be empty.
    bands = [Band(at, own if len(own) else strata[:1], spread[at] == 1) for at, own in enumerate(members)]
    choose = partial(families.choose, first=(np.cumsum(spread) - spread)[band], spread=spread[band])
    return pieces.regroup(Route(int(spread.sum()), choose)), [
        each for each in bands for _ in range(spread[each.number])
    ]


def _pack(rows: np.ndarray, size: np.ndarray, most_rows: int, room: float) -> np.ndarray:
    """Each family's band. A band is one piece, unless it is one family with too many rows for that."""
    band, number, held, taken = np.zeros(len(rows), dtype=np.int64), 0, 0, 0.0
    for family in np.flatnonzero(rows):
        if held and (held + rows[family] > most_rows or taken + size[family] > room):
            number, held, taken = number + 1, 0, 0.0
        band[family], held, taken = number, held + rows[family], taken + size[family]
    return band


@dataclass(frozen=True)
class _Families:
    """One more than the table has, for the rows whose stratum is missing or was not fitted."""

    table: pl.DataFrame
    by_subject: bool

    def tally(self, frame: pl.DataFrame, run: object) -> np.ndarray:
        return np.bincount(self._of_rows(frame)[0], minlength=self.table.height + 1)

    def choose(self, frame: pl.DataFrame, first: np.ndarray, spread: np.ndarray) -> np.ndarray:
        family, hashes = self._of_rows(frame)
        return first[family] + (scramble(hashes) >> np.uint64(1)).astype(np.int64) % spread[family]

    def _of_rows(self, frame: pl.DataFrame) -> tuple[np.ndarray, np.ndarray]:
        """The rows' families, and numbers that are equal for rows that must stay together."""
        family = positions(frame.select(self.table.columns), self.table).fill_null(self.table.height)
        if not self.by_subject:
            return family.to_numpy(), frame["row"].to_numpy().astype(np.uint64)
        hashes = subject_hashes(frame)
        lowest = pl.DataFrame({"family": family, "subject": hashes}).select(
            pl.col("family").min().over("subject")
        )
        return lowest.to_series().to_numpy(), hashes


def curve_bands(population: Population, size: np.ndarray, room: float, limit: float) -> Iterator[slice]:
    """Consecutive curves whose strata's tables fit in the room, as far as they can be divided."""

    def needed(curves: slice) -> float:
        return size[np.flatnonzero(np.bincount(population.stratum[population.rows_of(curves)]))].sum()

    def divided(curves: slice) -> Iterator[slice]:
        if (whole := needed(curves)) > room and curves.stop - curves.start > 1:
            changes = np.flatnonzero(np.diff(population.stratum[population.first[curves]])) + 1
            middle = curves.start + int(
                changes[len(changes) // 2] if len(changes) else (curves.stop - curves.start) // 2
            )
            halves = slice(curves.start, middle), slice(middle, curves.stop)
            if len(changes) or max(map(needed, halves)) < USEFUL_SPLIT * whole:
                yield from (each for half in halves for each in divided(half))
                return
        refuse_large_tables(whole, limit)
        yield curves

    everything = slice(0, len(population))
    return iter([everything]) if size.sum() <= room else divided(everything)
