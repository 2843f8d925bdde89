"""Plans for the test of survival at one time, which compares two proportions.

The trial's Kaplan-Meier estimate counts as a proportion of the size that Greenwood's variance
implies, and the reference's survival as one of the size that its own variance implies. The mean of
Z is the signed root of their likelihood ratio at the true values, and its variance follows by the
delta method on the arcsine scale, where that of a proportion is constant.
"""

import abc
import functools
import math
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._data import Cohort
from .._inference import KNOWN_SURVIVAL_SIZE, Spec, analyse
from .._models import ParametricReference
from .._protocol import Milestone
from .._runtime import Array, compile_kernel, namespace, to_numpy
from .._simulation import MAX_PATIENTS, Scenario, ScenarioDraws, longest_follow_up
from .._util import Note, option
from .distribution import ZDistribution
from .plan import Plan
from .quadrature import TINY, TooFewEvents, midpoints

# The Kaplan-Meier curve may not reach the time if fewer patients are expected to be followed to it.
_FEWEST_AT_RISK = 3
_BATCH = 1000


def suggest_shape() -> str:
    """The remedy for whatever needs more than one published figure."""
    return (
        f"To assume a curve, give the reference a {option('shape')}, which is 1 for a constant "
        "hazard."
    )


class _TrialSurvival(NamedTuple):
    """The trial at the milestone.

    Attributes:
        effective_share: Its effective size, for each of its patients.
        at_risk: The chance that a patient is still at risk then.
        chance_share: The share of Greenwood's variance that is left in the comparison. The rest
            comes from the patients' covariates, which move the reference's survival as well.
    """

    survival: float
    effective_share: float
    at_risk: float
    chance_share: float


@dataclass(frozen=True, eq=False)
class MilestonePlan(Plan):
    """A subclass says what is known of the controls at the milestone."""

    @property
    @abc.abstractmethod
    def milestone_time(self) -> float: ...

    @property
    @abc.abstractmethod
    def control_survival(self) -> float: ...

    @property
    @abc.abstractmethod
    def control_size(self) -> float:
        """The patients whose plain proportion would be as precise as `control_survival`."""

    def _suggest_remedy(self) -> str:
        """What else can be done if the trial does not reach the milestone."""
        return "Or test at an earlier time."

    @property
    def control_events(self) -> float:
        return self.control_size * (1 - self.control_survival)

    @property
    def period(self) -> tuple[float, float]:
        time, horizon = self.milestone_time, longest_follow_up(self.setting.trial)
        if horizon < time:
            raise TooFewEvents(
                f"The trial follows its patients up to time {horizon:.4g}, but their survival is "
                f"tested at {time:.4g}. Follow it for longer. {self._suggest_remedy()}"
            )
        return 0.0, time

    @functools.cached_property
    def _trial(self) -> _TrialSurvival:
        grid = self.grid
        surviving = np.exp(-grid.truth) @ grid.shares
        uncensored, survival = grid.uncensored() @ grid.shares, surviving[-1]
        # Greenwood's formula, at the expected numbers at risk.
        variance = survival**2 * (np.diff(1 / surviving) / midpoints(uncensored)).sum()
        in_trial = np.exp(-grid.truth[-1]) - survival
        by_reference = np.exp(-grid.reference[-1]) - np.exp(-grid.reference[-1]) @ grid.shares
        explained = grid.shares @ (in_trial**2 - (in_trial - by_reference) ** 2)
        return _TrialSurvival(
            survival=survival,
            effective_share=survival * (1 - survival) / variance,
            at_risk=survival * uncensored[-1],
            chance_share=1 - explained / variance,
        )

    def require_events(self, n: float | None = None, more_controls: float = 1.0) -> None:
        super().require_events(n, more_controls)
        at_risk = (n or self.scenario.n_trial) * self._trial.at_risk
        if at_risk < _FEWEST_AT_RISK:
            raise TooFewEvents(
                f"Only {at_risk:.2g} patients are expected to be still at risk at time "
                f"{self.milestone_time:.4g}, so the trial's survival then may be unknown. Use more "
                f"patients or longer follow-up. {self._suggest_remedy()}"
            )

    @property
    def smallest_trial(self) -> int:
        to_reach_it = min(_FEWEST_AT_RISK / max(self._trial.at_risk, TINY), MAX_PATIENTS)
        return max(super().smallest_trial, math.ceil(to_reach_it))

    def final_distribution(self, n: float, more_controls: float = 1.0) -> ZDistribution:
        # Each array has the controls first, and then the trial.
        sizes = np.array([self.control_size * more_controls, n * self._trial.effective_share])
        survival = np.array([self.control_survival, self._trial.survival])
        log_null = math.log(self.null_ratio_to_curve)

        def root_with(errors: np.ndarray) -> float:
            return _signed_root(_perturb(survival, sizes, errors), sizes, log_null)

        root = _signed_root(survival, sizes, log_null)
        varying = np.diag([0.0 if self.conditional else 1.0, math.sqrt(self._trial.chance_share)])
        variance = sum(((root_with(error) - root_with(-error)) / 2) ** 2 for error in varying)

        # Variation between studies counts as a share of the variance of the log hazard ratio.
        gap = math.log(math.log(survival[1]) / math.log(survival[0])) - log_null
        if abs(gap) > 0.01:
            precision = (root / gap) ** 2
        else:
            precision = 1 / np.sum((1 / survival - 1) / (sizes * np.log(survival) ** 2))
        inflation = self.setting.study_sd**2 * precision
        return ZDistribution(
            mean=root / math.sqrt(1 + inflation),
            sd=math.sqrt((variance + inflation) / (1 + inflation)),
            study=self.setting.effect,
        )


