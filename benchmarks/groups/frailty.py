"""What a frailty costs in place of the strata, and against the peer's frailty model."""

from collections.abc import Iterator

import numpy as np
import polars as pl

from benchmarks import peer
from benchmarks.case import Case, footprint, workload
from benchmarks.figure import Figure, ratio
from benchmarks.measure import best_time, timed

PEER_ROWS = 30_000  # the peer does not finish all rows in four minutes
HOSPITALS, NEARBY, FAR = 3_000, 6, 0.05


def with_frailty(case: Case, column: str = "facility") -> Case:
    return case.changed(strata=None, frailty=column)


def with_hospitals(case: Case) -> Case:
    """A payer's model but for its frailty: most stays are at a hospital near their facility, and a few anywhere."""
    random, rows = np.random.default_rng(0), case.table.height
    facility = case.table["facility"].rank("dense").to_numpy().astype(np.int64)
    near = facility * HOSPITALS // facility.max() + random.geometric(0.5, rows).clip(max=NEARBY)
    hospital = np.where(random.random(rows) < FAR, random.integers(HOSPITALS, size=rows), near % HOSPITALS)
    # Censoring some events away gives the hospitals a variance of about 0.04.
    kept = random.random(rows) < random.gamma(25, 0.6 / 25, HOSPITALS)[hospital]
    outcome = pl.when(pl.Series(kept)).then(case.model.event).otherwise(pl.lit(case.model.censored))
    return case.changed(pl.Series("hospital", hospital), outcome, cluster="patient")


def fit_with_frailty(case: Case) -> None:
    with_frailty(case).fit()


def run(full: bool) -> Iterator[Figure]:
    case = workload("readmission")
    stratified_s = case.fit_seconds()
    for column, most in (("facility", 4), ("patient", None)):
        seconds = best_time(with_frailty(case, column).fit, 2 if most else 1)
        yield ratio(
            f"readmission, by {column}: time over a stratified fit",
            at_most=most,
            frailty_s=seconds,
            stratified_s=stratified_s,
            groups=case.table[column].n_unique(),
        )
    claims = with_hospitals(case)
    yield ratio(
        "readmission, with hospitals across the facilities: time over a fit without their frailty",
        at_most=6,
        frailty_s=best_time(claims.changed(frailty="hospital").fit, 2),
        stratified_s=claims.fit_seconds(),
    )
    peak = footprint("readmission", fit_with_frailty).peak
    yield Figure("readmission, by facility: peak", peak, "GB", at_most=1.5)

    small = with_frailty(workload("readmission", PEER_ROWS))
    plain = small.changed(varying=(), modifier=None, fixed=[*small.model.varying, *small.model.fixed])
    peer_s, theirs = timed(peer.from_table(plain))
    yield ratio(
        f"{PEER_ROWS:,} rows: speed-up on the peer", at_least=100, peer_s=peer_s, bvcr_s=plain.fit_seconds()
    )
    ours = plain.fit().coefficients()
    gaps = abs(ours["estimate"].to_numpy() - theirs.coefficients[: ours.height]) / ours["se"].to_numpy()
    yield Figure(f"{PEER_ROWS:,} rows: largest difference from the peer's", gaps.max(), "se", at_most=0.05)
