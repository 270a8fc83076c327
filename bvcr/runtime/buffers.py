"""Arrays for the kernels: aligned, and recycled from pass to pass.

The allocator hands large blocks back to the system when they are freed, and touching fresh pages
again would take a quarter of a pass.
"""

import math
import weakref
from collections import defaultdict
from functools import cache

import numpy as np

CACHE_LINE = 8  # doubles
RECYCLED = range(2**13, 2**23)  # sizes, in doubles; larger blocks get huge pages, which are cheap to touch

_spare: defaultdict[int, list[np.ndarray]] = defaultdict(list)


def empty(*shape: int) -> np.ndarray:
    """Doubles that start on a cache line. NumPy's own may not, and then many vector stores straddle two."""
    size = math.prod(shape)
    return (_borrow(size) if size in RECYCLED else _aligned(size)).reshape(shape)


def zeros(*shape: int) -> np.ndarray:
    array = empty(*shape)
    array.fill(0)
    return array


@cache
def keep_freed_pages() -> None:
    """Once it has freed a block of almost 32 MiB, glibc stops returning smaller ones to the system at once."""
    np.empty(31 * 2**20, dtype=np.uint8)


def release() -> None:
    """Give the spare blocks back to the system."""
    global _spare
    _spare = defaultdict(list)


def _aligned(size: int) -> np.ndarray:
    memory = np.empty(size + CACHE_LINE)
    start = -(memory.ctypes.data // 8) % CACHE_LINE
    return memory[start : start + size]


def _borrow(size: int) -> np.ndarray:
    """A block that becomes spare when its last view is dropped."""
    spare = _spare[size.bit_length()]
    try:
        block = spare.pop()
    except IndexError:
        block = _aligned(2 ** size.bit_length())
    loan = np.frombuffer(block.data, count=size)  # through a memoryview, so that views refer to the loan
    weakref.finalize(loan, spare.append, block).atexit = False
    return loan
