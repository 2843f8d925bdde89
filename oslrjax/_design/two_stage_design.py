"""A design with one interim look, whose time and bound for futility are searched for."""

import contextlib
import dataclasses
import functools
import math
from dataclasses import dataclass
from statistics import NormalDist
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._formula import TableLike
from .._inference import Analysis
from .._runtime import in_float64
from .._storage import StoredTwoStage
from .._util import (
    Confirm,
    InputError,
    Note,
    Table,
    caveat,
    check_choice,
    check_flag,
    check_number,
    option,
    option_name,
)
from .boundaries import Boundaries
from .look import Look
from .monitoring import LookReference, MonitoredDesign, TrialData, format_by_look
from .plan_notes import describe_setting, diagnose_plan, label_power
from .quadrature import share_enrolled
from .remaining_trial import ConditionalPowerInputs
from .request import AccrualRate, DesignMethod, DesignSource, check_effect, make_plan
from .solving import solve_patients
from .two_stage_search import NORMAL_EVENTS, Candidate, NoDesign, Search, SimulatedSearch


@in_float64
def two_stage(
    control: DesignSource,
    /,
    *,
    power: float = 0.8,
    alpha: float = 0.025,
    criterion: str = "optimal",
    efficacy_alpha: float = 0.0,
    binding: bool = True,
    interim: float | None = None,
    method: DesignMethod | None = None,
    w: float | str | None = None,
    conditional: bool = False,
    accrual_rate: AccrualRate | None = None,
    null_ratio: float = 1.0,
    confirm: Confirm = None,
    **described: Any,
) -> "TwoStageDesign":
    """A trial that may stop at one interim look. The other arguments are those of `oj.power`.

    Args:
        alpha: The one-sided level, for a lower hazard in the trial.
        criterion: "optimal" has the fewest patients on average if there is no effect. "minimax"
            has the fewest at most, and then the fewest on average.
        efficacy_alpha: The part of `alpha` spent on stopping early for efficacy.
        binding: Whether the final bound relies on the futility stop being obeyed.
        interim: The calendar time of the look. By default the best time during accrual.

    With fewer than 10 events to expect at the look, or controls that are worth fewer, the bounds
    come from simulated trials, which takes some seconds.

    >>> curve = oj.families.exponential.at(rate=0.7)
    >>> design = oj.two_stage(curve, hazard_ratio=0.7, accrual_rate=40, follow_up=1)
    >>> design.n_trial > design.n_single_stage > design.expected_n
    np.True_
    """
    check_choice("criterion", criterion, ("optimal", "minimax"))
    plan, recruitment = make_plan(
        control,
        described,
        unknown={"n_trial": 1},
        accrual_rate=accrual_rate,
        alpha=check_number("alpha", alpha, 0, 0.3),
        alternative="less",
        method=method,
        w=w,
        conditional=conditional,
        null_ratio=null_ratio,
        confirm=confirm,
        has_looks=True,
    )
    target = check_number("power", power, plan.alpha, 1)
    efficacy_alpha = check_number("efficacy_alpha", efficacy_alpha, inclusive=True)
    if efficacy_alpha >= plan.alpha:
        raise InputError(
            f"{option_name('efficacy_alpha')} is a part of alpha, so it must be under "
            f"{plan.alpha:g}."
        )
    if interim is not None:
        interim = check_number("interim", interim)
        if accrual_rate is None and interim >= plan.end:
            raise InputError(
                f"{option_name('interim')} must come before the final analysis, at {plan.end:g}."
            )
    elif plan.scenario.accrual == 0:
        raise InputError(
            f"With no accrual period, a stop spares no patients. Give {option('interim')}."
        )
    binding = check_flag("binding", binding)

    check_effect(plan, is_timing_known=accrual_rate is None)
    search = Search(
        single_stage=solve_patients(plan, target, recruitment),
        target=target,
        recruitment=recruitment,
        efficacy=NormalDist().inv_cdf(efficacy_alpha) if efficacy_alpha else -math.inf,
        binding=binding,
        interim=interim,
    )
    best, n_single_stage = _run_search(search, criterion)
    plan, scenario, is_simulated = best.plan, best.plan.scenario, best.simulation_note is not None
    notes = diagnose_plan(plan, [best.interim], is_simulated=is_simulated)
    if best.simulation_note is not None:
        notes.insert(0, best.simulation_note)
    if best.expected_n >= n_single_stage:
        text = "Even with no effect, a single stage needs fewer patients on average."
        notes.append(Note("single_stage_is_smaller", text, n_single_stage=n_single_stage))
    return TwoStageDesign(
        criterion=criterion,
        n_trial=scenario.n_trial,
        accrual=scenario.accrual,
        follow_up=scenario.follow_up,
        interim_time=np.float64(best.interim),
        n_interim=np.float64(scenario.n_trial * share_enrolled(plan.setting.trial, best.interim)),
        interim_events=np.float64(plan.null_events_by(best.interim)),
        futility_bound=best.futility,
        efficacy_bound=np.float64(best.efficacy),
        efficacy_alpha=efficacy_alpha,
        bounds_simulated=is_simulated,
        final_bound=best.final,
        binding=binding,
        correlation=best.correlation,
        alpha=plan.alpha,
        nominal_alpha=np.float64(best.nominal_alpha),
        method=plan.method,
        w=plan.w,
        information=(plan.null.information(best.interim), plan.null.information(plan.end)),
        null_ratio=plan.null_ratio,
        power=best.power,
        basis=plan.basis,
        expected_n=best.expected_n,
        early_stop=best.early_stop,
        early_stop_with_effect=best.early_stop_with_effect,
        n_single_stage=n_single_stage,
        scenario=plan.simulation_scenario(),
        notes=tuple(notes),
        _plan=plan,
    )


