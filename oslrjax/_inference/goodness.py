"""Does the family fit the controls? A supremum test on their observed minus expected events.

Under the model, the summed martingale residuals O(t) − E(t) follow a normal process of mean 0. Its
covariance is estimated from each patient's residuals less what they moved the fit by, and the
p-value is from draws of that process, as in Lin, Wei & Ying (1993).
"""

from dataclasses import dataclass

import numpy as np

from .._data import Cohort, apply_variance_weights, apply_weights
from .._fitting import Fit
from .._models import ParametricReference, guard_reference, reference_of
from .._runtime import copy_read_only, in_float64
from .._util import Displayed, InputError, Table, check_count, warn

# The times at which the process is looked at, its draws, and the patients who are summed at once.
_TIMES, _DRAWS, _PATIENTS_AT_ONCE = 50, 20_000, 4096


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
    controls = reference_of(fit).controls if isinstance(fit, Fit) else None
    if controls is None or controls.upper is not None or controls.background is not None:
        raise InputError(
            "Goodness of fit needs a fresh fit from oj.fit, with exact event times and no "
            "background hazard. A saved or published fit has no patient rows to check."
        )
    curve, notes = guard_reference(reference_of(fit), controls.time, controls.covariates)
    for note in set(notes) - set(fit.notes):
        warn(note)
    generator = np.random.default_rng(check_count("seed", seed, 0))
    times = _choose_times(controls)
    process, covariance = _sum_residuals(curve, controls, times)

    variances, axes = np.linalg.eigh(covariance)
    square_root = axes * np.sqrt(np.maximum(variances, 0)) @ axes.T
    suprema = np.abs(generator.normal(size=(_DRAWS, len(times))) @ square_root).max(axis=1)
    worst = np.abs(process).argmax()
    as_large = np.sum(suprema >= abs(process[worst]) - 1e-9)
    return GoodnessOfFit(
        statistic=copy_read_only(abs(process[worst])),
        pvalue=copy_read_only((1 + as_large) / (1 + _DRAWS)),
        time=copy_read_only(times[worst]),
    )


def _choose_times(controls: Cohort) -> np.ndarray:
    """Times between distinct events, where the steps of O(t) do not bias the comparison."""
    distinct, position = np.unique(controls.time[controls.event], return_inverse=True)
    if len(distinct) < 3:
        raise InputError("Goodness of fit needs at least three distinct event times.")
    weights = apply_weights(np.ones(len(controls.event)), controls)[controls.event]
    events_by_then = np.cumsum(np.bincount(position, weights))[:-1]
    chosen = np.searchsorted(events_by_then, np.linspace(0, 1, _TIMES) * events_by_then[-1])
    chosen = np.unique(chosen)
    return (distinct[chosen] + distinct[chosen + 1]) / 2


def _sum_residuals(
    curve: ParametricReference, controls: Cohort, times: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """O(t) − E(t) at these times, and its covariance."""
    weighting, parameters = curve.weighting, curve.theta.size
    inverse_information = weighting.inverse_information if weighting else curve.covariance
    influence = curve.scores(controls) @ inverse_information
    process, gradient = np.zeros(len(times)), np.zeros((len(times), parameters))
    products = np.zeros((len(times) + parameters,) * 2)
    for first in range(0, len(controls.event), _PATIENTS_AT_ONCE):
        rows = slice(first, first + _PATIENTS_AT_ONCE)
        group = controls.take(rows)
        residuals, gradients = _compute_residuals(curve, group, times)
        process += apply_weights(residuals, group).sum(axis=0)
        gradient += apply_weights(gradients, group).sum(axis=0)
        joined = np.hstack([residuals, influence[rows]])
        products += apply_variance_weights(joined, group).T @ joined
    # Each patient's part in the process is their residual, less what they moved the fit by.
    to_process = np.hstack([np.eye(len(times)), -gradient])
    return process, to_process @ products @ to_process.T


def _compute_residuals(
    curve: ParametricReference, cohort: Cohort, times: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """N(t) − Λ(t ∧ X) for n patients at t times, and that Λ's gradient: (n, t) and (n, t, p)."""

    def cumulative_until(limit: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        reached = np.minimum(limit[:, None], times)
        if cohort.covariates is None:
            distinct, position = np.unique(reached, return_inverse=True)
            value, gradient = (part[position.ravel()] for part in curve.cumulative(distinct))
        else:
            repeated = np.repeat(cohort.covariates, len(times), axis=0)
            value, gradient = curve.cumulative(reached.ravel(), repeated)
        return value.reshape(reached.shape), gradient.reshape(*reached.shape, -1)

    value, gradient = cumulative_until(cohort.time)
    if cohort.entry is not None:
        at_entry, gradient_at_entry = cumulative_until(cohort.entry)
        value, gradient = value - at_entry, gradient - gradient_at_entry
    return (cohort.event[:, None] & (cohort.time[:, None] <= times)) - value, gradient
