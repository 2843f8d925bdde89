"""How a reconstruction can mislead, and why."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._data import KaplanMeier
from .._util import Confirm, Note, caveat, require_confirmation
from .curve import Curve
from .risk_table import other_unit

_POOR_RMSE, _POOR_MAX_ERROR = 0.02, 0.05


@dataclass(frozen=True)
class Attempt:
    """The rows for one reading of the points."""

    curve: Curve
    time: np.ndarray
    event: np.ndarray
    notes: list[Note]

    @cached_property
    def errors(self) -> np.ndarray:
        return KaplanMeier(self.time, self.event).survival_at(self.curve.time) - self.curve.survival

    @property
    def rmse(self) -> float:
        return float(np.sqrt(np.mean(self.errors**2)))

    @property
    def misfit(self) -> float:
        """Above 1 it is poor. A curve that falls little is drawn larger, and read more closely."""
        scale = np.clip(max(3 * (1 - self.curve.survival[-1]), 40 / len(self.time)), 0.05, 1)
        return max(self.rmse / _POOR_RMSE, np.abs(self.errors).max() / _POOR_MAX_ERROR) / scale


def caveats(
    own: Attempt, times: np.ndarray, counts: np.ndarray, total: int | None, confirm: Confirm
) -> list[Note]:
    """The notes on these rows. A table that contradicts the curve is refused unless confirmed."""
    notes = []
    if total is None and not counts[1:].any():
        text = (
            "Without later numbers at risk or a total of events, censoring before the end of the "
            "curve is unknown, and the rows probably overstate the information. Give either."
        )
        notes.append(caveat("unknown_censoring", text))
    censored = int(np.sum((own.event == 0) & (own.time < times[-1])))
    short = times[-1] < own.curve.end / 3 and 2 * censored > counts[0] - counts[-1]
    if short and (hint := other_unit(own.curve, times, counts)):
        text = (
            f"The table ends at time {times[-1]:g} and the curve at {own.curve.end:.4g}, so "
            f"{censored} of {counts[0]} patients had to be censored by then. If the two are in "
            "different units of time, these rows are wrong."
        )
        doubt = Note("risk_table_unit", text, censored=censored)
        notes.append(require_confirmation(doubt, confirm, hint.strip()))
    if own.misfit > 1:
        notes.append(_misfit_note(own, times, counts, total, confirm))
    return notes


def _misfit_note(
    own: Attempt, times: np.ndarray, counts: np.ndarray, total: int | None, confirm: Confirm
) -> Note:
    worst = np.abs(own.errors).argmax()
    time, error, heights = own.curve.time[worst], own.errors[worst], own.curve.highest_at(times)
    missed = f"The reconstruction misses the curve by {abs(error):.2g} at time {time:g}"
    missed += f" (RMSE {own.rmse:.2g})."
    needed = np.round(counts[:-1] * (1 - heights[1:] / np.maximum(heights[:-1], 1e-12)))
    shortfall = np.where(times[:-1] <= time, needed + np.diff(counts), 0)
    if error > 0 and shortfall.max(initial=0) > 0:
        k = shortfall.argmax()
        text = (
            f"{missed} From time {times[k]:g} to {times[k + 1]:g} the curve's fall needs "
            f"{needed[k]:.0f} events, but the table loses only {counts[k] - counts[k + 1]} "
            "patients."
        )
        doubt = Note("risk_table_events", text, rmse=own.rmse, shortfall=int(shortfall[k]))
        return require_confirmation(
            doubt, confirm, "Check the table, and the calibration of both axes."
        )
    at_risk = max(int(np.sum(own.time >= time)), 1)
    if own.curve.highest_at(time) / at_risk > abs(error):
        cause = (
            f"Only {at_risk} are at risk there, so no whole number of events gives that step. "
            "Check the point and the numbers at risk."
        )
    elif total is not None:
        cause = f"Its steps do not agree with {total} events. Check that total, or leave it out."
    else:
        cause = (
            "The numbers at risk leave too few patients for its steps. Check them, and the plot."
        )
    return caveat("poor_reconstruction", f"{missed} {cause}", rmse=own.rmse)
