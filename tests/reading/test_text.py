"""Text files as people save them give the clean file's values, or a message with the fix."""

import gzip
import pickle
import re
from datetime import date, datetime, timedelta

import polars as pl
import pytest

from bvcr import DataError, ModelError, Source
from bvcr.reading import collect, column_names, scan
from bvcr.reading.roles import Role, Wanted

CLEAN = """facility,days,outcome,covid,left_on,age,site
012500,3,none,0,2020-03-15,60.5,Zürich
12500,30,death,1,2020-04-01,,"New York, NY"
12E500,7,none,0,2020-12-31,-1.25,Zürich
"""
EXPECTED = {
    Wanted("facility", Role.IDENTIFIER): ["012500", "12500", "12E500"],
    Wanted("days", Role.DURATION): [3, 30, 7],
    Wanted("outcome", Role.OUTCOME): ["none", "death", "none"],
    Wanted("covid", Role.COVARIATE): [0, 1, 0],
    Wanted("left_on", Role.AXIS): [date(2020, 3, 15), date(2020, 4, 1), date(2020, 12, 31)],
    Wanted("age", Role.COVARIATE): [60.5, None, -1.25],
    Wanted("site", Role.COVARIATE): ["Zürich", "New York, NY", "Zürich"],
}
HEADER, BODY = CLEAN.split("\n", 1)
MARCH_15 = date(2020, 3, 15)


def separated(separator):
    return re.sub(",(?! NY)", separator, CLEAN)


SAME = {
    "clean": CLEAN,
    "bom": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "unmarked utf-16": separated("\t").encode("utf-16-le"),
    "gzip": gzip.compress(CLEAN.encode()),
    "gzipped utf-16": gzip.compress(CLEAN.encode("utf-16")),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "no final newline": CLEAN.strip(),
    "decimal commas": separated(";").replace(".", ","),
    "pipes": separated("|"),
    "declared separator": "sep=:\n" + separated(":"),
    "padding": separated("  ,  "),
    "title": "Discharges, by days\n\nExported,today\n" + CLEAN,
    "groups above the header": "who,when,what,,,about,\n" + CLEAN,
    "blank rows": f"{HEADER}\n\n" + BODY.replace("\n", "\n  \n") + ",,,,,,\n" * 2,
    "doubled carriage returns": CLEAN.replace("\n", "\r\r\n"),
    "a long note in an unused column": CLEAN.replace("\n", f",{'a' * 200_000}\r"),
    "trailing separators": f"{HEADER}\n" + BODY.replace("\n", ",\n"),
    "trailing separator in the header": f"{HEADER},\n{BODY}",
    "header case": f"{HEADER.upper().replace('_', ' ')}\n{BODY}",
    "label case": CLEAN.replace("7,none", "7, NONE ").replace("25,Zürich", "25,Zu\u0308rich"),
    "flags": CLEAN.replace(",0,", ",No,").replace(",1,", ",YES,"),
    "code page in an unused column": CLEAN.encode().replace(b"\n", b",\xe9\n"),
    "line break in an unused column": CLEAN.replace("\n", ',"a\n""b"""\n'),
    "inch mark in an unused column": CLEAN.replace("\n", ',5"\n'),
    **{
        f"missing {word}": CLEAN.replace(",,", f",{word},") for word in ("NA", ".", ".A", ".z", "n/a", "NULL")
    },
}


@pytest.fixture
def save(tmp_path):
    def save(content):
        path = tmp_path / "extract [1].csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return save


@pytest.fixture
def column(save):
    """Read one column of values in a role; give its values and the notes."""

    def column(values, role, **options):
        path = save("row\tx\n" + "".join(f"1\t{value}\n" for value in values))
        table = scan(Source(path, **options), [Wanted("x", role)])
        return collect(table.frame).to_series().to_list(), tuple(map(str, table.notes))

    return column


def read(data):
    table = collect(scan(data, list(EXPECTED)).frame)
    return {each: table[each.key].to_list() for each in EXPECTED}


@pytest.mark.parametrize("name", SAME)
def test_variants_give_the_clean_values(name, save):
    assert read(save(SAME[name])) == EXPECTED


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN.encode("cp1252"), "--encoding cp1252"),
        (CLEAN.replace('"', ""), "Line 3 .* has 8 fields"),
        (CLEAN[:-14], "Line 4 .* has 5 fields"),
        (CLEAN + "(3 rows affected)\n", "3 rows affected"),
        (CLEAN.replace('NY"', "NY"), "line 3 .* unmatched quote"),
        (CLEAN + "Total,40,,1,,59.25,\n", "row of totals"),
        (CLEAN.replace("days,", "dais,"), "Did you mean 'dais'"),
        (CLEAN.replace(",site", ",age"), "More than one column"),
        (separated(":").replace(", ", " "), "--separator|unmatched quote"),
        (gzip.compress(CLEAN.encode())[:-20], "cut short"),
        (b"\x07\x01\x02\x03\x04", "is not text"),
        ("", "is empty"),
    ],
    ids=range(12),
)
def test_broken_files_are_explained(content, message, save):
    with pytest.raises(DataError, match=message):
        read(save(content))


