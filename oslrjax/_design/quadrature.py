"""One patient's possible outcomes as a discrete distribution, so that moments are plain sums."""

import dataclasses
import functools
from typing import NamedTuple

import numpy as np

from .._models import ParametricReference
from .._simulation import Censoring, PatientMix, StepFunction, longest_follow_up, recruitment_curve
from .._util import InputError

# The midpoint rule's relative error is then near 1e-6.
_CELLS = 1200
# With covariates, each kind of patient has cells, and the error is near 1e-4.
_CELLS_OF_A_KIND = 120
# Beyond this total of event and drop-out hazards, nobody is left.
_EXHAUSTED = 40.0


class NoEvents(InputError):
    """A cohort is followed too briefly for any event. A search goes on to longer times."""


@dataclasses.dataclass(frozen=True, eq=False)
class Grid:
    """Curves at the edges of small cells of time since entry, by time and kind of patient."""

    time: np.ndarray
    reference: np.ndarray  # the reference's Λ
    gradient: np.ndarray  # its gradient in the working parameters
    own: np.ndarray  # the cohort's true Λ
    censoring: Censoring
    # Each kind's covariates, if there are any, and its share of the patients.
    kinds: np.ndarray | None
    shares: np.ndarray
    # Until this time the test counts neither events nor the reference's Λ.
    start: float = 0.0

    def at(self, kept: np.ndarray | slice) -> "Grid":
        names = ("time", "reference", "gradient", "own")
        return dataclasses.replace(self, **{name: getattr(self, name)[kept] for name in names})

    @property
    def is_counted(self) -> np.ndarray:
        """For each cell."""
        return midpoints(self.time) > self.start

    @property
    def staying(self) -> np.ndarray:
        """The chance of neither an event nor a drop-out."""
        return np.exp(-self.own - self.censoring.dropout * self.time[:, None])


class Outcomes(NamedTuple):
    """An event in each cell, censoring in each cell and at the horizon, and not yet enrolled."""

    probability: np.ndarray
    event: np.ndarray
    cumulative: np.ndarray
    gradient: np.ndarray


def midpoints(values: np.ndarray) -> np.ndarray:
    return (values[1:] + values[:-1]) / 2


@functools.lru_cache(maxsize=16)
def representative_kinds(
    curve: ParametricReference, patients: PatientMix | None, horizon: float
) -> tuple[np.ndarray | None, np.ndarray]:
    """A few of the patients, weighted to have the others' moments (Carathéodory's theorem).

    Those are the means and products of the covariates, in all and among those with an event.
    """
    from scipy.optimize import nnls

    if patients is None:
        return None, np.ones(1)
    kinds = patients.covariates_for(curve)
    x = np.column_stack([np.ones(len(kinds)), kinds - patients.shares @ kinds])
    x /= np.abs(x).max(axis=0) + 1e-300
    risks = np.exp(-curve.cumulative_on_grid(horizon * np.array([0, 0.1, 0.4, 1]), kinds)[0])
    first, second = np.triu_indices(x.shape[1])
    moments = (np.nan_to_num(risks)[:, None] * (x[:, first] * x[:, second]).T).reshape(-1, len(x))
    if len(kinds) <= max(len(moments), 32):
        return kinds, patients.shares
    shares = nnls(moments, moments @ patients.shares, maxiter=100 * len(moments))[0]
    return kinds[shares > 0], shares[shares > 0] / shares.sum()


def cumulative_since(
    curve: ParametricReference, start: float, time: np.ndarray, kinds: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray]:
    """The rise of Λ after `start`, with its gradient, by time and kind. The first time is 0."""
    cumulative, gradient = curve.cumulative_on_grid(np.maximum(time, start), kinds)
    return (cumulative - cumulative[0], gradient - gradient[0]) if start else (cumulative, gradient)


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
    """The grid for a cohort whose hazard is that of `truth` times the `ratios`.

    Its reference is `null_ratio` times the curve's from `start` on, as the test has it.
    """
    starts, levels = np.array(ratios).T
    horizon = longest_follow_up(censoring)
    kinds, shares = representative_kinds(reference, patients, horizon)

    def on(time: np.ndarray) -> Grid:
        cumulative, gradient = cumulative_since(reference, start, time, kinds)
        is_same = truth is reference and not start
        base = cumulative if is_same else truth.cumulative_on_grid(time, kinds)[0]
        rises = levels[np.searchsorted(starts, time[:-1], "right") - 1, None] * np.diff(
            base, axis=0
        )
        own = np.vstack([np.zeros(len(shares)), np.cumsum(rises, axis=0)])
        spent = np.flatnonzero(own.min(axis=1) + censoring.dropout * time > _EXHAUSTED)
        null = null_ratio * cumulative, null_ratio * gradient
        grid = Grid(time, *null, own, censoring, kinds, shares, start)
        return grid.at(slice(spent[0] + 1 if len(spent) else None))

    cells, early, even = (_CELLS, 220, 257) if kinds is None else (_CELLS_OF_A_KIND, 30, 33)
    closing = censoring.accrual + censoring.follow_up
    kinks = np.concatenate([starts, [start], closing - recruitment_curve(censoring)[0]])
    spread = np.append(np.geomspace(1e-14, 1, early), np.linspace(0, 1, even))
    coarse = on(np.unique(np.clip(np.append(horizon * spread, kinks), 0, horizon)))
    left = np.nan_to_num(coarse.staying**0.25) @ shares
    reached = np.append(0, np.cumsum(np.ceil(np.clip(-cells * np.diff(left), 1, cells))))
    grid = on(np.interp(np.arange(reached[-1] + 1), reached, coarse.time))
    for curve, values in ((reference, grid.reference), (truth, grid.own)):
        if not (np.isfinite(values).all() and (np.diff(values, axis=0) >= -1e-9).all()):
            raise InputError(
                f"The {curve.name} curve's cumulative hazard falls or is not finite before "
                f"time {horizon:g}. Use another family, or limit max_follow_up."
            )
    return grid