@dataclass(frozen=True, eq=False)
class SurvivalPlan(MilestonePlan):
    """For a curve, whose mean over the trial's patients is tested at the requested `t_max`."""

    @property
    def milestone_time(self) -> float:
        assert self.requested.t_max is not None
        return self.requested.t_max

    @functools.cached_property
    def spec(self) -> Spec:
        return self.requested.replace(between_study_sd=self.scenario.between_study_sd)

    @functools.cached_property
    def _expected(self) -> tuple[float, np.ndarray]:
        """The controls' survival, and its gradient."""
        grid, ratio = self.grid, self.null_ratio_to_curve
        surviving = grid.shares * np.exp(-grid.reference[-1] / ratio)
        return float(surviving.sum()), -surviving @ grid.gradient[-1] / ratio

    @functools.cached_property
    def _variance(self) -> float:
        survival, gradient = self._expected
        if self.curve_error is None:
            return 0.0
        return float(self.curve_error.covariance(gradient[None], size=survival)[0, 0])

    @property
    def control_survival(self) -> float:
        return self._expected[0]

    @property
    def control_size(self) -> float:
        binomial = self.control_survival * (1 - self.control_survival)
        return min(binomial / (self._variance + TINY), KNOWN_SURVIVAL_SIZE)

    def equivalent_controls(self) -> float:
        assert self.curve_error is not None
        return self.curve_error.count_equivalent_controls(self._expected[1], self._variance)

    def simulation_test(self) -> tuple[Scenario, Spec]:
        scenario, spec = super().simulation_test()
        return scenario, spec.replace(t_max=self.milestone_time)

    def diagnose(self) -> list[Note]:
        time, trial, controls = self.milestone_time, self._trial.survival, self.control_survival
        text = (
            f"The trial's survival is tested at time {time:.4g} alone. It is taken to be "
            f"{trial:.1%} then, against the controls' {controls:.1%}."
        )
        return [Note("milestone", text, time=time, trial=float(trial), controls=controls)]


