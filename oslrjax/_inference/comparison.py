"""What a test statistic is computed from: one trial, one reference curve, and any control rows."""

from typing import NamedTuple

from .._family.model import Rows, Times
from .._family.reference import Reference
from .._runtime.arrays import namespace


class Comparison(NamedTuple):
    reference: Reference
    trial: Rows
    control: Rows | None = None

    def cut_at(self, t_max: float | None) -> "Comparison":
        return self._replace(trial=cut_at(self.trial, t_max))


def cut_at(rows: Rows, t_max: float | None) -> Rows:
    """The cohort as if follow-up had ended at `t_max`."""
    if t_max is None:
        return rows
    xp = namespace(rows.time.value)

    def cut(times: Times) -> Times:
        log = xp.minimum(times.log, xp.log(t_max))
        return Times(xp.minimum(times.value, t_max), log, times.positive)

    return rows._replace(
        time=cut(rows.time),
        event=rows.event & (rows.time.actual <= t_max),
        entry=None if rows.entry is None else cut(rows.entry),
    )
