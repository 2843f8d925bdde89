"""A cohort as it would be with other follow-up: cut short, begun later, or in another unit."""

import numpy as np

from .._runtime import Array, Scalar, namespace
from .cohort import COMPETING, Cohort, Times


def cut_at(rows: Cohort, t_max: Scalar | None) -> Cohort:
    """The cohort as if follow-up had ended at `t_max`."""
    if t_max is None:
        return rows
    xp = namespace(rows.times.value, t_max)

    def cut(times: Times) -> Times:
        log = xp.minimum(times.log, xp.log(t_max))
        return Times(xp.minimum(times.value, t_max), log, times.positive)

    return _keep_events(rows, rows.time <= t_max).replace(
        times=cut(rows.times),
        entry_times=None if rows.entry_times is None else cut(rows.entry_times),
    )


def from_time(rows: Cohort, start: Scalar | None) -> Cohort:
    """The cohort as if nobody had been at risk until `start`."""
    xp, time = namespace(rows.times.value, start), rows.time
    if start is None or (namespace(start) is np and not start):
        return rows
    entry = xp.maximum(start, 0.0 if rows.entry is None else rows.entry)
    return _keep_events(rows, (time > start) | (start == 0)).replace(
        entry_times=Times.of(xp.minimum(entry, time))
    )


def times_at_risk(rows: Cohort) -> np.ndarray:
    """The times of the patients who have any weight."""
    return rows.time if rows.weight is None else rows.time[rows.weight > 0]


def converted(rows: Cohort, factor: float) -> Cohort:
    """A right-censored cohort with its times multiplied by `factor`."""
    entry = None if rows.entry is None else Times.of(factor * rows.entry)
    return rows.replace(times=Times.of(factor * rows.time), entry_times=entry)


def _keep_events(cohort: Cohort, is_kept: Array) -> Cohort:
    """The cohort with the other rows' events, of either cause, turned into censoring."""
    cohort = cohort.replace(event=cohort.event & is_kept)
    if cohort.competing is None:
        return cohort
    return cohort.replace(columns={**cohort.columns, COMPETING: cohort.competing & is_kept})
