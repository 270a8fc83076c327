"""Files that appear whole or not at all."""

import errno
import os
import shutil
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path

from bvcr.runtime.swap import Swap, discard, hidden_beside

PathName = str | os.PathLike[str]
Describer = Callable[[Path, Mapping[Path, Path]], None]  # writes a draft, given the other files' drafts
_companion: ContextVar[tuple[Path, Describer] | None] = ContextVar("companion", default=None)


@contextmanager
def replacing(path: PathName) -> Iterator[Path]:
    """Yield an empty file to write, which takes the place of `path` if the block ends without an error."""
    with replacing_together([path]) as (draft,):
        yield draft


@contextmanager
def replacing_together(paths: Sequence[PathName], obsolete: Sequence[Path] = ()) -> Iterator[list[Path]]:
    """As `replacing`, but nothing is moved, nor `obsolete` removed, until every draft is on the disk.

    If one file then cannot be replaced or removed, the others are put back.
    A link is followed and stays a link. A device or a pipe cannot be replaced, so it is yielded itself.
    """
    companion = _companion.get()
    _companion.set(None)  # a block inside this one only fills a draft
    with _drafting([*paths, companion[0]] if companion else paths) as (drafts, moves):
        yield drafts[: len(paths)]
        if companion:
            companion[1](drafts[-1], dict(zip(map(Path, paths), drafts, strict=False)))
        for draft, target in moves.items():
            _flush(draft, target)
        Swap(moves, obsolete).run()


@contextmanager
def accompanied(path: Path, write: Describer) -> Iterator[None]:
    """The first files that the block replaces take this one along. If there are none, it is written at the end."""
    token = _companion.set((path, write))
    try:
        yield
        if _companion.get():
            with replacing_together([]):
                pass
    finally:
        _companion.reset(token)


def check_writable(paths: Sequence[PathName]) -> None:
    """Raise now the OSError that starting to replace these files would raise."""
    with _drafting(paths):
        pass


@contextmanager
def _drafting(paths: Sequence[PathName]) -> Iterator[tuple[list[Path], dict[Path, Path]]]:
    """Yield the files to write, and each draft's target. Errors name the target, and no draft is left."""
    moves: dict[Path, Path] = {}
    try:
        yield [_start_draft(Path(path).expanduser(), moves) for path in paths], moves
    except OSError as error:
        if isinstance(error.filename, str | os.PathLike) and Path(error.filename) in moves:
            error.filename = str(moves[Path(error.filename)])
        raise
    finally:
        for draft in moves:
            discard(draft)


def _start_draft(path: Path, moves: dict[Path, Path]) -> Path:
    if path.is_dir():
        raise IsADirectoryError(errno.EISDIR, os.strerror(errno.EISDIR), str(path))
    if path.exists() and not path.is_file():
        return path
    target = Path(os.path.realpath(path))
    draft = hidden_beside(target, "partial")
    moves[draft] = target
    draft.touch(exist_ok=False)
    if target.exists():
        draft.chmod(target.stat().st_mode | 0o600)  # a private file's successor is never readable by others
    return draft


def _flush(draft: Path, target: Path) -> None:
    with draft.open("rb+") as file:
        os.fsync(file.fileno())
    with suppress(FileNotFoundError):
        shutil.copymode(target, draft)
