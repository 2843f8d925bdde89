"""Times that differ only by rounding are ties, as in `aeqSurv` of R's survival package.

Follow-up is often a difference of dates, or converted from another unit, so two patients with
the same follow-up may differ in the last digits. A rank statistic must not order them by that.
"""

import numpy as np

from .._runtime import Array, namespace
from .cohort import Cohort, Times

# R's tolerance: half of a double's digits.
TIE_TOLERANCE = float(np.sqrt(np.finfo(float).eps))
# R's rule would tie every time in a very small unit, or beside one huge time. So we never tie
# times that differ by more than this share of the median.
_LARGEST_SHARE_OF_MEDIAN = 1e-6


def tie_close_times(times: Array) -> Array:
    """Replace each run of nearly equal times by the least of them, on NumPy or in a trace.

    `times` has one axis and any order, which the result keeps. Pass all the times that will be
    compared with each other in one call.
    """
    xp = namespace(times)
    if len(times) < 2:
        return times
    ordered = xp.sort(times)
    gaps = xp.diff(ordered, prepend=-np.inf)
    # Repeats do not count, so that padding a cohort changes nothing.
    is_distinct = (gaps > 0) & xp.isfinite(ordered)
    count = is_distinct.sum()
    mean = xp.where(is_distinct, ordered, 0.0).sum() / xp.maximum(count, 1)
    median = ordered[xp.argmax(xp.cumsum(is_distinct) > count // 2)]
    tolerance = xp.minimum(TIE_TOLERANCE * xp.maximum(mean, 1.0), _LARGEST_SHARE_OF_MEDIAN * median)
    run_starts = xp.sort(xp.where(gaps > tolerance, ordered, np.inf))
    tied = run_starts[xp.searchsorted(run_starts, times, side="right") - 1]
    return xp.where(xp.isfinite(times), tied, times)


def tie_entries_and_exits(entry: Array, time: Array) -> tuple[Array, Array]:
    """Tie entries and exits together, but let no patient's follow-up shrink to nothing."""
    xp = namespace(entry, time)
    tied = tie_close_times(xp.concatenate([entry, time]))
    tied_entry, tied_time = tied[: len(entry)], tied[len(entry) :]
    # R stops here. We keep the patient at risk at their own time, which an event needs.
    has_vanished = (entry < time) & (tied_entry == tied_time)
    return xp.where(has_vanished, tied_time * (1 - 1e-15), tied_entry), tied_time


def tie_cohorts(*cohorts: Cohort) -> list[Cohort]:
    """Return the cohorts with the close times and entries of all of them made equal."""
    xp = namespace(*(cohort.times.value for cohort in cohorts))
    time = xp.concatenate([cohort.time for cohort in cohorts])
    if all(cohort.entry is None for cohort in cohorts):
        entry, time = xp.zeros_like(time), tie_close_times(time)
    else:
        entries = [
            xp.zeros_like(cohort.times.value) if cohort.entry is None else cohort.entry
            for cohort in cohorts
        ]
        entry, time = tie_entries_and_exits(xp.concatenate(entries), time)
    tied, start = [], 0
    for cohort in cohorts:
        rows = slice(start, start + len(cohort.event))
        entry_times = None if cohort.entry is None else Times.of(entry[rows])
        tied.append(cohort.replace(times=Times.of(time[rows]), entry_times=entry_times))
        start = rows.stop
    return tied
