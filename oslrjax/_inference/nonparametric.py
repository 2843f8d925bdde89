"""Comparing a trial with the control rows themselves, with no family."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._base.checks import check_choice
from .._base.cohorts import entry_times, right_censored
from .._base.display import Displayed, Table
from .._base.errors import InputError, warn
from .._base.rows import rows_of
from .._family.curve import reference_of
from .._family.model import Rows, Times, weighted
from .._fitting.balance import checked_weights
from .._fitting.weighting import extreme_weights
from .._runtime.arrays import in_float64
from .comparison import cut_at
from .method import Statistic
from .options import procedure
from .procedure import ALTERNATIVES
from .result import LogrankResult
from .risk_sets import two_sample


@dataclass(frozen=True, repr=False, eq=False)
class NelsonAalen(Displayed):
    """The controls' Nelson-Aalen curve as a reference for `oslr_test`."""

    _rows: Rows

    def _table(self) -> Table:
        rows = [("patients", len(self._rows.event)), ("events", self._rows.event.sum())]
        return Table("Nelson-Aalen reference", (), rows)


def nelson_aalen(
    time: ArrayLike,
    event: ArrayLike,
    *,
    entry: ArrayLike | None = None,
    sampling_weights: Any = None,
) -> NelsonAalen:
    """A non-parametric reference, with the correction of Danzer et al. (2022).

    >>> reference = oj.nelson_aalen([1, 2, 3, 4], [1, 1, 1, 0])
    >>> print(oj.oslr_test(reference, [2, 4], [1, 0], method="calibrated").expected.round(3))
    1.667
    """
    rows = cohort_rows("", time, event, entry, sampling_weights)
    if not weighted(rows.event, rows).any():
        raise InputError("The controls have no event, so no curve. Check that 1 marks an event.")
    for note in weight_caveats("controls", rows):
        warn(note)
    return NelsonAalen(rows)


def control_rows(reference: Any) -> Rows | None:
    """The rows behind any kind of reference, if it has them."""
    if isinstance(reference, NelsonAalen):
        return reference._rows
    return reference_of(reference).origin.rows


def cohort_rows(name: str, time: Any, event: Any, entry: Any, sampling_weights: Any = None) -> Rows:
    with rows_of(time):
        time, event = right_censored(time, event, name)
        entry = entry_times(entry, time, event)
        weights = checked_weights(
            sampling_weights, time, "trial" if name == "trial" else "controls"
        )
    entered = None if entry is None else Times.of(entry)
    return Rows(Times.of(time), event, weights, entered, sampling=weights)


def weight_caveats(cohort: str, rows: Rows) -> list[str]:
    return [] if rows.sampling is None else extreme_weights(cohort, rows.sampling)


@in_float64
def logrank_test(
    control_time: ArrayLike,
    control_event: ArrayLike,
    trial_time: ArrayLike,
    trial_event: ArrayLike,
    *,
    alternative: str = "two-sided",
    t_max: float | None = None,
    control_entry: ArrayLike | None = None,
    trial_entry: ArrayLike | None = None,
) -> LogrankResult:
    """The two-sample log-rank test, with the hypergeometric variance for ties.

    A negative statistic favours the trial.

    >>> print(oj.logrank_test([1, 2, 3], [1, 1, 1], [4, 5, 6], [1, 1, 0]).pvalue.round(4))
    0.0246
    """
    check_choice("alternative", alternative, ALTERNATIVES)
    t_max = procedure(t_max=t_max).t_max
    control = cut_at(cohort_rows("control", control_time, control_event, control_entry), t_max)
    trial = cut_at(cohort_rows("trial", trial_time, trial_event, trial_entry), t_max)
    observed, expected, variance = two_sample(control, trial)
    if not variance > 0:
        raise InputError(
            "The cohorts cannot be compared: no event happened while both had patients at risk. "
            "Check that 1 marks an event, and that both use one unit of time."
        )
    tested = Statistic((observed - expected) / np.sqrt(variance))
    return LogrankResult(
        observed=np.float64(observed),
        expected=np.float64(expected),
        variance=np.float64(variance),
        statistic=np.float64(tested.z),
        pvalue=tested.tails()[ALTERNATIVES.index(alternative)],
        alternative=alternative,
    )
