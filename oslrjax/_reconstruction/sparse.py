"""Points that lie far apart, so that the curve may fall between them and not at them."""

from typing import NamedTuple

import numpy as np

from .curve import Curve

# In standard errors of the log hazard: what is worth mending, what deserves a warning, and what
# cannot be mended well.
NOTICEABLE, SERIOUS, GROSS = 0.3, 0.5, 4.0
_MOST_POINTS = 2000


class Gaps(NamedTuple):
    """For each of a curve's points, the time from which the fall to it may have begun."""

    curve: Curve
    starts: np.ndarray

    @classmethod
    def of(cls, curve: Curve, points: np.ndarray) -> "Gaps":
        # The point before the lowest one at each time: the step's upper corner, if that was read.
        times = np.sort(np.append(0.0, points.clip(0)))
        starts = times[np.maximum(np.searchsorted(times, curve.time, "right") - 2, 0)]
        # A fall at time 0 was moved to a time of its own.
        starts = np.where(np.isin(curve.time, points), starts, curve.time)
        return cls(curve, np.maximum(starts, np.append(0.0, curve.time[:-1])))

    def lateness(self, event_times: np.ndarray) -> float:
        """How much later than they happened tied events may have been put, which no RMSE shows."""
        time = self.curve.time
        ties = np.bincount(np.searchsorted(time[:-1], event_times), minlength=len(time))
        shares = (1 - self.starts / time) / 2
        return float((ties - 1).clip(0) @ shares / np.sqrt(max(len(event_times), 1)))

    @property
    def look_tabulated(self) -> bool:
        """Whole numbers off any grid are the steps of times that were recorded in whole units."""
        time = self.curve.time[:-1]
        return bool((time % 1 == 0).all() and len(set(np.diff(time))) > 1)

    def filled(self) -> Curve:
        """With small steps along each gap, where the cumulative hazard is a power of time."""
        time, starts, low = (
            x[:, None] for x in (self.curve.time, self.starts, self.curve.survival)
        )
        high, count = np.vstack([[1.0], low[:-1]]), int(np.clip(_MOST_POINTS // len(time), 2, 50))
        shares = np.arange(1, count + 1) / count
        with np.errstate(all="ignore"):
            power = np.log(np.log(low) / np.log(high)) / np.log(time / starts)
            # From time 0 any power would fit, so it is that of the next gap.
            if starts[0] == 0 and len(time) > 1:
                power[0] = power[1].clip(0.4, 3)
            heights = low ** ((starts + (time - starts) * shares) / time) ** power
        usable = np.isfinite(power) & (low > 0)
        heights = np.where(usable, heights, high + (low - high) * shares).clip(low, high)
        times = np.hstack([starts + (time - starts) * (shares - 0.5 / count), time]).ravel()
        kept = (np.diff(times, append=np.inf) > 0) & (times > 0)
        return Curve(times[kept], np.minimum.accumulate(np.hstack([heights, low]).ravel())[kept])
