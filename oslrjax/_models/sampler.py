"""Event times by inversion: the time at which Λ reaches a standard exponential number.

For one fixed curve, the inverse of Λ is tabulated once as a cubic in each of many cells, so a draw
costs a few multiplications whatever the family. Patients with covariates each have their own curve,
which is inverted by Newton's method.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._data import Times
from .._runtime import Array, Scalar, in_float64, namespace
from .._util import InputError
from .parametric import ParametricReference
from .soundness import find_curve_defect

# In the quickest table a float's exponent and six leading bits name its cell, so finding one needs
# no logarithm. The other bits place it within the cell. It covers Λ between these two values.
_BITS_WITHIN_CELL = 46
_SMALLEST, _LARGEST = 2.0**-56, 2.0**8
_FIRST_CELL = int(np.float64(_SMALLEST).view(np.int64)) >> _BITS_WITHIN_CELL
_END_CELL = int(np.float64(_LARGEST).view(np.int64)) >> _BITS_WITHIN_CELL
# No feasible number of draws could detect this error in the distribution function.
_TOLERANCE = 1e-8
# No exponential number that is drawn exceeds this.
_LARGEST_DRAW = 40
# Where in a cell its cubic is fitted.
_NODES = np.linspace(0, 1, 4)
# Adaptive cells are split until they have this relative error. Beyond this many, that is relaxed.
_CELL_TOLERANCE, _MANY_CELLS = 1e-11, 8192


class Sampler(NamedTuple):
    """The inverse of one Λ.

    Attributes:
        table: Each cell's cubic for the time, in the share of the way through the cell's values of
            Λ; shape (cells, 4).
        edges: Λ where each cell begins, if the cells are adapted to the curve and not named by
            bits.
    """

    table: Array
    edges: Array | None = None


def event_times(sampler: Sampler, cumulative: Array) -> Array:
    """The times at which Λ reaches these values, exact up to the sampler's horizon."""
    xp, edges = namespace(cumulative), sampler.edges
    if edges is None:
        bits = xp.clip(cumulative, _SMALLEST, np.nextafter(_LARGEST, 0)).view(np.int64)
        cell = ((bits >> _BITS_WITHIN_CELL) - _FIRST_CELL).astype(np.int32)
        share = (bits & (2**_BITS_WITHIN_CELL - 1)).astype(float) * 2.0**-_BITS_WITHIN_CELL
    else:
        cell = xp.maximum(xp.searchsorted(edges, cumulative) - 1, 0)
        low, high = xp.take(edges, cell, mode="clip"), xp.take(edges, cell + 1, mode="clip")
        share = xp.maximum(cumulative - low, 0.0) / (high - low)
    return _evaluate_cubic(xp.take(sampler.table, cell, axis=0, mode="clip"), share)


def _evaluate_cubic(coefficients: Array, share: Array) -> Array:
    c0, c1, c2, c3 = namespace(share).moveaxis(coefficients, -1, 0)
    return c0 + share * (c1 + share * (c2 + share * c3))


@in_float64
def make_sampler(curve: ParametricReference, horizon: float, lowest_ratio: float = 1.0) -> Sampler:
    """A sampler that is right for times up to `horizon`; later times are only known to be later.

    `lowest_ratio` is the least hazard ratio that it will serve. The quickest table is used if it
    proves accurate, and the adaptive one otherwise.
    """
    adaptive = _make_adaptive_sampler(curve, 4 * horizon)
    edges = (np.arange(_FIRST_CELL, _END_CELL + 1) << _BITS_WITHIN_CELL).view(float)

    def within_cells(shares: np.ndarray) -> np.ndarray:
        return edges[:-1] + np.diff(edges) * shares[:, None]

    times = np.minimum(event_times(adaptive, within_cells(_NODES)), 4 * horizon)
    quickest = Sampler(np.linalg.solve(np.vander(_NODES, increasing=True), times).T.copy())

    targets = within_cells(np.array([0.15, 0.85])).ravel()
    drawn = np.minimum(event_times(quickest, targets), horizon)
    cumulative = curve.cumulative(np.append(np.abs(drawn), horizon))[0]
    reached, at_horizon = cumulative[:-1], cumulative[-1]
    error = np.abs(np.exp(-reached) - np.exp(-np.minimum(targets, at_horizon))).max()
    covers_all_draws = min(_LARGEST_DRAW / lowest_ratio, at_horizon) < _LARGEST
    return quickest if error < _TOLERANCE and covers_all_draws and drawn.min() > 0 else adaptive


class _Cells(NamedTuple):
    """Cells of time, with their cubics and Λ at their two ends."""

    start: np.ndarray
    table: np.ndarray
    at_start: np.ndarray
    at_end: np.ndarray


