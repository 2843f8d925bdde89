"""A reference from a published curve and its pointwise confidence limits."""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._catalogue import BANDS, MAX_POINTS, make_tabulated_family
from .._fitting import Fit
from .._models import normal_quantile
from .._protocol import assumption
from .._references import make_published_curve
from .._runtime import in_float64
from .._util import InputError, Note, as_column, check_count, check_flag, refuse_rows
from .curve import SLIP, Curve, as_proportions, clean, numbers

# A step rises over this share of its time, and the hazard is never quite 0, so that times can be
# drawn from the curve and have a density.
_RAMP, _FLOOR = 1e-6, 1e-9
# Points this close give nearly the same curve however they are joined.
_DENSE = 0.02
# The scales on which limits are usually symmetric, and the slope of Λ on each.
_SCALES: dict[str, tuple[Any, Any]] = {
    "log survival": (np.log, np.ones_like),
    "log(−log survival)": (lambda s: -np.log(-np.log(s)), lambda s: -np.log(s)),
    "survival": (lambda s: s, lambda s: 1 / s),
}


@in_float64
def published_curve(
    time: ArrayLike,
    survival: ArrayLike,
    *,
    lower: ArrayLike,
    upper: ArrayLike,
    limits_at: ArrayLike | None = None,
    level: float = 0.95,
    steps: bool | None = None,
    unit: str | None = None,
) -> Fit:
    """A reference from a survival curve and its confidence limits, with no family.

    The limits imply the variance v(t) of the cumulative hazard, and n V2 = Σᵢ Σⱼ v(min(Xᵢ, Xⱼ)).
    The reference ends where the curve or its limits end.

    Args:
        time, survival: Points on the curve, as proportions or percentages.
        lower, upper: The pointwise limits, in the same unit. NaN stands for one that is not given.
        limits_at: The limits' times, if they are not those of the points.
        level: The limits' confidence level.
        steps: True if the points are the steps of a Kaplan-Meier curve. False if they are rates at
            some times, between which the hazard is taken as constant. It is needed unless the
            points are dense or include both corners of each step.
        unit: The unit of time, such as "months".

    >>> reference = oj.published_curve(
    ...     [12, 24], [70, 45], lower=[61, 35], upper=[78, 55], steps=False
    ... )
    >>> print(reference.survival([12, 18]).round(3))
    [0.7   0.561]
    """
    notes: list[Note] = []
    given, heights = numbers("time", time), numbers("survival", survival)
    curve = clean(given, as_proportions(heights, notes), notes)
    check_count("The number of points", len(curve.time), 1, MAX_POINTS // 4)
    steps = _are_steps(curve, given) if steps is None else check_flag("steps", steps)
    curve = Curve(curve.time[curve.survival > 0], curve.survival[curve.survival > 0])
    if not (curve.survival < 1).any():
        raise InputError("The curve has no point between 0 and 1. Check its vertical axis.")
    times, values = _joined(curve.time, -np.log(curve.survival), steps)

    at = given if limits_at is None else numbers("limits_at", limits_at)
    limits = [as_column(*own) for own in (("lower", lower), ("upper", upper))]
    if {len(own) for own in limits} != {len(at)}:
        raise InputError(
            f"lower and upper need a value, or NaN, for each of the {len(at)} times. If they are "
            "at other times than the points, give those as limits_at."
        )
    full = 100 if heights.max() > 2 else 1
    own = heights / full if limits_at is None else np.exp(-np.interp(at, times, values))
    at, variance, scale = _variances(
        at, own, limits[0] / full, limits[1] / full, normal_quantile(level)
    )
    at_each_step = (
        steps and np.isin(curve.time[np.diff(curve.survival, prepend=1) < 0][:-1], at).all()
    )
    limit_times, variance = _joined(at, variance, bool(at_each_step))
    end = times[-1] if at_each_step and at[-1] >= curve.time[-2:][0] else min(times[-1], at[-1])

    grid = np.unique(np.minimum(np.append(times, limit_times), end))
    values, variances = (
        np.interp(grid, *own) + _FLOOR * own[1][-1] * grid / end
        for own in ((times, values), (limit_times, variance))
    )
    # Bands hold like shares of the curve's fall and of its time, and are finer at the start.
    progress = np.expm1(-values) / np.expm1(-values[-1]) + grid / end
    edges = np.interp(2 * np.linspace(0, 1, BANDS + 1) ** 1.25, progress, variances)
    table = {"times": grid, "values": values, "variances": variances, "edges": edges}
    joined = "is a step function" if steps else "has a constant hazard between its points"
    notes += [
        assumption(f"the curve {joined}, and it ends at {end:.6g}."),
        assumption(
            f"the limits are pointwise {100 * level:g}% limits that are symmetric in "
            f"{scale}, which fits them best of the usual scales, and that the variance they imply "
            "never falls" + ("." if at_each_step else " and is linear between them.")
        ),
    ]
    known = make_tabulated_family(len(grid)).at(ratio=1.0, errors=np.zeros(BANDS), **table)
    covariance = np.diag(np.append(0.0, np.diff(edges)))
    return make_published_curve(known, covariance, end=end, unit=unit, notes=notes)


def _are_steps(curve: Curve, given: np.ndarray) -> bool:
    cornered = len(np.unique(given)) < 0.75 * len(given)
    falls = np.count_nonzero(np.diff(curve.survival, prepend=1))
    if not cornered and (falls < 20 or 1 - curve.survival[-1] > _DENSE * falls):
        raise InputError(
            "These points are so far apart that it matters how they are joined. Give steps=True "
            "if they are every step of a Kaplan-Meier curve, or steps=False if they are rates at "
            "some times."
        )
    return True


def _joined(time: np.ndarray, values: np.ndarray, steps: bool) -> tuple[np.ndarray, np.ndarray]:
    """Points from the origin, between which a straight line is right."""
    time, values = np.append(0.0, time), np.append(0.0, values)
    if not steps:
        return time, values
    before = np.maximum(time[1:] * (1 - _RAMP), (time[1:] + time[:-1]) / 2)
    return np.sort(np.append(time, before)), np.repeat(values, 2)[:-1]


def _variances(
    at: np.ndarray, survival: np.ndarray, lower: np.ndarray, upper: np.ndarray, z: float
) -> tuple[np.ndarray, np.ndarray, str]:
    """Rising times, the variance of Λ at each, and the scale on which it was found."""
    refuse_rows(
        (lower > survival + SLIP) | (upper < survival - SLIP) | (lower > upper) | (upper > 1.1),
        "The limits do not enclose the curve",
        "Check their order and times, and give them in the curve's unit.",
        at,
    )
    inside = (survival > 0) & (survival < 1) & (at > 0)
    # A limit at 0 or 1 has been cut off there.
    lower, upper = (np.where(inside & (x > 0) & (x < 1), x, np.nan) for x in (lower, upper))
    usable, found = np.isfinite(np.fmax(lower, upper)), {}
    for name, (scale, slope) in _SCALES.items():
        below, above = scale(survival) - scale(lower), scale(upper) - scale(survival)
        lopsided = np.nansum(np.abs((below - above) / (below + above)))
        half = (np.fmax(below, above) + np.fmin(below, above)) / 2
        found[name] = lopsided, (half * slope(survival) / z)[usable] ** 2
    best = min(found, key=lambda name: found[name][0])
    if not found[best][1].sum() > 0 or math.isinf(found[best][1].sum()):
        raise InputError(
            "No limit differs from the curve, so its error is unknown. Give limits, or "
            "reconstruct the patients from the numbers at risk."
        )
    order = np.lexsort((found[best][1], at[usable]))
    at, variance = at[usable][order], np.maximum.accumulate(found[best][1][order])
    last = np.append(np.diff(at) > 0, True)
    return at[last], variance[last], best
