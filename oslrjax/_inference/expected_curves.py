"""The survival, and its area, that a reference expects of a trial's own patients.

That is the mean of their curves from the first entry on, which is direct standardisation. Each
value is a `Contrast`, so the reference gives its uncertainty as it does a test's.

A family's curve is smooth, and is integrated by quadrature in code that can be traced. Any other
reference may be a step function with a parameter for each step, and is summed through the protocol.
"""

import abc
import functools
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .._data import Cohort, Times, apply_weights
from .._models import FEW_NODES, ParametricReference, unit_quadrature
from .._protocol import Contrast, Reference, case_mix
from .._runtime import Array, Scalar, namespace
from .._util import InputError
from .survival_curves import Quantity, Triple, find_smooth_median, find_step_median, first_entry

# An area is summed over this many cells. A step curve's also end at the controls' events, or at
# this many of them, so that the sum is exact.
_CELLS, _MOST_STEPS = 128, 2000
# The mix of patients jumps where they enter, so cells also end at this many of the entries.
_ENTRIES = 33
# A step curve's median is looked for up to this many times the trial's follow-up.
_FARTHEST = 16


@dataclass(frozen=True, eq=False)
class ExpectedCurve(abc.ABC):
    """The mean curve of these `patients`, with the reference's hazard times exp(`log_ratio`)."""

    reference: Reference
    patients: Cohort
    log_ratio: Scalar = 0.0

    @abc.abstractmethod
    def survival(self, t: float) -> Contrast:
        """The share of the patients who are expected to be free of the event at `t`."""

    @abc.abstractmethod
    def area(self, t: float) -> Contrast:
        """Their expected restricted mean up to `t`."""

    @abc.abstractmethod
    def find_median(self, survival: Callable[[float], Triple], follow_up: float) -> Triple:
        """From this curve's `survival` with its limits, for a trial of this `follow_up`."""

    @property
    def last(self) -> float:
        """The time up to which the controls speak for every patient; NaN if it is not known."""
        return self.reference.scope.last

    def evaluate(self, quantity: Quantity, t: float) -> Contrast:
        return self.area(t) if quantity == "area" else self.survival(t)


def make_expected_curve(reference: Reference, patients: Cohort, log_ratio: Scalar) -> ExpectedCurve:
    """The kind of curve that suits this reference."""
    if isinstance(reference, ParametricReference):
        return StandardisedCurve(reference, patients, log_ratio)
    enter_apart = patients.entry is not None and (patients.entry > first_entry(patients)).any()
    if reference.takes_data and enter_apart:
        raise InputError(
            "With delayed entry, the patients at risk are not like the whole trial, and "
            f"{reference.title} has no survival for such a changing mix. Fit a family with the "
            "same covariates.",
            kind="capability",
        )
    return StepwiseCurve(reference, patients, log_ratio)


