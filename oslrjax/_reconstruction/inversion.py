"""Inverting the Kaplan-Meier estimator, after Guyot et al. (2012) and Liu et al. (2021).

Between two published numbers at risk, censoring starts out evenly spread. With Y at risk and the
estimate at S, a step of the curve down to the height h then gets round(Y (1 − h / S)) events. The
amount of censoring that leaves the next number at risk is found by bisection. After the table ends,
censoring goes on at the hazard of the interval before.

One number, the `skew`, moves censoring earlier (if positive) or later. The earlier patients are
censored, the fewer events the same fall of the curve takes. So a published total of events is met
by one skew for all intervals, and an interval departs from that where its steps demand it.

Every search has a bounded length, so it ends whether or not the input has an exact solution.
"""

from bisect import bisect_left
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._data import KaplanMeier
from .._util import InputError, Note
from .points import StepCurve
from .risk_table import RiskTable

# The error in a step's height that digitising explains.
_HEIGHT_ERROR = 0.01
# The search for the skew that gives a total of events.
_MAX_SKEW = 2.0
_N_BISECTIONS = 14
# What an interval may add to the skew, in the order in which it is tried.
_DEPARTURES = [sign * size / 4 for size in range(1, 7) for sign in (1, -1)]
# A total that is still missed by up to so many events, or this share, is met by changing statuses.
_MAX_CHANGED_EVENTS = 2
_MAX_CHANGED_SHARE = 0.02
# The points on which censoring after the table's end is integrated.
_GRID_POINTS = 1001


class PatientRows(NamedTuple):
    """A row for each patient, in order of time. `event` is 1 or 0."""

    time: NDArray[np.float64]
    event: NDArray[np.int64]

    @property
    def n_events(self) -> int:
        return int(self.event.sum())

    def errors(self, curve: StepCurve) -> NDArray[np.float64]:
        """The rows' Kaplan-Meier estimate less the curve, at each of its points."""
        return KaplanMeier(self.time, self.event).survival_at(curve.time) - curve.survival


@dataclass(frozen=True)
class _Allocation:
    """What one guess at the censoring in an interval leads to.

    Attributes:
        events: The number of events at each step.
        n_left, survival: The number at risk and the estimate, at the end of the interval.
        errors: The estimate less the curve, at each step.
    """

    events: list[int]
    censoring_times: NDArray[np.float64]
    n_left: int
    survival: float
    errors: NDArray[np.float64]

    @property
    def excess_error(self) -> float:
        """The sum of squares of the errors that digitising does not explain."""
        return float(np.sum(np.maximum(np.abs(self.errors) - _HEIGHT_ERROR, 0) ** 2))


