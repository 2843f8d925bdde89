"""A design and its looks from their stored form. It repeats no search.

saving.py writes that form. Each key is read by name, so a field can be renamed without changing any
file.
"""

import dataclasses
from typing import Any, cast

import numpy as np

from .._inference import Comparison, Counts, Outcome, Spec, UserMethod
from .._models import Curve, Family, ParametricReference, reference_of
from .._protocol import Contrast, StudyEffect, Uncertainty
from .._references import restore_fit
from .._runtime import in_float64
from .._simulation import Censoring, Scenario
from .._storage import (
    StoredCensoring,
    StoredControls,
    StoredDesign,
    StoredFit,
    StoredHazardForecast,
    StoredLook,
    StoredNote,
    StoredScenario,
    StoredSequential,
    StoredSums,
    StoredTabulatedForecast,
    StoredTwoStage,
    read_design,
)
from .._util import InputError, Note, PathLike, by_interface, option
from .conditional_power import Forecast, HazardForecast, TabulatedForecast
from .covariate_groups import restore_patients
from .cox_plan import ControlsInHand, CoxPlan, DrawnControls
from .curve_plan import CountsPlan
from .data_cuts import DataCut
from .look import Look, MonitoringState
from .look_summary import CountsSummary, LookSummary, ProfileSummary
from .monitoring import MonitoredDesign
from .plan import Plan
from .request import build_design_spec
from .risk_sets import PiecewiseHazard
from .sequential_design import SequentialDesign
from .two_stage_design import TwoStageDesign
from .user_plan import UserPlan

# A user's family, or one for each of two causes, as `oj.load` takes them.
OwnFamily = Family | tuple[Family | None, Family | None] | None


@in_float64
def load_design(
    path: PathLike, *, family: OwnFamily = None, method: UserMethod | None = None
) -> Any:
    """Read a design that was saved. It holds no code, so pass your own `family` or `method` again.

    It is a `TwoStageDesign` or a `SequentialDesign`, with any looks so far in its `history`.

    >>> curve = oj.families.exponential.at(rate=0.7)
    >>> oj.two_stage(curve, hazard_ratio=0.7, accrual_rate=40, follow_up=1).save("design.json")
    >>> design = oj.load_design("design.json")
    >>> design.interim(design.reference, [0.5] * 40, [1] * 20 + [0] * 20).decision
    'futility'
    """

    def restore(stored: StoredDesign) -> MonitoredDesign:
        design = _restore_figures(stored["design"], _restore_plan(stored, family, method))
        look = None
        for stored_look in stored["looks"]:
            look = _restore_look(stored_look, design, previous=look)
        return dataclasses.replace(design, _last_look=look)

    return read_design(path, restore)


def _restore_figures(stored: StoredTwoStage | StoredSequential, plan: Plan) -> MonitoredDesign:
    common: dict[str, Any] = {
        "method": stored["method"],
        "n_trial": stored["n_trial"],
        "accrual": stored["accrual"],
        "follow_up": stored["follow_up"],
        "alpha": stored["alpha"],
        "nominal_alpha": stored["nominal_alpha"],
        "w": stored["w"],
        "null_ratio": stored["null_ratio"],
        "power": stored["power"],
        "basis": stored["basis"],
        "expected_n": stored["expected_n"],
        "n_single_stage": stored["n_single_stage"],
        "notes": _restore_notes(stored["notes"]),
        "scenario": plan.simulation_scenario(),
        "_plan": plan,
    }
    if "fractions" in stored:
        return SequentialDesign(
            **common,
            spending=stored["spending"],
            futility=stored["futility"],
            fractions=stored["fractions"],
            information=stored["information"],
            event_counts=stored["event_counts"],
            times=stored["times"],
            times_with_effect=stored["times_with_effect"],
            patients=stored["patients"],
            patients_with_effect=stored["patients_with_effect"],
            events=stored["events"],
            events_with_effect=stored["events_with_effect"],
            alpha_spent=stored["alpha_spent"],
            efficacy_bounds=stored["efficacy_bounds"],
            futility_bounds=stored["futility_bounds"],
            efficacy_stops=stored["efficacy_stops"],
            futility_stops=stored["futility_stops"],
            efficacy_stops_with_effect=stored["efficacy_stops_with_effect"],
            futility_stops_with_effect=stored["futility_stops_with_effect"],
            expected_n_with_effect=stored["expected_n_with_effect"],
            expected_duration=stored["expected_duration"],
            expected_duration_with_effect=stored["expected_duration_with_effect"],
            inflation=stored["inflation"],
            ceiling=stored["ceiling"],
        )
    # Before version 4 the information was not stored.
    times = stored["interim_time"], plan.end
    information = stored["information"] or tuple(plan.null.information(time) for time in times)
    return TwoStageDesign(
        **common,
        criterion=stored["criterion"],
        interim_time=stored["interim_time"],
        n_interim=stored["n_interim"],
        interim_events=stored["interim_events"],
        futility_bound=stored["futility_bound"],
        efficacy_bound=stored["efficacy_bound"],
        efficacy_alpha=stored["efficacy_alpha"],
        final_bound=stored["final_bound"],
        bounds_simulated=stored["bounds_simulated"],
        binding=stored["binding"],
        correlation=stored["correlation"],
        information=information,
        early_stop=stored["early_stop"],
        early_stop_with_effect=stored["early_stop_with_effect"],
    )


