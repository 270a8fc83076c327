"""Which files a path stands for, their format, and the partition keys in their folders' names."""

import glob
import os
import re
from dataclasses import dataclass, field
from pathlib import Path
from urllib.parse import unquote

from bvcr.errors import DataError, listing
from bvcr.model.arguments import as_tuple
from bvcr.model.source import Source
from bvcr.notes import Note
from bvcr.reading.failures import option, reading

_SUFFIXES = {
    "parquet": (".parquet", ".parq", ".pq"),
    "arrow": (".arrow", ".arrows", ".feather", ".ipc"),
    "csv": (".csv", ".tsv", ".tab", ".psv", ".txt", ".csv.gz", ".tsv.gz", ".psv.gz", ".txt.gz"),
    "sas7bdat": (".sas7bdat",),
    "xpt": (".xpt", ".xport"),
    "stata": (".dta",),
    "spss": (".sav", ".zsav"),
    "excel": (".xlsx", ".xlsm", ".xlsb", ".xls", ".ods"),
}
_SIGNATURES = {
    "parquet": (b"PAR1\x15",),
    "arrow": (b"ARROW1\0", b"FEA1\0", b"\xff\xff\xff\xff"),
    "sas7bdat": (bytes(12) + b"\xc2\xea\x81\x60",),
    "xpt": (b"HEADER RECORD***", b"**COMPRESSED**"),
    "stata": (b"<stata_dta>",),
    "spss": (b"$FL2", b"$FL3"),
    "excel": (b"PK\x03\x04", b"\xd0\xcf\x11\xe0"),
}
_PACKED = (".zip", ".bz2", ".xz", ".zst", ".7z", ".tar", ".tgz", ".tar.gz")
_README = re.compile(r"readme(\.(txt|md|rst|pdf|html|docx?))?", re.IGNORECASE)


@dataclass
class Listing:
    """The files to read, and those of the same folders and globs that are not read but might hold data."""

    files: list[Path] = field(default_factory=list)
    left_out: list[Path] = field(default_factory=list)

    def notes(self) -> list[Note]:
        unread = sorted(set(self.left_out) - set(self.files))
        if not unread:
            return []
        return [
            Note.of(
                f"These files were not read: {listing(file.name for file in unread)}. If they hold data, rename "
                "them like the others or list every file. If not, pick the data with a glob such as "
                f"'*{self.files[0].suffix}'.",
                code="files-skipped",
            )
        ]


def list_files(source: Source) -> Listing:
    """The source's files: each listed path in turn, a folder's or a glob's files sorted by name."""
    found = Listing()
    with reading():
        for path in as_tuple(source.path):
            found.files += _expand(os.fspath(path), source, found.left_out)
    if len({file.resolve() for file in found.files}) < len(found.files):
        raise DataError("The data name the same file more than once, which would repeat its rows.")
    return found


def common_format(files: list[Path], source: Source) -> str:
    """The one format of all the files."""
    if source.format:
        return source.format
    examples = {_format(file) or "csv": file.name for file in files}
    if len(examples) > 1:
        raise DataError(
            f"The data mix formats: {listing(examples.values())}. Pick the files with a glob such as "
            f"'*.parquet', or from a folder with {option('format', next(iter(examples)))}.",
            option="format",
        )
    return next(iter(examples))


def partition_keys(file: Path) -> dict[str, str | None]:
    """The columns given by folders named key=value."""
    pairs = (folder.split("=", 1) for folder in file.parent.parts if "=" in folder)
    return {
        unquote(key): None if text == "__HIVE_DEFAULT_PARTITION__" else unquote(text) for key, text in pairs
    }


def _expand(text: str, source: Source, left_out: list[Path]) -> list[Path]:
    if "://" in text:
        raise DataError(f"Only local files are read, not {text!r}. Download it first.")
    path = Path(os.path.expanduser(text))
    if path.exists():
        return _files_at(path, source, left_out)
    matches = sorted(Path(match) for match in glob.glob(str(path), recursive=True))
    fixed = min((i for i, part in enumerate(path.parts) if glob.has_magic(part)), default=0)
    end = -1 if _hidden((path.name,)) else None  # '_*.csv' asks for such names
    visible = [match for match in matches if not _hidden(match.parts[fixed:end])]
    for match in set(matches) - set(visible):
        inside = _walk(match) if match.is_dir() else [match]
        left_out += [file.absolute() for file in inside if _may_hold_data(file.parts[fixed:])]
    if not visible:
        raise DataError(
            f"No file matches {text!r}." if glob.has_magic(text) else f"There is no file {text!r}."
        )
    return list(dict.fromkeys(file for match in visible for file in _files_at(match, source, left_out)))


def _files_at(path: Path, source: Source, left_out: list[Path]) -> list[Path]:
    if path.is_file():
        if path.name.lower().endswith(_PACKED):
            raise DataError(f"{path} is an archive. Unpack it first; only gzipped text is read as it is.")
        return [path.absolute()]
    if not path.is_dir():
        raise DataError(
            f"{path} is a pipe or a device. Save the data to a file: they are read more than once."
        )
    if (path / "_delta_log").is_dir():
        raise DataError(
            f"{path} is a Delta table, whose folder also holds deleted rows. Pass pl.scan_delta(path)."
        )
    found = []
    for file in _walk(path):
        parts = file.relative_to(path).parts
        if not _hidden(parts) and _holds_data(file, source):
            found.append(file.absolute())
        elif _may_hold_data(parts):
            left_out.append(file.absolute())
    if not found:
        others = f" Name the files to read, if they are among {listing(file.name for file in left_out)}."
        raise DataError(
            f"The folder {path} holds no data files.{others if left_out else ''}", option="format"
        )
    return found


def _walk(folder: Path) -> list[Path]:
    tree = os.walk(folder, onerror=_fail, followlinks=True)
    return sorted(Path(parent, name) for parent, _, names in tree for name in names)


def _fail(error: OSError) -> None:
    raise error


def _hidden(parts: tuple[str, ...]) -> bool:
    return any(part.startswith((".", "_", "~$")) and "=" not in part for part in parts)


def _may_hold_data(parts: tuple[str, ...]) -> bool:
    """False for a README, and for what programs keep for themselves: _SUCCESS, checksums, locks, copies."""
    name = parts[-1].lower()
    if not _hidden(parts):
        return not _README.fullmatch(name)
    if name.startswith(("._", "~$")) or any(folder.startswith(".") for folder in parts[:-1]):
        return False
    return any(name.endswith(suffixes) for suffixes in _SUFFIXES.values())


def _holds_data(file: Path, source: Source) -> bool:
    kind = _format(file)
    if kind is None:
        return source.format is not None and not file.suffix
    return source.format in (None, kind) and not file.name.lower().startswith("readme")


def _format(file: Path) -> str | None:
    """The format that a file's first bytes show, or else its name."""
    with reading(file), file.open("rb") as stream:
        start = stream.read(16)
    by_content = [kind for kind, signatures in _SIGNATURES.items() if start.startswith(signatures)]
    by_name = [kind for kind, suffixes in _SUFFIXES.items() if file.name.lower().endswith(suffixes)]
    return next(iter(by_content + by_name), None)
