"""`oj.published_curve`: a reference from a survival curve and its pointwise confidence limits.

The limits give the variance v(t) of the cumulative hazard Λ(t). A Kaplan-Meier estimate's errors
have independent increments, so Cov(Λ(s), Λ(t)) = v(min(s, t)), and no patient rows are needed. The
result is a tabulated family whose parameters are the independent errors of bands of time.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .._catalogue import BANDS, MAX_POINTS, make_tabulated_family
from .._fitting import Fit
from .._models import normal_quantile
from .._protocol import assumption
from .._references import make_published_curve
from .._runtime import in_float64
from .._util import InputError, as_column, by_interface, check_count, check_flag, refuse_rows
from .points import (
    DIGITISING_ERROR,
    StepCurve,
    check_finite_column,
    clean_points,
    convert_to_survival,
    find_full_scale,
)

# A step rises over this share of its time, and the hazard is never less than this share of its
# mean, so that times can be drawn from the curve and have a density.
_RAMP_SHARE = 1e-6
_MIN_HAZARD_SHARE = 1e-9
# With at least so many falls, of at most this mean size, it hardly matters how points are joined.
_MIN_DENSE_FALLS = 20
_MAX_DENSE_FALL = 0.02
# With a smaller share of distinct times, the points are both corners of the steps.
_MAX_SHARE_DISTINCT = 0.75
# Limits that are symmetric in survival are sometimes printed a little above 1.
_MAX_UPPER_LIMIT = 1.1


class _Scale(NamedTuple):
    """A rising function g of survival in which limits may be symmetric, and |dΛ / dg|."""

    transform: Callable[[np.ndarray], np.ndarray]
    hazard_slope: Callable[[np.ndarray], np.ndarray]


_SCALES = {
    "log survival": _Scale(transform=np.log, hazard_slope=np.ones_like),
    "log(−log survival)": _Scale(
        transform=lambda survival: -np.log(-np.log(survival)),
        hazard_slope=lambda survival: -np.log(survival),
    ),
    "survival": _Scale(
        transform=lambda survival: survival, hazard_slope=lambda survival: 1 / survival
    ),
}


class _Polyline(NamedTuple):
    """A rising function from the origin, which is a straight line between these points."""

    times: np.ndarray
    values: np.ndarray

    def tabulate(self, grid: np.ndarray) -> np.ndarray:
        """Return its values on a rising grid, with a slight slope added so that none is flat."""
        floor = _MIN_HAZARD_SHARE * self.values[-1] * grid / grid[-1]
        return np.interp(grid, self.times, self.values) + floor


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
    point_times = check_finite_column("time", time)
    heights = check_finite_column("survival", survival)
    proportions, scale_notes = convert_to_survival(heights)
    curve, cleaning_notes = clean_points(point_times, proportions)
    # The table will have two points for each step of the curve, and two for each of the limits.
    check_count("The number of points", len(curve.time), 1, MAX_POINTS // 4)
    if steps is None:
        _require_joining_is_clear(curve, point_times)
    steps = True if steps is None else check_flag("steps", steps)
    is_positive = curve.survival > 0
    curve = StepCurve(time=curve.time[is_positive], survival=curve.survival[is_positive])
    if not (curve.survival < 1).any():
        raise InputError("The curve has no point between 0 and 1. Check its vertical axis.")
    hazard = _join_points(curve.time, -np.log(curve.survival), as_steps=steps)

    if limits_at is None:
        limit_times, centres = point_times, proportions
    else:
        limit_times = check_finite_column("limits_at", limits_at)
        centres = np.exp(-np.interp(limit_times, hazard.times, hazard.values))
    lower, upper = as_column("lower", lower), as_column("upper", upper)
    if not len(lower) == len(upper) == len(limit_times):
        raise InputError(
            f"lower and upper need a value, or NaN, for each of the {len(limit_times)} times. If "
            "they are at other times than the points, give those as limits_at."
        )
    full_scale = find_full_scale(heights)
    limit_times, variances, scale_name = _infer_variances(
        limit_times, centres, lower / full_scale, upper / full_scale, normal_quantile(level)
    )

    # The last step may lack limits, as when it leaves nobody at risk.
    has_limits_at_steps = steps and bool(np.isin(curve.time[curve.is_fall][:-1], limit_times).all())
    variance = _join_points(limit_times, variances, as_steps=has_limits_at_steps)
    last_but_one = curve.time[-2:][0]
    end = curve.time[-1]
    if not (has_limits_at_steps and limit_times[-1] >= last_but_one):
        end = min(end, limit_times[-1])

    shape = "is a step function" if steps else "has a constant hazard between its points"
    between_limits = "" if has_limits_at_steps else " and is linear between them"
    assumptions = [
        assumption(f"the curve {shape}, and it ends at {end:.6g}."),
        assumption(
            f"the limits are pointwise {100 * level:g}% limits that are symmetric in {scale_name}, "
            "which fits them best of the usual scales, and that the variance they imply never "
            f"falls{between_limits}."
        ),
    ]
    table = _tabulate(hazard, variance, end)
    family = make_tabulated_family(len(table["times"]))
    # The first parameter is a hazard ratio, which has no error.
    covariance = np.diag(np.append(0.0, np.diff(table["edges"])))
    return make_published_curve(
        family.at(ratio=1.0, errors=np.zeros(BANDS), **table),
        covariance,
        end=end,
        unit=unit,
        notes=[*scale_notes, *cleaning_notes, *assumptions],
    )


def _require_joining_is_clear(curve: StepCurve, point_times: np.ndarray) -> None:
    """Points are taken as steps without asking if they have both corners, or are dense."""
    has_corners = len(np.unique(point_times)) < _MAX_SHARE_DISTINCT * len(point_times)
    n_falls = np.count_nonzero(curve.is_fall)
    is_dense = n_falls >= _MIN_DENSE_FALLS and 1 - curve.survival[-1] <= _MAX_DENSE_FALL * n_falls
    if not (has_corners or is_dense):
        raise InputError(
            "These points are so far apart that it matters how they are joined. Give "
            f"{by_interface(python='steps=True', shell='--steps')} if they are every step of a "
            f"Kaplan-Meier curve, or {by_interface(python='steps=False', shell='--no-steps')} if "
            "they are rates at some times.",
            option="steps",
        )


def _join_points(times: np.ndarray, values: np.ndarray, *, as_steps: bool) -> _Polyline:
    """Join points to the origin and to each other, by straight lines or by steep ramps."""
    times, values = np.append(0.0, times), np.append(0.0, values)
    if not as_steps:
        return _Polyline(times=times, values=values)
    ramp_starts = np.maximum(times[1:] * (1 - _RAMP_SHARE), (times[1:] + times[:-1]) / 2)
    return _Polyline(times=np.sort(np.append(times, ramp_starts)), values=np.repeat(values, 2)[:-1])


def _tabulate(hazard: _Polyline, variance: _Polyline, end: float) -> dict[str, np.ndarray]:
    """Return the tabulated family's constants: Λ and v on one grid, and v at the bands' edges."""
    grid = np.unique(np.minimum(np.append(hazard.times, variance.times), end))
    values, variances = hazard.tabulate(grid), variance.tabulate(grid)
    # Bands hold like shares of the curve's fall and of its time, and are finer at the start.
    progress = (np.expm1(-values) / np.expm1(-values[-1]) + grid / end) / 2
    edges = np.interp(np.linspace(0, 1, BANDS + 1) ** 1.25, progress, variances)
    return {"times": grid, "values": values, "variances": variances, "edges": edges}


def _infer_variances(
    times: np.ndarray, survival: np.ndarray, lower: np.ndarray, upper: np.ndarray, z: float
) -> tuple[np.ndarray, np.ndarray, str]:
    """Return rising times, the variance of Λ at each, and the name of the limits' scale.

    The scale is the one on which the limits are most nearly symmetric. By the delta method, a
    half-width w on it gives the variance (w |dΛ / dg| / z)². A limit may be NaN.
    """
    refuse_rows(
        (lower > survival + DIGITISING_ERROR)
        | (upper < survival - DIGITISING_ERROR)
        | (lower > upper)
        | (upper > _MAX_UPPER_LIMIT),
        "The limits do not enclose the curve",
        "Check their order and times, and give them in the curve's unit.",
        times,
    )
    # A limit at 0 or 1 has been cut off there, and says nothing of the variance.
    is_inside = (survival > 0) & (survival < 1) & (times > 0)
    lower = np.where(is_inside & (lower > 0) & (lower < 1), lower, np.nan)
    upper = np.where(is_inside & (upper > 0) & (upper < 1), upper, np.nan)
    has_limit = np.isfinite(lower) | np.isfinite(upper)

    asymmetry, variances_by_scale = {}, {}
    for name, scale in _SCALES.items():
        below = scale.transform(survival) - scale.transform(lower)
        above = scale.transform(upper) - scale.transform(survival)
        asymmetry[name] = np.nansum(np.abs((below - above) / (below + above)))
        # This is the mean of the two, or the one that is not NaN.
        half_width = (np.fmax(below, above) + np.fmin(below, above)) / 2
        variances_by_scale[name] = (half_width * scale.hazard_slope(survival) / z) ** 2
    scale_name = min(asymmetry, key=lambda name: asymmetry[name])
    times, variances = times[has_limit], variances_by_scale[scale_name][has_limit]
    if not 0 < variances.sum() < math.inf:
        raise InputError(
            "No limit differs from the curve, so its error is unknown. Give limits, or "
            "reconstruct the patients from the numbers at risk."
        )

    # The variance never falls, and of several at one time the largest counts.
    order = np.lexsort((variances, times))
    times, variances = times[order], np.maximum.accumulate(variances[order])
    is_last = np.append(np.diff(times) > 0, True)
    return times[is_last], variances[is_last], scale_name
