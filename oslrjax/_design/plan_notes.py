"""What every design says about its plan: the setting, the meaning of its power, and its caveats."""

from collections.abc import Sequence

import numpy as np

from .._inference import analyse, find_misfit
from .._models import diagnose_integration, reference_of
from .._protocol import case_mix
from .._simulation import diagnose_extrapolation, longest_follow_up
from .._util import Note, caveat, format_cell, option, require_confirmation, warn
from .curve_plan import CountsPlan
from .milestone_plan import PublishedFigurePlan, SurvivalPlan
from .plan import Plan, attach_life_table

# Under these counts of events the power of a named statistic is rough, and then unreliable. That of
# a test with safeguards is still within about two points down to the second.
_FEW_EVENTS, _TOO_FEW_EVENTS = 50, 10
# A share of the expected events that rests on the family's shape alone gets a note above this.
_NOTED_SHARE = 0.05

_MEANINGS = {
    "known": "The reference is taken as known. If it is an estimate, pass the fit or n_control.",
    "averaged": "Power is averaged over the historical cohorts that this curve could produce.",
    "conditional": "Power assumes that the curve of the fit in hand is exactly right.",
}
_MEANING_FOR_ROWS = (
    "Power is averaged over historical cohorts like these controls. No family is assumed."
)
_BASIS_LABELS = {"known": "known", "averaged": "averaged", "conditional": "if the fit is exact"}


def suggest_default_test() -> str:
    return (
        "The default test controls the type I error rate: leave out "
        f"{option('w')} and {option('method')}."
    )


def label_power(basis: str) -> str:
    """What follows a power in a table."""
    return f"({_BASIS_LABELS[basis]})"


def describe_setting(plan: Plan) -> list[tuple[str, object]]:
    """A table's first rows: the scenario without its curve's parameters, and the test."""
    columns, curve = plan.scenario.describe(), plan.scenario.control
    if plan.n_control is not None:
        columns["n_control"] = plan.n_control
    if _plans_from_rows(plan):
        columns["control"] = "the controls' rows"
    if plan.null_ratio != 1:
        columns["null_ratio"] = plan.null_ratio
    test = f"w = {plan.w:.3g}" if plan.method == "asymptotic" else plan.method.replace("_", " ")
    if isinstance(plan, SurvivalPlan):
        test += f" at {plan.milestone_time:g}"
    columns["test"] = f"{test}, alpha = {plan.alpha:g} ({plan.alternative})"
    parameters = {
        f"{prefix}_{name}"
        for prefix, cause in zip(("control", "control_competing"), curve.causes, strict=False)
        for name in (*cause.params, *cause.family.fixed)
    }
    return [
        (name, value)
        for name, value in columns.items()
        if format_cell(value) != "-" and name not in parameters
    ]


def _plans_from_rows(plan: Plan) -> bool:
    return plan.requested.method.uses_controls and plan.scenario.n_control is None


def diagnose_plan(
    plan: Plan, interims: Sequence[float] = (), *, is_simulated: bool = False
) -> list[Note]:
    """Check a finished plan against its controls, and issue any warnings among its notes.

    `interims` are the times of its looks. If its figures are simulated, few events are no caveat.
    """
    meaning = _MEANING_FOR_ROWS if _plans_from_rows(plan) else _MEANINGS[plan.basis]
    notes = [Note("basis", meaning, basis=plan.basis), *_state_assumptions(plan)]
    if plan.has_safeguards:
        notes += _describe_period(plan) + _check_model(plan, interims)
    elif not isinstance(plan, PublishedFigurePlan):
        notes += _diagnose_extrapolation(plan)
    notes += _check_covariate_range(plan)
    if not is_simulated:
        notes += _diagnose_few_events(plan)
    grid, mean_patient = plan.grid, None
    if grid.patterns is not None:
        mean_patient = np.tile(grid.shares @ grid.patterns, (len(grid.time), 1))
    notes += diagnose_integration(plan.curve, grid.time, mean_patient)

    notes.sort(key=lambda note: note.is_warning)
    for note in notes:
        if note.is_warning:
            warn(note)
    if _plans_from_rows(plan):
        return notes
    return [*notes, *getattr(plan.scenario.control, "notes", ())]


def _state_assumptions(plan: Plan) -> list[Note]:
    scenario, study, notes = plan.scenario, plan.setting.effect, []
    if isinstance(plan, CountsPlan) and plan.chooses_w:
        text = (
            f"Analyse the trial with w = {plan.w:g}. Under this censoring it leaves the variance "
            "estimate uncorrelated with O − E (Danzer, Faldum & Schmidt 2023)."
        )
        notes.append(Note("chosen_w", text, w=plan.w))
    notes += plan.diagnose()
    if scenario.has_competing_event and plan.method != "gray":
        text = "The test is of the cause-specific hazard. A competing event ends follow-up."
        notes.append(Note("cause_specific", text))
    if plan.curve.scope.milestone is not None and not isinstance(plan, PublishedFigurePlan):
        text = (
            "This design takes the controls' hazard as constant, which one published figure cannot "
            f"show. Leave out {option('w')} and {option('method')}, to compare at the published "
            "time alone."
        )
        notes.append(caveat("constant_hazard", text))
    if study and study.df is not None:
        count = len(reference_of(scenario.control).study_labels)
        text = (
            f"The hazard ratio is to a typical study, which has {plan.typical_ratio:.3f} times the "
            f"pooled hazard. The between-study SD is estimated from {count} studies and taken to "
            "be right. The test allows for its being an estimate, so its type I error rate is "
            "then below alpha."
        )
        notes.append(Note("typical_study", text, studies=count, ratio=plan.typical_ratio))
    has_trial_mix = scenario.data is not None and plan.setting.control_patients is scenario.data
    if has_trial_mix and plan.n_control is not None:
        text = "The controls' covariates are taken to be like the trial's."
        notes.append(Note("control_covariates", text))
    if scenario.n_control is not None and scenario.control_censoring is None:
        text = "The controls are taken to be recruited and followed as the trial is."
        notes.append(Note("control_censoring", text))
    return notes


