"""`bvcr warm`: compile the kernels into the cache, by small analyses of every kind on simulated rows."""

import errno
from argparse import Namespace
from dataclasses import replace

import numpy as np
import polars as pl

from bvcr.cli import console
from bvcr.errors import keeping_warnings
from bvcr.fit import Fit
from bvcr.model import CrossValidation, Frailty, Model, Penalty, Smooth, Smoothing, Spline, Varying
from bvcr.observed.curves import incidence
from bvcr.runtime.compiled import announcing_compilation
from bvcr.runtime.kernel_cache import cache_folders, is_writable

ROWS = 3000
TIMES = (3, 10)
PENALTY = Penalty(1.0, 1.0)
FLAGS = [f"flag{index}" for index in range(12)]
NUMBERS = [f"number{index}" for index in range(20)]


def run(arguments: Namespace) -> int:
    """Only the first of the folders will do: a later run, perhaps of another user, may not see the others."""
    folder = cache_folders()[0]
    if not is_writable(folder):
        reason = "Cannot write the kernel cache here. Set NUMBA_CACHE_DIR to a folder that can be written"
        raise OSError(errno.EACCES, reason, str(folder))
    with announcing_compilation(), keeping_warnings():
        for tied in (True, False):
            _analyse(_rows(tied))
    console.tell(f"the kernels are in {folder}")
    return 0


def _rows(tied: bool) -> pl.DataFrame:
    random = np.random.default_rng(0)
    time = random.uniform(1, 30, ROWS)
    columns = {
        "time": time.round() if tied else time,
        "entry": random.integers(2, size=ROWS) / 2,
        "event": random.integers(3, size=ROWS),
        "exposed": random.integers(2, size=ROWS),
        "dose": random.normal(size=ROWS),
        "age": random.uniform(40, 90, ROWS),
        "day": random.integers(100, size=ROWS),
        "weight": random.uniform(1, 2, ROWS),
        "ward": random.choice(list("abcdefgh"), ROWS),
        "facility": random.integers(40, size=ROWS),
        "code": random.integers(250, size=ROWS).astype(str),
        "offset": 200.0 * (np.arange(ROWS) % 2),
        "patient": np.arange(ROWS),
    }
    columns |= {name: random.random(ROWS) < 0.1 for name in FLAGS}
    return pl.DataFrame(columns | {name: random.normal(size=ROWS) for name in NUMBERS})


def _analyse(rows: pl.DataFrame) -> None:
    plain = Model(time="time", event="event", fixed=["age", "ward"])
    size = Spline(size=4)
    surface = replace(plain, varying=[Varying("exposed", "day", size, size)])
    wide = replace(surface, fixed=["ward", Smooth("age"), *FLAGS, *NUMBERS], strata="facility")
    cases: list[tuple[Model, Smoothing]] = [
        (plain, None),
        (surface, "auto"),
        (replace(surface, varying=["exposed", "dose"], ties="efron"), PENALTY),
        (replace(surface, background=True), PENALTY),
        (replace(surface, fixed=["ward"]), PENALTY),  # rows that are alike are pooled
        (wide, PENALTY),
        (replace(wide, entry="entry", id="patient", cluster="facility", weights="weight"), PENALTY),
        (replace(surface, frailty=Frailty("facility", 0.2)), PENALTY),
        (replace(surface, hazard="subdistribution"), PENALTY),
    ]
    for model, penalty in cases:
        _ask(model.fit(rows, penalty, progress=False), rows)
    surface.fit(rows, CrossValidation("dr", folds=2, grid=[PENALTY]), progress=False)
    wide.fit(rows, PENALTY, progress=False, memory="1MB")
    replace(plain, fixed=["code"], strata="facility", causes=[1]).fit(
        rows, progress=False
    )  # sparse risk sets
    replace(surface, offset="offset").fit(rows, PENALTY, progress=False)  # risks that are out of range
    incidence(replace(plain, cluster="ward"), rows, "exposed", TIMES)


def _ask(fit: Fit, rows: pl.DataFrame) -> None:
    few = rows.head(200)
    for measure in ("incidence", "time_lost"):
        fit.predict(few, TIMES, measure=measure)
        fit.predict(few, TIMES, measure=measure, se=False)
        fit.standardize(few, {"exposed" if fit.model.varying else "age": [0, 1]}, TIMES, measure=measure)
    if fit.model.hazard == "cause-specific":
        fit.profile(rows, "facility")
        fit.score(rows, TIMES)
        for kind in ("martingale", "score", "schoenfeld"):
            fit.residuals(rows, kind)
        fit.proportional_hazards(rows)
