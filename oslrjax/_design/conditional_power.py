"""Conditional power: what is still to come after a look, and the chance that it will be enough.

A look reduces the follow-up that the final analysis will add (remaining_trial.py) to a forecast,
which holds no patient's row and gives the conditional power at any true hazard ratio.
Stops at the looks in between are ignored (Lan, Simon & Halperin 1982), but what they spend is not.
"""

import math
from collections.abc import Callable, Sequence
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from .._data import Cohort, Times
from .._inference import Analysis, Counts
from .._models import ParametricReference
from .._protocol import Contrast
from .boundaries import canonical_correlation, to_correlation
from .cox_plan import ControlsInHand, CoxPlan
from .look_summary import CountsSummary, LookSummary, user_contrast
from .plan import Plan
from .quadrature import TINY, PatientValue, midpoints
from .remaining_trial import FollowUpToCome
from .risk_sets import count_risk_sets, expect_cox
from .user_plan import UserPlan, tabulate_terms

# From the correlation of the looks so far and to come, to the last bound for efficacy.
LastBound = Callable[[np.ndarray], float]

# The cells of each patient's follow-up to come, and the bins in which their hazard is summed.
_CELLS, _BINS = 32, 20
_COX_CELLS = 48
# Beyond this much further hazard, nobody is left.
_NOBODY_LEFT = 60.0
# The true log hazard ratios of a tabulated forecast, about the null.
_TABULATED = np.sinh(np.linspace(-1, 1, 17) * 2.5) / np.sinh(2.5) * 4
_FARTHEST_LOG_RATIO = 30


class HazardForecast(NamedTuple):
    """For a test of O against E: the reference's hazard to come, summed in bins.

    Attributes:
        preceding: In each bin, the mean hazard that a patient must survive to reach it.
        covariance: The reference's error in the E of every look so far, and then in each bin.
        events, shares, assumed: As in `FollowUpToCome`.
    """

    preceding: np.ndarray
    hazard: np.ndarray
    covariance: np.ndarray
    events: int | None
    shares: np.ndarray
    assumed: str

    def conditional_power(
        self, summaries: Sequence[LookSummary], ratio: float, last_bound: LastBound
    ) -> float:
        """Φ((b E* − O*) / √(r e + r² v)), where the final analysis succeeds if O / E ≤ b.

        r is the trial's ratio to the fitted curve, e is the E to come at that ratio, v is the
        reference's error in e, and O* and E* are the final counts that can be expected. The data so
        far also tell of the reference's error, so r and v are conditional on them.
        """
        from scipy.special import ndtr

        outcomes = [summary.outcome for summary in summaries if isinstance(summary, CountsSummary)]
        now, n_looks = outcomes[-1], len(outcomes)
        observed, expected = now.counts.observed[0], now.counts.expected[0]
        # Each vector below weights these values: the E of each look so far, and the bins.
        values = np.append([outcome.counts.expected[0] for outcome in outcomes], self.hazard)
        present = np.eye(len(values))[n_looks - 1]
        # The trial's being another study is one more error in the level of the reference.
        errors = self.covariance + now.effect.variance * np.outer(values, values)
        variance = present @ errors @ present

        def weigh_bins(ratio_to_curve: float) -> np.ndarray:
            surviving = np.append(np.zeros(n_looks), np.exp(-ratio_to_curve * self.preceding))
            if self.events is None:
                return surviving
            return surviving * self.events / max(ratio_to_curve * surviving @ values, TINY)

        prior = ratio * math.exp(now.effect.shift)
        to_come = weigh_bins(prior)
        regression = to_come @ errors @ present / max(to_come @ values, TINY)
        surprise = (observed - prior * expected) / (expected + prior * variance)
        r = prior * max(1 + float(regression * surprise), 1e-6)
        to_come = weigh_bins(r)
        e = to_come @ values
        explained = r * (to_come @ errors @ present) ** 2 / (expected + r * variance)
        v = to_come @ errors @ to_come - explained

        looks = np.vstack([np.eye(n_looks, len(values)), present + np.outer(self.shares, to_come)])
        each_expected = looks @ values
        covariance = np.minimum.outer(each_expected, each_expected)
        covariance += np.exp(now.log_ratio()) * looks @ errors @ looks.T
        if not np.isfinite(covariance).all():
            return math.nan
        bound = last_bound(to_correlation(covariance))
        final_observed, final_expected = observed + r * e, each_expected[-1]
        b = _solve_critical_ratio(
            CountsSummary(now),
            bound=bound,
            observed=final_observed,
            relative_variance=looks[-1] @ self.covariance @ looks[-1] / final_expected**2,
            growth=final_expected / expected,
        )
        if math.isnan(b):
            return float(final_observed == 0 and now.test().z <= bound)
        sd = np.sqrt(max(r * e + r**2 * v, TINY))
        if self.events is not None:
            # O* is then fixed, and it is E* that varies.
            sd *= b / r
        return float(ndtr((b * final_expected - final_observed) / sd))


