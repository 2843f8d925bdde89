"""The hazard ratio in each period of follow-up, and whether one ratio holds in all."""

import dataclasses
import itertools
import math
from typing import Any, NamedTuple

import numpy as np

from .._data import Cohort, cut_at, times_at_risk
from .._protocol import Capability
from .._util import InputError, as_times
from .analysis import Analysis
from .methods.asymptotic import LogRank
from .methods.default import Default
from .outcome import Outcome, analyse, join_outcomes

_ROUND_TIMES = {
    "days": (30, 90, 180, 365, 730, 1095, 1825, 3650),
    "weeks": (4, 12, 26, 52, 104, 156, 260),
    "months": (1, 3, 6, 12, 24, 36, 60, 120),
    "years": (0.25, 0.5, 1, 2, 3, 5, 10, 20),
}
# By default a period has about this many expected events or more, and there are at most four.
_EVENTS, _MOST_PERIODS = 10, 4


class Period(NamedTuple):
    start: float
    end: float
    observed: float
    expected: float
    hazard_ratio: float
    low: float
    high: float


class Periods(NamedTuple):
    rows: list[Period]
    # Of the hypothesis that the ratio is the same in all.
    pvalue: float


def round_times(latest: float, unit: str | None) -> list[float]:
    """Those that a protocol might name, from about a thirtieth of `latest` up to it."""
    plain = np.outer([0.01, 0.1, 1], [1, 2, 3, 5]).ravel() * 10 ** np.floor(np.log10(latest))
    usual = [x for x in _ROUND_TIMES.get(unit or "", ()) if latest / 30 < x <= latest]
    return usual if len(usual) > 1 else [float(f"{x:.1g}") for x in plain if x <= latest]


def _default_cuts(analysis: Analysis, trial: Cohort, unit: str | None) -> list[float]:
    """The round times that come nearest to sharing the expected events equally."""
    whole = analysis.reference.expectation(trial).events
    count = int(np.clip(whole // _EVENTS, 2, _MOST_PERIODS))
    times = np.array(round_times(times_at_risk(trial).max(), analysis.unit or unit))
    shares = np.array([analysis.reference.expectation(cut_at(trial, t)).events for t in times])
    inside = (shares > 0.1 * whole) & (shares < 0.9 * whole)
    gaps = np.abs(shares[inside, None] / whole - np.arange(1, count) / count)
    return np.unique(times[inside][gaps.argmin(axis=0)]).tolist() if inside.any() else []


def by_period(analysis: Analysis, at: Any, level: float, unit: str | None = None) -> Periods:
    """Each period is a test of its own part of the trial, with the analysis's errors."""
    (reference, trial, control), method = analysis.outcome.comparison, analysis.outcome.spec.method
    if not (method.uses_curve or method.uses_controls):
        raise InputError(
            "A published figure is known at one time alone, so it has no periods. To assume a "
            "curve, give the reference a shape= (--shape)."
        )
    remedy = "Split the follow-up yourself, and test each part."
    reference.require(Capability.CURVE, "A hazard ratio by period", remedy)
    first, last = analysis.period
    cuts = np.unique(as_times("at", at)).tolist() or _default_cuts(analysis, trial, unit)
    if not all(first < cut < last for cut in cuts):
        raise InputError(f"Periods must meet within the follow-up, which ends at {last:.6g}.")
    changes = {"weights": (), "resamples": None, "variance": "model", "alternative": "two-sided"}
    if not method.uses_controls:
        method = Default() if method.checks_model else LogRank()
    spec = analysis.outcome.spec.replace(method=method, **changes)
    rows, outcomes = [], []
    for start, end in itertools.pairwise([first, *cuts, last]):
        own = analyse(spec.replace(t_min=start, t_max=end), reference, trial, control)
        if not own.counts.by_exposure[0, 0] > 0:
            raise InputError(
                f"The reference expects no events from time {start:g} to {end:g}. Choose other "
                "periods."
            )
        alone = dataclasses.replace(analysis, spec=own.spec, outcome=own, resamples=None)
        counts, ratio = own.counts_at(0.0), own.hazard_ratio(own.test())
        limits = (alone.limit(1 - level, upper) for upper in (False, True))
        rows.append(Period(start, end, counts.observed[0], counts.expected[0], ratio, *limits))
        outcomes.append(own)
    if method.uses_controls:
        return Periods(rows, _constant_by_rows(analysis.outcome, outcomes))
    return Periods(rows, _constant_pvalue(outcomes))


def _constant_by_rows(whole: Outcome, periods: list[Outcome]) -> float:
    """A partial likelihood's periods are independent, so their squared Z add to a χ²."""
    from scipy.special import chdtrc

    common = whole.test().log_estimate
    if len(periods) < 2 or common is None or not np.isfinite(common):
        return math.nan
    z = [x.spec.method.statistic(x.spec, x.counts, x.comparison, common).z for x in periods]
    return float(chdtrc(len(periods) - 1, np.sum(np.square(z))))


def _constant_pvalue(outcomes: list[Outcome]) -> float:
    """The score test at the common ratio. Variation between studies moves every period alike."""
    from scipy.special import chdtrc

    counts, spec = join_outcomes(outcomes, nested=False), outcomes[0].spec
    if len(outcomes) < 2 or not counts.observed.sum() > 0:
        return math.nan
    null = spec.under_null(counts, np.log(counts.observed.sum() / counts.expected.sum()))
    # Each period's O − E, less its share of the sum of them all.
    centring = (np.eye(len(outcomes)) - (null.expected / null.expected.sum())[:, None])[1:]
    gaps, covariance = centring @ null.observed, null.by_exposure + null.reference
    statistic = gaps @ np.linalg.pinv(centring @ covariance @ centring.T, hermitian=True) @ gaps
    return float(chdtrc(len(gaps), statistic))
