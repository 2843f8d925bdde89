"""A scenario with the test that will judge it, and that test's power."""

import dataclasses
import functools
import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from .._family.curve import reference_of
from .._family.uncertainty import StudyEffect
from .._inference.method import Spec
from .._simulation.scenario import MAX_PATIENTS, Scenario, Setting, setting_of
from .controls import Controls, controls_of
from .distribution import Cumulants, Distribution, Sums, rejection_rate, second_order, wu_2015
from .estimation_error import EstimationError
from .quadrature import Grid, NoEvents, at_outcomes, outcomes, tabulate


class Analysis(NamedTuple):
    """What one patient contributes to an analysis at one calendar time."""

    observed: float
    expected: float
    gradient: np.ndarray
    relative_variance: float
    # V2 changes with the trial's Σ ∇Λ as the square of its product with this.
    direction: np.ndarray
    cumulants: Cumulants
    controls: EstimationError | None
    study: StudyEffect | None
    steepness: float

    def sums(self, n: float, more_controls: float = 1.0) -> Sums:
        """For `n` patients, and `more_controls` times the controls."""
        variance, trial = self.relative_variance / more_controls, self.cumulants.over(n)
        return Sums(
            n * self.observed,
            n * self.expected,
            variance,
            trial,
            self.controls,
            self.study,
            self.steepness,
            (1 + self.cumulants.second[1, 1]) / (2 * n),
        )


@dataclass(frozen=True, eq=False)
class Plan:
    scenario: Scenario
    asked: Spec
    # Whether w is not that of `asked`, but the one that the planned censoring implies.
    chooses_w: bool = False
    conditional: bool = False

    @property
    def alpha(self) -> float:
        return self.asked.level

    @property
    def alternative(self) -> str:
        return self.asked.alternative

    @property
    def null_ratio(self) -> float:
        return self.asked.null_ratio

    @functools.cached_property
    def setting(self) -> Setting:
        return setting_of(self.scenario)

    @functools.cached_property
    def w(self) -> float:
        """As asked, or E[δ Λ(X)] / E[δ] under the null hypothesis, to a protocol's two digits."""
        if not self.chooses_w:
            return self.asked.w
        seen = outcomes(self.null.grid)
        events = seen.probability * seen.event
        return round(float(events @ seen.cumulative / max(events.sum(), 1e-300)), 2)

    @functools.cached_property
    def spec(self) -> Spec:
        """The test that judges the trial, whether it is real or simulated."""
        own = self.scenario
        return self.asked.replace(
            w=self.w, t_max=own.max_follow_up, between_study_sd=own.between_study_sd
        )

    def changed(self, **changes: Any) -> "Plan":
        return dataclasses.replace(self, scenario=dataclasses.replace(self.scenario, **changes))

    @functools.cached_property
    def null(self) -> "Plan":
        """The null hypothesis. A level is over historical cohorts, however the power is defined."""
        null = self.changed(hazard_ratio=self.null_ratio, trial=None)
        return dataclasses.replace(null, conditional=False)

    @functools.cached_property
    def reference(self) -> Controls | None:
        return controls_of(self.scenario, self.setting)

    @property
    def basis(self) -> str:
        if self.reference is None:
            return "known"
        return "conditional" if self.conditional else "averaged"

    @property
    def follows_wu(self) -> bool:
        return (
            self.reference is None
            and not self.chooses_w
            and self.w == 0
            and not self.setting.effect
        )

    @functools.cached_property
    def grid(self) -> Grid:
        own = self.scenario
        curves = reference_of(own.control), reference_of(own.trial or own.control)
        return tabulate(*curves, self.setting.ratios, self.setting.trial, own.data, self.null_ratio)

    @functools.cached_property
    def final(self) -> Analysis:
        return self.analysis(None)

    def analysis(self, calendar: float | None) -> Analysis:
        seen, reference = outcomes(self.grid, calendar), self.reference
        observed, expected, gradient = (seen.probability @ values for values in seen[1:])
        if not (observed > 0 and expected > 0):
            raise NoEvents("No events are expected in the trial. Follow it for longer.")
        variance = reference.covariance_of(gradient[None], expected)[0, 0] if reference else 0.0
        direction, deciding, controls = 0 * gradient, seen.cumulative, None
        if reference and variance > 0:
            direction = reference.curve.covariance @ gradient / variance
            deciding = seen.gradient @ direction
            if not self.conditional:
                controls = reference.one.estimation_error(self.grid, calendar)
        values = np.column_stack([seen.event, seen.cumulative, deciding])
        cumulants, relative = Cumulants.of(seen.probability, values), variance / expected**2
        steepness = seen.probability @ (seen.event * (1 - at_outcomes(self.grid.own))) / observed
        errors = cumulants, controls, self.setting.effect, steepness
        return Analysis(observed, expected, gradient, relative, direction, *errors)

    def distribution(self, sums: Sums, correct: bool = True) -> Distribution:
        return second_order(sums, self.w, correct, self.asked.method.name)

    def power(self, n: float | None = None, more_controls: float = 1.0) -> float:
        sums = self.final.sums(n or self.scenario.n_trial, more_controls)
        z = wu_2015(sums) if self.follows_wu else self.distribution(sums)
        return rejection_rate(z, self.alpha, self.alternative)

    def second_order_power(self, *, correct: bool = True) -> float:
        z = self.distribution(self.final.sums(self.scenario.n_trial), correct)
        return rejection_rate(z, self.alpha, self.alternative)

    @property
    def smallest_trial(self) -> int:
        """With under one event to expect, no approximation says anything."""
        return min(math.ceil(1 / min(self.final.observed, self.final.expected)), MAX_PATIENTS)

    def ceiling(self) -> float:
        """The highest power of any trial size. It need not be that of the largest."""
        sizes = np.geomspace(min(10 * self.smallest_trial, MAX_PATIENTS), MAX_PATIENTS, 40)
        return max(self.power(), *map(self.power, sizes))

    def simulated(self) -> Scenario:
        """The scenario whose simulation has this power."""
        own, reference = self.scenario, self.reference
        if reference is None or self.conditional or own.n_control is not None:
            return own
        # A fit does not say how its controls were censored. These are as informative about E.
        gradient, expected = self.final.gradient, self.final.expected
        one = reference.one.covariance
        n = gradient @ one @ gradient / expected**2 / max(self.final.relative_variance, 1e-300)
        n_control = int(np.clip(np.round(n), 1, MAX_PATIENTS))
        return dataclasses.replace(own, n_control=n_control, control_censoring=reference.censoring)
