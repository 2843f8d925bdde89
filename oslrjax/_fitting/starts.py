"""Starting values for a family that we have never seen, in any unit of time.

A parameter is usually a pure number, a time, a rate or the log of one, so each gets about ten such
guesses. Combinations of them are scored by the likelihood of 32 rows that stand for the cohort.
With many parameters, a few generations of a genetic search improve the best. That is the first
start, and the others are random moves from good combinations.

Every array begins with an axis for the cohorts, and the random numbers are fixed, so a cohort has
the same starts alone as in a batch.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._data import Cohort
from .._models import Model, pack
from .._optimize import EXTRA_STARTS, Starts, take_per_row, tree_index
from .._runtime import Array, apply_in_blocks, compile_kernel, in_float64, namespace
from .condensing import Nodes, is_right_censored_only, simpson_nodes
from .data import any_event, event_times, row_weights
from .derivatives import real_parameters, total_loglik
from .likelihood import CohortLikelihood
from .time_scaling import TimeScaling, find_time_scaling

# The rows that stand for a cohort.
_SAMPLE_EVENTS, _SAMPLE_CENSORED = 24, 8
# A larger cohort is thinned before it is sorted.
_MOST_SORTED = 20_000
# Candidates are scored in blocks, and within a block in groups that run side by side.
SCORING_BLOCK, _SCORING_GROUP = 128, 16
_MOST_COMBINATIONS = 2048
# A generation of the genetic search is one block of children of this many parents.
_PARENTS = 8
# The sizes of the random moves that are tried for each further start.
_MOVE_SIZES = np.array([1.0] * 8 + [0.3, 0.3, 0.03, 0.03])

# From candidates of shape (cohorts, candidates, p) to their log-likelihoods.
Scorer = Callable[[Array], Array]


def has_few_parameters(model: Model) -> bool:
    """Whether the family has only one or two, so that it rarely has several maxima."""
    return sum(parameter.size for parameter in model.free) <= 2


def start_count(model: Model) -> int:
    """How many starts a search begins with.

    The catalogue's families of one or two parameters are known to have one maximum. Mixtures, with
    five parameters and more, often have several.
    """
    if has_few_parameters(model) and model.identity:
        return 1
    return 4 if sum(parameter.size for parameter in model.free) <= 4 else 16


def choose_starts(
    model: Model, sample: Cohort, score: Scorer, suggested: Array, is_suggested: np.ndarray
) -> Starts:
    """Starts for a batch of cohorts. They are NaN where no guess has a likelihood.

    Args:
        sample: The cohorts' `representative_rows`.
        suggested: Working values for the family's own parameters, shape (cohorts, parameters). The
            first starts keep those that `is_suggested` marks, and the later ones ignore them.
    """
    count, later_count = start_count(model), 2 * EXTRA_STARTS
    propose = functools.partial(_propose_starts, model, sample, score, suggested)
    if is_suggested.any():
        later = functools.cache(lambda: propose(np.zeros_like(is_suggested), later_count))
        return Starts(first=propose(is_suggested, count), later=later)
    all_starts = functools.cache(lambda: propose(is_suggested, count + later_count))
    if count == 1 and namespace(suggested) is np:
        first = propose(is_suggested, 1)
    else:
        first = all_starts()[:, :count]
    return Starts(first=first, later=lambda: all_starts()[:, count:])


def choose_single_starts(likelihood: CohortLikelihood, suggested: np.ndarray) -> Starts:
    """`choose_starts` for one cohort, where `suggested` is NaN for what is not suggested."""
    cohort, model = likelihood.cohort, likelihood.kernel_model
    if len(cohort.event) > _MOST_SORTED:
        cohort = _thin(cohort)
    sample = representative_rows(tree_index(cohort, None))
    rows = tree_index(rows_to_score(model, sample), 0)

    def score(candidates: Array) -> Array:
        return score_candidates(model, likelihood.constants, rows, candidates[0])[None]

    return choose_starts(likelihood.model, sample, score, suggested[None], ~np.isnan(suggested))


def rows_to_score(model: Model, sample: Cohort) -> Cohort | Nodes:
    """The sample, or for a hazard that must be summed, the few nodes that do so."""
    in_double = sample.times.log.dtype == np.float64
    if model.uses_running_sum and is_right_censored_only(sample) and in_double:
        return simpson_nodes(sample, 0)
    return sample


@compile_kernel(static=1, storable=True)
def _score_block(
    model: Model, constants: Array, rows: Cohort | Nodes, candidates: Array, count: Array
) -> Array:
    """The log-likelihoods of the first `count` candidates of a block."""
    groups = candidates.reshape(-1, _SCORING_GROUP, candidates.shape[1])
    score_group = jax.vmap(lambda theta: total_loglik(model, theta, constants, rows, rewrite=False))

    def add_group(index: Array, logliks: jax.Array) -> Array:
        return logliks.at[index].set(score_group(groups[index]))

    used = (count + _SCORING_GROUP - 1) // _SCORING_GROUP
    return jax.lax.fori_loop(0, used, add_group, jnp.full(groups.shape[:2], jnp.nan)).ravel()


def score_candidates(
    model: Model, constants: Array, rows: Cohort | Nodes, candidates: np.ndarray
) -> np.ndarray:
    """One cohort's log-likelihood at each candidate, from shape (candidates, p)."""
    count = np.int32(min(len(candidates), SCORING_BLOCK))
    return apply_in_blocks(
        lambda block: _score_block(model, constants, rows, block, count), candidates, SCORING_BLOCK
    )


