"""A curve's values at a user's times, with their checks, warnings and delta-method intervals.

`Curve` is the public face of these functions. They evaluate the kernels of `functions.py`.
"""

import functools
from collections.abc import Callable
from statistics import NormalDist
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from .._formula import TableLike
from .._protocol import Capability
from .._runtime import (
    Array,
    apply_in_blocks,
    compile_kernel,
    in_float64,
    suspend_strict_flags,
)
from .._util import (
    InputError,
    Note,
    as_times,
    caveat,
    check_number,
    warn,
)
from . import functions
from .competing import find_competing_cause, incidence_by_patient
from .functions import (
    GIVEN_SURVIVAL,
    LATEST_TIME,
    apply_limits,
    check_argument,
    check_defined,
)
from .known import CurveReference
from .model import Model, with_gradient
from .soundness import diagnose_integration, find_curve_defect
from .traced_curve import read_covariates


@compile_kernel(static=2)
def _evaluate_with_gradient(
    function: Callable[..., Array], model: Model, theta: Array, constants: Array, rows: Any
) -> tuple[Array, Array]:
    return with_gradient(lambda at: function(model, at, constants, *rows), theta)


@compile_kernel(static=2)
def _evaluate_alone(
    function: Callable[..., Array], model: Model, theta: Array, constants: Array, rows: Any
) -> tuple[Array, None]:
    return function(model, theta, constants, *rows), None


def normal_quantile(level: float) -> float:
    """The multiple of a standard error for a two-sided interval."""
    level = check_number("level", level, 0, 1)
    below = 0.5 + level / 2
    # For a level next to 1, that sum is rounded to 1.
    return NormalDist().inv_cdf(below) if below < 1 else -NormalDist().inv_cdf((1 - level) / 2)


