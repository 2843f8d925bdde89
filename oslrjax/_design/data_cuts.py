"""Whether two looks are cuts of one trial, against one reference.

A look has no identifiers, so patients are matched by their times: each earlier event should be
there again, and each censored patient should have been followed for at least as long.
"""

from collections import Counter
from typing import NamedTuple

import numpy as np

from .._inference import Analysis
from .._models import ParametricReference
from .._storage import StoredDataCut
from .._util import Confirm, InputError, Note, caveat, require_confirmation
from .cox_plan import control_totals

# Between looks, data are corrected and patients are withdrawn. Two of either are always accepted,
# and so are these shares of the patients.
_ALWAYS_ACCEPTED, _CORRECTED_SHARE, _WITHDRAWN_SHARE = 2, 0.25, 0.05
# A withdrawn patient can have had about this many times the mean patient's expected events.
_LONGEST_FOLLOWED = 5
# The intervals of the life table that is saved in place of the patients.
_INTERVALS = 12
_REMEDY = (
    "Pass every patient of the one trial, those of the first stage included, with their whole "
    "follow-up in the same unit."
)


class DataCut(NamedTuple):
    """What a later look is checked against.

    Attributes:
        family, reference: The reference's name and numbers; or "cox" and the controls' totals.
        exposure: A measure of the follow-up: E, or the time at risk for a test that has none.
        events, censored: The patients' times.
        slack: How far those may be from the true ones.
    """

    family: str
    reference: list[np.ndarray]
    exposure: float
    events: np.ndarray
    censored: np.ndarray
    covariates: np.ndarray | None = None
    slack: float = 0.0

    @classmethod
    def from_analysis(cls, analysis: Analysis) -> "DataCut":
        outcome = analysis.outcome
        if outcome.spec.method.uses_controls:
            family, trial = "cox", analysis.trial
            numbers, exposure = [control_totals(analysis.reference)], trial.time.sum()
        else:
            curve, trial = analysis.reference, outcome.comparison.trial
            assert isinstance(curve, ParametricReference)
            family, has_counts = curve.name, outcome.spec.method.is_built_in
            exposure = outcome.counts.expected[0] if has_counts else trial.time.sum()
            parts = curve.theta, curve.constants, curve.covariance, outcome.effect.df or 0.0
            numbers = [np.ravel(part) for part in parts]
        return cls(
            family=family,
            reference=numbers,
            exposure=float(exposure),
            events=trial.time[trial.event],
            censored=trial.time[~trial.event],
            covariates=trial.covariates,
        )

    @property
    def n(self) -> int:
        return len(self.events) + len(self.censored)

    def store(self) -> StoredDataCut:
        """With a coarse life table in place of the patients."""
        longest = np.append(self.events, self.censored).max(initial=0)
        # Rounded to two digits, the intervals still reach beyond the longest time.
        width = 2 * self.slack or float(f"{1.06 * longest / _INTERVALS:.2g}")

        def count(times: np.ndarray) -> list[int]:
            return np.bincount((times / width).astype(int), minlength=_INTERVALS).tolist()

        return StoredDataCut(
            family=self.family,
            reference=self.reference,
            expected=self.exposure,
            interval=width,
            events=count(self.events),
            censored=count(self.censored),
        )

    @classmethod
    def restore(cls, stored: StoredDataCut) -> "DataCut":
        middles = (np.arange(_INTERVALS) + 0.5) * stored["interval"]
        return cls(
            family=stored["family"],
            reference=stored["reference"],
            exposure=stored["expected"],
            events=np.repeat(middles, stored["events"]),
            censored=np.repeat(middles, stored["censored"]),
            slack=stored["interval"] / 2,
        )


