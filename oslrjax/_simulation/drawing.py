"""Drawing a scenario's cohorts, a batch of replicates at a time."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtri

from .._data import Cohort, Times
from .._models import (
    Model,
    ParametricReference,
    Sampler,
    check_drawable,
    event_times,
    guard_reference,
    make_sampler,
    patient_times,
    reference_of,
)
from .._runtime import Array, Scalar, compile_kernel
from .._special import log_of_normal
from .censoring import Censoring, Steps, horizon_of, recruitment_of
from .patients import Patients
from .randomness import key_for, splitmix, uniforms
from .scenario import Scenario, setting_of

_EVENT, _ENTRY, _DROPOUT, _STUDY, _PATIENT = 0, 1, 2, 3, 8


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


class Mix(NamedTuple):
    """A curve with covariates, and the kinds of patient that are drawn."""

    curve: ParametricReference
    columns: Array
    seen: Array  # the columns in the curve's basis
    shares: Array  # cumulative


class Arm(NamedTuple):
    """One cohort as arrays, so that scenarios of one size share compiled code."""

    sampler: Sampler | Mix
    # From the arm's own Λ to that of the sampler's curve. For a mix, it has corners for each kind.
    baseline: Polyline
    entry: Polyline  # from the share recruited to calendar time
    closing: Scalar
    horizon: Scalar
    dropout: Scalar | None
    # How many of the rows are patients, if not all. The others are censored at time 0.
    patients: Scalar | None = None
    study_sd: Scalar | None = None


class Shape(NamedTuple):
    """What decides an arm's compiled code."""

    size: int
    stream: int
    studies: int = 1
    # Of a mix, whose code decides how the drawing may be compiled.
    model: Model | None = None


def _uniforms(shape: Shape, seed: Array, purpose: int) -> Array:
    return uniforms(seed, 4 * shape.stream + purpose, shape.size)


def entry_times(shape: Shape, arm: Arm, seed: Array) -> Array:
    """The calendar times at which a replicate's patients are recruited."""
    return arm.entry.at(_uniforms(shape, seed, _ENTRY))


def _draw_arm(shape: Shape, arm: Arm, seed: Array) -> Cohort:
    def exponential(purpose: int) -> Array:
        return -log_of_normal(_uniforms(shape, seed, purpose))

    cumulative, columns = exponential(_EVENT), None
    if arm.study_sd is not None:
        effects = arm.study_sd * ndtri(_uniforms(shape._replace(size=shape.studies), seed, _STUDY))
        cumulative *= jnp.exp(-effects)[np.arange(shape.size) % shape.studies]
    if isinstance(mix := arm.sampler, Mix):
        kind = jnp.searchsorted(mix.shares[:-1], _uniforms(shape, seed, _PATIENT))
        cumulative = arm.baseline._replace(corners=arm.baseline.corners[:, kind]).at(cumulative)
        event = patient_times(mix.curve, cumulative, mix.seen[kind], arm.horizon)
        columns = mix.columns[kind]
    else:
        # Without the barriers, XLA repeats all the work before each of them for each use after it.
        cumulative = jax.lax.optimization_barrier(arm.baseline.at(cumulative))
        event = jax.lax.optimization_barrier(event_times(mix, cumulative))
    censoring = jnp.minimum(arm.closing - entry_times(shape, arm, seed), arm.horizon)
    if arm.dropout is not None:
        censoring = jnp.minimum(censoring, exponential(_DROPOUT) / arm.dropout)
    time = jnp.maximum(jnp.minimum(event, censoring), 1e-150)
    if arm.patients is None:
        return Cohort(
            Times(time, log_of_normal(time), None), event <= censoring, covariates=columns
        )
    real = np.arange(shape.size) < arm.patients
    time = jnp.where(real, time, time[0])
    return Cohort(
        Times(time, log_of_normal(time), real), real & (event <= censoring), covariates=columns
    )


@compile_kernel(static=1)
def draw_batch(
    shapes: tuple[Shape, ...], arms: tuple[Arm, ...], key: Array, indices: Array
) -> list[Cohort]:
    def draw(seed: Array) -> list[Cohort]:
        return [_draw_arm(shape, arm, seed) for shape, arm in zip(shapes, arms, strict=True)]

    return jax.vmap(draw)(splitmix(key, indices))


@compile_kernel(static=1)
def _entry_batch(
    shapes: tuple[Shape, ...], arms: tuple[Arm, ...], key: Array, indices: Array
) -> list[Array]:
    each = [functools.partial(entry_times, *own) for own in zip(shapes, arms, strict=True)]
    return [jax.vmap(own)(splitmix(key, indices)) for own in each]