def _run_search(search: Search, criterion: str) -> tuple[Candidate, int]:
    """The design and the size of a single stage. Both are simulated if there are too few events."""
    with contextlib.suppress(NoDesign):
        best = search.run(criterion)
        if min(best.plan.null_events_by(best.interim), best.plan.control_events) >= NORMAL_EVENTS:
            return best, search.single_stage.scenario.n_trial
    simulated = SimulatedSearch(**vars(search))
    return simulated.run(criterion), simulated.count_single_stage()


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class TwoStageDesign(MonitoredDesign):
    """A one-sided trial with an interim look, from `oj.two_stage`. Negative Z favours the trial.

    Attributes:
        interim_time: Calendar time from the start of accrual, which goes on until then.
        n_interim, interim_events: Expected by then; the events are those without an effect.
        final_bound: As planned. `final` recomputes it from the correlation that the data show,
            unless it was simulated for a statistic that you named.
        bounds_simulated: Whether the bounds, the power and the mean size come from simulation.
        nominal_alpha: What the bounds would spend if Z were normal: `alpha`, or another
            figure where Z is skewed.
        information: At the two analyses, as in `SequentialDesign`.
        expected_n, early_stop: The mean size and the chance of stopping, without an effect.
        n_single_stage: The size of the trial with no interim look.
        basis, scenario: As in `oj.Design`.
    """

    criterion: str
    interim_time: float
    n_interim: float
    interim_events: float
    futility_bound: float
    efficacy_bound: float
    efficacy_alpha: float
    final_bound: float
    bounds_simulated: bool
    binding: bool
    correlation: float
    information: tuple[float, ...]
    early_stop: float
    early_stop_with_effect: float

    @functools.cached_property
    def boundaries(self) -> Boundaries:
        keeps_final_bound = self.bounds_simulated and not self._plan.has_safeguards
        return Boundaries(
            times=(self.interim_time, self.accrual + self.follow_up),
            alpha_spent=(self.efficacy_alpha, self.alpha),
            nominal_spent=(NormalDist().cdf(self.efficacy_bound), self.nominal_alpha),
            efficacy=(self.efficacy_bound, self.final_bound),
            futility=(self.futility_bound, math.inf),
            binding=self.binding,
            n_fixed=2 if keeps_final_bound else 1,
            w=self._plan.correlation_w,
            information=self.information,
        )

    def interim(
        self,
        reference: LookReference,
        time: ArrayLike,
        event: ArrayLike,
        *,
        competing: ArrayLike | None = None,
        data: TableLike | None = None,
        unit: str | None = None,
        remaining: float | None = None,
        to_enter: int | None = None,
        followed: ArrayLike | None = None,
        confirm: Confirm = None,
    ) -> Look:
        """Analyse the patients enrolled so far, with their follow-up at the interim.

        The arguments are those of `SequentialDesign.look`.
        """
        trial = TrialData(
            time=time, event=event, competing=competing, data=data, unit=unit, confirm=confirm
        )
        inputs = ConditionalPowerInputs(remaining=remaining, to_enter=to_enter, followed=followed)
        return self._run_look(reference, trial, inputs, number=1, previous=None)

    def final(
        self,
        reference: LookReference,
        time: ArrayLike,
        event: ArrayLike,
        *,
        interim: Look | None = None,
        competing: ArrayLike | None = None,
        data: TableLike | None = None,
        unit: str | None = None,
        confirm: Confirm = None,
    ) -> Look:
        """Analyse all patients. `interim` is the result of `interim`, unless it is in `history`.

        If that look had under five events and under half of those planned, the final bound of the
        default or the cox test does not rely on the stop for futility.
        """
        previous = self._find_previous("interim", interim)
        if previous is None:
            raise InputError("interim must be the result of this design's interim(...).")
        trial = TrialData(
            time=time, event=event, competing=competing, data=data, unit=unit, confirm=confirm
        )
        inputs = ConditionalPowerInputs()
        return self._run_look(reference, trial, inputs, number=2, previous=previous)

    def _boundaries_after(self, look: Look | None) -> Boundaries:
        """A look with hardly any events stops fewer trials than a normal Z would."""
        if look is not None and self._plan.has_safeguards and self._is_too_early(look):
            return dataclasses.replace(self.boundaries, binding=False)
        return self.boundaries

    def _is_too_early(self, look: Look) -> bool:
        at_interim, at_end = self.information
        events = self.interim_events * look.information * at_end / at_interim
        return bool(events < min(self.interim_events, NORMAL_EVENTS) / 2)

    def _diagnose_timing(self, look: Look, analysis: Analysis) -> list[Note]:
        if not self._plan.has_safeguards:
            return self._diagnose_named_statistic(look, analysis)
        reached = f"{look.information:.0%} of the planned information"
        if look.stage == "interim" and self._is_too_early(look):
            text = f"This look is early, with {reached}, so the trial has less power."
            if self.binding:
                text += (
                    " To control the type I error rate, the final bound will not rely on the stop "
                    "for futility."
                )
        elif look.stage == "final" and look.information < 0.5:
            text = f"The trial ends with {reached}, so it has less power."
        else:
            return []
        return [caveat("early_look", text, information=float(look.information))]

    def _diagnose_named_statistic(self, look: Look, analysis: Analysis) -> list[Note]:
        """Its bounds were simulated or moved for the planned trial, and are not adapted."""
        trial = analysis.outcome.comparison.trial
        by_reference = float(analysis.reference.expectation(trial).events)
        expected = by_reference * self._plan.null_ratio_to_curve
        risk = "may not control the type I error rate"
        if look.stage == "interim":
            share = expected / min(self.interim_events, NORMAL_EVENTS)
            is_late = self.bounds_simulated and share > 2 and self.interim_events < NORMAL_EVENTS
            is_off_plan = share < 0.5 or is_late
            text = (
                f"The reference expects {by_reference:.1f} events so far, for "
                f"{self.interim_events:.1f} planned, so the bounds {risk}."
            )
        else:
            planned = self._plan.null_events_by(self._plan.end)
            # An effect moves O and E apart, and too little follow-up lowers both.
            share = max(trial.event.sum(), expected) / planned
            of_events, of_patients = (0.7, 0.85) if self.bounds_simulated else (0.5, 0.0)
            is_off_plan = share < of_events or look.n < of_patients * self.n_trial
            text = (
                f"The trial ends with less information than planned: {look.n:,} of "
                f"{self.n_trial:,} patients, and {expected:.1f} of {planned:.1f} expected events. "
                f"It has less power, and the final bound {risk}."
            )
        return [caveat("named_test_level", text, share=float(share))] if is_off_plan else []

    def _store(self) -> StoredTwoStage:
        return StoredTwoStage(
            **self._store_common(),
            criterion=self.criterion,
            interim_time=self.interim_time,
            n_interim=self.n_interim,
            interim_events=self.interim_events,
            futility_bound=self.futility_bound,
            efficacy_bound=self.efficacy_bound,
            efficacy_alpha=self.efficacy_alpha,
            final_bound=self.final_bound,
            bounds_simulated=self.bounds_simulated,
            binding=self.binding,
            correlation=self.correlation,
            information=self.information,
            early_stop=self.early_stop,
            early_stop_with_effect=self.early_stop_with_effect,
        )

    def describe(self) -> str:
        source = "simulation" if self.bounds_simulated else "a normal approximation"
        return f"The design has one interim look, with bounds set by {source}."

    @in_float64
    def tables(self) -> list[Table]:
        bounds, final_events = self.boundaries, self._plan.null_events_by(self._plan.end)
        rows = [
            format_by_look("time", bounds.times, ".4g"),
            format_by_look("patients", [self.n_interim, self.n_trial], ".1f"),
            format_by_look("events, no effect", [self.interim_events, final_events], ".1f"),
            format_by_look("alpha spent", bounds.alpha_spent, ".5f"),
            format_by_look("efficacy if Z is at most", bounds.efficacy, ".3f"),
            format_by_look("futility if Z is at least", bounds.futility, ".3f"),
        ]
        return [self._table(), Table("The planned looks", ("", "look 1", "look 2"), rows)]

    def _table(self) -> Table:
        kind = "binding" if self.binding else "not binding"
        rows = [
            *describe_setting(self._plan),
            ("interim time", self.interim_time),
            ("by then", f"{self.n_interim:.1f} patients, {self.interim_events:.1f} events"),
            ("stop for futility", f"Z ≥ {self.futility_bound:.3f} ({kind})"),
        ]
        if math.isfinite(self.efficacy_bound):
            rows.append(("stop for efficacy", f"Z ≤ {self.efficacy_bound:.3f}"))
        rows += [
            ("efficacy at the end", f"Z ≤ {self.final_bound:.3f}"),
            ("nominal alpha of the bounds", f"{self.nominal_alpha:.4f}"),
            ("correlation of the looks", f"{self.correlation:.3f}"),
            ("power", f"{self.power:.4f} {label_power(self.basis)}"),
            ("early stop, no effect", f"{self.early_stop:.3f}"),
            ("early stop, with the effect", f"{self.early_stop_with_effect:.3f}"),
            ("mean patients, no effect", f"{self.expected_n:.1f}"),
            ("patients in a single stage", self.n_single_stage),
        ]
        return Table(f"Two-stage design, {self.criterion}", (), rows, self.notes)