@dataclass(frozen=True, eq=False)
class PublishedFigurePlan(MilestonePlan):
    """For a published median or rate, which is all that is known of the controls.

    The reference's constant hazard serves only to say how many patients are censored before that
    time, and how precise a median is.
    """

    @property
    def curve_error(self) -> None:
        """No curve is estimated. The controls' error is that of the published figure."""

    @property
    def n_control(self) -> float:
        return self.curve.n_controls

    @property
    def _figure(self) -> Milestone:
        figure = self.curve.scope.milestone
        assert figure is not None
        return figure

    @property
    def milestone_time(self) -> float:
        return self._figure.time

    @property
    def control_survival(self) -> float:
        return self._figure.survival

    @property
    def control_size(self) -> float:
        figure = self._figure
        log_variance = max(figure.variance, figure.log_median_se**2)
        return (1 / figure.survival - 1) / (log_variance * math.log(figure.survival) ** 2)

    def _suggest_remedy(self) -> str:
        return suggest_shape()

    def diagnose(self) -> list[Note]:
        text = (
            f"The trial's survival is tested at time {self.milestone_time:.4g} alone. Only to "
            "plan, the controls' hazard until then is taken to be constant."
        )
        return [Note("milestone", text, time=self.milestone_time)]

    def simulation_scenario(self) -> Scenario:
        return self.scenario

    def simulate_z(self, runs: int, seed: int) -> np.ndarray:
        """Unless the plan is conditional, each run also draws the published survival anew."""
        draws, spec = ScenarioDraws(self.scenario, seed, padded=True), self.spec.replace(t_max=None)
        errors = np.random.default_rng(seed).standard_normal(runs + _BATCH)
        if self.conditional:
            errors = np.zeros_like(errors)
        batches = []
        for start in range(0, runs, _BATCH):
            _, trials = draws(np.arange(start, start + _BATCH, dtype=np.uint64))
            of_batch = errors[start : start + _BATCH]
            z = _test_against_redrawn(spec, draws.truth, trials, self.control_size, of_batch)
            batches.append(to_numpy(z))
        return np.concatenate(batches)[:runs]


def _signed_root(survival: np.ndarray, sizes: np.ndarray, log_ratio: float) -> float:
    """Of the likelihood ratio for two proportions, against this log ratio of their Λ."""
    from scipy.optimize import minimize_scalar
    from scipy.special import rel_entr

    offsets = np.array([0, log_ratio])
    # The controls' log Λ that each cohort alone implies. The joint estimate lies between them.
    implied = np.log(-np.log(survival)) - offsets

    def deviance(log_cumulative: float) -> float:
        cumulative = np.exp(log_cumulative + offsets)
        alive, dead = np.exp(-cumulative) + TINY, -np.expm1(-cumulative)
        return 2 * sizes @ (rel_entr(survival, alive) + rel_entr(1 - survival, dead))

    bounds = implied.min() - 1e-9, implied.max() + 1e-9
    least = minimize_scalar(deviance, bounds=bounds, options={"xatol": 1e-9}).fun
    return math.copysign(math.sqrt(max(least, 0.0)), implied[1] - implied[0])


def _perturb(survival: Array | float, size: Array | float, errors: Array) -> Array:
    """An estimate from this many patients that is off by `errors` standard errors."""
    xp = namespace(survival, errors)
    angle = xp.arcsin(xp.sqrt(survival)) + errors / (2 * xp.sqrt(size))
    return xp.sin(xp.clip(angle, 1e-4, np.pi / 2 - 1e-4)) ** 2


@compile_kernel(static=0)
def _test_against_redrawn(
    spec: Spec, reference: ParametricReference, trials: Cohort, size: Array, errors: Array
) -> Array:
    def test(trial: Cohort, error: Array) -> Array:
        outcome = analyse(spec, reference, trial)
        proportions = outcome.counts.fitted
        published, observed = proportions.survival
        redrawn = jnp.stack([_perturb(published, size, error), observed])
        counts = outcome.counts._replace(fitted=proportions._replace(survival=redrawn))
        return outcome._replace(counts=counts).test().z

    return jax.vmap(test)(trials, errors)
