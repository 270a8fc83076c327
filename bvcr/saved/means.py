"""The risk sets' means, which are most of a file. They are stored without their zeros, in the order of the terms.

So a file does not depend on the kernels' layout.
"""

import numpy as np
from msgspec import Struct

from bvcr.design.design import Design
from bvcr.saved.consistency import require_shapes

CHUNK_ROWS = 2_048  # stay in the cache
WORD_BITS = 32


class PackedMeans(Struct):
    """`values` are the means that are not zero, row by row. Bit j of a row of `present` marks its column j."""

    present: np.ndarray  # (entries, words) of int32, the lowest bit first
    values: np.ndarray

    @property
    def unpacked_bytes(self) -> int:
        """At most."""
        return self.present.size * WORD_BITS * 8


def pack_means(means: np.ndarray, design: Design) -> PackedMeans:
    slots = _slots_by_term(design)
    present = np.zeros((len(means), -(-len(slots) // WORD_BITS)), "<i4")
    values, count = np.empty(len(means) * len(slots)), 0
    for start in range(0, len(means), CHUNK_ROWS):
        chunk = means[start : start + CHUNK_ROWS].take(slots, axis=1)
        kept = chunk.view(np.int64) != 0  # a negative zero is kept
        bits, found = np.packbits(kept, axis=1, bitorder="little"), chunk[kept]
        present.view(np.uint8)[start : start + CHUNK_ROWS, : bits.shape[1]] = bits
        values[count : count + len(found)] = found
        count += len(found)
    return PackedMeans(present, values[:count])


def unpack_means(packed: PackedMeans, design: Design) -> np.ndarray:
    """Still in the order of the terms. Raises ValueError if the parts do not agree."""
    columns = len(_slots_by_term(design))
    require_shapes(packed, "i", present=(None, -(-columns // WORD_BITS)))
    bits = np.ascontiguousarray(packed.present).view(np.uint8)
    kept = np.unpackbits(bits, axis=1, count=columns, bitorder="little").view(bool)
    require_shapes(packed, values=(int(np.count_nonzero(kept)),))
    means = np.zeros(kept.shape)
    means[kept] = packed.values
    return means


def in_slot_order(saved: np.ndarray, design: Design) -> np.ndarray:
    means = np.zeros((len(saved), design.slots))
    means[:, _slots_by_term(design)] = saved
    return means


def _slots_by_term(design: Design) -> list[int]:
    return [design.first_slot[term.name] + each for term in design.terms for each in range(term.shape[0])]
