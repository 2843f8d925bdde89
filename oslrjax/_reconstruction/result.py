"""`reconstruct` and its result."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike, NDArray

from oslrjax._base.display import Displayed, Table
from oslrjax._base.errors import warn
from oslrjax._inference.kaplan_meier import KaplanMeier
from oslrjax._reconstruction.curve import as_proportions, clean, numbers
from oslrjax._reconstruction.inversion import invert
from oslrjax._reconstruction.risk_table import count, require_consistent, risk_table

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_POOR_RMSE, _POOR_MAX_ERROR = 0.02, 0.05
_COARSE_SHARE = 0.05


@dataclass(frozen=True, repr=False, eq=False)
class Reconstruction(Displayed):
    """Patient rows whose Kaplan-Meier estimate follows a digitised curve.

    Attributes:
        time, event: One row a patient, in order of time; event is 1 if observed, 0 if censored.
        rmse, max_error: The distance of the estimate from the cleaned points, as proportions.
        risk_times, at_risk: The numbers at risk that were given, from time 0.
        at_risk_reproduced: The numbers at risk in the rows, at the same times.
        notes: Everything that was cleaned or assumed.
    """

    time: NDArray[np.float64]
    event: NDArray[np.int64]
    rmse: float
    max_error: float
    risk_times: NDArray[np.float64]
    at_risk: NDArray[np.int64]
    at_risk_reproduced: NDArray[np.int64]
    notes: tuple[str, ...]
    _points: NDArray[np.float64]

    def __post_init__(self) -> None:
        for value in vars(self).values():
            if isinstance(value, np.ndarray):
                value.flags.writeable = False

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the reconstructed curve over the points as they were given."""
        from oslrjax.plot._style import BLUE, ORANGE

        if ax is None:
            import matplotlib.pyplot as plt

            _, ax = plt.subplots(layout="constrained")
        times = np.unique(np.append(0.0, self.time))
        survival = KaplanMeier(self.time, self.event).survival_at(times)
        ax.plot(*self._points, "o", color=ORANGE, markersize=4, label="Digitised points")
        label = f"Reconstruction (RMSE {self.rmse:.2g})"
        ax.step(times, survival, where="post", color=BLUE, linewidth=1.3, label=label)
        ax.set(xlabel="Time", ylabel="Survival", ylim=(-0.02, 1.03))
        ax.legend(frameon=False)
        return ax

    def _table(self) -> Table:
        title = (
            f"Reconstruction of {len(self.time)} patients with {self.event.sum()} events "
            f"(RMSE {self.rmse:.2g}, largest error {self.max_error:.2g})"
        )
        rows = zip(self.risk_times, self.at_risk, self.at_risk_reproduced, strict=True)
        return Table(title, ("time", "at risk", "reproduced"), list(rows), self.notes)


def reconstruct(
    time: ArrayLike,
    survival: ArrayLike,
    *,
    risk_times: ArrayLike | None = None,
    at_risk: ArrayLike | None = None,
    n: int | None = None,
    events: int | None = None,
) -> Reconstruction:
    """Turn a digitised Kaplan-Meier curve into patient rows (Guyot et al. 2012; Liu et al. 2021).

    Args:
        time, survival: Points on the curve, in any order, as proportions or percentages.
        risk_times, at_risk: The table of numbers at risk. The rows reproduce it exactly.
        n: The number of patients, needed unless the table includes time 0.
        events: The total number of events, if published. The rows have exactly this many.

    Example:
        >>> rows = reconstruct([1, 2, 3, 4], [75, 50, 25, 25], n=4, events=3)
        >>> rows.time.tolist(), rows.event.tolist()
        ([1.0, 2.0, 3.0, 4.0], [1, 1, 1, 0])
    """
    notes: list[str] = []
    point_times = numbers("time", time)
    heights = as_proportions(numbers("survival", survival), notes)
    curve = clean(point_times, heights, notes)
    table_times, counts = risk_table(risk_times, at_risk, n, notes)
    require_consistent(curve, table_times, counts)
    total = None if events is None else count("events", events, 0, int(counts[0]))
    row_times, event = invert(curve, table_times, counts, total, notes)

    estimate = KaplanMeier(row_times, event)
    errors = np.abs(estimate.survival_at(curve.time) - curve.survival)
    rmse, max_error = float(np.sqrt(np.mean(errors**2))), float(errors.max())
    caveats = []
    if total is None and not counts[1:].any():
        caveats.append(
            "Without later numbers at risk or a total of events, censoring before the end of the "
            "curve is unknown, and the rows probably overstate the information. Give either."
        )
    if rmse > _POOR_RMSE or max_error > _POOR_MAX_ERROR:
        caveats.append(
            f"The reconstruction misses the curve by {max_error:.2g} at time "
            f"{curve.time[errors.argmax()]:g} (RMSE {rmse:.2g}). Look at its plot, and check the "
            "points and the counts."
        )
    if _is_coarse(point_times, row_times[event == 1]):
        caveats.append(
            "Many events lie at points far from the point before. If the curve falls between "
            "them, the event times are too late: digitise both corners of every step."
        )
    for caveat in caveats:
        warn(caveat)
    return Reconstruction(
        time=row_times,
        event=event,
        rmse=rmse,
        max_error=max_error,
        risk_times=table_times,
        at_risk=counts,
        at_risk_reproduced=estimate.at_risk(table_times).astype(np.int64),
        notes=(*notes, *caveats),
        _points=np.stack([point_times, heights]),
    )


def _is_coarse(time: NDArray[np.float64], event_times: NDArray[np.float64]) -> bool:
    """Whether tied events could be much earlier than they were put, which no RMSE shows."""
    times, ties = np.unique(event_times, return_counts=True)
    # The point before the lowest one at each time: the step's upper corner, if that was read.
    points = np.sort(np.append(0.0, time))
    gaps = times - points[np.maximum(np.searchsorted(points, times, "right") - 2, 0)]
    return bool((ties - 1) @ gaps / 2 > _COARSE_SHARE * event_times.sum())
