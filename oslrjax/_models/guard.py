"""The guard: checking compiled kernels against the function as written.

Simplifying and compiling must never change a result. So NumPy evaluates the trace as written, and
central differences of those values give its derivatives. That side shares no rule, no compiler and
no differentiation with the kernels. It also estimates its own rounding error, and objects only
where that is small.

Where the two disagree, a family is evaluated with no simplifying and none of our compiler options.
This is what lets oslrjax run on versions of JAX that it has not seen. The guard runs when a family
is declared, at each estimate, in each test, and before a simulation starts.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple, Protocol, TypeVar

import jax
import numpy as np

from .._data import Cohort, Times
from .._runtime import Array, apply_in_blocks, compile_kernel
from .._util import DeclarationError, Note, caveat
from .declaration import Declaration
from .model import Model, row_terms, with_gradient

Columns = TypeVar("Columns")

# Differences are taken over five points, in log time and along each of two directions in theta.
_OFFSETS = np.arange(-2.0, 3.0)
_TIME_STEP = 1e-4
_THETA_STEP = 1e-3
# The two directions share their centre, which comes last. This has each one's five vectors.
_STENCIL = np.array([[0, 1, 8, 2, 3], [4, 5, 8, 6, 7]]).T
_VECTOR_COUNT = 9
# How far values, slopes and curvatures may be off, relative to their size.
_TOLERANCES = np.array([1e-5, 1e-4, 1e-3])
# Patients can be found where Λ is within these limits.
_USUAL_LOW, _USUAL_HIGH = 1e-6, 50


class ModelAtValues(Protocol):
    """A model with values for its parameters, as a parametric reference has."""

    @property
    def model(self) -> Model: ...
    @property
    def theta(self) -> Array: ...
    @property
    def constants(self) -> Array: ...


class _Points(NamedTuple):
    model: Model
    theta: Array
    constants: Array


class Expansion(NamedTuple):
    """A function as written, to second order along two directions, for n rows.

    Attributes:
        terms: The values, slopes and curvatures, shape (3, 2, n).
        allowed: How far a kernel's may be from them, in the same shape. It is infinite or NaN
            where the function as written has lost its digits.
        trusted: Whether even a row's curvatures are known to 10%, shape (n,).
    """

    terms: np.ndarray
    allowed: np.ndarray
    trusted: np.ndarray

    def rejects(self, *computed: np.ndarray) -> np.ndarray:
        """For each row, whether these values, and any slopes and curvatures, are out of bounds."""
        is_within = [
            (np.abs(actual - expected) <= allowed) | ~np.isfinite(allowed)
            for actual, expected, allowed in zip(computed, self.terms, self.allowed, strict=False)
        ]
        return ~np.all(is_within, axis=(0, 1))

    def total(self, weight: np.ndarray) -> "Expansion":
        """The weighted sum over the trusted rows, as one row."""

        def add_up(by_row: np.ndarray) -> np.ndarray:
            return (by_row[..., self.trusted] @ weight[self.trusted])[..., None]

        return Expansion(add_up(self.terms), add_up(self.allowed), trusted=np.ones(1, bool))


def choose_directions(unit: np.ndarray) -> np.ndarray:
    """Two directions in which every parameter moves by about its `unit`, shape (2, parameters)."""
    generator = np.random.default_rng(0)
    sizes = generator.uniform(0.4, 1, (2, len(unit))) * generator.choice([-1, 1], len(unit))
    sizes[1, ::2] *= -1
    return sizes * unit / np.sqrt(max(len(unit), 1))


def expand_hazards(
    curve: ModelAtValues, directions: Array, times: Times, covariates: Array | None
) -> list[Expansion]:
    """Λ and log λ as written. The curve has one `theta`, or a row of it for each time."""
    copies = _copy_for_each_vector((times, covariates))
    return _expand(
        lambda thetas, disturb: _hazards_as_written(curve, thetas, disturb, *copies),
        np.broadcast_to(curve.theta, (len(times.value), directions.shape[1])),
        directions,
        floors=(0.0, 1.0),
    )


def expand_logliks(curve: ModelAtValues, directions: Array, cohort: Cohort) -> Expansion:
    """Each row's log-likelihood as written."""

    def logliks(thetas: np.ndarray, disturb: bool) -> tuple[np.ndarray]:
        hazards = functools.partial(_hazards_as_written, curve, thetas, disturb)
        event_term, exposure = row_terms(hazards, _copy_for_each_vector(cohort))
        return (event_term - exposure,)

    thetas = np.broadcast_to(curve.theta, (len(cohort.event), directions.shape[1]))
    return _expand(logliks, thetas, directions, floors=(1.0,))[0]


