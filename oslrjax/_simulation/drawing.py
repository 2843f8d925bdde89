"""Drawing a scenario's cohorts, a batch of replicates at a time."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._family.curve import reference_of
from .._family.model import Rows, Times
from .._family.reference import Reference
from .._family.sampler import Sampler, check_drawable, event_times, make_sampler
from .._family.soundness import guarded_at
from .._runtime.arrays import Array, Scalar
from .._runtime.compile import compiled
from ..special._logarithm import log_of_normal
from .randomness import key_for, splitmix, uniforms
from .scenario import Censoring, Scenario, Steps

_EVENT, _ENTRY, _DROPOUT = range(3)


class Polyline(NamedTuple):
    """From the origin, a function that has slope `slopes[k]` after a jump at `corners[k]`."""

    corners: Array
    slopes: Array
    jumps: Array | None = None

    def at(self, x: Array) -> Array:
        value = self.slopes[0] * x
        for k in range(1, len(self.corners)):
            value += (self.slopes[k] - self.slopes[k - 1]) * jnp.maximum(x - self.corners[k], 0.0)
        if self.jumps is not None:
            value += jnp.sum(jnp.where(x[..., None] >= self.corners, self.jumps, 0.0), axis=-1)
        return value


class Arm(NamedTuple):
    """One cohort as arrays, so that scenarios of one size share compiled code."""

    sampler: Sampler
    baseline: Polyline  # from the arm's own Λ to that of the sampler's curve
    entry: Polyline  # from the share recruited to calendar time
    closing: Scalar
    horizon: Scalar
    dropout: Scalar | None
    # How many of the rows are patients, if not all. The others are censored at time 0.
    patients: Scalar | None = None


class Shape(NamedTuple):
    """What decides an arm's compiled code."""

    size: int
    stream: int


def _uniforms(shape: Shape, seed: Array, purpose: int) -> Array:
    return uniforms(seed, 4 * shape.stream + purpose, shape.size)


def entry_times(shape: Shape, arm: Arm, seed: Array) -> Array:
    """The calendar times at which a replicate's patients are recruited."""
    return arm.entry.at(_uniforms(shape, seed, _ENTRY))


def _draw_arm(shape: Shape, arm: Arm, seed: Array) -> Rows:
    def exponential(purpose: int) -> Array:
        return -log_of_normal(_uniforms(shape, seed, purpose))

    # Without the barriers, XLA repeats all the work before each of them for each use after it.
    cumulative = jax.lax.optimization_barrier(arm.baseline.at(exponential(_EVENT)))
    event = jax.lax.optimization_barrier(event_times(arm.sampler, cumulative))
    censoring = jnp.minimum(arm.closing - entry_times(shape, arm, seed), arm.horizon)
    if arm.dropout is not None:
        censoring = jnp.minimum(censoring, exponential(_DROPOUT) / arm.dropout)
    time = jnp.maximum(jnp.minimum(event, censoring), 1e-150)
    if arm.patients is None:
        return Rows(Times(time, log_of_normal(time), None), event <= censoring)
    real = np.arange(shape.size) < arm.patients
    time = jnp.where(real, time, time[0])
    return Rows(Times(time, log_of_normal(time), real), real & (event <= censoring))


@compiled(static=1)
def draw_batch(
    shapes: tuple[Shape, ...], arms: tuple[Arm, ...], key: Array, indices: Array
) -> list[Rows]:
    def draw(seed: Array) -> list[Rows]:
        return [_draw_arm(shape, arm, seed) for shape, arm in zip(shapes, arms, strict=True)]

    return jax.vmap(draw)(splitmix(key, indices))


@functools.lru_cache(maxsize=32)
def _sampler(curve: Reference, horizon: float, lowest_ratio: float) -> Sampler:
    check_drawable(curve, horizon)
    return make_sampler(curve, horizon, lowest_ratio)


