"""Whether a trial lies within what its reference speaks for: endpoint, unit, patients and times."""

import numpy as np

from .._data import Cohort, TimeMetadata, apply_weights, cut_at, times_at_risk
from .._protocol import Capability, Reference
from .._util import InputError, Note, caveat, format_count, option, require_confirmation
from .interface import Spec
from .outcome import Outcome, find_last_times
from .requirements import Diagnostics

# Weeks and months, the closest two units, differ by a factor of 4.35.
_UNIT_FACTOR = 4
# Where follow-up cannot be cut, the default test accepts this share of E from extrapolation.
_LITTLE_BEYOND = 0.02


def check_comparable(
    spec: Spec, reference: Reference, trial: Cohort, diagnostics: Diagnostics
) -> None:
    """Refuse a trial that seems to have another endpoint, unit or kind of patient.

    The trial is in the reference's unit, before any cut, and has the formulas' own columns.
    """
    of_trial, of_controls = trial.metadata.time, reference.scope.time_metadata
    doubts: list[tuple[Note, str]] = [*trial.metadata.doubts]
    doubts += _doubt_endpoint(of_trial, of_controls)
    if reference.can(Capability.CURVE):
        unit_doubts = _doubt_unit(reference, reference.in_basis(trial))
        if of_trial.unit and of_controls.unit:
            # Bare numbers cannot tell a unit from a large effect, so stated units settle it.
            diagnostics.warnings += unit_doubts
        else:
            remedy = f"State both units, with {option('unit')}, and the times are converted."
            doubts += [(doubt, remedy) for doubt in unit_doubts]
    far_outside, just_outside = reference.compare_covariates(trial)
    doubts += [(doubt, "") for doubt in far_outside]
    for doubt, remedy in doubts:
        diagnostics.notes.append(require_confirmation(doubt, spec.confirm, remedy))
    diagnostics.notes += just_outside


def _doubt_endpoint(trial: TimeMetadata, controls: TimeMetadata) -> list[tuple[Note, str]]:
    if not controls.endpoint or trial.endpoint in (None, controls.endpoint):
        return []
    doubt = Note(
        "endpoint",
        f"The controls' endpoint is {controls.endpoint}, but the trial's is {trial.endpoint}.",
        controls=controls.endpoint,
        trial=trial.endpoint,
    )
    remedy = (
        f"Read the same one from both, with {option('paramcd')}, or with {option('time')} and "
        f"{option('event')}."
    )
    return [(doubt, remedy)]


def _doubt_unit(reference: Reference, trial: Cohort) -> list[Note]:
    """Another unit moves both the times and O / E far. An effect or a short trial moves one."""
    longest, last = times_at_risk(trial).max(), reference.scope.last
    expectation = reference.expectation(trial)
    observed, expected = apply_weights(trial.event, trial).sum(), expectation.events
    is_short, is_long = _UNIT_FACTOR * longest <= last, longest >= _UNIT_FACTOR * last
    least_ratio = float(_UNIT_FACTOR)
    if np.isnan(last) and expectation.each is not None:
        # The curve stands in for its controls' times, and is weaker evidence.
        is_short, is_long = expectation.each.max() < 0.5, np.median(expectation.each) > 2.5
        least_ratio *= 1.5
    elif is_long:
        # Beyond the controls, E is the family's guess, and a far longer trial is no mistake.
        within = cut_at(trial, last)
        observed = apply_weights(within.event, within).sum()
        expected = reference.expectation(within).events
    # The ratio must be beyond chance too. The root of a count has a standard error of a half.
    too_many = observed >= least_ratio * expected
    too_many &= observed**0.5 - 1 > (least_ratio / 2 * expected) ** 0.5
    too_few = _UNIT_FACTOR * observed <= expected and observed**0.5 + 1 < expected**0.5
    if not ((is_short and too_many) or (is_long and too_few)):
        return []
    against = f" against the controls' {last:.4g}" if np.isfinite(last) else ""
    text = (
        f"The reference and the trial may use different units of time: the trial's longest time is "
        f"{longest:.4g}{against}, and it has {observed / expected:.3g} times the expected events."
    )
    return [caveat("time_unit", text, longest=longest, ratio=observed / expected)]


def diagnose_follow_up(outcome: Outcome, offered: Cohort, diagnostics: Diagnostics) -> None:
    """Act on the reference's notes on the follow-up that was compared, out of all `offered`."""
    spec, reference = outcome.spec, outcome.comparison.reference
    if not spec.method.uses_curve:
        return
    for note in reference.diagnose(outcome.comparison.trial.replace(background=None), offered):
        if note.kind == "not_a_curve":
            raise InputError(note, kind=note.kind)
        if spec.method.keeps_to_controls and reference.has_background:
            _refuse_to_extrapolate(note)
        if note.kind == "published_covariance":
            note = require_confirmation(note, spec.confirm)
        diagnostics.add(note)


def _refuse_to_extrapolate(note: Note) -> None:
    if note.kind in ("extrapolation", "before_entry") and note.fields["share"] > _LITTLE_BEYOND:
        first, last = note.fields.get("first"), note.fields.get("last")
        period = f"after time {last:.6g}" if first is None else f"before time {first:.6g}"
        raise InputError(
            f"No control was at risk {period}, where {note.fields['share']:.0%} of the trial's "
            "excess events are expected. A background hazard is known only as each patient's "
            "total, so cut the trial's follow-up and its background there yourself. To "
            f"extrapolate on purpose, use {option('method', 'calibrated')}."
        )


def describe_period(asked: Spec, outcome: Outcome, trial: Cohort) -> Note | None:
    """A note on any follow-up that the test left out of its own accord.

    Its field `statement` is the note without its advice, for a paragraph on methods.
    """
    spec, reference = outcome.spec, outcome.comparison.reference
    offered, scope = cut_at(trial, asked.t_max), reference.scope
    limits = []
    if spec.t_min:
        how_many = "too few of them were" if spec.t_min > scope.first else "none was"
        limits.append(f"from time {spec.t_min:.4g}, before which {how_many} at risk")
    end = spec.t_max if asked.t_max is None else None
    if end is not None:
        how_many = "too few of them were" if end < scope.last else "none was"
        limits.append(f"up to time {end:.4g}, after which {how_many} at risk")
    last_times = find_last_times(spec, reference, offered)
    if last_times is not None and (cut_at(offered, spec.t_max).time > last_times).any():
        limits.append("only as far as the controls of each patient's stratum were followed")
    if not limits:
        return None
    total = apply_weights(1.0 * offered.event, offered).sum()
    compared = outcome.comparison.trial
    left_out = total - apply_weights(1.0 * compared.event, compared).sum()
    text = statement = (
        f"The trial was compared with the controls {', and '.join(limits)}. That left out "
        f"{format_count(left_out)} of its {format_count(total)} events."
    )
    if end is not None and spec.method.uses_curve and reference.can(Capability.EXTRAPOLATE):
        text += f" A later {option('t_max').removesuffix('=')} would rest on the family alone."
    figures = {"start": spec.t_min, "end": spec.t_max, "events_left_out": left_out}
    return Note("period", text, statement=statement, **figures)
