"""SAS, Stata and SPSS files, read by pyreadstat."""

import mmap
import re
from collections import Counter
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import polars as pl

from bvcr.errors import DataError, listing
from bvcr.model.source import Source
from bvcr.notes import Note
from bvcr.reading.date_formats import as_formatted
from bvcr.reading.distinct import SAMPLE_ROWS
from bvcr.reading.failures import library, option, reading
from bvcr.reading.missing import MissingCodes
from bvcr.reading.raw import Positions, RawTable, Stored, enum_of, label_text
from bvcr.reading.remembered import Decisions, decided, decision_key, hint
from bvcr.reading.roles import LABEL_ROLES, Role, Wanted

_READERS = {"sas7bdat": "read_sas7bdat", "xpt": "read_xport", "stata": "read_dta", "spss": "read_sav"}
_TRANSPORT_RECORD = 80
_MEMBER_HEADER = re.compile(rb"HEADER RECORD\*{7}MEMB(?:ER|V8)  HEADER RECORD!{7}")  # versions 5 and 8
_DEFAULT_ENCODINGS = ("WINDOWS-1252", "ISO-8859-1", "US-ASCII")  # what files declare whatever they hold
_ICONV_NAMES = {"utf-8-sig": "utf-8", "mac-roman": "macintosh", "shift_jis": "shift_jis"}


def open_statistical(file: Path, kind: str, source: Source) -> RawTable:
    if kind == "xpt":
        _check_transport(file)
    source = _with_likely_encoding(file, kind, source)
    names = _read(file, kind, source, metadataonly=True)[1].column_names

    def select(positions: Positions) -> Stored:
        used = [names[position] for position in sorted(set(positions.values()))]
        table, metadata = _read(file, kind, source, usecols=used, disable_datetime_conversion=True)
        notes: list[Note] = []
        codes = MissingCodes(source)
        columns = {
            each.key: _column(table[names[at]], metadata, kind, each, codes, notes)
            for each, at in positions.items()
        }
        decisions: Decisions = {}
        for each, at in positions.items():
            labels = metadata.variable_value_labels.get(names[at])
            if labels and each.role in (Role.COVARIATE, Role.CATEGORY, Role.OUTCOME):  # no IDs go into a fit
                pairs = tuple(label_text(part) for pair in labels.items() for part in pair)
                decisions[decision_key("value_labels", each.column)] = pairs
        return Stored(pl.LazyFrame(columns), notes=tuple(notes), decisions=decisions)

    return RawTable(names, select, exact_names=False)


def _check_transport(file: Path) -> None:
    """pyreadstat would read a second data set, headers and all, as rows of the first."""
    size = file.stat().st_size
    with file.open("rb") as stream:
        if stream.read(14) == b"**COMPRESSED**":
            raise DataError(f"{file} was written by PROC CPORT, which only SAS reads. Use the XPORT engine.")
        if not size or size % _TRANSPORT_RECORD:
            raise DataError(f"{file} is cut short, or is not a SAS transport file. Copy or export it again.")
        with mmap.mmap(stream.fileno(), 0, access=mmap.ACCESS_READ) as content:
            members = sum(
                match.start() % _TRANSPORT_RECORD == 0 for match in _MEMBER_HEADER.finditer(content)
            )
    if members > 1:
        raise DataError(
            f"{file} holds {members:,} data sets. Export the one that is needed to a file of its own."
        )


def _with_likely_encoding(file: Path, kind: str, source: Source) -> Source:
    """The fit's encoding, if this file only declares a default, which proves nothing."""
    if likely := hint(source, "encoding"):
        with suppress(DataError):
            declared = _read(file, kind, source, metadataonly=True)[1].file_encoding
            if declared in _DEFAULT_ENCODINGS or (kind == "stata" and _predates_unicode(file)):
                hinted = replace(source, encoding=likely)
                _read(file, kind, hinted, row_limit=SAMPLE_ROWS)  # the text must fit it
                return hinted
    return source


