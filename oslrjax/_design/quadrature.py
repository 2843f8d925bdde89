"""One patient's possible outcomes as a discrete distribution, so that moments are plain sums."""

import functools
from typing import NamedTuple

import numpy as np

from .._base.errors import InputError
from .._family.reference import Reference
from .._simulation.scenario import Censoring, Steps

# The midpoint rule's relative error is then near 1e-6.
_CELLS = 1200
# Beyond this total of event and drop-out hazards, nobody is left.
_EXHAUSTED = 40.0


class NoEvents(InputError):
    """A cohort is followed too briefly for any event. A search goes on to longer times."""


class Grid(NamedTuple):
    """Curves at the edges of small cells of time since entry."""

    time: np.ndarray
    reference: np.ndarray  # the reference's Λ
    gradient: np.ndarray  # its gradient in the working parameters
    own: np.ndarray  # the cohort's true Λ
    censoring: Censoring


class Outcomes(NamedTuple):
    """An event in each cell, censoring in each cell and at the horizon, and not yet enrolled."""

    probability: np.ndarray
    event: np.ndarray
    cumulative: np.ndarray
    gradient: np.ndarray


def midpoints(values: np.ndarray) -> np.ndarray:
    return (values[1:] + values[:-1]) / 2


@functools.lru_cache(maxsize=16)
def tabulate(reference: Reference, truth: Reference, ratios: Steps, censoring: Censoring) -> Grid:
    """The grid for a cohort whose hazard is that of `truth` times the `ratios`."""
    starts, levels = np.array(ratios).T
    horizon = censoring._horizon

    def on(time: np.ndarray) -> Grid:
        cumulative, gradient = reference.cumulative(time)
        base = cumulative if truth is reference else truth.cumulative(time)[0]
        rises = levels[np.searchsorted(starts, time[:-1], "right") - 1] * np.diff(base)
        own = np.append(0.0, np.cumsum(rises))
        spent = np.flatnonzero(own + censoring.dropout * time > _EXHAUSTED)
        kept = slice(spent[0] + 1 if len(spent) else None)
        return Grid(time[kept], cumulative[kept], gradient[kept], own[kept], censoring)

    kinks = np.append(starts, censoring.accrual + censoring.follow_up - censoring._recruitment[0])
    spread = np.append(np.geomspace(1e-14, 1, 220), np.linspace(0, 1, 257))
    coarse = on(np.unique(np.clip(np.append(horizon * spread, kinks), 0, horizon)))
    left = np.nan_to_num(np.exp(-(coarse.own + censoring.dropout * coarse.time) / 4))
    reached = np.append(0, np.cumsum(np.ceil(np.clip(-_CELLS * np.diff(left), 1, _CELLS))))
    grid = on(np.interp(np.arange(reached[-1] + 1), reached, coarse.time))
    for curve, values in ((reference, grid.reference), (truth, grid.own)):
        if not (np.isfinite(values).all() and (np.diff(values) >= -1e-9).all()):
            raise InputError(
                f"The {curve.name} curve's cumulative hazard falls or is not finite before "
                f"time {horizon:g}. Use another family, or limit max_follow_up."
            )
    return grid


def control_grid(curve: Reference, censoring: Censoring) -> Grid:
    return tabulate(curve, curve, ((0.0, 1.0),), censoring)


def enrolled_by(censoring: Censoring, calendar: np.ndarray | float) -> np.ndarray:
    """The share of the cohort that has entered by these calendar times."""
    if censoring.accrual == 0:
        return 1.0 * (np.asarray(calendar) >= 0)
    return np.interp(calendar, *censoring._recruitment)


def at_outcomes(values: np.ndarray) -> np.ndarray:
    """From a function at the cells' edges to its value at the time of each outcome."""
    middle = midpoints(values)
    return np.concatenate([middle, middle, values[-1:], 0 * values[:1]])


def outcomes(grid: Grid, analysis: float | None = None) -> Outcomes:
    """What is seen at the calendar time of an `analysis`; by default the final one."""
    censoring, surviving = grid.censoring, np.exp(-grid.own)
    closing = censoring.accrual + censoring.follow_up if analysis is None else analysis
    observed = enrolled_by(censoring, closing - grid.time) * np.exp(-censoring.dropout * grid.time)
    events = -surviving[:-1] * np.expm1(-np.diff(grid.own)) * midpoints(observed)
    censored = -np.diff(observed) * midpoints(surviving)
    ends = [surviving[-1] * observed[-1], 1 - observed[0]]
    probability = np.concatenate([events, censored, ends])
    event = 1.0 * (np.arange(len(probability)) < len(events))
    return Outcomes(probability, event, at_outcomes(grid.reference), at_outcomes(grid.gradient))


def per_unit_of_hazard(grid: Grid, derivatives: np.ndarray) -> np.ndarray:
    """From derivatives of Λ to those of λ, divided by λ, in each cell."""
    rises = np.diff(grid.reference)
    # Where Λ has stopped rising to within rounding, a difference quotient is noise.
    rising = rises > 1e-10 * grid.reference[1:]
    return (np.diff(derivatives, axis=0).T / np.where(rising, rises, np.inf)).T


def covariance_between(
    grid: Grid, interim: float, first: tuple[float, np.ndarray], last: tuple[float, np.ndarray]
) -> float:
    """The covariance of one patient's a δ + b(X) at an interim and at the final analysis.

    `first` and `last` each hold a, and the vector whose product with (Λ, ∇Λ) is b.
    """
    censoring, early, late = grid.censoring, outcomes(grid, interim), outcomes(grid)

    def value(seen: Outcomes, a: float, b: np.ndarray) -> np.ndarray:
        return a * seen.event + b[0] * seen.cumulative + seen.gradient @ b[1:]

    at_first = value(early, *first)
    so_far = early.probability @ (at_first * value(early, *last))
    # Patients still in follow-up at the interim go on to add to the final value.
    curves = np.column_stack([grid.reference, grid.gradient])
    staying = midpoints(np.exp(-grid.own - censoring.dropout * grid.time))
    gains = staying * (last[0] * np.diff(grid.own) + np.diff(curves @ last[1]))
    gained = np.append(0.0, np.cumsum(gains))
    gap = censoring.accrual + censoring.follow_up - interim
    to_come = np.interp(grid.time + gap, grid.time, gained) - gained
    cut_short = -np.diff(enrolled_by(censoring, interim - grid.time))
    later = cut_short @ midpoints(curves @ first[1] * to_come)
    means = (early.probability @ at_first) * (late.probability @ value(late, *last))
    return float(so_far + later - means)
