"""The functions of a curve that follow from its Λ, and the checks of their arguments and values.

Each kernel is pure, and takes a model, its `theta` and `constants`, a vector of n times or
probabilities, and any covariates, shape (n, k). Those that end in `_after` are for a patient who is
known to have survived to `start`; their times still count from the origin.

An infinite time gives the limit. A time above 1e150 is refused unless the value has reached its
limit by then, and so is a quantile below 1e-150.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from .._data import (
    Cohort,
    Times,
    check_entry_times,
    check_event_after_zero,
    check_optional_column,
    check_right_censored,
)
from .._runtime import Array
from .._util import InputError, as_times
from .calculus import NOBODY_LEFT, area_under_survival, invert_cumulative_hazard
from .model import ROUNDING_IN_USE, Model

# One of the kernels below.
CurveFunction: TypeAlias = Callable[..., Array]
# Up to this time, and down to its inverse, even a square is a floating-point number.
LATEST_TIME = 1e150


def _hazards(
    model: Model, theta: Array, constants: Array, time: Array, covariates: Array | None
) -> tuple[Array, Array]:
    latest = jnp.sqrt(jnp.finfo(time.dtype).max)
    return model.hazards(theta, constants, Times.of(jnp.minimum(time, latest)), covariates)


def cumulative_hazard(
    model: Model, theta: Array, constants: Array, time: Array, covariates: Array | None = None
) -> Array:
    return _hazards(model, theta, constants, time, covariates)[0]


def survival(
    model: Model, theta: Array, constants: Array, time: Array, covariates: Array | None = None
) -> Array:
    return jnp.exp(-cumulative_hazard(model, theta, constants, time, covariates))


def hazard(
    model: Model, theta: Array, constants: Array, time: Array, covariates: Array | None = None
) -> Array:
    """The hazard. At t = 0 it is the limit from the right, which may be 0 or infinite."""
    # Three times stand in for 0: evenly spaced in log t, with room for a cube or its inverse.
    near_zero = float(jnp.finfo(time.dtype).tiny) ** np.array([0.3, 0.2, 0.1])
    at_zero = time == 0
    times = jnp.where(at_zero, near_zero[:, None], time).astype(time.dtype)
    log_hazards = jax.vmap(lambda at: _hazards(model, theta, constants, at, covariates)[1])(times)
    limit = _extrapolate_to_zero(*jax.lax.stop_gradient(log_hazards))
    value = jnp.exp(jnp.where(at_zero & ~jnp.isfinite(log_hazards[0]), 0.0, log_hazards[0]))
    # A finite, positive limit takes its derivatives from the nearest time.
    with_derivatives = limit + (value - jax.lax.stop_gradient(value))
    limit = jnp.where((limit > 0) & (limit < jnp.inf), with_derivatives, limit)
    return jnp.where(at_zero, limit, value)


def _extrapolate_to_zero(nearest: Array, middle: Array, farthest: Array) -> Array:
    """The hazard at 0 from its logs at three times near 0, where it is about a + b · t^c."""
    precision = jnp.finfo(nearest.dtype)
    rounding = 8 * precision.eps * (jnp.abs(nearest) + precision.maxexp)
    last_step, step_before = nearest - middle, middle - farthest
    # The steps of the hazard itself are geometric, and Aitken's Δ² process sums them.
    relative_step = -jnp.expm1(-last_step)
    ratio = jnp.expm1(last_step) / -jnp.expm1(-step_before)
    extrapolated = jnp.exp(nearest) * jnp.maximum(1 + relative_step * ratio / (1 - ratio), 0.0)
    # A power of t has equal steps in its log; it goes to 0 or to infinity however slowly it does.
    is_power = jnp.abs(last_step) > (1 - 1e-6) * jnp.abs(step_before) - rounding
    limit = jnp.where(is_power | (ratio >= 1), jnp.where(last_step > 0, jnp.inf, 0.0), extrapolated)
    has_settled = jnp.isinf(nearest) | (jnp.abs(last_step) <= rounding)
    return jnp.where(has_settled, jnp.exp(nearest), limit)


def density(
    model: Model, theta: Array, constants: Array, time: Array, covariates: Array | None = None
) -> Array:
    surviving = survival(model, theta, constants, time, covariates)
    rate = hazard(model, theta, constants, time, covariates)
    return jnp.where(surviving == 0, 0.0, rate * surviving)


def inverse_cumulative_hazard(
    model: Model, theta: Array, constants: Array, target: Array, covariates: Array | None = None
) -> Array:
    """The time at which Λ reaches each target; infinite if it never does."""

    def cumulative(log_time: Array) -> Array:
        times = Times(value=jnp.exp(log_time), log=log_time, positive=None)
        return model.hazards(theta, constants, times, covariates)[0]

    return jnp.exp(invert_cumulative_hazard(cumulative, target))


def quantile(
    model: Model, theta: Array, constants: Array, share: Array, covariates: Array | None = None
) -> Array:
    return inverse_cumulative_hazard(model, theta, constants, -jnp.log1p(-share), covariates)


def restricted_mean(
    model: Model, theta: Array, constants: Array, horizon: Array, covariates: Array | None = None
) -> Array:
    def for_one_patient(patient: tuple[Array, Array | None]) -> Array:
        end, row = patient

        def cumulative(times: Array) -> Array:
            return cumulative_hazard(model, theta, constants, times, _repeat(row, times.size))

        return area_under_survival(cumulative, end)

    return jax.lax.map(for_one_patient, (horizon, covariates))


def _repeat(row: Array | None, count: int) -> Array | None:
    return None if row is None else jnp.broadcast_to(row, (count, row.size))


def cumulative_hazard_after(
    model: Model,
    theta: Array,
    constants: Array,
    time: Array,
    covariates: Array | None,
    start: Array,
) -> Array:
    at_end = cumulative_hazard(model, theta, constants, jnp.maximum(time, start), covariates)
    return at_end - cumulative_hazard(model, theta, constants, start, covariates)


def hazard_after(
    model: Model,
    theta: Array,
    constants: Array,
    time: Array,
    covariates: Array | None,
    start: Array,
) -> Array:
    return jnp.where(time < start, 0.0, hazard(model, theta, constants, time, covariates))


def density_after(
    model: Model,
    theta: Array,
    constants: Array,
    time: Array,
    covariates: Array | None,
    start: Array,
) -> Array:
    surviving = jnp.exp(-cumulative_hazard_after(model, theta, constants, time, covariates, start))
    rate = hazard_after(model, theta, constants, time, covariates, start)
    return jnp.where(surviving == 0, 0.0, surviving * rate)


def quantile_after(
    model: Model,
    theta: Array,
    constants: Array,
    share: Array,
    covariates: Array | None,
    start: Array,
) -> Array:
    target = cumulative_hazard(model, theta, constants, start, covariates) - jnp.log1p(-share)
    time = inverse_cumulative_hazard(model, theta, constants, target, covariates)
    return jnp.where(share == 0, start, jnp.maximum(time, start))


def restricted_mean_after(
    model: Model,
    theta: Array,
    constants: Array,
    horizon: Array,
    covariates: Array | None,
    start: Array,
) -> Array:
    def for_one_patient(patient: tuple[Array, Array | None, Array]) -> Array:
        end, row, survived = patient

        def cumulative(elapsed: Array) -> Array:
            rows, starts = _repeat(row, elapsed.size), jnp.full_like(elapsed, survived)
            times = survived + elapsed
            return cumulative_hazard_after(model, theta, constants, times, rows, starts)

        remaining = area_under_survival(cumulative, jnp.maximum(end - survived, 0.0))
        return jnp.minimum(survived, end) + remaining

    return jax.lax.map(for_one_patient, (horizon, covariates, start))


# The version of each function for a patient who has survived to some time.
GIVEN_SURVIVAL: dict[CurveFunction, CurveFunction] = {
    cumulative_hazard: cumulative_hazard_after,
    hazard: hazard_after,
    density: density_after,
    quantile: quantile_after,
    restricted_mean: restricted_mean_after,
}


class FollowUp(NamedTuple):
    """Right-censored columns as a user gives them, each of shape (n,) and perhaps traced."""

    time: ArrayLike
    event: ArrayLike
    entry: ArrayLike | None
    weights: ArrayLike | None

    def check(self) -> "FollowUp":
        """The columns as NumPy arrays, unless a fit would refuse them."""
        time, event = check_right_censored(self.time, self.event)
        check_event_after_zero("time", time, event)
        entry = check_entry_times(self.entry, time, event)
        return FollowUp(time, event, entry, check_optional_column("weights", self.weights, time))


def loglik(model: Model, theta: Array, constants: Array, columns: FollowUp) -> Array:
    """The log-likelihood of right-censored data."""
    time, event = jnp.asarray(columns.time, float), jnp.asarray(columns.event)
    cohort, entry = Cohort(times=Times.of(time), event=event != 0), 0.0
    if columns.entry is not None:
        entry = jnp.asarray(columns.entry, float)
        cohort = cohort.replace(entry_times=Times.of(entry))
    # Traced data cannot raise an error, so what a fit would refuse gives NaN, in derivatives too.
    is_valid = (entry >= 0) & (time >= entry) & ((event == 0) | ((event == 1) & (time > entry)))
    if columns.weights is not None:
        weight = jnp.asarray(columns.weights, float)
        cohort = cohort.replace(weight=weight)
        is_valid &= weight >= 0
    return model.loglik(theta, constants, cohort) * jnp.where(jnp.all(is_valid), 1.0, jnp.nan)


def check_argument(function: CurveFunction, at: ArrayLike) -> np.ndarray:
    """A user's times, or for a quantile their probabilities, as an array that `function` takes."""
    name = "p" if function is quantile else "t"
    values = as_times(name, at)
    if function is quantile and (values > 1).any():
        raise InputError("p must lie in [0, 1]: a share of patients, not a percentage.")
    # Compiled code would take it for 0.
    if ((values > 0) & (values < np.finfo(float).tiny)).any():
        raise InputError(f"{name} is above 0 but below 2.3e-308, too small to calculate with.")
    if function is restricted_mean and np.isinf(values).any():
        raise InputError("A restricted mean needs a finite time t.")
    return values


