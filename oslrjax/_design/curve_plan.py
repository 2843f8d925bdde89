"""Plans for tests that sum a value over the trial's patients, against a curve.

Such a test has Z = S / √(V + gᵀCg), where S and V are sums over the patients, g is the gradient of
−S in the curve's parameters and C is their covariance. `CurvePlan` derives the joint distribution
of the looks from that form. `CountsPlan` is the one-sample log-rank test, in which S is O − E.
"""

import abc
import functools
import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._inference import implied_precision, r_star, signed_root
from .._models import ParametricReference
from .._protocol import StudyEffect
from .boundaries import to_correlation
from .curve_error import OneControl
from .distribution import (
    INSTANT,
    Cumulants,
    JointDistribution,
    ZDistribution,
    expand_statistic,
    stop_at_event_count,
)
from .plan import Plan
from .quadrature import TINY, Grid, PatientValue, TooFewEvents, at_outcomes, cumulative_since

# The steps of differences. A likelihood root loses half its digits near 0, so it needs long ones.
DIFFERENCE_STEP, _STEP_OF_A_ROOT = 1e-4, 2e-2
# r* has a corner at one event, which differences within this distance would take for curvature.
_NEAR_THE_CORNER = 2.5 * _STEP_OF_A_ROOT


class Sums(NamedTuple):
    """The means of one patient's terms at an analysis.

    Attributes:
        variance: Of V.
        slope: Of the derivative of −S in the log hazard ratio.
        gradient: Of g, shape (p,).
    """

    variance: float
    slope: float
    gradient: np.ndarray


class Moments(NamedTuple):
    """What one patient contributes to an analysis at one calendar time.

    Attributes:
        probability: Of each of the patient's outcomes.
        means: Of the k values of which Z is a function, in the test's own units.
        values: Those values, scaled to have errors of about 1, and with any effect of their events
            on the time of the analysis.
        trial: The cumulants of their errors.
        relative_variance: gᵀCg over the square of `sums.slope`, which is one over the events that
            the controls are worth.
        direction: C g / gᵀCg. V2 changes with the trial's g as the square of its product with this.
        controls: What `OneControl.propagate` gives; None if the reference does not vary.
        event_elasticity: The derivative of log O in the log of a factor on the trial's hazard.
    """

    sums: Sums
    probability: np.ndarray
    means: np.ndarray
    values: list[PatientValue]
    trial: Cumulants
    relative_variance: float
    direction: np.ndarray
    controls: Cumulants | None
    event_elasticity: float


