"""A plan for the cox test, which compares the trial with the controls' rows."""

import dataclasses
import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._data import Cohort, apply_weights
from .._models import Curve, ParametricReference, reference_of
from .._protocol import Reference
from .._simulation import MAX_PATIENTS, Censoring, PatientMix, Scenario, longest_follow_up
from .._util import InputError
from .controls import censoring_like
from .distribution import Distribution
from .estimation_error import coarse
from .piecewise import PiecewiseHazard, fit_piecewise
from .plan import Plan
from .quadrature import Grid, representative_kinds
from .risk_sets import Expected, RiskSets, expect_cox, observed_risk_sets, planned_risk_sets


class StandIn(NamedTuple):
    """Controls that can be drawn, and are as informative as those in hand."""

    n: int
    censoring: Censoring
    patients: PatientMix | None


@dataclass(frozen=True, eq=False)
class ControlsInHand:
    """A saved design has no `rows`, and has a `stand_in` instead."""

    hazard: PiecewiseHazard
    curve: Curve
    # By which a look knows them again.
    totals: np.ndarray
    rows: Cohort | None
    stand_in: StandIn | None = None

    @classmethod
    def of(cls, reference: Reference) -> "ControlsInHand":
        rows = exact_rows(reference)
        size = sum(len(design.names) for design in reference.formulas.values())
        hazard = fit_piecewise(rows, size)
        n, events = (
            apply_weights(np.ones(len(rows.event)), rows).sum(),
            apply_weights(rows.event, rows).sum(),
        )
        return cls(hazard, hazard.as_curve(reference, n, events), control_totals(rows), rows)

    def require_same(self, reference: Reference) -> None:
        """Refuse other controls than these, in whatever order."""
        totals, planned = control_totals(exact_rows(reference)), reference_of(self.curve)
        if totals.shape != self.totals.shape or not np.allclose(totals, self.totals, 1e-8, 1e-8):
            raise InputError(
                f"These are not the controls that the design was planned with, who were "
                f"{planned.n_controls:,.0f} with {planned.n_events:,.0f} events. Give the same rows, read in "
                "the same way, with the same covariates and any weights. Choosing controls after "
                "seeing the trial would not keep the level."
            )

    # A search over sizes asks for the same cells again and again.
    @functools.lru_cache(maxsize=8)  # noqa: B019
    def risk_sets(self, edges: tuple[float, ...]) -> RiskSets:
        assert self.rows is not None
        return observed_risk_sets(self.rows, self.hazard, np.array(edges))


def exact_rows(reference: Reference) -> Cohort:
    """The controls' rows with the design's own columns, if the cox test can use them."""
    if (rows := reference.original_controls) is None:
        raise InputError(
            "method='cox' needs the controls' rows, which a saved, published or known curve does "
            "not have. Fit the controls again, or give n_control for controls yet to be collected."
        )
    if rows.upper is not None:
        raise InputError(
            "method='cox' needs the controls' exact times, not intervals. Leave out method=."
        )
    return rows


def control_totals(rows: Cohort) -> np.ndarray:
    """Sums over all the controls, which change with any row but not with the rows' order."""
    time, ones = rows.time, np.ones(len(rows.event))
    entry = 0 * time if rows.entry is None else rows.entry
    columns = np.zeros((len(time), 0)) if rows.covariates is None else rows.covariates
    outcomes = np.column_stack([ones, rows.event, time, time * rows.event, np.sqrt(time), entry])
    return (apply_weights(outcomes, rows).T @ np.column_stack([ones, columns])).ravel()


