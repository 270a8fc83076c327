"""Settings of the interpreter and the allocator, for a process that runs one command and ends."""

import atexit
import gc
import os
import sys

# Imports, the compiler and matplotlib make millions of objects that stay. By default Python goes over all of
# them again and again, and once more at exit. Short-lived cycles are still collected.
COLLECTION_THRESHOLDS = (10_000, 10, 1_000)
# A thread that returns from a kernel waits this long for one that runs Python, as in drawing. The default is 5 ms.
SWITCH_SECONDS = 2e-4
M_ARENA_MAX = -8  # an option of glibc's mallopt


def tune_for_one_command() -> None:
    gc.set_threshold(*COLLECTION_THRESHOLDS)
    atexit.register(gc.freeze)
    sys.setswitchinterval(SWITCH_SECONDS)
    _spare_address_space()


def _spare_address_space() -> None:
    """`ulimit -v` counts what allocators only reserve: 1 GB for Arrow's own, and 64 MB a thread for glibc's."""
    if sys.platform != "linux":
        return
    import resource

    if resource.getrlimit(resource.RLIMIT_AS)[0] != resource.RLIM_INFINITY:
        import ctypes

        os.environ.setdefault("ARROW_DEFAULT_MEMORY_POOL", "system")
        if set_option := getattr(ctypes.CDLL(None), "mallopt", None):
            set_option(M_ARENA_MAX, 1)


def return_free_memory() -> None:
    """glibc keeps what a thread has freed for that thread's next use, which after a fit may never come."""
    import ctypes

    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)
