"""The two Gram matrices of the information: one over the rows, and one over the event times."""

import numpy as np

from bvcr.kernels.covariates import BITS, FLAG_VALUES, Covariates
from bvcr.kernels.narrow_gram import HELD_LINES, STRIP, add_narrow_grams
from bvcr.kernels.padding import LANES, padded
from bvcr.kernels.rows import Gram, add_gram
from bvcr.kernels.sparse_gram import Packed, add_sparse_gram
from bvcr.kernels.times import fill_design_rows
from bvcr.likelihood.times import Times
from bvcr.runtime.buffers import empty, zeros

BATCH_VALUES, FEWEST_IN_BATCH = (
    32_768,
    256,
)  # of the design rows that are fed to BLAS at a time, from the cache
MOST_NARROW_COLUMNS = 100
FEWEST_SPARSE_COLUMNS, SPARSE_SHARE = (
    200,
    0.35,
)  # with fewer, or more values that are not zero, BLAS is quicker


def row_gram(covariates: Covariates, hazards: np.ndarray, size: int) -> np.ndarray:
    """Σ hazards[r, 0] · w_r w_r', on and below the diagonal."""
    first, groups = covariates.dense.shape[1], covariates.flags.shape[1]
    leading = first + BITS * groups
    gram = zeros(size + BITS, padded(size + BITS))
    parts = Gram(gram, empty(*covariates.dense.shape), zeros(groups * len(FLAG_VALUES), leading))
    scaled = parts.scaled[: add_gram(covariates, hazards, parts)]
    gram[:first, :first] += scaled.T @ scaled
    of_flags = FLAG_VALUES.T @ parts.by_flags.reshape(groups, len(FLAG_VALUES), leading)
    gram[first:leading, :leading] += of_flags.reshape(BITS * groups, leading)
    return gram[:size, :size]


def time_gram(times: Times, table: np.ndarray, factor: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Of the rows factor[t] · (w, a ⊗ φ(t), s), where table[t] is (w, a, s).

    Returns its (w, w) block on and below the diagonal, and for each span the lines below that block:
    (span, a ⊗ φ and s, local + 1).
    """
    if table.shape[1] <= MOST_NARROW_COLUMNS and times.shared is not None:
        return _by_shared_time(times, *times.shared, table, factor)
    spans, split = times.spans, times.spans.constants
    constant, is_sparse = np.zeros((split, split)), _is_sparse(table, split)
    if is_sparse:
        add_sparse_gram(table, factor, times.origin, Packed.of(table.shape[1]), constant)
    below = np.zeros((spans.count, spans.local_size + 1 - split, spans.local_size + 1))
    shape = split, spans.exposures, spans.degree + 1
    size = max(BATCH_VALUES // (spans.local_size + 1), FEWEST_IN_BATCH)
    buffer = empty(min(size, times.count), spans.local_size + LANES)
    for span, members in enumerate(times.by_span):
        for start in range(0, len(members), size):
            batch = members[start : start + size]
            fill_design_rows(batch, table, factor, times.power_rows, shape, buffer)
            rows = buffer[: len(batch), : spans.local_size + 1]
            if is_sparse:
                below[span] += rows[:, split:].T @ rows
            else:
                products = rows.T @ rows
                constant += products[:split, :split]
                below[span] += products[split:]
    return constant, below


def _by_shared_time(
    times: Times, order: np.ndarray, bounds: np.ndarray, table: np.ndarray, factor: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """`time_gram`, with φ brought in only after the lines that share it are added up."""
    spans, split, width = times.spans, times.spans.constants, table.shape[1]
    grams = zeros(len(bounds) - 1, width, padded(width, STRIP))
    add_narrow_grams(order, bounds, table, factor, zeros(HELD_LINES, grams.shape[2]), grams)
    first, slots = order[bounds[:-1]], np.r_[split : spans.design.slots, width - 1]
    tail = grams[:, slots, :width]
    lower = tail[:, :, slots]
    tail[:, :, slots] = np.where(np.tri(len(slots), dtype=bool), lower, lower.swapaxes(1, 2))
    # Each of a ⊗ φ and s is one of the slots times a factor: one of φ, or the 1 after them.
    terms = spans.degree + 1
    factors = np.vstack([times.powers[:, first], np.ones(len(first))])
    weights = (np.arange(spans.count)[:, None] == times.span[first])[:, None] * factors
    slot = np.append(np.arange(spans.exposures).repeat(terms), spans.exposures)
    factor = np.append(np.tile(np.arange(terms), spans.exposures), terms)
    cross = np.tensordot(weights, tail[:, :, :split], 1)[:, factor, slot]
    pairs = np.tensordot(weights[:, :, None] * factors, tail[:, :, slots], 1)
    squares = pairs[:, factor[:, None], factor, slot[:, None], slot]
    return grams[:, :split, :split].sum(axis=0), np.concatenate([cross, squares], axis=2)


def _is_sparse(table: np.ndarray, columns: int) -> bool:
    """As with many rare flags in small strata. A line with n values that are not zero costs n², so squares count."""
    if columns < FEWEST_SPARSE_COLUMNS:
        return False
    shares = np.count_nonzero(table[:: len(table) // 100 + 1, :columns], axis=1) / columns
    return bool(np.mean(shares**2) < SPARSE_SHARE**2)
