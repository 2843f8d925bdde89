"""The two-sample log-rank test (Mantel 1966), which reports show beside the one-sample tests.

It needs the controls' rows and no model, and adjusts for nothing. Its sums are in `_data`.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from .._data import Cohort, cut_at, make_cohort, tie_cohorts, two_sample_logrank
from .._runtime import in_float64
from .._util import Displayed, InputError, Table, format_number, format_pvalue, warn
from .interface import Spec
from .options import build_spec
from .requirements import Diagnostics, convert_unit
from .statistic import ALTERNATIVES, Statistic


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class LogrankResult(Displayed):
    """The two-sample test: the trial's `observed` and `expected` events, and their `variance`."""

    observed: float
    expected: float
    variance: float
    statistic: float
    pvalue: float
    alternative: str

    def _table(self) -> Table:
        rows = [
            ("observed in the trial", self.observed),
            ("expected in the trial", format_number(self.expected)),
            ("Z", f"{self.statistic:.3f}"),
            ("p-value", f"{format_pvalue(self.pvalue)} ({self.alternative})"),
        ]
        return Table("Two-sample log-rank test", (), rows)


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

    A negative statistic favours the trial. Times that differ only by rounding are ties, as in
    R's `survdiff`.

    >>> print(oj.logrank_test([1, 2, 3], [1, 1, 1], [4, 5, 6], [1, 1, 0]).pvalue.round(4))
    0.0246
    """
    spec, diagnostics = build_spec(t_max=t_max, alternative=alternative), Diagnostics()
    control = make_cohort(control_time, control_event, entry=control_entry, role="control")
    trial = make_cohort(trial_time, trial_event, entry=trial_entry, role="trial")
    trial = convert_unit(trial, control.metadata.time.unit, spec, diagnostics)
    result = compare_two_samples(spec, control, trial)
    for note in diagnostics.warnings:
        warn(note)
    return result


def compare_two_samples(spec: Spec, control: Cohort, trial: Cohort) -> LogrankResult:
    """For checked cohorts in one unit of time. Of `spec`, only `t_max` and the side count."""
    control, trial = (cut_at(cohort, spec.t_max) for cohort in tie_cohorts(control, trial))
    observed, expected, variance = two_sample_logrank(control, trial)
    if not variance > 0:
        raise InputError(
            "The cohorts cannot be compared: no event happened while both had patients at risk.",
            remedy="Check that 1 marks an event, and that both use one unit of time.",
        )
    statistic = Statistic((observed - expected) / np.sqrt(variance))
    return LogrankResult(
        observed=np.float64(observed),
        expected=np.float64(expected),
        variance=np.float64(variance),
        statistic=np.float64(statistic.z),
        pvalue=statistic.tails()[ALTERNATIVES.index(spec.alternative)],
        alternative=spec.alternative,
    )
