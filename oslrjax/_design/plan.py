"""A scenario with the test that will judge it, and that test's power."""

import dataclasses
import functools
import math
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np

from .._data import Cohort
from .._inference import Spec
from .._models import ParametricReference, reference_of
from .._protocol import StudyEffect, find_study_counts, find_supported_period
from .._simulation import (
    MAX_PATIENTS,
    Censoring,
    Scenario,
    Setting,
    StepFunction,
    derive_setting,
    longest_follow_up,
)
from .controls import Controls, controls_of, last_at_risk
from .distribution import Cumulants, Distribution, Sums, rejection_rate, second_order, wu_2015
from .estimation_error import EstimationError
from .period import covered_period, expected_life_table, expected_rows, supported_by
from .quadrature import Grid, NoEvents, at_outcomes, control_grid, outcomes, tabulate

# Controls that are worth fewer events are beyond an expansion in their error.
LEAST_CONTROL_EVENTS = 2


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
    """For a test of O against E. Other tests have subclasses."""

    scenario: Scenario
    asked: Spec
    # Whether w is not that of `asked`, but the one that the planned censoring implies.
    chooses_w: bool = False
    conditional: bool = False
    # `counted_period`, if it is not to follow the scenario: that of a saved design, for one.
    fixed_period: tuple[float, float] | None = None

    @property
    def alpha(self) -> float:
        return self.asked.level

    @property
    def alternative(self) -> str:
        return self.asked.alternative

    @property
    def null_ratio(self) -> float:
        return self.asked.null_ratio

    @property
    def method(self) -> str:
        return self.asked.method.name

    @property
    def has_safeguards(self) -> bool:
        """Whether the test keeps to the controls' period, and its bounds to the level."""
        return self.method in ("default", "cox")

    @property
    def has_named_statistic(self) -> bool:
        """Whether the user chose the statistic for O and E, which then is used as it is."""
        return self.method in ("asymptotic", "signed_root", "calibrated")

    @functools.cached_property
    def setting(self) -> Setting:
        return derive_setting(self.scenario)

    @functools.cached_property
    def w(self) -> float:
        """As asked, or E[δ Λ(X)] / E[δ] under the null hypothesis, to a protocol's two digits."""
        if not self.chooses_w:
            return self.asked.w
        seen = outcomes(self.null.grid)
        events = seen.probability * seen.event
        return round(float(events @ seen.cumulative / max(events.sum(), 1e-300)), 2)

    @property
    def w_of_correlation(self) -> float:
        return self.w if self.method == "asymptotic" else 0.0

    @functools.cached_property
    def spec(self) -> Spec:
        """The test that judges the trial, whether it is real or simulated."""
        scenario = self.scenario
        return self.asked.replace(
            w=self.w, t_max=scenario.max_follow_up, between_study_sd=scenario.between_study_sd
        )

    @functools.cached_property
    def typical_ratio(self) -> float:
        """Of a typical study's hazard to the pooled curve's. The test's ratios are to it."""
        studies = find_study_counts(reference_of(self.scenario.control))
        if studies is None or self.scenario.between_study_sd is not None:
            return 1.0
        return math.exp(studies.effect(self.setting.mix).shift)

    @property
    def curve(self) -> ParametricReference:
        """The controls' true curve."""
        return reference_of(self.scenario.control)

    @functools.cached_property
    def control_period(self) -> tuple[float, float]:
        """The first and the last time at which controls are at risk; infinite if it is unknown."""
        setting = self.setting
        if (n := self.scenario.n_control) is not None:
            return 0.0, last_at_risk(self.curve, setting.controls, setting.control_patients, n)
        return covered_period(self.curve)

    @functools.cached_property
    def counted_period(self) -> tuple[float, float]:
        """The times since entry that the test counts, however long the trial is followed."""
        if self.fixed_period is not None:
            return self.fixed_period
        if not self.has_safeguards:
            return 0.0, math.inf
        if self.method == "cox" or self.n_control is None:
            return self.control_period
        if (n := self.scenario.n_control) is None:
            return supported_by(self.curve, self.trial_rows())
        grid = control_grid(self.curve, self.setting.controls, self.setting.control_patients)
        table = expected_life_table(expected_rows(grid, n), self.control_period[1])
        first, last = find_supported_period(table, self.trial_rows())
        return float(first), float(last)

    @property
    def period(self) -> tuple[float, float]:
        """The part of the trial's planned follow-up that the test counts."""
        first, last = self.counted_period
        return first, min(last, longest_follow_up(self.setting.trial))

    def trial_rows(self, calendar: float | None = None) -> Cohort:
        """The trial that can be expected at a look or at the end, in all its follow-up."""
        return expected_rows(self._tabulate(self.setting.trial), self.scenario.n_trial, calendar)

    def spec_within(self, period: tuple[float, float]) -> Spec:
        """The test, held to this period whatever the trial's data. All its looks must share one."""
        # The cox test keeps to the controls' rows by itself.
        if self.method != "default":
            return self.spec
        last = min(period[1], self.scenario.max_follow_up or math.inf)
        return self.spec.replace(t_min=period[0], t_max=last if last < math.inf else None)

    def changed(self, **changes: Any) -> Self:
        return dataclasses.replace(self, scenario=dataclasses.replace(self.scenario, **changes))

    @functools.cached_property
    def null(self) -> Self:
        """The null hypothesis. A level is over historical cohorts, however the power is defined."""
        null = self.changed(hazard_ratio=self.null_ratio, trial=None)
        return dataclasses.replace(null, conditional=False, fixed_period=self.counted_period)

    @functools.cached_property
    def reference(self) -> Controls | None:
        return controls_of(self.scenario, self.setting)

    @property
    def n_control(self) -> float | None:
        """None for a known curve, and NaN if a publication does not say."""
        return None if self.reference is None else self.reference.n

    @property
    def control_events(self) -> float:
        """How many events the controls are worth to this trial."""
        variance = self.final.relative_variance
        return 1 / variance if variance > 0 else math.inf

    @property
    def basis(self) -> str:
        if self.n_control is None:
            return "known"
        return "conditional" if self.conditional else "averaged"

    @property
    def follows_wu(self) -> bool:
        return (
            self.method == "asymptotic"
            and self.reference is None
            and not self.chooses_w
            and self.w == 0
            and not self.setting.effect
        )

    @functools.cached_property
    def grid(self) -> Grid:
        censoring = self.setting.trial
        if (entry := self.control_period[0]) >= (horizon := longest_follow_up(censoring)):
            raise NoEvents(
                f"The trial follows its patients from time 0 to {horizon:.4g}, but no control was "
                f"at risk before the first entry, at {entry:.4g}. A design counts time from "
                "enrolment, so fit the controls on that scale, from a like moment in their illness."
            )
        first, last = self.period
        if last < horizon:
            censoring = dataclasses.replace(censoring, max_follow_up=last)
        return self._tabulate(censoring, first)

    def _tabulate(self, censoring: Censoring, first: float = 0.0) -> Grid:
        scenario, truth, ratios = self.scenario, self.curve, self._ratios_to_curve
        if scenario.trial is not None:
            truth = reference_of(scenario.trial)
        null_ratio = self.null_ratio * self.typical_ratio
        return tabulate(self.curve, truth, ratios, censoring, scenario.data, null_ratio, first)

    @property
    def _ratios_to_curve(self) -> StepFunction:
        factor = self.typical_ratio if self.scenario.trial is None else 1.0
        return tuple((start, factor * ratio) for start, ratio in self.setting.ratios)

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

    def distribution(self, sums: Sums) -> Distribution:
        return second_order(sums, self.w, method=self.method)

    def require_events(self, n: float | None = None, more_controls: float = 1.0) -> None:
        """Refuse cohorts with so few events that no approximation says anything."""
        events = (n or self.scenario.n_trial) * max(self.final.observed, self.final.expected)
        controls = more_controls * self.control_events
        if events < 1 - 1e-9:
            shortfall = f"The trial expects only {events:.2g} events"
        elif controls < LEAST_CONTROL_EVENTS:
            shortfall = f"For this trial the controls are worth only {controls:.2g} events"
        else:
            return
        remedy = "Use more patients or longer follow-up, and check the unit of time."
        if dropout := self.scenario.dropout:
            remedy += (
                f" dropout is a hazard: at {dropout:g}, half the patients are lost by time "
                f"{math.log(2) / dropout:.3g}."
            )
        raise NoEvents(f"{shortfall}, which give it next to no power. {remedy}")

    def power(self, n: float | None = None, more_controls: float = 1.0) -> float:
        """With `n` patients in the same accrual time, and `more_controls` times the controls."""
        self.require_events(n, more_controls)
        z = self.final_distribution(n or self.scenario.n_trial, more_controls)
        return rejection_rate(z, self.alpha, self.alternative)

    def final_distribution(self, n: float, more_controls: float) -> Distribution:
        sums = self.final.sums(n, more_controls)
        return wu_2015(sums) if self.follows_wu else self.distribution(sums)

    def second_order_power(self, *, correct: bool = True) -> float:
        sums = self.final.sums(self.scenario.n_trial)
        # The test without V2 is the paper's.
        z = self.distribution(sums) if correct else second_order(sums, self.w, correct=False)
        return rejection_rate(z, self.alpha, self.alternative)

    @property
    def smallest_trial(self) -> int:
        """With under one event to expect, no approximation says anything."""
        return min(math.ceil(1 / min(self.final.observed, self.final.expected)), MAX_PATIENTS)

    def ceiling(self) -> float:
        """The highest power of any trial size. It need not be that of the largest."""
        sizes = np.geomspace(min(10 * self.smallest_trial, MAX_PATIENTS), MAX_PATIENTS, 40)
        return max(map(self.power, [*sizes, max(self.scenario.n_trial, self.smallest_trial)]))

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

    def simulated_test(self) -> tuple[Scenario, Spec]:
        """What to draw and how to test it, with every ratio taken to the curve itself."""
        scenario = dataclasses.replace(self.simulated(), hazard_ratio=self._ratios_to_curve)
        # The scenario has the cap on follow-up.
        spec = self.spec.replace(t_max=None, null_ratio=self.null_ratio * self.typical_ratio)
        if self.has_safeguards and self.scenario.n_control is None:
            # Controls that stand in for those in hand do not cover quite the same period.
            first, last = self.period
            spec = spec.replace(t_min=first or None, t_max=last)
        return scenario, spec
