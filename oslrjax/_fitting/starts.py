"""Starting values for a family that we have never seen, in any unit of time.

A parameter is usually a pure number, a time, a rate or the log of one. Combinations of such
guesses are scored by the likelihood of a small sample of the rows, and the best are bred further.
Every array has an axis for the cohorts first, so a cohort has the same starts alone as in a batch.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._data import Cohort, Times
from .._models import Model, pack
from .._optimize import at_slots
from .._runtime import Array, apply_in_blocks, compile_kernel, in_float64, namespace
from .condensed import Nodes, between_times, is_plain
from .data import any_event, event_times, row_weights, take
from .problem import Problem, real_elements
from .sums import height
from .units import Scaling, find_scaling

# The sample's events and censored rows.
_STRATA = (24, 8)
BLOCK, _GROUP, _PARENTS = 128, 16, 8
# Tried after `start_count` starts have found no regular maximum, and as many again if none at all.
EXTRA_STARTS = 6
_SPREADS = np.array([1.0] * 8 + [0.3, 0.3, 0.03, 0.03])

# The log-likelihoods of candidates, by cohort and candidate.
Score = Callable[[Array], Array]


class Starts(NamedTuple):
    """By cohort and turn; NaN if no guess has a likelihood."""

    first: Array
    later: Callable[[], Array]


def start_count(model: Model) -> int:
    """One or two parameters rarely have several optima; mixtures, with five and more, often do."""
    parameters = sum(p.size for p in model.free)
    return 1 if parameters <= 2 else 4 if parameters <= 4 else 16


def starts_for(
    model: Model, sample: Cohort, score: Score, given: Array, known: np.ndarray
) -> Starts:
    """`given` has values for the `known` elements of the family's own parameters."""
    count, later = start_count(model), 2 * EXTRA_STARTS
    sequence = functools.partial(_sequence, model, sample, score, given)
    if known.any():
        return Starts(
            sequence(known, count), functools.cache(lambda: sequence(~np.ones_like(known), later))
        )
    whole = functools.cache(lambda: sequence(known, count + later))
    first = sequence(known, 1) if count == 1 and namespace(given) is np else whole()[:, :count]
    return Starts(first, lambda: whole()[:, count:])


def starts_for_one(problem: Problem, given: np.ndarray) -> Starts:
    """`given` is NaN wherever the search is free."""
    rows = problem.rows
    if len(rows.event) > 20_000:
        rows = _thinned(rows)
    sample = sample_of(jax.tree.map(lambda column: column[None], rows))
    scored = take(to_score(problem.solved, sample), 0)
    score = functools.partial(logliks_of, problem.solved, problem.constants, scored)
    return starts_for(
        problem.model, sample, lambda x: score(x[0])[None], given[None], ~np.isnan(given)
    )


def to_score(model: Model, sample: Cohort) -> Cohort | Nodes:
    """The sample, or for a hazard that must be summed, the few nodes that do so."""
    able = model.uses_running_sum and is_plain(sample) and sample.times.log.dtype == np.float64
    return between_times(sample, 0) if able else sample


