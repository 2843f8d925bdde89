"""Drawing event times from one fixed curve: by a table of its inverse, or patient by patient."""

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

# A float's exponent and six leading bits name its cell, so finding one needs no logarithm.
_CELL_BITS = 46
_SMALLEST, _LARGEST = 2.0**-56, 2.0**8
_FIRST_CELL, _END_CELL = (
    int(np.float64(x).view(np.int64)) >> _CELL_BITS for x in (_SMALLEST, _LARGEST)
)
# No feasible number of draws could detect this error in the distribution function.
_TOLERANCE = 1e-8

_NODES = np.linspace(0, 1, 4)


class Sampler(NamedTuple):
    # Each cell's cubic, for the time at a share of the way through the cell's values of Λ.
    table: Array
    # Λ where each cell begins, if the cells are fitted to the curve and not named by the bits.
    edges: Array | None = None


def event_times(sampler: Sampler, cumulative: Array) -> Array:
    """The times at which Λ reaches these values, exact up to the sampler's horizon."""
    xp, edges = namespace(cumulative), sampler.edges
    if edges is None:
        bits = xp.clip(cumulative, _SMALLEST, np.nextafter(_LARGEST, 0)).view(np.int64)
        cell = ((bits >> _CELL_BITS) - _FIRST_CELL).astype(np.int32)
        within = (bits & (2**_CELL_BITS - 1)).astype(float) * 2.0**-_CELL_BITS
    else:
        cell = xp.maximum(xp.searchsorted(edges, cumulative) - 1, 0)
        low, high = (xp.take(edges, own, mode="clip") for own in (cell, cell + 1))
        within = xp.maximum(cumulative - low, 0.0) / (high - low)
    return _cubic(xp.take(sampler.table, cell, axis=0, mode="clip"), within)


def _cubic(coefficients: Array, x: Array) -> Array:
    c0, c1, c2, c3 = namespace(x).moveaxis(coefficients, -1, 0)
    return c0 + x * (c1 + x * (c2 + x * c3))


@in_float64
def make_sampler(curve: ParametricReference, horizon: float, lowest_ratio: float = 1.0) -> Sampler:
    """A sampler that is right for times up to `horizon`; later times are only known to be later.

    `lowest_ratio` is the least hazard ratio that it will serve.
    """
    edges = (np.arange(_FIRST_CELL, _END_CELL + 1) << _CELL_BITS).view(float)
    fitted = _fitted(curve, 4 * horizon)

    def inside(shares: np.ndarray) -> np.ndarray:
        return edges[:-1] + np.diff(edges) * shares[:, None]

    times = np.minimum(event_times(fitted, inside(_NODES)), 4 * horizon)
    tabled = Sampler(np.linalg.solve(np.vander(_NODES, increasing=True), times).T.copy())
    targets = inside(np.array([0.15, 0.85])).ravel()
    drawn = np.minimum(event_times(tabled, targets), horizon)
    reached = curve.cumulative(np.append(np.abs(drawn), horizon))[0]
    error = np.abs(np.exp(-reached[:-1]) - np.exp(-np.minimum(targets, reached[-1]))).max()
    covered = min(40 / lowest_ratio, reached[-1]) < _LARGEST
    return tabled if error < _TOLERANCE and covered and drawn.min() > 0 else fitted


