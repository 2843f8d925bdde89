"""Invert the Kaplan-Meier estimator, after Guyot et al. (2012) and Liu et al. (2021).

Between two published numbers at risk, censoring starts out evenly spread, and each step of the
curve gets the whole number of events that brings the estimate closest to it. Every search has a
bounded length, so it ends whether or not the input has an exact solution.
"""

from bisect import bisect_left
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.typing import NDArray

from .._data import KaplanMeier
from .._util import InputError, Note
from .curve import Curve

Cohort = tuple[NDArray[np.float64], NDArray[np.int64]]
_BISECTIONS = 14
_GRID = 1001
_READING_ERROR = 0.01
_DEPARTURES = [sign * size / 4 for size in range(1, 7) for sign in (1, -1)]


@dataclass(frozen=True)
class _Walk:
    """What one guess at the censoring in an interval leads to."""

    events: list[int]
    censored: NDArray[np.float64]
    left: int
    survival: float
    errors: NDArray[np.float64]

    @property
    def misfit(self) -> float:
        """The error that digitising does not explain."""
        return float(np.sum(np.maximum(np.abs(self.errors) - _READING_ERROR, 0) ** 2))


@dataclass(frozen=True)
class _Interval:
    """From one published number at risk to just before the next, or to the end of the curve."""

    start: float
    stop: float
    step_times: NDArray[np.float64]
    step_heights: NDArray[np.float64]
    at_risk: int
    survival: float

    def walk(self, censored: NDArray[np.float64], keep: int, may_end: bool = False) -> _Walk:
        """Go through the steps and the censoring times, leaving at least `keep` at risk.

        With `may_end`, those kept can have their event where the curve takes its final fall.
        """
        due = np.searchsorted(censored, self.step_times).tolist()
        left, survival, gone = self.at_risk, self.survival, 0
        events, fitted = [], []
        for step, height in enumerate(self.step_heights.tolist()):
            leaving = max(min(due[step] - gone, left - keep), 0)
            left, gone = left - leaving, gone + leaving
            most = (
                left
                if may_end and height <= self.step_heights[-1] + _READING_ERROR
                else left - keep
            )
            deaths = 0
            if height < survival and most > 0:
                deaths = min(round(left * (1 - height / survival)), most)
                survival *= 1 - deaths / left
                left -= deaths
            events.append(deaths)
            fitted.append(survival)
        leaving = max(min(len(censored) - gone, left - keep), 0)
        errors = np.array(fitted) - self.step_heights
        return _Walk(events, censored[: gone + leaving], left - leaving, survival, errors)

    def down_to(self, keep: int, lean: float) -> _Walk:
        """Censor as many as leave `keep` at risk: evenly, or earlier if `lean` is positive."""

        def walk(censored: int, least: int) -> _Walk:
            shares = ((np.arange(censored) + 0.5) / max(censored, 1)) ** (4.0**lean)
            times = np.minimum(self.start + (self.stop - self.start) * shares, self.stop)
            return self.walk(times, least)

        most = self.at_risk - keep
        enough = bisect_left(range(most), True, key=lambda guess: walk(guess, 0).left <= keep)
        # Whole numbers of events may jump over the target, so the neighbours compete.
        guesses = [guess for guess in (enough, enough - 1, enough + 1) if 0 <= guess <= most]
        return min((walk(guess, keep) for guess in guesses), key=lambda w: w.errors @ w.errors)

    def to_the_end(self, exposure: float, lean: float) -> _Walk:
        """Censor at a constant hazard that sums to `exposure`, or to more if `lean` is positive.

        Unlike an even spread, this leaves patients for the last steps however far the curve falls.
        """
        exposure = exposure * 4.0**lean + np.sign(lean) * np.expm1(2 * abs(lean)) / 2
        shares = np.linspace(0, 1, _GRID)
        times = np.minimum(self.start + (self.stop - self.start) * shares, self.stop)
        heights = np.append(self.survival, self.step_heights)
        alive = heights[np.searchsorted(self.step_times, times[1:], "right")] / max(
            heights[0], 1e-12
        )
        leaving = -np.diff(np.exp(-max(exposure, 0) * shares)) * np.minimum(alive, 1)
        expected = self.at_risk * np.append(0, np.cumsum(leaving))
        return self.walk(np.interp(np.arange(0.5, expected[-1]), expected, times), 1, may_end=True)


def _best_near(walk: Callable[[float], _Walk], lean: float, departures: Sequence[float]) -> _Walk:
    """Depart from `lean` only where the heights of the steps demand it, as when few are at risk.

    Minimising every error would favour late censoring, whose smaller steps fit noise better.
    """
    best = walk(lean)
    for departure in departures:
        if best.misfit == 0:
            break
        best = min(best, walk(lean + departure), key=lambda tried: tried.misfit)
    return best


