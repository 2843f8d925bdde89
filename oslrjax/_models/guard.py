"""Checking compiled kernels against the function as written.

The plain side is NumPy's evaluation of the trace, and its derivatives are differences of those
values. It shares no rule, no compiler and no differentiation with the kernels, and it estimates its
own error, so that it objects only where it can be trusted.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from .._data import Cohort, Times
from .._runtime import Array, T, apply_in_blocks, compile_kernel
from .._util import DeclarationError, Note, caveat
from .declaration import Declaration
from .model import Model, row_terms, with_gradient
from .parametric import ParametricReference

ROWS_TO_CHECK = 45
_OFFSETS = np.arange(-2.0, 3.0)
_TIME_STEP, _STEP = 1e-4, 1e-3
# Of values, slopes and curvatures, relative to their size.
_TOLERANCES = (1e-5, 1e-4, 1e-3)


class Expansion(NamedTuple):
    """Values, slopes and curvatures by direction and row, and how far a kernel's may be off."""

    terms: np.ndarray
    allowed: np.ndarray
    trusted: np.ndarray  # by row

    def rejects(self, *found: np.ndarray) -> np.ndarray:
        """For each row, whether the values, and any slopes and curvatures, are out of bounds."""
        within = [
            (np.abs(own - term) <= allowed) | ~np.isfinite(allowed)
            for own, term, allowed in zip(found, self.terms, self.allowed, strict=False)
        ]
        return ~np.all(within, axis=(0, 1))

    def summed(self, weight: np.ndarray) -> "Expansion":
        """The weighted sum over the trusted rows."""
        total = ((part[..., self.trusted] @ weight[self.trusted])[..., None] for part in self[:2])
        return Expansion(*total, np.ones(1, bool))  # type: ignore[call-arg]