def _thin(cohort: Cohort) -> Cohort:
    """A large cohort's extremes and a regular choice of its rows, weighted to stand for it."""
    time, event, weight = event_times(cohort), any_event(cohort), row_weights(cohort)
    chosen, weights = [], []
    for stratum in (np.flatnonzero(event), np.flatnonzero(~event)):
        if len(stratum):
            extremes = stratum[[time[stratum].argmin(), time[stratum].argmax()]]
            rows = np.concatenate([extremes, stratum[:: 1 + len(stratum) // 5000]])
            chosen.append(rows)
            weights.append(weight[rows] * weight[stratum].sum() / weight[rows].sum())
    return cohort.take(np.concatenate(chosen)).replace(weight=np.concatenate(weights))


def _rough_times(cohorts: Cohort) -> tuple[Array, Array]:
    """Each row's time, with the middle of an interval that has an end; and which are events."""
    xp, time, upper = namespace(cohorts.event), cohorts.time, cohorts.upper_times
    if upper is None:
        return time, cohorts.event
    # An upper limit far beyond all times is a code for "never".
    has_end = (upper.value <= 4 * time.max(axis=1, keepdims=True)) | (time == 0)
    has_end &= upper.positive & (upper.value < np.inf)
    return xp.where(has_end, (time + upper.value) / 2, time), cohorts.event | upper.positive


def representative_rows(cohorts: Cohort) -> Cohort:
    """Each cohort's events and then its censored rows at even quantiles, weighted for the rest."""
    xp, (time, event) = namespace(cohorts.event), _rough_times(cohorts)
    order = xp.argsort(time, axis=1)
    weight = (time > 0) * (xp.ones_like(time) if cohorts.weight is None else cohorts.weight)
    weight, event = take_per_row((weight, event), order)

    def quantiles(stratum: Array, count: int) -> tuple[Array, Array]:
        cumulative = xp.cumsum(weight * stratum, axis=1)
        total, levels = cumulative[:, -1:], np.linspace(1e-6, 1 - 1e-6, count, dtype=time.dtype)
        ranks = (cumulative[:, None] < (total * levels)[..., None]).sum(axis=-1)
        trapezoid = np.r_[0.5, np.ones(count - 2), 0.5] / (count - 1)
        return ranks, total * trapezoid.astype(time.dtype)

    event_ranks, event_weights = quantiles(event, _SAMPLE_EVENTS)
    censored_ranks, censored_weights = quantiles(~event, _SAMPLE_CENSORED)
    # With nobody censored, an event stands in, with no weight.
    censored_ranks = xp.where(censored_weights > 0, censored_ranks, event_ranks[:, -1:])
    rows = take_per_row(order, xp.concatenate([event_ranks, censored_ranks], axis=1))
    sample = take_per_row(cohorts.replace(weight=None), rows)
    return sample.replace(weight=xp.concatenate([event_weights, censored_weights], axis=1))


def typical_constants(model: Model) -> np.ndarray:
    """Made-up values for the fixed parameters, to learn what does not depend on them."""
    values = {p.name: p.domain.natural(np.arange(p.size) / 2) for p in model.declaration.parameters}
    return pack(model.fixed_parameters, values)


@functools.lru_cache(maxsize=64)
@in_float64
def _time_scaling(model: Model) -> TimeScaling | None:
    logliks = functools.partial(score_candidates, model.with_running_sum, typical_constants(model))
    return find_time_scaling(model, _SAMPLE_EVENTS + _SAMPLE_CENSORED, logliks)


def _guess_by_domain(
    sample: Cohort, unit_free: bool
) -> tuple[dict[str, list[Array | float]], Array]:
    """Working values to try, by kind of domain, and each cohort's typical time of an event.

    If they are `unit_free`, the values are for times in units of that typical time.
    """
    assert sample.weight is not None
    xp, (time, _) = namespace(sample.event), _rough_times(sample)
    events, last = sample.weight[:, :_SAMPLE_EVENTS].sum(axis=1), time.max(axis=1)
    log_typical = (sample.weight * xp.log(time))[:, :_SAMPLE_EVENTS].sum(axis=1) / events
    log_mean, typical = xp.log((sample.weight * time).sum(axis=1) / events), xp.exp(log_typical)
    if unit_free:
        logs, last = [log_mean - log_typical, log_typical - log_mean], last / typical
        positive = [0.0, -1.2, 1.1, 2.3, -2.5, *logs, xp.log(last)]
        real = [0.0, 1.0, -1.0, 0.3, -0.3, *logs, 1 / last, -1 / last]
    else:
        logs = [log_mean, -log_mean, log_typical, -log_typical]
        positive = [0.0, -1.2, 1.1, *logs, -2 * log_mean, 2 * log_mean, -xp.log(last)]
        real = [0.0, 1.0, 0.5, -0.5, *logs, 1 / last, -1 / last, -1 / typical, typical]
    return {"positive": positive, "real": real, "unit": [0.0, -1.5, 1.5]}, typical


class _Guesses:
    """The values to try for each element of θ. A combination is a row of p indices into them.

    Attributes:
        counts: How many there are for each element.
        values: All of them end to end, shape (cohorts, sum of counts). If the family's
            `TimeScaling` is known, they are for a typical time of 1.
        values_for_data: The same in the data's own unit of time.
    """

    def __init__(
        self, model: Model, sample: Cohort, suggested: Array, is_suggested: np.ndarray
    ) -> None:
        xp, parameters = namespace(suggested), len(is_suggested)
        # With one or two parameters, any start in any unit leads to the same maximum.
        unit_matters = parameters > 2 and not is_suggested.any()
        self._scaling = _time_scaling(model.with_running_sum) if unit_matters else None
        by_domain, self._unit = _guess_by_domain(sample, unit_free=self._scaling is not None)
        options: list[list[Array | float]] = [
            [suggested[:, index]] if is_suggested[index] else by_domain[domain.kind]
            for index, domain in enumerate(model.domains[:parameters])
        ]
        options += [[0.0]] * model.coefficients
        self.counts = tuple(map(len, options))
        zero = xp.zeros_like(self._unit)
        self.values = xp.stack([zero + value for values in options for value in values], axis=1)
        elements = np.repeat(np.arange(len(options)), self.counts)
        self.values_for_data = self.to_data_unit(self.values[:, None], elements)[:, 0]

    def to_data_unit(self, points: Array, elements: np.ndarray | slice = slice(None)) -> Array:
        """Convert points of shape (cohorts, k, columns), whose columns are these elements of θ."""
        if self._scaling is None:
            return points
        unit = self._unit[:, None]
        shift = self._scaling.shift.astype(unit.dtype)[elements]
        power = self._scaling.power.astype(unit.dtype)[elements]
        return points * (unit**power)[:, None] + (shift * namespace(unit).log(unit))[:, None]


def _look_up(values: Array, combinations: Array) -> Array:
    """The points that each cohort's combinations, of shape (cohorts, k, p), stand for."""
    flat = namespace(values).take_along_axis(values, combinations.reshape(len(values), -1), axis=1)
    return flat.reshape(combinations.shape)


def _rank(score: Scorer, candidates: Array) -> tuple[Array, Array]:
    """Order candidates (cohorts, ..., k, p) from the best down, and say which are finite."""
    xp, cohorts, size = namespace(candidates), len(candidates), candidates.shape[-1]
    logliks = score(candidates.reshape(cohorts, -1, size)).reshape(candidates.shape[:-1])
    finite = xp.isfinite(logliks)
    logliks = xp.where(finite, logliks, -np.inf)
    # With the fewer digits of float32, rounding does not choose between mirror images.
    losses = xp.minimum(logliks.max(axis=-1, keepdims=True) - logliks, 1e30) + 1
    losses = xp.where(finite, losses, np.inf).astype(np.float32)
    if xp is not np:
        return jnp.argsort(losses, stable=True), finite
    # The bits of positive floats sort as they do. With the index in the low half of a key, NumPy's
    # `sort` gives a stable order many times faster than `argsort`.
    keys = losses.view(np.int32).astype(np.int64) << 32 | np.arange(losses.shape[-1])
    return np.sort(keys).astype(np.int32), finite


def _propose_starts(
    model: Model,
    sample: Cohort,
    score: Scorer,
    suggested: Array,
    is_suggested: np.ndarray,
    count: int,
) -> Array:
    """The best combination of guesses and then `count` − 1 varied ones: (cohorts, count, p)."""
    xp, guesses = namespace(suggested), _Guesses(model, sample, suggested, is_suggested)
    pool = xp.asarray(_combine_guesses(model, guesses.counts))
    order, finite = _rank(score, xp.take(guesses.values_for_data, pool, axis=1))
    usable = finite.sum(axis=1, keepdims=True)
    fittest = _evolve(guesses, score, pool[order[:, :_PARENTS]])
    points = _look_up(guesses.values, fittest[:, :1])
    if count > 1:
        # Each further start comes from further down the ranks, but every fourth from the best.
        turns = np.arange(count - 1, dtype=np.int32)
        depths, moves = _random_moves(count - 1, len(guesses.counts))
        ranks = (depths.astype(points.dtype) * xp.minimum(usable, 4 + 4 * turns**2)).astype(
            np.int32
        )
        ranked = _look_up(guesses.values, pool[take_per_row(order, ranks)])
        parents = xp.where((turns % 4 == 1)[:, None], points, ranked)
        varied = _vary(model, guesses, score, parents, moves.astype(points.dtype))
        points = xp.concatenate([points, varied], axis=1)
    return xp.where(usable[..., None] > 0, guesses.to_data_unit(points), np.nan)


class _Generation(NamedTuple):
    """For each child: its parent, fresh guesses for every element, and which of them it takes."""

    parent: Array
    fresh: Array
    mutated: Array


def _evolve(guesses: _Guesses, score: Scorer, parents: Array) -> Array:
    """Improve the best combinations, of shape (cohorts, parents, p), by mutation and selection."""
    xp, generations = namespace(parents), _plan_generations(guesses.counts)
    if not len(generations.parent) or parents.shape[1] < _PARENTS:
        return parents

    def breed(parents: Array, generation: _Generation) -> tuple[Array, None]:
        inherited = xp.take(parents, generation.parent, axis=1)
        children = xp.where(generation.mutated, generation.fresh, inherited)
        order, _ = _rank(score, _look_up(guesses.values_for_data, children))
        return take_per_row(children, order[:, :_PARENTS]), None

    if xp is not np:
        return jax.lax.scan(breed, parents, generations)[0]
    for index in range(len(generations.parent)):
        parents, _ = breed(parents, tree_index(generations, index))
    return parents


def _vary(model: Model, guesses: _Guesses, score: Scorer, parents: Array, moves: Array) -> Array:
    """Move each of the parents, of shape (cohorts, k, p), by one of its `moves` (k, tries, p).

    That parts the identical components of a mixture, which Newton steps never would. The move is
    the fourth best of the largest, so that it is good but not too like the others. If none of those
    has a likelihood, it is the first of the smaller ones that has.
    """
    xp, parent = namespace(parents), parents[:, :, None]
    tries = xp.where(real_parameters(model), parent * (1 + moves / 3), parent + moves)
    in_data_unit = guesses.to_data_unit(tries.reshape(len(tries), -1, tries.shape[-1]))
    order, finite = _rank(score, in_data_unit.reshape(tries.shape))
    large_so_far = xp.take_along_axis(finite & (_MOVE_SIZES == 1), order, axis=-1).cumsum(axis=-1)
    large_count = large_so_far[..., -1:]
    rank = (large_so_far >= xp.minimum(large_count, 4)).argmax(axis=-1, keepdims=True)
    large_choice = xp.take_along_axis(order, rank, axis=-1)[..., 0]
    choice = xp.where(large_count[..., 0] > 0, large_choice, finite.argmax(axis=-1))
    moved = xp.take_along_axis(tries, choice[..., None, None], axis=2)[:, :, 0]
    return xp.where(finite.any(axis=-1, keepdims=True), moved, parents)


@functools.lru_cache(maxsize=256)
def _combine_guesses(model: Model, counts: tuple[int, ...]) -> np.ndarray:
    """All combinations of guesses, or a random choice. A vector's elements share a guess."""
    owners = [index for index, parameter in enumerate(model.free) for _ in range(parameter.size)]
    owners += [len(model.free)] * model.coefficients
    choices = np.ones(len(model.free) + 1, dtype=int)
    np.maximum.at(choices, owners, counts)
    if math.prod(choices.tolist()) <= _MOST_COMBINATIONS:
        picks = np.indices(tuple(choices)).reshape(len(choices), -1).T
    else:
        generator = np.random.default_rng(0)
        picks = generator.integers(choices, size=(_MOST_COMBINATIONS, len(choices)))
        # Most parameters of a large family are pure numbers, which are the first three guesses.
        is_pure = generator.random(picks.shape) < np.linspace(0, 1, len(picks))[:, None]
        picks = np.where(is_pure, picks % 3, picks)
    first_guess = np.cumsum(counts) - counts
    return (first_guess + picks[:, owners] % counts).astype(np.int32)


@functools.lru_cache(maxsize=256)
def _plan_generations(counts: tuple[int, ...]) -> _Generation:
    """One generation for each element that is guessed, if the pool cannot hold all combinations."""
    guessed, generator = sum(count > 1 for count in counts), np.random.default_rng(1)
    shape = guessed if guessed > 3 else 0, SCORING_BLOCK, len(counts)
    parent = np.broadcast_to(np.arange(SCORING_BLOCK) % _PARENTS, shape[:2])
    fresh = generator.integers(counts, size=shape) + (np.cumsum(counts) - counts)
    # A child changes two elements on average, and each parent also lives on as it is.
    mutated = generator.random(shape) < 2 / len(counts)
    mutated[:, :_PARENTS] = False
    return _Generation(
        parent=parent.astype(np.int32), fresh=fresh.astype(np.int32), mutated=mutated
    )


@functools.lru_cache(maxsize=64)
def _random_moves(count: int, size: int) -> tuple[np.ndarray, np.ndarray]:
    """For each further start, how far down the ranks its parent is, and the moves to try."""
    noise = np.random.default_rng(0).normal(size=(count, len(_MOVE_SIZES), size))
    return np.random.default_rng(2).random(count), _MOVE_SIZES[:, None] * noise
