"""What is kept of a look's test, so that later looks and the final results need no patient's row.

A test of O against E is a function of a few sums, which `CountsSummary` keeps. Any other test is
kept as a `ProfileSummary`: its Z and its information at a range of hazard ratios. Both can test any
hazard ratio, and give the correlation of the looks without an effect.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from .._inference import (
    CalibratedFromCounts,
    Counts,
    Outcome,
    UserMethod,
    join_contrasts,
    score_variance,
)
from .._protocol import Contrast
from .._runtime import Array, Scalar, namespace
from .boundaries import canonical_correlation, to_correlation

# A function of the log hazard ratio, which is None for that of the null hypothesis.
OfLogRatio = Callable[[float | None], float]

# Log hazard ratios about the null, closest where results usually lie.
_PROFILED = np.sinh(np.linspace(-1, 1, 41) * 4) / np.sinh(4) * 8


class CountsSummary(NamedTuple):
    """A look by a test of O against E. The outcome of one that was loaded has only its counts."""

    outcome: Outcome

    @property
    def contrast(self) -> Contrast:
        return null_contrast(self.outcome)

    @property
    def null_information(self) -> float:
        """E² / Var(O − E), with every error."""
        null = self.outcome.counts_at()
        variance = 1 / null.expected[0] + null.relative_variance + self.outcome.effect.variance
        return float(1 / variance)

    def test(self, log_ratio: float | None) -> float:
        """The look's Z against this hazard ratio."""
        return float(self.outcome.test(log_ratio).z)

    def normal_score(self, z: float | None = None) -> OfLogRatio:
        """Of the look's own result, or of the count of events that would give this Z.

        With few events Z is not normal, so the score is that of the calibrated test.
        """
        from scipy.optimize import brentq

        outcome = self.outcome
        if z is not None:
            if math.isinf(z):
                return lambda _: z
            fewest, most = 1e-12, 1e4 * (outcome.counts.expected[0] + 1)

            def excess(observed: float) -> float:
                return float(self._with_events(observed).test().z - z)

            if excess(fewest) > 0 or excess(most) < 0:
                return lambda _: -math.copysign(math.inf, excess(most))
            outcome = self._with_events(brentq(excess, fewest, most))
        calibrated = outcome._replace(spec=outcome.spec.replace(method=CalibratedFromCounts()))
        return CountsSummary(calibrated).test

    def _with_events(self, observed: float) -> Outcome:
        events = np.full((1, 1), observed)
        counts = self.outcome.counts._replace(observed=events[0], by_events=events)
        return self.outcome._replace(counts=counts)