def _differences(values: np.ndarray, step: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """From five equally spaced values: the slope, the curvature, and what no parabola explains."""
    a, b, c, d, e = values
    roughness = np.abs(e - 2 * d + 2 * b - a) + np.abs(a - 4 * b + 6 * c - 4 * d + e)
    slope, curvature = 8 * (d - b) - (e - a), 16 * (b + d) - (a + e) - 30 * c
    return slope / (12 * step), curvature / (12 * step**2), roughness


def _written_hazards(
    reference: ParametricReference,
    theta: Array,
    jitter: bool,
    times: Times,
    covariates: Array | None,
) -> tuple[np.ndarray, np.ndarray]:
    """`Model.hazards` as written, with a row of `theta` for each time. log λ is NaN near a kink."""
    model = reference.model
    working, slowing, raising = model.patient_parameters(theta, reference.constants, covariates)
    count = len(times.value)
    natural = [
        np.concatenate([np.broadcast_to(p.domain.natural(working[p.name]), (count, *p.shape))] * 5)
        for p in model.declaration.parameters
    ]
    shifts = _TIME_STEP * _OFFSETS[:, None] - (0.0 if slowing is None else slowing)
    values = model.declaration.written((times.value * np.exp(shifts)).ravel(), natural, jitter)
    values = values.reshape(5, count) * (1.0 if raising is None else np.exp(raising))
    slope, _, roughness = _differences(values, _TIME_STEP)
    smooth = roughness < 1e-6 * _TIME_STEP * slope
    return times.masked(values[2]), np.where(smooth, np.log(slope) - times.log, np.nan)


def _expansions(
    function: Callable[[np.ndarray, bool], tuple[np.ndarray, ...]],
    theta: np.ndarray,
    moves: np.ndarray,
    floors: tuple[float, ...],
) -> list[Expansion]:
    """Expand each output of a function of nine copies of the rows, along two `moves`."""
    points = np.concatenate([theta + _STEP * k * move for move in moves for k in (-2, -1, 1, 2)])
    points = np.concatenate([points, theta])
    stencil = np.array([[0, 1, 8, 2, 3], [4, 5, 8, 6, 7]]).T
    found = []
    for *both, floor in zip(function(points, False), function(points, True), floors, strict=True):
        plain, disturbed = (np.reshape(values, (9, -1)) for values in both)
        noise = np.abs(disturbed - plain).max(axis=0)
        slope, curvature, roughness = _differences(plain[stencil], _STEP)
        terms = np.stack([plain[stencil[2]], slope, curvature])
        size = floor + np.cumsum(np.abs(terms), axis=0)
        error = np.stack([noise + 0 * slope, *((noise + roughness) / _STEP**k for k in (1, 2))])
        # A value that rounding moves by much says nothing, not even about its order of magnitude.
        error[:, :, ~(noise < 1e-7 * size[0, 0])] = np.inf
        allowed = np.reshape(_TOLERANCES, (3, 1, 1)) * size + 3 * error
        found.append(Expansion(terms, allowed, (error[2] < 0.1 * size[2]).all(axis=0)))
    return found


def choose_directions(unit: np.ndarray) -> np.ndarray:
    """Two directions in which every parameter moves by about its `unit`."""
    generator = np.random.default_rng(0)
    sizes = generator.uniform(0.4, 1, (2, len(unit))) * generator.choice([-1, 1], len(unit))
    sizes[1, ::2] *= -1
    return sizes * unit / np.sqrt(max(len(unit), 1))


def _nine_times(rows: T) -> T:
    return jax.tree.map(lambda column: np.concatenate([column] * 9), rows)


def expand_hazards(
    reference: ParametricReference, moves: Array, times: Times, covariates: Array | None
) -> list[Expansion]:
    """Λ and log λ as written, for one theta or a row of it for each time."""
    copies = _nine_times((times, covariates))
    return _expansions(
        lambda points, jitter: _written_hazards(reference, points, jitter, *copies),
        np.broadcast_to(reference.theta, (len(times.value), moves.shape[1])),
        moves,
        (0.0, 1.0),
    )


def expand_logliks(reference: ParametricReference, moves: Array, rows: Cohort) -> Expansion:
    def logliks(points: np.ndarray, jitter: bool) -> tuple[np.ndarray]:
        hazards = functools.partial(_written_hazards, reference, points, jitter)
        return (np.subtract(*row_terms(hazards, _nine_times(rows))),)

    each = np.broadcast_to(reference.theta, (len(rows.event), moves.shape[1]))
    return _expansions(logliks, each, moves, (1.0,))[0]


@compile_kernel(static=1)
def _pointwise(model: Model, constants: Array, points: Array) -> Array:
    def one(theta: Array, time: Array, log_time: Array, covariates: Array | None) -> Array:
        return with_gradient(lambda at: model.at(at, constants, time, log_time, covariates), theta)

    return jax.vmap(one)(*points)


def evaluate_pointwise(
    model: Model, thetas: Array, constants: Array, time: Array, covariates: Array | None = None
) -> tuple[tuple[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]:
    """(Λ, log λ) and their gradients by the kernels, with a row of `thetas` for each time."""
    kernel = functools.partial(_pointwise, model, constants)
    return apply_in_blocks(kernel, (thetas, time, np.log(time), covariates))


def evaluate_on_grid(declaration: Declaration, vectors: np.ndarray, time: np.ndarray) -> np.ndarray:
    """Λ for each vector of all the working parameters, at each time."""
    thetas, times = np.repeat(vectors, len(time), axis=0), np.tile(time, len(vectors))
    return evaluate_pointwise(Model(declaration), thetas, np.zeros(0), times)[0][0].reshape(
        len(vectors), -1
    )


def choose_evaluation(
    declaration: Declaration, vectors: np.ndarray, time: np.ndarray
) -> Declaration:
    """This declaration, or its plain twin if that is right where this one is wrong on a grid."""
    grid = evaluate_on_grid(declaration, vectors, time).ravel()
    order = np.random.default_rng(0).permutation(grid.size)
    # Half of the points are where patients can be, and half anywhere.
    usual = order[(grid[order] > 1e-6) & (grid[order] < 50)]
    row, column = np.divmod(
        np.append(usual[: 5 * ROWS_TO_CHECK], order[: 5 * ROWS_TO_CHECK]), len(time)
    )
    thetas, time, nothing = vectors[row], time[column], np.zeros(0)
    moves = choose_directions(np.ones(vectors.shape[1]))
    each = ParametricReference.known(Model(declaration), thetas[0], nothing).replace(theta=thetas)
    cumulative, log_hazard = expand_hazards(each, moves, Times.of(time), None)
    # Derivatives overflow before values do, so they are judged only where they can matter.
    matters = (cumulative.terms[0, 0] > 1e-6) & (cumulative.terms[0, 0] < 50)

    def wrong(candidate: Declaration) -> tuple[np.ndarray, np.ndarray]:
        """Where it is wrong, and where it is so without showing it by a NaN."""
        values, gradients = evaluate_pointwise(Model(candidate), thetas, nothing, time)
        pairs = zip((cumulative, log_hazard), values, gradients, strict=True)
        derived = np.any([own.rejects(x, moves @ slope.T) for own, x, slope in pairs], axis=0)
        errors = cumulative.rejects(values[0]) | (matters & derived)
        return errors, errors & np.isfinite(sum(values) + sum(gradients).sum(axis=1))  # type: ignore[union-attr]

    errors, silent = wrong(declaration)
    if errors.any() and (plain := wrong(declaration.unsimplified))[0].sum() < errors.sum():
        declaration, silent = declaration.unsimplified, plain[1]
    judged = matters & cumulative.trusted
    if np.sum(silent & judged) > max(judged.sum() / 2, 5):
        raise wrong_derivatives_error(declaration)
    return declaration


def fallback_note(name: str, where: str) -> Note:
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