def _solve_critical_ratio(
    now: CountsSummary, *, bound: float, observed: float, relative_variance: float, growth: float
) -> float:
    """The O / E at which the final Z is on its bound, or NaN. E grows by the factor `growth`."""
    from scipy.optimize import brentq

    present, events = now.outcome.counts, np.full((1, 1), observed)

    def excess(log_ratio: float) -> float:
        expected = events / np.exp(log_ratio)
        counts = Counts(
            observed=events[0],
            expected=expected[0],
            by_events=events,
            by_exposure=expected,
            reference=relative_variance * expected**2,
            spread=present.spread / np.sqrt(growth),
            effect=present.effect,
            overfitting=present.overfitting,
        )
        return float(now.outcome._replace(counts=counts).test().z - bound)

    if not excess(-_FARTHEST_LOG_RATIO) < 0 < excess(_FARTHEST_LOG_RATIO):
        return math.nan
    return math.exp(brentq(excess, -_FARTHEST_LOG_RATIO, _FARTHEST_LOG_RATIO))


class TabulatedForecast(NamedTuple):
    """For any other test: what its final Z can be expected to be, at some true log hazard ratios.

    Attributes:
        mean, sd: Of that Z, if the data so far were just as the ratio implies.
        slope: The change in that mean for each unit of the final Z at the true ratio.
        true_share, null_share: The present share of the final information, at the true ratio and
            at the null.
        shares, assumed: As in `FollowUpToCome`.
    """

    log_ratios: np.ndarray
    mean: np.ndarray
    sd: np.ndarray
    slope: np.ndarray
    true_share: np.ndarray
    null_share: np.ndarray
    shares: np.ndarray
    assumed: str

    def conditional_power(
        self, summaries: Sequence[LookSummary], ratio: float, last_bound: LastBound
    ) -> float:
        """At the true ratio, the score still to come is normal and independent of that so far."""
        from scipy.interpolate import CubicSpline
        from scipy.special import ndtr

        at = np.clip(math.log(ratio), self.log_ratios[0], self.log_ratios[-1])
        table = np.column_stack([self.mean, self.sd, self.slope, self.true_share, self.null_share])
        mean, sd, slope, true_share, null_share = CubicSpline(self.log_ratios, table)(at)
        true_share, null_share = np.clip([true_share, null_share], 1e-9, 1 - 1e-9)
        so_far = [summary.null_information for summary in summaries]
        later = so_far[-1] * (1 + self.shares * (1 / null_share - 1))
        bound = last_bound(canonical_correlation(np.append(so_far, later)))
        mean += slope * math.sqrt(true_share) * summaries[-1].test(at)
        return float(ndtr((bound - mean) / (sd * math.sqrt(1 - true_share))))


Forecast = HazardForecast | TabulatedForecast