def _describe_period(plan: Plan) -> list[Note]:
    """For a test that keeps to the controls' period."""
    scenario, horizon, notes = plan.scenario, longest_follow_up(plan.setting.trial), []
    first, last = plan.period
    if first > 0 or last < horizon:
        since = f"from time {first:.4g}, after their first entry, " if first else ""
        about = "about " if scenario.n_control is not None else ""
        text = (
            f"The test counts only the follow-up that the controls cover: {since}up to time "
            f"{about}{last:.4g} of the trial's {horizon:.4g}. So does this design."
        )
        notes.append(Note("common_period", text, first=first, last=last, horizon=horizon))
    if (first_entry := plan.control_period[0]) > horizon / 2:
        text = (
            f"No control was at risk before the first entry, at {first_entry:.4g}, which is most "
            f"of the trial's follow-up of {horizon:.4g}."
        )
        remedy = "A design counts time from enrolment, so fit the controls on that scale."
        notes.append(require_confirmation(Note("late_entry", text), plan.requested.confirm, remedy))
    if scenario.n_control is not None or scenario.trial is not None:
        # The true curves may still be followed beyond their data.
        capped = plan.with_scenario(max_follow_up=last, control_censoring=None)
        notes += _diagnose_true_curves(capped)
    return notes


def _diagnose_true_curves(plan: Plan) -> list[Note]:
    far_beyond, just_beyond = diagnose_extrapolation(plan.scenario)
    return [*far_beyond, *just_beyond]


def _check_model(plan: Plan, interims: Sequence[float]) -> list[Note]:
    """Refuse a model that the controls contradict, as the test would at the end or at a look."""
    if not plan.requested.method.checks_model or plan.scenario.n_control is not None:
        return []
    spec = plan.spec_within(plan.counted_period)
    for calendar in (None, *interims):
        trial = plan.expected_trial(calendar)
        # Weights that were estimated for one trial are fixed for the one that is planned.
        reference = attach_life_table(plan.curve).for_new_trials(case_mix(trial))
        if misfit := find_misfit(analyse(spec, reference, trial)):
            doubt, remedy = misfit
            when = "the final analysis" if calendar is None else f"the look at time {calendar:.4g}"
            doubt = doubt.reworded(f"{doubt} That is as planned for {when}.")
            return [require_confirmation(doubt, spec.confirm, remedy)]
    return []


def _diagnose_extrapolation(plan: Plan) -> list[Note]:
    """For a test that the user named, which compares all the follow-up."""
    notes, first_entry = [], plan.control_period[0]
    if first_entry and (share := 1 - _share_expected_after(plan, first_entry)) > _NOTED_SHARE:
        text = (
            f"No control was at risk before the first entry, at {first_entry:.4g}, and {share:.0%} "
            "of the expected events lie there and rest on the family's shape."
        )
        notes.append(Note("before_entry", text, is_warning=share > 0.1, share=share))
    if plan.curve_error is not None:
        last = longest_follow_up(plan.curve_error.censoring)
        if (share := _share_expected_after(plan, last)) > _NOTED_SHARE:
            text = (
                f"{share:.0%} of the expected events lie beyond the controls' last time, "
                f"{format_cell(last)}, and rest on the family's shape. Consider "
                f"{option('max_follow_up')}."
            )
            return [*notes, Note("extrapolation", text, is_warning=share > 0.2, share=share)]
    return notes + _diagnose_true_curves(plan)


def _share_expected_after(plan: Plan, time: float) -> float:
    """The share of E that comes from follow-up after this time."""
    grid, outcomes = plan.grid, plan.grid.outcomes()
    by_then = grid.reference_at(time)
    afterwards = (outcomes.cumulative.reshape(-1, by_then.size) - by_then).clip(min=0)
    return float(outcomes.probability @ afterwards.ravel() / plan.counts_per_patient[1])


def _check_covariate_range(plan: Plan) -> list[Note]:
    patients = plan.scenario.data
    if patients is None or plan.n_control is None:
        return []
    far_outside, _ = reference_of(plan.scenario.control).compare_columns(patients.columns)
    return [require_confirmation(doubt, plan.requested.confirm) for doubt in far_outside]


def _diagnose_few_events(plan: Plan) -> list[Note]:
    counts = {
        "The trial expects": plan.events_by(),
        "For this trial the controls are worth": plan.control_events,
    }
    notes = []
    for subject, count in counts.items():
        if count < (_TOO_FEW_EVENTS if plan.has_safeguards else _FEW_EVENTS):
            text = (
                f"{subject} only {count:.1f} events, so the approximation is rough. "
                "Check the design by simulation."
            )
            is_warning = bool(count < _TOO_FEW_EVENTS and not plan.has_safeguards)
            notes.append(Note("few_events", text, is_warning=is_warning, events=float(count)))
    return notes