@dataclass(frozen=True, eq=False)
class CurvePlan(Plan):
    """A subclass gives the patients' values, and Z as a function of their errors."""

    @abc.abstractmethod
    def sums(self, calendar: float | None) -> Sums:
        """At a look, or at the end."""

    @abc.abstractmethod
    def patient_values(self, direction: np.ndarray) -> list[PatientValue]:
        """The values of whose sums Z is a function. `direction` is that of `Moments`."""

    def scales(self, means: np.ndarray) -> np.ndarray:
        """The unit of each value's error. By default the errors are relative."""
        return means

    @abc.abstractmethod
    def controls_cumulants(self, one_control: OneControl, calendar: float | None) -> Cumulants:
        """Of the errors that the fit brings into Z."""

    @abc.abstractmethod
    def expand(
        self, moments: Moments, n: float, more_controls: float = 1.0, *, correct: bool = True
    ) -> ZDistribution:
        """Z for `n` patients and `more_controls` times the controls; with V2 if `correct`."""

    def moments(self, calendar: float | None, *, event_driven: bool = False) -> Moments:
        grid, error, sums = self.grid, self.curve_error, self.sums(calendar)
        outcomes = grid.outcomes(calendar)
        probability, events = outcomes.probability, outcomes.probability @ outcomes.event
        if not (events > 0 and sums.slope > 0):
            raise TooFewEvents("No events are expected in the trial. Follow it for longer.")

        variance, direction, controls = 0.0, np.zeros_like(sums.gradient), None
        if error is not None:
            variance = error.covariance(sums.gradient[None], size=sums.slope)[0, 0]
        if error is not None and variance > 0:
            direction = error.parameter_covariance @ sums.gradient / variance
            if not self.conditional:
                controls = self.controls_cumulants(error.one_control, calendar)

        values = self.patient_values(direction)
        by_outcome = np.column_stack([value.at_outcomes() for value in values])
        means = probability @ by_outcome
        scales = self.scales(means)
        if event_driven:
            just_before = grid.outcomes((1 - INSTANT) * (calendar or self.end)).probability
            trial, rates = stop_at_event_count(
                probability, just_before, outcomes.event, by_outcome / scales
            )
            elasticity = 0.0
        else:
            trial = Cumulants.of_patient(probability, by_outcome / scales)
            rates = np.zeros(len(values))
            # The score of a factor on the hazard is δ − Λ.
            score = outcomes.event * (1 - at_outcomes(grid.truth))
            elasticity = float(probability @ score / events)
        counted = grid.counted_events.jump
        return Moments(
            sums=sums,
            probability=probability,
            means=means,
            values=[
                PatientValue(value.censored / scale, jump=value.jump / scale - rate * counted)
                for value, scale, rate in zip(values, scales, rates, strict=True)
            ],
            trial=trial,
            relative_variance=variance / sums.slope**2,
            direction=direction,
            controls=controls,
            event_elasticity=elasticity,
        )

    @functools.cached_property
    def final(self) -> Moments:
        return self.moments(None)

    @property
    def control_events(self) -> float:
        variance = self.final.relative_variance
        return 1 / variance if variance > 0 else math.inf

    def equivalent_controls(self) -> float:
        assert self.curve_error is not None
        relative_gradient = self.final.sums.gradient / self.final.sums.slope
        variance = self.final.relative_variance
        return self.curve_error.count_equivalent_controls(relative_gradient, variance)

    def final_distribution(self, n: float, more_controls: float = 1.0) -> ZDistribution:
        return self.expand(self.final, n, more_controls)

    def second_order_power(self, *, correct: bool = True) -> float:
        z = self.expand(self.final, self.scenario.n_trial, correct=correct)
        return z.rejection_rate(self.alpha, self.alternative)

    def uncorrected_power(self) -> float:
        return self.second_order_power(correct=False)

    def _monitoring_covariance(self, times: Sequence[float]) -> tuple[np.ndarray, np.ndarray]:
        """The looks' slopes, and the covariance of their S.

        That of looks j ≤ k is V_j + g_jᵀ C g_k, plus any variance between studies times both
        slopes.
        """
        n, sums = self.scenario.n_trial, [self.sums(time) for time in times]
        variances = n * np.array([look.variance for look in sums])
        slopes = n * np.array([look.slope for look in sums])
        covariance = np.minimum.outer(variances, variances)
        if study := self.setting.effect:
            covariance += study.variance * np.outer(slopes, slopes)
        if self.curve_error is not None:
            gradients = n * np.array([look.gradient for look in sums])
            covariance += self.curve_error.covariance(gradients, size=slopes[-1])
        return slopes, covariance

    def monitoring_correlation(self, times: Sequence[float]) -> np.ndarray:
        return to_correlation(self._monitoring_covariance(times)[1])

    def information(self, time: float) -> float:
        (slope,), ((variance,),) = self._monitoring_covariance([time])
        return float(slope**2 / variance) if slope > 0 else 0.0

    def joint_distribution(
        self, times: Sequence[float], *, event_driven: bool = False
    ) -> JointDistribution:
        """The looks' covariance is of first order: they share patients, controls and a study."""
        n, study = self.scenario.n_trial, self.setting.effect
        moments = [
            self.final
            if time == self.end and not event_driven
            else self.moments(time, event_driven=event_driven)
            for time in times
        ]
        looks = [self.expand(look, n) for look in moments]
        influences = [
            PatientValue.combine(z.trial_slopes, look.values)
            for look, z in zip(moments, looks, strict=True)
        ]
        covariance = np.diag([z.sd**2 for z in looks])
        for j, k in itertools.combinations(range(len(times)), 2):
            pair = times[j], influences[j], times[k], influences[k]
            shared = self.grid.covariance_between_looks(*pair) / n
            if looks[j].controls_sd > 0:
                cosine = _correlate_reference_errors(moments[j], moments[k])
                shared += cosine * looks[j].controls_sd * looks[k].controls_sd
            if study:
                shared += float(study.variance) * looks[j].study_slope * looks[k].study_slope
            covariance[j, k] = covariance[k, j] = shared
        return JointDistribution(looks, to_correlation(covariance))


