"""Whether a reference and a trial can support a test, and what stands in where they cannot."""

from dataclasses import dataclass, field

import numpy as np

from .._data import Cohort, Times, conversion_factor, cut_at, scale_times, times_at_risk
from .._fitting import FittedReference
from .._protocol import Capability, Reference
from .._util import InputError, Note, caveat, option, require_confirmation
from .counts import Comparison, Counts
from .interface import Spec
from .outcome import Outcome
from .time_weights import FlemingHarrington


@dataclass
class Diagnostics:
    """What an analysis gathers as it runs.

    Attributes:
        warnings, notes: What it must say of the result, and what it may.
        applied: By topic, a sentence on what was done to the data.
    """

    warnings: list[Note] = field(default_factory=list)
    notes: list[Note] = field(default_factory=list)
    applied: dict[str, str] = field(default_factory=dict)

    def add(self, note: Note) -> None:
        (self.warnings if note.is_warning else self.notes).append(note)


def prepare_test(
    spec: Spec, reference: Reference, trial: Cohort, diagnostics: Diagnostics, is_primary: bool
) -> tuple[Spec, Reference, Cohort]:
    """The test that can be run, the reference for this trial, and the trial in its unit."""
    trial = convert_unit(trial, reference.unit, spec, diagnostics)
    spec, reference = match_test(spec, reference, trial, diagnostics, is_primary)
    method = spec.method
    if method.refits and reference.controls is not None:
        trial = _move_events_from_zero(trial, reference.controls, diagnostics)
    compared = reference.in_basis(cut_at(trial, spec.t_max))
    if method.uses_curve:
        if spec.t_max is not None and method.needs_t_max:
            reference.check_within(spec.t_max, "t_max")
        elif spec.t_max is not None or not method.keeps_to_controls:
            reference.check_within(times_at_risk(compared).max(), "t_max")
        reference, notes = reference.verify(compared)
        diagnostics.warnings += notes
    method.check(spec, Comparison(reference, trial=compared, control=reference.controls))
    return spec, reference, trial


def match_test(
    spec: Spec, reference: Reference, trial: Cohort, diagnostics: Diagnostics, is_primary: bool
) -> tuple[Spec, Reference]:
    """The part of `prepare_test` that needs only which columns the trial has, and their length."""
    from_counts = spec.method.without_refitting()
    if from_counts != spec.method and (obstacle := _find_obstacle_to_refitting(reference, trial)):
        spec = spec.replace(method=from_counts)
        text = f"The test is computed from O, E and V2 alone, because {obstacle}."
        diagnostics.add(Note("from_counts", text))
    _check_background(spec, reference, trial)
    check_capabilities(spec, reference)
    _check_competing(spec, reference, trial)
    if spec.method.refits and (reference.weighting or trial.sampling is not None):
        raise InputError(
            f"{option('method', spec.method.name)} treats every patient alike, so it takes no "
            f"sampling weights. Use {option('method', 'calibrated')}, or adjust by covariates in "
            "the fit.",
            option="method",
        )
    if reference.scope.milestone and spec.method.uses_curve:
        text = (
            "This test takes the controls' hazard as constant, which one published figure cannot "
            "show. Leave the method and its options out, to compare at the published time alone."
        )
        diagnostics.add(caveat("constant_hazard", text))
    return spec, _match_components(spec, reference, trial, diagnostics, is_primary)


def check_capabilities(spec: Spec, reference: Reference) -> None:
    """Refuse, by its name, any setting of a test that needs more than the reference offers."""
    method = spec.method
    remedy = "Leave method out, or fit a family to the controls."
    if Capability.COMPETING in method.requires:
        remedy = f"Fit the controls with {option('competing')}."
    reference.require(method.requires, option("method", method.name), remedy)
    if spec.weights:
        reference.require(Capability.DIFFERENTIATE, "A weight", "Leave it out.")
    if spec.variance == "sandwich":
        reference.require(Capability.SANDWICH, option("variance", "sandwich"), "Leave it out.")
    if spec.t_max is not None:
        reference.require(Capability.CURVE, option("t_max"), "Cut the trial yourself.")


def convert_unit(trial: Cohort, unit: str | None, spec: Spec, diagnostics: Diagnostics) -> Cohort:
    """The trial with its times in the reference's `unit`."""
    trial_unit = trial.metadata.time.unit
    factor = conversion_factor(trial_unit, unit)
    if factor == 1:
        return trial
    mixed = f"The reference's times are in {unit} but the trial's in {trial_unit}"
    weight_has_times = not all(isinstance(weight, FlemingHarrington) for weight in spec.weights)
    if weight_has_times or (spec.t_max is not None and not spec.has_period):
        ambiguous = "the weight" if weight_has_times else option("t_max").removesuffix("=")
        raise InputError(
            f"{mixed}, so {ambiguous} could be in either unit. Give both one unit first, with "
            f"{option('to_unit')}."
        )
    diagnostics.applied["unit"] = f"The trial's times were converted from {trial_unit} to {unit}."
    text = (
        f"{mixed}. The trial's were converted, with 365.25 days or 12 months in a year, and every "
        f"time that is asked for or shown is in that one unit, {unit}."
    )
    diagnostics.add(caveat("unit_converted", text, trial=trial_unit, reference=unit))
    return scale_times(trial, factor).with_metadata(time=trial.metadata.time._replace(unit=unit))


