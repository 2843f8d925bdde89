"""One patient's possible outcomes as a discrete distribution, so that moments are plain sums.

Time since entry is cut into small cells. A patient has an event in one of them, is censored in one,
reaches the end of follow-up, or has not yet been enrolled. With covariates, each of a few covariate
patterns has all these outcomes. Every expectation that a design needs is then a weighted sum over
the outcomes, which is the midpoint rule for the integral that it stands for.
"""

import dataclasses
import functools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._data import Cohort, Times
from .._models import ParametricReference, covariates_of_competing, find_competing_cause
from .._simulation import Censoring, PatientMix, StepFunction, longest_follow_up, recruitment_curve
from .._util import InputError, option

# Added to a divisor that may be exactly 0.
TINY = 1e-300
# Beyond this total of event and drop-out hazards, nobody is left.
_NOBODY_LEFT = 40.0


class _Resolution(NamedTuple):
    """How finely time is cut.

    Attributes:
        cells: About how many cells a grid has.
        geometric, even: The edges of the first pass, which finds where the patients leave.
        coarse: The edges that are kept for corrections, which need few digits.
    """

    cells: int
    geometric: int
    even: int
    coarse: int


# The midpoint rule's relative error is near 1e-6 without covariates, and near 1e-4 with them.
_WITHOUT_COVARIATES = _Resolution(cells=1200, geometric=220, even=257, coarse=256)
_WITH_COVARIATES = _Resolution(cells=120, geometric=30, even=33, coarse=48)


class TooFewEvents(InputError):
    """A cohort is too small or followed too briefly. A search goes on to larger designs."""


class PatientOutcomes(NamedTuple):
    """What one patient can show at an analysis. Each field has the outcomes as its first axis.

    They are in this order, each for every covariate pattern: an event in each cell, censoring in
    each cell, censoring at the end of follow-up, and not yet enrolled.

    Attributes:
        event: 1 for an event that the test counts.
        cumulative, gradient: The reference's Λ at the patient's time, and its gradient.
    """

    probability: np.ndarray
    event: np.ndarray
    cumulative: np.ndarray
    gradient: np.ndarray


class PatientValue(NamedTuple):
    """A function of one patient's time and event.

    Attributes:
        censored: Its value for a patient who is censored at each edge, shape (edges, patterns).
        jump: What an event in each cell adds to that, shape (cells, patterns).
    """

    censored: np.ndarray
    jump: np.ndarray

    @classmethod
    def combine(cls, weights: np.ndarray, values: "list[PatientValue]") -> "PatientValue":
        """The weighted sum of several."""
        return cls(
            censored=np.tensordot(weights, np.array([value.censored for value in values]), 1),
            jump=np.tensordot(weights, np.array([value.jump for value in values]), 1),
        )

    def at_outcomes(self) -> np.ndarray:
        values = at_outcomes(self.censored)
        jumps = _merge_patterns(self.jump)
        values[: len(jumps)] += jumps
        return values


