"""Whether a trial lies within what its reference speaks for: times, unit, endpoint and patients."""

from typing import Any

import numpy as np

from .._data import Cohort, Sample, cut_at, times_at_risk, weighted
from .._models import Reference, defect_within, in_basis, overlap_with
from .._util import InputError, Note, TimeMetadata, caveat, require_confirmation, shown_count
from .counts import count_events
from .method import Spec
from .outcome import Outcome
from .requirements import Remarks

_MUCH_BEFORE = 0.1
# Weeks and months, the closest two units, differ by a factor of 4.35.
_SUSPICIOUS = 4
# Where follow-up cannot be cut, the default test accepts this share of E from extrapolation.
_LITTLE_BEYOND = 0.02
FURTHER = " A later t_max would rest on the family alone."


def check_comparable(
    spec: Spec, reference: Any, sample: Sample, whole: Cohort, said: Remarks
) -> None:
    """Refuse a trial that seems to have another endpoint, unit or kind of patient.

    `whole` is the trial in the reference's unit, before any cut, with the design's own columns.
    """
    ours, theirs = sample.time_metadata, reference.scope.time_metadata
    doubts: list[tuple[Note, str]] = [*sample.doubts, *_other_endpoint(ours, theirs)]
    if not reference.origin.background:
        unit_doubts = _likely_other_unit(reference, in_basis(whole, reference.origin.basis))
        if ours.unit and theirs.unit:
            # Bare numbers cannot tell a unit from a large effect, so stated units settle it.
            said.caveats += unit_doubts
        else:
            remedy = "State both units, with unit= (--unit), and the times are converted."
            doubts += [(doubt, remedy) for doubt in unit_doubts]
    far_outside, just_outside = overlap_with(reference.origin, whole.covariates)
    doubts += [(doubt, "") for doubt in far_outside]
    said.notes += [require_confirmation(x, spec.confirm, remedy) for x, remedy in doubts]
    said.notes += just_outside


def _other_endpoint(ours: TimeMetadata, theirs: TimeMetadata) -> list[tuple[Note, str]]:
    if not theirs.endpoint or ours.endpoint in (None, theirs.endpoint):
        return []
    doubt = Note(
        "endpoint",
        f"The controls' endpoint is {theirs.endpoint}, but the trial's is {ours.endpoint}.",
        controls=theirs.endpoint,
        trial=ours.endpoint,
    )
    remedy = (
        "Read the same one from both, with paramcd= (--paramcd), or with time= (--time) and "
        "event= (--event)."
    )
    return [(doubt, remedy)]


def scope_remarks(outcome: Outcome, offered: Cohort, said: Remarks) -> None:
    """On the follow-up that was compared with the curve, out of all that was `offered`."""
    spec, (reference, trial, _) = outcome.spec, outcome.comparison
    if not spec.method.uses_curve:
        return
    trial = trial.replace(background=None)
    if not isinstance(reference, Reference):
        said.caveats += _of_steps(reference, trial)
        return
    notes = curve_remarks(reference, trial)
    if np.isnan(reference.loglik) and not reference.is_printed:
        # No data vouch for a published model. If it breaks down even in follow-up that is left
        # out, its figures may have been copied wrongly.
        notes += _not_a_curve(reference, offered)
    for note in notes:
        if note.kind == "not_a_curve":
            raise InputError(note)
        if spec.method.keeps_to_controls and reference.origin.background:
            _refuse_to_extrapolate(note)
        if note.kind == "published_covariance":
            note = require_confirmation(note, spec.confirm)
        (said.caveats if note.is_warning else said.notes).append(note)


def _refuse_to_extrapolate(note: Note) -> None:
    if note.kind in ("extrapolation", "before_entry") and note.fields["share"] > _LITTLE_BEYOND:
        first, last = note.fields.get("first"), note.fields.get("last")
        period = f"after time {last:.6g}" if first is None else f"before time {first:.6g}"
        raise InputError(
            f"No control was at risk {period}, where {note.fields['share']:.0%} of the trial's "
            "excess events are expected. A background hazard is known only as each patient's "
            "total, so cut the trial's follow-up and its background there yourself. To "
            "extrapolate on purpose, use method='calibrated'."
        )


def left_out(asked: Spec, outcome: Outcome, whole: Cohort) -> list[Note]:
    """What a test that keeps to the controls' period did not use of the `whole` trial."""
    spec, (reference, used, _) = outcome.spec, outcome.comparison
    offered = cut_at(whole, asked.t_max)
    ends_early = asked.t_max is None and spec.t_max is not None
    if not (ends_early or spec.t_min):
        return []
    total, kept = (weighted(1.0 * rows.event, rows).sum() for rows in (offered, used))
    limits = []
    if spec.t_min:
        how_many = "too few of them were" if spec.t_min > reference.scope.first else "none was"
        limits.append(f"from time {spec.t_min:.4g}, before which {how_many} at risk")
    if ends_early:
        how_many = "too few of them were" if spec.t_max < reference.scope.last else "none was"
        limits.append(f"up to time {spec.t_max:.4g}, after which {how_many} at risk")
    text = (
        f"The trial was compared with the controls {', and '.join(limits)}. That left out "
        f"{shown_count(total - kept)} of its {shown_count(total)} events."
    )
    if ends_early and spec.method.uses_curve and isinstance(reference, Reference):
        text += "" if reference.is_printed else FURTHER
    return [Note("period", text, start=spec.t_min, end=spec.t_max, events_left_out=total - kept)]


