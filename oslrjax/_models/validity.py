"""Numerical checks that a function is a cumulative hazard: 0 at 0, rising, and with no jump."""

import collections

import jax
import numpy as np

from .._runtime import Array, in_float64
from .._util import DeclarationError, warn
from .declaration import Declaration
from .guard import choose_evaluation, evaluate_on_grid, fallback_note
from .integration import FromDensity
from .model import ROUNDING_BELOW_ZERO, Model, with_hessian
from .parameters import unpack

# Two times that stand for the limit at 0, below any unit of time in use.
NEAR_ZERO = np.array([1e-150, 1e-75])
# A declaration is tried at these times, which cover every unit from seconds to centuries.
_TIMES = np.concatenate([NEAR_ZERO, np.geomspace(1e-8, 1e10, 126)])
# And at so many vectors of parameters, of which these are wholly random.
_VECTOR_COUNT = 64
_RANDOM_VECTORS = range(8, 32)

# Each goes on from "The cumulative hazard of NAME".
NEGATIVE = "is negative. Return Λ(t) = −log S(t), not log S(t) or log Λ(t)."
DECREASING = "decreases with time. Return Λ(t) = −log S(t), not the survival or the hazard."
NOT_ZERO = "is not 0 at t = 0. Return the hazard's integral from 0 to t; subtract Λ(0) if need be."
NOT_FINITE = "is NaN or infinite. Check its logs, roots and divisions, and annotate signs rightly."
CONSTANT = "never rises above 0. Return Λ(t) = −log S(t)."


def find_defect(cumulative: np.ndarray, rounding: float = ROUNDING_BELOW_ZERO) -> str | None:
    """What is wrong with Λ at `NEAR_ZERO` followed by increasing times, if anything."""
    (nearest, near), values = cumulative[:2], cumulative[2:]
    # Overflow in the far tail is no fault of the function.
    values = values[np.isfinite(values)]
    if len(values) < 3:
        return NOT_FINITE
    if (values < -rounding).any():
        return NEGATIVE
    if (np.diff(values) < -rounding - 1e-6 * values[1:]).any():
        return DECREASING
    at_zero = next((value for value in (nearest, near) if np.isfinite(value)), 0.0)
    # A tiny power of t is still far from 0 at any time, but it is on its way there.
    still_falls = 0 < nearest < 0.999 * near
    if abs(at_zero) > rounding and not still_falls:
        return NOT_ZERO
    return None if values[-1] > 0 else CONSTANT


@in_float64
def check_declaration(declaration: Declaration, starts: np.ndarray) -> Declaration:
    """The declaration to use, unless it is a cumulative hazard at none of many parameter values.

    Splines and their like are valid for some values only, so one is enough; a fit is checked again
    at its estimate. `starts` has the working values that the user offered, and NaN for the others.
    """
    declaration.capture()
    vectors = _draw_vectors(starts)
    if isinstance(declaration, FromDensity):
        _check_total_mass(declaration, vectors[_RANDOM_VECTORS])
    declaration = _check_derivatives(declaration, vectors)
    defects = [find_defect(curve) for curve in evaluate_on_grid(declaration, vectors, _TIMES)]
    if None not in defects:
        [(commonest, _)] = collections.Counter(defects).most_common(1)
        raise declaration.error(str(commonest))
    if declaration.may_jump:
        # Only the random vectors: with equal parameters, two pieces meet by accident.
        valid = [index for index in _RANDOM_VECTORS if defects[index] is None]
        _check_continuous(declaration, vectors[valid[:7]])
    if declaration.as_written:
        warn(fallback_note(declaration.name, "when it was declared"))
    return declaration