@dataclass(frozen=True, eq=False)
class Grid:
    """A cohort's curves at the edges of the cells.

    Attributes:
        time: The edges, from 0.
        reference: The Λ that the test expects, shape (edges, patterns).
        gradient: Its gradient in the p working parameters, shape (edges, patterns, p).
        truth: The cohort's true Λ, shape (edges, patterns).
        patterns: The covariates of each pattern in the reference's basis, if there are any.
        shares: Each pattern's share of the patients.
        start: Until this time the test counts neither events nor the reference's Λ.
        competing: The true Λ of a competing event, which censors, shape (edges, patterns).
    """

    time: np.ndarray
    reference: np.ndarray
    gradient: np.ndarray
    truth: np.ndarray
    censoring: Censoring
    patterns: np.ndarray | None
    shares: np.ndarray
    start: float = 0.0
    competing: np.ndarray | None = None

    def take(self, edges: np.ndarray | slice) -> "Grid":
        return dataclasses.replace(
            self,
            time=self.time[edges],
            reference=self.reference[edges],
            gradient=self.gradient[edges],
            truth=self.truth[edges],
            competing=None if self.competing is None else self.competing[edges],
        )

    @functools.cached_property
    def coarse(self) -> "Grid":
        """The same grid with fewer edges."""
        count = _resolution(self.patterns).coarse
        return self.take(np.unique(np.linspace(0, len(self.time) - 1, count).round().astype(int)))

    @property
    def counted_events(self) -> PatientValue:
        """The function that is 1 for an event that the test counts, and otherwise 0."""
        is_counted = midpoints(self.time) > self.start
        jump = np.repeat(is_counted[:, None], len(self.shares), axis=1).astype(float)
        return PatientValue(censored=np.zeros_like(self.truth), jump=jump)

    @property
    def loss(self) -> np.ndarray:
        """The cumulative hazard of leaving without the event, by edge and pattern."""
        competing = np.zeros_like(self.truth) if self.competing is None else self.competing
        return self.censoring.dropout * self.time[:, None] + competing

    @property
    def staying(self) -> np.ndarray:
        """The chance of neither an event nor a loss, by edge and pattern."""
        return np.exp(-self.truth - self.loss)

    def reference_at(self, time: float) -> np.ndarray:
        """The Λ that the test expects by this time, for each pattern."""
        return np.array([np.interp(time, self.time, column) for column in self.reference.T])

    def uncensored(self, calendar: float | None = None) -> np.ndarray:
        """The chance of not being censored, by edge and pattern, at a look or at the end."""
        if calendar is None:
            calendar = self.censoring.accrual + self.censoring.follow_up
        return share_enrolled(self.censoring, calendar - self.time)[:, None] * np.exp(-self.loss)

    def outcomes(self, calendar: float | None = None) -> PatientOutcomes:
        """What is seen at the calendar time of a look; by default at the final analysis."""
        surviving, uncensored = np.exp(-self.truth), self.uncensored(calendar)
        events = -surviving[:-1] * np.expm1(-np.diff(self.truth, axis=0)) * midpoints(uncensored)
        censored = -np.diff(uncensored, axis=0) * midpoints(surviving)
        at_the_end, not_enrolled = surviving[-1] * uncensored[-1], surviving[0] - uncensored[0]
        probability = np.concatenate([events, censored, [at_the_end, not_enrolled]]) * self.shares
        return PatientOutcomes(probability.ravel(), *self._values_at_outcomes)

    @functools.cached_property
    def _values_at_outcomes(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Only the outcomes' probabilities depend on the time of the analysis."""
        event = self.counted_events.at_outcomes()
        return event, at_outcomes(self.reference), at_outcomes(self.gradient)

    def per_unit_of_hazard(self, derivatives: np.ndarray) -> np.ndarray:
        """From derivatives of Λ at the edges to those of λ, divided by λ, for each event."""
        rises = np.diff(self.reference, axis=0)
        # Where Λ has stopped rising to within rounding, a difference quotient is noise.
        rises = np.where(rises > 1e-10 * self.reference[1:], rises, np.inf)
        return _merge_patterns((np.diff(derivatives, axis=0).T / rises.T).T)

    def expected_cohort(self, n: float, calendar: float | None = None) -> Cohort:
        """`n` patients as a row for each possible outcome, weighted by its expected number."""
        grid = self.coarse
        outcomes, n_patterns = grid.outcomes(calendar), len(grid.shares)
        time = at_outcomes(np.tile(grid.time[:, None], n_patterns))
        is_possible = (outcomes.probability > 0) & (time > 0)
        covariates = None
        if grid.patterns is not None:
            covariates = np.tile(grid.patterns, (len(time) // n_patterns, 1))[is_possible]
        return Cohort(
            times=Times.of(time[is_possible]),
            event=outcomes.event[is_possible] > 0,
            weight=n * outcomes.probability[is_possible],
            covariates=covariates,
        )

    def covariance_between_looks(
        self, early: float, first: PatientValue, late: float, second: PatientValue
    ) -> float:
        """Of one patient's `first` value at the calendar time `early`, and `second` at `late`.

        Most patients have the same outcome at both. Those whom the early look cuts short go on to
        add to the second value, at the rate jump · dΛ + d censored while they stay.
        """
        at_early, at_late = self.outcomes(early).probability, self.outcomes(late).probability
        first_values, second_values = first.at_outcomes(), second.at_outcomes()
        so_far = at_early @ (first_values * second_values)

        rates = second.jump * np.diff(self.truth, axis=0) + np.diff(second.censored, axis=0)
        gained = np.cumsum(midpoints(self.staying) * rates, axis=0)
        gained = np.vstack([np.zeros(len(self.shares)), gained])
        later_times = self.time + (late - early)
        by_then = np.transpose([np.interp(later_times, self.time, column) for column in gained.T])
        cut_short = -np.diff(share_enrolled(self.censoring, early - self.time))
        afterwards = cut_short @ midpoints(first.censored * (by_then - gained)) @ self.shares

        return float(so_far + afterwards - (at_early @ first_values) * (at_late @ second_values))


def midpoints(values: np.ndarray) -> np.ndarray:
    return (values[1:] + values[:-1]) / 2


def at_outcomes(values: np.ndarray) -> np.ndarray:
    """From a function by edge and pattern to its value at the time of each outcome."""
    in_cells, not_enrolled = midpoints(values), np.zeros_like(values[:1])
    return _merge_patterns(np.concatenate([in_cells, in_cells, values[-1:], not_enrolled]))


def _merge_patterns(values: np.ndarray) -> np.ndarray:
    return values.reshape(len(values) * values.shape[1], *values.shape[2:])


def share_enrolled(censoring: Censoring, calendar: np.ndarray | float) -> np.ndarray:
    """The share of the cohort that has entered by these calendar times."""
    if censoring.accrual == 0:
        return np.where(np.asarray(calendar) >= 0, 1.0, 0.0)[()]
    return np.asarray(np.interp(calendar, *recruitment_curve(censoring)))[()]


def _resolution(patterns: np.ndarray | None) -> _Resolution:
    return _WITHOUT_COVARIATES if patterns is None else _WITH_COVARIATES


@functools.lru_cache(maxsize=16)
def choose_patterns(
    curve: ParametricReference, patients: PatientMix | None, horizon: float
) -> tuple[np.ndarray | None, np.ndarray]:
    """A few of the patients' covariate patterns, with shares that give the moments of them all.

    The moments are the means and products of the covariates, among all patients and among those
    who survive to three times. By Carathéodory's theorem no more patterns than moments are needed,
    and non-negative least squares finds them.
    """
    from scipy.optimize import nnls

    if patients is None:
        return None, np.ones(1)
    patterns = patients.covariates_for(curve)
    columns = np.column_stack([np.ones(len(patterns)), patterns - patients.shares @ patterns])
    columns /= np.abs(columns).max(axis=0) + TINY
    first, second = np.triu_indices(columns.shape[1])
    products = (columns[:, first] * columns[:, second]).T
    cumulative, _ = curve.cumulative_on_grid(horizon * np.array([0, 0.1, 0.4, 1]), patterns)
    surviving = np.nan_to_num(np.exp(-cumulative))
    moments = (surviving[:, None] * products).reshape(-1, len(patterns))
    if len(patterns) <= max(len(moments), 32):
        return patterns, patients.shares
    shares, _ = nnls(moments, moments @ patients.shares, maxiter=100 * len(moments))
    return patterns[shares > 0], shares[shares > 0] / shares.sum()


def cumulative_since(
    curve: ParametricReference, start: float, time: np.ndarray, patterns: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray]:
    """The rise of Λ after `start`, and its gradient, by time and pattern. The first time is 0."""
    cumulative, gradient = curve.cumulative_on_grid(np.maximum(time, start), patterns)
    if not start:
        return cumulative, gradient
    return cumulative - cumulative[0], gradient - gradient[0]


def tabulate_competing(
    curve: ParametricReference, time: np.ndarray, patterns: np.ndarray | None
) -> np.ndarray | None:
    """The Λ of any event that competes with the curve's, by time and pattern."""
    competing = find_competing_cause(curve)
    if competing is None:
        return None
    if patterns is not None:
        ones = np.ones(len(patterns))
        patients = Cohort(times=Times.of(ones), event=ones > 0, covariates=patterns)
        patterns = covariates_of_competing(curve, patients)
    return competing.curve.cumulative_on_grid(time, patterns)[0]


@functools.lru_cache(maxsize=16)
def tabulate(
    reference: ParametricReference,
    truth: ParametricReference,
    ratios: StepFunction,
    censoring: Censoring,
    patients: PatientMix | None,
    null_ratio: float = 1.0,
    start: float = 0.0,
) -> Grid:
    """The grid of a cohort whose hazard is that of `truth` times the `ratios`.

    The test expects `null_ratio` times the hazard of `reference`, from `start` on. A first pass
    finds how fast patients leave, and its cells are then split in proportion to that.
    """
    ratio_starts, ratio_values = np.array(ratios).T
    horizon = longest_follow_up(censoring)
    patterns, shares = choose_patterns(reference, patients, horizon)
    resolution = _resolution(patterns)

    def tabulate_at(time: np.ndarray) -> Grid:
        cumulative, gradient = cumulative_since(reference, start, time, patterns)
        if truth is reference and not start:
            baseline = cumulative
        else:
            baseline, _ = truth.cumulative_on_grid(time, patterns)
        ratio_in_cell = ratio_values[np.searchsorted(ratio_starts, time[:-1], "right") - 1]
        rises = ratio_in_cell[:, None] * np.diff(baseline, axis=0)
        grid = Grid(
            time=time,
            reference=null_ratio * cumulative,
            gradient=null_ratio * gradient,
            truth=np.vstack([np.zeros(len(shares)), np.cumsum(rises, axis=0)]),
            censoring=censoring,
            patterns=patterns,
            shares=shares,
            start=start,
            competing=tabulate_competing(truth, time, patterns),
        )
        (empty,) = np.nonzero((grid.truth + grid.loss).min(axis=1) > _NOBODY_LEFT)
        return grid.take(slice(empty[0] + 1)) if len(empty) else grid

    # The integrands bend where a ratio changes, the test starts, or the rate of accrual changed.
    end = censoring.accrual + censoring.follow_up
    breakpoints = np.concatenate([ratio_starts, [start], end - recruitment_curve(censoring)[0]])
    spacing = np.append(
        np.geomspace(1e-14, 1, resolution.geometric), np.linspace(0, 1, resolution.even)
    )
    first_pass = tabulate_at(np.unique(np.append(horizon * spacing, breakpoints).clip(0, horizon)))
    # The fourth root also gives cells to the tail, where Λ is large although few are left.
    left = np.nan_to_num(first_pass.staying**0.25) @ shares
    splits = np.ceil(np.clip(-resolution.cells * np.diff(left), 1, resolution.cells))
    edge_numbers = np.append(0, np.cumsum(splits))
    grid = tabulate_at(np.interp(np.arange(edge_numbers[-1] + 1), edge_numbers, first_pass.time))

    for curve, values in ((reference, grid.reference), (truth, grid.truth)):
        if not (np.isfinite(values).all() and (np.diff(values, axis=0) >= -1e-9).all()):
            raise InputError(
                f"The {curve.name} curve's cumulative hazard falls or is not finite before "
                f"time {horizon:g}. Use another family, or limit {option('max_follow_up')}."
            )
    return grid


def tabulate_controls(
    curve: ParametricReference, censoring: Censoring, patients: PatientMix | None
) -> Grid:
    """The grid of a cohort that follows the curve itself."""
    return tabulate(curve, curve, ((0.0, 1.0),), censoring, patients)
