"""Shapes that defeat a shortcut, each against the peer's plain Cox fit. A cliff shows as a large ratio."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import polars as pl

from benchmarks import peer
from benchmarks.case import Case, workload
from benchmarks.figure import Figure, ratio

DAYS_PER_DAY = 122  # stretches 30 days to ten years


def with_entry(case: Case, entry: np.ndarray) -> Case:
    """Every second row enters late. Rows that leave before they enter are never seen."""
    entry[::2] = 0
    case = case.changed(pl.Series("entry", entry), entry="entry")
    return replace(case, table=case.table.filter(pl.col("entry") < pl.col(case.model.time)))


def awkward_cases(claims: Case, untied: Case) -> Iterator[tuple[str, Case]]:
    random = np.random.default_rng(0)
    rows = claims.table.height
    dense = [column + pl.Series(random.normal(0, 0.3, rows)) for column in peer.adjusters(claims)]
    dense = [column.alias(f"w{index}") for index, column in enumerate(dense)]
    yield "40 dense adjusters", claims.changed(*dense, fixed=[column.name for column in dense], reference={})

    yield "half exposed", claims.changed(pl.Series("covid", random.integers(2, size=rows, dtype=np.int8)))

    varying = ["covid", "peritoneal_dialysis", "coagulopathy", "dementia", "cancer"]
    fixed = [name for name in claims.model.fixed if name not in varying]
    yield "five bivariate terms", claims.changed(varying=varying, fixed=fixed)

    yield "200,000 strata", claims.changed(pl.Series("facility", np.arange(rows) % 200_000))

    days = DAYS_PER_DAY * claims.table["days"] - pl.Series(random.integers(DAYS_PER_DAY, size=rows))
    decade = with_entry(claims.changed(days), random.integers(15 * DAYS_PER_DAY, size=rows))
    yield "ten years of days, entry", decade
    yield "ten years of days, entry, one stratum", decade.changed(strata=None)

    yield "continuous, entry", with_entry(untied, random.uniform(0, 1, untied.table.height))


def run(full: bool) -> Iterator[Figure]:
    for name, case in awkward_cases(workload("readmission"), workload("continuous", 500_000)):
        yield ratio(
            f"{name}: time over plain Cox",
            bvcr_s=case.fit_seconds(),
            peer_s=peer.seconds(peer.from_table(case)),
            rows=case.table.height,
        )
