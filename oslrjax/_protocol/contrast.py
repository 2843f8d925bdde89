"""What a test compares: values that the trial shows, against those that the reference expects."""

from typing import Any, NamedTuple

import numpy as np

from .._data import Cohort, apply_weights
from .._runtime import Array, Scalar, namespace


class Expectation(NamedTuple):
    """The events that a reference expects of a cohort of n patients.

    Attributes:
        events: E, the weighted sum of each patient's Λ over their time at risk.
        variance: The variance of O − E if the reference is true. It is E unless there are
            sampling weights.
        gradient: The gradient of E in the reference's p parameters, shape (p,).
        half_squares: Σ Λ² / 2, which r* needs.
        each: The terms of E before weighting, shape (n,), if the reference has them.
    """

    events: Array
    variance: Array
    gradient: Array
    half_squares: Array
    each: Array | None = None


class Contrast(NamedTuple):
    """k observed values against their expected ones: by weight, period, look or milestone.

    Attributes:
        observed, expected: Shape (k,).
        by_events, by_exposure: The trial's own covariance of `observed − expected`, estimated from
            its events and from its time at risk, shape (k, k).
        gradient: The derivatives of `expected` in the reference's p parameters, shape (k, p). It
            is None for a test that does not use the reference's curve.
        slope: The derivative of `expected` in the log of a factor on the hazard, shape (k,).
        mix: The trial's mean covariates.
        residuals: Each patient's influence on `observed − expected`, with the trial's own hazard
            as the truth, shape (n, k).
        spread: Σ Λ² / (2 E²). Multiplied by E, it estimates the mean Λ at an event.
        fitted: Any arrays that the method works out once, for its tests of every hazard ratio.
        overfitting: The reference's coefficients for each of its controls' events, where the test
            allows for that.
        competing_gradient: As `gradient`, in the parameters of a competing event's curve.
    """

    observed: Array
    expected: Array
    by_events: Array
    by_exposure: Array
    gradient: Array | None
    slope: Array
    mix: Array | None = None
    residuals: Array | None = None
    spread: Scalar = 0.0
    fitted: Any = None
    overfitting: Scalar = 0.0
    competing_gradient: Array | None = None

    @classmethod
    def of_reference(
        cls, expected: Array, gradient: Array, slope: Array, mix: Array | None = None
    ) -> "Contrast":
        """Values of the reference that no trial is set against, such as a point of its curve."""
        no_variance = np.zeros((len(expected), len(expected)))
        return cls(
            observed=expected,
            expected=expected,
            by_events=no_variance,
            by_exposure=no_variance,
            gradient=gradient,
            slope=slope,
            mix=mix,
        )


def case_mix(cohort: Cohort) -> Array | None:
    """The cohort's weighted mean of each covariate, if it has any."""
    if cohort.covariates is None:
        return None
    ones = namespace(cohort.covariates).ones_like(cohort.times.value)
    # A row that only pads a simulated cohort has a time of 0.
    weights = cohort.times.masked(apply_weights(ones, cohort))
    return weights @ cohort.covariates / (weights.sum() + 1e-300)
