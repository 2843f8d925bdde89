"""The search for a family's maximum likelihood, for a single fit, a batch and `oj.core` alike.

For a smooth likelihood this is just `_optimize.find_maximum`. If parameters move a breakpoint (see
`breakpoints.py`), they are first fixed at each crossing in turn while the others are fitted, which
is a profile likelihood over the pieces. The best piece then gives further starts.

Arrays begin with an axis for the cohorts, and are NumPy's or traced.
"""

import enum
from collections.abc import Callable
from typing import NamedTuple, Protocol

import jax
import numpy as np

from .._optimize import (
    Objective,
    Optimum,
    PiecewiseStarts,
    Starts,
    Status,
    find_maximum,
    is_well_conditioned,
    take_per_row,
    tree_where,
    while_any,
)
from .._runtime import Array, namespace, pinvh
from .breakpoints import Breakpoints, either_side, element_mask, set_element

# Up to the first number of positions are all tried. Of more, an even grid of the second number is.
_ALL_TRIED, _COARSE_GRID = 640, 128
# Then the grid is made this many times finer around each of a few leading positions, and so on.
_REFINEMENT, _LEADERS = 8, 4
# On the host, rough fits at all positions choose this many that are worth finishing.
_FINALISTS = 16
_EVALUATIONS_IN_A_PIECE = 100
# Several parameters that move breakpoints are searched one at a time, for at most so many cycles.
_MOST_CYCLES = 6


class Reason(enum.IntEnum):
    """Where a search ended. Up to `DECREASING` there is an estimate.

    `KINK`: the likelihood jumps, bends or ends in a parameter that moves a cut. `BOUNDARY`: a
    parameter ran to its limit, or no longer matters. `RIDGE`: several did so together.
    `DECREASING`: at every maximum the cumulative hazard falls somewhere, or is no curve for some
    patients. `NOT_A_CURVE`: at every maximum it is negative or does not start from 0.

    >>> oj.fit(oj.families.exponential, [2, 3, 5], [1, 1, 0]).reason
    <Reason.REGULAR: 0>
    """

    REGULAR = Status.REGULAR.value
    KINK = Status.NON_SMOOTH.value
    BOUNDARY = Status.BOUNDARY.value
    RIDGE = Status.RIDGE.value
    DECREASING = Status.FLAWED.value
    NOT_A_CURVE = Status.INVALID.value
    NO_MAXIMUM = Status.NO_MAXIMUM.value
    NO_LIKELIHOOD = Status.NO_LIKELIHOOD.value
    INVALID_DATA = 8


def has_estimate(reason: Array) -> Array:
    return reason <= Reason.DECREASING.value


class Likelihoods(Objective, Protocol):
    """A family's log-likelihoods for n cohorts, whose sample sizes are their numbers of events.

    A curve is flawed if it falls somewhere, and invalid if it is no cumulative hazard at all.
    """

    def crossings(self, theta: Array, wanted: Array, index: int) -> Array:
        """The values of one element at which an event changes its piece, padded with NaN."""


# Improves one cohort's θ in several elements at once, with some elements fixed.
Polish = Callable[[np.ndarray, np.ndarray], np.ndarray]


def search_cohorts(
    likelihoods: Likelihoods,
    starts: Starts,
    wanted: Array,
    breakpoints: Breakpoints,
    polish: Polish | None = None,
) -> tuple[Optimum, Array]:
    """Each wanted cohort's best optimum, and the log-likelihood of its next best maximum."""
    if not breakpoints.elements:
        return find_maximum(likelihoods, starts, wanted)
    size = starts.first.shape[-1]
    origins = starts.first[:, : min(len(breakpoints.elements), 2)]
    nothing_fixed = np.zeros(size, bool)
    piecewise = PiecewiseStarts(
        points=search_pieces(likelihoods, breakpoints, origins, wanted, nothing_fixed, polish),
        origins=origins,
        on_edge=element_mask(breakpoints.elements, size),
        # Inside a piece the likelihood is regular if it only ends, and not if it jumps or bends.
        non_smooth=element_mask(breakpoints.jumps | breakpoints.bends, size),
        has_jumps=bool(breakpoints.jumps),
    )
    best, runner_up = find_maximum(likelihoods, starts, wanted, piecewise)
    return _correct_covariance(likelihoods, breakpoints, best), runner_up