def _fitted(curve: ParametricReference, last: float) -> Sampler:
    """Cells that are split until their cubics are exact, as at a kink or near a plateau."""

    def cumulative(time: np.ndarray) -> np.ndarray:
        return curve.cumulative(time.ravel())[0].reshape(time.shape)

    bounds = last * 2.0 ** np.arange(-500.0, 1)
    values = cumulative(bounds)
    first = np.flatnonzero(values[:-4] <= _SMALLEST).max(initial=0)
    end = np.flatnonzero((values > 1e12) & (bounds > bounds[first])).min(initial=len(bounds) - 1)
    low, high = bounds[first:end], bounds[first + 1 : end + 1]
    kept: list[tuple[np.ndarray, ...]] = []
    while len(low):
        time = low[:, None] + (high - low)[:, None] * _NODES
        values = cumulative(time)
        start, rise = values[:, :1], values[:, -1:] - values[:, :1]
        shares = (values - start) / rise
        # Where Λ is level or breaks down, a straight line stands in.
        shares[~(np.diff(shares) > 1e-3).all(axis=1)] = _NODES
        table = np.linalg.solve(shares[..., None] ** np.arange(4), time[..., None])[..., 0]
        checks = np.array([0.13, 0.5, 0.87])
        found = np.clip(_cubic(table[:, None], checks), low[:, None], high[:, None])
        # Rounding in a curve's own values must not split its cells for ever.
        crowding = max(1, (len(low) + sum(len(own[0]) for own in kept)) / 8192)
        allowed = 1e-11 * crowding**6
        # A tiny Λ needs fewer digits, and where it is one less something, it does not have them.
        scale = np.maximum(start, 1e-4 if crowding > 1 else np.clip(1e3 * start, _SMALLEST, 1e-4))
        errors = np.abs(cumulative(found) - start - rise * checks) / scale
        split = (errors > allowed).any(axis=1) | (
            np.isnan(rise[:, 0]) & np.isfinite(values).any(axis=1)
        )
        split &= high - low > 1e-13 * high
        kept.append((low[~split], start[~split, 0], table[~split], values[~split, -1]))
        middle = (low[split] + high[split]) / 2
        low, high = np.append(low[split], middle), np.append(middle, high[split])
    time, edges, table, ends = map(np.concatenate, zip(*kept, strict=True))
    order = np.argsort(time)
    edges = np.fmax.accumulate(np.append(np.nan_to_num(edges[order]), ends[order[-1]]))
    # Beyond the last cell lies one for all later times. Sizes are few, as each one compiles.
    room = 4 ** max(7, math.ceil(math.log(len(edges) + 1, 4))) - len(edges)
    table = np.vstack([table[order], np.tile([2 * last, 0, 0, 0], (room + 1, 1))])
    return Sampler(table, np.append(edges, np.full(room, np.inf)))


def patient_times(
    curve: ParametricReference, cumulative: Array, covariates: Array, horizon: Scalar
) -> Array:
    """`event_times` for patients who each have their own curve, in JAX.

    It takes bracketed Newton steps on log Λ against log t, where a curve is nearly straight.
    """

    def step(state: tuple[Array, ...]) -> tuple[Array, ...]:
        low, high, at, done, turn = state
        times = Times(jnp.exp(at), at, None)
        value, log_hazard = curve.model.hazards(curve.theta, curve.constants, times, covariates)
        gap = jnp.log(jnp.maximum(value, 0.0) / cumulative)
        early = (gap < 0) | (jnp.isnan(gap) & (at < top - 30))
        low, high = jnp.where(early, at, low), jnp.where(early, high, at)
        newton = at - gap * value * jnp.exp(-log_hazard - at)
        # Steps that circle a kink give way to bisection.
        inside = (low <= newton) & (newton <= high) & ((turn < 16) | (turn % 2 == 0))
        moved = jnp.where(
            done, at, jnp.where(inside, newton, jnp.maximum((low + high) / 2, high - 8))
        )
        return low, high, moved, jnp.abs(moved - at) < 1e-10, turn + 1

    top = jnp.full_like(cumulative, jnp.log(2 * horizon))
    start = top - 300, top, top, jnp.zeros(top.shape, bool), 0
    return jnp.exp(jax.lax.while_loop(lambda own: ~own[3].all() & (own[4] < 200), step, start)[2])


def check_drawable(
    curve: ParametricReference, horizon: float, covariates: Array | None = None
) -> None:
    if defect := find_curve_defect(curve, np.array([horizon * 1e-6, horizon]), covariates):
        raise InputError(
            f"Times cannot be drawn from this {curve.name} curve: up to time {horizon:g}, "
            f"its cumulative hazard {defect}. Use other parameters or another family."
        )
