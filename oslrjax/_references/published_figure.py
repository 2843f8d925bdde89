"""One published figure as a reference: a median, or the survival at a milestone.

With a shape, it is a Weibull curve through that point, whose level has the figure's error. Without
one, only that point is known, and the default test compares survival there alone.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .._catalogue import exponential, weibull
from .._fitting import Fit
from .._models import normal_quantile, register_kind
from .._protocol import Milestone, assumption, describe_assumptions
from .._util import InputError, by_interface, check_number
from .published_model import PublishedReference, describe_controls, make_published_fit


@register_kind
@dataclass(frozen=True, eq=False)
class PublishedFigure(PublishedReference):
    """Its scope has the `milestone`. A test that needs a curve takes the hazard as constant."""

    def describe_milestone(self) -> list[str]:
        """What `describe` is for a test that uses the figure and not the curve."""
        figure = self.scope.milestone
        assert figure is not None
        # The assumption of a constant hazard is no part of that test, and it is always the first.
        _, *on_precision = describe_assumptions(self.notes)
        return [
            f"The reference was a published survival of {figure.survival:g} at time "
            f"{figure.time:g}, with its sampling error.",
            *on_precision,
        ]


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
    weibull_shape = 1.0 if shape is None else check_number("shape", shape)
    if median is not None:
        time, surviving = check_number("median", median), 0.5
        figure = f"a median of {time:g}"
    else:
        time = check_number("milestone", milestone)
        surviving = check_number("survival, a proportion,", survival, 0, 1)
        figure = f"a survival of {surviving:g} at time {time:g}"
    cumulative = -math.log(surviving)
    if weibull_shape == 1:
        curve, form = exponential.at(rate=cumulative / time), "a constant hazard"
    else:
        scale = time / cumulative ** (1 / weibull_shape)
        curve = weibull.fix(shape=weibull_shape).at(scale=scale)
        form = f"a Weibull curve of shape {weibull_shape:g}"
    reference = describe_controls(curve, n=n, events=events, max_time=max_time, unit=unit)

    # Each variance of log Λ that the paper implies, by the assumption that gives it.
    variances: dict[str, float] = {}
    log_median_se = 0.0
    if interval is not None:
        is_median = median is not None
        se = _half_width(interval, time if is_median else surviving, is_median)
        se /= normal_quantile(level)
        on_scale = "the log of the median" if is_median else "log(−log survival)"
        source = f"its error is that of the {100 * level:g}% interval, on the scale of {on_scale}"
        if se:
            variances[source] = (se * weibull_shape if is_median else se) ** 2
        if is_median:
            log_median_se = se
    from_counts = _variances_from_counts(surviving, n, events, has_interval=bool(variances))
    variances |= from_counts
    if not variances:
        raise _unknown_error(has_interval=interval is not None)
    source = max(variances, key=variances.__getitem__)

    statement = f"the controls have {form}, with {figure}. The error of that form is not counted."
    if shape is None:
        statement = (
            f"the controls have {figure}, and are compared at that time alone. At any other time, "
            "the curve is that of a constant hazard, which is only a guess."
        )
        # A median's interval is about time, and says nothing of Λ without a shape.
        variance = max((variances if median is None else from_counts).values(), default=0.0)
        point = Milestone(time, survival=surviving, variance=variance, log_median_se=log_median_se)
        reference = reference.as_kind(
            PublishedFigure, scope=reference.scope.replace(milestone=point)
        )
    precision = f"{source}, so the reference is worth {1 / variances[source]:.1f} events."
    covariance = np.array([[variances[source] / weibull_shape**2]])
    notes = [assumption(statement), assumption(precision)]
    return make_published_fit(curve.family, reference, covariance, notes)


def _variances_from_counts(
    survival: float, n: int | None, events: int | None, has_interval: bool
) -> dict[str, float]:
    """The variances of log Λ that the numbers of patients and events imply, by assumption."""

    def binomial(patients: int) -> float:
        return (1 / survival - 1) / patients / math.log(survival) ** 2

    variances = {}
    if n is None and events is not None and not has_interval:
        # The events alone do not say how precise a Kaplan-Meier curve is, only how vague it can be.
        source = (
            f"it is a Kaplan-Meier estimate from as few as {events:g} patients, since neither n "
            "nor an interval was given, which may be conservative"
        )
        variances[source] = binomial(events)
    if n is not None:
        source = f"it is a Kaplan-Meier estimate from {n:g} patients, none censored before then"
        variances[source] = binomial(n)
    if events is not None:
        variances[f"it is as precise as a curve fitted to {events:g} events"] = 1 / events
    return variances


def _unknown_error(has_interval: bool) -> InputError:
    if has_interval:
        return InputError(
            "Each limit of this interval that was reached is equal to the estimate, so it says "
            "nothing of the error. Give the controls' n as well."
        )
    known = by_interface(python="family.at(...)", shell="--family with --at in design")
    return InputError(
        "The error of this figure is unknown. Give its interval, or the controls' events and n. "
        f"For a benchmark with no error, use a known curve: {known}."
    )


def _half_width(interval: Sequence[float], estimate: float, of_median: bool) -> float:
    """The mean distance to the limits that were reached, in log(median) or log(−log survival)."""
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
