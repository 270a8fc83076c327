"""How kernels are compiled and cached."""

import hashlib
import os
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba
from numba.core import event

from bvcr.runtime.kernel_cache import KernelCache

# `pipeline` builds on Numba's internals. With a later version, kernels take longer to compile and are no different.
NEWEST_KNOWN_NUMBA = (0, 68)

_PACKAGE = Path(__file__).parent.parent
_SOURCES = ("runtime/compiled.py", "runtime/kernel_cache.py", "runtime/pipeline.py", "kernels/*.py")
_choosing_folder = threading.Lock()  # Numba takes it from a setting of the whole process


@cache
def _cache_folder() -> str:
    """A folder named after the kernels' sources.

    Numba renews a cached function only when its own file changes, not when a function that it calls does.
    """
    digest = hashlib.sha256()
    for path in sorted(path for pattern in _SOURCES for path in _PACKAGE.glob(pattern)):
        digest.update(path.read_bytes())
    root = os.environ.get("NUMBA_CACHE_DIR") or os.environ.get("XDG_CACHE_HOME") or "~/.cache"
    return os.path.join(os.path.expanduser(root), "bvcr", digest.hexdigest()[:16])


# Kernels allocate nothing and fill buffers that the caller owns. So they can run without Numba's
# reference counting, whose atomic updates on shared arrays would make the threads contend.
_OPTIONS: dict[str, Any] = {
    "nopython": True,
    "nogil": True,
    "error_model": "numpy",
    "_nrt": False,
    "no_cfunc_wrapper": True,
}


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a function that Python calls, and cache it on disk if any folder is writable."""
    dispatcher = _dispatcher(function, _OPTIONS, is_step=False)
    with _choosing_folder, suppress(RuntimeError, OSError):
        users_folder, numba.config.CACHE_DIR = numba.config.CACHE_DIR, _cache_folder()
        try:
            dispatcher._cache = KernelCache(function)  # as cache=True does with Numba's own class
        finally:
            numba.config.CACHE_DIR = users_folder
    return dispatcher


def step(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a function that only kernels call, into each of them."""
    return _dispatcher(function, _OPTIONS | {"forceinline": True, "no_cpython_wrapper": True}, is_step=True)


def _dispatcher(function: Callable[..., Any], options: dict[str, Any], is_step: bool) -> Any:
    if numba.version_info.short > NEWEST_KNOWN_NUMBA:
        return numba.jit(**options)(function)
    from bvcr.runtime.pipeline import dispatcher

    return dispatcher(function, options, is_step)


class _Announcer(event.Listener):
    announced = False

    def on_start(self, event: Any) -> None:
        if not _Announcer.announced and event.data["dispatcher"].py_func.__module__.startswith("bvcr."):
            _Announcer.announced = True
            print("bvcr: compiling kernels; this happens on first use only.", file=sys.stderr)

    def on_end(self, event: Any) -> None:
        pass


@contextmanager
def announcing_compilation() -> Iterator[None]:
    """Say on standard error, once in a process, that the wait is for the compiler."""
    with event.install_listener("numba:compile", _Announcer()):
        yield