def times_used(function: CurveFunction, at: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The times up to which a call used the curve: its arguments, or an inverse's values."""
    return np.ravel(values if function in (quantile, inverse_cumulative_hazard) else at)


def check_defined(family_name: str, at: np.ndarray, values: np.ndarray) -> None:
    is_undefined = ~(values >= -ROUNDING_IN_USE)
    if is_undefined.any():
        raise InputError(
            f"{family_name} is negative or undefined at {at[is_undefined][0]:g} with these "
            "parameters, so it is no survival curve there. Stay within the range of the data, or "
            "use another family."
        )


def apply_limits(
    family_name: str,
    function: CurveFunction,
    at: np.ndarray,
    values: np.ndarray,
    evaluate: Callable[[np.ndarray], np.ndarray],
) -> np.ndarray:
    """The values at extreme arguments: their limit where it shows, and otherwise a refusal.

    Args:
        values: Those of `function` at `at`, or at `LATEST_TIME` if that is earlier.
        evaluate: Gives `function` at other times.
    """
    if function is quantile and (too_small := (at > 0) & (values < 1 / LATEST_TIME)).any():
        raise InputError(
            f"The quantile of {family_name} for p = {at[too_small][0]:g} is below "
            f"{1 / LATEST_TIME:g}, too small to be computed. Ask for a larger share."
        )
    is_late = at > LATEST_TIME
    if not is_late.any():
        return values
    # With the latest, these times are evenly spaced in log t. A power of t falls by like factors
    # between them, and whatever rises by like steps, as log t does, has no bound.
    first, second = evaluate(np.minimum(at, 1e50)), evaluate(np.minimum(at, 1e100))
    with np.errstate(invalid="ignore"):
        has_settled = np.isclose(values, second, rtol=1e-10, atol=0) | np.isinf(values)
        vanishes = np.isinf(at) & (values < 1e-3 * second) & (second < 1e-3 * first)
        diverges = np.isinf(at) & (values > second) & (values - second > 0.999 * (second - first))
    is_unknown = is_late & ~(has_settled | vanishes | diverges)
    if is_unknown.any():
        raise InputError(
            f"{family_name} can be evaluated up to time {LATEST_TIME:g}, and has not reached a "
            f"limit by then, so its value at {at[is_unknown][0]:g} is not known. Ask for an "
            "earlier time."
        )
    return np.select([~is_late | has_settled, vanishes], [values, 0.0], np.inf)


def survival_from_cumulative(
    cumulative: Callable[[np.ndarray], np.ndarray], time: np.ndarray
) -> np.ndarray:
    """exp(−Λ). Where it is 0 by the latest time that can be evaluated, it stays so."""
    if (time > LATEST_TIME).any():
        earlier = np.minimum(time, LATEST_TIME)
        time = np.where(cumulative(earlier) > NOBODY_LEFT, earlier, time)
    return np.exp(-cumulative(time))
