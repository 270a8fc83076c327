"""The fits on which every back end must agree with the one in memory."""

import warnings
from dataclasses import is_dataclass, replace

import numpy as np
import polars as pl
from polars.testing import assert_frame_equal

from bvcr import CrossValidation, FitWarning, Model, Penalty, Smooth, Spline, Varying
from tests.helpers.cases import SMALL, assert_close, random_table

ROWS = 3_000
LINEAR = Spline(size=3, degree=1)
PLAIN = Model(
    time="time",
    event="event",
    varying=[Varying("flag", "x", LINEAR, LINEAR)],
    fixed=["age", "group"],
    strata="site",
)
FULL = replace(
    PLAIN,
    fixed=["age", "group", Smooth("dose", SMALL)],
    strata=["site", "sex"],
    entry="entry",
    weights="weight",
    offset="offset",
    cluster="patient",
    ties="efron",
)
ONE_CAUSE = replace(PLAIN, causes=[1])
FRAIL = replace(ONE_CAUSE, frailty="clinic")
GRID = [Penalty(0.1, 0.1), Penalty(3.0, 1.0)]
FITS = {
    "unpenalized": (PLAIN, None),
    "every option": (FULL, None),
    "auto": (replace(FULL, causes=[2]), "auto"),
    "fine-gray": (replace(ONE_CAUSE, hazard="subdistribution", weights="weight", censoring_by="sex"), None),
    "fine-gray with every option": (
        replace(FULL, causes=[2], entry=None, hazard="subdistribution", censoring_by="group"),
        "auto",
    ),
    "frailty": (FRAIL, None),
    "background": (replace(ONE_CAUSE, fixed=["x", "group"], background=True), Penalty(1, 1)),
    "dose": (replace(ONE_CAUSE, varying=[Varying("flag", "amount", LINEAR, LINEAR)]), None),
    "fold column": (ONE_CAUSE, CrossValidation("fc", folds="part", grid=GRID)),
    "folds of clusters": (replace(FULL, causes=[1]), CrossValidation("uc", folds=2, grid=GRID)),
    **{
        name: (ONE_CAUSE, CrossValidation(name, folds=2, grid=GRID))
        for name in ("fc", "cfc", "uc", "dr", "gcv")
    },
}
# For `lopsided`, whose two large strata are split, as is the one stratum of a model that has none.
SPLIT_FITS = {
    "no strata": (replace(PLAIN, strata=None), None),
    "every option": (replace(FULL, strata="site"), None),
    "auto": (replace(FULL, strata=None, causes=[2]), "auto"),
    "gcv": (ONE_CAUSE, CrossValidation("gcv", grid=GRID)),
    "background": (replace(ONE_CAUSE, strata=None, fixed=["x"], background=True), Penalty(1, 1)),
    "subjects": (replace(ONE_CAUSE, strata=None, id="stay"), None),
    "fine-gray": (replace(ONE_CAUSE, strata=None, hazard="subdistribution", weights="weight"), None),
    "fine-gray with every option": (
        replace(FULL, strata="site", causes=[2], entry=None, hazard="subdistribution", censoring_by="group"),
        "auto",
    ),
    "frailty": (replace(FRAIL, strata=None), "auto"),
    "frailty with every option": (
        replace(FULL, strata="site", causes=[1], frailty="clinic"),
        None,
    ),
}


def lopsided():
    """Two strata have a third of the rows each, and lie among small ones."""
    third = pl.int_range(ROWS) % 3
    site = (
        pl.when(third == 0).then(pl.lit("site 3")).when(third == 1).then(pl.lit("site 7")).otherwise("site")
    )
    return extract().with_columns(site=site, stay=pl.int_range(ROWS))


def extract():
    """`group` is an Enum. `age` is missing in the last rows and `x` in the first, so the counts come out of order."""
    row = pl.int_range(ROWS)
    return random_table(5, ROWS, strata=12).with_columns(
        pl.format("site {}", "site").alias("site"),
        pl.col("group").cast(pl.Enum(["c", "a", "b"])),
        pl.when(row < ROWS - 4).then("age").alias("age"),
        pl.when(row > 2).then(pl.col("x") ** 2).alias("x"),
        pl.when(row == 1_500).then(0.0).otherwise("weight").alias("weight"),
        pl.col("time").clip(upper_bound=16),
        pl.col("entry").clip(upper_bound=10),
        part=row % 2,
        amount=pl.when(pl.col("flag") == 1).then("age"),
        clinic=(row * 7 + (pl.col("event") == 1) * (row % 5)) % (13 + 7 * (pl.col("event") == 1)),
    )


def write_files(table, folder, suffix="parquet"):
    folder.mkdir()
    for number, piece in enumerate(table.iter_slices(1_100)):
        getattr(piece, f"write_{suffix}")(folder / f"{number}.{suffix}")
    return folder


def quiet_fit(model, data, penalty=None, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FitWarning)
        return model.fit(data, penalty=penalty, progress=False, **options)


def assert_same_fit(got, expected):
    assert got.warnings == expected.warnings
    assert got._fitted.data == expected._fitted.data  # the counts and the fingerprint
    for table in ("statistics", "tuning", "baseline"):
        assert_frame_equal(getattr(got, table)(), getattr(expected, table)(), rel_tol=1e-8, abs_tol=1e-12)
    for cause in expected.causes:
        assert np.isfinite(expected[cause].params).all()
        assert_close(got[cause].params, expected[cause].params, 1e-8)
        assert_close(got[cause].covariance, expected[cause].covariance, 1e-8)
        assert_same_arrays(*(fit._fitted.cause(cause).baseline for fit in (got, expected)))
        if expected._fitted.model.frailty:
            assert expected._fitted.cause(cause).estimate.frailty.variance > 0
            assert_same_arrays(*(fit._fitted.cause(cause).estimate.group_effects for fit in (got, expected)))
    for term, support in expected._fitted.support.items():
        assert np.array_equal(got._fitted.support[term].cells, support.cells)


def assert_same_arrays(got, expected):
    for name, value in vars(expected).items():
        if is_dataclass(value):
            assert_same_arrays(getattr(got, name), value)
        else:
            finite = np.isfinite(value)
            assert np.array_equal(np.isfinite(getattr(got, name)), finite)
            assert_close(getattr(got, name)[finite], value[finite], 1e-8)
