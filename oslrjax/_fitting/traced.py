"""The search for a maximum as one pure function, with derivatives by the implicit function theorem.

It has the starts, Newton steps and kinks of a single fit. It has no diagnosis, so it fails on a
boundary or a flat direction.
"""

import functools
from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._family.model import Model, Rows, Times, weighted, with_gradient, with_hessian
from .._family.parameters import pack
from .._family.reference import Reference
from .._runtime.arrays import Array, in_float64, varying_like
from .inverse import symmetric_inverse
from .kinks import MARGIN, Kinks, crossing_values, find_kinks
from .newton import Solution, holding
from .problem import Problem, real_elements
from .regular import climb, regular_maximum
from .starts import EXTRA_STARTS, combinations, guesses_for, start_count

_EVALUATIONS, _SAMPLE = 150, 24


def fit_traced(model: Model, given: dict[int, Array], constants: Array, rows: Rows) -> Reference:
    """`given` has working starts by element, and `rows` has weights."""
    double = constants.dtype == np.float64
    tolerance, pivot = (1e-14, 1e-10) if double else (1e-7, 1e-4)
    given, *frozen = jax.lax.stop_gradient((given, constants, rows))
    solve = functools.partial(
        climb, model, constants=frozen[0], rows=frozen[1], limit=_EVALUATIONS, tolerance=tolerance
    )
    starts = _starts(model, given, *frozen)
    kinks, held = _kinks(model), jnp.zeros(len(model.domains), bool)
    if kinks.elements:
        found, held = _among_kinks(model, kinks, solve, starts[0], *frozen)
    else:
        found = _best_of(model, solve, starts, pivot, *frozen)

    def loglik(theta: Array) -> Array:
        return model.loglik(theta, constants, rows)

    def score(theta: Array) -> Array:
        return jnp.where(held, found.theta - theta, with_gradient(loglik, theta)[1])

    def divide(linear: Any, values: Array) -> Array:
        hessian = holding(held, 1.0, values, values, jax.jacfwd(linear)(values))[2]
        return -symmetric_inverse(-hessian).inverse @ values

    theta = jax.lax.custom_root(score, found.theta, lambda _, root: root, divide)
    value, slope, hessian = with_hessian(loglik, theta)
    if kinks.bends:
        scores = model.row_scores(theta, constants, rows)
        hessian = -weighted(scores, rows).T @ scores
    known = _marked(theta, kinks.jumps) | (held & _marked(theta, kinks.edges))
    information = -holding(known, 1.0, value, slope, hessian)[2]
    settled = Solution(theta, value, slope, information, found.converged, found.evaluations)
    reference = regular_maximum(model, constants, settled, pivot)
    valid = _is_curve(model, found.theta, *frozen)
    return reference.replace(
        covariance=reference.covariance * jnp.outer(~known, ~known),
        loglik=jnp.where(valid, reference.loglik, jnp.nan),
    )


def _marked(theta: Array, elements: Iterable[int]) -> Array:
    return jnp.asarray(np.isin(np.arange(theta.size), list(elements)))


def _starts(model: Model, given: dict[int, Array], constants: Array, rows: Rows) -> Array:
    """Guesses, ranked on a sample of the rows: the best, and then ever more distant ones."""
    time, weight = rows.time, weighted(jnp.ones_like(rows.time.value), rows)
    events = weight @ rows.event
    log_mean = jnp.log(weight @ time.actual / events)
    guesses = guesses_for(jnp, weight * rows.event @ time.log / events, log_mean, time.actual.max())
    options = [
        jnp.ravel(given[index]) if index in given else guesses[domain.kind]
        for index, domain in enumerate(model.domains)
    ]
    candidates = jnp.concatenate(options)[
        combinations(model, tuple(map(len, options))).astype(np.int32)
    ]

    # As many events as censored rows, weighted to stand for the rest.
    shares = (np.arange(_SAMPLE) + 0.5) / _SAMPLE
    reached = [jnp.cumsum(weight * stratum) for stratum in (rows.event, ~rows.event)]
    chosen = [jnp.searchsorted(own, own[-1] * shares, method="compare_all") for own in reached]
    sample = jax.tree.map(lambda column: column[jnp.concatenate(chosen)], rows)
    sample = sample._replace(weight=jnp.repeat(jnp.stack([own[-1] for own in reached]), _SAMPLE))
    logliks = jax.lax.map(
        lambda at: model.loglik(at, constants, sample),
        candidates,
        batch_size=min(32, len(candidates)),
    )
    order = jnp.argsort(-jnp.where(jnp.isfinite(logliks), logliks, -jnp.inf))
    count = start_count(len(options)) + EXTRA_STARTS
    starts = candidates[order[np.arange(count) ** 2 % len(order)]]
    # Jitter parts the identical components of a mixture, which Newton steps never would.
    noise = np.random.default_rng(0).normal(0, 0.2, starts.shape) * (np.arange(count) > 0)[:, None]
    return jnp.where(real_elements(model), starts * (1 + noise / 3), starts + noise).astype(
        starts.dtype
    )


