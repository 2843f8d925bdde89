"""Conditional power: what is still to come after a look, and the chance that it will be enough.

The look first lays out the follow-up that the final analysis will add. It reduces that to a
forecast, which holds no patient's row and gives the conditional power at any true hazard ratio.
Stops at the looks in between are ignored (Lan, Simon & Halperin 1982), but what they spend is not.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .._data import Cohort, Times
from .._inference import Analysis, Counts
from .._models import ParametricReference
from .._protocol import Contrast
from .._simulation import MAX_PATIENTS
from .._util import InputError, as_column, check_count, check_number, format_number, option_name
from .boundaries import Boundaries, canonical_correlation, to_correlation
from .cox_plan import ControlsInHand, CoxPlan
from .look_summary import CountsSummary, LookSummary
from .plan import Period, Plan
from .quadrature import TINY, midpoints, share_enrolled
from .risk_sets import count_risk_sets, expect_cox

# From the correlation of the looks so far and to come, to the last bound for efficacy.
LastBound = Callable[[np.ndarray], float]

# The cells of each patient's follow-up to come, and the bins in which their hazard is summed.
_CELLS, _BINS = 32, 20
_COX_CELLS = 48
# These many stand in for the patients yet to enter.
_ENTRANTS, _ENTRANTS_WITH_COVARIATES = 32, 512
# Beyond this much further hazard, nobody is left.
_NOBODY_LEFT = 60.0
# The true log hazard ratios of a tabulated forecast, about the null.
_TABULATED = np.sinh(np.linspace(-1, 1, 17) * 2.5) / np.sinh(2.5) * 4
_FARTHEST_LOG_RATIO = 30


class ConditionalPowerInputs(NamedTuple):
    """What the caller knows of the rest of the trial, as `SequentialDesign.look` takes it."""

    remaining: float | None = None
    to_enter: int | None = None
    followed: ArrayLike | None = None

    @property
    def has_any(self) -> bool:
        return any(value is not None for value in self)


class FollowUpToCome(NamedTuple):
    """What the final analysis will add: a row for each present patient, and some for new ones.

    Attributes:
        start, end: Each row's times since entry.
        weights: How many patients each row stands for.
        is_followed: Which of the present patients may go on.
        period: The times that count.
        events: The events still needed, if the trial ends at a count of them.
        shares: The share of the events to come that is before each later look.
        assumed: A sentence on all this.
    """

    start: np.ndarray
    end: np.ndarray
    covariates: np.ndarray | None
    weights: np.ndarray
    is_followed: np.ndarray
    period: Period
    events: int | None
    shares: np.ndarray
    assumed: str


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
        return _forecast_cox(analysis, to_come, plan.scenario.dropout)
    return _forecast_counts(analysis, earlier, to_come, plan.scenario.dropout)


def lay_out_follow_up(
    plan: Plan,
    boundaries: Boundaries,
    analysis: Analysis,
    inputs: ConditionalPowerInputs,
    *,
    number: int,
    period: Period,
) -> FollowUpToCome | None:
    """What comes after look `number`, or None if the final analysis is overdue.

    Unless the `inputs` say otherwise, the patients without an event are still followed, less the
    planned drop-out, and the trial goes on to its planned size and its planned end.
    """
    scenario, trial, times = plan.scenario, analysis.trial, boundaries.times[number - 1 :]
    time, cap = trial.time, min(scenario.max_follow_up or math.inf, period[1])
    followed = np.where(time < cap, _chance_still_followed(plan, analysis, inputs.followed), 0.0)

    remaining, events = times[-1] - _guess_calendar_time(plan, times[0], time.max()), None
    if inputs.remaining is not None:
        remaining = check_number("remaining", inputs.remaining)
        longest = min(time[followed > 0].max(initial=0) + remaining, cap)
        if not isinstance(plan, CoxPlan):
            analysis.reference.check_within(longest, "max_follow_up")
    elif boundaries.event_counts is not None:
        events = boundaries.event_counts[-1] - count_trial_events(analysis)
        # The count decides how much is to come, and this time only how that is spread.
        remaining = max(remaining, (times[-1] - times[0]) / 2) if events > 0 else 0.0
    recruiting = max(remaining - (times[-1] - scenario.accrual), 0.0)
    to_enter = max(scenario.n_trial - len(time), 0) if recruiting else 0
    if inputs.to_enter is not None:
        to_enter = check_count("to_enter", inputs.to_enter, 0, MAX_PATIENTS)
    if remaining <= 0:
        return None

    # New patients are like the present ones, and enter evenly but in no order.
    n_entrants = _ENTRANTS if trial.covariates is None else _ENTRANTS_WITH_COVARIATES
    evenly = (np.arange(n_entrants) + 0.5) / n_entrants
    weights = np.append(followed, np.full(n_entrants, to_enter / n_entrants))
    (kept,) = np.nonzero(weights)
    covariates = None
    if trial.covariates is not None:
        alike = np.random.default_rng(0).permutation((evenly * len(time)).astype(int))
        covariates = np.vstack([trial.covariates, trial.covariates[alike]])[kept]

    planned_events = np.array([plan.null_events_by(calendar) for calendar in times])
    gains = planned_events[1:] - planned_events[0]
    if events is not None:
        wait = f"{events:,} more events"
    else:
        wait = format_number(remaining)
        wait = f"{wait} {scenario.unit}" if scenario.unit else f"a time of {wait}"
    return FollowUpToCome(
        start=np.append(time, np.zeros(n_entrants))[kept],
        end=np.append(time + remaining, remaining - evenly * recruiting)[kept].clip(max=cap),
        covariates=covariates,
        weights=weights[kept],
        is_followed=followed > 0,
        period=(analysis.spec.t_min or 0.0, cap),
        events=events,
        shares=np.append(gains[:-1] / max(gains[-1], TINY), 1.0),
        assumed=(
            f"Conditional power assumes {followed.sum():,.0f} patients still followed, "
            f"{to_enter:,} yet to enter, and {wait} until the final analysis."
        ),
    )


def count_trial_events(analysis: Analysis) -> int:
    """The trial's events in the period that the test counts."""
    trial, (first, last) = analysis.outcome.comparison.trial, analysis.period
    return int(np.sum(trial.event & (trial.time >= first) & (trial.time <= last)))