@functools.lru_cache(maxsize=32)
def _sampler(curve: ParametricReference, horizon: float, lowest_ratio: float) -> Sampler:
    check_drawable(curve, horizon)
    return make_sampler(curve, horizon, lowest_ratio)


@functools.lru_cache(maxsize=32)
def _mix(curve: ParametricReference, horizon: float, patients: Patients) -> Mix:
    check_drawable(curve, horizon, seen := patients.seen_by(curve))
    return Mix(curve, patients.columns, seen, np.cumsum(patients.shares))


def make_arm(
    curve: ParametricReference,
    ratios: Steps,
    censoring: Censoring,
    shape: Shape,
    patients: Patients | None,
    study_sd: float,
) -> tuple[Shape, Arm]:
    starts, levels = np.array(ratios).T
    horizon = horizon_of(censoring)
    starts = np.minimum(starts, 2 * horizon)
    sampler: Sampler | Mix
    if patients is None:
        sampler = _sampler(curve, horizon, min(levels.min() * np.exp(-6 * study_sd), 0.25))
        at_changes = curve.cumulative(starts)[0]
    else:
        sampler, shape = _mix(curve, horizon, patients), shape._replace(model=curve.model)
        at_changes = curve.cumulative_on_grid(starts, sampler.seen)[0]
    rises = (levels[:-1] * np.diff(at_changes.T)).T
    baseline = Polyline(np.concatenate([0 * at_changes[:1], np.cumsum(rises, axis=0)]), 1 / levels)
    times, recruited = recruitment_of(censoring)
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
        study_sd=np.float64(study_sd) if study_sd else None,
    )
    return shape, arm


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
        self.setting = setting = setting_of(scenario)
        times = setting.horizon * np.linspace(0.02, 1, 45) ** 2
        curve, patients = reference_of(scenario.control), scenario.data
        some = (
            None
            if patients is None
            else patients.seen_by(curve)[np.arange(45) % len(patients.shares)]
        )
        self._curve, notes = guard_reference(curve, times, some)
        self.truth = self._curve.for_new_trials(setting.mix)
        trial, more = (
            guard_reference(reference_of(scenario.trial), times)
            if scenario.trial
            else (self._curve, [])
        )
        self.notes = frozenset(notes + more)
        controls = [self._controls(scenario.n_control)] if scenario.n_control else []
        observed = setting.ratios, setting.trial
        own = make_arm(trial, *observed, Shape(scenario.n_trial, 1), patients, setting.study_sd)
        arms = [_padded(*arm) if padded else arm for arm in (*controls, own)]
        self.shapes, self.arms = zip(*arms, strict=True)

    def _controls(self, size: int) -> tuple[Shape, Arm]:
        studies, own = self.scenario.n_studies, self.setting
        shape, sd = Shape(size, 0, studies or 1), own.study_sd if studies else 0.0
        return make_arm(self._curve, ((0.0, 1.0),), own.controls, shape, own.control_patients, sd)

    def entries(self, indices: np.ndarray) -> tuple[Array | None, Array]:
        *controls, trials = _entry_batch(self.shapes, self.arms, self.key, indices)
        return (controls[0] if controls else None), trials

    def __call__(self, indices: np.ndarray, checked: int = 0) -> tuple[Cohort | None, Cohort]:
        *controls, trials = draw_batch(self.shapes, self.arms, self.key, indices)
        return (controls[0] if controls else None), trials

    def pilot(self, size: int) -> Cohort:
        """One large cohort of controls, the same for every seed."""
        shape, arm = self._controls(size)
        (drawn,) = draw_batch((shape,), (arm,), np.uint64(0), np.zeros(1, np.uint64))
        return jax.tree.map(lambda column: np.asarray(column)[0], drawn)


def scenario_key(scenario: Scenario, seed: int) -> np.uint64:
    """A key of the scenario's numbers, so that scenarios that differ in one are independent.

    Checkpoints rely on it: a change here changes every result for a given seed.
    """
    setting = setting_of(scenario)
    numbers = [scenario.n_control or 0, scenario.n_trial, *np.ravel(setting.ratios)]
    for curve in (scenario.control, scenario.trial):
        for value in curve.params.values() if curve else ():
            numbers.extend(np.ravel(value))
    for own in (setting.controls, setting.trial):
        numbers += [own.accrual, own.follow_up, own.dropout, own.max_follow_up or 0]
        numbers.extend(np.ravel(own.accrual_pattern or ()))
    if setting.effect or scenario.n_studies:
        numbers += [(setting.effect or (0,))[0], scenario.n_studies or 0]
    numbers += [own.digest for own in (scenario.data, setting.control_patients) if own]
    # Rounded, so that the last bits of a fitted curve do not matter.
    return key_for(seed, [f"{number:.8g}" for number in numbers])
