"""Whether two looks are cuts of one trial, against one reference."""

from collections import Counter
from typing import Any, NamedTuple

import numpy as np

from .._data import Cohort
from .._inference import Outcome
from .._util import InputError, Note, caveat

# Data are corrected between looks. More changes than this are another trial.
_CORRECTED, _WITHDRAWN = 0.25, 0.05
_INTERVALS = 12
_REMEDY = (
    "Pass every patient of the one trial, those of the first stage included, with their whole "
    "follow-up in the same unit."
)


class Cut(NamedTuple):
    """What a later look is checked against."""

    family: str
    # The reference's parameters, their covariance and the degrees of freedom of its studies.
    reference: list[np.ndarray]
    expected: float
    events: np.ndarray
    censored: np.ndarray
    covariates: np.ndarray | None = None
    # How far the times may be from the true ones.
    slack: float = 0.0

    @classmethod
    def of(cls, outcome: Outcome) -> "Cut":
        curve, trial, _ = outcome.comparison
        numbers = [curve.theta, curve.constants, curve.covariance, outcome.effect.df or 0.0]
        time, expected = trial.time, outcome.counts.expected[0]
        times = time[trial.event], time[~trial.event]
        return cls(curve.name, list(map(np.ravel, numbers)), expected, *times, trial.covariates)

    @classmethod
    def against_rows(cls, trial: Cohort, control_totals: np.ndarray) -> "Cut":
        """For the cox test, which has no curve. The time at risk stands in for `expected`."""
        time = trial.time
        times = time[trial.event], time[~trial.event]
        return cls("cox", [control_totals], float(time.sum()), *times, trial.covariates)

    def as_stored(self) -> dict[str, Any]:
        """With a coarse life table in place of the patients."""
        longest = max(own.max(initial=0) for own in (self.events, self.censored))
        width = 2 * self.slack or float(f"{1.06 * longest / _INTERVALS:.2g}")
        table = {
            name: np.bincount((getattr(self, name) / width).astype(int), minlength=_INTERVALS)
            for name in ("events", "censored")
        }
        return {x: getattr(self, x) for x in self._fields[:3]} | {"interval": width} | table

    @classmethod
    def restored(cls, stored: dict[str, Any]) -> "Cut":
        width, reference = stored["interval"], [np.array(x, float) for x in stored["reference"]]
        middles = (np.arange(_INTERVALS) + 0.5) * width
        events, censored = (np.repeat(middles, stored[x]) for x in ("events", "censored"))
        return cls(
            stored["family"], reference, stored["expected"], events, censored, None, width / 2
        )

    @property
    def n(self) -> int:
        return len(self.events) + len(self.censored)


def check_continuation(early: Cut, late: Cut) -> list[Note]:
    """Raise unless `late` continues `early`; a warning if it does but for a few patients."""
    same = early.family == late.family and all(
        a.shape == b.shape and np.allclose(a, b, rtol=1e-6, atol=1e-12)
        for a, b in zip(early.reference, late.reference, strict=True)
    )
    if not same:
        raise InputError("All looks need one reference. Pass the one used at the earlier look.")
    # A few patients may withdraw their data, or prove to be duplicates.
    n = early.n
    if late.n < n - max(2, _WITHDRAWN * n) or late.expected < early.expected * (1 - 1e-9):
        raise InputError(
            f"These data have fewer patients or less follow-up than the earlier look's. {_REMEDY}"
        )
    events, lost, followed = len(early.events), *_unmatched(early, late)
    others = max(lost + followed, _unmatched_covariates(early, late))
    found = f"{others:,} of the earlier look's {n:,} patients"
    found += f", with {lost:,} of its {events:,} events," * bool(lost)
    found += " cannot be found in these data with the same event or with longer follow-up"
    if lost > max(2, _CORRECTED * events) or others > max(2, _CORRECTED * n):
        raise InputError(f"The looks are not cuts of one trial: {found}. {_REMEDY}")
    text = (
        f"{found}. The looks must be cuts of one trial: if these are corrections, the earlier "
        "decision stands as it was made."
    )
    return [caveat("corrected_data", text, patients=others, events=lost)] if others else []


def _unmatched(early: Cut, late: Cut) -> tuple[int, int]:
    """The earlier events that have no like event, and censored patients with no row as long."""
    # Files round their times, and not always alike.
    slack = early.slack + 1e-3 * np.append(late.events, late.censored).max()
    # Each takes the shortest that fits, which leaves the longest for the censored.
    events, free, lost = sorted(late.events, reverse=True), [], 0
    for time in np.sort(early.events):
        while events and events[-1] < time - slack:
            free.append(events.pop())
        if events and events[-1] <= time + slack:
            events.pop()
        else:
            lost += 1
    left = np.sort(np.concatenate([events, free, late.censored]))
    censored = np.sort(early.censored)
    longer = len(left) - np.searchsorted(left, censored - slack)
    return lost, int(np.max(np.arange(len(censored), 0, -1) - longer, initial=0))


def _unmatched_covariates(early: Cut, late: Cut) -> int:
    if early.covariates is None or late.covariates is None:
        return 0
    first, last = (Counter(map(tuple, np.round(x, 6))) for x in (early.covariates, late.covariates))
    return (first - last).total()