@dataclass(frozen=True, eq=False)
class StandardisedCurve(ExpectedCurve):
    """For a family's curve, on NumPy or in a trace.

    With both covariates and delayed entry, the mix of patients at risk changes as they enter. The
    hazard at each time is then the mean of those who are expected to be at risk.
    """

    reference: ParametricReference

    def survival(self, t: Scalar) -> Contrast:
        if not self._has_changing_mix:
            return self._sum_over_patients(np.ones(1) * t, np.ones(1))
        _, cumulative, gradient = self._accumulate_mean_hazard(t)
        return self._sum_survival(np.ones(1), cumulative[-1:], gradient[-1:])

    def area(self, t: Scalar) -> Contrast:
        xp = namespace(self.reference.theta)
        start = xp.minimum(first_entry(self.patients), t)
        if self._has_changing_mix:
            edges, cumulative, gradient = self._accumulate_mean_hazard(t)
            # The trapezoidal rule. Its first point, where survival is 1, has no error.
            widths = xp.diff(edges)
            area = self._sum_survival(
                (widths + xp.append(widths[1:], 0.0)) / 2, cumulative, gradient
            )
            return area._replace(expected=area.expected + start + widths[0] / 2)
        nodes, weights = unit_quadrature() if self.patients.covariates is None else FEW_NODES
        area = self._sum_over_patients(start + (t - start) * nodes, (t - start) * weights)
        return area._replace(expected=area.expected + start)

    def along(self, times: np.ndarray) -> np.ndarray:
        """Survival at each of these rising times."""
        if not self._has_changing_mix:
            return np.array([self.survival(t).expected[0] for t in times])
        edges, cumulative, _ = self._accumulate_mean_hazard(times[-1])
        return np.exp(-np.interp(times, edges, np.append(0.0, cumulative)))

    def find_median(self, survival: Callable[[float], Triple], follow_up: float) -> Triple:
        start, end = float(first_entry(self.patients)), self.last
        if not math.isfinite(end):
            # A curve with no stated end is followed until its upper limit, too, has passed a half.
            for end in follow_up * 4.0 ** np.arange(1, 9):
                if not survival(end)[2] > 0.5:
                    break
        times = start + max(end - start, 0.0) * np.linspace(0, 1, 33) ** 2
        return find_smooth_median(survival, times)

    @property
    def _has_changing_mix(self) -> bool:
        return self.patients.entry is not None and self.patients.covariates is not None

    def _cumulative(self, times: Array) -> tuple[Array, Array]:
        """Λ and its gradient for n patients at t times: shapes (n, t) and (n, t, p).

        Without covariates one patient stands for all.
        """
        xp, covariates = namespace(self.reference.theta), self.patients.covariates
        count = 1 if covariates is None else len(covariates)
        repeated = None if covariates is None else xp.repeat(covariates, len(times), axis=0)
        value, gradient = self.reference.cumulative(xp.tile(xp.asarray(times), count), repeated)
        ratio = xp.exp(self.log_ratio)
        return (ratio * value).reshape(count, -1), (ratio * gradient).reshape(count, len(times), -1)

    def _sum_over_patients(self, times: Array, weights: Array) -> Contrast:
        """The weighted sum, over these times, of the patients' mean survival."""
        xp, patients = namespace(self.reference.theta), self.patients
        if patients.entry is None:
            cumulative, gradient = self._cumulative(times)
        else:
            start = first_entry(patients)
            cumulative, gradient = self._cumulative(xp.append(start, xp.maximum(times, start)))
            cumulative = cumulative[:, 1:] - cumulative[:, :1]
            gradient = gradient[:, 1:] - gradient[:, :1]
        if patients.covariates is not None:
            shares = apply_weights(xp.ones(len(patients.event)), patients)
            weights = xp.outer(shares, weights) / shares.sum()
        return self._sum_survival(weights, cumulative, gradient)

    def _accumulate_mean_hazard(self, t: Scalar) -> tuple[Array, Array, Array]:
        """The edges of cells up to `t`, and at each cell's end the mix's Λ and its gradient."""
        xp, patients = namespace(self.reference.theta), self.patients
        assert patients.entry_times is not None
        start, entry = first_entry(patients), patients.entry_times.actual
        span = xp.maximum(t - start, 0.0)
        some_entries = xp.sort(entry)[np.linspace(0, len(entry) - 1, _ENTRIES).astype(int)]
        graded = span * np.linspace(0, 1, _CELLS + 1) ** 1.5
        edges = start + xp.sort(xp.append(graded, xp.clip(some_entries - start, 0.0, span)))
        cumulative, gradient = self._cumulative(edges)

        # A patient's share of a cell is the part of it after their entry, times their chance of
        # surviving from their entry to its middle.
        at_entry = self.reference.cumulative(patients.entry_times, patients.covariates)[0]
        since_entry = (cumulative[:, 1:] + cumulative[:, :-1]) / 2
        since_entry -= xp.exp(self.log_ratio) * at_entry[:, None]
        entered = xp.clip((edges[1:] - entry[:, None]) / (xp.diff(edges) + 1e-300), 0, 1)
        shares = apply_weights(entered * xp.exp(-xp.clip(since_entry, 0.0, 600.0)), patients)
        shares /= shares.sum(axis=0) + 1e-300
        increments = (shares * xp.diff(cumulative, axis=1)).sum(axis=0)
        gradient_increments = (shares[..., None] * xp.diff(gradient, axis=1)).sum(axis=0)
        return edges, xp.cumsum(increments), xp.cumsum(gradient_increments, axis=0)

    def _sum_survival(self, weights: Array, cumulative: Array, gradient: Array) -> Contrast:
        """Σ weights · exp(−Λ), with its derivatives."""
        xp = namespace(self.reference.theta)
        terms = (weights * xp.exp(-cumulative)).ravel()[:, None]

        def differentiate(change: Array) -> Array:
            # A term that has underflowed has no derivative, even where that of Λ is infinite.
            return -xp.where(terms > 0, terms * change.reshape(len(terms), -1), 0.0).sum(axis=0)

        return Contrast.of_reference(
            expected=terms.sum(axis=0),
            gradient=differentiate(gradient)[None],
            slope=differentiate(cumulative),
            mix=case_mix(self.patients),
        )


