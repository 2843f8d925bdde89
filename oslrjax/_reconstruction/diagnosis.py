"""How well reconstructed rows follow their curve, and why they may mislead all the same."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._util import Confirm, Note, by_interface, caveat, require_confirmation
from .inversion import PatientRows
from .points import StepCurve
from .risk_table import RiskTable, suggest_other_unit

# Beyond either of these errors in survival, a reconstruction is poor.
_POOR_RMSE = 0.02
_POOR_MAX_ERROR = 0.05
# The `Gaps.lateness` that deserves a warning, and that spreading the events cannot mend well.
_SERIOUS_LATENESS = 0.5
_GROSS_LATENESS = 4.0


@dataclass(frozen=True, kw_only=True)
class CandidateRows:
    """The rows for one way of reading the points.

    Attributes:
        curve: The points, read in that way.
        is_spread: Whether events were spread between the points.
    """

    curve: StepCurve
    rows: PatientRows
    notes: list[Note]
    is_spread: bool

    @cached_property
    def errors(self) -> np.ndarray:
        return self.rows.errors(self.curve)

    @property
    def rmse(self) -> float:
        return float(np.sqrt(np.mean(self.errors**2)))

    @property
    def max_error(self) -> float:
        return float(np.abs(self.errors).max())

    @property
    def event_times(self) -> np.ndarray:
        return self.rows.time[self.rows.event == 1]

    @property
    def misfit(self) -> float:
        """The errors as a multiple of what is poor.

        A curve that falls by less than a third is drawn larger and read more closely, so less is
        allowed. In a small cohort, though, one event is a large step whatever the drawing.
        """
        total_fall = 1 - self.curve.survival[-1]
        allowance = np.clip(max(3 * total_fall, 40 / len(self.rows.time)), 0.05, 1)
        return max(self.rmse / _POOR_RMSE, self.max_error / _POOR_MAX_ERROR) / allowance


def note_sparse_points(candidate: CandidateRows, lateness: float, steps: bool | None) -> list[Note]:
    """Warn if it matters where between the points the events are. `steps` is the user's option."""
    as_steps = by_interface(python="steps=True", shell="--steps")
    as_readings = by_interface(python="steps=False", shell="--no-steps")
    if candidate.is_spread and lateness > _GROSS_LATENESS:
        advice = (
            "They were spread between the points, but the curve's shape there is a guess that can "
            "move a fit by several standard errors. Read more points, above all early on, or give "
            f"{as_steps} if the curve falls only at these."
        )
    elif steps is not None or lateness <= _SERIOUS_LATENESS:
        return []
    elif candidate.is_spread:
        advice = (
            "They were spread between the points. If the curve falls only at them, as at visits, "
            f"give {as_steps}; if not, confirm with {as_readings}, or digitise both corners of "
            "every step."
        )
    else:
        advice = (
            f"If the curve falls between them, the event times are too late: give {as_readings}, "
            "or digitise both corners of every step. If it falls only at them, confirm with "
            f"{as_steps}."
        )
    return [
        caveat("sparse_points", f"Many events lie at points far from the point before. {advice}")
    ]


def diagnose_rows(
    candidate: CandidateRows, table: RiskTable, n_events: int | None, confirm: Confirm
) -> list[Note]:
    """Return the notes on these rows. A table that contradicts the curve needs confirming."""
    notes = []
    if n_events is None and not table.counts[1:].any():
        message = (
            "Without later numbers at risk or a total of events, censoring before the end of the "
            "curve is unknown, and the rows probably overstate the information. Give either."
        )
        notes.append(caveat("unknown_censoring", message))
    notes += _confirm_unit(candidate, table, confirm)
    if candidate.misfit > 1:
        notes.append(_explain_misfit(candidate, table, n_events, confirm))
    return notes


def _confirm_unit(candidate: CandidateRows, table: RiskTable, confirm: Confirm) -> list[Note]:
    """A table in months beside a curve in days fits too, by censoring nearly everyone at once."""
    rows, curve, table_end = candidate.rows, candidate.curve, table.times[-1]
    n_censored = int(np.sum((rows.event == 0) & (rows.time < table_end)))
    n_lost = table.counts[0] - table.counts[-1]
    if table_end >= curve.end / 3 or n_censored <= n_lost / 2:
        return []
    suggestion = suggest_other_unit(curve, table)
    if not suggestion:
        return []
    message = (
        f"The table ends at time {table_end:g} and the curve at {curve.end:.4g}, so {n_censored} "
        f"of {table.counts[0]} patients had to be censored by then. If the two are in different "
        "units of time, these rows are wrong."
    )
    doubt = Note("risk_table_unit", message, censored=n_censored)
    return [require_confirmation(doubt, confirm, suggestion)]


def _explain_misfit(
    candidate: CandidateRows, table: RiskTable, n_events: int | None, confirm: Confirm
) -> Note:
    """Say whether the table, a small number at risk or the total causes the largest error."""
    curve, rmse = candidate.curve, candidate.rmse
    worst = np.abs(candidate.errors).argmax()
    time, error = curve.time[worst], candidate.errors[worst]
    problem = (
        f"The reconstruction misses the curve by {abs(error):.2g} at time {time:g} "
        f"(RMSE {rmse:.2g})."
    )

    # In each interval of the table up to that time: the events that the fall needs, if nobody is
    # censored, beyond the patients that the table loses.
    times, counts = table
    heights = curve.height_before(times)
    n_needed = np.round(counts[:-1] * (1 - heights[1:] / np.maximum(heights[:-1], 1e-12)))
    n_lost = -np.diff(counts)
    shortfall = np.where(times[:-1] <= time, n_needed - n_lost, 0)
    if error > 0 and shortfall.max(initial=0) > 0:
        index = shortfall.argmax()
        message = (
            f"{problem} From time {times[index]:g} to {times[index + 1]:g} the curve's fall needs "
            f"{n_needed[index]:.0f} events, but the table loses only {n_lost[index]} patients."
        )
        doubt = Note("risk_table_events", message, rmse=rmse, shortfall=int(shortfall[index]))
        remedy = "Check the table, and the calibration of both axes."
        return require_confirmation(doubt, confirm, remedy)

    n_at_risk = max(int(np.sum(candidate.rows.time >= time)), 1)
    step_of_one_event = curve.height_before(time) / n_at_risk
    if step_of_one_event > abs(error):
        cause = (
            f"Only {n_at_risk} are at risk there, so no whole number of events gives that step. "
            "Check the point and the numbers at risk."
        )
    elif n_events is not None:
        cause = f"Its steps do not agree with {n_events} events. Check that total, or leave it out."
    else:
        cause = (
            "The numbers at risk leave too few patients for its steps. Check them, and the plot."
        )
    return caveat("poor_reconstruction", f"{problem} {cause}", rmse=rmse)