def make_arm(
    curve: Reference, ratios: Steps, censoring: Censoring, size: int, stream: int
) -> tuple[Shape, Arm]:
    starts, levels = np.array(ratios).T
    horizon = censoring._horizon
    sampler = _sampler(curve, horizon, min(levels.min(), 0.25))
    at_changes = curve.cumulative(np.minimum(starts, 2 * horizon))[0]
    baseline = Polyline(np.append(0.0, np.cumsum(levels[:-1] * np.diff(at_changes))), 1 / levels)
    times, recruited = censoring._recruitment
    # A pause in recruitment is a jump in the calendar time of entry.
    (open_,) = np.nonzero(np.diff(recruited))
    pauses = times[open_] - np.append(0.0, times[open_[:-1] + 1])
    slopes = np.diff(times)[open_] / np.diff(recruited)[open_]
    arm = Arm(
        sampler,
        baseline,
        Polyline(recruited[open_], slopes, pauses if pauses.any() else None),
        np.float64(censoring.accrual + censoring.follow_up),
        np.float64(horizon),
        np.float64(censoring.dropout) if censoring.dropout else None,
    )
    return Shape(size, stream), arm


def room_for(patients: int) -> int:
    return patients and max(64, 1 << (patients - 1).bit_length())


def _padded(shape: Shape, arm: Arm) -> tuple[Shape, Arm]:
    """A patient's random numbers depend on their position alone, so the cohort stays the same."""
    return shape._replace(size=room_for(shape.size)), arm._replace(patients=np.int64(shape.size))


class Draws:
    """A scenario made ready to draw: its curves guarded, and its samplers built."""

    may_tie = False

    def __init__(self, scenario: Scenario, seed: int, padded: bool) -> None:
        self.scenario, self.key = scenario, scenario_key(scenario, seed)
        times = scenario._horizon * np.linspace(0.02, 1, 45) ** 2
        self.truth, notes = guarded_at(reference_of(scenario.control), times)
        trial, more = (
            guarded_at(reference_of(scenario.trial), times) if scenario.trial else (self.truth, [])
        )
        self.notes = frozenset(notes + more)
        controls = [self._controls(scenario.n_control)] if scenario.n_control else []
        own = make_arm(trial, scenario._ratio_steps, scenario._trial_censoring, scenario.n_trial, 1)
        arms = [_padded(*arm) if padded else arm for arm in (*controls, own)]
        self.shapes, self.arms = zip(*arms, strict=True)

    def _controls(self, size: int) -> tuple[Shape, Arm]:
        return make_arm(self.truth, ((0.0, 1.0),), self.scenario._control_censoring, size, 0)

    def __call__(self, indices: np.ndarray) -> tuple[Rows | None, Rows]:
        *controls, trials = draw_batch(self.shapes, self.arms, self.key, indices)
        return (controls[0] if controls else None), trials

    def pilot(self, size: int) -> Rows:
        """One large cohort of controls, the same for every seed."""
        shape, arm = self._controls(size)
        (drawn,) = draw_batch((shape,), (arm,), np.uint64(0), np.zeros(1, np.uint64))
        return jax.tree.map(lambda column: np.asarray(column)[0], drawn)


def scenario_key(scenario: Scenario, seed: int) -> np.uint64:
    """A key of the scenario's numbers, so that scenarios that differ in one are independent.

    Checkpoints rely on it: a change here changes every result for a given seed.
    """
    numbers = [scenario.n_control or 0, scenario.n_trial, *np.ravel(scenario._ratio_steps)]
    for curve in (scenario.control, scenario.trial):
        for value in curve.params.values() if curve else ():
            numbers.extend(np.ravel(value))
    for own in (scenario._control_censoring, scenario._trial_censoring):
        numbers += [own.accrual, own.follow_up, own.dropout, own.max_follow_up or 0]
        numbers.extend(np.ravel(own.accrual_pattern or ()))
    # Rounded, so that the last bits of a fitted curve do not matter.
    return key_for(seed, [f"{number:.8g}" for number in numbers])
