"""Compiled kernels on disk, kept so that no fault of the disk, of a file or of another machine stops a fit.

Numba's own cache reads no folder that it cannot write. It also numbers its files through an index, so of two
processes that save at once, one can leave its code under the other's entry. Here a file's name says what it holds.
"""

import hashlib
import os
import pickle
import secrets
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import llvmlite
import numba
from numba.core import caching, compiler, serialize, sigutils

_PACKAGE = Path(__file__).parent.parent
_SOURCES = ("runtime/compiled.py", "runtime/kernel_cache.py", "runtime/pipeline.py", "kernels/*.py")
TRIAL_BYTES = 2**16  # about one kernel; a full disk still takes an empty file
CHECKSUM_BYTES = 32


@cache
def _sources_digest() -> str:
    """Of all kernels together, since each holds the code of those that it calls."""
    digest = hashlib.sha256()
    for path in sorted(path for pattern in _SOURCES for path in _PACKAGE.glob(pattern)):
        digest.update(path.read_bytes())
    return digest.hexdigest()[:16]


def cache_folders() -> list[Path]:
    """In order of preference. Kernels are looked for up to the first that can be written, and saved there."""
    roots = os.environ.get("NUMBA_CACHE_DIR"), os.environ.get("XDG_CACHE_HOME") or "~/.cache"
    expanded = [os.path.expanduser(root) for root in roots if root]
    found = [Path(root) for root in expanded if not root.startswith("~")]  # it stays if there is no home
    return [root / "bvcr" / _sources_digest() for root in (*found, _PACKAGE / "__pycache__")]


@cache
def is_writable(folder: Path) -> bool:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryFile(dir=folder) as file:
            file.write(bytes(TRIAL_BYTES))
    except OSError:
        return False
    return True


def writable_folder() -> Path | None:
    return next(filter(is_writable, cache_folders()), None)


def _searched_folders() -> Iterator[Path]:
    for folder in cache_folders():
        yield folder
        if is_writable(folder):
            return


class KernelCache(caching.NullCache):
    """A kernel that cannot be loaded is compiled, and one that cannot be saved stays in memory."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function

    def file_name(self, signature: Any, codegen: Any) -> str:
        """`magic_tuple` names the system, the processor and its instruction sets."""
        versions = sys.implementation.cache_tag, numba.__version__, llvmlite.__version__
        settings = numba.config.BOUNDSCHECK, int(numba.config.OPT)
        types = [str(each) for each in sigutils.normalize_signature(signature)[0]]
        place = self._function.__module__, self._function.__code__.co_firstlineno
        key = place, types, codegen.magic_tuple(), versions, settings
        return f"{self._function.__name__}-{hashlib.sha256(repr(key).encode()).hexdigest()[:32]}.nbc"

    def load_overload(self, signature: Any, target_context: Any) -> Any:
        name = self.file_name(signature, target_context.codegen())
        for folder in _searched_folders():
            with suppress(Exception):  # no such file, or one that this process cannot rebuild
                stored = (folder / name).read_bytes()
                checksum, content = stored[:CHECKSUM_BYTES], stored[CHECKSUM_BYTES:]
                if checksum == _checksum(name, content):
                    return compiler.CompileResult._rebuild(target_context, *pickle.loads(content))
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        if compiled.library.has_dynamic_globals or (folder := writable_folder()) is None:
            return
        name, draft = self.file_name(signature, compiled.codegen), folder / f".{secrets.token_hex(8)}.partial"
        try:
            with suppress(OSError):
                content = serialize.dumps(compiled._reduce())
                folder.mkdir(parents=True, exist_ok=True)
                draft.write_bytes(_checksum(name, content) + content)
                draft.replace(folder / name)
        finally:
            with suppress(OSError):
                draft.unlink()


def _checksum(name: str, content: bytes) -> bytes:
    """Machine code that is damaged, or is another file's, would crash the process or give wrong numbers."""
    return hashlib.sha256(name.encode() + content).digest()
