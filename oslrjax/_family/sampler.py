"""Drawing event times quickly from one fixed curve, by a table of its inverse."""

import functools
from typing import NamedTuple

import numpy as np

from .._base.errors import InputError
from .._runtime.arrays import Array, in_blocks, in_float64, namespace
from .._runtime.compile import compiled
from .functions import inverse_cumulative_hazard
from .model import Model
from .reference import Reference
from .soundness import defect_within

# A float's exponent and six leading bits name its cell, so finding one needs no logarithm.
_CELL_BITS = 46
_SMALLEST, _LARGEST = 2.0**-56, 2.0**8
_FIRST_CELL, _END_CELL = (
    int(np.float64(x).view(np.int64)) >> _CELL_BITS for x in (_SMALLEST, _LARGEST)
)
# No feasible number of draws could detect this error in the distribution function.
_TOLERANCE = 1e-8

_inverse = compiled(static=1)(inverse_cumulative_hazard)


class Sampler(NamedTuple):
    theta: Array
    constants: Array
    # Each cell's cubic. None where a cubic is not exact enough: at a kink, or near a plateau.
    table: Array | None


def event_times(model: Model | None, sampler: Sampler, cumulative: Array) -> Array:
    """The times at which Λ reaches these values, exact up to the sampler's horizon."""
    xp = namespace(cumulative)
    if sampler.table is None:
        assert model is not None
        fixed, flat = (model, sampler.theta, sampler.constants), cumulative.ravel()
        if xp is np:
            return in_blocks(functools.partial(_inverse, *fixed), flat, 2048).reshape(
                cumulative.shape
            )
        return inverse_cumulative_hazard(*fixed, flat).reshape(cumulative.shape)
    bits = xp.clip(cumulative, _SMALLEST, np.nextafter(_LARGEST, 0)).view(np.int64)
    cell = ((bits >> _CELL_BITS) - _FIRST_CELL).astype(np.int32)
    within = (bits & (2**_CELL_BITS - 1)).astype(float) * 2.0**-_CELL_BITS
    c0, c1, c2, c3 = xp.moveaxis(xp.take(sampler.table, cell, axis=0, mode="clip"), -1, 0)
    return c0 + within * (c1 + within * (c2 + within * c3))


@in_float64
def make_sampler(curve: Reference, horizon: float, lowest_ratio: float = 1.0) -> Sampler:
    """A sampler that is right for times up to `horizon`; later times are only known to be later.

    `lowest_ratio` is the least hazard ratio that it will serve.
    """
    exact = Sampler(curve.theta, curve.constants, None)
    edges = (np.arange(_FIRST_CELL, _END_CELL + 1) << _CELL_BITS).view(float)

    def inside(shares: np.ndarray) -> np.ndarray:
        return edges[:-1] + np.diff(edges) * shares[:, None]

    nodes = np.linspace(0, 1, 4)
    times = np.minimum(event_times(curve.model, exact, inside(nodes)), 4 * horizon)
    table = np.linalg.solve(np.vander(nodes, increasing=True), np.nan_to_num(times))
    tabled = exact._replace(table=table.T.copy())
    targets = inside(np.array([0.15, 0.85])).ravel()
    drawn = np.minimum(event_times(None, tabled, targets), horizon)
    reached = curve.cumulative(np.append(np.abs(drawn), horizon))[0]
    error = np.abs(np.exp(-reached[:-1]) - np.exp(-np.minimum(targets, reached[-1]))).max()
    covered = min(40 / lowest_ratio, reached[-1]) < _LARGEST
    return tabled if error < _TOLERANCE and covered and drawn.min() > 0 else exact


def check_drawable(curve: Reference, horizon: float) -> None:
    if defect := defect_within(curve, np.array([horizon * 1e-6, horizon])):
        raise InputError(
            f"Times cannot be drawn from this {curve.name} curve: up to time {horizon:g}, "
            f"its cumulative hazard {defect}. Use other parameters or another family."
        )