def _draw_vectors(starts: np.ndarray) -> np.ndarray:
    """Working vectors: three of equal elements, five with the starts, then random and sparse."""
    vectors = np.random.default_rng(0).normal(size=(_VECTOR_COUNT, starts.size))
    vectors[:3] = np.array([0.5, -0.5, 0.0])[:, None]
    with_starts = vectors[3 : _RANDOM_VECTORS.start]
    with_starts[:] = np.where(np.isnan(starts), with_starts, starts)
    sparse = vectors[_RANDOM_VECTORS.stop :]
    sparse[np.random.default_rng(1).random(sparse.shape) >= 0.5] = 0.0
    return vectors


def _check_total_mass(declaration: FromDensity, vectors: np.ndarray) -> None:
    """Refuse a density that hardly ever integrates to 1. A lost factor would pass for a cure."""
    natural = unpack(declaration.parameters, vectors).values()
    masses = np.asarray(jax.jit(jax.vmap(declaration.total_mass))(*natural))
    if np.mean(np.abs(masses - 1) < 1e-3) < 1 / 8:
        raise DeclarationError(
            f"The density of {declaration.name} integrates to {masses[0]:.4g} at some parameters, "
            "and not to 1. With given='density', return the density of a positive time t with its "
            "constant factor. For a cure fraction, pass the family to oj.families.mixture_cure."
        )


def _check_derivatives(declaration: Declaration, vectors: np.ndarray) -> Declaration:
    """`choose_evaluation`, with a clear error if JAX cannot differentiate the function at all."""

    def total(theta: Array) -> Array:
        any_time = theta[0]
        cumulative, log_hazard = Model(declaration).at(theta, np.zeros(0), any_time, any_time, None)
        return cumulative + log_hazard

    try:
        jax.eval_shape(lambda theta: with_hessian(total, theta), vectors[0])
        return choose_evaluation(declaration, vectors, _TIMES[len(NEAR_ZERO) :])
    except DeclarationError:
        raise
    except Exception as error:
        cause = (str(error) or repr(error)).splitlines()[0]
        raise declaration.error(
            "uses something that JAX cannot differentiate in time and twice in the parameters "
            f"({cause}). Call special functions outside loops, use those of oslrjax.special, or "
            "write that step with jax.numpy."
        ) from error


def _check_continuous(declaration: Declaration, vectors: np.ndarray) -> None:
    """Refuse a Λ that jumps at most of these vectors."""
    jumps = [time for vector in vectors if (time := _find_jump(declaration, vector)) is not None]
    if len(jumps) > len(vectors) / 2:
        raise declaration.error(
            f"jumps at t = {jumps[0]:.6g}, so it is not the integral of a hazard. Start each "
            "piece where the last one ended: a * jnp.minimum(t, c) + b * jnp.maximum(t - c, 0)."
        )


def _find_jump(declaration: Declaration, vector: np.ndarray) -> float | None:
    """A time where Λ jumps, found by zooming in on the step least like its neighbours."""
    log_time = np.log(_TIMES)
    for zoom in range(7):
        values = evaluate_on_grid(declaration, vector[None], np.exp(log_time))[0]
        # Rounding makes steps of its own where Λ, or a survival taken as 1 − F, is near 0. The
        # root of such a survival, as an arcsine takes it, has them at half that Λ.
        is_usable = (values > 1e-4) & (values < 1e12) & ~((values > 32) & (values < 38))
        is_usable &= ~((values > 16) & (values < 19))
        steps = np.diff(np.log(np.where(is_usable, values, np.nan)))
        neighbours = (steps[:-2] + steps[2:]) / 2
        oddness = np.nan_to_num(np.abs(steps[1:-1] - neighbours) / (np.abs(neighbours) + 0.1))
        worst = int(oddness.argmax())
        # A jump stays one odd step however close the look. Noise makes many.
        is_noise = zoom > 1 and np.sum(oddness > oddness[worst] / 100) > 3
        if oddness[worst] < 1e-2 or is_noise:
            return None
        log_time = np.linspace(log_time[worst], log_time[worst + 3], len(log_time))
    return float(np.exp(log_time.mean()))
