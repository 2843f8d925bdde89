"""How a family's parameters follow a change in the unit of time, found by trying the usual laws.

With the law known, starts are chosen as if times were near 1. A family with several optima then
reaches the same one in days as in years.
"""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._data import Cohort, Times
from .._models import Model
from .data import row_weights

# Each law is (shift, power): see `Scaling`.
_LAWS = {
    "positive": ((0, 0), (1, 0), (-1, 0), (2, 0), (-2, 0)),
    "real": ((0, 0), (1, 0), (0, -1), (-1, 0), (0, 1)),
    "unit": ((0, 0),),
}
_MOST_LAWS = 4096


class Scaling(NamedTuple):
    """Multiplying times by c takes working values θ to θ · c^power + shift · log c."""

    shift: np.ndarray
    power: np.ndarray

    def __call__(self, theta: np.ndarray, factor: float) -> np.ndarray:
        return theta * factor**self.power + self.shift * np.log(factor)


def rescaled(rows: Cohort, factor: float) -> Cohort:
    """The same cohort with its times multiplied by `factor`."""

    def scaled(times: Times | None) -> Times | None:
        return times and Times(times.value * factor, times.log + np.log(factor), times.positive)

    time = scaled(rows.times)
    assert time is not None
    background = None if rows.background is None else rows.background / factor
    return rows.replace(
        times=time,
        entry_times=scaled(rows.entry_times),
        upper_times=scaled(rows.upper_times),
        background=background,
    )


def find_scaling(
    model: Model, rows: Cohort, logliks: Callable[[Cohort, np.ndarray], np.ndarray]
) -> Scaling | None:
    """The law that leaves the likelihood of `rows`, whose times are near 1, as it is, if any."""
    choices = [_LAWS[p.domain.kind] for p in model.free]
    if np.prod([float(len(laws)) for laws in choices]) > _MOST_LAWS:
        choices = [laws[:3] for laws in choices]
    combined = np.array(list(itertools.islice(itertools.product(*choices), _MOST_LAWS)), float)
    own = np.repeat(combined, [p.size for p in model.free], axis=1)
    coefficients = len(model.domains) - own.shape[1]
    laws = Scaling(*np.pad(own, ((0, 0), (0, coefficients), (0, 0))).transpose(2, 0, 1))
    points = -0.5 * np.random.default_rng(0).random((16, len(model.domains)))
    points[8:] *= -1
    points[:, own.shape[1] :] = 0.0
    before = logliks(rows, points)
    best = np.where(np.isfinite(before), before, -np.inf).argmax()
    factor = 3.0
    after = logliks(rescaled(rows, factor), laws(points[best], factor))
    after = after + np.log(factor) * row_weights(rows)[rows.event].sum()
    kept = np.flatnonzero(np.abs(after - before[best]) < 1e-10 * (1 + np.abs(before[best])))
    return Scaling(laws.shift[kept[0]], laws.power[kept[0]]) if len(kept) else None
