"""A design and its looks in their stored form, which _storage/design_file.py defines.

A look is kept as sums and counts, with no patient's own time, event or covariates. Each key is
written by name, so a field can be renamed without changing any file.
"""

from collections.abc import Iterable
from typing import cast

from .._fitting import store_curve
from .._protocol import Contrast
from .._runtime import in_float64
from .._simulation import Censoring, PatientMix, StepFunction
from .._storage import (
    StoredCensoring,
    StoredControls,
    StoredCovariateGroups,
    StoredDesign,
    StoredHazardForecast,
    StoredLook,
    StoredLookResult,
    StoredNote,
    StoredPiecewiseHazard,
    StoredProfile,
    StoredScenario,
    StoredSequential,
    StoredStandIn,
    StoredSums,
    StoredTabulatedForecast,
    StoredTwoStage,
    write_design,
)
from .._util import Note, PathLike
from .conditional_power import Forecast, HazardForecast
from .covariate_groups import group_patients
from .cox_plan import CoxPlan
from .look import Look
from .look_summary import CountsSummary
from .plan import Plan
from .user_plan import UserPlan


@in_float64
def save_design(
    figures: StoredTwoStage | StoredSequential,
    plan: Plan,
    looks: Iterable[Look],
    path: PathLike,
    *,
    replace: bool,
) -> None:
    stored = StoredDesign(
        design=figures,
        scenario=_store_scenario(plan),
        confirmed=sorted(plan.requested.confirm),
        period=plan.counted_period,
        controls=_store_controls(plan) if isinstance(plan, CoxPlan) else None,
        looks=[_store_look(look) for look in looks],
    )
    if isinstance(plan, UserPlan):
        stored["method_probe"] = plan.probe_method()
    write_design(path, stored, replace=replace)


def store_notes(notes: Iterable[Note]) -> list[StoredNote]:
    return [
        StoredNote(
            kind=note.kind, text=str(note), is_warning=note.is_warning, fields=dict(note.fields)
        )
        for note in notes
    ]


def _store_scenario(plan: Plan) -> StoredScenario:
    scenario, control_censoring = plan.scenario, plan.scenario.control_censoring
    return StoredScenario(
        **_store_censoring(plan.setting.trial),
        control=store_curve(scenario.control),
        trial=None if scenario.trial is None else store_curve(scenario.trial),
        n_control=scenario.n_control,
        n_trial=scenario.n_trial,
        hazard_ratio=plan.setting.ratios
        if len(plan.setting.ratios) > 1
        else plan.setting.ratios[0][1],
        between_study_sd=scenario.between_study_sd,
        n_studies=scenario.n_studies,
        control_censoring=_store_censoring(control_censoring) if control_censoring else None,
        data=_store_patients(scenario.data, plan),
        control_data=_store_patients(scenario.control_data, plan),
    )


def _store_censoring(censoring: Censoring) -> StoredCensoring:
    return StoredCensoring(
        accrual=censoring.accrual,
        follow_up=censoring.follow_up,
        accrual_pattern=cast(StepFunction | None, censoring.accrual_pattern),
        dropout=censoring.dropout,
        max_follow_up=censoring.max_follow_up,
    )


def _store_patients(patients: PatientMix | None, plan: Plan) -> StoredCovariateGroups | None:
    if patients is None:
        return None
    return group_patients(patients, plan.curve, time=plan.period[1] / 2)


def _store_controls(plan: CoxPlan) -> StoredControls | None:
    if plan.in_hand is None:
        return None
    hazard, stand_in = plan.in_hand.hazard, plan.stand_in
    return StoredControls(
        n=plan.curve.n_controls,
        events=plan.curve.n_events,
        totals=plan.in_hand.totals,
        hazard=StoredPiecewiseHazard(
            cuts=hazard.cuts,
            rates=hazard.rates,
            centre=hazard.centre,
            coefficients=hazard.coefficients,
        ),
        stand_in=StoredStandIn(
            n=stand_in.n,
            censoring=_store_censoring(stand_in.censoring),
            patients=_store_patients(stand_in.patients, plan),
        ),
    )


def _store_look(look: Look) -> StoredLook:
    state, summary = look._state, look._state.summary
    stored = StoredLook(
        look=StoredLookResult(
            stage=look.stage,
            number=look.number,
            decision=look.decision,
            statistic=look.statistic,
            efficacy_bound=look.efficacy_bound,
            futility_bound=look.futility_bound,
            alpha_spent=look.alpha_spent,
            information=look.information,
            correlation=look.correlation,
            observed=look.observed,
            expected=look.expected,
            n=look.n,
            notes=store_notes(look.notes),
        ),
        period=state.period,
        correlations=state.correlation,
        cut=state.cut.store(),
        future=_store_forecast(state.forecast) if state.forecast else None,
    )
    if isinstance(summary, CountsSummary):
        stored["sums"] = _store_sums(summary.outcome.contrast)
        stored["reference_variance"] = summary.outcome.counts.reference
        stored["between_studies"] = None
        if study := summary.outcome.counts.effect:
            df = None if study.df is None else float(study.df)
            stored["between_studies"] = float(study.variance), float(study.shift), df
        return stored
    stored["profile"] = StoredProfile(
        log_ratios=summary.log_ratios, z=summary.z, information=summary.information
    )
    if summary.contrast is not None:
        stored["sums"] = _store_sums(summary.contrast)
    return stored


def _store_sums(contrast: Contrast) -> StoredSums:
    return StoredSums(
        observed=contrast.observed,
        expected=contrast.expected,
        by_events=contrast.by_events,
        by_exposure=contrast.by_exposure,
        gradient=contrast.gradient,
        slope=contrast.slope,
        spread=float(contrast.spread),
        overfitting=float(contrast.overfitting),
    )


def _store_forecast(forecast: Forecast) -> StoredHazardForecast | StoredTabulatedForecast:
    if isinstance(forecast, HazardForecast):
        return StoredHazardForecast(
            preceding=forecast.preceding,
            hazard=forecast.hazard,
            covariance=forecast.covariance,
            events=forecast.events,
            shares=forecast.shares,
            assumed=forecast.assumed,
        )
    return StoredTabulatedForecast(
        log_ratios=forecast.log_ratios,
        mean=forecast.mean,
        sd=forecast.sd,
        slope=forecast.slope,
        true_share=forecast.true_share,
        null_share=forecast.null_share,
        shares=forecast.shares,
        assumed=forecast.assumed,
    )