def make_forecast(
    plan: Plan, analysis: Analysis, earlier: Sequence[LookSummary], to_come: FollowUpToCome
) -> Forecast:
    if isinstance(plan, CoxPlan):
        return _forecast_cox(analysis, to_come)
    if isinstance(plan, UserPlan):
        return _forecast_user_test(plan, analysis, to_come)
    return _forecast_counts(analysis, earlier, to_come)


def _forecast_counts(
    analysis: Analysis, earlier: Sequence[LookSummary], to_come: FollowUpToCome
) -> HazardForecast:
    curve = analysis.reference
    assert isinstance(curve, ParametricReference)
    preceding, hazard, gradient = _bin_hazard(curve, to_come)
    looks = [each.outcome.contrast for each in earlier if isinstance(each, CountsSummary)]
    looks.append(analysis.outcome.contrast)
    expected = np.concatenate([*(look.expected for look in looks), hazard])
    contrast = Contrast.of_reference(
        expected=np.full(len(expected), expected.sum()),
        gradient=np.vstack([*(np.asarray(look.gradient) for look in looks), gradient]),
        slope=expected,
        mix=looks[-1].mix,
    )
    return HazardForecast(
        preceding=preceding,
        hazard=hazard,
        covariance=curve.uncertainty(contrast).variance,
        events=to_come.events,
        shares=to_come.shares,
        assumed=to_come.assumed,
    )