def _make_adaptive_sampler(curve: ParametricReference, last: float) -> Sampler:
    """Cells are halved until their cubics are exact, as at a breakpoint or near a plateau."""

    def cumulative(time: np.ndarray) -> np.ndarray:
        return curve.cumulative(time.ravel())[0].reshape(time.shape)

    # The first cells double in length, over the times at which Λ is neither negligible nor vast.
    bounds = last * 2.0 ** np.arange(-500.0, 1)
    values = cumulative(bounds)
    first = np.flatnonzero(values[:-4] <= _SMALLEST).max(initial=0)
    end = np.flatnonzero((values > 1e12) & (bounds > bounds[first])).min(initial=len(bounds) - 1)
    low, high = bounds[first:end], bounds[first + 1 : end + 1]
    accepted: list[_Cells] = []
    while len(low):
        time = low[:, None] + (high - low)[:, None] * _NODES
        values = cumulative(time)
        at_start, rise = values[:, :1], values[:, -1:] - values[:, :1]
        shares = (values - at_start) / rise
        # Where Λ is flat or breaks down, a straight line stands in.
        shares[~(np.diff(shares) > 1e-3).all(axis=1)] = _NODES
        table = np.linalg.solve(shares[..., None] ** np.arange(4), time[..., None])[..., 0]

        checks = np.array([0.13, 0.5, 0.87])
        inverted = np.clip(_evaluate_cubic(table[:, None], checks), low[:, None], high[:, None])
        # Rounding in a curve's own values must not split its cells for ever.
        crowding = max(1, (len(low) + sum(len(cells.start) for cells in accepted)) / _MANY_CELLS)
        # A tiny Λ needs fewer digits, and where it is one less something, it does not have them.
        least_scale = 1e-4 if crowding > 1 else np.clip(1e3 * at_start, _SMALLEST, 1e-4)
        errors = np.abs(cumulative(inverted) - at_start - rise * checks)
        errors /= np.maximum(at_start, least_scale)
        is_inexact = (errors > _CELL_TOLERANCE * crowding**6).any(axis=1)
        is_partly_undefined = np.isnan(rise[:, 0]) & np.isfinite(values).any(axis=1)
        splits = (is_inexact | is_partly_undefined) & (high - low > 1e-13 * high)

        stays = ~splits
        accepted.append(
            _Cells(low[stays], table[stays], at_start=values[stays, 0], at_end=values[stays, -1])
        )
        middle = (low[splits] + high[splits]) / 2
        low, high = np.append(low[splits], middle), np.append(middle, high[splits])
    return _join_cells(_Cells(*map(np.concatenate, zip(*accepted, strict=True))), last)


def _join_cells(cells: _Cells, last: float) -> Sampler:
    """In order, with further cells for all later times. Sizes are few, as each one compiles."""
    order = np.argsort(cells.start)
    edges = np.append(np.nan_to_num(cells.at_start[order]), cells.at_end[order[-1]])
    padding = 4 ** max(7, math.ceil(math.log(len(edges) + 1, 4))) - len(edges)
    later = np.tile([2 * last, 0, 0, 0], (padding + 1, 1))
    return Sampler(
        table=np.vstack([cells.table[order], later]),
        edges=np.append(np.fmax.accumulate(edges), np.full(padding, np.inf)),
    )


class _Search(NamedTuple):
    """Each patient's bracket and latest guess, in log time."""

    low: Array
    high: Array
    guess: Array
    is_done: Array
    steps: int


def patient_times(
    curve: ParametricReference, cumulative: Array, covariates: Array | None, horizon: Scalar
) -> Array:
    """`event_times` for patients who each have their own curve, in JAX.

    It takes bracketed Newton steps on log Λ against log t, where a curve is nearly straight.
    """
    latest = jnp.full_like(cumulative, jnp.log(2 * horizon))

    def step(search: _Search) -> _Search:
        guess = search.guess
        times = Times(value=jnp.exp(guess), log=guess, positive=None)
        value, log_hazard = curve.model.hazards(curve.theta, curve.constants, times, covariates)
        excess = jnp.log(jnp.maximum(value, 0.0) / cumulative)
        # A Λ that is undefined at a tiny time has underflowed, and one at a later time overflowed.
        is_early = (excess < 0) | (jnp.isnan(excess) & (guess < latest - 30))
        low, high = jnp.where(is_early, guess, search.low), jnp.where(is_early, search.high, guess)
        newton = guess - excess * value * jnp.exp(-log_hazard - guess)
        # Steps that circle a breakpoint give way to bisection in every other turn.
        may_be_newton = (search.steps < 16) | (search.steps % 2 == 0)
        takes_newton = (low <= newton) & (newton <= high) & may_be_newton
        moved = jnp.where(takes_newton, newton, jnp.maximum((low + high) / 2, high - 8))
        moved = jnp.where(search.is_done, guess, moved)
        is_done = jnp.abs(moved - guess) < 1e-10
        return _Search(low, high, guess=moved, is_done=is_done, steps=search.steps + 1)

    def is_unfinished(search: _Search) -> Array | np.bool_:
        return ~search.is_done.all() & (search.steps < 200)

    nobody = jnp.zeros(latest.shape, bool)
    start = _Search(low=latest - 300, high=latest, guess=latest, is_done=nobody, steps=0)
    return jnp.exp(jax.lax.while_loop(is_unfinished, step, start).guess)


def check_drawable(
    curve: ParametricReference, horizon: float, covariates: Array | None = None
) -> None:
    """Refuse a function that is no cumulative hazard up to the `horizon`, and so has no inverse."""
    if defect := find_curve_defect(curve, np.array([horizon * 1e-6, horizon]), covariates):
        raise InputError(
            f"Times cannot be drawn from this {curve.name} curve: up to time {horizon:g}, "
            f"its cumulative hazard {defect}. Use other parameters or another family."
        )
