"""A plan for the cox test, which compares the trial with the controls' rows and uses no family.

Cox's score has independent increments over looks (Tsiatis 1982), although they share the controls.
So the looks are correlated by their information alone, as those of a randomised trial are.
"""

import dataclasses
import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._data import Cohort, apply_weights
from .._models import Curve, CurveReference, join_causes, reference_of
from .._protocol import Reference
from .._simulation import MAX_PATIENTS, Censoring, PatientMix, Scenario, longest_follow_up
from .._util import InputError, option
from .boundaries import canonical_correlation
from .curve_error import imitate_censoring
from .distribution import INSTANT, JointDistribution, ZDistribution
from .plan import Plan
from .quadrature import TINY, Grid, choose_patterns, tabulate_competing
from .risk_sets import (
    CoxMoments,
    PiecewiseHazard,
    RiskSets,
    count_risk_sets,
    expect_cox,
    fit_piecewise,
    plan_risk_sets,
)


class DrawnControls(NamedTuple):
    """Controls that can be simulated: planned ones, or a stand-in for those in hand."""

    n: int
    censoring: Censoring
    patients: PatientMix | None


@dataclass(frozen=True, eq=False)
class ControlsInHand:
    """Real controls, with the hazard from which their trial is planned.

    Attributes:
        curve: That hazard as a known curve.
        totals: Their `control_totals`, by which a look recognises them.
        cohort: None in a saved design, which has a `stand_in` instead.
    """

    hazard: PiecewiseHazard
    curve: Curve
    totals: np.ndarray
    cohort: Cohort | None
    stand_in: DrawnControls | None = None

    @classmethod
    def from_reference(cls, reference: Reference) -> "ControlsInHand":
        cohort = _require_exact_controls(reference)
        hazard = fit_piecewise(cohort, _count_coefficients(reference))
        n = apply_weights(np.ones(len(cohort.event)), cohort).sum()
        curve = hazard.as_curve(reference, n=n, events=apply_weights(cohort.event, cohort).sum())
        return cls(hazard=hazard, curve=curve, totals=control_totals(reference), cohort=cohort)

    def require_same(self, reference: Reference) -> None:
        """Refuse other controls than these. Their order does not matter."""
        totals, planned = control_totals(reference), reference_of(self.curve)
        is_same_shape = totals.shape == self.totals.shape
        if not (is_same_shape and np.allclose(totals, self.totals, rtol=1e-8, atol=1e-8)):
            raise InputError(
                "These are not the controls that the design was planned with, who were "
                f"{planned.n_controls:,.0f} with {planned.n_events:,.0f} events. Give the same "
                "rows, read in the same way, with the same covariates and any weights. Choosing "
                "controls after seeing the trial would not control the type I error rate."
            )

    # A search over sizes asks for the same curve and the same cells again and again.
    @functools.lru_cache(maxsize=8)  # noqa: B019
    def with_competing(self, competing: Curve) -> Curve:
        return join_causes(self.curve, competing)

    @functools.lru_cache(maxsize=8)  # noqa: B019
    def risk_sets(self, edges: tuple[float, ...]) -> RiskSets:
        assert self.cohort is not None
        return count_risk_sets(self.cohort, self.hazard, np.array(edges))


def control_totals(reference: Reference) -> np.ndarray:
    """Sums over all the controls, which change with any row but not with the rows' order."""
    cohort = _require_exact_controls(reference)
    time, event, ones = cohort.time, cohort.event, np.ones(len(cohort.event))
    entry = np.zeros_like(time) if cohort.entry is None else cohort.entry
    outcomes = np.column_stack([ones, event, time, time * event, np.sqrt(time), entry])
    columns = [ones] if cohort.covariates is None else [ones, cohort.covariates]
    return (apply_weights(outcomes, cohort).T @ np.column_stack(columns)).ravel()


def _require_exact_controls(reference: Reference) -> Cohort:
    """The controls with the formulas' columns, if the cox test can use them."""
    cohort, cox = reference.original_controls, option("method", "cox")
    if cohort is None:
        raise InputError(
            f"{cox} needs the controls' rows, which a saved, published or known curve does not "
            f"have. Fit the controls again, or give {option('n_control')} for controls yet to be "
            "collected."
        )
    if cohort.upper is not None:
        raise InputError(
            f"{cox} needs the controls' exact times, not intervals. Leave out {option('method')}."
        )
    return cohort


def _count_coefficients(reference: Reference) -> int:
    return sum(len(formula.names) for formula in reference.formulas.values())


