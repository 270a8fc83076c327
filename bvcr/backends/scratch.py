"""A private folder for files that hold patient data, removed however the fit ends."""

import gc
import mmap
import os
import sys
import tempfile
import threading
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import IO, BinaryIO

import numpy as np

from bvcr.errors import ModelError
from bvcr.runtime.swap import despite_interrupt

_ADVICE = "Choose another folder with scratch=… or --scratch"
# Not a function of ours, in which Ctrl-C could lose the descriptor and so leave the file open.
_private = partial(os.open, mode=0o600)


def check_scratch(parent: object) -> None:
    """Refuse a bad choice of folder before any row is read."""
    if parent is not None and not (
        isinstance(parent, str | os.PathLike) and Path(parent).expanduser().is_dir()
    ):
        raise ModelError(f"scratch must be a folder that exists; {str(parent)!r} is not one.")


@dataclass(frozen=True)
class Scratch:
    """Windows cannot remove a file that is open or mapped. `before_removal` is for what must let go of them."""

    folder: Path
    before_removal: ExitStack


def scratch_place(parent: str | os.PathLike[str] | None) -> Path:
    return Path(tempfile.gettempdir() if parent is None else parent).expanduser().absolute()


@contextmanager
def open_scratch(parent: str | os.PathLike[str] | None) -> Iterator[Scratch]:
    """A new folder inside `parent`, or inside the system's temporary folder."""
    place = scratch_place(parent)
    with _writing(place):
        folder = tempfile.TemporaryDirectory(prefix="bvcr-", dir=place, ignore_cleanup_errors=True)
    try:
        with ExitStack() as before_removal:
            yield Scratch(Path(folder.name), before_removal)
    except BaseException:
        gc.collect()  # an error leaves cycles, in which there may be views of mapped files
        raise
    finally:
        _remove(folder)


def _remove(folder: tempfile.TemporaryDirectory[str]) -> None:
    """A failure is printed: an error would cost the result, and a warning can be filtered out."""
    try:
        despite_interrupt(folder.cleanup)
    finally:
        if os.path.exists(folder.name):
            message = f"Could not remove the scratch folder {folder.name}. It holds patient data: delete it."
            print(f"bvcr: warning: {message}", file=sys.stderr)


@contextmanager
def append_to(path: Path) -> Iterator[BinaryIO]:
    """A scratch file that only its owner can read."""
    with _writing(path.parent.parent), open(path, "ab", opener=_private) as file:
        yield file


def join_in_files(parts: Iterable[Sequence[np.ndarray]], place: Path) -> list[np.ndarray]:
    """Each part's first arrays joined, their second ones, and so on; read-only, and holding one part at a time.

    They are mapped from private files that have no name, which the system removes once the arrays are dropped.
    """
    with ExitStack() as stack:
        files: list[IO[bytes]] = []
        for part in parts:
            with _writing(place):
                files = files or [stack.enter_context(tempfile.TemporaryFile(dir=place)) for _ in part]
                for file, array in zip(files, part, strict=True):
                    file.write(np.ascontiguousarray(array).data)
                    file.flush()
        return [_mapped(file, array) for file, array in zip(files, part, strict=True)]


def _mapped(file: IO[bytes], like: np.ndarray) -> np.ndarray:
    if not file.tell():
        return like
    content = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
    return np.frombuffer(content, like.dtype).reshape(-1, *like.shape[1:])


@contextmanager
def _writing(place: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        reason = error.strerror or error
        raise OSError(error.errno, f"Cannot write scratch files in {place}: {reason}. {_ADVICE}") from error


class Bins:
    """Messages sorted into one file for each destination. Several threads may add to them at once."""

    def __init__(self, stem: Path) -> None:
        self._stem, self._lock = stem, threading.Lock()
        self._messages: defaultdict[int, list[tuple[int, int, int]]] = defaultdict(list)

    def add(self, sender: int, messages: Iterable[tuple[int, bytes]]) -> None:
        for destination, content in messages:
            with self._lock, append_to(self._path(destination)) as file:
                self._messages[destination].append((sender, file.tell(), file.write(content)))

    def contents(self, destination: int) -> Iterator[bytes]:
        """In the order of the senders, however their threads took turns."""
        for _, start, length in sorted(self._messages.get(destination, [])):
            with self._path(destination).open("rb") as file:
                file.seek(start)
                content = file.read(length)
            yield content  # with the file closed, since the reader may never come back

    def remove(self) -> None:
        for destination in self._messages:
            self._path(destination).unlink()

    def _path(self, destination: int) -> Path:
        return self._stem.with_suffix(f".{destination}.arrows")