@dataclass(frozen=True)
class _Interval:
    """From one published number at risk to just before the next, or to the end of the curve.

    Attributes:
        n_at_risk, survival: The number at risk and the estimate, at `start`.
    """

    start: float
    stop: float
    step_times: NDArray[np.float64]
    step_heights: NDArray[np.float64]
    n_at_risk: int
    survival: float

    def allocate_to_leave(self, n_next: int, skew: float) -> _Allocation:
        """Censor as many patients as leave `n_next` at risk, evenly if `skew` is 0."""

        def allocate(n_censored: int, min_left: int) -> _Allocation:
            shares = ((np.arange(n_censored) + 0.5) / max(n_censored, 1)) ** (4.0**skew)
            return self._allocate(self._times_at(shares), min_left)

        max_censored = self.n_at_risk - n_next
        n_enough = bisect_left(
            range(max_censored), True, key=lambda guess: allocate(guess, 0).n_left <= n_next
        )
        # Whole numbers of events may jump over the target, so the neighbours compete.
        candidates = [
            allocate(guess, n_next)
            for guess in (n_enough, n_enough - 1, n_enough + 1)
            if 0 <= guess <= max_censored
        ]
        return min(candidates, key=lambda allocation: allocation.errors @ allocation.errors)

    def allocate_at_hazard(self, cumulative_hazard: float, skew: float) -> _Allocation:
        """Censor at a constant hazard with this integral, or a larger one if `skew` is positive.

        Unlike an even spread, this leaves patients for the last steps however far the curve falls.
        """
        # The second term lets a skew bring in censoring where the table showed none.
        skewed = cumulative_hazard * 4.0**skew + np.sign(skew) * np.expm1(2 * abs(skew)) / 2
        shares = np.linspace(0, 1, _GRID_POINTS)
        grid = self._times_at(shares)
        heights = np.append(self.survival, self.step_heights)
        n_steps = np.searchsorted(self.step_times, grid[1:], side="right")
        event_free = np.minimum(heights[n_steps] / max(self.survival, 1e-12), 1)
        censoring_chance = -np.diff(np.exp(-max(skewed, 0) * shares)) * event_free
        expected_censored = self.n_at_risk * np.append(0, np.cumsum(censoring_chance))
        # The k-th patient is censored where k − 1/2 are expected to have been.
        times = np.interp(np.arange(0.5, expected_censored[-1]), expected_censored, grid)
        return self._allocate(times, min_left=1, is_last=True)

    def _times_at(self, shares: np.ndarray) -> NDArray[np.float64]:
        return np.minimum(self.start + (self.stop - self.start) * shares, self.stop)

    def _allocate(
        self, censoring_times: NDArray[np.float64], min_left: int, *, is_last: bool = False
    ) -> _Allocation:
        """Go through the steps and the rising censoring times, leaving at least `min_left`.

        In the last interval, those too may have their event where the curve takes its final fall.
        """
        n_left, survival, n_censored = self.n_at_risk, self.survival, 0

        def censor_up_to(n_due: int) -> None:
            nonlocal n_left, n_censored
            n_leaving = max(min(n_due - n_censored, n_left - min_left), 0)
            n_left -= n_leaving
            n_censored += n_leaving

        events, estimates = [], []
        n_due_by_step = np.searchsorted(censoring_times, self.step_times).tolist()
        for n_due, height in zip(n_due_by_step, self.step_heights.tolist(), strict=True):
            censor_up_to(n_due)
            is_final_fall = is_last and height <= self.step_heights[-1] + _HEIGHT_ERROR
            max_events = n_left if is_final_fall else n_left - min_left
            n_events = 0
            if height < survival and max_events > 0:
                n_events = min(round(n_left * (1 - height / survival)), max_events)
                survival *= 1 - n_events / n_left
                n_left -= n_events
            events.append(n_events)
            estimates.append(survival)
        censor_up_to(len(censoring_times))
        return _Allocation(
            events=events,
            censoring_times=censoring_times[:n_censored],
            n_left=n_left,
            survival=survival,
            errors=np.array(estimates) - self.step_heights,
        )


def invert_curve(
    curve: StepCurve, table: RiskTable, n_events: int | None
) -> tuple[PatientRows, list[Note]]:
    """Return rows that have exactly the table's numbers at risk and, if given, this many events."""
    if n_events is None:
        return _make_rows(curve, table, _DEPARTURES, skew=0.0), []
    candidates = [_search_skew(partial(_make_rows, curve, table, _DEPARTURES), n_events)]
    if candidates[0].n_events != n_events:  # departures can hide the solution from a bisection
        candidates.append(_search_skew(partial(_make_rows, curve, table, ()), n_events))

    def miss(rows: PatientRows) -> int:
        return abs(rows.n_events - n_events)

    max_miss = max(_MAX_CHANGED_EVENTS, _MAX_CHANGED_SHARE * n_events)
    close_enough = [rows for rows in candidates if miss(rows) <= max_miss]
    if not close_enough:
        raise InputError(
            f"events is {n_events}, but the closest that the curve and the numbers at risk allow "
            f"is about {min(candidates, key=miss).n_events}. Check that it counts this arm, "
            "endpoint and period, or leave it out.",
            option="events",
        )
    adjusted = [_change_statuses(curve, rows, n_events) for rows in close_enough]
    errors = [rows.errors(curve) for rows in adjusted]
    best = int(np.argmin([error @ error for error in errors]))
    if not miss(close_enough[best]):
        return adjusted[best], []
    message = (
        f"The curve gave {close_enough[best].n_events} events. To reach {n_events}, the status was "
        "changed in the rows where that disturbs the curve least."
    )
    return adjusted[best], [Note("events_adjusted", message)]


def _search_skew(make_rows: Callable[[float], PatientRows], n_events: int) -> PatientRows:
    """Bisect for the skew whose rows have the number of events nearest to `n_events`."""
    low, high = -_MAX_SKEW, _MAX_SKEW
    tried = []
    for _ in range(_N_BISECTIONS):
        skew = (low + high) / 2
        rows = make_rows(skew)
        tried.append(rows)
        if rows.n_events == n_events:
            break
        if rows.n_events > n_events:
            low = skew
        else:
            high = skew
    return min(tried, key=lambda rows: abs(rows.n_events - n_events))