@dataclass(frozen=True, eq=False)
class CoxPlan(Plan):
    """`in_hand` is None if the scenario only plans its controls."""

    in_hand: ControlsInHand | None = None

    @property
    def curve_error(self) -> None:
        """No curve is estimated. The controls' error is in their risk sets."""

    @functools.cached_property
    def _control_curve(self) -> Curve:
        """For controls in hand, only a competing event still follows its fitted family."""
        if self.in_hand is None:
            return self.scenario.control
        _, *competing = self.scenario.control.causes
        return self.in_hand.with_competing(*competing) if competing else self.in_hand.curve

    @property
    def curve(self) -> CurveReference:
        return reference_of(self._control_curve)

    @property
    def n_control(self) -> float:
        return self.scenario.n_control or self.curve.n_controls

    @property
    def control_events(self) -> float:
        return self._expect().control_events

    def final_distribution(self, n: float, more_controls: float = 1.0) -> ZDistribution:
        return self._as_normal(self._expect(n=n, controls=self._controls.scale(more_controls)))

    def joint_distribution(
        self, times: Sequence[float], *, event_driven: bool = False
    ) -> JointDistribution:
        expect = self._expect_at_event_count if event_driven else self._expect
        moments = [expect(time) for time in times]
        information = np.array([look.information for look in moments])
        looks = [self._as_normal(look) for look in moments]
        return JointDistribution(looks, canonical_correlation(information))

    def monitoring_correlation(self, times: Sequence[float]) -> np.ndarray:
        return self.joint_distribution(times).correlation

    def information(self, time: float) -> float:
        return self._expect(time).information

    def _as_normal(self, moments: CoxMoments) -> ZDistribution:
        return ZDistribution(mean=moments.mean, sd=moments.sd, study=self.setting.effect)

    def _expect_at_event_count(self, calendar: float) -> CoxMoments:
        """At the count of events that is due at this time."""
        now, before = self._expect(calendar), self._expect((1 - INSTANT) * calendar)
        gain = now.log_likelihood_ratio - before.log_likelihood_ratio
        events = now.trial_events
        moments = self._expect(
            calendar, gain_per_event=gain / (events - before.trial_events + TINY)
        )
        # Z is centred for a cut at a date. One that ends on an event has half an event more.
        half_an_event = math.sqrt(min(moments.information, events)) / (2 * events + TINY)
        return moments._replace(mean=moments.mean + half_an_event)

    def _expect(
        self,
        calendar: float | None = None,
        *,
        n: float | None = None,
        controls: RiskSets | None = None,
        gain_per_event: float = 0.0,
    ) -> CoxMoments:
        """At a look or at the end; by default with the planned patients and controls."""
        one_patient = plan_risk_sets(self._cells, _count_coefficients(self.curve), calendar)
        return expect_cox(
            controls=self._controls if controls is None else controls,
            trial=one_patient.scale(n or self.scenario.n_trial),
            log_null=math.log(self.null_ratio_to_curve),
            study=self.setting.effect,
            gain_per_event=gain_per_event,
        )

    @functools.cached_property
    def _cells(self) -> Grid:
        """The trial's grid, with the controls' own Λ as its reference."""
        # The full grid would give digits that this approximation does not have.
        grid = self.grid.coarse if self.grid.patterns is None else self.grid
        return dataclasses.replace(grid, reference=grid.reference / self.null_ratio_to_curve)

    @functools.cached_property
    def _controls(self) -> RiskSets:
        if self.in_hand is None:
            setting, n = self.setting, int(self.n_control)
            return self._plan_controls(DrawnControls(n, setting.controls, setting.control_patients))
        if self.in_hand.stand_in is not None:
            return self._plan_controls(self.in_hand.stand_in)
        return self.in_hand.risk_sets(tuple(self._cells.time))

    def _plan_controls(self, controls: DrawnControls) -> RiskSets:
        time, horizon = self._cells.time, longest_follow_up(controls.censoring)
        patterns, shares = choose_patterns(self.curve, controls.patients, horizon)
        cumulative, gradient = self.curve.cumulative_on_grid(time.clip(max=horizon), patterns)
        grid = Grid(
            time=time,
            reference=cumulative,
            gradient=gradient,
            truth=cumulative,
            censoring=controls.censoring,
            patterns=patterns,
            shares=shares,
            competing=tabulate_competing(self.curve, time.clip(max=horizon), patterns),
        )
        return plan_risk_sets(grid, _count_coefficients(self.curve)).scale(controls.n)

    @functools.cached_property
    def stand_in(self) -> DrawnControls:
        """Controls to draw for those in hand: as many as give their information with no effect."""
        from scipy.optimize import brentq

        assert self.in_hand is not None
        if self.in_hand.stand_in is not None:
            return self.in_hand.stand_in
        null, patients = self.null, self.setting.control_patients
        censoring = imitate_censoring(self.curve, patients) or self.setting.trial
        one_control = null._plan_controls(DrawnControls(1, censoring, patients))
        needed = null._expect().information

        def excess_information(n: float) -> float:
            return null._expect(controls=one_control.scale(n)).information - needed

        n, largest = self.n_control, min(100 * self.n_control, MAX_PATIENTS)
        if excess_information(1) < 0 < excess_information(largest):
            n = brentq(excess_information, 1, largest, xtol=0.1)
        return DrawnControls(n=round(n), censoring=censoring, patients=patients)

    def simulation_scenario(self) -> Scenario:
        if self.in_hand is None:
            return self.scenario
        curve = self.curve.with_components(*self.setting.errors)
        return dataclasses.replace(
            self.scenario,
            control=dataclasses.replace(self._control_curve, _reference=curve),
            n_control=self.stand_in.n,
            control_censoring=self.stand_in.censoring,
            control_data=self.stand_in.patients,
        )
