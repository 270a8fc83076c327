"""Settings of the interpreter and the allocator, for a process that runs one command and ends."""

import atexit
import gc
import sys

# Imports, the compiler and matplotlib make millions of objects that stay. By default Python goes over all of
# them again and again, and once more at exit. Short-lived cycles are still collected.
COLLECTION_THRESHOLDS = (10_000, 10, 1_000)
# A thread that returns from a kernel waits this long for one that runs Python, as in drawing. The default is 5 ms.
SWITCH_SECONDS = 2e-4


def tune_for_one_command() -> None:
    gc.set_threshold(*COLLECTION_THRESHOLDS)
    atexit.register(gc.freeze)
    sys.setswitchinterval(SWITCH_SECONDS)


def return_free_memory() -> None:
    """glibc keeps what a thread has freed for that thread's next use, which after a fit may never come."""
    import ctypes

    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)
