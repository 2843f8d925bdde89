"""The times that a reference speaks for, and the notes on any others that are asked of it."""

import dataclasses
import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import jax
import numpy as np

from .._data import STRATUM, Cohort, TimeMetadata, apply_weights, cut_at, times_at_risk
from .._runtime import Array, namespace
from .._util import Note, caveat, option
from .contrast import Expectation
from .life_table import LifeTable

# Extrapolation is a warning if this share of a trial's expected events rests on it, or if the trial
# is followed this many times as long as the controls.
MUCH_BEYOND, _FAR_BEYOND = 0.2, 1.5
# And so is this share of expected events before any control had entered.
_MUCH_BEFORE = 0.1
# Less than this part of a patient at risk is no information.
_NEGLIGIBLE_WEIGHT = 0.05
# Times that differ by this share are the same.
_ROUNDING = 1e-9


class Milestone(NamedTuple):
    """The one point of their curve that is known of the controls.

    Attributes:
        variance: That of log Λ at this time, from whatever was published but a median's interval.
        log_median_se: The standard error from a median's interval; 0 without one.
    """

    time: float
    survival: float
    variance: float
    log_median_se: float


@functools.partial(
    jax.tree_util.register_dataclass,
    data_fields=["span", "life_table", "stratum_ends"],
    meta_fields=["time_metadata", "milestone"],
)
@dataclass(frozen=True, eq=False)
class Scope:
    """What is known of the controls' follow-up.

    Attributes:
        span: The first and the last time at which any were at risk, if those are known.
        time_metadata: The unit of their times, and their endpoint.
        life_table: A saved fit has one. Other references make it when a test needs it.
        milestone: Set if that one point is all that is known of them.
        stratum_ends: If they are in strata, their last time in each, by its code.
    """

    span: Array | None = None
    time_metadata: TimeMetadata = TimeMetadata()
    life_table: LifeTable | None = None
    milestone: Milestone | None = None
    stratum_ends: Array | None = None

    @classmethod
    def between(cls, first: float, last: float, time_metadata: TimeMetadata) -> Self:
        return cls(span=np.array([first, last], float), time_metadata=time_metadata)

    @classmethod
    def of(cls, controls: Cohort, seen_until: np.ndarray | None = None) -> Self:
        """From the controls' rows. `seen_until` replaces their times if events lie in intervals."""
        time = controls.time if seen_until is None else seen_until
        entry = 0 * time if controls.entry is None else controls.entry
        weights = controls.weight
        if weights is None:
            return cls.between(entry.min(), time.max(), controls.metadata.time)
        least = _NEGLIGIBLE_WEIGHT * min(1.0, weights.mean())

        def earliest_with_weight(times: np.ndarray) -> float:
            order = np.argsort(times)
            return times[order][np.argmax(np.cumsum(weights[order]) >= least)]

        first, last = earliest_with_weight(entry), -earliest_with_weight(-time)
        return cls.between(first, last, controls.metadata.time)

    @classmethod
    def of_drawn(cls, controls: Cohort) -> Self:
        """From simulated controls, who have no weights and no delayed entry. It is pure."""
        time, xp = controls.time, namespace(controls.time)
        scope = cls(span=xp.stack([0 * time.max(), time.max()]))
        if STRATUM not in controls.columns:
            return scope
        # A trace cannot count the strata, but there are no more of them than there are controls.
        ends = jax.ops.segment_max(time, controls.columns[STRATUM], len(time))
        # A trial with a patient in a stratum that has no controls fails, as a real one is refused.
        return scope.replace(stratum_ends=xp.where(ends > 0, ends, np.nan))

    def replace(self, **changes: Any) -> Self:
        return dataclasses.replace(self, **changes)

    @property
    def first(self) -> float:
        return 0.0 if self.span is None else self.span[0]

    @property
    def last(self) -> float:
        """NaN if it is not known, so that no time is beyond it."""
        return math.nan if self.span is None else self.span[1]

    def is_beyond(self, time: Array | float) -> bool:
        """Whether any of these times is after the controls' last."""
        return bool(np.any(time > self.last * (1 + _ROUNDING)))

    def diagnose_times(self, times: np.ndarray) -> list[Note]:
        """Warnings for a curve's values at these times."""
        notes = []
        if self.is_beyond(times):
            asked = f"Time {times.max():.6g}" if np.isfinite(times.max()) else "An infinite time"
            text = (
                f"{asked} is beyond the controls' last time, {self.last:.6g}, so the value there "
                "is an extrapolation by the family."
            )
            notes.append(caveat("extrapolation", text, time=times.max(), last=self.last))
        early = times[(times > 0) & (times < self.first)]
        if len(early):
            text = (
                f"No control was at risk before time {self.first:.6g}, so the value at "
                f"{early.min():.6g} is an extrapolation by the family."
            )
            notes.append(caveat("before_entry", text, time=early.min(), first=self.first))
        return notes

    def diagnose_extrapolation(
        self, trial: Cohort, expectation: Callable[[Cohort], Expectation]
    ) -> list[Note]:
        """Notes on the share of a trial's expected events that lies outside the span."""

        def share_until(time: float) -> float:
            return float(expectation(cut_at(trial, time)).events / expectation(trial).events)

        longest = times_at_risk(trial).max()
        share_after = 1 - share_until(self.last) if longest > self.last else 0.0
        notes = self.diagnose_late_share(longest, share_after, "t_max")
        if self.first and (share_before := share_until(self.first)) > _MUCH_BEFORE:
            text = (
                f"No control was at risk before time {self.first:.4g}, and {share_before:.0%} of "
                "the trial's events are expected there, on the strength of the family alone. Check "
                "that both cohorts count time from the same origin, or give the trial's survivors "
                f"that {option('entry')} too."
            )
            notes.append(caveat("before_entry", text, first=self.first, share=share_before))
        return notes

    def diagnose_late_share(self, longest: float, share: float, name: str) -> list[Note]:
        """Any note on a trial that expects this `share` of its events after the controls' end.

        `longest` is the trial's follow-up, and `name` the option that would shorten it.
        """
        if not (self.is_beyond(longest) and share > _ROUNDING):
            return []
        is_serious = share > MUCH_BEYOND or (longest > _FAR_BEYOND * self.last and share > 1e-3)
        beyond = "far beyond" if is_serious else "beyond"
        portion = f"{share:.0%}" if share >= 0.005 else "under 1%"
        text = (
            f"Trial follow-up ({longest:.4g}) goes {beyond} the controls' ({self.last:.4g}), and "
            f"{portion} of the expected events rest on extrapolation."
        )
        if is_serious:
            setting = option(name, round_for_message(self.last, 4))
            text += f" Check that both use one unit of time, or set {setting}."
        figures = {"longest": longest, "last": self.last, "share": share}
        return [Note("extrapolation", text, is_warning=is_serious, **figures)]

    def diagnose_uncovered_events(self, trial: Cohort, curve: str) -> list[Note]:
        """Warnings on a trial's events outside the span, for a `curve` that is flat there."""
        event_times = trial.time[apply_weights(trial.event, trial) > 0]
        late = int(np.sum(event_times > self.last))
        early = int(np.sum(event_times <= self.first)) if self.first else 0
        notes = []
        if late:
            text = (
                f"{late} of the trial's events came after the controls' last time, where {curve} "
                "can only extrapolate a hazard of 0. Check that both use one unit of time, or set "
                f"{option('t_max', round_for_message(self.last, 6))}."
            )
            notes.append(caveat("extrapolation", text, last=self.last, events=late))
        if early:
            text = (
                f"{early} of the trial's events came before any control was at risk, where {curve} "
                "expects none. Give the trial's survivors "
                f"{option('entry', round_for_message(self.first, 6))} too."
            )
            notes.append(caveat("before_entry", text, first=self.first, events=early))
        return notes


def round_for_message(time: float, digits: int) -> float:
    """A time that prints with these significant digits at most, and whole without a point."""
    rounded = float(f"{time:.{digits}g}")
    return int(rounded) if rounded.is_integer() else rounded