@in_float64
def evaluate_on_host(
    reference: CurveReference,
    function: Callable[..., Array],
    at: ArrayLike,
    data: TableLike | None,
    survived: ArrayLike | None = None,
    with_slopes: bool = False,
    at_limits: bool = True,
) -> tuple[np.ndarray, np.ndarray]:
    """The values and any gradient. Without `at_limits`, extreme ones are left as they come."""
    points, covariates, start = _broadcast(
        check_argument(function, at), reference.covariates(data), survived
    )
    if points.size == 0:
        return points, np.zeros((0, reference.theta.size))
    if start is not None:
        _check_reachable(reference, start, covariates)

    def evaluate(arguments: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if function is functions.cumulative_hazard and start is None:
            # This kernel is the tests' too, so it is compiled already.
            return reference.cumulative(arguments, covariates)
        kernel = functools.partial(
            _evaluate_with_gradient if with_slopes else _evaluate_alone,
            function if start is None else GIVEN_SURVIVAL[function],
            *(reference.model, reference.theta, reference.constants),
        )
        rows = (arguments, covariates) if start is None else (arguments, covariates, start)
        # Each restricted mean is an integral, so a block has few of them.
        return apply_in_blocks(kernel, rows, 4 if function is functions.restricted_mean else 256)

    name, flat = reference.name, points.ravel()
    values, gradient = evaluate(np.minimum(flat, LATEST_TIME))
    check_defined(name, flat, values)
    times = functions.times_used(function, points, values)
    check_within_curve(reference, times)
    if at_limits:
        values = apply_limits(name, function, flat, values, lambda at: evaluate(at)[0])
    for note in _diagnose_prediction(reference, times, data, covariates):
        warn(note)
    return values.reshape(points.shape)[()], gradient


def tabulate_prediction(
    reference: CurveReference,
    quantity: str,
    at: ArrayLike,
    data: TableLike | None,
    survived: ArrayLike | None,
    level: float,
) -> dict[str, np.ndarray]:
    """The columns of `Curve.predict`, for any quantity but the cumulative incidence."""
    function = getattr(functions, "cumulative_hazard" if quantity == "survival" else quantity)
    points = np.ravel(check_argument(function, at))
    estimate, gradient = evaluate_on_host(
        reference, function, points, data, survived, with_slopes=True
    )
    se = _standard_errors(reference, estimate, gradient)
    table = {"p" if quantity == "quantile" else "time": np.broadcast_to(points, se.shape)}
    # The time already survived is certain, so the interval is that of the rest.
    certain = np.zeros(())
    if survived is not None and quantity in ("quantile", "restricted_mean"):
        certain = np.minimum(as_times("survived", survived).ravel(), estimate)
    horizon = np.minimum(points, LATEST_TIME) - certain
    estimate, se, lower, upper = form_intervals(
        quantity, estimate - certain, se, normal_quantile(level), horizon
    )
    table |= {"estimate": estimate + certain, "se": se}
    return table | {"lower": lower + certain, "upper": upper + certain}


@in_float64
def evaluate_incidence(
    reference: CurveReference,
    other: CurveReference,
    t: ArrayLike,
    data: TableLike | None,
    survived: ArrayLike | None,
) -> tuple[np.ndarray, np.ndarray]:
    """The incidence and its standard error, from the curves of its cause and the other."""
    times, covariates, start = _broadcast(as_times("t", t), reference.covariates(data), survived)
    if np.isinf(times).any():
        raise InputError("The cumulative incidence needs a finite time.", option="t")
    if times.size == 0:
        return times, times
    both = covariates, _broadcast(times, other.covariates(data), None)[1]
    for cause, rows in zip((reference, other), both, strict=True):
        check_within_curve(cause, times)
        if defect := find_curve_defect(cause, times.ravel(), rows):
            raise InputError(f"Up to these times {cause.title} is no curve: its Λ {defect}.")
    for note in _diagnose_prediction(reference, times.ravel(), data, covariates):
        warn(note)
    start = np.zeros(times.size) if start is None else start
    incidence = incidence_by_patient(reference, times.ravel(), both, start)
    variance = _standard_errors(reference, incidence.value, incidence.gradient) ** 2
    variance += _standard_errors(other, incidence.value, incidence.competing_gradient) ** 2
    competing = find_competing_cause(reference)
    if competing is not None and competing.cross_covariance is not None:
        cross = incidence.gradient @ competing.cross_covariance * incidence.competing_gradient
        variance += 2 * cross.sum(axis=1)
    return incidence.value.reshape(times.shape)[()], np.sqrt(np.maximum(variance, 0.0))


@suspend_strict_flags
def trace_incidence(
    reference: CurveReference,
    other: CurveReference,
    t: ArrayLike,
    data: TableLike | None,
    survived: ArrayLike | None,
) -> Array:
    """`evaluate_incidence` under a JAX transformation, with no checks and no standard error."""
    rows = [read_covariates(cause, data) for cause in (reference, other)]
    patients = () if rows[0] is None or len(rows[0]) == 1 else (len(rows[0]),)
    start = 0.0 if survived is None else survived
    shape = jnp.broadcast_shapes(jnp.shape(t), jnp.shape(start), patients)
    times, start = (
        jnp.broadcast_to(jnp.asarray(each, float), shape).ravel() for each in (t, start)
    )
    first, second = (
        None if each is None else jnp.broadcast_to(each, (times.size, each.shape[1]))
        for each in rows
    )
    reference = jax.tree.map(jnp.asarray, reference)
    return incidence_by_patient(reference, times, (first, second), start).value.reshape(shape)


def _standard_errors(
    reference: CurveReference, estimate: np.ndarray, gradient: np.ndarray
) -> np.ndarray:
    """By the delta method; NaN for a value that is infinite, or that the data leave open."""
    # The square of a huge or tiny gradient would leave the floating-point numbers.
    size = np.abs(gradient).max(axis=1, initial=0.0)
    direction = gradient / np.where(size > 0, size, 1.0)[:, None]
    se = size * np.sqrt(np.abs(np.sum(direction @ reference.covariance * direction, axis=1)))
    drift = np.abs(gradient @ reference.undetermined.T).sum(axis=1)
    # A value that underflows to 0, or is 0 in the limit, has no error left to show.
    se = np.where(estimate == 0, 0.0, se)
    return np.where((drift > 1e-4 * estimate + 1e-9) | np.isinf(estimate), np.nan, se)


def form_intervals(
    quantity: str, estimate: np.ndarray, se: np.ndarray, z: float, horizon: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """The estimate, its standard error and its limits. Survival comes in as Λ."""
    se = np.where((estimate == 0) & ~np.isnan(se), 0.0, se)
    log_width = np.where(se == 0, 0.0, z * se / estimate)
    lower, upper = estimate * np.exp(-log_width), estimate * np.exp(log_width)
    if quantity == "survival":
        # An infinite Λ leaves nobody, whatever its error.
        survival, is_infinite = np.exp(-estimate), np.isinf(estimate)
        least = np.where(is_infinite, 0.0, np.exp(-upper))
        most = np.where(is_infinite, 0.0, np.exp(-lower))
        return survival, np.where(survival == 0, 0.0, se * survival), least, most
    if quantity == "restricted_mean":
        odds_lost = np.where(horizon > 0, np.maximum(horizon / estimate - 1, 1e-16), 0.0)
        logit_width = np.where(log_width == 0, 0.0, log_width * (1 + 1 / odds_lost))
        lower = horizon / (1 + odds_lost * np.exp(logit_width))
        upper = horizon / (1 + odds_lost * np.exp(-logit_width))
    return estimate, se, lower, upper


def _broadcast(
    points: np.ndarray, covariates: np.ndarray | None, survived: ArrayLike | None
) -> tuple[np.ndarray, np.ndarray | None, np.ndarray | None]:
    """The points, with a row of covariates and a time survived for each."""
    patients = 1 if covariates is None else len(covariates)
    start = None if survived is None else as_times("survived", survived).ravel()
    if start is not None:
        count = max(points.size, patients)
        if np.isinf(start).any() or not start.size or (count > 1 and start.size not in (1, count)):
            raise InputError(
                f"survived must be one finite time, or one for each of the {count} values.",
                option="survived",
            )
        if start.size > 1 and points.size == 1:
            points = np.broadcast_to(points.ravel(), start.size)
    if patients > 1:
        if points.size not in (1, patients):
            raise InputError(
                f"data has {patients} rows for {points.size} values. Give one row of data, one "
                "value, or one row for each value.",
                option="data",
            )
        points = np.broadcast_to(points.ravel(), patients)
    if points.size and covariates is not None:
        covariates = np.broadcast_to(covariates, (points.size, covariates.shape[1]))
    if points.size and start is not None:
        start = np.broadcast_to(start, points.size)
    return points, covariates, start


def _check_reachable(
    reference: CurveReference, survived: np.ndarray, covariates: np.ndarray | None
) -> None:
    """Λ(t) − Λ(survived) keeps eight digits only if the second is not too large."""
    reached = reference.cumulative(np.minimum(survived, LATEST_TIME), covariates)[0]
    if (is_too_far := (reached > 1e8) | (survived > LATEST_TIME)).any():
        raise InputError(
            f"survived is {survived[is_too_far][0]:g}, too far out on this curve to go on from. "
            "Check its unit of time.",
            option="survived",
        )


def check_within_curve(reference: CurveReference, times: np.ndarray) -> None:
    if not reference.can(Capability.EXTRAPOLATE) and reference.scope.is_beyond(times):
        raise InputError(
            f"That needs times beyond the end of {reference.title}, {reference.scope.last:.10g}, "
            "after which its hazard is unknown. Stay within the curve, and check the unit of time."
        )


def _diagnose_prediction(
    reference: CurveReference,
    times: np.ndarray,
    data: TableLike | None,
    covariates: np.ndarray | None,
) -> list[Note]:
    """Warnings on the times and the patients for which the curve was evaluated."""
    notes = diagnose_integration(reference, times, covariates)
    notes += reference.scope.diagnose_times(times)
    if covariates is None or data is None:
        return notes
    if not _are_like_controls(reference, covariates):
        # A value such as 999 may be a code for unknown.
        for formula in reference.formulas.values():
            doubts = (doubt.note for doubt in formula.find_doubts(data))
            notes += [caveat(note.kind, note, **note.fields) for note in doubts]
    # A fit has checked its own patients, and these may be unlike them.
    if defect := find_curve_defect(reference, times[times < np.inf], covariates):
        text = f"Up to these times the cumulative hazard {defect}, so it is no survival curve."
        notes.append(caveat("not_a_curve", text))
    return notes


def _are_like_controls(reference: CurveReference, covariates: np.ndarray) -> bool:
    """Whether every value is within the controls' range of it, give or take 1%."""
    if reference.covariate_ranges is None:
        return False
    columns = covariates if reference.basis is None else reference.basis.untransform(covariates)
    low, high = reference.covariate_ranges
    return bool((np.abs(columns - (low + high) / 2) <= 0.51 * (high - low)).all())