def _bin_hazard(
    curve: ParametricReference, to_come: FollowUpToCome
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The rise of Λ that is to come, in bins: the mean rise before it, its sum and its gradient."""
    hazard, preceding = np.zeros((2, _BINS))
    gradient = np.zeros((_BINS, curve.theta.size))
    # Each array is by cell or edge, and then by row.
    edges = _cut_into_cells(to_come)
    cumulative, slopes = _evaluate_at_edges(curve, edges, to_come.covariates)
    before = midpoints(cumulative) - cumulative[0]
    weights = to_come.weights * np.exp(-to_come.loss * (midpoints(edges) - to_come.start))
    counts = (before < _NOBODY_LEFT) & (midpoints(edges) >= to_come.period[0])
    rises, before = (weights * np.diff(cumulative, axis=0))[counts], before[counts].clip(min=0)

    # Bins are narrow where the preceding hazard is small, since few patients outlive much.
    position = np.sqrt(np.log1p(before))
    bins = (position / (position.max(initial=0) + 1e-9) * _BINS).astype(int)
    np.add.at(hazard, bins, rises)
    np.add.at(preceding, bins, rises * before)
    np.add.at(gradient, bins, (weights[..., None] * np.diff(slopes, axis=0))[counts])
    return preceding / np.where(hazard > 0, hazard, 1.0), hazard, gradient


def _cut_into_cells(to_come: FollowUpToCome) -> np.ndarray:
    """The edges of each row's cells, which are finest at its start: shape (edges, rows)."""
    shares = np.linspace(0, 1, _CELLS + 1)[:, None] ** 2
    return to_come.start + (to_come.end - to_come.start) * shares


def _evaluate_at_edges(
    curve: ParametricReference, edges: np.ndarray, covariates: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray]:
    """Λ and its gradient, by edge and row."""
    tiled = None if covariates is None else np.tile(covariates, (len(edges), 1))
    cumulative, gradient = curve.cumulative(edges.ravel(), tiled)
    return cumulative.reshape(edges.shape), gradient.reshape(*edges.shape, -1)


def _forecast_cox(analysis: Analysis, to_come: FollowUpToCome) -> TabulatedForecast:
    outcome, controls = analysis.outcome, ControlsInHand.from_reference(analysis.reference)
    hazard, basis = controls.hazard, getattr(analysis.reference, "basis", None)
    assert controls.cohort is not None

    def leave_basis(covariates: np.ndarray | None) -> np.ndarray | None:
        return covariates if basis is None or covariates is None else basis.untransform(covariates)

    last = min(controls.cohort.time.max(), to_come.period[1])
    steps = np.linspace(0, 1, _COX_CELLS + 1)
    edges = np.union1d(last * steps, np.quantile(controls.cohort.time, steps).clip(max=last))
    of_controls = count_risk_sets(controls.cohort, hazard, edges)
    # Those still followed are not censored: their rows go on in `later`.
    present = analysis.trial.replace(
        event=analysis.trial.event | to_come.is_followed,
        covariates=leave_basis(analysis.trial.covariates),
    )
    so_far = count_risk_sets(present, hazard, edges)
    later = Cohort(
        times=Times.of(to_come.end),
        event=np.zeros(len(to_come.end), bool),
        weight=to_come.weights,
        entry_times=Times.of(to_come.start),
        covariates=leave_basis(to_come.covariates),
    )
    study, log_null = outcome.effect, float(outcome.log_ratio())

    def forecast(gap: float) -> tuple[float, ...]:
        """A row of the table, for a true log ratio that is `gap` above the null."""
        ratio = math.exp(log_null + gap)
        added = count_risk_sets(later, hazard, edges, future_ratio=ratio, dropout=to_come.loss)
        if to_come.events is not None:
            added = added.scale(to_come.events / max(ratio * added.exposure.sum(), TINY))
        now, final = (
            risk_sets._replace(events=ratio * risk_sets.exposure)
            for risk_sets in (so_far, so_far.join(added))
        )
        null_now = expect_cox(of_controls, now, log_null, study)
        null_final = expect_cox(of_controls, final, log_null, study)
        if to_come.events is not None:
            gain = null_final.log_likelihood_ratio - null_now.log_likelihood_ratio
            null_final = expect_cox(of_controls, final, log_null, study, gain / to_come.events)
        true_now = expect_cox(of_controls, now, log_null + gap, study)
        true_final = expect_cox(of_controls, final, log_null + gap, study)
        return (
            null_final.mean,
            null_final.sd,
            gap * math.sqrt(true_final.information) / null_final.mean if gap else 1.0,
            true_now.information / true_final.information,
            null_now.information / null_final.information,
        )

    return _tabulate_forecast(forecast, outcome.spec.null_ratio, to_come)


class _TimeAtRisk(NamedTuple):
    """The follow-up to come under one true hazard ratio, by cell and row.

    Attributes:
        patients: How many are expected to be at risk.
        hazard: The true Λ of the cell.
    """

    patients: np.ndarray
    hazard: np.ndarray

    @classmethod
    def expect(cls, to_come: FollowUpToCome, true_cumulative: np.ndarray) -> "_TimeAtRisk":
        from scipy.special import exprel

        losses = to_come.loss * (_cut_into_cells(to_come) - to_come.start)
        leaving = np.minimum(true_cumulative - true_cumulative[0] + losses, _NOBODY_LEFT)
        patients = to_come.weights * np.exp(-leaving[:-1]) * exprel(-np.diff(leaving, axis=0))
        hazard = np.diff(true_cumulative, axis=0)
        if to_come.events is not None:
            patients *= to_come.events / max(np.sum(patients * hazard), TINY)
        return cls(patients, hazard)

    def gains(self, value: PatientValue) -> np.ndarray:
        """What the sum of this value can be expected to gain in each cell."""
        per_patient = (value.jump.T * self.hazard.T).T + np.diff(value.censored, axis=0)
        return (per_patient.T * self.patients.T).T

    def event_effects(self, value: PatientValue) -> np.ndarray:
        """An event adds its jump, and forgoes what the patient could still have expected to add."""
        gains = self.gains(value)
        forgone = np.cumsum(gains[::-1], axis=0)[::-1] - gains / 2
        return value.jump - forgone / (self.patients + TINY)


def _forecast_user_test(
    plan: UserPlan, analysis: Analysis, to_come: FollowUpToCome
) -> TabulatedForecast:
    """The final sums are the present ones plus what the patients who stay can be expected to add.

    The final analysis succeeds if Σψ − c √(Σv + V2) ≤ 0, where c is near the bound of a single
    analysis. That is taken as linear in what is added, which is a sum over the events to come.
    """
    outcome, curve = analysis.outcome, analysis.outcome.comparison.curve
    log_null, now = float(outcome.log_ratio()), user_contrast(outcome)
    edges, critical = _cut_into_cells(to_come), NormalDist().inv_cdf(plan.alpha)
    terms = tabulate_terms(plan.user_method, curve, edges, to_come.covariates, log_null)
    cumulative, gradient = _evaluate_at_edges(curve, edges, to_come.covariates)

    def shared_errors(gradients: np.ndarray, slopes: np.ndarray) -> np.ndarray:
        """The covariance that the reference and the study give to sums with these derivatives."""
        sizes = np.full(len(slopes), np.abs(slopes).sum())
        contrast = Contrast.of_reference(sizes, gradients, slopes, now.mix)
        of_study = outcome.effect.variance * np.outer(slopes, slopes)
        return curve.uncertainty(contrast).variance + of_study

    now_gradient = np.asarray(now.gradient)
    now_variance = now.by_exposure[0, 0] + shared_errors(now_gradient, now.slope)[0, 0]

    def forecast(gap: float) -> tuple[float, ...]:
        """A row of the table, for a true log ratio that is `gap` above the null."""
        ratio = math.exp(log_null + gap)
        future = _TimeAtRisk.expect(to_come, ratio * cumulative)
        psi, variance, slope, more_gradient = (future.gains(t).sum(axis=(0, 1)) for t in terms)
        final_psi, final_slope = psi + (now.observed - now.expected)[0], now.slope + slope
        shared = shared_errors(now_gradient + more_gradient, final_slope)[0, 0]
        sd = math.sqrt(now.by_exposure[0, 0] + variance + shared)

        # The shared variance grows with the square of the slope.
        weights = np.array([1.0, -critical / (2 * sd), -critical * shared / (sd * final_slope[0])])
        deciding = PatientValue.combine(weights, [terms.psi, terms.variance, terms.slope])
        if to_come.events is not None:
            # Each event brings the end forward, by the time in which one is expected.
            per_event = future.gains(deciding).sum() / to_come.events
            deciding = deciding._replace(jump=deciding.jump - per_event)
        effects = future.event_effects(deciding)
        by_chance = np.sum(future.patients * future.hazard * effects**2)

        # At the true ratio the present sum is all error, which tells of the reference's.
        true = user_contrast(outcome, math.log(outcome.spec.null_ratio) + gap)
        exposed = future.patients * effects
        in_parameters = ratio * np.tensordot(exposed, np.diff(gradient, axis=0), 2)
        errors = shared_errors(
            np.vstack([np.asarray(true.gradient), in_parameters]),
            np.append(true.slope, np.sum(exposed * future.hazard)),
        )
        regression = errors[0, 1] / (true.by_exposure[0, 0] + errors[0, 0] + TINY)
        mean = final_psi + regression * (true.observed - true.expected)[0]
        spread = math.sqrt(max(by_chance + errors[1, 1] - regression * errors[0, 1], TINY))
        null_share = (now.slope[0] / final_slope[0]) ** 2 * sd**2 / now_variance
        # The mean is conditional on the data already, so no part of it is left to their Z.
        return mean / sd, spread / sd, 0.0, 0.0, null_share

    return _tabulate_forecast(forecast, outcome.spec.null_ratio, to_come)


def _tabulate_forecast(
    forecast: Callable[[float], tuple[float, ...]], null_ratio: float, to_come: FollowUpToCome
) -> TabulatedForecast:
    mean, sd, slope, true_share, null_share = np.transpose([forecast(gap) for gap in _TABULATED])
    return TabulatedForecast(
        log_ratios=math.log(null_ratio) + _TABULATED,
        mean=mean,
        sd=sd,
        slope=slope,
        true_share=true_share,
        null_share=null_share,
        shares=to_come.shares,
        assumed=to_come.assumed,
    )