def control_grid(
    curve: ParametricReference, censoring: Censoring, patients: PatientMix | None
) -> Grid:
    return tabulate(curve, curve, ((0.0, 1.0),), censoring, patients)


def enrolled_by(censoring: Censoring, calendar: np.ndarray | float) -> np.ndarray:
    """The share of the cohort that has entered by these calendar times."""
    if censoring.accrual == 0:
        return 1.0 * (np.asarray(calendar) >= 0)
    return np.interp(calendar, *recruitment_curve(censoring))


def at_outcomes(values: np.ndarray) -> np.ndarray:
    """From a function at the cells' edges to its value at the time of each outcome."""
    middle = midpoints(values)
    return _by_outcome(np.concatenate([middle, middle, values[-1:], 0 * values[:1]]))


def _by_outcome(values: np.ndarray) -> np.ndarray:
    return values.reshape(len(values) * values.shape[1], *values.shape[2:])


def still_observed(grid: Grid, analysis: float | None) -> np.ndarray:
    """The chance of not yet being censored at each time, as seen at a calendar time or the end."""
    censoring = grid.censoring
    closing = censoring.accrual + censoring.follow_up if analysis is None else analysis
    return enrolled_by(censoring, closing - grid.time) * np.exp(-censoring.dropout * grid.time)


def outcomes(grid: Grid, analysis: float | None = None) -> Outcomes:
    """What is seen at the calendar time of an `analysis`; by default the final one."""
    surviving, observed = np.exp(-grid.own), still_observed(grid, analysis)[:, None]
    events = -surviving[:-1] * np.expm1(-np.diff(grid.own, axis=0)) * midpoints(observed)
    censored = -np.diff(observed, axis=0) * midpoints(surviving)
    ends = [surviving[-1] * observed[-1], surviving[0] - observed[0]]
    probability = _by_outcome(np.concatenate([events, censored, ends]) * grid.shares)
    event = np.zeros(len(probability))
    event[: events.size] = np.repeat(grid.is_counted, len(grid.shares))
    return Outcomes(probability, event, at_outcomes(grid.reference), at_outcomes(grid.gradient))


def per_unit_of_hazard(grid: Grid, derivatives: np.ndarray) -> np.ndarray:
    """From derivatives of Λ to those of λ, divided by λ, in each cell."""
    rises = np.diff(grid.reference, axis=0)
    # Where Λ has stopped rising to within rounding, a difference quotient is noise.
    rising = rises > 1e-10 * grid.reference[1:]
    return _by_outcome((np.diff(derivatives, axis=0).T / np.where(rising, rises, np.inf).T).T)


def covariance_between(
    grid: Grid,
    interim: float,
    later: float,
    first: tuple[float, np.ndarray],
    last: tuple[float, np.ndarray],
) -> float:
    """The covariance of one patient's a δ + b(X) at two calendar times.

    `first` and `last` each hold a, and the vector whose product with (Λ, ∇Λ) is b.
    """
    censoring, early, late = grid.censoring, outcomes(grid, interim), outcomes(grid, later)

    def value(seen: Outcomes, a: float, b: np.ndarray) -> np.ndarray:
        return a * seen.event + b[0] * seen.cumulative + seen.gradient @ b[1:]

    at_first = value(early, *first)
    so_far = early.probability @ (at_first * value(early, *last))
    # Patients still in follow-up at the interim go on to add to the later value.
    curves = np.dstack([grid.reference, grid.gradient])
    gains = midpoints(grid.staying) * np.diff(last[0] * grid.own + curves @ last[1], axis=0)
    gains *= grid.is_counted[:, None]
    gained = np.vstack([0 * gains[0], np.cumsum(gains, axis=0)])
    gap = later - interim
    to_come = np.transpose([np.interp(grid.time + gap, grid.time, x) - x for x in gained.T])
    cut_short = -np.diff(enrolled_by(censoring, interim - grid.time))
    afterwards = cut_short @ midpoints(curves @ first[1] * to_come) @ grid.shares
    means = (early.probability @ at_first) * (late.probability @ value(late, *last))
    return float(so_far + afterwards - means)
