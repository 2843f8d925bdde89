"""What every design with looks does: analyse each cut of a real trial, and simulate itself.

Two-stage and sequential designs differ only in how they find their `Boundaries`, and in the
arguments of their looks.
"""

import abc
import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .._data import conversion_factor
from .._fitting import Selection, best_of
from .._formula import TableLike
from .._inference import (
    Analysis,
    Diagnostics,
    convert_unit,
    find_misfit,
    make_result,
    read_trial,
    run_analysis,
)
from .._models import Curve, Family, check_family, reference_of
from .._protocol import UNPUBLISHED
from .._references import NelsonAalen, as_reference
from .._runtime import in_float64
from .._simulation import Scenario
from .._storage import StoredPlan, StoredSequential, StoredTwoStage
from .._util import (
    Confirm,
    Displayed,
    InputError,
    Note,
    PathLike,
    Table,
    by_interface,
    caveat,
    check_count,
    confirmed_kinds,
    option,
    option_name,
    require_confirmation,
    warn,
)
from .boundaries import Boundaries
from .conditional_power import make_forecast
from .cox_plan import CoxPlan
from .data_cuts import DataCut, check_continuation
from .look import Look, MonitoringState
from .look_summary import correlate_looks, summarise_look
from .plan import Period, Plan, covered_period, supported_period
from .remaining_trial import ConditionalPowerInputs, lay_out_follow_up
from .saving import save_design, store_notes
from .simulated_trials import MAX_RUNS, simulate_looks

if TYPE_CHECKING:
    import pandas as pd

LookReference = Curve | Selection | NelsonAalen