def _make_rows(
    curve: StepCurve, table: RiskTable, departures: Sequence[float], skew: float
) -> PatientRows:
    """Allocate the events and the censoring in each interval of the table in turn."""
    has_patients = table.counts > 0
    starts, counts = table.times[has_patients].tolist(), table.counts[has_patients].tolist()
    # Follow-up ends with the curve, or just before the table's first 0.
    last_time = np.nextafter(table.times[~has_patients], 0).min(initial=max(curve.end, starts[-1]))
    stops = [*np.nextafter(starts[1:], 0), last_time]
    next_counts = [*counts[1:], 0]

    event_times, censoring_times = [], []
    survival = 1.0
    previous_hazard, previous_length = 0.0, 0.0  # the cumulative hazard of censoring
    for start, stop, count, n_next in zip(starts, stops, counts, next_counts, strict=True):
        is_step = curve.is_fall & (curve.time >= start) & (curve.time <= stop)
        interval = _Interval(
            start=start,
            stop=stop,
            step_times=curve.time[is_step],
            step_heights=curve.survival[is_step],
            n_at_risk=count,
            survival=survival,
        )
        if n_next:
            allocation = _fit_steps(partial(interval.allocate_to_leave, n_next), skew, departures)
            n_censored = count - n_next - sum(allocation.events)
            previous_hazard, previous_length = n_censored / ((count + n_next) / 2), stop - start
            # Anyone who is still too many leaves after the last step.
            surplus_time = (interval.step_times.max(initial=start) + stop) / 2
        else:
            hazard = 0.0
            if previous_length:
                # The cap keeps the ratio of the lengths from overflowing.
                length = min(stop - start, 1e6 * previous_length)
                hazard = previous_hazard * length / previous_length
            allocation = _fit_steps(partial(interval.allocate_at_hazard, hazard), skew, departures)
            surplus_time = stop
        survival = allocation.survival
        event_times.append(np.repeat(interval.step_times, allocation.events))
        censoring_times.append(allocation.censoring_times)
        censoring_times.append(np.full(allocation.n_left - n_next, surplus_time))

    time = np.concatenate(event_times + censoring_times)
    event = (np.arange(len(time)) < sum(map(len, event_times))).astype(np.int64)
    order = np.argsort(time, kind="stable")
    return PatientRows(time=time[order], event=event[order])


def _fit_steps(
    allocate: Callable[[float], _Allocation], skew: float, departures: Sequence[float]
) -> _Allocation:
    """Depart from `skew` only where the heights of the steps demand it, as when few are at risk.

    Minimising every error would favour late censoring, whose smaller steps fit noise better.
    """
    best = allocate(skew)
    for departure in departures:
        if best.excess_error == 0:
            break
        candidate = allocate(skew + departure)
        if candidate.excess_error < best.excess_error:
            best = candidate
    return best


def _change_statuses(curve: StepCurve, rows: PatientRows, n_events: int) -> PatientRows:
    """Reach `n_events` by changing, one at a time, the status that adds least squared error.

    No time changes, and so no number at risk. From a row's time on, making it an event scales the
    estimate S by about 1 + c, with c = −1 / Y, and censoring it does so with c = 1 / Y. That adds
    2c Σ S (S − h) + c² Σ S² to the squared error, with sums over the later points and heights h.
    """
    event = rows.event.copy()
    new_status = 1 if rows.n_events < n_events else 0
    first_point = np.searchsorted(curve.time, rows.time)

    def sum_later(terms: np.ndarray) -> np.ndarray:
        return np.append(np.cumsum(terms[::-1])[::-1], 0)[first_point]

    for _ in range(abs(rows.n_events - n_events)):
        estimate = KaplanMeier(rows.time, event)
        survival = estimate.survival_at(curve.time)
        change = (-1 if new_status else 1) / estimate.at_risk(rows.time)
        added_error = 2 * change * sum_later(survival * (survival - curve.survival))
        added_error += change**2 * sum_later(survival**2)
        event[np.where(event == new_status, np.inf, added_error).argmin()] = new_status
    return rows._replace(event=event)