def curve_remarks(curve: Reference, trial: Cohort) -> list[Note]:
    scope, longest = curve.scope, times_at_risk(trial).max()

    def share_until(t: float) -> float:
        return curve.expectation(cut_at(trial, t)).events / curve.expectation(trial).events

    share = 1 - share_until(scope.last) if longest > scope.last else 0.0
    serious, slight = scope.extrapolation(longest, share, "t_max")
    notes = serious + slight
    if scope.first and (share := share_until(scope.first)) > _MUCH_BEFORE:
        text = (
            f"No control was at risk before time {scope.first:.4g}, and {share:.0%} of the trial's "
            "events are expected there, on the strength of the family alone. Check that both "
            "cohorts count time from the same origin, or give the trial's survivors that entry= "
            "too."
        )
        notes.append(caveat("before_entry", text, first=scope.first, share=share))
    if curve.origin.rounding is not None:
        texts = _published_caveats(curve, trial, curve.origin.rounding)
        notes += [caveat("published_covariance", text) for text in texts]
    return notes + _not_a_curve(curve, trial)


def _not_a_curve(curve: Reference, trial: Cohort) -> list[Note]:
    if not (defect := defect_within(curve, trial.time, trial.covariates)):
        return []
    text = (
        f"Within the trial's follow-up the reference's cumulative hazard {defect}, so it is no "
        "survival curve there. Use another family or other parameters, or an earlier t_max."
    )
    return [caveat("not_a_curve", text)]


def _of_steps(steps: Any, trial: Cohort) -> list[Note]:
    first, last = steps.scope.span
    times, caveats = trial.time[weighted(trial.event, trial) > 0], []
    if late := np.sum(times > last):
        text = (
            f"{late} of the trial's events came after the controls' last time, where the "
            "Nelson-Aalen curve can only extrapolate a hazard of 0. Check that both use one unit "
            f"of time, or set t_max={last:.6g}."
        )
        caveats.append(caveat("extrapolation", text, last=last, events=int(late)))
    if early := first and np.sum(times <= first):
        text = (
            f"{early} of the trial's events came before any control was at risk, where the "
            f"Nelson-Aalen curve expects none. Give the trial's survivors entry={first:.6g} too."
        )
        caveats.append(caveat("before_entry", text, first=first, events=int(early)))
    return caveats


def _likely_other_unit(reference: Any, trial: Cohort) -> list[Note]:
    """A unit moves both the times and O / E far. An effect or a short trial moves only one."""
    times, own, last = times_at_risk(trial), reference.expectation(trial), reference.scope.last
    observed, expected = weighted(trial.event, trial).sum(), own.events
    short, long = _SUSPICIOUS * times.max() <= last, times.max() >= _SUSPICIOUS * last
    least = float(_SUSPICIOUS)
    if np.isnan(last):
        # The curve stands in for its controls' times, and is weaker evidence.
        short, long, least = own.each.max() < 0.5, np.median(own.each) > 2.5, 1.5 * _SUSPICIOUS
    elif long:
        # Beyond the controls, E is the family's guess, and a far longer trial is no mistake.
        within = cut_at(trial, last)
        observed = weighted(within.event, within).sum()
        expected = reference.expectation(within).events
    # Beyond chance, too: the least ratio that the events allow is still large.
    high = observed >= least * expected and observed**0.5 - 1 > (least / 2 * expected) ** 0.5
    low = _SUSPICIOUS * observed <= expected and observed**0.5 + 1 < expected**0.5
    if not ((short and high) or (long and low)):
        return []
    against = f" against the controls' {last:.4g}" if np.isfinite(last) else ""
    text = (
        f"The reference and the trial may use different units of time: the trial's longest time is "
        f"{times.max():.4g}{against}, and it has {observed / expected:.3g} times the expected "
        "events."
    )
    return [caveat("time_unit", text, longest=times.max(), ratio=observed / expected)]


def _published_caveats(curve: Reference, trial: Cohort, rounding: np.ndarray) -> list[str]:
    contrast = count_events(curve, trial)
    variance, expected = curve.uncertainty(contrast).variance[0, 0], contrast.expected[0]
    assert contrast.gradient is not None
    gradient = contrast.gradient[0]
    remedy = "Ask for the covariance in full precision and unrepaired, or fit the rows."
    if (error := np.abs(gradient) @ rounding @ np.abs(gradient)) > 0.2 * variance:
        return [
            "The published covariance has too few digits for this test: its rounding alone could "
            f"change V2 by {error / max(variance, 1e-300):.0%}. {remedy}"
        ]
    # If the parameters can scale the hazard, E is known no better than from a count of the events.
    kind = None if trial.covariates is None else trial.covariates[:1]
    value, slopes = curve.for_each_kind(trial.time.max() * np.geomspace(0.01, 1, 64), kind)
    slopes = np.nan_to_num(slopes[:, 0] / value)
    scales = np.allclose(slopes @ np.linalg.lstsq(slopes, np.ones(64))[0], 1, atol=1e-6)
    n, events = curve.origin.n, curve.origin.events
    most, noun = (n, "controls") if np.isnan(events) else (events, "events")
    if scales and variance < 0.8 * expected**2 / most:
        return [
            f"The published covariance gives a V2 that {most:.0f} {noun} cannot achieve: it is "
            f"{variance * most / expected**2:.0%} of the least possible, so the p-value is too "
            f"small. Check cov_scale. {remedy}"
        ]
    return []