def test_options_settle_the_layout(save):
    content = ("facility,days\n" * 150 + separated(":")).encode("cp1252")
    assert read(Source(save(content), encoding="cp1252", separator=":", header_row=151)) == EXPECTED


def test_column_names_lie_below_the_title(save):
    assert column_names(save(SAME["title"])) == HEADER.split(",")


@pytest.mark.parametrize("name", ["clean", "bom", "gzip", "title", "blank rows", "decimal commas", "crlf"])
def test_regular_utf8_files_stay_on_disk_and_pickle(name, save):
    frame = pickle.loads(pickle.dumps(scan(save(SAME[name]), list(EXPECTED)).frame))
    assert "PYTHON SCAN" in frame.explain()
    assert frame.collect(engine="streaming").rows() == list(zip(*EXPECTED.values(), strict=True))


@pytest.mark.parametrize(
    ("text", "options"),
    [
        *((text, {}) for text in ("2020/3/15", "3/15/2020", "15.03.2020", "15MAR2020", "20200315")),
        *(
            (text, {})
            for text in ("15-Mar-2020", "March 15, 2020", "2020-03-15 00:00:00", "3/15/2020 12:00 AM")
        ),
        ("21989", {"date_format": "sas"}),
        ("43905", {"date_format": "excel"}),
        ("03152020", {"date_format": "mdy"}),
        ("2020075", {"date_format": "%Y%j"}),
        ("2020 day 075", {"date_format": "%Y day %j"}),
    ],
)
@pytest.mark.parametrize("role", [Role.AXIS, Role.DATE])
def test_dates(text, options, role, column):
    assert column([text, "."], role, **options) == ([MARCH_15, None], ())


def test_times_of_day_keep_the_wall_clock(column):
    written = ["2020-03-15T13:30:00-05:00", "15MAR2020:13:30:00", "2020-03-15 1:30 PM"]
    assert column(written, Role.AXIS) == ([datetime(2020, 3, 15, 13, 30)] * 3, ())
    values, notes = column(written, Role.DATE)
    assert values == [datetime(2020, 3, 15, 13, 30)] * 3
    assert "Only some dates" in notes[0]


def test_day_and_month_are_never_guessed(column):
    with pytest.raises(DataError, match="'03/04/2020'.*--date-format mdy"):
        column(["01/01/2020", "03/04/2020"], Role.AXIS)
    assert column(["03/04/2020"], Role.AXIS, date_format="dmy")[0] == [date(2020, 4, 3)]
    assert column(["03/04/2020", "03/15/2020"], Role.AXIS)[0] == [date(2020, 3, 4), MARCH_15]


def test_doubtful_readings_are_noted(column):
    for values, role, expected, note in [
        (["3/15/20"], Role.AXIS, [MARCH_15], "two-digit years"),
        (["43905"], Role.AXIS, [43905], "--date-format excel"),
        (["NA", "EU"], Role.COVARIATE, [None, "EU"], "read as missing"),
        (["a", "b", "9"], Role.COVARIATE, ["a", "b", "9"], "words and numbers"),
    ]:
        found, notes = column(values, role)
        assert found == expected
        assert note in notes[0]


def test_day_counts_spare_other_axes(column):
    assert column([64, 80], Role.AXIS, date_format="sas")[0] == [64, 80]
    assert column([1], Role.AXIS, date_format="sas", date_columns=["x"])[0] == [date(1960, 1, 2)]
    assert column([20200315], Role.AXIS, date_columns=[])[0] == [20200315]


