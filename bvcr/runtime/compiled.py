"""How kernels are compiled and cached."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numba
from numba.core import event

from bvcr.runtime.kernel_cache import KernelCache, cache_folders, writable_folder

# `pipeline` builds on Numba's internals. With a later version, kernels take longer to compile and are no different.
NEWEST_KNOWN_NUMBA = (0, 68)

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
    dispatcher._cache = KernelCache(function)  # as cache=True does with Numba's own class
    return dispatcher


def step(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a function that only kernels call, into each of them."""
    return _dispatcher(function, _OPTIONS | {"forceinline": True, "no_cpython_wrapper": True}, is_step=True)


def _dispatcher(function: Callable[..., Any], options: dict[str, Any], is_step: bool) -> Any:
    if numba.version_info.short > NEWEST_KNOWN_NUMBA:
        return numba.jit(**options)(function)
    from bvcr.runtime.pipeline import dispatcher

    return dispatcher(function, options, is_step)


def _outlook() -> str:
    if writable_folder():
        return "this happens on first use only."
    return (
        f"this happens in every run, since {cache_folders()[0]} lacks them for this processor and cannot be "
        "written. Set NUMBA_CACHE_DIR to a folder that can, or to one that `bvcr warm` has filled."
    )


class _Announcer(event.Listener):
    announced = False

    def on_start(self, event: Any) -> None:
        if not _Announcer.announced and event.data["dispatcher"].py_func.__module__.startswith("bvcr."):
            _Announcer.announced = True
            print(f"bvcr: compiling kernels; {_outlook()}", file=sys.stderr)

    def on_end(self, event: Any) -> None:
        pass


@contextmanager
def announcing_compilation() -> Iterator[None]:
    """Say on standard error, once in a process, that the wait is for the compiler."""
    with event.install_listener("numba:compile", _Announcer()):
        yield
