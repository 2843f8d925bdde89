"""A plan for the test of survival at a published time, which is all that is known of the controls.

The reference's constant hazard serves only to say how many patients are censored before that time,
and how precise a median is.
"""

import functools
import math
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np

from .._data import Cohort
from .._inference import Spec, analyse
from .._models import ParametricReference
from .._protocol import Milestone
from .._runtime import Array, compile_kernel, namespace, to_numpy
from .._simulation import Scenario, ScenarioDraws, longest_follow_up
from .distribution import Distribution
from .plan import Plan
from .quadrature import NoEvents, midpoints, still_observed

WITH_A_SHAPE = (
    "To assume a curve, give the reference a shape= (--shape), which is 1 for a constant hazard."
)
# The Kaplan-Meier curve may not reach the time if fewer patients are expected to be followed to it.
_FEWEST_AT_RISK = 3
_BATCH = 1000


@dataclass(frozen=True, eq=False)
class MilestonePlan(Plan):
    @property
    def reference(self) -> None:
        """No curve is estimated. The controls' error is that of the published figure."""

    @property
    def milestone(self) -> Milestone:
        milestone = self.curve.scope.milestone
        assert milestone is not None
        return milestone

    @property
    def n_control(self) -> float:
        return self.curve.n_controls

    @property
    def control_size(self) -> float:
        """The patients whose plain proportion would be as precise as the published survival."""
        _, survival, variance, log_median_se = self.milestone
        return (1 / survival - 1) / (max(variance, log_median_se**2) * math.log(survival) ** 2)

    @property
    def control_events(self) -> float:
        return self.control_size * (1 - self.milestone.survival)

    @property
    def period(self) -> tuple[float, float]:
        time, horizon = self.milestone.time, longest_follow_up(self.setting.trial)
        if horizon < time:
            raise NoEvents(
                f"The trial follows its patients up to time {horizon:.4g}, but all that is known "
                f"of the controls is their survival at {time:.4g}. Follow it for longer. "
                + WITH_A_SHAPE
            )
        return 0.0, time

    @functools.cached_property
    def _trial(self) -> tuple[float, float, float]:
        """Its survival then; and for each patient, its effective size and those still at risk."""
        grid = self.grid
        surviving, observed = np.exp(-grid.own[:, 0]), still_observed(grid, None)
        survival = surviving[-1]
        # Greenwood's formula, at the expected numbers at risk.
        variance = survival**2 * (np.diff(1 / surviving) / midpoints(observed)).sum()
        return survival, survival * (1 - survival) / variance, survival * observed[-1]

    def require_events(self, n: float | None = None, more_controls: float = 1.0) -> None:
        super().require_events(n, more_controls)
        if (at_risk := (n or self.scenario.n_trial) * self._trial[2]) < _FEWEST_AT_RISK:
            raise NoEvents(
                f"Only {at_risk:.2g} patients are expected to be still at risk at the published "
                f"time, {self.milestone.time:.4g}, so the trial's survival then may be unknown. "
                f"Use more patients or longer follow-up. {WITH_A_SHAPE}"
            )

    @property
    def smallest_trial(self) -> int:
        at_risk = max(self._trial[2], 1e-300)
        return max(super().smallest_trial, math.ceil(min(_FEWEST_AT_RISK / at_risk, 10**6)))

    def final_distribution(self, n: float, more_controls: float) -> Distribution:
        """That of the signed root for two proportions, by the delta method on their arcsines."""
        survival, per_patient, _ = self._trial
        sizes = np.array([self.control_size * more_controls, n * per_patient])
        expected, log_null = (
            np.array([self.milestone.survival, survival]),
            math.log(self.null_ratio),
        )
        root = _signed_root(expected, sizes, log_null)
        errors = np.eye(2)[1:] if self.conditional else np.eye(2)
        above, below = (
            np.array([_signed_root(_varied(expected, sizes, x), sizes, log_null) for x in steps])
            for steps in (errors, -errors)
        )
        variance = np.sum((above - below) ** 2) / 4
        # Variation between studies, as a share of the variance of the log hazard ratio.
        gap = math.log(math.log(expected[1]) / math.log(expected[0])) - log_null
        precision = 1 / np.sum((1 / expected - 1) / (sizes * np.log(expected) ** 2))
        inflation = self.setting.study_sd**2 * ((root / gap) ** 2 if abs(gap) > 0.01 else precision)
        sd = math.sqrt((variance + inflation) / (1 + inflation))
        return Distribution(root / math.sqrt(1 + inflation), sd, 0.0)

    def second_order_power(self, *, correct: bool = True) -> float:
        """The test has no uncorrected form."""
        return self.power() if correct else math.nan

    def simulated(self) -> Scenario:
        return self.scenario

    def simulate_z(self, runs: int, seed: int) -> np.ndarray:
        """Unless the plan is conditional, each run also draws the published survival anew."""
        draws = ScenarioDraws(self.scenario, seed, padded=True)
        errors = np.random.default_rng(seed).standard_normal(runs + _BATCH) * (not self.conditional)
        spec, batches = self.spec.replace(t_max=None), []
        for start in range(0, runs, _BATCH):
            _, trials = draws(np.arange(start, start + _BATCH, dtype=np.uint64))
            batch = errors[start : start + _BATCH]
            batches.append(to_numpy(_test(spec, draws.truth, trials, self.control_size, batch)))
        return np.concatenate(batches)[:runs]


def _signed_root(survival: np.ndarray, sizes: np.ndarray, log_ratio: float) -> float:
    """For the controls and the trial, against this log ratio of their cumulative hazards."""
    from scipy.optimize import minimize_scalar
    from scipy.special import rel_entr

    each = np.log(-np.log(survival)) - [0, log_ratio]

    def deviance(log_hazard: float) -> float:
        hazards = np.exp(log_hazard + np.array([0, log_ratio]))
        alive, dead = np.exp(-hazards) + 1e-300, -np.expm1(-hazards)
        return 2 * sizes @ (rel_entr(survival, alive) + rel_entr(1 - survival, dead))

    bounds = each.min() - 1e-9, each.max() + 1e-9
    least = minimize_scalar(deviance, bounds=bounds, options={"xatol": 1e-9}).fun
    return math.copysign(math.sqrt(max(least, 0.0)), each[1] - each[0])


def _varied(survival: Array | float, size: Array | float, errors: Array) -> Array:
    """An estimate from this many patients that is off by `errors` standard errors."""
    xp = namespace(survival, errors)
    angle = xp.arcsin(xp.sqrt(survival)) + errors / (2 * xp.sqrt(size))
    return xp.sin(xp.clip(angle, 1e-4, np.pi / 2 - 1e-4)) ** 2


@compile_kernel(static=0)
def _test(
    spec: Spec, reference: ParametricReference, trials: Cohort, size: Array, errors: Array
) -> Array:
    def replicate(trial: Cohort, error: Array) -> Array:
        outcome = analyse(spec, reference, trial)
        fitted = outcome.counts.fitted
        published = _varied(fitted.survival[0], size, error)
        drawn = fitted._replace(survival=jnp.stack([published, fitted.survival[1]]))
        return outcome._replace(counts=outcome.counts._replace(fitted=drawn)).test().z

    return jax.vmap(replicate)(trials, errors)
