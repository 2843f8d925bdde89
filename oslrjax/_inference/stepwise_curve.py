"""The survival that any reference expects of a trial, from the protocol alone.

A family's curve is integrated by `StandardisedCurve`. Another kind may be a step function with a
parameter for each step, so here it is only evaluated, one time after another.
"""

from typing import NamedTuple

import numpy as np

from .._data import Cohort, Times, apply_weights
from .._protocol import Contrast, Reference, case_mix
from .._util import InputError
from .survival_curves import entered_from

# An area is summed over this many equal cells, which also end at the controls' events, or at this
# many of them. The sum is then exact for a curve that steps at those events.
_CELLS, _MOST_STEPS = 128, 2000


class StepwiseCurve(NamedTuple):
    """The mean of these patients' curves from their first entry on, with a factor on the hazard.

    Attributes:
        last: The time up to which every patient has a curve. Later values are NaN.
    """

    curve: Reference
    patients: Cohort
    ratio: float
    start: float
    last: float

    @classmethod
    def of(cls, reference: Reference, trial: Cohort, log_ratio: float = 0.0) -> "StepwiseCurve":
        start = float(entered_from(trial))
        if reference.takes_data and trial.entry is not None and (trial.entry > start).any():
            raise InputError(
                "With delayed entry, the patients at risk are not like the whole trial, and "
                f"{reference.title} has no survival for such a changing mix. Fit a family with the "
                "same covariates.",
                kind="capability",
            )
        ends = reference.last_times(trial)
        last = np.fmin(reference.scope.last, np.inf if ends is None else np.min(ends))
        return cls(reference, trial, float(np.exp(log_ratio)), start=start, last=float(last))

    def survival(self, t: float) -> Contrast:
        return self._sum(np.array([max(t, self.start)]), np.ones(1), t)

    def area(self, t: float) -> Contrast:
        start = min(self.start, t)
        edges = np.append(start, self.times_until(t))
        area = self._sum((edges[1:] + edges[:-1]) / 2, np.diff(edges), t)
        return area._replace(expected=area.expected + start)

    def times_until(self, t: float) -> np.ndarray:
        """The ends of the cells from `start` to `t`."""
        ends, controls = np.linspace(min(self.start, t), t, _CELLS + 1)[1:], self.curve.controls
        if controls is None:
            return ends
        steps = np.unique(controls.time[controls.event])
        steps = steps[(steps > self.start) & (steps < t)]
        return np.union1d(ends, steps[:: len(steps) // _MOST_STEPS + 1])

    def _sum(self, times: np.ndarray, weights: np.ndarray, until: float) -> Contrast:
        """The weighted sum of the mean survival at these times, with its derivatives."""
        shares = apply_weights(np.ones(len(self.patients.event)), self.patients)
        shares = shares / shares.sum()
        at_start = self._followed_to(self.start) if self.start else None
        before = 0.0 if at_start is None else self.curve.cumulative_hazard(at_start)
        total = slope = 0.0
        gradient = np.zeros(())
        for time, weight in zip(times, weights, strict=True):
            patients = self._followed_to(time)
            cumulative = self.ratio * (self.curve.cumulative_hazard(patients) - before)
            terms = weight * shares * np.exp(-cumulative)
            total, slope = total + terms.sum(), slope - terms @ cumulative
            gradient = gradient - self.ratio * self.curve.gradient(patients, terms)
            if at_start is not None:
                gradient = gradient + self.ratio * self.curve.gradient(at_start, terms)
        expected = np.array([total if until <= self.last else np.nan])
        mix = case_mix(self.patients)
        return Contrast.of_reference(expected, gradient[None], np.array([slope]), mix)

    def _followed_to(self, time: float) -> Cohort:
        times = Times.of(np.full(len(self.patients.event), time))
        return self.patients.replace(times=times, entry_times=None)