class ProfileSummary(NamedTuple):
    """Z and the information at some log hazard ratios. The middle one is the null.

    Attributes:
        contrast: That of a test against a curve, at the null. The cox test has none.
    """

    log_ratios: np.ndarray
    z: np.ndarray
    information: np.ndarray
    contrast: Contrast | None = None

    @property
    def null_information(self) -> float:
        return float(self.information[len(self.z) // 2])

    def test(self, log_ratio: float | None) -> float:
        """The look's Z against this hazard ratio."""
        return self.normal_score()(log_ratio)

    def normal_score(self, z: float | None = None) -> OfLogRatio:
        """The look's own Z, or that of data which would give `z` at the null."""
        from scipy.interpolate import CubicSpline

        null, ends = self.log_ratios[len(self.z) // 2], self.log_ratios[[0, -1]]
        observed = CubicSpline(self.log_ratios, self.z)
        # Z falls by the root of the information for each unit of the log ratio.
        fall = CubicSpline(self.log_ratios, np.sqrt(self.information)).antiderivative()

        def score(log_ratio: float | None) -> float:
            at = null if log_ratio is None else np.clip(log_ratio, *ends)
            return float(observed(at) if z is None else z - (fall(at) - fall(null)))

        return score


LookSummary = CountsSummary | ProfileSummary


def summarise_look(outcome: Outcome) -> LookSummary:
    method = outcome.spec.method
    if method.is_built_in and not method.uses_controls:
        return CountsSummary(outcome)
    log_ratios = math.log(outcome.spec.null_ratio) + _PROFILED
    z = np.array([float(outcome.test(at).z) for at in log_ratios])
    if method.uses_controls:
        information = np.array([float(cox_information(outcome, at)) for at in log_ratios])
        return ProfileSummary(log_ratios=log_ratios, z=z, information=information)
    # Far from the data, a user's function may overflow or stop following the ratio.
    information = np.array([_user_information(outcome, at) for at in log_ratios])
    is_usable = np.isfinite(z) & (information > 0)
    is_usable[len(z) // 2] = True
    return ProfileSummary(
        log_ratios=log_ratios,
        z=np.interp(log_ratios, log_ratios[is_usable], z[is_usable]),
        information=np.where(is_usable, information, 0.0),
        contrast=null_contrast(outcome),
    )


def _user_information(outcome: Outcome, at: float) -> float:
    """The square of the slope of Σψ over its variance, or 0 if Σψ does not fall there."""
    contrast = user_contrast(outcome, at)
    slope = contrast.slope[0]
    if not slope > 0:
        return 0.0
    variance = contrast.by_exposure + outcome.comparison.reference.uncertainty(contrast).variance
    return float(1 / (variance[0, 0] / slope**2 + outcome.effect.variance))


def user_contrast(outcome: Outcome, at: float | None = None) -> Contrast:
    """The sums of a user's test against this log hazard ratio, without the patients' residuals."""
    method = outcome.spec.method
    assert isinstance(method, UserMethod)
    contrast = method.contrast(outcome.spec, outcome.comparison, outcome.log_ratio(at))
    return contrast._replace(residuals=None)


def cox_information(outcome: Outcome, at: float | None = None) -> Array:
    """V at this log hazard ratio, less what any variation between studies takes from it."""
    likelihood = outcome.counts.fitted.likelihood
    maximum = likelihood.maximise(outcome.log_ratio(at))
    score = score_variance(likelihood, maximum, outcome.comparison)
    # With sampling weights, the score's variance is not its information.
    variance = (score.controls + score.trial) / score.information**2
    information = 1 / (variance + outcome.effect.variance)
    return namespace(variance).where(score.information > 0, information, 0.0)


def null_contrast(outcome: Outcome) -> Contrast:
    """The look's sums under the null hypothesis."""
    if not outcome.spec.method.is_built_in:
        return user_contrast(outcome)
    ratio, contrast = namespace(outcome.counts.expected).exp(outcome.log_ratio()), outcome.contrast
    assert contrast.gradient is not None
    # A saved look has no patient's residual, and must give what it gave before it was saved.
    return contrast._replace(
        expected=ratio * contrast.expected,
        by_exposure=ratio * contrast.by_exposure,
        gradient=ratio * contrast.gradient,
        slope=ratio * contrast.slope,
        residuals=None,
    )


def correlate_contrasts(contrasts: Sequence[Contrast], last: Outcome, w: Scalar) -> Array:
    """The correlation of looks that have these `null_contrast`s, against the last one's reference.

    Cov(O_j − E_j, O_k − E_k) = V_j + g_jᵀ C g_k for j ≤ k, plus any variation between studies. The
    share `w` of the trial's own variance V is estimated from its events.
    """
    joined = join_contrasts(list(contrasts), nested=True)
    counts = Counts.of(joined, last.comparison.reference.uncertainty(joined))
    covariance = counts.trial_variance(w) + counts.reference
    if counts.effect is not None:
        covariance += counts.effect.variance * joined.slope[:, None] * joined.slope
    return to_correlation(covariance)


def correlate_looks(
    summaries: Sequence[LookSummary], last: Outcome, w: float, sizes: Sequence[int]
) -> np.ndarray:
    """The correlation of a real trial's looks, which had these `sizes`.

    A later look shares nothing with the patients who have been withdrawn since an earlier one.
    """
    contrasts = [summary.contrast for summary in summaries if summary.contrast is not None]
    if contrasts:
        correlation = correlate_contrasts(contrasts, last, w)
    else:
        correlation = canonical_correlation(np.array([s.null_information for s in summaries]))
    n = np.array(sizes)
    retained = np.triu(np.minimum(n / n[:, None], 1.0))
    return correlation * np.maximum(retained, retained.T)