@dataclass(frozen=True, eq=False)
class CoxPlan(Plan):
    """`in_hand` is None if the scenario plans its controls."""

    in_hand: ControlsInHand | None = None

    @property
    def reference(self) -> None:
        """No curve is estimated. The controls' error is in their risk sets."""

    @property
    def curve(self) -> ParametricReference:
        return reference_of(self.in_hand.curve if self.in_hand else self.scenario.control)

    @property
    def n_control(self) -> float:
        return self.scenario.n_control or self.curve.n_controls

    @property
    def control_events(self) -> float:
        return self.expect().control_events

    @functools.cached_property
    def cells(self) -> Grid:
        """Fewer than the grid's, which gives digits that this approximation does not have."""
        return coarse(self.grid) if self.grid.kinds is None else self.grid

    @functools.cached_property
    def control_risk_sets(self) -> RiskSets:
        in_hand, setting = self.in_hand, self.setting
        if in_hand is None:
            return self._drawn(
                StandIn(int(self.n_control), setting.controls, setting.control_patients)
            )
        if in_hand.stand_in is not None:
            return self._drawn(in_hand.stand_in)
        return in_hand.risk_sets(tuple(self.cells.time))

    def _drawn(self, controls: StandIn) -> RiskSets:
        time, horizon = self.cells.time, longest_follow_up(controls.censoring)
        kinds, shares = representative_kinds(self.curve, controls.patients, horizon)
        cumulative, gradient = self.curve.cumulative_on_grid(time.clip(max=horizon), kinds)
        grid = Grid(time, cumulative, gradient, cumulative, controls.censoring, kinds, shares)
        return planned_risk_sets(grid, self._columns(kinds)).times(controls.n)

    def _columns(self, kinds: np.ndarray | None) -> np.ndarray:
        """Those that have a coefficient."""
        size = sum(len(design.names) for design in self.curve.formulas.values())
        return np.zeros((1, 0)) if kinds is None else kinds[:, :size]

    def trial_risk_sets(self, calendar: float | None) -> RiskSets:
        """Of one patient, with the exposure that the controls' own hazard gives."""
        cells, null_ratio = self.cells, self.null_ratio * self.typical_ratio
        cells = dataclasses.replace(cells, reference=cells.reference / null_ratio)
        return planned_risk_sets(cells, self._columns(cells.kinds), calendar)

    def expect(
        self, calendar: float | None = None, n: float | None = None, more_controls: float = 1.0
    ) -> Expected:
        """At the calendar time of a look, or at the end."""
        controls = self.control_risk_sets.times(more_controls)
        return self._against(controls, calendar, n or self.scenario.n_trial)

    def _against(self, controls: RiskSets, calendar: float | None, n: float) -> Expected:
        log_null = math.log(self.null_ratio * self.typical_ratio)
        trial = self.trial_risk_sets(calendar).times(n)
        return expect_cox(controls, trial, log_null, self.setting.effect)

    def _normal(self, expected: Expected) -> Distribution:
        return Distribution(expected.mean, expected.sd, 0.0, study=self.setting.effect)

    def final_distribution(self, n: float, more_controls: float) -> Distribution:
        return self._normal(self.expect(None, n, more_controls))

    def looks_at(self, times: Sequence[float]) -> tuple[list[Distribution], np.ndarray]:
        """Z at these calendar times, and the information there."""
        expected = list(map(self.expect, times))
        return list(map(self._normal, expected)), np.array([x.information for x in expected])

    def second_order_power(self, *, correct: bool = True) -> float:
        """The test has no uncorrected form."""
        return self.power() if correct else math.nan

    @functools.cached_property
    def stand_in(self) -> StandIn:
        """For controls in hand: as many as give the same information without an effect."""
        from scipy.optimize import brentq

        assert self.in_hand is not None
        if self.in_hand.stand_in is not None:
            return self.in_hand.stand_in
        null, patients, n = self.null, self.setting.control_patients, self.scenario.n_trial
        censoring = censoring_like(self.curve, patients) or self.setting.trial
        one = null._drawn(StandIn(1, censoring, patients))
        needed = null.expect().information

        def excess(size: float) -> float:
            return null._against(one.times(size), None, n).information - needed

        largest = min(100 * self.n_control, MAX_PATIENTS)
        size = brentq(excess, 1, largest, xtol=0.1) if excess(1) < 0 < excess(largest) else None
        return StandIn(round(size or self.n_control), censoring, patients)

    def simulated(self) -> Scenario:
        if self.in_hand is None:
            return self.scenario
        curve = self.curve.with_components(*self.setting.errors)
        return dataclasses.replace(
            self.scenario,
            control=dataclasses.replace(self.in_hand.curve, _reference=curve),
            n_control=self.stand_in.n,
            control_censoring=self.stand_in.censoring,
            control_data=self.stand_in.patients,
        )
