"""`reconstruct` and its result."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .._base.checks import check_choice
from .._base.display import Displayed, Table
from .._base.errors import InputError, warn
from .._inference.kaplan_meier import KaplanMeier
from .alignment import readings
from .caveats import Attempt, caveats
from .curve import as_proportions, clean, numbers
from .inversion import invert
from .risk_table import count, require_consistent, risk_table

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# A reading with a lower misfit is not doubted.
_GOOD = 0.4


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
        from ..plot._style import BLUE, ORANGE, axes, legend_above

        ax = axes(ax)
        times = np.unique(np.append(0.0, self.time))
        survival = KaplanMeier(self.time, self.event).survival_at(times)
        ax.plot(*self._points, "o", color=ORANGE, markersize=4, label="Digitised points")
        label = f"Reconstruction (RMSE {self.rmse:.2g})"
        ax.step(times, survival, where="post", color=BLUE, linewidth=1.3, label=label)
        ax.set(xlabel="Time", ylabel="Survival", ylim=(-0.02, 1.03))
        legend_above(ax, 2)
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
    incidence: str | None = None,
) -> Reconstruction:
    """Turn a digitised Kaplan-Meier curve into patient rows (Guyot et al. 2012; Liu et al. 2021).

    Args:
        time, survival: Points on the curve, in any order, as proportions or percentages.
        risk_times, at_risk: The table of numbers at risk. The rows reproduce it exactly.
        n: The number of patients, needed unless the table includes time 0.
        events: The total number of events, if published. The rows have exactly this many.
        incidence: "percent" or "proportion" if the curve rises from 0 as one minus survival.

    >>> rows = oj.reconstruct([1, 2, 3, 4], [75, 50, 25, 25], n=4, events=3)
    >>> rows.time.tolist(), rows.event.tolist()
    ([1.0, 2.0, 3.0, 4.0], [1, 1, 1, 0])
    """
    notes: list[str] = []
    if incidence is not None:
        check_choice("incidence", incidence, ("percent", "proportion"))
    point_times = numbers("time", time)
    heights = as_proportions(numbers("survival", survival), notes, incidence)
    as_read = clean(point_times, heights, notes)
    table_times, counts = risk_table(risk_times, at_risk, n, notes)
    total = None if events is None else count("events", events, 0, int(counts[0]))

    best, refusals = None, []
    for points, note in readings(point_times, as_read, table_times):
        curve, said = clean(points, heights, []), [note] * bool(note)
        try:
            require_consistent(curve, table_times, counts)
            own = Attempt(points, curve, *invert(curve, table_times, counts, total, said), said)
        except InputError as error:
            refusals.append(error)
            continue
        best = own if best is None or own.misfit < best.misfit / 2 else best
        if best.misfit < _GOOD:
            break
    if best is None:
        raise refusals[0]
    for caveat in (doubts := caveats(best, table_times, counts, total)):
        warn(caveat)
    return Reconstruction(
        time=best.time,
        event=best.event,
        rmse=best.rmse,
        max_error=float(np.abs(best.errors).max()),
        risk_times=table_times,
        at_risk=counts,
        at_risk_reproduced=KaplanMeier(best.time, best.event).at_risk(table_times).astype(np.int64),
        notes=(*notes, *best.notes, *doubts),
        _points=np.stack([point_times, heights]),
    )
