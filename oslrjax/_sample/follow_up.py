"""A cohort as it would be with other follow-up: cut short, begun later, or in another unit."""

import numpy as np

from .._family.model import Rows, Times
from .._runtime.arrays import Scalar, namespace


def cut_at(rows: Rows, t_max: Scalar | None) -> Rows:
    """The cohort as if follow-up had ended at `t_max`."""
    if t_max is None:
        return rows
    xp = namespace(rows.time.value, t_max)

    def cut(times: Times) -> Times:
        log = xp.minimum(times.log, xp.log(t_max))
        return Times(xp.minimum(times.value, t_max), log, times.positive)

    return rows._replace(
        time=cut(rows.time),
        event=rows.event & (rows.time.actual <= t_max),
        entry=None if rows.entry is None else cut(rows.entry),
    )


def from_time(rows: Rows, start: Scalar | None) -> Rows:
    """The cohort as if nobody had been at risk until `start`."""
    xp, time = namespace(rows.time.value, start), rows.time.actual
    if start is None or (namespace(start) is np and not start):
        return rows
    entry = xp.maximum(start, 0.0 if rows.entry is None else rows.entry.actual)
    event = rows.event & ((time > start) | (start == 0))
    return rows._replace(event=event, entry=Times.of(xp.minimum(entry, time)))


def times_at_risk(rows: Rows) -> np.ndarray:
    """The times of the patients who have any weight."""
    return rows.time.actual if rows.weight is None else rows.time.actual[rows.weight > 0]


def converted(rows: Rows, factor: float) -> Rows:
    """A right-censored cohort with its times multiplied by `factor`."""
    entry = rows.entry and Times.of(factor * rows.entry.actual)
    return rows._replace(time=Times.of(factor * rows.time.actual), entry=entry)
