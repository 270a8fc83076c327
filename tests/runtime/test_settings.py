"""Settings of the whole process are left as the user has them, however threads overlap."""

import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import matplotlib
import polars as pl
import pytest

from bvcr import DataError
from bvcr.backends import chunks, scratch
from bvcr.cohort.clean import Columns
from bvcr.reading import scan
from bvcr.report import figures
from tests.helpers.backends import ONE_CAUSE, extract, quiet_fit

pytestmark = pytest.mark.filterwarnings("ignore::bvcr.FitWarning")


@pytest.mark.parametrize("users_size", [None, 12_345])
def test_overlapping_readers_restore_polars_and_keep_the_users_changes(users_size):
    columns = Columns.to_fit(ONE_CAUSE)
    rows = chunks.RowRange(scan(extract(), columns.wanted).frame, columns)
    with pl.Config(streaming_chunk_size=users_size):
        before = pl.Config.state()
        first, second = rows.chunks(), rows.chunks()
        next(first), next(second)
        pl.Config.set_tbl_rows(3)
        reading = pl.Config.state()
        list(first)
        assert pl.Config.state() == reading
        list(second)
        assert pl.Config.state() == before | {"POLARS_FMT_MAX_ROWS": "3"} != reading


@pytest.mark.parametrize("step", [(chunks, "take_survey"), (scratch, "append_to")])
def test_an_error_that_is_kept_does_not_keep_polars_changed(step, monkeypatch):
    def fail(*arguments):
        raise DataError("bad")

    before = pl.Config.state()
    monkeypatch.setattr(*step, fail)
    with pytest.raises(DataError) as kept:
        quiet_fit(ONE_CAUSE, extract(), memory="1MB")
    assert kept.tb and pl.Config.state() == before


@pytest.fixture(scope="module")
def fit():
    return quiet_fit(ONE_CAUSE, extract().with_columns(pl.col("group").cast(str) + "群"))


def report(fit, path):
    fit.report(path)
    return path.read_bytes()


def test_reports_in_threads_are_those_made_alone_and_change_no_setting(fit, tmp_path):
    alone = report(fit, tmp_path / "alone.html")
    with matplotlib.rc_context({"font.size": 23, "lines.linewidth": 7}), ThreadPoolExecutor(3) as pool:
        warnings.filterwarnings("error", "Glyph")
        settings, filters = dict(matplotlib.rcParams.copy()), list(warnings.filters)
        made = list(pool.map(lambda number: report(fit, tmp_path / f"{number}.html"), range(3)))
        assert [each == alone for each in made] == [True] * 3
        assert dict(matplotlib.rcParams.copy()) == settings and warnings.filters == filters


def test_what_the_user_sets_during_a_report_stays(fit, tmp_path, monkeypatch):
    def change():
        matplotlib.rcParams["savefig.dpi"] = 321
        warnings.filterwarnings("ignore", "the user's own")

    def plot_meanwhile(*arguments, plot=figures.plot, **options):
        (thread := threading.Thread(target=change)).start()
        thread.join()
        return plot(*arguments, **options)

    monkeypatch.setattr(figures, "plot", plot_meanwhile)
    with matplotlib.rc_context({"font.size": 23}):
        fit.report(tmp_path / "report.html")
        assert (matplotlib.rcParams["savefig.dpi"], matplotlib.rcParams["font.size"]) == (321, 23)
        assert warnings.filters[0][1].pattern == "the user's own"