def invert(
    curve: Curve,
    risk_times: NDArray[np.float64],
    at_risk: NDArray[np.int64],
    events: int | None,
    notes: list[Note],
) -> Cohort:
    """Rows that have exactly these numbers at risk and, if given, this many events."""
    rows = partial(_rows, curve, risk_times, at_risk)
    if events is None:
        return rows(_DEPARTURES, 0.0)
    candidates = [_nearest_total(partial(rows, _DEPARTURES), events)]
    if candidates[0][1].sum() != events:  # departures can hide the solution from a bisection
        candidates.append(_nearest_total(partial(rows, ()), events))
    totals = [int(event.sum()) for _, event in candidates]
    finished = []
    for (time, event), total in zip(candidates, totals, strict=True):
        if abs(total - events) <= max(2, 0.02 * events):
            for _ in range(abs(total - events)):
                _change_one_status(curve, time, event, to=int(total < events))
            errors = KaplanMeier(time, event).survival_at(curve.time) - curve.survival
            finished.append((errors @ errors, total, (time, event)))
    if not finished:
        raise InputError(
            f"events is {events}, but the closest that the curve and the numbers at risk allow "
            f"is about {min(totals, key=lambda total: abs(total - events))}. Check that it counts "
            "this arm, endpoint and period, or leave it out."
        )
    _, total, best = min(finished, key=lambda candidate: candidate[0])
    if total != events:
        notes.append(
            Note(
                "events_adjusted",
                f"The curve gave {total} events. To reach {events}, the status was changed in the "
                "rows where that disturbs the curve least.",
            )
        )
    return best


def _nearest_total(rows: Callable[[float], Cohort], events: int) -> Cohort:
    """The earlier patients are censored, the fewer events the same fall of the curve takes."""
    low, high, tried = -2.0, 2.0, []
    for _ in range(_BISECTIONS):
        lean = (low + high) / 2
        tried.append(rows(lean))
        if (total := tried[-1][1].sum()) == events:
            break
        low, high = (lean, high) if total > events else (low, lean)
    return min(tried, key=lambda candidate: abs(candidate[1].sum() - events))


def _rows(
    curve: Curve,
    risk_times: NDArray[np.float64],
    at_risk: NDArray[np.int64],
    departures: Sequence[float],
    lean: float,
) -> Cohort:
    starts, counts = risk_times[at_risk > 0].tolist(), at_risk[at_risk > 0].tolist()
    end = np.nextafter(risk_times[at_risk == 0], 0).min(initial=max(curve.end, starts[-1]))
    stops = [*np.nextafter(starts[1:], 0), end]
    falls = np.diff(curve.survival, prepend=1.0) < 0
    deaths, censored = [], []
    survival, lost, span = 1.0, 0.0, 0.0
    for start, stop, count, keep in zip(starts, stops, counts, [*counts[1:], 0], strict=True):
        steps = falls & (curve.time >= start) & (curve.time <= stop)
        interval = _Interval(start, stop, curve.time[steps], curve.survival[steps], count, survival)
        if keep:
            walk = _best_near(partial(interval.down_to, keep), lean, departures)
            lost = (count - keep - sum(walk.events)) / ((count + keep) / 2)
            span = stop - start
            rest = (interval.step_times.max(initial=start) + stop) / 2
        else:  # after the table ends, censoring goes on at the hazard of the interval before
            exposure = lost * min(stop - start, 1e6 * span) / span if span else 0.0
            walk, rest = _best_near(partial(interval.to_the_end, exposure), lean, departures), stop
        survival = walk.survival
        deaths.append(np.repeat(interval.step_times, walk.events))
        censored += [walk.censored, np.full(walk.left - keep, rest)]
    time = np.concatenate(deaths + censored)
    event = (np.arange(len(time)) < sum(map(len, deaths))).astype(np.int64)
    order = np.argsort(time, kind="stable")
    return time[order], event[order]


def _change_one_status(
    curve: Curve, time: NDArray[np.float64], event: NDArray[np.int64], to: int
) -> None:
    """Change the status that adds least squared error. No number at risk is affected."""
    estimate = KaplanMeier(time, event)
    fitted = estimate.survival_at(curve.time)
    # From a row's time on, its change scales the estimate by about 1 + change.
    change = (1 - 2 * to) / estimate.at_risk(time)
    first = np.searchsorted(curve.time, time)
    cross, square = (
        np.append(np.cumsum(terms[::-1])[::-1], 0)[first]
        for terms in (fitted * (fitted - curve.survival), fitted**2)
    )
    added = np.where(event == to, np.inf, 2 * change * cross + change**2 * square)
    event[added.argmin()] = to