def _match_components(
    spec: Spec, reference: Reference, trial: Cohort, diagnostics: Diagnostics, is_primary: bool
) -> Reference:
    """Without any variance component that belongs to another trial.

    That is refused unless it is confirmed, except in a look, which has only some of the patients.
    """
    if not reference.variance_components:
        return reference
    components = []
    for component in reference.variance_components:
        mismatch = component.find_mismatch(trial)
        if mismatch is None:
            components.append(component)
            continue
        doubt, remedy = mismatch
        if is_primary:
            doubt = require_confirmation(doubt, spec.confirm, remedy)
        diagnostics.notes.append(doubt.reworded(f"{doubt} Here they count as fixed."))
        if (substitute := component.for_new_trials(None)) is not None:
            components.append(substitute)
    return reference.replace(variance_components=tuple(components))


def _check_background(spec: Spec, reference: Reference, trial: Cohort) -> None:
    if reference.has_background != (trial.background is not None):
        name = "background_cumulative_hazard"
        raise InputError(
            f"{option(name)} goes with a fit that had {option('background_hazard')}, and only "
            "with one. Give each trial patient's population hazard, summed over their follow-up.",
            option=name,
        )
    if not reference.has_background:
        return
    if "background" not in spec.method.options:
        setting = option("method", spec.method.name)
    elif spec.weights:
        setting = "a weight"
    elif spec.t_max is not None:
        setting = option("t_max")
    else:
        return
    raise InputError(
        "With a population or background hazard, only its total for each patient is known, which "
        f"does not go with {setting}. Use the default method or 'calibrated', with no weight, and "
        "cut the trial yourself.",
        kind="capability",
    )


def _check_competing(spec: Spec, reference: Reference, trial: Cohort) -> None:
    if trial.competing is None:
        if reference.can(Capability.COMPETING):
            raise InputError(
                f"The reference has a competing event. Mark the trial's with {option('competing')} "
                "too, even if it had none.",
                option="competing",
            )
        return
    method = spec.method
    compares_survival = method.uses_milestone or method.needs_t_max
    if compares_survival and Capability.COMPETING not in method.requires:
        raise InputError(
            f"{option('method', method.name)} compares Kaplan-Meier curves, which are no shares of "
            f"patients if an event competes. Use {option('method', 'incidence')} against a fit "
            f"with {option('competing')}, or count both events as one.",
            option="method",
        )


def _find_obstacle_to_refitting(reference: Reference, trial: Cohort) -> str | None:
    """Why both cohorts cannot be fitted together about a regular maximum."""
    if reference.controls is None:
        return "the reference has no control rows"
    if reference.has_background:
        return "there is a background hazard"
    if not (isinstance(reference, FittedReference) and reference.can(Capability.REFIT)):
        return "the reference cannot be fitted again"
    if reference.weighting or trial.sampling is not None:
        return "there are sampling weights"
    if not reference.is_regular:
        return "the fit is on a boundary or a flat direction, or its likelihood is not smooth"
    return None


def _move_events_from_zero(trial: Cohort, controls: Cohort, diagnostics: Diagnostics) -> Cohort:
    """For a method that fits a curve to the trial's times, which gives time 0 no probability."""
    at_zero = trial.event & (trial.time == 0)
    if not at_zero.any():
        return trial
    earliest = min(controls.times.value.min(), trial.times.value.min()) / 2
    text = (
        f"This method needs a density at each event, so the trial's {at_zero.sum()} at time 0 "
        f"were taken to be at {earliest:.4g}, half the earliest other time."
    )
    diagnostics.add(caveat("events_at_zero", text, events=int(at_zero.sum())))
    return trial.replace(times=Times.of(np.where(at_zero, earliest, trial.time)))


def check_informative(outcome: Outcome) -> None:
    """Refuse an outcome whose expected events or whose variance cannot give a test."""
    counts, t_max = outcome.counts, option("t_max")
    if not (np.isfinite(counts.expected).all() and (counts.by_exposure.diagonal() >= 0).all()):
        raise InputError(
            "The reference's cumulative hazard is negative or not finite at some trial times.",
            remedy=f"Check that both cohorts use one unit of time, or limit the test with {t_max}.",
        )
    if np.isnan(counts.reference).any():
        raise InputError(
            "The trial's expected events depend on a parameter that the controls do not determine "
            "(see the fit's notes).",
            remedy=f"Use a simpler family, or {t_max} within the controls' follow-up.",
        )
    null = outcome.spec.under_null(counts)
    if not ((null.trial_variance(outcome.spec.w) + null.reference).diagonal() > 0).all():
        raise InputError(
            "The variance is 0, because it is estimated from the trial's events and there are "
            "none.",
            remedy="Use the log-rank test with w below 1.",
        )


def check_trial_variance(spec: Spec, counts: Counts) -> None:
    """Refuse a method whose Z divides by V1, if that is 0."""
    if not (counts.trial_variance(spec.w).diagonal() > 0).all():
        raise InputError(
            "V1 is 0, because it is estimated from the trial's events and there are none, so a "
            "p-value would be far too small.",
            remedy="Use the log-rank test with w below 1.",
        )
