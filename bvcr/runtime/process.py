"""Settings of the interpreter for a process that runs one command and ends. A library must not make them."""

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
