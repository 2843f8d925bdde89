"""The hazard ratio in each period of follow-up, and whether one ratio holds in all.

Each period is a test of its own part of the trial. Their trial's errors are independent, but they
share the reference's, which the test of one ratio allows for.
"""

import dataclasses
import itertools
import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .._data import Cohort, cut_at, times_at_risk
from .._protocol import Capability
from .._util import InputError, as_times, option
from .analysis import Analysis
from .methods.log_rank import Default, LogRank
from .outcome import Outcome, analyse, join_outcomes

_ROUND_TIMES = {
    "days": (30, 90, 180, 365, 730, 1095, 1825, 3650),
    "weeks": (4, 12, 26, 52, 104, 156, 260),
    "months": (1, 3, 6, 12, 24, 36, 60, 120),
    "years": (0.25, 0.5, 1, 2, 3, 5, 10, 20),
}
# By default a period has about this many expected events or more, and there are at most four.
_EVENTS, _MOST_PERIODS = 10, 4
# The first and the last period then have at least this share of the expected events.
_LEAST_SHARE = 0.1


class Period(NamedTuple):
    """The test between two times, with the two-sided interval of its hazard ratio."""

    start: float
    end: float
    observed: float
    expected: float
    hazard_ratio: float
    low: float
    high: float


class Periods(NamedTuple):
    """`pvalue` is that of the hypothesis that the ratio is the same in all."""

    rows: list[Period]
    pvalue: float


def round_times(latest: float, unit: str | None) -> list[float]:
    """Times that a protocol might name, from about a thirtieth of `latest` up to it."""
    usual = [t for t in _ROUND_TIMES.get(unit or "", ()) if latest / 30 < t <= latest]
    if len(usual) > 1:
        return usual
    decimal = np.outer([0.01, 0.1, 1], [1, 2, 3, 5]).ravel() * 10 ** np.floor(np.log10(latest))
    return [float(f"{t:.1g}") for t in decimal if t <= latest]


def by_period(analysis: Analysis, at: ArrayLike, level: float, unit: str | None = None) -> Periods:
    """Test each period between the times `at`, with all the errors that the analysis allows for.

    A weighted, resampled or user's test gives way to the unweighted one that it varies. `unit`
    helps to choose round times if the analysis has none.
    """
    (reference, trial, control), method = analysis.outcome.comparison, analysis.outcome.spec.method
    if method.uses_milestone:
        raise InputError(
            "A published figure is known at one time alone, so it has no periods.",
            remedy=f"To assume a curve, give the reference a {option('shape')}.",
        )
    if Capability.COMPETING in method.requires:
        raise InputError(
            f"{option('method', method.name)} compares incidences from time 0, so it has no "
            "periods.",
            remedy="Leave method out, for the cause-specific hazard by period.",
            option="method",
        )
    remedy = "Split the follow-up yourself, and test each part."
    reference.require(Capability.CURVE, "A hazard ratio by period", remedy)
    first, last = analysis.period
    cuts = np.unique(as_times("at", at)).tolist() or _choose_cuts(analysis, trial, unit)
    if not all(first < cut < last for cut in cuts):
        raise InputError(f"Periods must meet within the follow-up, which ends at {last:.6g}.")
    if method.uses_curve:
        method = Default() if method.checks_model else LogRank()
    spec = analysis.outcome.spec.replace(
        method=method, weights=(), resamples=None, variance="model", alternative="two-sided"
    )
    rows, outcomes = [], []
    for start, end in itertools.pairwise([first, *cuts, last]):
        outcome = analyse(spec.within(start, end), reference, trial, control)
        if not outcome.counts.by_exposure[0, 0] > 0:
            raise InputError(
                f"The reference expects no events from time {start:g} to {end:g}. Choose other "
                "periods."
            )
        rows.append(Period(start, end, *summarise_part(analysis, outcome, level)))
        outcomes.append(outcome)
    if method.uses_controls:
        return Periods(rows, pvalue=_test_cox_periods(analysis.outcome, outcomes))
    return Periods(rows, pvalue=_test_counted_periods(outcomes))


class PartSummary(NamedTuple):
    """The numbers of a period or a subgroup."""

    observed: float
    expected: float
    hazard_ratio: float
    low: float
    high: float


def summarise_part(analysis: Analysis, outcome: Outcome, level: float) -> PartSummary:
    """For the two-sided `outcome` of a part of the analysis's trial."""
    part = dataclasses.replace(analysis, spec=outcome.spec, outcome=outcome, resamples=None)
    counts = outcome.counts_at(0.0)
    return PartSummary(
        observed=counts.observed[0],
        expected=counts.expected[0],
        hazard_ratio=float(outcome.hazard_ratio(outcome.test())),
        low=part.limit(1 - level, upper=False),
        high=part.limit(1 - level, upper=True),
    )


def _choose_cuts(analysis: Analysis, trial: Cohort, unit: str | None) -> list[float]:
    """The round times that come nearest to sharing the expected events equally."""
    reference = analysis.reference
    total = reference.expectation(trial).events
    count = int(np.clip(total // _EVENTS, 2, _MOST_PERIODS))
    times = np.array(round_times(times_at_risk(trial).max(), analysis.unit or unit))
    shares = np.array([reference.expectation(cut_at(trial, t)).events for t in times]) / total
    is_inside = (shares > _LEAST_SHARE) & (shares < 1 - _LEAST_SHARE)
    if not is_inside.any():
        return []
    distances = np.abs(shares[is_inside, None] - np.arange(1, count) / count)
    return np.unique(times[is_inside][distances.argmin(axis=0)]).tolist()


def common_ratio_pvalue(scores: np.ndarray, covariance: np.ndarray, slopes: np.ndarray) -> float:
    """The score test that k parts of a trial have one hazard ratio, which is χ² on k − 1 df.

    `scores` are their O − E near the common ratio, and `slopes` the derivatives of their E in its
    logarithm. With P as the inverse of the covariance, the statistic is

        Q = rᵀ P r − (dᵀ P r)² / (dᵀ P d)    for the scores r and the slopes d.

    It is computed from contrasts that no common ratio moves, as those stay defined where the
    covariance is singular. Variation between studies moves every part alike, and so drops out.
    """
    from scipy.special import chdtrc

    contrasts = (np.eye(len(scores)) - (slopes / slopes.sum())[:, None])[1:]
    departures = contrasts @ scores
    precision = np.linalg.pinv(contrasts @ covariance @ contrasts.T, hermitian=True)
    return float(chdtrc(len(departures), departures @ precision @ departures))


def _test_counted_periods(periods: list[Outcome]) -> float:
    counts = join_outcomes(periods, nested=False)
    if len(periods) < 2 or not counts.observed.sum() > 0:
        return math.nan
    common = np.log(counts.observed.sum() / counts.expected.sum())
    null = periods[0].spec.under_null(counts, common)
    return common_ratio_pvalue(
        null.observed - null.expected, null.by_exposure + null.reference, slopes=null.expected
    )


def _test_cox_periods(whole: Outcome, periods: list[Outcome]) -> float:
    """A partial likelihood's periods are independent, so their squared Z add to a χ²."""
    from scipy.special import chdtrc

    common = whole.test().log_estimate
    if len(periods) < 2 or common is None or not np.isfinite(common):
        return math.nan
    z = [
        period.spec.method.statistic(period.spec, period.counts, period.comparison, common).z
        for period in periods
    ]
    return float(chdtrc(len(periods) - 1, np.sum(np.square(z))))