@pytest.mark.parametrize(
    ("values", "role", "options", "expected"),
    [
        (["1,234.5", "−2", "1e3"], Role.NUMBER, {}, [1234.5, -2, 1000]),
        (["1.234,5", "1 000"], Role.NUMBER, {}, [1234.5, 1000]),
        (["1.234"], Role.NUMBER, {}, [1.234]),
        (["1.234"], Role.NUMBER, {"decimal": ","}, [1234]),
        (["1,234"], Role.NUMBER, {"decimal": ","}, [1.234]),
        (["1", "?", "-99.0", "NA"], Role.COVARIATE, {"missing": ["?", -99]}, [1, None, None, None]),
        (["TRUE", "false", ""], Role.COVARIATE, {}, [True, False, None]),
        (["N", "T"], Role.COVARIATE, {}, ["N", "T"]),
        (["0-17", "18-64", "65+"], Role.COVARIATE, {}, ["0-17", "18-64", "65+"]),
        (["None", "null", "Na", "."], Role.OUTCOME, {}, ["None", "null", "Na", None]),
        (["0", "1.0", "2"], Role.OUTCOME, {}, [0, 1, 2]),
        (["True", "FALSE"], Role.OUTCOME, {}, [True, False]),
        (["NA", "EU"], Role.CATEGORY, {"missing": []}, ["NA", "EU"]),
        (["10", "2"], Role.CATEGORY, {}, [10, 2]),
        (["01", "1"], Role.CATEGORY, {}, ["01", "1"]),
        (["White", "White "], Role.CATEGORY, {}, ["White"] * 2),
        (["aa", "Aa", "01", "1", "."], Role.LEVEL, {}, ["aa", "Aa", "01", "1", None]),
        ([" a1 ", "A1", "."], Role.IDENTIFIER, {}, ["a1", "A1", None]),
    ],
)
def test_values(values, role, options, expected, column):
    assert column(values, role, **options) == (expected, ())


@pytest.mark.parametrize(
    ("values", "role", "message"),
    [
        (["61", "unknown", "70"], Role.COVARIATE, "'unknown' in data row 2.*categorical="),
        (["1", "none"], Role.NUMBER, "'none' in data row 2"),
        (["<5", "<5", "<5", "7"], Role.COVARIATE, "'<5'"),
        (["61 kg", "70.5 kg"], Role.COVARIATE, "'61 kg'"),
        (["1,234", "12"], Role.NUMBER, "--decimal"),
        (["1.5", "1.25", "2,5"], Role.NUMBER, "'2,5'"),
        (["2020-03-15", "2020-02-30"], Role.AXIS, "'2020-02-30'.*not a date"),
        (["03/15/2020", "15/03/2020"], Role.AXIS, "not a date like the others"),
        (["20200315", "20200316", "99999999"], Role.AXIS, "'99999999' in data row 3"),
        (["2020-03-15"], Role.DURATION, r"Model\(start="),
        (["03/04/2020"], Role.COVARIATE, "holds dates"),
        (["home", "#REF!"], Role.OUTCOME, "formula error"),
    ],
)
def test_stray_values_are_shown(values, role, message, column):
    with pytest.raises(DataError, match=message):
        column(values, role)


def test_other_columns_prove_the_decimal_mark(save):
    wanted = [Wanted("a", Role.NUMBER), Wanted("b", Role.NUMBER)]
    assert collect(scan(save("a;b\n1.500;2,5\n"), wanted).frame).row(0) == (1500, 2.5)
    with pytest.raises(DataError, match="--decimal"):
        scan(save("a;b\n1.500;2\n"), wanted)


def test_late_values_count(column):
    early = [str(row) for row in range(250_000)]
    assert column([*early, "0.5"], Role.COVARIATE)[0][-2:] == [249_999, 0.5]
    assert column([*early, "0,5"], Role.COVARIATE)[0][-2:] == [249_999, 0.5]
    assert column([""] * 120_000 + ["a"], Role.COVARIATE)[0][-2:] == [None, "a"]
    with pytest.raises(DataError, match="'pending' in data row 250,001"):
        column([*early, "pending"], Role.COVARIATE)


def test_a_late_date_settles_the_order_among_many_distinct_times(column):
    moments = [datetime(2020, 3, 4) + timedelta(seconds=second) for second in range(30_000)]
    written = [f"{moment:%d/%m/%Y %H:%M:%S}" for moment in moments]
    assert column([*written, "15/03/2020"], Role.DATE)[0] == [*moments, datetime(2020, 3, 15)]
    with pytest.raises(DataError, match="more than one order"):
        column(written, Role.DATE)


def test_a_late_ragged_row_is_found_whichever_columns_are_used(save):
    rows = pl.DataFrame({"a": range(400_000), "b": "x,\ny", "c": 1}).write_csv()
    assert collect(scan(save(rows), [Wanted("a", Role.NUMBER)]).frame).height == 400_000
    with pytest.raises(DataError, match="Line 800,002 .* 4 fields"):
        scan(save(rows + "1,2,3,4\n"), [Wanted("a", Role.NUMBER)])


@pytest.mark.parametrize(
    "options",
    [
        {"format": "cvs"},
        {"encoding": "klingon"},
        {"encoding": "hex"},
        {"separator": ";;"},
        {"date_format": "DD/MM/YYYY"},
        {"date_format": "%Y-%m-%d %z"},
        {"missing": [None]},
        {"sheet": 0},
    ],
)
def test_bad_options_are_refused(options):
    with pytest.raises(ModelError, match=next(iter(options))):
        Source("extract.csv", **options)
