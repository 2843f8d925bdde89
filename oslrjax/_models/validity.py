"""Numerical checks that a function is a cumulative hazard."""

import jax
import numpy as np

from .._runtime import in_float64
from .._util import DeclarationError, warn
from .declaration import Declaration
from .guard import choose_evaluation, evaluate_on_grid, fallback_note
from .model import Model, with_hessian

# Two times that stand for the limit at 0, below any unit of time in use.
NEAR_ZERO = np.array([1e-150, 1e-75])

NEGATIVE = "is negative. Return Λ(t) = −log S(t), not log S(t) or log Λ(t)."
DECREASING = "decreases with time. Return Λ(t) = −log S(t), not the survival or the hazard."
NOT_ZERO = "is not 0 at t = 0. Return the hazard's integral from 0 to t; subtract Λ(0) if need be."
NOT_FINITE = "is NaN or infinite. Check its logs, roots and divisions, and annotate signs rightly."
CONSTANT = "never rises above 0. Return Λ(t) = −log S(t)."


def find_defect(cumulative: np.ndarray) -> str | None:
    """What is wrong with Λ at `NEAR_ZERO` followed by increasing times, if anything."""
    (nearest, near), values = cumulative[:2], cumulative[2:]
    # Overflow in the far tail is no fault of the function.
    values = values[np.isfinite(values)]
    if len(values) < 3:
        return NOT_FINITE
    if (values < -1e-9).any():
        return NEGATIVE
    if (np.diff(values) < -1e-9 - 1e-6 * values[1:]).any():
        return DECREASING
    at_zero = nearest if np.isfinite(nearest) else near if np.isfinite(near) else 0.0
    if abs(at_zero) > 1e-9 and not 0 < nearest < 0.999 * near:
        return NOT_ZERO
    return None if values[-1] > 0 else CONSTANT


def _differentiable(declaration: Declaration, vectors: np.ndarray, time: np.ndarray) -> Declaration:
    def total(theta: jax.Array) -> jax.Array:
        return sum(Model(declaration).at(theta, np.zeros(0), theta[0], theta[0], None))

    try:
        jax.eval_shape(lambda theta: with_hessian(total, theta), vectors[0])
        return choose_evaluation(declaration, vectors, time)
    except DeclarationError:
        raise
    except Exception as error:
        raise declaration.error(
            f"uses something that JAX cannot differentiate in time and twice in the parameters "
            f"({(str(error) or repr(error)).splitlines()[0]}). "
            "Call special functions outside loops, use those of "
            "oslrjax.special, or write that step with jax.numpy."
        ) from error


@in_float64
def checked_declaration(declaration: Declaration, given: np.ndarray) -> Declaration:
    """The declaration to use, unless it is a cumulative hazard at none of many parameter values.

    Splines and their like are valid for some values only, so one is enough; a fit is checked again
    at its estimate. `given` has the working values that the user offered as starts, or NaN.
    """
    declaration.capture()
    vectors = np.random.default_rng(0).normal(size=(64, given.size))
    vectors[32:] *= np.random.default_rng(1).random((32, given.size)) < 0.5
    vectors[:3] = np.array([0.5, -0.5, 0.0])[:, None]
    vectors[3:8] = np.where(np.isnan(given), vectors[3:8], given)
    time = np.concatenate([NEAR_ZERO, np.geomspace(1e-8, 1e10, 126)])
    declaration = _differentiable(declaration, vectors, time[2:])
    defects = [find_defect(curve) for curve in evaluate_on_grid(declaration, vectors, time)]
    if None not in defects:
        raise declaration.error(str(max(dict.fromkeys(defects), key=defects.count)))
    if declaration.has_branches:
        # Only the random vectors: with equal parameters, two pieces meet by accident.
        valid = [index for index in range(8, 32) if defects[index] is None][:7]
        found = [_jump(declaration, vectors[index], np.log(time)) for index in valid]
        jumps = [at for at in found if at is not None]
        if len(jumps) > len(found) / 2:
            raise declaration.error(
                f"jumps at t = {jumps[0]:.6g}, so it is not the integral of a hazard. Start each "
                "piece where the last one ended: a * jnp.minimum(t, c) + b * jnp.maximum(t - c, 0)."
            )
    if declaration.as_written:
        warn(fallback_note(declaration.name, "when it was declared"))
    return declaration


def _jump(declaration: Declaration, vector: np.ndarray, log_time: np.ndarray) -> float | None:
    """A time where Λ jumps, found by zooming in on the step least like its neighbours."""
    for zoom in range(7):
        values = evaluate_on_grid(declaration, vector[None], np.exp(log_time))[0]
        # Rounding makes steps of its own where Λ, or a survival taken as 1 − F, is near 0.
        smooth = (values > 1e-4) & (values < 1e12) & ~((values > 32) & (values < 38))
        steps = np.diff(np.log(np.where(smooth, values, np.nan)))
        around = (steps[:-2] + steps[2:]) / 2
        odd = np.nan_to_num(np.abs(steps[1:-1] - around) / (np.abs(around) + 0.1))
        worst = int(odd.argmax())
        if odd[worst] < 1e-2 or (zoom > 1 and np.sum(odd > odd[worst] / 100) > 3):
            return None
        log_time = np.linspace(log_time[worst], log_time[worst + 3], len(log_time))
    return float(np.exp(log_time.mean()))