def _restore_notes(stored: list[StoredNote]) -> tuple[Note, ...]:
    return tuple(
        Note(note["kind"], note["text"], is_warning=note["is_warning"], **note["fields"])
        for note in stored
    )


def _restore_plan(stored: StoredDesign, family: OwnFamily, method: UserMethod | None) -> Plan:
    figures, period = stored["design"], stored["period"]
    scenario = _restore_scenario(stored["scenario"], family)
    name, is_users = figures["method"], "method_probe" in stored
    if is_users and method is None:
        how = by_interface(python="method=", shell="--method FILE.py")
        raise InputError(f"Its test is your own method {name}. Pass that as {how}.")
    if method is not None and not is_users:
        raise InputError(f"Its test is {name}, which is built in. Leave out {option('method')}.")
    spec = build_design_spec(
        method=method or name,
        w=figures["w"] if name == "asymptotic" and not is_users else None,
        alpha=figures["alpha"],
        alternative="less",
        null_ratio=figures["null_ratio"],
        confirm=stored["confirmed"],
    )
    if spec.method.uses_controls:
        in_hand = None
        if stored["controls"] is not None:
            in_hand = _restore_controls(stored["controls"], reference_of(scenario.control))
        return CoxPlan(scenario, spec, fixed_period=period, in_hand=in_hand)
    conditional = figures["basis"] == "conditional"
    if not is_users:
        return CountsPlan(scenario, spec, conditional=conditional, fixed_period=period)
    plan = UserPlan(scenario, spec, conditional=conditional, fixed_period=period)
    probe, planned = plan.probe_method(), stored["method_probe"]
    if probe.shape != planned.shape or not np.allclose(probe, planned, rtol=1e-6, equal_nan=True):
        raise InputError(
            f"It was planned with a method {name} that gives other values than this one. Pass the "
            "function of the protocol, unchanged."
        )
    return plan


def _restore_scenario(stored: StoredScenario, family: OwnFamily) -> Scenario:
    def restore_curve(curve: StoredFit) -> Curve:
        causes = filter(None, (curve, curve.get("competing_fit")))
        is_built_in = all(cause["family"]["built_in"] for cause in causes)
        return restore_fit(curve, None if is_built_in else family)

    control, censoring = restore_curve(stored["control"]), stored["control_censoring"]
    data, control_data = (
        restore_patients(table, reference_of(control)) if table else None
        for table in (stored["data"], stored["control_data"])
    )
    return Scenario(
        control=control,
        trial=restore_curve(stored["trial"]) if stored["trial"] else None,
        n_control=stored["n_control"],
        n_trial=stored["n_trial"],
        hazard_ratio=stored["hazard_ratio"],
        between_study_sd=stored["between_study_sd"],
        n_studies=stored["n_studies"],
        accrual=stored["accrual"],
        follow_up=stored["follow_up"],
        accrual_pattern=stored["accrual_pattern"],
        dropout=stored["dropout"],
        max_follow_up=stored["max_follow_up"],
        control_censoring=_restore_censoring(censoring) if censoring else None,
        data=data,
        control_data=control_data,
    )


