"""The results of tests."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from .._base.checks import check_number
from .._base.display import Displayed, Table, cell
from .._base.errors import InputError
from .._runtime.arrays import in_float64
from .method import HAZARD_RATIO, Effect

_FARTHEST_LOG_RATIO = 32


class Interval(NamedTuple):
    low: float
    high: float


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class OslrResult(Displayed):
    """A one-sample test. A negative `statistic` favours the trial.

    `v1` and `v2` are the trial's and the reference's parts of the variance, per trial patient;
    `v2` is 0 in an uncorrected test. `reference_share` is V2 / (V1 + V2) whether or not the test
    corrected for it. In a restricted-mean test, `observed` and `expected` are the two means.
    """

    observed: float
    expected: float
    v1: float
    v2: float
    statistic: float
    pvalue: float
    reference_share: float
    hazard_ratio: float
    n: int
    method: str
    alternative: str
    failed_resamples: int = 0
    notes: tuple[str, ...] = ()
    _title: str
    _effect: Effect
    # The statistic as a function of the log hazard ratio tested, if a ratio describes the effect.
    _statistic_at: Callable[[float], float] | None
    _resampled: np.ndarray | None = None

    @in_float64
    def confidence_interval(self, confidence_level: float = 0.95) -> Interval:
        """The hazard ratios that this test would not reject; one-sided if the test is.

        For a restricted-mean test it is the interval of `observed − expected`.
        """
        alpha = 1 - check_number("confidence_level", confidence_level, 0, 1)
        lowest, highest = self._critical_values(
            alpha / 2 if self.alternative == "two-sided" else alpha
        )
        lowest = -math.inf if self.alternative == "greater" else lowest
        highest = math.inf if self.alternative == "less" else highest
        if self._effect != HAZARD_RATIO:
            difference, se = self.observed - self.expected, math.sqrt((self.v1 + self.v2) / self.n)
            return Interval(difference + lowest * se, difference + highest * se)
        if self._statistic_at is None:
            raise InputError(
                "A max-combo test has no single hazard ratio. Test one weight for its interval."
            )
        return Interval(self._ratio_where(highest), self._ratio_where(lowest))

    def _critical_values(self, tail: float) -> tuple[float, float]:
        if self._resampled is None:
            return NormalDist().inv_cdf(tail), -NormalDist().inv_cdf(tail)
        rank = math.floor(tail * (len(self._resampled) + 1) + 1e-9)
        padded = np.concatenate([[-math.inf], self._resampled, [math.inf]])
        return padded[rank], padded[-1 - rank]

    def _ratio_where(self, critical: float) -> float:
        """The hazard ratio at which the statistic, which falls as it grows, equals `critical`."""
        from scipy.optimize import brentq

        def excess(log_ratio: float) -> float:
            assert self._statistic_at is not None
            value = self._statistic_at(log_ratio)
            if math.isnan(value):
                raise InputError(
                    f"The {self._title} fails at a hazard ratio of {math.exp(log_ratio):.3g}, so "
                    "it has no interval here. Use method='signed_root' or a simpler family."
                )
            return value - critical

        if math.isinf(critical):
            return np.float64(0.0 if critical > 0 else math.inf)
        near = math.log(self.hazard_ratio) if 0 < self.hazard_ratio < math.inf else 0.0
        direction, step = math.copysign(1, excess(near)), 0.25
        while step < _FARTHEST_LOG_RATIO:
            far = near + direction * step
            if direction * excess(far) <= 0:
                return np.exp(brentq(excess, near, far, xtol=1e-10))
            near, step = far, 1.5 * step
        return np.float64(math.inf if direction > 0 else 0.0)

    def _table(self, level: float | None = None) -> Table:
        """The interval is at 95% unless a `level` is given, and then says if it is one-sided."""
        noun, means = self._effect.counted, self._effect != HAZARD_RATIO
        effect = []
        if self._statistic_at is not None or means:
            try:
                limits = " to ".join(f"{x:.4g}" for x in self.confidence_interval(level or 0.95))
            except InputError:
                limits = "not available"
            estimate = self.observed - self.expected if means else self.hazard_ratio
            kind = "one-sided " * bool(level and self.alternative != "two-sided")
            interval = f"{kind}{100 * (level or 0.95):g}% interval {limits}"
            effect = [(self._effect.label, f"{estimate:.4g} ({interval})")]
        rows = [
            ("patients", self.n),
            (f"observed {noun}", self.observed),
            (f"expected {noun}", self.expected),
            ("V1 (trial)", self.v1),
            ("V2 (reference)", self.v2),
            ("reference's share", f"{self.reference_share:.1%} of the full variance"),
            ("Z", self.statistic),
            ("p-value", f"{cell(self.pvalue)} ({self.alternative})"),
            *effect,
        ]
        return Table(self._title[0].upper() + self._title[1:], (), rows, self.notes)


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
            ("expected in the trial", self.expected),
            ("Z", self.statistic),
            ("p-value", f"{cell(self.pvalue)} ({self.alternative})"),
        ]
        return Table("Two-sample log-rank test", (), rows)
