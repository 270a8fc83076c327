"""Where results go."""

import errno
import os
import sys
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

import polars as pl

from bvcr.cli import console
from bvcr.cli.formats import write_csv, writer_for
from bvcr.errors import ModelError
from bvcr.runtime.atomic import check_writable, replacing


@contextmanager
def reserving(paths: Sequence[Path], inputs: Sequence[Path] = ()) -> Iterator[None]:
    """Before any long work, make sure that these files of one folder can be written and are not inputs.

    A folder that is made for them goes again if it stays empty.
    """
    for path in paths:
        if path.exists() and any(path.samefile(each) for each in inputs):
            raise ModelError(f"{path} is an input, and would be overwritten. Choose another --out.")
    folder = paths[0].parent
    new = [each for each in (folder, *folder.parents) if not each.exists()]
    try:
        if not new and not folder.is_dir():
            raise NotADirectoryError(errno.ENOTDIR, os.strerror(errno.ENOTDIR), str(folder))
        folder.mkdir(parents=True, exist_ok=True)
        check_writable(paths)
        yield
    finally:
        for each in new:
            with suppress(OSError):
                each.rmdir()


@contextmanager
def naming_failures(place: Path) -> Iterator[None]:
    """A failed write, as on a full disk, does not say which file it was for."""
    try:
        yield
    except OSError as error:
        error.filename = error.filename or str(place)
        raise


def deliver(pieces: Iterable[pl.DataFrame], path: Path | None, inputs: Sequence[Path] = ()) -> None:
    """Write a table to a file by its suffix, or to standard output. `pieces` is read only after the checks."""
    if path is None:
        with console.until_closed(sys.stdout):
            write_csv(pieces, sys.stdout.buffer)
            sys.stdout.flush()
        return
    write = writer_for(path)
    with reserving([path], inputs), naming_failures(path), replacing(path) as draft, draft.open("wb") as file:
        write(pieces, file)
