"""`oj.reconstruct`: patient rows from a digitised Kaplan-Meier curve and its numbers at risk.

The points are cleaned (`points.py`) and the table is checked (`risk_table.py`). Each way in which
the points may have been meant (`ambiguity.py`) is inverted (`inversion.py`) until one fits, and the
rows that are kept are diagnosed (`diagnosis.py`).
"""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .._data import KaplanMeier
from .._util import Confirm, Displayed, InputError, Note, Table, check_choice, check_flag, warn
from .ambiguity import Gaps, list_alignments
from .diagnosis import CandidateRows, diagnose_rows, note_sparse_points
from .inversion import invert_curve
from .points import StepCurve, check_finite_column, clean_points, convert_to_survival
from .risk_table import RiskTable, check_patient_count, make_risk_table, require_consistent

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Below this `CandidateRows.misfit`, no other alignment of the steps is tried.
_GOOD_MISFIT = 0.4
# Above this `Gaps.lateness`, events are spread between the points.
_NOTICEABLE_LATENESS = 0.3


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
        from .._plotting import BLUE, ORANGE, add_legend_above, prepare_axes

        ax = prepare_axes(ax)
        times = np.unique(np.append(0.0, self.time))
        survival = KaplanMeier(self.time, self.event).survival_at(times)
        ax.plot(*self._points, "o", color=ORANGE, markersize=4, label="Digitised points")
        label = f"Reconstruction (RMSE {self.rmse:.2g})"
        ax.step(times, survival, where="post", color=BLUE, linewidth=1.3, label=label)
        ax.set(xlabel="Time", ylabel="Survival", ylim=(-0.02, 1.03))
        add_legend_above(ax, 2)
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
    if incidence is not None:
        check_choice("incidence", incidence, ("percent", "proportion"))
    if steps is not None:
        steps = check_flag("steps", steps)
    point_times = check_finite_column("time", time)
    heights, scale_notes = convert_to_survival(check_finite_column("survival", survival), incidence)
    curve, cleaning_notes = clean_points(point_times, heights)
    table, table_notes = make_risk_table(risk_times, at_risk, n)
    if events is not None:
        events = check_patient_count("events", events, 0, int(table.counts[0]))

    gaps = Gaps.from_points(curve, point_times)
    best = _choose_candidate(point_times, heights, gaps, table, events, steps)
    diagnoses = note_sparse_points(best, gaps.lateness(best.event_times), steps)
    diagnoses += diagnose_rows(best, table, events, confirm)
    for note in diagnoses:
        if note.is_warning:
            warn(note)
    reproduced = KaplanMeier(best.rows.time, best.rows.event).at_risk(table.times)
    return Reconstruction(
        time=best.rows.time,
        event=best.rows.event,
        rmse=best.rmse,
        max_error=best.max_error,
        risk_times=table.times,
        at_risk=table.counts,
        at_risk_reproduced=reproduced.astype(np.int64),
        notes=(*scale_notes, *cleaning_notes, *table_notes, *best.notes, *diagnoses),
        _points=np.stack([point_times, heights]),
    )


def _choose_candidate(
    point_times: np.ndarray,
    heights: np.ndarray,
    gaps: Gaps,
    table: RiskTable,
    n_events: int | None,
    steps: bool | None,
) -> CandidateRows:
    """Try the points as steps, and then as readings along the curve, as far as `steps` allows.

    If no way fits the table and the total, the first refusal is raised.
    """
    refusals = []

    def invert(
        curve: StepCurve, notes: list[Note], *, spread: bool = False
    ) -> CandidateRows | None:
        try:
            require_consistent(curve, table)
            rows, total_notes = invert_curve(gaps.fill() if spread else curve, table, n_events)
        except InputError as error:
            refusals.append(error)
            return None
        return CandidateRows(curve=curve, rows=rows, notes=notes + total_notes, is_spread=spread)

    best = None
    if steps is not False:
        for alignment in list_alignments(point_times, gaps.curve, table.times):
            curve, _ = clean_points(alignment.times, heights)
            candidate = invert(curve, alignment.notes)
            # A less likely alignment must fit much better.
            if candidate and (best is None or candidate.misfit < best.misfit / 2):
                best = candidate
            if best and best.misfit < _GOOD_MISFIT:
                break

    needs_spreading = best is None or (
        gaps.lateness(best.event_times) > _NOTICEABLE_LATENESS and not gaps.look_tabulated
    )
    if needs_spreading and not steps:
        message = (
            "The points were taken as readings along the curve, and events were spread between "
            "them."
        )
        candidate = invert(gaps.curve, [Note("events_spread", message)], spread=True)
        # Spreading is kept unless it fits both poorly and worse than the steps did.
        if candidate and (best is None or candidate.misfit < max(best.misfit, 1)):
            best = candidate
    if best is None:
        raise refusals[0]
    return best