@compile_kernel(static=1, storable=True)
def _scored(
    model: Model, constants: Array, rows: Cohort | Nodes, candidates: Array, count: Array
) -> Array:
    """The first `count` candidates' log-likelihoods."""
    groups = candidates.reshape(-1, _GROUP, candidates.shape[1])

    def score(index: Array, found: jax.Array) -> Array:
        own = jax.vmap(lambda theta: height(model, theta, constants, rows, False))(groups[index])
        return found.at[index].set(own)

    unscored = jnp.full(groups.shape[:2], jnp.nan)
    return jax.lax.fori_loop(0, (count + _GROUP - 1) // _GROUP, score, unscored).ravel()


def logliks_of(
    model: Model, constants: Array, rows: Cohort | Nodes, candidates: np.ndarray
) -> np.ndarray:
    count = np.int32(min(len(candidates), BLOCK))
    return apply_in_blocks(
        lambda some: _scored(model, constants, rows, some, count), candidates, BLOCK
    )


def _thinned(rows: Cohort) -> Cohort:
    """A large cohort's extremes and a regular choice of its rows, which are quicker to sort."""
    time, event, weight = event_times(rows), any_event(rows), row_weights(rows)
    chosen, weights = [], []
    for stratum in filter(len, (np.flatnonzero(event), np.flatnonzero(~event))):
        ends = stratum[[time[stratum].argmin(), time[stratum].argmax()]]
        chosen.append(few := np.r_[ends, stratum[:: 1 + len(stratum) // 5000]])
        weights.append(weight[few] * weight[stratum].sum() / weight[few].sum())
    return take(rows, np.concatenate(chosen)).replace(weight=np.concatenate(weights))


def _timed(rows: Cohort) -> tuple[Array, Array]:
    """Each row's time, with the middle of an interval that has an end; and which are events."""
    time, xp = rows.time, namespace(rows.event)
    if rows.upper_times is None:
        return time, rows.event
    within = rows.upper_times.positive & (
        rows.upper_times.value <= 4 * time.max(axis=1, keepdims=True)
    )
    within |= rows.upper_times.positive & (time == 0)
    within &= rows.upper_times.value < np.inf
    return xp.where(
        within, (time + rows.upper_times.value) / 2, time
    ), rows.event | rows.upper_times.positive


def sample_of(rows: Cohort) -> Cohort:
    """Events and censored rows at even shares of their weight, weighted to stand for the rest."""
    xp, (time, event) = namespace(rows.event), _timed(rows)
    order = xp.argsort(time, axis=1)
    weight = (time > 0) * (xp.ones_like(time) if rows.weight is None else rows.weight)
    weight, event = at_slots((weight, event), order)
    chosen, weights = [], []
    for stratum, count in zip((event, ~event), _STRATA, strict=True):
        reached = xp.cumsum(weight * stratum, axis=1)
        shares, total = np.linspace(1e-6, 1 - 1e-6, count, dtype=time.dtype), reached[:, -1:]
        chosen.append((reached[:, None] < (total * shares)[..., None]).sum(axis=-1))
        weights.append(
            total * (np.r_[0.5, np.ones(count - 2), 0.5] / (count - 1)).astype(time.dtype)
        )
    # An empty stratum takes a row of the other, with no weight.
    chosen[1] = xp.where(weights[1] > 0, chosen[1], chosen[0][:, -1:])
    sample = at_slots(rows.replace(weight=None), at_slots(order, xp.concatenate(chosen, axis=1)))
    return sample.replace(weight=xp.concatenate(weights, axis=1))


def typical_constants(model: Model) -> np.ndarray:
    """Made-up values for what is fixed, to learn what does not depend on them."""
    values = {p.name: p.domain.natural(np.arange(p.size) / 2) for p in model.declaration.parameters}
    return pack(model.held, values)


@functools.lru_cache(maxsize=64)
@in_float64
def _scaling(model: Model) -> Scaling | None:
    """How the parameters follow the unit of time, found once on a made-up cohort."""
    size, columns = sum(_STRATA), model.columns
    rows = Cohort(Times.of(np.geomspace(0.1, 4, size)), np.ones(size, bool), np.ones(size))
    rows = rows.replace(covariates=np.zeros((size, columns)) if columns else None)
    logliks = functools.partial(logliks_of, model.summed, typical_constants(model))
    return find_scaling(model, rows, logliks)


def _guesses(sample: Cohort, unit_free: bool) -> tuple[dict[str, list[Array | float]], Array]:
    """Working values to try, by the kind of domain; and the unit of time that they are in."""
    xp, time, events = namespace(sample.event), _timed(sample)[0], _STRATA[0]
    assert sample.weight is not None
    count, last = sample.weight[:, :events].sum(axis=1), time.max(axis=1)
    log_typical = (sample.weight * xp.log(time))[:, :events].sum(axis=1) / count
    log_mean, typical = xp.log((sample.weight * time).sum(axis=1) / count), xp.exp(log_typical)
    if unit_free:
        logs, last = [log_mean - log_typical, log_typical - log_mean], last / typical
        positive = [0.0, -1.2, 1.1, 2.3, -2.5, *logs, xp.log(last)]
        real = [0.0, 1.0, -1.0, 0.3, -0.3, *logs, 1 / last, -1 / last]
    else:
        logs = [log_mean, -log_mean, log_typical, -log_typical]
        positive = [0.0, -1.2, 1.1, *logs, -2 * log_mean, 2 * log_mean, -xp.log(last)]
        real = [0.0, 1.0, 0.5, -0.5, *logs, 1 / last, -1 / last, -1 / typical, typical]
    return {"positive": positive, "real": real, "unit": [0.0, -1.5, 1.5]}, typical


def _stable_order(losses: Array) -> Array:
    """Of positive float32 values. NumPy sorts their bits many times faster than it orders them."""
    if namespace(losses) is not np:
        return jnp.argsort(losses, stable=True)
    keys = losses.view(np.int32).astype(np.int64) << 32 | np.arange(losses.shape[-1])
    return np.sort(keys).astype(np.int32)


def _sequence(
    model: Model, sample: Cohort, score: Score, given: Array, known: np.ndarray, count: int
) -> Array:
    """The best guess, and then varied ones."""
    # With one or two parameters, any start in any unit leads to the same optimum.
    scaling = _scaling(model.summed) if len(known) > 2 and not known.any() else None
    xp, (guesses, unit) = namespace(given), _guesses(sample, scaling is not None)
    options: list[Any] = [
        [given[:, index]] if known[index] else guesses[domain.kind]
        for index, domain in enumerate(model.domains[: len(known)])
    ]
    options += [[0.0]] * (len(model.domains) - len(known))
    sizes, zero = tuple(map(len, options)), xp.zeros_like(unit)
    values = xp.stack([zero + value for own in options for value in own], axis=1)

    def in_own_unit(points: Array, elements: Any = np.s_[:]) -> Array:
        if scaling is None:
            return points
        shift, power = (own.astype(unit.dtype)[elements] for own in scaling)
        return points * (unit[:, None] ** power)[:, None] + (shift * xp.log(unit)[:, None])[:, None]

    def ranks(candidates: Array) -> tuple[Array, Array]:
        """From the best down along the last axis of candidates, and which have a likelihood."""
        logliks = score(candidates.reshape(len(unit), -1, len(sizes))).reshape(
            candidates.shape[:-1]
        )
        logliks = xp.where(finite := xp.isfinite(logliks), logliks, -np.inf)
        # With fewer digits, rounding does not choose between mirror images.
        loss = xp.minimum(logliks.max(axis=-1, keepdims=True) - logliks, 1e30) + 1
        return _stable_order(xp.where(finite, loss, np.inf).astype(np.float32)), finite

    # A candidate is a row of indices into the guesses.
    scaled = in_own_unit(values[:, None], np.repeat(np.arange(len(sizes)), sizes))[:, 0]
    pool = xp.asarray(combinations(model, sizes))
    order, finite = ranks(xp.take(scaled, pool, axis=1))
    usable, bred = finite.sum(axis=1, keepdims=True), pool[order[:, :_PARENTS]]

    def of(guesses: Array, candidates: Array) -> Array:
        flat = xp.take_along_axis(guesses, candidates.reshape(len(unit), -1), axis=1)
        return flat.reshape(candidates.shape)

    def breed(bred: Array, mutations: tuple[Array, ...]) -> tuple[Array, None]:
        parents, fresh, changed = mutations
        family = xp.where(changed, fresh, xp.take(bred, parents, axis=1))
        return at_slots(family, ranks(of(scaled, family))[0][:, :_PARENTS]), None

    if len((generations := _mutations(sizes))[0]) and bred.shape[1] == _PARENTS:
        if xp is np:
            for mutations in zip(*generations, strict=True):
                bred = breed(bred, mutations)[0]
        else:
            bred = jax.lax.scan(breed, bred, generations)[0]
    points = of(values, bred[:, :1])
    if count > 1:
        # Jitter parts the identical components of a mixture, which Newton steps never would.
        turns, (shares, noise) = (
            np.arange(count - 1, dtype=np.int32),
            _jitter(count - 1, len(sizes)),
        )
        shares, noise = shares.astype(unit.dtype), noise.astype(unit.dtype)
        rank = (shares * xp.minimum(usable, 4 + 4 * turns**2)).astype(np.int32)
        parents = xp.where(
            (turns % 4 == 1)[:, None], points, of(values, pool[at_slots(order, rank)])
        )
        parent = parents[:, :, None]
        varied = xp.where(real_elements(model), parent * (1 + noise / 3), parent + noise)
        order, finite = ranks(
            in_own_unit(varied.reshape(len(unit), -1, len(sizes))).reshape(varied.shape)
        )
        # The fourth best of the widest, or else the first of the narrower that has a likelihood.
        widest = xp.take_along_axis(finite & (_SPREADS == 1), order, axis=-1).cumsum(axis=-1)
        place = (widest >= xp.minimum(widest[..., -1:], 4)).argmax(axis=-1, keepdims=True)
        wide = xp.take_along_axis(order, place, axis=-1)[..., 0]
        choice = xp.where(widest[..., -1] > 0, wide, finite.argmax(axis=-1))
        varied = xp.take_along_axis(varied, choice[..., None, None], axis=2)[:, :, 0]
        varied = xp.where(finite.any(axis=-1, keepdims=True), varied, parents)
        points = xp.concatenate([points, varied], axis=1)
    return xp.where(usable[..., None] > 0, in_own_unit(points), np.nan)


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
    return (picks[:, owner] % sizes + (np.cumsum(sizes) - sizes)).astype(np.int32)


@functools.lru_cache(maxsize=256)
def _mutations(sizes: tuple[int, ...]) -> tuple[np.ndarray, ...]:
    """By generation and child: its parent, fresh guesses, and which of them it takes."""
    searched, generator = sum(size > 1 for size in sizes), np.random.default_rng(1)
    shape = searched if searched > 3 else 0, BLOCK, len(sizes)
    parents = np.broadcast_to(np.arange(BLOCK) % _PARENTS, shape[:2])
    fresh = generator.integers(sizes, size=shape) + (np.cumsum(sizes) - sizes)
    changed = generator.random(shape) < 2 / len(sizes)
    changed[:, :_PARENTS] = False
    return parents.astype(np.int32), fresh.astype(np.int32), changed


@functools.lru_cache(maxsize=64)
def _jitter(turns: int, size: int) -> tuple[np.ndarray, np.ndarray]:
    """For each turn, how far down the ranks its parent is, and the moves that are tried from it."""
    noise = np.random.default_rng(0).normal(size=(turns, len(_SPREADS), size))
    return np.random.default_rng(2).random(turns), _SPREADS[:, None] * noise