def _predates_unicode(file: Path) -> bool:
    with file.open("rb") as stream:
        start = stream.read(40)
    return not start.startswith(b"<stata_dta>") or b"<release>117" in start


def _read(file: Path, kind: str, source: Source, **options: Any) -> tuple[pl.DataFrame, Any]:
    pyreadstat = library("pyreadstat", "SAS, Stata and SPSS files")
    read = getattr(pyreadstat, _READERS[kind])
    encoding = source.encoding and _ICONV_NAMES.get(source.encoding, source.encoding.replace("_", "-"))
    with reading(file, pyreadstat.ReadstatError, pyreadstat.PyreadstatError, OverflowError, ValueError):
        try:
            return read(str(file), encoding=encoding, output_format="polars", **options)
        except (UnicodeDecodeError, pyreadstat.ReadstatError) as error:
            if "character set" in str(error):
                which = (
                    f"{source.encoding!r}, or the one that it declares," if encoding else "that it declares"
                )
                raise DataError(
                    f"Cannot read {file}: the character set {which} is unknown to pyreadstat. "
                    "Save the file again in the UTF-8 encoding."
                ) from error
            if isinstance(error, UnicodeDecodeError) or "encoding" in str(error):
                fix = option("encoding", "cp1252")
                raise DataError(
                    f"Cannot decode the text in {file}. Give its encoding, as in {fix}.", option="encoding"
                ) from error
            raise


def _column(
    stored: pl.Series, metadata: Any, kind: str, each: Wanted, codes: MissingCodes, notes: list[Note]
) -> pl.Series:
    """A column without its missing codes, as the dates or labels that its numbers stand for."""
    name = stored.name
    labels = metadata.variable_value_labels.get(name, {})
    storage = metadata.readstat_variable_types[name]
    values = _without_codes(stored, labels, each, codes, narrow=storage == "float")
    if storage != "string":
        dates = as_formatted(values, metadata.original_variable_types[name] or "", kind, each)
        if dates is not None:
            return dates
    labelled = _is_labelled(stored, labels, each.role) or _is_labelled(values, labels, each.role)
    if labelled and not decided(codes.source, "numeric", each.column):
        return _labelled(values, labels, each, notes)
    return values.cast(pl.Float32) if storage == "float" and each.role not in LABEL_ROLES else values


def _without_codes(
    stored: pl.Series, labels: Mapping[Any, str], each: Wanted, codes: MissingCodes, narrow: bool
) -> pl.Series:
    """Null where the code or its value label means missing. pyreadstat has widened a `narrow` float."""
    if not codes.source.missing:
        return stored
    labelled = stored.drop_nulls().unique().to_list() if labels else []
    unwanted = [code for code in labelled if code in labels and labels[code].strip() in codes.source.missing]
    values = stored.replace(unwanted, None) if unwanted else stored
    frame = values.cast(pl.Float32 if narrow else values.dtype).to_frame(each.key).lazy()
    return codes.remove(frame, [each]).collect().to_series().cast(stored.dtype)


def _is_labelled(values: pl.Series, labels: Mapping[Any, str], role: Role) -> bool:
    """Whether the role takes categories and each code has a value label. Flags stay 0 and 1."""
    categorical = role in (Role.CATEGORY, Role.LEVEL)
    if not labels or not (categorical or role in (Role.COVARIATE, Role.OUTCOME)):
        return False
    present = set(values.drop_nulls().unique())
    return present <= labels.keys() and (categorical or not present <= {0, 1})


def _labelled(values: pl.Series, labels: Mapping[Any, str], each: Wanted, notes: list[Note]) -> pl.Series:
    present = values.drop_nulls().unique().sort().to_list()
    named = [labels[code] for code in present]
    if shared := [label for label, count in Counter(named).items() if count > 1]:
        notes.append(
            Note.of(
                f"Codes of column {each.column!r} that share a value label were read as one: {listing(shared)}. "
                "To keep them apart, give each its own label.",
                code="labels-merged",
            )
        )
    return values.replace_strict(present, named, default=None, return_dtype=pl.String).cast(enum_of(named))
