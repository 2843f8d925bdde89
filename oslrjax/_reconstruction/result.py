"""`reconstruct` and its result."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .._data import KaplanMeier
from .._util import (
    Confirm,
    Displayed,
    InputError,
    Note,
    Table,
    caveat,
    check_choice,
    check_flag,
    warn,
)
from .alignment import readings
from .caveats import Attempt, caveats
from .curve import Curve, as_proportions, clean, numbers
from .inversion import invert
from .risk_table import count, require_consistent, risk_table
from .sparse import GROSS, NOTICEABLE, SERIOUS, Gaps

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# A reading with a lower misfit is not doubted.
_GOOD = 0.4
_SPREAD = Note(
    "events_spread",
    "The points were taken as readings along the curve, and events were spread between them.",
)
_FAR_APART = "Many events lie at points far from the point before. "
_IF_STEPS = (
    "They were spread between the points. If the curve falls only at them, as at visits, give "
    "steps=True; if not, confirm with steps=False, or digitise both corners of every step."
)
_IF_FEW = (
    "They were spread between the points, but the curve's shape there is a guess that can move a "
    "fit by several standard errors. Read more points, above all early on, or give steps=True if "
    "the curve falls only at these."
)
_IF_READINGS = (
    "If the curve falls between them, the event times are too late: give steps=False, or digitise "
    "both corners of every step. If it falls only at them, confirm with steps=True."
)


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
    notes: tuple[Note, ...]
    _points: NDArray[np.float64]

    def __post_init__(self) -> None:
        for value in vars(self).values():
            if isinstance(value, np.ndarray):
                value.flags.writeable = False

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the reconstructed curve over the points as they were given."""
        from ..plot import BLUE, ORANGE, axes, legend_above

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
    steps: bool | None = None,
    confirm: Confirm = None,
) -> Reconstruction:
    """Turn a digitised Kaplan-Meier curve into patient rows (Guyot et al. 2012; Liu et al. 2021).

    Args:
        time, survival: Points on the curve, in any order, as proportions or percentages.
        risk_times, at_risk: The table of numbers at risk. The rows reproduce it exactly.
        n: The number of patients, needed unless the table includes time 0.
        events: The total number of events, if published. The rows have exactly this many.
        incidence: "percent" or "proportion" if the curve rises from 0 as one minus survival.
        steps: True if the curve falls only at the points, and False if they are readings along it,
            between which events are then spread. By default it is judged from the points.
        confirm: A table that contradicts the curve is refused, and the refusal names its kind.
            Give that name if both are as published.

    >>> rows = oj.reconstruct([1, 2, 3, 4], [75, 50, 25, 25], n=4, events=3)
    >>> rows.time.tolist(), rows.event.tolist()
    ([1.0, 2.0, 3.0, 4.0], [1, 1, 1, 0])
    """
    notes: list[Note] = []
    if incidence is not None:
        check_choice("incidence", incidence, ("percent", "proportion"))
    steps = None if steps is None else check_flag("steps", steps)
    point_times = numbers("time", time)
    heights = as_proportions(numbers("survival", survival), notes, incidence)
    as_read = clean(point_times, heights, notes)
    table_times, counts = risk_table(risk_times, at_risk, n, notes)
    total = None if events is None else count("events", events, 0, int(counts[0]))

    def attempt(curve: Curve, followed: Curve, note: Note | None) -> Attempt:
        own = [note] if note else []
        require_consistent(curve, table_times, counts)
        return Attempt(curve, *invert(followed, table_times, counts, total, own), own)

    best, refusals = None, []
    for points, note in readings(point_times, as_read, table_times) if steps is not False else ():
        curve = clean(points, heights, [])
        try:
            own = attempt(curve, curve, note)
        except InputError as error:
            refusals.append(error)
            continue
        best = own if best is None or own.misfit < best.misfit / 2 else best
        if best.misfit < _GOOD:
            break
    gaps, doubts = Gaps.of(as_read, point_times), []
    late = gaps.lateness(best.time[best.event == 1]) if best else 0.0
    if not steps and (best is None or (late > NOTICEABLE and not gaps.look_tabulated)):
        try:
            own = attempt(as_read, gaps.filled(), _SPREAD)
            best = own if best is None or own.misfit < max(best.misfit, 1) else best
        except InputError as error:
            refusals.append(error)
    if best is None:
        raise refusals[0]
    late, spread = gaps.lateness(best.time[best.event == 1]), _SPREAD in best.notes
    if spread and late > GROSS:
        doubts.append(caveat("sparse_points", _FAR_APART + _IF_FEW))
    elif steps is None and late > SERIOUS:
        doubts.append(caveat("sparse_points", _FAR_APART + (_IF_STEPS if spread else _IF_READINGS)))
    doubts += caveats(best, table_times, counts, total, confirm)
    for doubt in doubts:
        if doubt.is_warning:
            warn(doubt)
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
