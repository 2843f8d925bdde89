"""Starting values for a family that we have never seen, in any unit of time.

A parameter is usually a pure number, a time, a rate or the log of one. Combinations of such
guesses are scored by the likelihood of a small sample of the rows, and the best are bred further.
"""

import functools
import math
from collections.abc import Callable, Iterator
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._family.model import Model, Rows
from .._runtime.arrays import Array, in_blocks, pad_rows
from .._runtime.compile import compiled
from .data import any_event, event_times, row_weights, take, timed_events
from .problem import Problem, padded
from .units import find_scaling, rescaled

_SAMPLE = 128
_BATCH, _GROUP = 128, 16
# Tried after `start_count` starts have found no regular maximum.
EXTRA_STARTS = 6


@compiled(static=1, storable=True)
def _scored(
    model: Model, constants: Array, rows: Rows, candidates: Array, count: Array
) -> tuple[Array, Array]:
    """The first `count` candidates' log-likelihoods, and the best; NaN if none has a likelihood."""
    groups = candidates.reshape(-1, _GROUP, candidates.shape[1])

    def score(index: Array, found: jax.Array) -> Array:
        own = jax.vmap(model.loglik, (0, None, None))(groups[index], constants, rows)
        return found.at[index].set(own)

    unscored = jnp.full(groups.shape[:2], jnp.nan)
    logliks = jax.lax.fori_loop(0, (count + _GROUP - 1) // _GROUP, score, unscored).ravel()
    finite = jnp.isfinite(logliks)
    best = candidates[jnp.where(finite, logliks, -jnp.inf).argmax()]
    return logliks, jnp.where(finite.any(), best, jnp.nan)


def starting_points(problem: Problem, given: np.ndarray) -> Iterator[Array]:
    """The best start and then varied ones without end, or none but NaN if no guess works.

    `given` is NaN wherever the search is free.
    """
    model, sample = problem.model, _sample(problem.rows)

    def logliks(rows: Rows, candidates: np.ndarray) -> np.ndarray:
        score = functools.partial(_scored, model, problem.constants, rows)
        count = np.int32(min(len(candidates), _BATCH))
        return in_blocks(lambda batch: score(batch, count)[0], candidates, _BATCH)

    own = sum(p.size for p in model.free)
    # With one or two parameters, any start in any unit leads to the same optimum.
    if own > 2 and np.isnan(given[:own]).all():
        unit = np.exp(np.log(event_times(problem.rows)[timed_events(problem.rows)]).mean())
        near_one = rescaled(sample, 1 / unit)
        if scaling := find_scaling(model, near_one, logliks):
            options = _unit_free_options(problem, given, unit)
            points = _bred(problem, options, functools.partial(logliks, near_one))
            yield from (scaling(point, unit) for point in points)
            return
    options = _options(problem, given)
    points = _bred(problem, options, functools.partial(logliks, sample))
    if own <= 2 and len(guesses := _guesses(model, options)) <= _BATCH:
        # The best guess goes to the solver as it is: waiting for it is a fifth of a small fit.
        count = np.int32(len(guesses))
        yield _scored(model, problem.constants, sample, pad_rows(guesses, _BATCH), count)[1]
        next(points, None)
    yield from points


def _guesses(model: Model, options: list[np.ndarray]) -> np.ndarray:
    return np.concatenate(options)[combinations(model, tuple(map(len, options)))]


def _bred(
    problem: Problem, options: list[np.ndarray], score: Callable[[np.ndarray], np.ndarray]
) -> Iterator[np.ndarray]:
    def ranked(candidates: np.ndarray) -> np.ndarray:
        logliks = score(candidates)
        order = np.argsort(-logliks, kind="stable")
        return candidates[order[np.isfinite(logliks[order])]]

    pool = ranked(_guesses(problem.model, options))
    if len(pool) == 0:
        return
    bred = pool[:8]
    searched = sum(len(guesses) > 1 for guesses in options)
    for generation in range(searched if searched > 3 else 0):
        children = _mutated(bred, options, np.random.default_rng([1, generation]))
        bred = ranked(np.vstack([bred, children]))[:8]
    yield bred[0]
    generator = np.random.default_rng(0)
    for turn in range(2**31):
        # Jitter parts the identical components of a mixture, which Newton steps never would.
        reach = min(len(pool), 4 + 4 * turn**2)
        parent = bred[0] if turn % 4 == 1 else pool[generator.integers(reach)]
        for spread in (1.0, 0.3, 0.03):
            noise = spread * generator.normal(size=(8, len(options)))
            varied = np.where(problem.real, parent * (1 + noise / 3), parent + noise)
            if len(usable := ranked(varied)):
                parent = usable[min(len(usable) - 1, 3)]
                break
        yield parent


def _sample(rows: Rows) -> Rows:
    """Events and censored rows spread evenly through time, weighted to stand for the rest."""
    if len(rows.event) <= _SAMPLE:
        return padded(rows, _SAMPLE)
    time, event, weight = event_times(rows), any_event(rows), row_weights(rows)
    chosen, weights = [], []
    for stratum in (np.flatnonzero(event), np.flatnonzero(~event)):
        if len(stratum):
            ends = stratum[[time[stratum].argmin(), time[stratum].argmax()]]
            few = (
                stratum if len(stratum) < 20_000 else np.r_[ends, stratum[:: len(stratum) // 9999]]
            )
            few = few[np.argsort(time[few])]
            few = few[np.linspace(0, len(few) - 1, min(len(few), _SAMPLE // 2)).astype(int)]
            chosen.append(few)
            weights.append(weight[few] * weight[stratum].sum() / weight[few].sum())
    sample = take(rows, np.concatenate(chosen))._replace(weight=np.concatenate(weights))
    return padded(sample, _SAMPLE)


def _options(problem: Problem, given: np.ndarray) -> list[np.ndarray]:
    """Guesses for each element of theta, on the working scale."""
    rows = problem.rows
    time, event = event_times(rows), timed_events(rows)
    log_typical = np.log(time[event]).mean()
    log_mean = np.log((row_weights(rows) * time).sum() / problem.events)
    return _unless_given(problem, guesses_for(np, log_typical, log_mean, time.max()), given)


def guesses_for(xp: ModuleType, log_typical: Array, log_mean: Array, last: Array) -> dict[str, Any]:
    """Working values to try, by the kind of domain, from three summaries of the times."""
    typical, logs = xp.exp(log_typical), [log_mean, -log_mean, log_typical, -log_typical]
    return {
        "positive": xp.array([0.0, -1.2, 1.1, *logs, -2 * log_mean, 2 * log_mean, -xp.log(last)]),
        "real": xp.array([0.0, 1.0, 0.5, -0.5, *logs, 1 / last, -1 / last, -1 / typical, typical]),
        "unit": xp.array([0.0, -1.5, 1.5]),
    }


def start_count(parameters: int) -> int:
    """One or two parameters rarely have several optima; mixtures, with five and more, often do."""
    return 1 if parameters <= 2 else 4 if parameters <= 4 else 16


def _unit_free_options(problem: Problem, given: np.ndarray, unit: float) -> list[np.ndarray]:
    """Guesses for times divided by `unit`, the geometric mean of the event times."""
    time = event_times(problem.rows) / unit
    log_mean = np.log(np.sum(row_weights(problem.rows) * time) / problem.events)
    logs, last = [log_mean, -log_mean], time.max()
    guesses = {
        "positive": [0.0, -1.2, 1.1, 2.3, -2.5, *logs, np.log(last)],
        "real": [0.0, 1.0, -1.0, 0.3, -0.3, *logs, 1 / last, -1 / last],
        "unit": [0.0, -1.5, 1.5],
    }
    return _unless_given(problem, guesses, given)


def _unless_given(
    problem: Problem, guesses: dict[str, list[float]], given: np.ndarray
) -> list[np.ndarray]:
    return [
        np.array(guesses[domain.kind] if np.isnan(value) else [value])
        for domain, value in zip(problem.model.domains, given, strict=True)
    ]


@functools.lru_cache(maxsize=256)
def combinations(model: Model, sizes: tuple[int, ...]) -> np.ndarray:
    """All combinations of guesses, or a random 2,048, as indices into the guesses end to end.

    A vector's elements share one guess.
    """
    generator = np.random.default_rng(0)
    owner = [index for index, p in enumerate(model.free) for _ in range(p.size)]
    owner += [len(model.free)] * (len(sizes) - len(owner))
    counts = np.ones(len(model.free) + 1, dtype=int)
    np.maximum.at(counts, owner, sizes)
    if math.prod(counts.tolist()) <= 2048:
        picks = np.indices(tuple(counts)).reshape(len(counts), -1).T
    else:
        picks = generator.integers(counts, size=(2048, len(counts)))
        # Most parameters of a large family are pure numbers, which come first among the guesses.
        plain = generator.random(picks.shape) < np.linspace(0, 1, len(picks))[:, None]
        picks = np.where(plain, picks % 3, picks)
    return picks[:, owner] % sizes + (np.cumsum(sizes) - sizes)


def _mutated(
    parents: np.ndarray, options: list[np.ndarray], generator: np.random.Generator
) -> np.ndarray:
    count = _BATCH - len(parents)
    children = parents[generator.integers(len(parents), size=count)]
    fresh = np.column_stack([generator.choice(values, count) for values in options])
    return np.where(generator.random(children.shape) < 2 / len(options), fresh, children)