@dataclass(frozen=True, eq=False)
class StepwiseCurve(ExpectedCurve):
    """For any reference, which is evaluated at one time after another. After `last` it is NaN."""

    @functools.cached_property
    def last(self) -> float:
        ends = self.reference.last_times(self.patients)
        return float(np.fmin(self.reference.scope.last, np.inf if ends is None else np.min(ends)))

    @functools.cached_property
    def _start(self) -> float:
        return float(first_entry(self.patients))

    def survival(self, t: float) -> Contrast:
        return self._sum_survival(np.array([max(t, self._start)]), np.ones(1), until=t)

    def area(self, t: float) -> Contrast:
        start = min(self._start, t)
        edges = np.append(start, self._cell_ends(t))
        area = self._sum_survival((edges[1:] + edges[:-1]) / 2, np.diff(edges), until=t)
        return area._replace(expected=area.expected + start)

    def find_median(self, survival: Callable[[float], Triple], follow_up: float) -> Triple:
        return find_step_median(survival, self._cell_ends(min(self.last, _FARTHEST * follow_up)))

    def _cell_ends(self, t: float) -> np.ndarray:
        ends = np.linspace(min(self._start, t), t, _CELLS + 1)[1:]
        controls = self.reference.controls
        if controls is None:
            return ends
        steps = np.unique(controls.time[controls.event])
        steps = steps[(steps > self._start) & (steps < t)]
        return np.union1d(ends, steps[:: len(steps) // _MOST_STEPS + 1])

    def _sum_survival(self, times: np.ndarray, weights: np.ndarray, until: float) -> Contrast:
        """The weighted sum of the mean survival at these times, with its derivatives."""
        reference, ratio = self.reference, float(np.exp(self.log_ratio))
        shares = apply_weights(np.ones(len(self.patients.event)), self.patients)
        shares = shares / shares.sum()
        at_start = self._follow_to(self._start) if self._start else None
        before = 0.0 if at_start is None else reference.cumulative_hazard(at_start)
        total = slope = 0.0
        gradient = np.zeros(())
        for time, weight in zip(times, weights, strict=True):
            patients = self._follow_to(time)
            cumulative = ratio * (reference.cumulative_hazard(patients) - before)
            terms = weight * shares * np.exp(-cumulative)
            total, slope = total + terms.sum(), slope - terms @ cumulative
            gradient = gradient - ratio * reference.gradient(patients, terms)
            if at_start is not None:
                gradient = gradient + ratio * reference.gradient(at_start, terms)
        return Contrast.of_reference(
            expected=np.array([total if until <= self.last else np.nan]),
            gradient=gradient[None],
            slope=np.array([slope]),
            mix=case_mix(self.patients),
        )

    def _follow_to(self, time: float) -> Cohort:
        """The patients as if all were followed from 0 to this time."""
        times = Times.of(np.full(len(self.patients.event), time))
        return self.patients.replace(times=times, entry_times=None)