def _restore_censoring(stored: StoredCensoring) -> Censoring:
    return Censoring(
        accrual=stored["accrual"],
        follow_up=stored["follow_up"],
        accrual_pattern=stored["accrual_pattern"],
        dropout=stored["dropout"],
        max_follow_up=stored["max_follow_up"],
    )


def _restore_controls(stored: StoredControls, fit: ParametricReference) -> ControlsInHand:
    pieces, stand_in = stored["hazard"], stored["stand_in"]
    hazard = PiecewiseHazard(
        cuts=pieces["cuts"],
        rates=pieces["rates"],
        centre=pieces["centre"],
        coefficients=pieces["coefficients"],
    )
    return ControlsInHand(
        hazard=hazard,
        curve=hazard.as_curve(fit, n=stored["n"], events=stored["events"]),
        totals=stored["totals"],
        cohort=None,
        stand_in=DrawnControls(
            n=stand_in["n"],
            censoring=_restore_censoring(stand_in["censoring"]),
            patients=restore_patients(stand_in["patients"], fit) if stand_in["patients"] else None,
        ),
    )


def _restore_look(stored: StoredLook, design: MonitoredDesign, previous: Look | None) -> Look:
    result = stored["look"]
    return Look(
        stage=result["stage"],
        number=result["number"],
        decision=result["decision"],
        statistic=result["statistic"],
        efficacy_bound=result["efficacy_bound"],
        futility_bound=result["futility_bound"],
        alpha_spent=result["alpha_spent"],
        information=result["information"],
        correlation=result["correlation"],
        observed=result["observed"],
        expected=result["expected"],
        n=result["n"],
        notes=_restore_notes(result["notes"]),
        _state=MonitoringState(
            design=design,
            previous=previous,
            boundaries=design._boundaries_after(previous),
            summary=_restore_summary(stored, design._plan.spec),
            cut=DataCut.restore(stored["cut"]),
            forecast=_restore_forecast(stored["future"]) if stored["future"] else None,
            correlation=stored["correlations"],
            period=stored["period"],
        ),
    )


def _restore_summary(stored: StoredLook, spec: Spec) -> LookSummary:
    if "profile" in stored:
        profile = stored["profile"]
        return ProfileSummary(
            log_ratios=profile["log_ratios"],
            z=profile["z"],
            information=profile["information"],
            contrast=_restore_sums(stored["sums"]) if "sums" in stored else None,
        )
    contrast, study = _restore_sums(stored["sums"]), stored["between_studies"]
    uncertainty = Uncertainty(
        variance=stored["reference_variance"], effect=StudyEffect(*study) if study else None
    )
    # A test of O against E reads nothing but its counts.
    no_patients = cast(Comparison, None)
    return CountsSummary(
        Outcome(
            spec=spec,
            comparison=no_patients,
            contrast=contrast,
            counts=Counts.of(contrast, uncertainty),
        )
    )


def _restore_sums(stored: StoredSums) -> Contrast:
    return Contrast(
        observed=stored["observed"],
        expected=stored["expected"],
        by_events=stored["by_events"],
        by_exposure=stored["by_exposure"],
        gradient=stored["gradient"],
        slope=stored["slope"],
        spread=stored["spread"],
        overfitting=stored["overfitting"],
    )


def _restore_forecast(stored: StoredHazardForecast | StoredTabulatedForecast) -> Forecast:
    if "hazard" in stored:
        return HazardForecast(
            preceding=stored["preceding"],
            hazard=stored["hazard"],
            covariance=stored["covariance"],
            events=stored["events"],
            shares=stored["shares"],
            assumed=stored["assumed"],
        )
    return TabulatedForecast(
        log_ratios=stored["log_ratios"],
        mean=stored["mean"],
        sd=stored["sd"],
        slope=stored["slope"],
        true_share=stored["true_share"],
        null_share=stored["null_share"],
        shares=stored["shares"],
        assumed=stored["assumed"],
    )
