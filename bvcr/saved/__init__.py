"""`Fit.save` and `bvcr.load`. data_schemas/fit.schema.json describes the format."""

import json
import zipfile
import zlib
from os import PathLike
from pathlib import Path
from typing import Any

from bvcr import __version__, limits
from bvcr.errors import DataError
from bvcr.estimation.record import FitRecord
from bvcr.runtime.atomic import replacing
from bvcr.runtime.forks import refuse_fork
from bvcr.saved import version_1
from bvcr.saved.archive import DOCUMENT, put_together, take_apart, write_archive
from bvcr.saved.document import FORMAT, VERSION, Document, from_document, to_document

# What zipfile, json and the decoder raise for content that is not as the format says.
_DAMAGE = (
    zipfile.BadZipFile,
    zlib.error,
    EOFError,
    OSError,
    RuntimeError,
    ValueError,
    TypeError,
    AttributeError,
    LookupError,
    OverflowError,
)


def save(fitted: FitRecord, path: str | PathLike[str], baselines: bool = True) -> None:
    document, arrays = take_apart(record := to_document(fitted, baselines))
    advice = "Save it with baselines=False or --no-baselines."
    _check_size(max(sum(array.nbytes for array in arrays.values()), record.means_bytes), "The fit", advice)
    with replacing(path) as draft, draft.open("wb") as file:
        write_archive(file, document, arrays)


def load_fitted(path: str | PathLike[str]) -> FitRecord:
    refuse_fork()
    try:
        file = Path(path).expanduser().open("rb")  # noqa: SIM115
    except OSError as error:
        raise DataError(f"Cannot read the saved fit {path}: {error.strerror}.") from None
    with file:
        if file.read(2) != b"PK":
            raise _foreign(path)
        try:
            with zipfile.ZipFile(file) as archive:
                record = put_together(_document(archive, path), Document, archive)
            _check_size(record.means_bytes, f"Unpacked, {path}", "")
            return from_document(record)
        except DataError:
            raise
        except _DAMAGE as error:
            reason = f"{error} is missing" if isinstance(error, KeyError) else str(error).rstrip(".")
            raise DataError(
                f"The saved fit {path} is damaged or cut short ({reason}). Copy it again, or fit again."
            ) from error


def saved_model(path: str | PathLike[str]) -> dict[str, Any]:
    """The model of a file that is known to load, as in a model file. No array is read."""
    with zipfile.ZipFile(path) as archive:
        return _document(archive, path)["model"]


def _document(archive: zipfile.ZipFile, path: object) -> dict[str, Any]:
    if DOCUMENT not in archive.namelist():
        raise _foreign(path)
    _check_size(sum(member.file_size for member in archive.infolist()), f"Unpacked, {path}", "")
    with archive.open(DOCUMENT) as member:
        document = json.loads(member.read(archive.getinfo(DOCUMENT).file_size))
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise _foreign(path)
    if document["version"] > VERSION:
        raise DataError(
            f"{path} was saved by a newer bvcr, in format version {document['version']}; "
            f"bvcr {__version__} reads up to version {VERSION}. Upgrade bvcr."
        )
    return version_1.migrate(document) if document["version"] == 1 else document


def _foreign(path: object) -> DataError:
    return DataError(f"{path} is not a saved bvcr fit. Give the fit.bvcr that bvcr fit or Fit.save wrote.")


def _check_size(size: int, what: str, advice: str) -> None:
    if size > limits.SAVED_BYTES:
        raise DataError(f"{what} takes {size:,} bytes; the limit is {limits.SAVED_BYTES:,}. {advice}".strip())
