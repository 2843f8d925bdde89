"""Does the family fit the controls? A supremum test on their observed minus expected events."""

from dataclasses import dataclass

import numpy as np

from .._data import Cohort, apply_variance_weights
from .._fitting import Fit, row_weights, take
from .._models import ParametricReference, guard_reference, reference_of
from .._runtime import copy_read_only, in_float64
from .._util import Displayed, InputError, Table, check_count, warn

_GRID, _DRAWS, _GROUP = 50, 20_000, 4096


@dataclass(frozen=True, repr=False, eq=False)
class GoodnessOfFit(Displayed):
    """`statistic` is the largest `|O(t) − E(t)|` among the controls, reached at `time`."""

    statistic: float
    pvalue: float
    time: float

    def _table(self) -> Table:
        rows = [
            ("largest |O - E|", self.statistic),
            ("at time", self.time),
            ("p-value", self.pvalue),
        ]
        note = "A small p-value says that the family does not describe the controls."
        return Table("Goodness of fit", (), rows, [note])


@in_float64
def goodness_of_fit(fit: Fit, *, seed: int = 0) -> GoodnessOfFit:
    """Compare the controls' O(t) − E(t) with the normal process that it follows if the fit holds.

    That process allows for the parameters having been estimated from the same patients.

    >>> time = oj.families.weibull.at(shape=3, scale=10).sample(100, seed=1)
    >>> print(oj.goodness_of_fit(oj.fit(oj.families.exponential, time, time > 0)).pvalue < 0.001)
    True
    """
    rows = reference_of(fit).controls if isinstance(fit, Fit) else None
    if rows is None or rows.upper is not None or rows.background is not None:
        raise InputError(
            "Goodness of fit needs a fresh fit from oj.fit, with exact event times and no "
            "background hazard. A saved or published fit has no patient rows to check."
        )
    curve, notes = guard_reference(reference_of(fit), rows.time, rows.covariates)
    for note in set(notes) - set(fit.notes):
        warn(note)
    generator = np.random.default_rng(check_count("seed", seed, 0))
    time, weight = rows.time, row_weights(rows)
    grid = _grid(time[rows.event], weight[rows.event])
    weighting = curve.weighting
    influence = curve.scores(rows) @ (
        weighting.inverse_information if weighting else curve.covariance
    )

    size = influence.shape[1]
    process, slope = np.zeros(len(grid)), np.zeros((len(grid), size))
    products = np.zeros((len(grid) + size,) * 2)
    for first in range(0, len(time), _GROUP):
        group = slice(first, first + _GROUP)
        residuals, gradients = _residuals(curve, some := take(rows, group), grid)
        process += weight[group] @ residuals
        slope += np.tensordot(weight[group], gradients, 1)
        joined = np.hstack([residuals, influence[group]])
        products += apply_variance_weights(joined, some).T @ joined
    # Each patient's part in the process is their residual, less what they moved the fit by.
    effect = np.hstack([np.eye(len(grid)), -slope])
    variances, axes = np.linalg.eigh(effect @ products @ effect.T)
    root = axes * np.sqrt(np.maximum(variances, 0)) @ axes.T
    largest = np.abs(generator.normal(size=(_DRAWS, len(grid))) @ root).max(axis=1)
    worst = np.abs(process).argmax()
    pvalue = (1 + np.sum(largest >= abs(process[worst]) - 1e-9)) / (1 + _DRAWS)
    return GoodnessOfFit(*map(copy_read_only, (abs(process[worst]), pvalue, grid[worst])))


def _grid(times: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Times between distinct events, where the steps of O(t) do not bias the comparison."""
    distinct, position = np.unique(times, return_inverse=True)
    if len(distinct) < 3:
        raise InputError("Goodness of fit needs at least three distinct event times.")
    share = np.cumsum(np.bincount(position, weights))[:-1]
    chosen = np.unique(np.searchsorted(share, np.linspace(0, 1, _GRID) * share[-1]))
    return (distinct[chosen] + distinct[chosen + 1]) / 2


def _residuals(
    curve: ParametricReference, rows: Cohort, grid: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """N(t) − Λ(t ∧ X) for each patient and grid time, and the gradient of that Λ."""

    def until(limit: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        times = np.minimum(limit[:, None], grid)
        if rows.covariates is None:
            distinct, position = np.unique(times, return_inverse=True)
            value, gradient = (part[position.ravel()] for part in curve.cumulative(distinct))
        else:
            repeated = np.repeat(rows.covariates, len(grid), axis=0)
            value, gradient = curve.cumulative(times.ravel(), repeated)
        return value.reshape(times.shape), gradient.reshape(*times.shape, -1)

    value, gradient = until(rows.time)
    if rows.entry is not None:
        before, gradient_before = until(rows.entry)
        value, gradient = value - before, gradient - gradient_before
    return (rows.event[:, None] & (rows.time[:, None] <= grid)) - value, gradient
