"""A look by the cox test, reduced to what later looks and its results need: no patient's row.

Cox's score has independent increments over looks, although they share the controls. So the looks
are correlated by their information alone, as those of a randomised trial are.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from .._data import Cohort, Times
from .._inference import Analysis, Outcome, score_variance
from .._runtime import Array, namespace
from .boundaries import correlation_by_information
from .cox_plan import ControlsInHand
from .forecast import ToCome
from .risk_sets import expect_cox, observed_risk_sets

# Log hazard ratios about the null, closest where results usually lie.
_TESTED = np.sinh(np.linspace(-1, 1, 41) * 4) / np.sinh(4) * 8
_FORECAST = np.sinh(np.linspace(-1, 1, 17) * 2.5) / np.sinh(2.5) * 4
_CELLS = 48


def cox_information(outcome: Outcome, at: float | None = None) -> Array:
    """V at this log hazard ratio, less what any variation between studies takes from it."""
    likelihood = outcome.counts.fitted.likelihood
    score = score_variance(
        likelihood, likelihood.maximise(outcome.log_ratio(at)), outcome.comparison
    )
    # With sampling weights, the score's variance is not its information.
    variance = (score.controls + score.trial) / score.information**2
    return namespace(variance).where(
        score.information > 0, 1 / (variance + outcome.effect.variance), 0.0
    )


class CoxProfile(NamedTuple):
    """Z and the information as functions of the log hazard ratio. The middle one is the null."""

    log_ratios: np.ndarray
    z: np.ndarray
    information: np.ndarray

    @classmethod
    def of(cls, outcome: Outcome) -> "CoxProfile":
        log_ratios = math.log(outcome.spec.null_ratio) + _TESTED
        z = np.array([float(outcome.test(at).z) for at in log_ratios])
        information = np.array([float(cox_information(outcome, at)) for at in log_ratios])
        return cls(log_ratios, z, information)

    @property
    def null_information(self) -> float:
        return float(self.information[len(self.z) // 2])

    def score(self, z: float | None = None) -> Callable[[float | None], float]:
        """By the log ratio: the look's own Z, or that of data which give `z` at the null."""
        from scipy.interpolate import CubicSpline

        null, ends = self.log_ratios[len(self.z) // 2], self.log_ratios[[0, -1]]
        own = CubicSpline(self.log_ratios, self.z)
        # Z falls by the root of the information for each unit of the log ratio.
        fall = CubicSpline(self.log_ratios, np.sqrt(self.information)).antiderivative()

        def at_ratio(log_ratio: float | None) -> float:
            at = null if log_ratio is None else np.clip(log_ratio, *ends)
            return float(own(at) if z is None else z - (fall(at) - fall(null)))

        return at_ratio


class CoxFuture(NamedTuple):
    """What the final analysis can expect at some true log hazard ratios."""

    log_ratios: np.ndarray
    # Of its Z, if the data so far were just as that ratio implies.
    mean: np.ndarray
    sd: np.ndarray
    # The change in that mean for each unit of the present Z at the true ratio.
    slope: np.ndarray
    # The present share of its information, at the true ratio and at the null.
    true_share: np.ndarray
    null_share: np.ndarray
    # Of the events to come, those before each later look.
    shares: np.ndarray
    assumed: str


def cox_future(
    controls: ControlsInHand, analysis: Analysis, to_come: ToCome, dropout: float
) -> CoxFuture:
    outcome, hazard, basis = analysis.outcome, controls.hazard, analysis.reference.basis
    assert controls.rows is not None

    def plain(columns: np.ndarray | None) -> np.ndarray | None:
        return columns if basis is None or columns is None else basis.untransform(columns)

    last = min(controls.rows.time.max(), to_come.cap)
    steps = np.linspace(0, 1, _CELLS + 1)
    edges = np.union1d(last * steps, np.quantile(controls.rows.time, steps).clip(max=last))
    of_controls = observed_risk_sets(controls.rows, hazard, edges)
    trial = analysis.trial.replace(covariates=plain(analysis.trial.covariates))
    # Those still followed are not censored: their rows go on below.
    so_far = observed_risk_sets(trial.replace(event=trial.event | to_come.followed), hazard, edges)
    later = Cohort(
        times=Times.of(to_come.end),
        event=np.zeros(len(to_come.end), bool),
        weight=to_come.weights,
        entry_times=Times.of(to_come.start),
        covariates=plain(to_come.columns),
    )
    study, log_null = outcome.effect, float(outcome.log_ratio())

    def forecast(gap: float) -> tuple[float, ...]:
        ratio = math.exp(log_null + gap)
        in_all = so_far.plus(observed_risk_sets(later, hazard, edges, ratio, dropout))
        cohorts = [x._replace(events=ratio * x.exposure) for x in (so_far, in_all)]
        (now, final), (true_now, true_final) = (
            [expect_cox(of_controls, cohort, at, study) for cohort in cohorts]
            for at in (log_null, log_null + gap)
        )
        slope = gap * math.sqrt(true_final.information) / final.mean if gap else 1.0
        true_share = true_now.information / true_final.information
        return final.mean, final.sd, slope, true_share, now.information / final.information

    columns = np.transpose([forecast(gap) for gap in _FORECAST])
    log_ratios = math.log(outcome.spec.null_ratio) + _FORECAST
    return CoxFuture(log_ratios, *columns, shares=to_come.shares, assumed=to_come.assumed)  # type: ignore[misc]


def cox_conditional_power(
    profiles: Sequence[CoxProfile],
    future: CoxFuture,
    ratio: float,
    last_bound: Callable[[np.ndarray], float],
) -> float:
    """At the true ratio, the score still to come is normal and independent of that so far."""
    from scipy.interpolate import CubicSpline
    from scipy.special import ndtr

    at = np.clip(math.log(ratio), *future.log_ratios[[0, -1]])
    columns = future.mean, future.sd, future.slope, future.true_share, future.null_share
    mean, sd, slope, *shares = CubicSpline(future.log_ratios, np.transpose(columns))(at)
    true_share, null_share = np.clip(shares, 1e-9, 1 - 1e-9)
    so_far = [profile.null_information for profile in profiles]
    later = so_far[-1] * (1 + future.shares * (1 / null_share - 1))
    bound = last_bound(correlation_by_information(np.append(so_far, later)))
    mean += slope * math.sqrt(true_share) * profiles[-1].score()(at)
    return float(ndtr((bound - mean) / (sd * math.sqrt(1 - true_share))))
