"""Whether a reference and a trial can support a procedure, and the caveats if they can."""

import numpy as np

from .._base.errors import InputError
from .._family.model import Rows, weighted
from .._family.reference import Origin
from .._family.soundness import defect_within
from .comparison import Comparison
from .counts import Counts, count_events
from .procedure import Procedure

_FAR_BEYOND, _MUCH_BEYOND, _MUCH_BEFORE = 1.5, 0.2, 0.1


def check_supported(procedure: Procedure, comparison: Comparison) -> None:
    method, origin, trial = procedure.method, comparison.reference.origin, comparison.trial
    if origin.rows is None and method.refits:
        raise InputError(
            f"method={method.name!r} needs the control rows, which a saved, published or known "
            "curve does not have. Use method='calibrated', or fit the controls again."
        )
    if method.refits and (origin.weighting or trial.sampling is not None):
        raise InputError(
            f"method={method.name!r} treats every patient alike, so it takes no sampling weights. "
            "Use method='calibrated', or adjust by covariates in the fit."
        )
    linked = origin.weighting.of_trial if origin.weighting else None
    if linked is not None and (len(linked) != len(trial.event) or trial.sampling is not None):
        raise InputError(
            f"The controls' weights were estimated for a trial of {len(linked):,} unweighted "
            "patients. Pass those, in the same order. For any other trial, fit with "
            "sampling_weights=balance.weights, which takes them as fixed."
        )
    if procedure.variance == "sandwich" and origin.rows is None and origin.sandwich is None:
        raise InputError(
            "variance='sandwich' needs a fit to data; a published or known curve has no sandwich. "
            "Leave it out."
        )
    if origin.background != (trial.background is not None):
        raise InputError(
            "background_cumulative_hazard goes with a fit that had background_hazard, and only "
            "with one. Give each trial patient's population hazard, summed over their follow-up."
        )
    if origin.background and (
        "background" not in method.options or procedure.weights or procedure.t_max
    ):
        raise InputError(
            "With a background hazard, only its total for each patient is known. Use the default "
            "method or 'calibrated', with no weight, and cut the trial yourself in place of t_max."
        )
    last = min(trial.time.actual.max(), procedure.t_max or np.inf)
    comparison.reference.check_within((method.needs_t_max and procedure.t_max) or last, "t_max=")
    method.check(comparison)


def obstacle_to_refitting(origin: Origin, trial: Rows) -> str | None:
    """Why both cohorts cannot be fitted together about a regular maximum."""
    obstacles = {
        "the reference has no control rows": origin.rows is None,
        "there is a background hazard": origin.background,
        "there are sampling weights": origin.weighting or trial.sampling is not None,
        "the fit is on a boundary, a kink or a flat direction": origin.irregular
        or not origin.smooth,
    }
    return next((text for text, holds in obstacles.items() if holds), None)


def check_informative(procedure: Procedure, counts: Counts) -> None:
    procedure.method.check_counts(counts)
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
    used = procedure.under_null(counts)
    if not ((used.own_variance(procedure.w) + used.reference).diagonal() > 0).all():
        raise InputError(
            "The variance is 0, because it is estimated from the trial's events and there are "
            "none. Use the log-rank test with w below 1."
        )


def variance_caveats(procedure: Procedure, counts: Counts) -> list[str]:
    if (
        not procedure.method.divides_by_v1
        or (counts.own_variance(procedure.w).diagonal() > 0).all()
    ):
        return []
    return [
        "V1 is 0, because it is estimated from the trial's events and there are none, so this "
        "p-value and interval are far too confident. Use the log-rank test with w below 1."
    ]


def _far_beyond(last_control: float, trial: Rows, share: float) -> list[str]:
    last = trial.time.actual.max()
    if not (last > _FAR_BEYOND * last_control or share > _MUCH_BEYOND):
        return []
    return [
        f"Trial follow-up ({last:.4g}) goes far beyond the controls' ({last_control:.4g}), and "
        f"{share:.0%} of the expected events rest on extrapolation. Check that both use one unit "
        f"of time, or set t_max={last_control:.4g}."
    ]


def _before_entry(first_entry: float, share: float) -> str:
    return (
        f"No control was at risk before time {first_entry:.4g}, and {share:.0%} of the trial's "
        "events are expected there, on the strength of the family alone. Check that both cohorts "
        "count time from the same origin, or give the trial's survivors that entry= too."
    )


def _published_caveats(comparison: Comparison, rounding: np.ndarray) -> list[str]:
    (curve, trial, _), counts = comparison, count_events(comparison)
    variance, expected = counts.reference[0, 0], counts.expected[0]
    gradient = weighted(curve.exposure(trial)[1], trial).sum(axis=0)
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


def curve_caveats(comparison: Comparison) -> list[str]:
    (curve, trial, _), caveats = comparison, []
    time, origin = trial.time.actual, curve.origin
    plain = Comparison(curve, trial._replace(background=None))

    def share_until(t: float) -> float:
        return count_events(plain.cut_at(t)).expected[0] / count_events(plain).expected[0]

    if time.max() > origin.last_time:
        caveats += _far_beyond(origin.last_time, trial, 1 - share_until(origin.last_time))
    if origin.first_entry and (share := share_until(origin.first_entry)) > _MUCH_BEFORE:
        caveats.append(_before_entry(origin.first_entry, share))
    if origin.rounding is not None:
        caveats += _published_caveats(plain, origin.rounding)
    if defect := defect_within(curve, time, trial.covariates):
        caveats.append(
            f"Within the trial's follow-up the reference's cumulative hazard {defect}, so the "
            "expected events are in doubt. Use another family or other parameters."
        )
    return caveats