def check_continuation(
    early: DataCut, late: DataCut, *, needs_more: bool, confirm: Confirm
) -> list[Note]:
    """Refuse data that do not continue the earlier look's, and warn of a few changed patients.

    If the look `needs_more`, the same data again are refused too.
    """
    has_same_reference = early.family == late.family and all(
        before.shape == now.shape and np.allclose(before, now, rtol=1e-6, atol=1e-12)
        for before, now in zip(early.reference, late.reference, strict=True)
    )
    if not has_same_reference:
        raise InputError("All looks need one reference. Pass the one used at the earlier look.")

    lost_events, lost_censored = _count_unmatched(early, late)
    changed = max(lost_events + lost_censored, _count_unmatched_covariates(early, late))
    withdrawn, notes = max(early.n - late.n, 0), []
    if withdrawn > max(_ALWAYS_ACCEPTED, _WITHDRAWN_SHARE * early.n):
        text = (
            f"These data have fewer patients than the earlier look's: {late.n:,} for {early.n:,}. "
            "Leaving patients out because of their results would bias the test."
        )
        doubt = Note("withdrawn_patients", text, patients=withdrawn)
        confirmed = require_confirmation(doubt, confirm, _REMEDY)
        notes.append(caveat(confirmed.kind, confirmed, patients=withdrawn))
    # Late in a trial, the follow-up that a withdrawn patient takes away can exceed all that is new.
    missing = max(withdrawn, min(changed, _ALWAYS_ACCEPTED))
    if late.exposure < early.exposure * (1 - 1e-9 - _LONGEST_FOLLOWED * missing / early.n):
        raise InputError(f"These data have less follow-up than the earlier look's. {_REMEDY}")

    finding = f"{changed:,} of the earlier look's {early.n:,} patients"
    if lost_events:
        finding += f", with {lost_events:,} of its {len(early.events):,} events,"
    finding += " cannot be found in these data with the same event or with longer follow-up"
    most_events = max(_ALWAYS_ACCEPTED, _CORRECTED_SHARE * len(early.events)) + withdrawn
    most_patients = max(_ALWAYS_ACCEPTED, _CORRECTED_SHARE * early.n) + withdrawn
    if lost_events > most_events or changed > most_patients:
        raise InputError(f"The looks are not cuts of one trial: {finding}. {_REMEDY}")
    if needs_more and not withdrawn and late.exposure <= early.exposure * (1 + 1e-9):
        raise InputError(
            "These data have no more follow-up than those of the earlier look. Pass the new cut of "
            "the data."
        )
    if changed > (withdrawn if notes else 0):
        text = (
            f"{finding}. The looks must be cuts of one trial: if these are corrections or "
            "withdrawals, the earlier decision stands as it was made."
        )
        notes.append(caveat("corrected_data", text, patients=changed, events=lost_events))
    return notes


def _count_unmatched(early: DataCut, late: DataCut) -> tuple[int, int]:
    """The earlier events that have no like event, and censored patients with no row as long."""
    # Files round their times, and not always alike.
    slack = early.slack + 1e-3 * np.append(late.events, late.censored).max()
    # Each takes the shortest that fits, which leaves the longest for the censored.
    candidates, passed_over, lost_events = sorted(late.events, reverse=True), [], 0
    for time in np.sort(early.events):
        while candidates and candidates[-1] < time - slack:
            passed_over.append(candidates.pop())
        if candidates and candidates[-1] <= time + slack:
            candidates.pop()
        else:
            lost_events += 1
    # At each censored time, the patients who need a row that long, less the rows that there are.
    rows = np.sort(np.concatenate([candidates, passed_over, late.censored]))
    censored = np.sort(early.censored)
    available = len(rows) - np.searchsorted(rows, censored - slack)
    needed = np.arange(len(censored), 0, -1)
    return lost_events, int(np.max(needed - available, initial=0))


def _count_unmatched_covariates(early: DataCut, late: DataCut) -> int:
    if early.covariates is None or late.covariates is None:
        return 0
    before = Counter(map(tuple, np.round(early.covariates, 6)))
    now = Counter(map(tuple, np.round(late.covariates, 6)))
    return (before - now).total()