def _copy_for_each_vector(columns: Columns) -> Columns:
    return jax.tree.map(lambda column: np.concatenate([column] * _VECTOR_COUNT), columns)


def _differences(values: np.ndarray, step: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """From five equally spaced values: the slope, the curvature, and what no parabola explains."""
    a, b, c, d, e = values
    slope = (8 * (d - b) - (e - a)) / (12 * step)
    curvature = (16 * (b + d) - (a + e) - 30 * c) / (12 * step**2)
    roughness = np.abs(e - 2 * d + 2 * b - a) + np.abs(a - 4 * b + 6 * c - 4 * d + e)
    return slope, curvature, roughness


def _hazards_as_written(
    curve: ModelAtValues, thetas: Array, disturb: bool, times: Times, covariates: Array | None
) -> tuple[np.ndarray, np.ndarray]:
    """`Model.hazards` in NumPy, with a row of `thetas` for each time.

    log λ comes from differences of Λ, and is NaN where Λ is not smooth.
    """
    declaration, count = curve.model.declaration, len(times.value)
    working, aft, ph = curve.model.patient_parameters(thetas, curve.constants, covariates)
    natural = []
    for parameter in declaration.parameters:
        values = parameter.domain.natural(working[parameter.name])
        by_row = np.broadcast_to(values, (count, *parameter.shape))
        natural.append(np.concatenate([by_row] * len(_OFFSETS)))
    log_factors = _TIME_STEP * _OFFSETS[:, None] - (0.0 if aft is None else aft)
    around = declaration.in_numpy((times.value * np.exp(log_factors)).ravel(), natural, disturb)
    around = around.reshape(len(_OFFSETS), count) * (1.0 if ph is None else np.exp(ph))
    slope, _, roughness = _differences(around, _TIME_STEP)
    is_smooth = roughness < 1e-6 * _TIME_STEP * slope
    return times.masked(around[2]), np.where(is_smooth, np.log(slope) - times.log, np.nan)


def _expand(
    function: Callable[[np.ndarray, bool], tuple[np.ndarray, ...]],
    thetas: np.ndarray,
    directions: np.ndarray,
    floors: tuple[float, ...],
) -> list[Expansion]:
    """Expand each output of a function of a copy of the rows for each vector of the stencil.

    Args:
        function: Takes those vectors, and whether to disturb its rounding.
        floors: For each output, the size below which its errors count as absolute.
    """
    moved = [thetas + _THETA_STEP * k * line for line in directions for k in (-2, -1, 1, 2)]
    vectors = np.concatenate([*moved, thetas])
    outputs = zip(function(vectors, False), function(vectors, True), floors, strict=True)
    expansions = []
    for values, disturbed, floor in outputs:
        values = np.reshape(values, (_VECTOR_COUNT, -1))
        noise = np.abs(np.reshape(disturbed, values.shape) - values).max(axis=0)
        slope, curvature, roughness = _differences(values[_STENCIL], _THETA_STEP)
        terms = np.stack([values[_STENCIL[2]], slope, curvature])
        size = floor + np.cumsum(np.abs(terms), axis=0)
        # A value whose neighbours are not finite has no error that can be told.
        value_error = np.where(np.isfinite(slope), noise, np.nan)
        slope_error = (noise + roughness) / _THETA_STEP
        error = np.stack([value_error, slope_error, slope_error / _THETA_STEP])
        # A value that rounding moves by much says nothing, not even about its order of magnitude.
        error[:, :, ~(noise < 1e-7 * size[0, 0])] = np.inf
        allowed = _TOLERANCES[:, None, None] * size + 3 * error
        trusted = (error[2] < 0.1 * size[2]).all(axis=0)
        expansions.append(Expansion(terms, allowed, trusted))
    return expansions


@compile_kernel(static=1)
def _pointwise(model: Model, constants: Array, points: tuple) -> tuple:
    def at_one_point(theta: Array, time: Array, log_time: Array, covariates: Array | None) -> tuple:
        return with_gradient(lambda at: model.at(at, constants, time, log_time, covariates), theta)

    return jax.vmap(at_one_point)(*points)


def evaluate_pointwise(
    model: Model, thetas: Array, constants: Array, time: Array, covariates: Array | None = None
) -> tuple[tuple[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]:
    """(Λ, log λ) and their gradients by the kernels, with a row of `thetas` for each time."""
    kernel = functools.partial(_pointwise, model, constants)
    return apply_in_blocks(kernel, (thetas, time, np.log(time), covariates))


@compile_kernel(static=1)
def _on_one_curve(model: Model, theta: Array, time: Array, log_time: Array) -> Array:
    return model.hazards(theta, np.zeros(0), Times(value=time, log=log_time, positive=None))[0]


def evaluate_on_grid(declaration: Declaration, vectors: np.ndarray, time: np.ndarray) -> np.ndarray:
    """Λ for each vector of all the working parameters at each time, shape (vectors, times)."""
    if declaration.integrated:
        # This needs a program of its own, but finds a vector's breakpoints and mass only once.
        curves = [_on_one_curve(Model(declaration), theta, time, np.log(time)) for theta in vectors]
        return np.array(curves)
    thetas, times = np.repeat(vectors, len(time), axis=0), np.tile(time, len(vectors))
    (cumulative, _), _ = evaluate_pointwise(Model(declaration), thetas, np.zeros(0), times)
    return cumulative.reshape(len(vectors), -1)


def _is_usual(cumulative: np.ndarray) -> np.ndarray:
    return (cumulative > _USUAL_LOW) & (cumulative < _USUAL_HIGH)


def choose_evaluation(
    declaration: Declaration, vectors: np.ndarray, time: np.ndarray
) -> Declaration:
    """This declaration, or its unsimplified variant if that has fewer errors on a grid.

    Raises:
        DeclarationError: If even then most of JAX's derivatives are finite and wrong.
    """
    grid = evaluate_on_grid(declaration, vectors, time).ravel()
    # Half of the points are where patients can be, and half anywhere.
    anywhere = np.random.default_rng(0).permutation(grid.size)
    usual, count = anywhere[_is_usual(grid[anywhere])], 5 * declaration.rows_to_check
    row, column = np.divmod(np.append(usual[:count], anywhere[:count]), len(time))
    points = _Points(Model(declaration), theta=vectors[row], constants=np.zeros(0))
    time, directions = time[column], choose_directions(np.ones(vectors.shape[1]))
    cumulative, log_hazard = expand_hazards(points, directions, Times.of(time), None)
    # Derivatives overflow before values do, so they are judged only where they can matter.
    matters = _is_usual(cumulative.terms[0, 0])

    def find_errors(candidate: Declaration) -> tuple[np.ndarray, np.ndarray]:
        """Where it is wrong, and where it is so without showing it by a NaN."""
        model = Model(candidate)
        values, gradients = evaluate_pointwise(model, points.theta, points.constants, time)
        is_wrong = cumulative.rejects(values[0])
        is_finite = np.ones_like(is_wrong)
        for written, value, gradient in zip(
            (cumulative, log_hazard), values, gradients, strict=True
        ):
            is_wrong |= matters & written.rejects(value, directions @ gradient.T)
            is_finite &= np.isfinite(value + gradient.sum(axis=1))
        return is_wrong, is_wrong & is_finite

    is_wrong, is_silently_wrong = find_errors(declaration)
    if is_wrong.any():
        wrong_as_written, silently_wrong_as_written = find_errors(declaration.unsimplified)
        if wrong_as_written.sum() < is_wrong.sum():
            declaration, is_silently_wrong = declaration.unsimplified, silently_wrong_as_written
    is_judged = matters & cumulative.trusted
    if np.sum(is_silently_wrong & is_judged) > max(is_judged.sum() / 2, 5):
        raise wrong_derivatives_error(declaration)
    return declaration


def fallback_note(name: str, where: str) -> Note:
    """The warning that a family is evaluated as written."""
    return caveat(
        "evaluated_as_written",
        f"The optimised code for {name} disagreed with the function as written {where}, so it is "
        "evaluated as written. The results stand, but take longer, and far tails keep fewer "
        "digits. Please report this family to oslrjax.",
        family=name,
    )


def wrong_derivatives_error(declaration: Declaration) -> DeclarationError:
    return declaration.error(
        "has derivatives in JAX that disagree with its own values. Remove any stop_gradient, "
        "correct any custom_jvp, and replace a search or a table by a smooth formula."
    )