def _correct_covariance(
    likelihoods: Likelihoods, breakpoints: Breakpoints, optimum: Optimum
) -> Optimum:
    """Give an optimum the covariance that is right where second derivatives are not.

    A jump in the hazard is located at the rate n and not √n, so it counts as known. Across bends
    the information is the outer product of the scores, as the Hessian misses what happens at each.
    """
    xp, size = namespace(optimum.fixed), len(likelihoods.is_real)
    covariance, information = optimum.geometry.covariance, optimum.solution.information
    known = optimum.fixed & ~element_mask(breakpoints.bends, size)
    estimated = ~(known | optimum.geometry.unidentified)
    both_estimated = estimated[:, :, None] & estimated[:, None, :]
    if breakpoints.bends:
        is_optimum = optimum.status < Status.NO_MAXIMUM.value
        points = optimum.solution.theta[:, None]
        information = likelihoods.score_products(points, is_optimum[:, None])[:, 0]
        information = xp.where(both_estimated & xp.isfinite(information), information, 0.0)
        diagonal = information.diagonal(0, 1, 2)
        scale = xp.where(diagonal > 0, diagonal, 1.0) ** -0.5
        scales = scale[:, :, None] * scale[:, None, :]
        covariance = pinvh(information * scales, rtol=1e-11) * scales
    return optimum._replace(
        solution=optimum.solution._replace(information=information),
        geometry=optimum.geometry._replace(covariance=covariance * both_estimated),
        fixed=known,
    )


class _PieceFit(NamedTuple):
    loglik: Array
    theta: Array
    # Whether the other parameters are away from their limits, so that they can be started from.
    well_conditioned: Array


class _Cycle(NamedTuple):
    best: _PieceFit
    improving: Array
    cycles: Array


def search_pieces(
    likelihoods: Likelihoods,
    breakpoints: Breakpoints,
    starts: Array,
    wanted: Array,
    fixed: np.ndarray,
    polish: Polish | None = None,
) -> Array:
    """From each start, the best fit with the breakpoints' elements at crossings, or NaN.

    The starts and the result have shape (cohorts, k, p). Elements that are `fixed` stay as they
    are.
    """
    xp = namespace(wanted)
    fixed = fixed | element_mask(breakpoints.elements, len(fixed))
    most_cycles = 1 if len(breakpoints.elements) == 1 else _MOST_CYCLES

    def search_from(start: Array) -> Array:
        def cycle(last: _Cycle) -> _Cycle:
            best = last.best
            for index in breakpoints.elements:
                origin = xp.where(fixed | best.well_conditioned[:, None], best.theta, start)
                both_sides = index not in breakpoints.bends
                new = _scan_element(likelihoods, origin, last.improving, fixed, index, both_sides)
                best = tree_where(new.loglik > best.loglik, new, best)
            improving = (best.loglik > last.best.loglik + 1e-7) & (last.cycles + 1 < most_cycles)
            return _Cycle(best=best, improving=improving, cycles=last.cycles + 1)

        nothing = _PieceFit(
            loglik=xp.full_like(start[:, 0], -np.inf),
            theta=start,
            well_conditioned=xp.zeros_like(wanted),
        )
        usable = wanted & xp.isfinite(start).all(axis=1)
        initial = _Cycle(best=nothing, improving=usable, cycles=xp.zeros((), np.int32))
        like = likelihoods.sample_size + start[:, 0]
        best = while_any(lambda last: last.improving, cycle, initial, like).best
        if polish is not None and best.loglik[0] > -np.inf:
            return polish(best.theta[0], fixed)[None]
        return xp.where(best.loglik[:, None] > -np.inf, best.theta, np.nan)

    by_start = starts.swapaxes(0, 1)
    if xp is np:
        return np.stack([search_from(start) for start in by_start], axis=1)
    return jax.lax.map(search_from, by_start).swapaxes(0, 1)


class _Scan(NamedTuple):
    """A scan between two grids. Positions are indices into a cohort's sorted values, or −1."""

    leaders: _PieceFit
    leading_positions: Array
    next_positions: Array
    spacing: Array