def _is_curve(model: Model, theta: Array, constants: Array, rows: Rows) -> Array:
    time = rows.time.actual.max() * np.append(
        np.geomspace(1e-12, 0.02, 64), np.linspace(0.03, 1, 64)
    )
    cumulative = model.hazards(theta, constants, Times.of(time.astype(theta.dtype)))[0]
    rounding = 1e4 * jnp.finfo(theta.dtype).eps * (1 + cumulative[1:])
    return ~jnp.any(jnp.diff(cumulative) < -rounding)


def _best_of(
    model: Model, solve: Any, starts: Array, pivot: float, constants: Array, rows: Rows
) -> Solution:
    """The highest maximum, from more starts if it is irregular or no curve."""

    def attempt(state: tuple[Array, Solution, Array]) -> tuple[Array, Solution, Array]:
        turn, best, sound = state
        found = solve(starts[turn])
        height = jnp.where(
            found.converged & _is_curve(model, found.theta, constants, rows), found.loglik, -jnp.inf
        )
        # Among equal maxima the first wins, so that rounding does not choose between mirror images.
        better = (turn == 0) | (height > best.loglik + 1e-7)
        regular = jnp.isfinite(regular_maximum(model, constants, found, pivot).loglik + height)
        new = (found._replace(loglik=height, converged=jnp.isfinite(height)), regular)
        return turn + 1, *jax.tree.map(lambda a, b: jnp.where(better, a, b), new, (best, sound))

    def unfinished(state: tuple[Array, Solution, Array]) -> Array:
        return (state[0] < len(starts) - EXTRA_STARTS) | (~state[2] & (state[0] < len(starts)))

    nowhere = jax.tree.map(
        lambda own: jnp.zeros(own.shape, own.dtype), jax.eval_shape(solve, starts[0])
    )
    initial = varying_like((jnp.zeros((), np.int32), nowhere, jnp.array(False)), starts)
    return jax.lax.while_loop(unfinished, attempt, initial)[1]


@functools.lru_cache(maxsize=64)
@in_float64
def _kinks(model: Model) -> Kinks:
    """What the family's cuts do, found once on a made-up cohort with times of every size."""
    if not model.cut_elements:
        return Kinks()
    rows = Rows(Times.of(np.geomspace(1e-3, 1e5, 256)), np.ones(256, bool))
    constants = pack(
        model.held,
        {p.name: p.domain.natural(np.arange(p.size) / 2.0) for p in model.declaration.parameters},
    )
    size = len(model.domains)
    points = 0.5 * np.random.default_rng(0).normal(size=(3, size))
    return find_kinks(Problem(model, constants, rows), points, np.ones(size))


def _among_kinks(
    model: Model, kinks: Kinks, solve: Any, start: Array, constants: Array, rows: Rows
) -> tuple[Solution, Array]:
    """The best fit with the cuts at events, or beside them; and which elements stay held there."""
    held = _marked(start, kinks.elements)
    margin = max(MARGIN, 64 * jnp.finfo(start.dtype).eps)

    def move(theta: Array, index: int) -> Array:
        points = (rows.time.value, rows.time.log, None)
        lower, higher = crossing_values(
            model, index, theta, constants, rows.time.value.max(), points
        )
        values = jnp.where(rows.event, jnp.where(jnp.isnan(lower), higher, lower), jnp.nan)
        scale = jnp.nanmean(jnp.abs(values)) if real_elements(model)[index] else 1.0

        def fit_at(place: tuple[Array, Array]) -> tuple[Array, Array]:
            value, side = place
            gap = side * margin * (jnp.abs(value) + scale)
            found = solve(jnp.where(held, theta, start).at[index].set(value + gap), held=held)
            # By the last event a piece can shrink to nothing, and its hazard grow without bound.
            spike = (
                jnp.abs(
                    model.loglik(found.theta.at[index].add(10 * gap), constants, rows)
                    - found.loglik
                )
                > 0.1
            )
            return jnp.where(
                jnp.isfinite(value + found.loglik) & ~spike, found.loglik, -jnp.inf
            ), found.theta

        sides = jnp.repeat(jnp.array([-1.0, 1.0], start.dtype), values.size)
        heights, thetas = jax.lax.map(fit_at, (jnp.tile(values, 2), sides))
        return thetas[heights.argmax()]

    def cycle(theta: Array, _: None) -> tuple[Array, None]:
        return functools.reduce(move, kinks.elements, theta), None

    best = solve(
        jax.lax.scan(cycle, start, length=1 if len(kinks.elements) == 1 else 4)[0], held=held
    )
    # A maximum can also lie inside a piece.
    jumps = _marked(start, kinks.jumps)
    inside = solve(best.theta, held=jumps)
    better = inside.converged & (inside.loglik >= best.loglik - 1e-9)
    return jax.tree.map(lambda a, b: jnp.where(better, a, b), (inside, jumps), (best, held))
