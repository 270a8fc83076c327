"""The bytes of a text file, gzipped or not, refused as soon as they pass a limit."""

import gzip
import io
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

from bvcr import limits
from bvcr.errors import DataError

_CHUNK_BYTES = 2**20
_NO_VALUE = b' \t\r\n\0",;|'  # what empty rows are made of, in UTF-8 or UTF-16


class DamagedGzip(DataError):
    """The packed bytes are at fault, and not the table in them."""


def open_bytes(file: Path, show: Callable[[int], None] | None = None) -> IO[bytes]:
    """If the file is gzipped, `show` is told how many of its packed bytes have been read."""
    return io.BufferedReader(_BoundedBytes(file, show), 2**16)


@contextmanager
def blaming_damage(file: Path) -> Iterator[None]:
    """A damaged gzip file may unpack to wrong rows long before its checksum, at the end, gives it away."""
    try:
        yield
    except DamagedGzip:
        raise
    except DataError:
        with _BoundedBytes(file, None) as stream:
            stream.check_rest()
        raise


def mebibytes(size: int) -> str:
    return f"{size / 2**20:,.4g} MiB"


class _BoundedBytes(io.RawIOBase):
    def __init__(self, file: Path, show: Callable[[int], None] | None) -> None:
        self._file, self._stored = file, file.open("rb")
        self._zipped = self._stored.peek(2).startswith(b"\x1f\x8b")
        self._unpacked = gzip.GzipFile(fileobj=self._stored) if self._zipped else self._stored
        self._show = show if self._zipped else None
        self._bytes = 0
        self._line_bytes = 0  # since the last line break
        self._empty_rows = 0  # in long runs of them

    def readable(self) -> bool:
        return True

    def close(self) -> None:
        if hasattr(self, "_stored"):
            self._stored.close()
        super().close()

    def readinto(self, buffer: Any) -> int:
        chunk = self._read(min(len(buffer), _CHUNK_BYTES, limits.ROW_BYTES))
        self._check_line(chunk)
        self._check_empty_rows(chunk)
        if self._unpacks_too_far():
            raise DataError(
                f"{self._file} unpacks to more than {limits.GZIP_RATIO:,} times its size, which is the limit. "
                "If it really holds data, unpack it first."
            )
        buffer[: len(chunk)] = chunk
        return len(chunk)

    def check_rest(self) -> None:
        """Unpack what is left of a gzip file, only to see whether it is sound."""
        while self._zipped and not self._unpacks_too_far() and self._read(_CHUNK_BYTES):
            pass

    def _read(self, size: int) -> bytes:
        try:
            chunk = self._unpacked.read(size)
        except (EOFError, zlib.error, gzip.BadGzipFile) as error:
            fault = "is cut short" if isinstance(error, EOFError) else f"is damaged ({error})"
            raise DamagedGzip(f"The gzip file {self._file} {fault}. Copy or export it again.") from error
        self._bytes += len(chunk)
        if self._show:
            self._show(self._stored.tell())
        return chunk

    def _unpacks_too_far(self) -> bool:
        return self._bytes > max(limits.PACKED_BYTES, limits.GZIP_RATIO * self._stored.tell())

    def _check_line(self, chunk: bytes) -> None:
        """A chunk is no longer than the limit, so only a line that began before it can be."""
        line_break = b"\n" if b"\n" in chunk else b"\r"
        first = chunk.find(line_break)
        self._line_bytes += len(chunk) if first < 0 else first
        if self._line_bytes > limits.ROW_BYTES:
            raise DataError(
                f"A line of {self._file} is longer than the limit of {mebibytes(limits.ROW_BYTES)}. "
                "Check that the file is a table with one row a line, and leave out very long fields."
            )
        if first >= 0:
            self._line_bytes = len(chunk) - chunk.rfind(line_break) - 1

    def _check_empty_rows(self, chunk: bytes) -> None:
        """Only a chunk that starts with no value is looked into, so ordinary data cost nothing."""
        if not chunk[:64].strip(_NO_VALUE):
            lines = chunk.count(b"\n") or chunk.count(b"\r")
            self._empty_rows += max(0, lines - len(chunk.translate(None, _NO_VALUE)))
        if self._empty_rows > limits.EMPTY_ROWS:
            raise DataError(
                f"{self._file} has more blank lines or empty rows than the limit of "
                f"{limits.EMPTY_ROWS:,}. Remove them."
            )
