"""Whether a trial lies within what its reference speaks for: times, unit, endpoint and patients."""

from typing import Any

import numpy as np

from .._base.units import Stated
from .._family.model import Rows, weighted
from .._family.reference import Reference, in_basis
from .._family.soundness import defect_within
from .._sample.balance import overlap_with
from .._sample.follow_up import cut_at, times_at_risk
from .counts import count_events
from .outcome import Outcome
from .requirements import Remarks

_MUCH_BEFORE = 0.1
# Weeks and months, the closest two units, differ by a factor of 4.35.
_SUSPICIOUS = 4


def scope_remarks(outcome: Outcome, whole: Rows, stated: Stated, said: Remarks) -> None:
    """`whole` is the trial before any cut, with the design's own columns."""
    reference, trial, _ = outcome.comparison
    trial, theirs = trial._replace(background=None), reference.scope.stated
    if isinstance(reference, Reference):
        caveats, notes = curve_remarks(reference, trial)
    else:
        caveats, notes = _of_steps(reference, trial), []
    # A stated unit may be a wrong one, so the times are always looked at.
    if not (reference.origin.background or any("one unit" in x for x in caveats)):
        caveats += _likely_other_unit(reference, in_basis(whole, reference.origin.basis))
    if theirs.endpoint and stated.endpoint not in (None, theirs.endpoint):
        caveats.append(
            f"The controls' endpoint is {theirs.endpoint}, but the trial's is {stated.endpoint}, "
            "so the result may mean nothing. Read the same one from both, with paramcd= (--paramcd)"
            ", or with time= (--time) and event= (--event)."
        )
    unlike, slightly = overlap_with(reference.origin, whole.covariates)
    said.caveats += caveats + unlike
    said.notes += notes + slightly


def curve_remarks(curve: Reference, trial: Rows) -> tuple[list[str], list[str]]:
    scope, longest = curve.scope, times_at_risk(trial).max()

    def share_until(t: float) -> float:
        return curve.expectation(cut_at(trial, t)).events / curve.expectation(trial).events

    share = 1 - share_until(scope.last) if longest > scope.last else 0.0
    caveats, notes = scope.extrapolation(longest, share, "t_max")
    if scope.first and (share := share_until(scope.first)) > _MUCH_BEFORE:
        caveats.append(
            f"No control was at risk before time {scope.first:.4g}, and {share:.0%} of the trial's "
            "events are expected there, on the strength of the family alone. Check that both "
            "cohorts count time from the same origin, or give the trial's survivors that entry= "
            "too."
        )
    if curve.origin.rounding is not None:
        caveats += _published_caveats(curve, trial, curve.origin.rounding)
    if defect := defect_within(curve, trial.time.actual, trial.covariates):
        caveats.append(
            f"Within the trial's follow-up the reference's cumulative hazard {defect}, so the "
            "expected events are in doubt. Use another family or other parameters."
        )
    return caveats, notes


def _of_steps(steps: Any, trial: Rows) -> list[str]:
    first, last = steps.scope.span
    times, caveats = trial.time.actual[weighted(trial.event, trial) > 0], []
    if late := np.sum(times > last):
        caveats.append(
            f"{late} of the trial's events came after the controls' last time, where the "
            "Nelson-Aalen curve can only extrapolate a hazard of 0. Check that both use one unit "
            f"of time, or set t_max={last:.6g}."
        )
    if early := first and np.sum(times <= first):
        caveats.append(
            f"{early} of the trial's events came before any control was at risk, where the "
            f"Nelson-Aalen curve expects none. Give the trial's survivors entry={first:.6g} too."
        )
    return caveats


def _likely_other_unit(reference: Any, trial: Rows) -> list[str]:
    """A unit moves both the times and O / E far. An effect or a short trial moves only one."""
    times, own, last = times_at_risk(trial), reference.expectation(trial), reference.scope.last
    observed, expected = weighted(trial.event, trial).sum(), own.events
    short, long = _SUSPICIOUS * times.max() <= last, times.max() >= _SUSPICIOUS * last
    least = float(_SUSPICIOUS)
    if np.isnan(last):
        # The curve stands in for its controls' times, and is weaker evidence.
        short, long, least = own.each.max() < 0.5, np.median(own.each) > 2.5, 1.5 * _SUSPICIOUS
    # Beyond chance, too: the least ratio that the events allow is still large.
    high = observed >= least * expected and observed**0.5 - 1 > (least / 2 * expected) ** 0.5
    if not ((short and high) or (long and _SUSPICIOUS * observed <= expected)):
        return []
    against = f" against the controls' {last:.4g}" * bool(np.isfinite(last))
    return [
        f"The reference and the trial may use different units of time: the trial's longest time is "
        f"{times.max():.4g}{against}, and it has {observed / expected:.3g} times the expected "
        "events. Check both, and state them with unit= (--unit)."
    ]


def _published_caveats(curve: Reference, trial: Rows, rounding: np.ndarray) -> list[str]:
    contrast = count_events(curve, trial)
    variance, expected = curve.uncertainty(contrast).variance[0, 0], contrast.expected[0]
    gradient = contrast.gradient[0]
    remedy = "Ask for the covariance in full precision and unrepaired, or fit the rows."
    if (error := np.abs(gradient) @ rounding @ np.abs(gradient)) > 0.2 * variance:
        return [
            "The published covariance has too few digits for this test: its rounding alone could "
            f"change V2 by {error / max(variance, 1e-300):.0%}. {remedy}"
        ]
    # If the parameters can scale the hazard, E is known no better than from a count of the events.
    kind = None if trial.covariates is None else trial.covariates[:1]
    value, slopes = curve.for_each_kind(trial.time.actual.max() * np.geomspace(0.01, 1, 64), kind)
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