class TrialData(NamedTuple):
    """A look's arguments that describe the trial, as `oslr_test` has them."""

    time: ArrayLike
    event: ArrayLike
    competing: ArrayLike | None
    data: TableLike | None
    unit: str | None
    confirm: Confirm


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class MonitoredDesign(Displayed, abc.ABC):
    """A one-sided trial that may stop early. Negative Z favours the trial.

    Attributes:
        nominal_alpha: What the bounds would spend if Z were normal. It differs from `alpha` where
            the skewness of Z, or a simulation, showed that the type I error rate needs that.
        power, expected_n: If stops for futility are obeyed. The mean size is without an effect.
        n_single_stage: The size of the trial with one analysis.
        basis, scenario: As in `oj.Design`.
    """

    scenario: Scenario
    method: str
    notes: tuple[Note, ...]
    n_trial: int
    accrual: float
    follow_up: float
    alpha: float
    nominal_alpha: float
    w: float
    null_ratio: float
    power: float
    basis: str
    expected_n: float
    n_single_stage: float
    _plan: Plan
    _last_look: Look | None = None

    @property
    @abc.abstractmethod
    def boundaries(self) -> Boundaries:
        """The planned bounds."""

    @abc.abstractmethod
    def describe(self) -> str:
        """Sentences on the looks, for a paragraph on methods."""

    @abc.abstractmethod
    def tables(self) -> list[Table]:
        """The design as a whole, and then its looks, with a column for each."""

    @abc.abstractmethod
    def _store(self) -> StoredTwoStage | StoredSequential:
        """The design's bounds and figures as a file has them."""

    @abc.abstractmethod
    def _diagnose_timing(self, look: Look, analysis: Analysis) -> list[Note]:
        """Warnings on a look that is unlike the planned one."""

    def _boundaries_after(self, look: Look | None) -> Boundaries:
        """The bounds for the look that follows this one."""
        return self.boundaries

    @property
    def reference(self) -> Curve:
        """The curve that the design was planned with, to pass to its analyses."""
        return self._plan.scenario.control

    @property
    def has_planned_controls(self) -> bool:
        """Whether the controls were yet to be collected, so that a look needs their fit."""
        return self._plan.scenario.n_control is not None

    @property
    def unit(self) -> str | None:
        """The unit of time, if the reference or the scenario stated one."""
        return self.scenario.unit

    @property
    def history(self) -> tuple[Look, ...]:
        """The looks that were saved with the design. The next one follows them."""
        return self._last_look.history if self._last_look else ()

    def save(self, path: PathLike, *, replace: bool = False) -> None:
        """Write the bounds and the reference as JSON, with no code and no patient's row.

        `oj.load_design` reads it. `replace` also replaces a file of another kind, or a look.
        """
        self._save_with(self.history, path, replace=replace)

    def _save_with(self, looks: Sequence[Look], path: PathLike, *, replace: bool) -> None:
        save_design(self._store(), self._plan, looks, path, replace=replace)

    def _store_common(self) -> StoredPlan:
        return StoredPlan(
            method=self.method,
            n_trial=self.n_trial,
            accrual=self.accrual,
            follow_up=self.follow_up,
            alpha=self.alpha,
            nominal_alpha=self.nominal_alpha,
            w=self.w,
            null_ratio=self.null_ratio,
            power=self.power,
            basis=self.basis,
            expected_n=self.expected_n,
            n_single_stage=self.n_single_stage,
            notes=store_notes(self.notes),
        )

    def describe_test(self) -> str:
        """The name of the test, with its settings."""
        return self._plan.spec.title

    def _repr_html_(self) -> str:
        return "".join(table.html() for table in self.tables())

    # A real trial.

    def _find_previous(self, argument: str, look: Look | None) -> Look | None:
        """The look that the next one follows, if the trial may go on after it."""
        look = self._last_look if look is None else look
        if look is None:
            return None
        if not isinstance(look, Look) or look.design.boundaries != self.boundaries:
            raise InputError(f"{argument} must be the result of this design's previous look.")
        consequence = "would not control the type I error rate"
        if look.stage == "final":
            raise InputError(f"The trial has had its final analysis. Another {consequence}.")
        if look.decision == "efficacy" or (look.decision == "futility" and self.boundaries.binding):
            raise InputError(
                f"The trial stopped for {look.decision} at look {look.number}, and that decision "
                f"stands. Another test {consequence}."
            )
        return look

    @in_float64
    def _run_look(
        self,
        reference: LookReference,
        trial: TrialData,
        inputs: ConditionalPowerInputs,
        *,
        number: int,
        previous: Look | None,
    ) -> Look:
        """The analysis that spends what was planned by look `number`."""
        plan, boundaries = self._plan, self._boundaries_after(previous)
        is_final, earlier = number == len(boundaries.times), previous.history if previous else ()
        if is_final and inputs.has_any:
            raise InputError(
                f"{option_name('remaining')}, {option_name('to_enter')} and "
                f"{option_name('followed')} serve conditional power, which a final analysis does "
                "not have. Leave them out."
            )
        source = self._check_reference(reference)
        period = previous._state.period if previous else self._choose_period(source)
        analysis = self._analyse(source, trial, period)
        cut, notes = DataCut.from_analysis(analysis), []
        if previous:
            notes = check_continuation(
                previous._state.cut, cut, needs_more=not is_final, confirm=analysis.spec.confirm
            )

        result, _ = make_result(analysis)
        summaries = [*(look._state.summary for look in earlier), summarise_look(analysis.outcome)]
        sizes = [*(look.n for look in earlier), result.n]
        correlation = correlate_looks(summaries, analysis.outcome, boundaries.w, sizes)
        efficacy = boundaries.recompute(
            numbers=[*(look.number for look in earlier), number],
            earlier=[look.efficacy_bound for look in earlier],
            correlation=correlation,
        )[-1]
        futility = boundaries.futility[number - 1]
        if result.statistic <= efficacy:
            decision = "efficacy"
        elif is_final:
            decision = "no efficacy"
        else:
            decision = "futility" if result.statistic >= futility else "continue"

        forecast = None
        if not is_final and (
            to_come := lay_out_follow_up(
                plan, boundaries, analysis, inputs, number=number, period=period
            )
        ):
            forecast = make_forecast(plan, analysis, summaries[:-1], to_come)
        look = Look(
            stage="final" if is_final else "interim",
            number=number,
            decision=decision,
            statistic=result.statistic,
            efficacy_bound=np.float64(efficacy),
            futility_bound=futility if math.isfinite(futility) else math.nan,
            alpha_spent=boundaries.alpha_spent[number - 1],
            information=np.float64(summaries[-1].null_information / boundaries.information[-1]),
            correlation=correlation[-1, -2] if previous else math.nan,
            observed=result.observed,
            expected=result.expected,
            n=result.n,
            notes=(),
            _state=MonitoringState(
                design=self,
                previous=previous,
                boundaries=boundaries,
                summary=summaries[-1],
                cut=cut,
                forecast=forecast,
                correlation=correlation,
                period=period,
            ),
        )
        notes += self._diagnose_timing(look, analysis)
        result, caveats = make_result(analysis.with_caveats(notes))
        for note in caveats:
            warn(note)
        state = look._state._replace(result=result)
        return dataclasses.replace(look, notes=result.notes, _state=state)

    def _check_reference(self, reference: LookReference) -> Curve | NelsonAalen:
        """Refuse a reference that is not of the kind with which the design was planned."""
        plan, source, is_cox = self._plan, best_of(reference), isinstance(self._plan, CoxPlan)
        if not (isinstance(source, Curve) or (is_cox and isinstance(source, NelsonAalen))):
            raise InputError(
                "A design's looks take a fit or a curve as their reference, not a "
                f"{type(source).__name__}. Pass the one that it was planned with."
            )
        controls = as_reference(source)
        if is_cox and controls.controls is None:
            raise InputError(
                "This design uses the cox test, which needs the controls' rows at every look, and "
                "a saved design or fit holds none. Fit the same controls again, and pass that fit."
            )
        estimates_variation = plan.setting.effect and plan.spec.between_study_sd is None
        if estimates_variation and not getattr(controls, "study_labels", ()):
            raise InputError(
                "This design allows for the variation between the controls' studies, but the fit "
                f"given has none. Pass the fit with {option('study')}."
            )
        if plan.basis != "known" and not is_cox and controls.is_known:
            remedy = by_interface(python="Pass the fit to", shell="Give the saved fit to")
            raise InputError(
                "This design allows for an estimated reference, but the curve given has no "
                f"covariance. {remedy} the controls."
            )
        if controls.has_background:
            raise InputError(
                "A design's looks take no population or background hazard. Pass the curve that "
                "it was planned with."
            )
        if controls.scope.stratum_ends is not None:
            raise InputError("A design's looks take no strata. Pass a fit without them.")
        if conversion_factor(source.unit, self.unit) != 1:
            raise InputError(
                f"The design is in {self.unit} but this reference in {source.unit}. Fit the "
                "controls in the design's unit."
            )
        if isinstance(plan, CoxPlan) and plan.in_hand is not None:
            plan.in_hand.require_same(controls)
        return source

    def _choose_period(self, source: Curve | NelsonAalen) -> Period:
        """It follows from the plan and the controls, and never from the trial's results."""
        plan = self._plan
        if not plan.has_safeguards:
            return plan.counted_period
        covered = covered_period(as_reference(source))
        if isinstance(plan, CoxPlan) or not isinstance(source, Curve):
            return covered
        if not self.has_planned_controls and covered == plan.control_period:
            return plan.counted_period
        return supported_period(reference_of(source), plan.expected_trial())

    def _analyse(self, source: Curve | NelsonAalen, trial: TrialData, period: Period) -> Analysis:
        spec, diagnostics = self._plan.spec_within(period), Diagnostics()
        spec = spec.replace(confirm=spec.confirm | confirmed_kinds(trial.confirm))
        cohort = read_trial(
            source,
            trial.time,
            trial.event,
            competing=trial.competing,
            data=trial.data,
            unit=trial.unit,
        )
        if self.unit and cohort.metadata.time.unit:
            # The unit of the design's own t_max is in no doubt.
            cohort = convert_unit(cohort, self.unit, spec.replace(t_max=None), diagnostics)
        if spec.has_period and cohort.time.max() <= (spec.t_max or 0):
            # The record does not mention a limit that cuts nobody.
            spec = spec.replace(t_max=None)
        diagnostics.applied["design"] = (
            f"{self.describe()} The p-value, the median-unbiased hazard ratio and its interval "
            "follow the stage-wise ordering of outcomes; their small-sample approximation is "
            f"{UNPUBLISHED}."
        )
        analysis = run_analysis(spec, source, cohort, is_primary=False, diagnostics=diagnostics)
        if analysis.refusal and (misfit := find_misfit(analysis.outcome)):
            # The test of a running trial cannot be changed, so the usual remedies do not apply.
            remedy = (
                "An interim look may be left out, and the next then spends its share of alpha too. "
                "Or go on with the test of the protocol, and report beside it that of "
                f"{option('method', 'cox')} on the same data."
            )
            require_confirmation(misfit[0], spec.confirm, remedy)
        return analysis

    # Simulated trials.

    @in_float64
    def simulate(
        self, *, runs: int = 10_000, seed: int = 0, family: Family | None = None
    ) -> "pd.DataFrame":
        """Run the design as its analyses would, on time, without an effect and with it.

        Each run draws and fits new controls, unless the curve is known or, for the row with the
        effect, the design is conditional. Futility stops are always obeyed. To simulate another
        test, plan the design with that `method`.
        """
        import pandas as pd

        runs = check_count("runs", runs, 1, MAX_RUNS)
        family = None if family is None else check_family(family)
        plans = {"no effect": self._plan.null, "effect": self._plan}
        return pd.DataFrame(
            {"truth": truth} | self._simulate_truth(plan, family, runs, seed)
            for truth, plan in plans.items()
        )

    def _simulate_truth(
        self, plan: Plan, family: Family | None, runs: int, seed: int
    ) -> dict[str, object]:
        boundaries = self.boundaries
        looks = simulate_looks(
            plan,
            boundaries.times,
            event_counts=boundaries.event_counts,
            w=boundaries.w,
            family=family,
            runs=runs,
            seed=seed,
        ).drop_failures()
        usable = len(looks.z)
        if (failed := runs - usable) > runs / 100:
            text = f"{failed:,} of {runs:,} runs failed. Rates over the others may be biased."
            warn(caveat("failed_runs", text, failed=failed, runs=runs))

        has_efficacy = looks.z <= boundaries.recompute_for_runs(looks.correlation)
        stops = has_efficacy | (looks.z >= boundaries.futility)
        stops[:, -1] = True
        ending = np.arange(usable), stops.argmax(axis=1)
        is_success, is_early = has_efficacy[ending], ending[1] < len(boundaries.times) - 1
        rate = is_success.mean()
        return {
            "rate": rate,
            "mc_se": np.sqrt(rate * (1 - rate) / usable),
            "early_futility": np.mean(is_early & ~is_success),
            "early_efficacy": np.mean(is_early & is_success),
            "mean_n": looks.enrolled[ending].mean(),
            "failed": failed,
            "mean_duration": looks.times[ending].mean(),
        }


def format_by_look(label: str, values: ArrayLike, form: str) -> list[str]:
    """A row of a table that has a column for each look."""
    cells = (format(value, form) if math.isfinite(value) else "-" for value in np.ravel(values))
    return [label, *cells]
