"""A reference from one published number: a median, or the survival at a milestone."""

import dataclasses
import math
from collections.abc import Sequence

import numpy as np

from .._catalogue import exponential, weibull
from .._fitting import Fit, assumption
from .._models import normal_quantile
from .._protocol import Milestone
from .._util import InputError, check_number
from .published import of_controls, with_covariance


def published_summary(
    *,
    median: float | None = None,
    milestone: float | None = None,
    survival: float | None = None,
    interval: Sequence[float] | None = None,
    level: float = 0.95,
    events: int | None = None,
    n: int | None = None,
    shape: float | None = None,
    max_time: float | None = None,
    unit: str | None = None,
) -> Fit:
    """A reference from a published median or milestone rate, with its sampling error.

    Give all that the paper has of `interval`, `events` and `n`. Each implies an error, and the
    largest is used. The result's `notes` state every assumption.

    Args:
        median: The median time to the event.
        milestone, survival: In place of a median, a time and the proportion without an event then.
        interval: The confidence interval of the median or of the survival. A limit that was not
            reached is infinite.
        level: That interval's confidence level.
        events, n: The controls' numbers of events and of patients.
        shape: A Weibull shape to assume, which is 1 for a constant hazard. Without it, a test
            compares survival at the published time alone.
        max_time: The controls' longest follow-up, beyond which no test compares by default.
        unit: The unit of time, such as "months".

    >>> reference = oj.published_summary(median=12, interval=(9.5, 15.2), shape=1)
    >>> print(reference.survival(24).round(3))
    0.25
    """
    if (median is None) == (milestone is None) or (milestone is None) != (survival is None):
        raise InputError("Give a median, or else both a milestone and the survival at that time.")
    has_shape, shape = shape is not None, 1.0 if shape is None else check_number("shape", shape)
    if median is not None:
        time, left = check_number("median", median), 0.5
        said = f"a median of {time:g}"
    else:
        time = check_number("milestone", milestone)
        left = check_number("survival, a proportion,", survival, 0, 1)
        said = f"a survival of {left:g} at time {time:g}"
    cumulative = -math.log(left)
    curve = exponential.at(rate=cumulative / time)
    if shape != 1:
        curve = weibull.fix(shape=shape).at(scale=time / cumulative ** (1 / shape))
    known = of_controls(curve, n, events, max_time, unit)

    # The variances of log Λ, by what each assumes.
    implied: dict[str, float] = {}
    log_median_se, of_median = 0.0, None
    if interval is not None:
        se = _half_width(interval, time if median else left, bool(median)) / normal_quantile(level)
        scale = "the log of the median" if median else "log(−log survival)"
        source = f"its error is that of the {100 * level:g}% interval, on the scale of {scale}"
        implied |= {source: (se * (shape if median else 1)) ** 2} if se else {}
        if median:
            log_median_se, of_median = se, source
    if n is None and events is not None and not implied:
        # The events alone do not say how precise a Kaplan-Meier curve is, only how vague it can be.
        source = (
            f"it is a Kaplan-Meier estimate from as few as {events:g} patients, since neither n "
            "nor an interval was given, which may be conservative"
        )
        implied[source] = (1 / left - 1) / events / cumulative**2
    if n is not None:
        source = f"it is a Kaplan-Meier estimate from {n:g} patients, none censored before then"
        implied[source] = (1 / left - 1) / n / cumulative**2
    if events is not None:
        source = f"it is as precise as a curve fitted to {events:g} events"
        implied[source] = 1 / events
    if not implied:
        if interval is not None:
            raise InputError(
                "Each limit of this interval that was reached is equal to the estimate, so it says "
                "nothing of the error. Give the controls' n as well."
            )
        raise InputError(
            "The error of this figure is unknown. Give its interval, or the controls' events and "
            "n. For a benchmark with no error, use a known curve: family.at(...)."
        )
    source = max(implied, key=implied.__getitem__)
    form = "a constant hazard" if shape == 1 else f"a Weibull curve of shape {shape:g}"
    statement = f"the controls have {form}, with {said}. The error of that form is not counted."
    if not has_shape:
        statement = (
            f"the controls have {said}, and are compared at that time alone. At any other time, "
            "the curve is that of a constant hazard, which is only a guess."
        )
        variance = max((x for key, x in implied.items() if key != of_median), default=0.0)
        figure = Milestone(time, survival=left, variance=variance, log_median_se=log_median_se)
        known = known.replace(scope=dataclasses.replace(known.scope, milestone=figure))
    precision = f"{source}, so the reference is worth {1 / implied[source]:.1f} events."
    notes = [assumption(statement), assumption(precision)]
    return with_covariance(curve.family, known, np.array([[implied[source] / shape**2]]), notes)


def _half_width(interval: Sequence[float], estimate: float, of_median: bool) -> float:
    """On the log scale of a median or of −log survival, from the limits that were reached."""
    try:
        low, high = map(float, interval)
    except (TypeError, ValueError):
        low = high = math.nan
    points = np.array([low, estimate, high])
    with np.errstate(all="ignore"):
        halves = np.abs(np.diff(np.log(points if of_median else -np.log(points))))
    enclosed = 0 <= low <= estimate <= high <= (math.inf if of_median else 1)
    if not (enclosed and np.isfinite(halves).any()):
        raise InputError(
            f"interval must be a lower and an upper limit around {estimate:g}, in its unit, not "
            f"{interval!r:.60}. Write inf for a median's upper limit that was not reached."
        )
    return float(halves[np.isfinite(halves)].mean())
