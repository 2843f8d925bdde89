"""Two ways in which digitised points can be meant otherwise than they were read.

Steps may be drawn at the risk table's times, and be read a little off them. The side of such a time
on which a step falls decides who was at risk for it.

Points may lie far apart, so that the curve falls between them and not at them. Putting all those
events at the later point makes them too late, which no error in the heights shows.
"""

from typing import NamedTuple, Self

import numpy as np

from .._util import Note
from .points import DIGITISING_ERROR, StepCurve

# How far a step may have been read from a time of the table, as shares of the time axis.
_TOLERANCES = (DIGITISING_ERROR / 4, DIGITISING_ERROR)
# There is a step at a time if the curve falls, within the tolerance, by this share of what it does
# within twice that. A smooth curve falls by half.
_MIN_STEP_SHARE = 0.8

# A filled curve has about so many points in all, within these limits for each gap.
_FILLED_POINTS = 2000
_POINTS_PER_GAP = (2, 50)
# The powers of time that the cumulative hazard may have before the first point.
_FIRST_POWERS = (0.4, 3)


class Alignment(NamedTuple):
    """The points' times as they may have been meant, with a note if any were moved."""

    times: np.ndarray
    notes: list[Note]


def list_alignments(
    point_times: np.ndarray, curve: StepCurve, table_times: np.ndarray
) -> list[Alignment]:
    """Return the times as read, and with steps moved to the table's times, likeliest first."""
    alignments = [Alignment(times=point_times, notes=[])]
    later_times = table_times[1:]
    if not len(later_times):
        return alignments
    for share in _TOLERANCES:
        tolerance = min(share * curve.end, np.diff(table_times).min() / 4)
        falls = _fall_around(curve, later_times, tolerance)
        has_step = falls > _MIN_STEP_SHARE * _fall_around(curve, later_times, 2 * tolerance)
        if not has_step.any():
            continue
        onto, before = _move_steps(point_times, later_times[has_step], tolerance)
        # If much of the fall is at the table's times, events were probably recorded at visits.
        total_fall = 1 - curve.survival[-1]
        is_at_visits = has_step.sum() > 1 and falls[has_step].sum() > total_fall / 4
        if share == _TOLERANCES[0] and is_at_visits and (onto.times != point_times).any():
            alignments = [onto, *alignments, before]
        else:
            alignments += [onto, before]
    return alignments


def _fall_around(curve: StepCurve, times: np.ndarray, distance: float) -> np.ndarray:
    return curve.height_before(times - distance) - curve.height_before(times + distance)


def _move_steps(
    point_times: np.ndarray, step_times: np.ndarray, tolerance: float
) -> tuple[Alignment, Alignment]:
    """Move the points near `step_times` onto those times, and just before them."""
    nearest = step_times[np.abs(point_times[:, None] - step_times).argmin(axis=1)]
    is_near = np.abs(point_times - nearest) < tolerance
    listed = ", ".join(f"{time:g}" for time in step_times)

    def move(new_times: np.ndarray, explanation: str) -> Alignment:
        message = (
            f"Steps within {tolerance:.2g} of the table's times ({listed:.60}) were moved "
            f"{explanation}."
        )
        times = np.where(is_near, new_times, point_times)
        return Alignment(times=times, notes=[Note("steps_moved", message)])

    onto = move(nearest, "onto them, so that their patients count as at risk there")
    before = move(
        nearest * (1 - 1e-9),
        "just before them, as this table counts those at risk after the events",
    )
    return onto, before


class Gaps(NamedTuple):
    """For each of a curve's points, the time from which the fall to it may have begun."""

    curve: StepCurve
    starts: np.ndarray

    @classmethod
    def from_points(cls, curve: StepCurve, point_times: np.ndarray) -> Self:
        """A gap starts at the point before. That is the step's upper corner, if it was read."""
        times = np.sort(np.append(0.0, point_times.clip(0)))
        lowest_point = np.searchsorted(times, curve.time, side="right") - 1
        starts = times[np.maximum(lowest_point - 1, 0)]
        # A fall at time 0 was moved to a time of its own.
        starts = np.where(np.isin(curve.time, point_times), starts, curve.time)
        return cls(curve=curve, starts=np.maximum(starts, np.append(0.0, curve.time[:-1])))

    def lateness(self, event_times: np.ndarray) -> float:
        """The bias from putting tied events at their gap's end, in standard errors of a log hazard.

        All but one of a point's events may be late, by half the gap on average. The log hazard is
        biased by about the mean relative delay, and has the standard error 1 / √events.
        """
        time = self.curve.time
        n_events = np.bincount(np.searchsorted(time[:-1], event_times), minlength=len(time))
        relative_delay = (1 - self.starts / time) / 2
        return float((n_events - 1).clip(0) @ relative_delay / np.sqrt(max(len(event_times), 1)))

    @property
    def look_tabulated(self) -> bool:
        """Whole numbers off any grid are the steps of times that were recorded in whole units."""
        time = self.curve.time[:-1]
        return bool((time % 1 == 0).all() and len(set(np.diff(time))) > 1)

    def fill(self) -> StepCurve:
        """Return the curve with small steps along each gap.

        Within a gap the cumulative hazard is taken to be a power of time, as a Weibull's is. Where
        no power fits, as when the curve reaches 0, survival falls in a straight line.
        """
        # Each of these has a row for each gap, and those below a column for each new step.
        starts, stops = self.starts[:, None], self.curve.time[:, None]
        bottom = self.curve.survival[:, None]
        top = np.vstack([[1.0], bottom[:-1]])
        n_steps = int(np.clip(_FILLED_POINTS // len(stops), *_POINTS_PER_GAP))
        shares = np.arange(1, n_steps + 1) / n_steps
        with np.errstate(all="ignore"):
            power = np.log(np.log(bottom) / np.log(top)) / np.log(stops / starts)
            # From time 0 any power would fit, so it is that of the next gap.
            if starts[0] == 0 and len(stops) > 1:
                power[0] = power[1].clip(*_FIRST_POWERS)
            share_of_hazard = ((starts + (stops - starts) * shares) / stops) ** power
            curved = bottom**share_of_hazard
        straight = top + (bottom - top) * shares
        heights = np.where(np.isfinite(power) & (bottom > 0), curved, straight).clip(bottom, top)

        # Each step is in the middle of its part of the gap, and the point itself comes last.
        step_times = starts + (stops - starts) * (shares - 0.5 / n_steps)
        time = np.hstack([step_times, stops]).ravel()
        survival = np.minimum.accumulate(np.hstack([heights, bottom]).ravel())
        is_distinct = (np.diff(time, append=np.inf) > 0) & (time > 0)
        return StepCurve(time=time[is_distinct], survival=survival[is_distinct])
