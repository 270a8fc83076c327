"""The parts of a run's manifest. data_schemas/manifest.schema.json describes it."""

import hashlib
import json
import os
import platform
import sys
import threading
from collections.abc import Iterable
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from typing import Any

from bvcr import __version__

FORMAT, VERSION = "bvcr manifest", 1
LIBRARIES = ("numpy", "scipy", "polars", "pyarrow", "numba", "llvmlite", "matplotlib", "distributed")
BLOCK_BYTES = 2**23  # large, since the thread has to wait for the interpreter's lock after each

Entry = dict[str, str | int | None]


def versions() -> dict[str, str]:
    """Of the libraries that the run has used."""
    loaded = {name: str(sys.modules[name].__version__) for name in LIBRARIES if name in sys.modules}
    return {"bvcr": __version__, "python": platform.python_version(), **loaded}


def describe_file(path: Path, content: Path, stopped: threading.Event | None = None) -> Entry:
    """`content` is the file itself, or its draft. A pipe or a device cannot be read again, and has no hash."""
    if not content.is_file():
        return _unknown(path)
    digest, size = hashlib.sha256(), 0
    with content.open("rb", buffering=0) as file:
        while (block := file.read(BLOCK_BYTES)) and not (stopped and stopped.is_set()):
            digest.update(block)
            size += len(block)
    return {"path": os.path.abspath(path), "bytes": size, "sha256": digest.hexdigest()}


class Hashes:
    """Of input files, on a thread beside the command's work."""

    def __init__(self) -> None:
        self._thread, self._stopped = ThreadPoolExecutor(1, "bvcr-hashes"), threading.Event()
        self._files: dict[Path, tuple[object, Future[Entry]]] = {}

    def add(self, paths: Iterable[Path]) -> None:
        for path in map(Path.absolute, paths):
            if path not in self._files:
                self._files[path] = (
                    _stamp(path),
                    self._thread.submit(describe_file, path, path, self._stopped),
                )

    def results(self) -> tuple[list[Entry], list[Path]]:
        """With the files that have changed meanwhile, of which it is not known what was read."""
        changed = [
            path
            for path, (stamp, hashed) in self._files.items()
            if hashed.exception() or stamp != _stamp(path)
        ]
        entries = [
            _unknown(path) if path in changed else each[1].result() for path, each in self._files.items()
        ]
        return entries, changed

    def stop(self) -> None:
        self._stopped.set()
        self._thread.shutdown(cancel_futures=True)


def write_manifest(record: dict[str, Any], path: Path) -> None:
    text = json.dumps({"format": FORMAT, "version": VERSION, **record}, indent=2, default=str)
    path.write_text(f"{text}\n", encoding="utf-8")


def _unknown(path: Path) -> Entry:
    return {"path": os.path.abspath(path), "bytes": None, "sha256": None}


def _stamp(path: Path) -> tuple[int, int] | None:
    if not path.is_file():
        return None
    status = path.stat()
    return status.st_size, status.st_mtime_ns
