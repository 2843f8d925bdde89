"""A plan: a scenario with the test that will judge it.

This base class knows what does not depend on the test: the period that is counted, the events that
can be expected, and how to simulate the trial. A subclass for each kind of test adds the
distribution of its Z. Plans are immutable, and a search makes a new one for each size that it
tries.
"""

import abc
import dataclasses
import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from .._data import Cohort, apply_weights
from .._inference import Spec
from .._models import CurveReference, ParametricReference, reference_of
from .._protocol import (
    LifeTable,
    Reference,
    choose_edges,
    find_study_counts,
    find_supported_period,
    person_time,
)
from .._simulation import (
    MAX_PATIENTS,
    Censoring,
    Scenario,
    Setting,
    StepFunction,
    derive_setting,
    longest_follow_up,
)
from .._util import Note, option_name
from .curve_error import CurveError, find_curve_error, typical_last_time
from .distribution import JointDistribution, ZDistribution
from .quadrature import Grid, TooFewEvents, tabulate, tabulate_controls

# Controls that are worth fewer events are beyond an expansion in their error.
MIN_CONTROL_EVENTS = 2

# The first and the last time since entry. The last is infinite if there is no limit.
Period = tuple[float, float]


@dataclass(frozen=True, eq=False)
class Plan(abc.ABC):
    """A trial that is planned, and its test.

    Attributes:
        requested: The test as the user asked for it. `spec` adds what follows from the scenario.
        conditional: Whether power takes the fit in hand to be exact, and is not averaged over the
            historical cohorts that its curve could have produced.
        fixed_period: `counted_period`, if that is not to follow the scenario, as in a saved design.
    """

    scenario: Scenario
    requested: Spec
    conditional: bool = False
    fixed_period: Period | None = None

    # What each kind of test provides.

    @abc.abstractmethod
    def final_distribution(self, n: float, more_controls: float = 1.0) -> ZDistribution:
        """Z at the end, with `n` patients and `more_controls` times the controls."""

    @property
    @abc.abstractmethod
    def control_events(self) -> float:
        """How many events the controls are worth to this trial."""

    def uncorrected_power(self) -> float:
        """The power of the test that leaves out V2, or NaN if the test has no such form."""
        return math.nan

    def equivalent_controls(self) -> float:
        """How many controls with `curve_error.censoring` are as informative as the real ones."""
        raise NotImplementedError

    def diagnose(self) -> list[Note]:
        """Notes on the finished plan that belong to its kind of test."""
        return []

    # What a test that can have looks also provides. `times` are the calendar times of the looks.

    def joint_distribution(
        self, times: Sequence[float], *, event_driven: bool = False
    ) -> JointDistribution:
        """Z at the looks. If they are `event_driven`, `times` are when their counts are due."""
        raise NotImplementedError

    def monitoring_correlation(self, times: Sequence[float]) -> np.ndarray:
        """The correlation of the looks that their data will show, from which bounds are set."""
        raise NotImplementedError

    def information(self, time: float) -> float:
        """One over the variance of the estimated log hazard ratio at a look."""
        raise NotImplementedError

    # The test.

    @property
    def alpha(self) -> float:
        return self.requested.level

    @property
    def alternative(self) -> str:
        return self.requested.alternative

    @property
    def null_ratio(self) -> float:
        return self.requested.null_ratio

    @property
    def method(self) -> str:
        return self.requested.method.name

    @property
    def w(self) -> float:
        return self.requested.w

    @property
    def correlation_w(self) -> float:
        """`Boundaries.w` for two stages. That of a sequential design is always 0."""
        return 0.0

    @property
    def has_safeguards(self) -> bool:
        """Whether the test keeps to the controls' period, and its bounds are checked to hold alpha.

        Otherwise the user named the statistic, and it is used as it is.
        """
        return self.requested.method.keeps_to_controls

    @functools.cached_property
    def spec(self) -> Spec:
        """The test that judges the trial, whether it is real or simulated."""
        return self.requested.replace(
            w=self.w,
            t_max=self.scenario.max_follow_up,
            between_study_sd=self.scenario.between_study_sd,
        )

    def spec_within(self, period: Period) -> Spec:
        """The test, held to this period whatever the trial's data. All its looks must share one."""
        # A test of the controls' rows keeps to their period by itself.
        if not self.has_safeguards or self.requested.method.uses_controls:
            return self.spec
        last = min(period[1], self.scenario.max_follow_up or math.inf)
        return self.spec.within(period[0], last if last < math.inf else None)

    # The scenario and its reference.

    def with_scenario(self, **changes: Any) -> Self:
        """The same test in a scenario with other values of these fields."""
        return dataclasses.replace(self, scenario=dataclasses.replace(self.scenario, **changes))

    @functools.cached_property
    def null(self) -> Self:
        """The plan without an effect. A type I error rate is always over historical cohorts."""
        null = self.with_scenario(hazard_ratio=self.null_ratio, trial=None)
        return dataclasses.replace(null, conditional=False, fixed_period=self.counted_period)

    @functools.cached_property
    def setting(self) -> Setting:
        return derive_setting(self.scenario)

    @property
    def end(self) -> float:
        """The calendar time of the final analysis."""
        return self.scenario.accrual + self.scenario.follow_up

    @property
    def curve(self) -> CurveReference:
        """The controls' true curve."""
        return reference_of(self.scenario.control)

    @functools.cached_property
    def curve_error(self) -> CurveError | None:
        """None for a known curve, and for a test that estimates no curve."""
        return find_curve_error(self.scenario, self.setting)

    @property
    def n_control(self) -> float | None:
        """None for a known curve, and NaN if a publication does not say."""
        return None if self.curve_error is None else self.curve_error.n

    @property
    def has_fit_in_hand(self) -> bool:
        """Whether the test uses an estimated curve that exists already."""
        is_estimated = self.n_control is not None and not self.requested.method.uses_controls
        return is_estimated and self.scenario.n_control is None

    @property
    def basis(self) -> str:
        """What the power takes for granted, as in `Design.basis`."""
        if self.n_control is None:
            return "known"
        return "conditional" if self.conditional else "averaged"

    @functools.cached_property
    def typical_ratio(self) -> float:
        """Of a typical study's hazard to the pooled curve's. The test's ratios are to it."""
        studies = find_study_counts(reference_of(self.scenario.control))
        if studies is None or self.scenario.between_study_sd is not None:
            return 1.0
        return math.exp(studies.effect(self.setting.mix).shift)

    @property
    def null_ratio_to_curve(self) -> float:
        return self.null_ratio * self.typical_ratio

    @property
    def _ratios_to_curve(self) -> StepFunction:
        factor = self.typical_ratio if self.scenario.trial is None else 1.0
        return tuple((start, factor * ratio) for start, ratio in self.setting.ratios)

    @property
    def constant_ratio(self) -> float | None:
        """The true hazard ratio, unless it changes over time or the trial has its own curve."""
        (_, ratio), *later = self.setting.ratios
        return None if later or self.scenario.trial is not None else ratio

    # The period that the test counts.

    @functools.cached_property
    def control_period(self) -> Period:
        """The times at which controls are at risk."""
        setting, n = self.setting, self.scenario.n_control
        if n is None:
            return covered_period(self.curve)
        return 0.0, typical_last_time(self.curve, setting.controls, setting.control_patients, n)

    @functools.cached_property
    def counted_period(self) -> Period:
        """The times that the test counts, however long the trial is followed."""
        if self.fixed_period is not None:
            return self.fixed_period
        if not self.has_safeguards:
            return 0.0, math.inf
        if not self.requested.method.checks_model or self.n_control is None:
            return self.control_period
        if self.scenario.n_control is None:
            return supported_period(self.curve, self.expected_trial())
        grid = tabulate_controls(self.curve, self.setting.controls, self.setting.control_patients)
        controls = grid.expected_cohort(self.scenario.n_control)
        table = _expected_life_table(controls, last=self.control_period[1])
        first, last = find_supported_period(table, self.expected_trial())
        return float(first), float(last)

    @property
    def period(self) -> Period:
        """The part of the trial's planned follow-up that the test counts."""
        first, last = self.counted_period
        return first, min(last, longest_follow_up(self.setting.trial))

    # The events that can be expected.

    @functools.cached_property
    def grid(self) -> Grid:
        """The trial within the period that the test counts."""
        censoring = self.setting.trial
        first_entry, horizon = self.control_period[0], longest_follow_up(censoring)
        if first_entry >= horizon:
            raise TooFewEvents(
                f"The trial follows its patients from time 0 to {horizon:.4g}, but no control was "
                f"at risk before the first entry, at {first_entry:.4g}. A design counts time from "
                "enrolment, so fit the controls on that scale, from a like moment in their illness."
            )
        first, last = self.period
        if last < horizon:
            censoring = dataclasses.replace(censoring, max_follow_up=last)
        return self._tabulate(censoring, start=first)

    def _tabulate(self, censoring: Censoring, start: float = 0.0) -> Grid:
        trial_curve = self.scenario.trial
        return tabulate(
            reference=self.curve,
            truth=self.curve if trial_curve is None else reference_of(trial_curve),
            ratios=self._ratios_to_curve,
            censoring=censoring,
            patients=self.scenario.data,
            null_ratio=self.null_ratio_to_curve,
            start=start,
        )

    def expected_trial(self, calendar: float | None = None) -> Cohort:
        """The trial that can be expected at a look or at the end, in all its follow-up."""
        return self._tabulate(self.setting.trial).expected_cohort(self.scenario.n_trial, calendar)

    def events_by(self, calendar: float | None = None) -> float:
        """The events that the test can expect to count at a look or at the end."""
        outcomes = self.grid.outcomes(calendar)
        return float(self.scenario.n_trial * outcomes.probability @ outcomes.event)

    def null_events_by(self, calendar: float) -> float:
        """The mean of E at a look if there is no effect, which is also that of O."""
        outcomes = self.null.grid.outcomes(calendar)
        return float(self.scenario.n_trial * outcomes.probability @ outcomes.cumulative)

    @functools.cached_property
    def counts_per_patient(self) -> tuple[float, float]:
        """The means of one patient's O and E at the end."""
        outcomes = self.grid.outcomes()
        observed = outcomes.probability @ outcomes.event
        expected = outcomes.probability @ outcomes.cumulative
        if not (observed > 0 and expected > 0):
            raise TooFewEvents("No events are expected in the trial. Follow it for longer.")
        return observed, expected

    # Power.

    def require_events(self, n: float | None = None, more_controls: float = 1.0) -> None:
        """Refuse cohorts with so few events that no approximation says anything."""
        events = (n or self.scenario.n_trial) * max(self.counts_per_patient)
        control_events = more_controls * self.control_events
        if events < 1 - 1e-9:
            shortfall = f"The trial expects only {events:.2g} events"
        elif control_events < MIN_CONTROL_EVENTS:
            shortfall = f"For this trial the controls are worth only {control_events:.2g} events"
        else:
            return
        remedy = "Use more patients or longer follow-up, and check the unit of time."
        if dropout := self.scenario.dropout:
            remedy += (
                f" {option_name('dropout')} is a hazard: at {dropout:g}, half the patients are "
                f"lost by time {math.log(2) / dropout:.3g}."
            )
        raise TooFewEvents(f"{shortfall}, which give it next to no power. {remedy}")

    @property
    def smallest_trial(self) -> int:
        """The fewest patients for whom the approximation says anything."""
        return min(math.ceil(1 / min(self.counts_per_patient)), MAX_PATIENTS)

    def power(self, n: float | None = None, more_controls: float = 1.0) -> float:
        """With `n` patients in the same accrual time, and `more_controls` times the controls."""
        self.require_events(n, more_controls)
        z = self.final_distribution(n or self.scenario.n_trial, more_controls)
        return z.rejection_rate(self.alpha, self.alternative)

    def power_or_zero(self) -> float:
        """Zero where either cohort is too small for the approximation to say anything."""
        try:
            return self.power() if self.scenario.n_trial >= self.smallest_trial else 0.0
        except TooFewEvents:
            return 0.0

    def ceiling(self) -> float:
        """The highest power of any trial size. It need not be that of the largest."""
        sizes = np.geomspace(min(10 * self.smallest_trial, MAX_PATIENTS), MAX_PATIENTS, 40)
        planned = max(self.scenario.n_trial, self.smallest_trial)
        return max(self.power(n) for n in (*sizes, planned))

    # Simulation.

    def simulation_scenario(self) -> Scenario:
        """The scenario whose simulation has this plan's power."""
        if self.curve_error is None or self.conditional or self.scenario.n_control is not None:
            return self.scenario
        # A fit does not say how its controls were censored, so others stand in for them.
        return dataclasses.replace(
            self.scenario,
            n_control=int(np.clip(np.round(self.equivalent_controls()), 1, MAX_PATIENTS)),
            control_censoring=self.curve_error.censoring,
        )

    def simulation_test(self) -> tuple[Scenario, Spec]:
        """What to draw and how to test it, with every ratio taken to the curve itself."""
        scenario = dataclasses.replace(
            self.simulation_scenario(), hazard_ratio=self._ratios_to_curve
        )
        # The scenario has the cap on follow-up.
        spec = self.spec.replace(t_max=None, null_ratio=self.null_ratio_to_curve)
        if self.has_safeguards and self.scenario.n_control is None:
            # Controls that stand in for those in hand do not cover quite the same period.
            first, last = self.period
            spec = spec.within(first, last) if first else spec.replace(t_max=last)
        return scenario, spec


@functools.lru_cache(maxsize=8)
def attach_life_table(reference: ParametricReference) -> ParametricReference:
    return reference.with_life_table(reference.controls)


def covered_period(reference: Reference) -> Period:
    """The times at which the reference's controls were at risk."""
    scope = reference.scope
    return float(scope.first), math.inf if math.isnan(scope.last) else float(scope.last)


def supported_period(reference: ParametricReference, trial: Cohort) -> Period:
    """The part of the covered period that the default test would count for this trial."""
    table = attach_life_table(reference).scope.life_table
    if table is None:
        return covered_period(reference)
    first, last = find_supported_period(table, trial)
    return float(first), float(last)


def _expected_life_table(controls: Cohort, last: float) -> LifeTable:
    """Of controls that are only planned, from their `Grid.expected_cohort`."""
    edges = choose_edges(controls, np.array(0.0), np.array(last))
    events = apply_weights(controls.event.astype(float), controls)
    interval = np.searchsorted(edges[1:-1], controls.time)
    return LifeTable(
        edges=edges,
        person_time=person_time(controls, edges),
        expected=np.bincount(interval, events, minlength=len(edges) - 1),
    )
