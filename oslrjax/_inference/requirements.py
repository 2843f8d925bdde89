"""Whether a reference and a trial can support a test, and what stands in where they cannot."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .._data import Cohort, Sample, Times, converted, cut_at, times_at_risk
from .._models import Origin, Reference, guarded_at, in_basis
from .._util import InputError, Note, caveat, factor_between, require_confirmation
from .counts import Comparison
from .method import Spec
from .outcome import Outcome
from .weight import FlemingHarrington


@dataclass
class Remarks:
    """Gathered as an analysis runs: warnings, lesser notes, and what was done to the data."""

    caveats: list[Note] = field(default_factory=list)
    notes: list[Note] = field(default_factory=list)
    applied: dict[str, str] = field(default_factory=dict)


def prepared(
    spec: Spec, reference: Any, sample: Sample, said: Remarks, alone: bool = True
) -> tuple[Spec, Any, Cohort]:
    """The test that can be run, the reference for this trial, and the trial in its unit."""
    trial, origin = (
        in_unit(reference.scope.time_metadata.unit, sample, spec, said),
        reference.origin,
    )
    spec, reference = supported(spec, reference, trial, said, alone)
    if reference.scope.milestone and spec.method.uses_curve:
        text = (
            "This test takes the controls' hazard as constant, which one published figure cannot "
            "show. Leave the method and its options out, to compare at the published time alone."
        )
        said.caveats.append(caveat("constant_hazard", text))
    if spec.method.refits:
        trial = _after_zero(trial, origin.rows, said)
    seen = in_basis(cut_at(trial, spec.t_max), origin.basis)
    if isinstance(reference, Reference) and spec.method.uses_curve:
        last = (spec.method.needs_t_max and spec.t_max) or times_at_risk(seen).max()
        if spec.t_max is not None or not spec.method.keeps_to_controls:
            reference.check_within(last, "t_max=")
        reference, notes = guarded_at(reference, seen.time, seen.covariates)
        said.caveats += notes
    spec.method.check(spec, Comparison(reference, seen, origin.rows))
    return spec, reference, trial


def supported(
    spec: Spec, reference: Any, trial: Cohort, said: Remarks, alone: bool
) -> tuple[Spec, Any]:
    """The part of `prepared` that needs only which columns the trial has, and their length."""
    origin, other = reference.origin, spec.method.without_rows()
    if other != spec.method and (obstacle := _obstacle_to_refitting(origin, trial)):
        spec = spec.replace(method=other)
        text = f"The test is computed from O, E and V2 alone, because {obstacle}."
        said.notes.append(Note("from_counts", text))
    _check_supported(spec, origin, trial)
    return spec, _for_trial(spec, reference, trial, said, alone)


def in_unit(theirs: str | None, sample: Sample, spec: Spec, said: Remarks) -> Cohort:
    """The trial's rows in the reference's unit of time."""
    ours = sample.time_metadata.unit
    if (factor := factor_between(ours, theirs)) == 1:
        return sample.rows
    mixed = f"The reference's times are in {theirs} but the trial's in {ours}"
    timed = not all(isinstance(weight, FlemingHarrington) for weight in spec.weights)
    # A period that `analyse` chose has a `t_min`, and is in the reference's unit.
    if timed or (spec.t_max is not None and spec.t_min is None):
        raise InputError(
            f"{mixed}, so {'the weight' if timed else 't_max'} could be in either unit. Give both "
            "one unit first, with to_unit= (--to-unit)."
        )
    said.applied["unit"] = f"The trial's times were converted from {ours} to {theirs}."
    text = (
        f"{mixed}. The trial's were converted, with 365.25 days or 12 months in a year, and every "
        f"time that is asked for or shown is in that one unit, {theirs}."
    )
    said.caveats.append(caveat("unit_converted", text, trial=ours, reference=theirs))
    return converted(sample.rows, factor)


def _for_trial(spec: Spec, reference: Any, trial: Cohort, said: Remarks, alone: bool) -> Any:
    """Without any error that belongs to another trial. Only a look may have other patients."""
    errors = []
    for source in reference.errors:
        if obstacle := source.obstacle(trial):
            doubt, remedy = obstacle
            if alone:
                doubt = require_confirmation(doubt, spec.confirm, remedy)
            said.notes.append(doubt.reworded(f"{doubt} Here they count as fixed."))
        errors.append(source.planned(None) if obstacle else source)
    return reference.replace(errors=tuple(filter(None, errors))) if errors else reference


def _check_supported(spec: Spec, origin: Origin, trial: Cohort) -> None:
    method = spec.method
    if origin.rows is None and (method.refits or method.needs_rows):
        raise InputError(
            f"method={method.name!r} needs the control rows, which a saved, published or known "
            "curve does not have. Leave method out, or fit the controls again."
        )
    if method.refits and (origin.weighting or trial.sampling is not None):
        raise InputError(
            f"method={method.name!r} treats every patient alike, so it takes no sampling weights. "
            "Use method='calibrated', or adjust by covariates in the fit."
        )
    if spec.variance == "sandwich" and origin.rows is None and origin.sandwich is None:
        raise InputError(
            "variance='sandwich' needs a fit to data; a published or known curve has no sandwich. "
            "Leave it out."
        )
    if origin.background != (trial.background is not None):
        raise InputError(
            "background_cumulative_hazard goes with a fit that had background_hazard, and only "
            "with one. Give each trial patient's population hazard, summed over their follow-up."
        )
    if origin.background:
        unusable = {f"method={method.name!r}": "background" not in method.options}
        unusable |= {"a weight": bool(spec.weights), "t_max": spec.t_max is not None}
        for option in filter(unusable.get, unusable):
            raise InputError(
                "With a population or background hazard, only its total for each patient is "
                f"known, which does not go with {option}. Use the default method or 'calibrated', "
                "with no weight, and cut the trial yourself in place of t_max."
            )


def _obstacle_to_refitting(origin: Origin, trial: Cohort) -> str | None:
    """Why both cohorts cannot be fitted together about a regular maximum."""
    obstacles = {
        "the reference has no control rows": origin.rows is None,
        "there is a background hazard": origin.background,
        "there are sampling weights": origin.weighting or trial.sampling is not None,
        "the fit is on a boundary, a kink or a flat direction": origin.irregular
        or not origin.smooth,
    }
    return next((text for text, holds in obstacles.items() if holds), None)


def _after_zero(trial: Cohort, control: Cohort, said: Remarks) -> Cohort:
    """For a method that fits a curve to the trial's times, which gives time 0 no probability."""
    at_zero = trial.event & (trial.time == 0)
    if not at_zero.any():
        return trial
    earliest = min(control.times.value.min(), trial.times.value.min()) / 2
    text = (
        f"This method needs a density at each event, so the trial's {at_zero.sum()} at time 0 "
        f"were taken to be at {earliest:.4g}, half the earliest other time."
    )
    said.caveats.append(caveat("events_at_zero", text, events=int(at_zero.sum())))
    return trial.replace(times=Times.of(np.where(at_zero, earliest, trial.time)))


def check_informative(outcome: Outcome) -> None:
    counts = outcome.counts
    if not (np.isfinite(counts.expected).all() and (counts.by_exposure.diagonal() >= 0).all()):
        raise InputError(
            "The reference's cumulative hazard is negative or not finite at some trial times. "
            "Check that both cohorts use one unit of time, or limit the test with t_max."
        )
    if np.isnan(counts.reference).any():
        raise InputError(
            "The trial's expected events depend on a parameter that the controls do not determine "
            "(see the fit's notes). Use a simpler family, or t_max within the controls' follow-up."
        )
    used = outcome.spec.under_null(counts)
    if not ((used.own_variance(outcome.spec.w) + used.reference).diagonal() > 0).all():
        raise InputError(
            "The variance is 0, because it is estimated from the trial's events and there are "
            "none. Use the log-rank test with w below 1."
        )


def variance_caveats(spec: Spec, counts: Any) -> list[Note]:
    """Refuse a method whose Z divides by V1, if that is 0."""
    if not (counts.own_variance(spec.w).diagonal() > 0).all():
        raise InputError(
            "V1 is 0, because it is estimated from the trial's events and there are none, so a "
            "p-value would be far too small. Use the log-rank test with w below 1."
        )
    return []