def _correlate_reference_errors(first: Moments, second: Moments) -> float:
    """g₁ᵀC g₂ / √(g₁ᵀC g₁ · g₂ᵀC g₂)."""
    ratio_of_variances = first.relative_variance / second.relative_variance
    ratio_of_sds = first.sums.slope / second.sums.slope * math.sqrt(ratio_of_variances)
    return float(first.direction @ second.sums.gradient * ratio_of_sds)


@dataclass(frozen=True, eq=False)
class CountsPlan(CurvePlan):
    """For a test of O against E: the paper's Z, the signed root, or r*.

    The trial's errors are the relative ones of O, of E and of the part of g that decides V2. The
    controls' are a = log(E(θ̂) / E), and b, that of the log of V2 / E².

    Attributes:
        chooses_w: Whether w is not the requested one, but follows from the planned censoring.
    """

    chooses_w: bool = False

    @functools.cached_property
    def w(self) -> float:
        """As requested, or E[δ Λ(X)] / E[δ] without an effect, to a protocol's two digits.

        The latter leaves O − E uncorrelated with its variance (Danzer, Faldum & Schmidt 2023).
        """
        if not self.chooses_w:
            return self.requested.w
        outcomes = self.null.grid.outcomes()
        events = outcomes.probability * outcomes.event
        return round(float(events @ outcomes.cumulative / max(events.sum(), TINY)), 2)

    @property
    def statistic(self) -> str:
        """The paper's, which is "asymptotic", or "signed_root" or "r_star"."""
        return self.method if self.method in ("asymptotic", "signed_root") else "r_star"

    @property
    def correlation_w(self) -> float:
        return self.w if self.statistic == "asymptotic" else 0.0

    @property
    def follows_wu(self) -> bool:
        """Whether this is the classical test, whose power is by the formula of Wu (2015)."""
        is_classical = self.method == "asymptotic" and not self.chooses_w and self.w == 0
        return is_classical and self.curve_error is None and not self.setting.effect

    def final_distribution(self, n: float, more_controls: float = 1.0) -> ZDistribution:
        if not self.follows_wu:
            return self.expand(self.final, n, more_controls)
        # O − E is normal with its exact variance, and √E is constant.
        observed, expected, _ = n * self.final.means
        slopes = np.array([observed, -expected, 0.0]) / np.sqrt(expected)
        variance = slopes @ self.final.trial.over(n).second @ slopes
        return ZDistribution(mean=slopes.sum(), sd=np.sqrt(variance))

    def sums(self, calendar: float | None) -> Sums:
        outcomes = self.grid.outcomes(calendar)
        expected = outcomes.probability @ outcomes.cumulative
        gradient = outcomes.probability @ outcomes.gradient
        return Sums(variance=expected, slope=expected, gradient=gradient)

    def patient_values(self, direction: np.ndarray) -> list[PatientValue]:
        grid, events = self.grid, self.grid.counted_events
        deciding_v2 = grid.gradient @ direction if direction.any() else grid.reference
        no_jump = np.zeros_like(events.jump)
        return [events, PatientValue(grid.reference, no_jump), PatientValue(deciding_v2, no_jump)]

    def controls_cumulants(self, one_control: OneControl, calendar: float | None) -> Cumulants:
        return _propagate_to_expected_events(one_control, self.grid, calendar)

    def expand(
        self, moments: Moments, n: float, more_controls: float = 1.0, *, correct: bool = True
    ) -> ZDistribution:
        # The test without V2 is the paper's.
        method = self.statistic if correct else "asymptotic"
        study = self.setting.effect
        mean_observed, mean_expected, _ = n * moments.means
        if method == "r_star" and abs(mean_observed - 1) < _NEAR_THE_CORNER:
            factor = (1 + _NEAR_THE_CORNER) / mean_observed
            mean_observed, mean_expected = factor * mean_observed, factor * mean_expected
        relative_variance = moments.relative_variance / more_controls
        elasticity = moments.event_elasticity
        # The mean of Σ Λ² / (2 E²), which r* needs.
        cumulative = at_outcomes(moments.values[1].censored)
        spread = moments.probability @ cumulative**2 / (2 * n)

        def statistic(
            trial: np.ndarray, controls: np.ndarray, log_factor: np.ndarray
        ) -> np.ndarray:
            (events, exposure, gradient), (a, b) = 1 + trial, controls
            observed = mean_observed * events * np.exp(elasticity * log_factor)
            fitted = mean_expected * np.exp(a + (elasticity - 1) * log_factor)
            expected = fitted * (exposure + a * (gradient - exposure))
            of_reference = relative_variance * np.exp(b) * (fitted * gradient) ** 2
            of_trial = self.w * observed + (1 - self.w) * expected
            if not correct:
                return (observed - expected) / np.sqrt(of_trial)
            if method == "asymptotic":
                z = (observed - expected) / np.sqrt(of_trial + of_reference)
            elif method == "signed_root":
                z = signed_root(observed, expected, of_reference / expected**2)
            else:
                z = r_star(observed, expected, of_reference / expected**2, spread).z
            if not study:
                return z
            precision = implied_precision(z, observed, expected, of_trial, of_reference)
            return StudyEffect(study.variance).widen(z, precision)

        z = expand_statistic(
            statistic,
            trial=moments.trial.over(n),
            controls=scale_controls(moments, more_controls, n_errors=2),
            study=study,
            event_elasticity=elasticity,
            step=DIFFERENCE_STEP if method == "asymptotic" else _STEP_OF_A_ROOT,
        )
        return z if correct else z._replace(study=None)


def scale_controls(moments: Moments, more_controls: float, n_errors: int) -> Cumulants:
    """The cumulants of the controls' errors, for `more_controls` times as many as there are."""
    if moments.controls is None:
        return Cumulants.zeros(n_errors)
    return moments.controls.over(more_controls / moments.relative_variance)


# A search over sizes asks for the same analyses again and again.
@functools.lru_cache(maxsize=64)
def _propagate_to_expected_events(
    one_control: OneControl, grid: Grid, calendar: float | None
) -> Cumulants:
    probability = grid.coarse.outcomes(calendar).probability

    def log_expected(curve: ParametricReference) -> tuple[list[float], np.ndarray]:
        cumulative, gradient = _tabulate_at_outcomes(curve, grid.coarse)
        expected = probability @ cumulative
        return [np.log(expected)], probability @ gradient / expected

    return one_control.propagate(log_expected)


@functools.lru_cache(maxsize=48)
def _tabulate_at_outcomes(curve: ParametricReference, grid: Grid) -> tuple[np.ndarray, np.ndarray]:
    cumulative, gradient = cumulative_since(curve, grid.start, grid.time, grid.patterns)
    return at_outcomes(cumulative), at_outcomes(gradient)
