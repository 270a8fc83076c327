"""Number a cause's event times, and find those at which each row is at risk."""

import numpy as np

from bvcr.runtime.compiled import kernel


@kernel
def number_event_times(
    stratum: np.ndarray,
    time: np.ndarray,
    event: np.ndarray,
    low: np.ndarray,
    high: np.ndarray,
    first_row: np.ndarray,
) -> int:
    """Rows are sorted by stratum and time. Returns the number of (stratum, event time) pairs.

    Fills each pair's `first_row`, and each row's pairs low <= t < high: its stratum's, up to its exit.
    """
    count = origin = start = 0
    while start < len(time):
        if start > 0 and stratum[start] != stratum[start - 1]:
            origin = count
        stop, any_event = start, False
        while stop < len(time) and time[stop] == time[start] and stratum[stop] == stratum[start]:
            any_event |= event[stop]
            stop += 1
        if any_event:
            first_row[count] = start
            count += 1
        for row in range(start, stop):
            low[row], high[row] = origin, count
        start = stop
    return count


@kernel
def delay_entry(entry: np.ndarray, event_times: np.ndarray, low: np.ndarray, high: np.ndarray) -> None:
    """Raise `low` to each row's first event time after its entry."""
    for row in range(len(entry)):
        left, right = low[row], high[row]
        while left < right:
            middle = (left + right) >> 1
            if event_times[middle] <= entry[row]:
                left = middle + 1
            else:
                right = middle
        low[row] = left