def _guess_calendar_time(plan: Plan, planned: float, longest: float) -> float:
    """The longest time in the data, unless the look may be on time and the first patients gone."""
    grid = plan.grid
    staying = np.interp(longest * (1 + 1e-6), grid.time, grid.staying @ grid.shares, right=0.0)
    entered_earlier = plan.scenario.n_trial * share_enrolled(plan.setting.trial, planned - longest)
    # If fewer than three should have been followed for longer, it may well be that none is.
    return max(longest, planned) if entered_earlier * staying < 3 else longest


def _chance_still_followed(
    plan: Plan, analysis: Analysis, followed: ArrayLike | None
) -> np.ndarray:
    """For each patient. The data do not say which of the censored were lost."""
    event = analysis.trial.event
    if followed is None:
        lost = plan.scenario.dropout * analysis.outcome.comparison.trial.time.sum()
        return np.where(event, 0.0, max(1 - lost / max(np.sum(~event), 1), 0.0))
    column = as_column("followed", followed)
    if column.shape != event.shape or not np.isin(column, (0, 1)).all():
        raise InputError(
            f"{option_name('followed')} must be True or False for each of the trial's patients."
        )
    return np.where(event, 0.0, column)


def _forecast_counts(
    analysis: Analysis, earlier: Sequence[LookSummary], to_come: FollowUpToCome, dropout: float
) -> HazardForecast:
    curve = analysis.reference
    assert isinstance(curve, ParametricReference)
    preceding, hazard, gradient = _bin_hazard(curve, to_come, dropout)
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
    curve: ParametricReference, to_come: FollowUpToCome, dropout: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The rise of Λ that is to come, in bins: the mean rise before it, its sum and its gradient."""
    hazard, preceding = np.zeros((2, _BINS))
    gradient = np.zeros((_BINS, curve.theta.size))
    if not len(to_come.start):
        return preceding, hazard, gradient
    # Each array is by cell or edge, and then by row.
    edges = _cut_into_cells(to_come)
    covariates = to_come.covariates
    tiled = None if covariates is None else np.tile(covariates, (len(edges), 1))
    cumulative, slopes = curve.cumulative(edges.ravel(), tiled)
    cumulative, slopes = cumulative.reshape(edges.shape), slopes.reshape(*edges.shape, -1)
    before = midpoints(cumulative) - cumulative[0]
    weights = to_come.weights * np.exp(-dropout * (midpoints(edges) - to_come.start))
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


def _forecast_cox(analysis: Analysis, to_come: FollowUpToCome, dropout: float) -> TabulatedForecast:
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
        added = count_risk_sets(later, hazard, edges, future_ratio=ratio, dropout=dropout)
        if to_come.events is not None:
            added = added.scale(to_come.events / max(ratio * added.exposure.sum(), TINY))
        now, final = (
            risk_sets._replace(events=ratio * risk_sets.exposure)
            for risk_sets in (so_far, so_far.join(added))
        )
        null_now = expect_cox(of_controls, now, log_null, study)
        null_final = expect_cox(of_controls, final, log_null, study)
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
