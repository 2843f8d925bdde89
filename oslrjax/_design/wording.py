"""What every design says about itself: its setting, the meaning of its power, and its caveats."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._models import diagnose_integration, reference_of
from .._simulation import diagnose_extrapolation, longest_follow_up
from .._util import Note, caveat, format_cell, require_confirmation, warn
from .period import check_model
from .plan import Plan
from .quadrature import outcomes

_FEW_EVENTS, _TOO_FEW_EVENTS = 50, 10

DEFAULT_KEEPS_THE_LEVEL = "The default test keeps the level: leave out w= and method=."
_OF_COX = "Power is averaged over historical cohorts like these controls. No family is assumed."
_MEANINGS = {
    "known": "The reference is taken as known. If it is an estimate, pass the fit or n_control.",
    "averaged": "Power is averaged over the historical cohorts that this curve could produce.",
    "conditional": (
        "Power is conditional on the fit in hand, and assumes that its curve is exactly right."
    ),
}


def scenario_rows(plan: Plan) -> list[tuple[str, Any]]:
    columns = plan.scenario._columns()
    if plan.n_control is not None:
        columns["n_control"] = plan.n_control
    if _plans_from_rows(plan):
        columns["control"] = "the controls' rows"
    shown = [
        (name, value)
        for name, value in columns.items()
        if format_cell(value) != "-" and not _is_parameter(plan, name)
    ]
    shown += [("null_ratio", plan.null_ratio)] * (plan.null_ratio != 1)
    method = plan.method
    test = f"w = {plan.w:.3g}" if method == "asymptotic" else method.replace("_", " ")
    return [*shown, ("test", f"{test}, alpha = {plan.alpha:g} ({plan.alternative})")]


def _is_parameter(plan: Plan, column: str) -> bool:
    curve = plan.scenario.control
    return column in {f"control_{name}" for name in (*curve.params, *curve.family.fixed)}


def _plans_from_rows(plan: Plan) -> bool:
    return plan.method == "cox" and plan.scenario.n_control is None


def plan_notes(plan: Plan, interims: Sequence[float] = (), simulated: bool = False) -> list[Note]:
    """Check a finished plan against its controls, and issue any warnings among its notes."""
    meaning = _OF_COX if _plans_from_rows(plan) else _MEANINGS[plan.basis]
    notes = [Note("basis", meaning, basis=plan.basis), *_assumptions(plan)]
    if plan.has_safeguards:
        notes += _counted_period(plan) + _model_check(plan, interims)
    elif plan.has_named_statistic:
        notes += _extrapolation(plan)
    notes += _unlike_patients(plan)
    notes += [] if simulated else _few_events(plan)
    grid = plan.grid
    typical = None if grid.kinds is None else np.tile(grid.shares @ grid.kinds, (len(grid.time), 1))
    notes += diagnose_integration(plan.curve, grid.time, typical)
    notes.sort(key=lambda note: note.is_warning)
    for note in notes:
        if note.is_warning:
            warn(note)
    of_fit = () if _plans_from_rows(plan) else getattr(plan.scenario.control, "notes", ())
    return [*notes, *of_fit]


def _assumptions(plan: Plan) -> list[Note]:
    scenario, study, notes = plan.scenario, plan.setting.effect, []
    if plan.chooses_w:
        text = (
            f"Analyse the trial with w = {plan.w:g}. Under this censoring it leaves the variance "
            "estimate uncorrelated with O − E (Danzer, Faldum & Schmidt 2023)."
        )
        notes.append(Note("chosen_w", text, w=plan.w))
    if plan.method == "milestone":
        text = (
            f"The trial's survival is tested at time {plan.period[1]:.4g} alone. Only to plan, the "
            "controls' hazard until then is taken to be constant."
        )
        notes.append(Note("milestone", text, time=plan.period[1]))
    elif plan.curve.scope.milestone is not None:
        text = (
            "This design takes the controls' hazard as constant, which one published figure cannot "
            "show. Leave out w= and method=, to compare at the published time alone."
        )
        notes.append(caveat("constant_hazard", text))
    if study and study.df is not None:
        count = len(reference_of(scenario.control).study_labels)
        text = (
            f"The hazard ratio is to a typical study, which has {plan.typical_ratio:.3f} times the "
            f"pooled hazard. The between-study SD is estimated from {count} studies and taken to "
            "be right. The test allows for its being an estimate, so its level is then below alpha."
        )
        notes.append(Note("typical_study", text, studies=count, ratio=plan.typical_ratio))
    is_borrowed = scenario.data is not None and plan.setting.control_patients is scenario.data
    if is_borrowed and plan.n_control is not None:
        text = "The controls' covariates are taken to be like the trial's."
        notes.append(Note("control_covariates", text))
    if scenario.n_control is not None and scenario.control_censoring is None:
        text = "The controls are taken to be recruited and followed as the trial is."
        notes.append(Note("control_censoring", text))
    return notes


def _counted_period(plan: Plan) -> list[Note]:
    scenario, (first, last), horizon = (
        plan.scenario,
        plan.period,
        longest_follow_up(plan.setting.trial),
    )
    notes = []
    if first > 0 or last < horizon:
        covered = f"from time {first:.4g}, after their first entry, " if first else ""
        usually = "about " if scenario.n_control is not None else ""
        text = (
            f"The test counts only the follow-up that the controls cover: {covered}up to time "
            f"{usually}{last:.4g} of the trial's {horizon:.4g}. So does this design."
        )
        notes.append(Note("common_period", text, first=first, last=last, horizon=horizon))
    if (first := plan.control_period[0]) > horizon / 2:
        text = (
            f"No control was at risk before the first entry, at {first:.4g}, which is most of the "
            f"trial's follow-up of {horizon:.4g}."
        )
        remedy = "A design counts time from enrolment, so fit the controls on that scale."
        notes.append(require_confirmation(Note("late_entry", text), plan.asked.confirm, remedy))
    if scenario.n_control is not None or scenario.trial is not None:
        # The true curves may still be followed beyond their data.
        capped = plan.changed(max_follow_up=last, control_censoring=None).scenario
        notes += [note for part in diagnose_extrapolation(capped) for note in part]
    return notes


def _model_check(plan: Plan, interims: Sequence[float]) -> list[Note]:
    """As the test will make it, at the end and at each look."""
    if not plan.asked.method.checks_model or plan.scenario.n_control is not None:
        return []
    spec = plan.spec_within(plan.counted_period)
    for calendar in (None, *interims):
        when = "the final analysis" if calendar is None else f"the look at time {calendar:.4g}"
        trial = plan.trial_rows(calendar)
        if notes := check_model(spec, plan.curve, trial, f"That is as planned for {when}."):
            return notes
    return []


def _extrapolation(plan: Plan) -> list[Note]:
    """For a test that the user named, which compares all the follow-up."""
    notes, controls = [], plan.reference
    first = plan.control_period[0]
    if first and (share := 1 - _share_beyond(plan, first)) > 0.05:
        text = (
            f"No control was at risk before the first entry, at {first:.4g}, and {share:.0%} "
            "of the expected events lie there and rest on the family's shape."
        )
        notes.append(Note("before_entry", text, is_warning=share > 0.1, share=share))
    if (
        controls
        and (share := _share_beyond(plan, last := longest_follow_up(controls.censoring))) > 0.05
    ):
        text = (
            f"{share:.0%} of the expected events lie beyond the controls' last time, "
            f"{format_cell(last)}, and rest on the family's shape. Consider max_follow_up."
        )
        return [*notes, Note("extrapolation", text, is_warning=share > 0.2, share=share)]
    # The true curves, too, may be followed beyond their data.
    return notes + [note for part in diagnose_extrapolation(plan.scenario) for note in part]


def _share_beyond(plan: Plan, time: float) -> float:
    """Of the events that the reference expects."""
    grid, seen = plan.grid, outcomes(plan.grid)
    reached = plan.curve.cumulative_on_grid(grid.time[-1:].clip(max=time), grid.kinds)[0]
    reached = plan.null_ratio * plan.typical_ratio * reached
    later = (seen.cumulative.reshape(-1, reached.size) - reached).clip(min=0)
    return float(seen.probability @ later.ravel() / plan.final.expected)


def _unlike_patients(plan: Plan) -> list[Note]:
    if (patients := plan.scenario.data) is None or plan.n_control is None:
        return []
    far_outside, _ = reference_of(plan.scenario.control).compare_columns(patients.columns)
    return [require_confirmation(note, plan.asked.confirm) for note in far_outside]


def _few_events(plan: Plan) -> list[Note]:
    counts = {
        "The trial expects": plan.scenario.n_trial * plan.final.observed,
        "For this trial the controls are worth": plan.control_events,
    }
    notes = []
    for subject, count in counts.items():
        text = (
            f"{subject} only {count:.1f} events, so the approximation is rough. "
            "Check the design by simulation."
        )
        # The power of an accurate statistic is still within about two points.
        if count < _TOO_FEW_EVENTS and not plan.has_safeguards:
            notes.append(caveat("few_events", text, events=float(count)))
        elif count < (_TOO_FEW_EVENTS if plan.has_safeguards else _FEW_EVENTS):
            notes.append(Note("few_events", text, events=float(count)))
    return notes