def _scan_element(
    likelihoods: Likelihoods,
    origin: Array,
    wanted: Array,
    fixed: np.ndarray,
    index: int,
    both_sides: bool,
) -> _PieceFit:
    """The best fit with one element just below a crossing, or on `both_sides` of one."""
    xp = namespace(wanted)
    crossings = _sort_distinct(likelihoods.crossings(origin, wanted, index))
    sides = either_side(crossings, likelihoods.is_real[index])
    values = sides.reshape(len(sides), -1) if both_sides else sides[..., 0]
    count = xp.isfinite(values).sum(axis=1, keepdims=True).astype(np.int32)
    columns = np.arange(min(values.shape[1], _ALL_TRIED), dtype=np.int32)

    def try_grid(scan: _Scan) -> _Scan:
        positions = scan.next_positions
        in_range = wanted[:, None] & (scan.spacing > 0) & (positions >= 0) & (positions < count)
        positions = xp.where(in_range, positions, 0)
        starts = set_element(origin[:, None], index, take_per_row(values, positions))
        fits, positions = _fit_pieces(likelihoods, starts, in_range, fixed, positions)
        if both_sides:
            fits = _drop_vanishing_pieces(likelihoods, fits, index, values, positions)
        tried, positions = jax.tree.map(
            lambda old, new: xp.concatenate([old, new], axis=1),
            (scan.leaders, scan.leading_positions),
            (fits, positions),
        )
        order = xp.argsort(-tried.loglik, axis=1, stable=True)
        leaders, leading = take_per_row((tried, positions), order[:, :_LEADERS])

        spacing = xp.where(scan.spacing > 1, (scan.spacing + _REFINEMENT - 1) // _REFINEMENT, 0)
        around = 2 * _REFINEMENT + 1
        nearby = leading[:, columns // around % _LEADERS] + spacing * (
            columns % around - _REFINEMENT
        )
        is_new = (columns < around * _LEADERS) & (nearby[..., None] != leading[:, None]).all(
            axis=-1
        )
        nearby = xp.sort(xp.where(is_new, nearby, -1), axis=1)
        return _Scan(
            leaders=leaders,
            leading_positions=leading,
            next_positions=xp.where(xp.diff(nearby, prepend=-1) > 0, nearby, -1),
            spacing=spacing,
        )

    spacing = xp.where(count <= _ALL_TRIED, 1, count // _COARSE_GRID)
    no_logliks = xp.full((len(origin), _LEADERS), -np.inf, origin.dtype)
    nobody = _PieceFit(
        loglik=no_logliks,
        theta=xp.repeat(origin[:, None], _LEADERS, axis=1),
        well_conditioned=no_logliks > 0,
    )
    initial = _Scan(
        leaders=nobody,
        leading_positions=xp.zeros(no_logliks.shape, np.int32),
        next_positions=spacing * columns,
        spacing=spacing,
    )
    leaders = while_any(lambda scan: scan.spacing > 0, try_grid, initial, values).leaders
    return jax.tree.map(lambda field: field[:, 0], leaders)


def _sort_distinct(values: Array) -> Array:
    """Each row's distinct values in increasing order, and then NaN."""
    xp = namespace(values)
    values = xp.sort(values, axis=1)
    return xp.sort(xp.where(xp.diff(values, prepend=-np.inf) > 0, values, np.nan), axis=1)


def _fit_pieces(
    likelihoods: Likelihoods, starts: Array, wanted: Array, fixed: np.ndarray, positions: Array
) -> tuple[_PieceFit, Array]:
    """Fit the other parameters from each start. Returns the best fits and their positions."""
    fixed = np.broadcast_to(fixed, starts.shape)
    # A trace would have to compile the family once for the rough fits and again for the rest.
    if namespace(wanted) is np and wanted.shape[1] > _FINALISTS:
        rough = likelihoods.maximise(starts, wanted, fixed, _EVALUATIONS_IN_A_PIECE, tolerance=1e-3)
        finalists = np.argsort(-rough.loglik, axis=1, stable=True)[:, :_FINALISTS]
        starts, wanted, positions = take_per_row(
            (rough.theta, rough.loglik > -np.inf, positions), finalists
        )
        fixed = fixed[:, :_FINALISTS]
    solutions = likelihoods.maximise(starts, wanted, fixed, _EVALUATIONS_IN_A_PIECE)
    fits = _PieceFit(
        loglik=solutions.loglik,
        theta=solutions.theta,
        well_conditioned=is_well_conditioned(likelihoods, solutions),
    )
    return fits, positions


def _drop_vanishing_pieces(
    likelihoods: Likelihoods, fits: _PieceFit, index: int, values: Array, positions: Array
) -> _PieceFit:
    """Next to the last event a piece can shrink to nothing, and its hazard grow without bound.

    Such a fit is known by its likelihood changing a little further from the crossing.
    """
    xp = namespace(positions)
    margins, tolerance = (500, 1e-3) if values.dtype == np.float64 else (5, 0.1)
    # The two sides of a crossing have neighbouring positions, an even one and an odd one.
    value, other_side = take_per_row(values, positions), take_per_row(values, positions ^ 1)
    further = set_element(fits.theta, index, value + (value - other_side) * margins)
    change = likelihoods.logliks(further, fits.loglik > -np.inf) - fits.loglik
    return fits._replace(loglik=xp.where(xp.abs(change) < tolerance, fits.loglik, -np.inf))
