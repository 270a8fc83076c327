"""Text files are read a block at a time, gzipped or not."""

import gzip
import io
import pickle
import weakref

import polars as pl
import pytest
from polars.testing import assert_frame_equal

from bvcr import DataError
from bvcr.reading import collect, delimited, scan, text_blocks
from bvcr.reading.roles import Role, Wanted
from bvcr.runtime import progress
from tests.helpers.backends import ONE_CAUSE, assert_same_fit, extract, quiet_fit

WANTED = [Wanted("label", Role.IDENTIFIER), Wanted("number", Role.NUMBER)]


@pytest.fixture
def packed(tmp_path):
    path = tmp_path / "rows.csv.gz"
    path.write_bytes(gzip.compress(extract().write_csv().encode(), compresslevel=0))
    return path


def test_a_gzip_file_streams_and_leaves_nothing(packed, monkeypatch):
    expected = quiet_fit(ONE_CAUSE, packed)
    monkeypatch.setattr(delimited, "_BLOCK_BYTES", 100_000)
    assert_same_fit(quiet_fit(ONE_CAUSE, packed, memory="1MB", scratch=packed.parent), expected)
    assert list(packed.parent.iterdir()) == [packed]


def test_a_block_may_start_like_a_packed_file(tmp_path, monkeypatch):
    monkeypatch.setattr(delimited, "_BLOCK_BYTES", 1)
    labels = ["a", "x^2", "b", "two\nlines", "c"]
    table = pl.DataFrame({"label": labels, "number": range(5)})
    text = table.write_csv().encode()
    (tmp_path / "members.csv.gz").write_bytes(gzip.compress(text[:20]) + gzip.compress(text[20:]))
    found = collect(scan(tmp_path / "members.csv.gz", WANTED).frame)
    assert found.rows() == table.rows()


def test_slices_and_filters_see_the_right_rows(tmp_path, monkeypatch):
    monkeypatch.setattr(delimited, "_BLOCK_BYTES", 500)
    pl.select(label=pl.format("n{}", pl.int_range(900)), number=pl.int_range(900)).write_csv(
        tmp_path / "a.csv"
    )
    frame = scan(tmp_path / "a.csv", WANTED).frame
    whole, odd = collect(frame).lazy(), pl.col("number:number") % 2 == 1
    for query in (
        lambda rows: rows.slice(450, 200),
        lambda rows: rows.head(300).filter(odd),
        lambda rows: rows.filter(odd).head(300),
        lambda rows: rows.select(pl.len()),
    ):
        for engine in ("streaming", "in-memory"):
            assert_frame_equal(query(frame).collect(engine=engine), query(whole).collect())


def test_stacked_files_are_read_one_at_a_time(tmp_path, monkeypatch):
    for part, text in enumerate(["number\n0\n", "number,x\n1,a\n2,b\n", "x;number\nc;3\nd;4\n"]):
        (tmp_path / f"label={part}").mkdir()
        (tmp_path / f"label={part}" / "rows.csv.gz").write_bytes(gzip.compress(text.encode()))
    frame, events, tables = scan(tmp_path, WANTED).frame, [], text_blocks.TextBlocks.tables

    def watched(*given):
        events.append("open")
        yield from tables(*given)
        events.append("close")

    monkeypatch.setattr(text_blocks.TextBlocks, "tables", watched)
    assert frame.collect(engine="streaming").rows() == list(zip("01122", range(5), strict=True))
    assert events == ["open", "close"] * 2


def test_polars_does_not_finalize_a_reading_that_it_drops(monkeypatch):
    monkeypatch.setattr(text_blocks, "_batches", lambda *_: (each for each in "ab"))
    source = text_blocks._TextSource([], [])
    assert weakref.ref(source(None, None, None, None))() is not None
    assert pickle.loads(pickle.dumps(source))._arguments == ([], [])


@pytest.mark.parametrize("threads", [2, 16])
def test_the_batches_that_polars_queues_shrink_with_its_threads(threads, monkeypatch):
    monkeypatch.setattr(pl, "thread_pool_size", lambda: threads)
    monkeypatch.setattr(text_blocks, "AHEAD_BYTES", 2e6)
    source = text_blocks.TextBlocks(
        lambda: (b"a,1\n" * 50_000 for _ in "ab"), ",", 2, True, 100_000, False, {"a": 0, "b": 1}
    )
    heights = [
        batch.height for batch in text_blocks._batches([source], ["a", "b"], None, None, None, 100_000)
    ]
    assert sum(heights) == 100_000 and 10 * threads * max(heights) * 32 <= 2e6


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda content: content[:200], "is cut short"),
        (lambda content: content[: len(content) // 2], "is cut short"),
        (lambda content: content[:-3], "is cut short"),
        (lambda content: content[:-6] + b"abcdef", "is damaged .CRC check failed"),
        (lambda content: content[:100_000] + b",,,," + content[100_004:], "is damaged .CRC check failed"),
        (lambda content: content[:10] + b"\xff" + content[11:], "is damaged"),
    ],
)
def test_damage_is_named(damage, message, packed, monkeypatch):
    monkeypatch.setattr(delimited, "_BLOCK_BYTES", 10_000)
    packed.write_bytes(damage(packed.read_bytes()))
    with pytest.raises(DataError, match=f"The gzip file .*rows.csv.gz {message}"):
        quiet_fit(ONE_CAUSE, packed)


def test_progress_follows_the_fits_choice_or_the_terminal(packed, monkeypatch):
    class Terminal(io.StringIO):
        def isatty(self):
            return True

    def shown(call):
        monkeypatch.setattr("sys.stderr", terminal := Terminal())
        call()
        return terminal.getvalue()

    monkeypatch.setattr(progress, "QUIET_SECONDS", 0)
    with pytest.warns(match="Dropped"):
        assert "reading rows.csv.gz (100%)" in shown(lambda: ONE_CAUSE.fit(packed, None, progress=True))
    assert shown(lambda: quiet_fit(ONE_CAUSE, packed)) == ""
    fit = quiet_fit(ONE_CAUSE, packed)
    with pytest.warns(match="Dropped"):
        assert "reading rows.csv.gz" in shown(lambda: fit.profile(packed))
