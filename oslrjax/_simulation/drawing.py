"""Drawing a scenario's cohorts, a batch of runs at a time.

An event time comes by inversion: it is the time at which the patient's cumulative hazard reaches a
standard exponential number. A patient is censored at the analysis, at the cap on follow-up or on
dropping out, whichever comes first. A competing event gets a time of its own in the same way, and
the earlier of the two is seen. Independent times are only a device: they give any pair of
cause-specific hazards, and nothing else can be observed (Tsiatis, 1975).

Each random number is found from its position alone: the scenario's key, the run's index, what the
number is for, and the patient's row. So a run is the same in any batch, on any worker, and with
any padding. The generator is SplitMix64 (Steele, Lea and Flood, 2014), which passes a counter
through a mixing function, in a few instructions that vectorise.
"""

import dataclasses
import functools
import hashlib
import json
from collections.abc import Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import optimization_barrier
from jax.scipy.special import ndtri

from .._data import COMPETING, Cohort, Times
from .._models import (
    Curve,
    Model,
    ParametricReference,
    Sampler,
    check_drawable,
    event_times,
    find_competing_cause,
    guard_reference,
    make_sampler,
    patient_times,
    reference_of,
)
from .._runtime import Array, Scalar, compile_kernel, namespace
from .._special import log_of_normal
from .._util import Note
from .recruitment import Censoring, PatientMix, StepFunction, longest_follow_up, recruitment_curve
from .scenario import Scenario, derive_setting

# A cohort's stream of random numbers is its own offset plus that of their purpose. Checkpoints rely
# on these, as they do on `scenario_key`: a change would change every result for a given seed.
_CONTROL_STREAMS, _TRIAL_STREAMS = 0, 4
_EVENT, _ENTRY, _DROPOUT, _STUDY, _KIND, _COMPETING_EVENT = 0, 1, 2, 3, 8, 9

# A time is kept above this, so that its logarithm and its square are ordinary floats.
_SHORTEST_TIME = 1e-150
_SMALLEST_PADDED_SIZE = 64
# A sampler's table serves hazard ratios down to this, and study effects of up to so many SDs.
_LOWEST_USUAL_RATIO, _MAX_STUDY_SDS = 0.25, 6
# Where a true curve's compiled code is checked, as shares of the longest follow-up.
_CHECKED_TIMES = np.linspace(0.02, 1, 45) ** 2


def splitmix(seed: Array | np.uint64, position: Array | np.uint64) -> Array:
    """Output number `position`, counted from 0, of SplitMix64 with this seed."""
    bits = seed + (position + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return bits ^ (bits >> np.uint64(31))  # type: ignore[return-value]


def draw_uniforms(seed: Array, stream: int, count: int) -> Array:
    """Draw the first `count` numbers of one of a seed's streams, strictly between 0 and 1."""
    positions = namespace(seed).arange(count, dtype=np.uint64) + np.uint64(stream << 32)
    # 52 random bits under the exponent of 1.0 make a float in [1, 2).
    mantissa = splitmix(seed, positions) >> np.uint64(12)
    from_one_to_two = (mantissa | np.uint64(1023 << 52)).view(np.float64)
    return from_one_to_two - (1 - 2.0**-53)


def hash_to_key(*values: object) -> np.uint64:
    """Make a key for random numbers from values that JSON can hold."""
    digest = hashlib.sha256(json.dumps(values).encode()).digest()
    return np.uint64(int.from_bytes(digest[:8], "little"))


def scenario_key(scenario: Scenario, seed: int) -> np.uint64:
    """The key of a scenario's runs. Scenarios that differ in any number are independent."""
    setting = derive_setting(scenario)
    numbers = [scenario.n_control or 0, scenario.n_trial, *np.ravel(setting.ratios)]
    for curve in scenario.curves.values():
        for cause in curve.causes:
            for value in cause.params.values():
                numbers.extend(np.ravel(value))
    for censoring in (setting.controls, setting.trial):
        numbers += [censoring.accrual, censoring.follow_up, censoring.dropout]
        numbers += [censoring.max_follow_up or 0, *np.ravel(censoring.accrual_pattern or ())]
    if setting.effect or scenario.n_studies:
        numbers += [setting.effect.variance if setting.effect else 0, scenario.n_studies or 0]
    numbers += [mix.digest for mix in (scenario.data, setting.control_patients) if mix]
    # Rounded, so that the last bits of a fitted curve do not matter.
    return hash_to_key(seed, [f"{number:.8g}" for number in numbers])


def bootstrap_seed(key: np.uint64, run: int) -> int:
    """The seed of one run's bootstrap. The key's complement keeps it apart from the cohorts'."""
    return int(splitmix(~key, np.array([run], np.uint64))[0])


class PiecewiseLinear(NamedTuple):
    """A function from 0, which jumps by `jumps[k]` at `knots[k]` and then has slope `slopes[k]`."""

    knots: Array
    slopes: Array
    jumps: Array | None = None

    def at(self, points: Array) -> Array:
        value = self.slopes[0] * points
        for k in range(1, len(self.knots)):
            value += (self.slopes[k] - self.slopes[k - 1]) * jnp.maximum(points - self.knots[k], 0)
        if self.jumps is not None:
            value += jnp.where(points[..., None] >= self.knots, self.jumps, 0.0).sum(axis=-1)
        return value


class PatientKinds(NamedTuple):
    """The k kinds of a `PatientMix`, as compiled code takes them.

    Attributes:
        columns: The formulas' own columns.
    """

    cumulative_shares: Array
    columns: Array
    further_columns: Mapping[str, Array]


class CurveByKind(NamedTuple):
    """A true curve with covariates, and those of each kind of patient in its basis."""

    curve: ParametricReference
    covariates: Array


class Arm(NamedTuple):
    """How one cohort is drawn. It holds only arrays, so scenarios of one size share their code.

    Attributes:
        inverse: A table of the true curve's inverse. With covariates it is the curve itself, which
            is then inverted for each patient.
        competing_inverse: The same for any competing event, whose hazard has no ratio.
        to_baseline: From the arm's own Λ to the true curve's Λ at the same time, which undoes the
            hazard ratio. With covariates its knots have shape (steps, kinds).
        entry: From the share that has been recruited to the calendar time.
        analysis_time: The calendar time at which follow-up ends.
        horizon: The longest follow-up.
        patients: If the cohort is padded, how many of its rows are patients.
    """

    inverse: Sampler | CurveByKind
    competing_inverse: Sampler | CurveByKind | None
    kinds: PatientKinds | None
    to_baseline: PiecewiseLinear
    entry: PiecewiseLinear
    analysis_time: Scalar
    horizon: Scalar
    dropout: Scalar | None
    study_sd: Scalar | None
    patients: Scalar | None = None


class ArmShape(NamedTuple):
    """What decides an arm's compiled code.

    Attributes:
        size: Its rows, with any padding.
        streams: The offset of its streams of random numbers.
        studies: Its rows belong to so many studies in turn, each with its own effect.
        models: With covariates, those of the true curves. They decide the compiler's options.
    """

    size: int
    streams: int
    studies: int = 1
    models: tuple[Model, ...] = ()


def _draw_for_rows(shape: ArmShape, seed: Array, purpose: int) -> Array:
    return draw_uniforms(seed, shape.streams + purpose, shape.size)


def _draw_exponentials(shape: ArmShape, seed: Array, purpose: int) -> Array:
    # Without such barriers, XLA repeats all the work before a value for each use after it.
    return -log_of_normal(optimization_barrier(_draw_for_rows(shape, seed, purpose)))


def draw_entry_times(shape: ArmShape, arm: Arm, seed: Array) -> Array:
    """Draw the calendar times at which one run's patients are recruited, shape (size,)."""
    return arm.entry.at(_draw_for_rows(shape, seed, _ENTRY))


def _draw_event_times(shape: ArmShape, arm: Arm, seed: Array, kind: Array | None) -> Array:
    """Draw the times of the events. One beyond the horizon is only known to be beyond it."""
    cumulative = _draw_exponentials(shape, seed, _EVENT)
    if arm.study_sd is not None:
        effects = arm.study_sd * ndtri(draw_uniforms(seed, shape.streams + _STUDY, shape.studies))
        cumulative *= jnp.exp(-effects)[np.arange(shape.size) % shape.studies]
    to_baseline = arm.to_baseline
    if kind is not None:
        to_baseline = to_baseline._replace(knots=to_baseline.knots[:, kind])
    return _invert(arm.inverse, to_baseline.at(cumulative), kind, arm.horizon)


def _invert(
    inverse: Sampler | CurveByKind, cumulative: Array, kind: Array | None, horizon: Scalar
) -> Array:
    """Find the times at which a true curve's Λ reaches these values."""
    if isinstance(inverse, Sampler):
        return optimization_barrier(event_times(inverse, optimization_barrier(cumulative)))
    return patient_times(inverse.curve, cumulative, inverse.covariates[kind], horizon)


def _draw_cohort(shape: ArmShape, arm: Arm, seed: Array) -> Cohort:
    """Draw one run's cohort. A row of padding is censored at time 0."""
    kind, covariates, columns = None, None, {}
    if kinds := arm.kinds:
        kind = jnp.searchsorted(kinds.cumulative_shares[:-1], _draw_for_rows(shape, seed, _KIND))
        covariates = kinds.columns[kind]
        columns = {name: values[kind] for name, values in kinds.further_columns.items()}

    event_time = _draw_event_times(shape, arm, seed, kind)
    follow_up = jnp.minimum(arm.analysis_time - draw_entry_times(shape, arm, seed), arm.horizon)
    if arm.dropout is not None:
        follow_up = jnp.minimum(follow_up, _draw_exponentials(shape, seed, _DROPOUT) / arm.dropout)
    if arm.competing_inverse is not None:
        cumulative = _draw_exponentials(shape, seed, _COMPETING_EVENT)
        competing_time = _invert(arm.competing_inverse, cumulative, kind, arm.horizon)
        follow_up = jnp.minimum(follow_up, competing_time)
    time = optimization_barrier(jnp.maximum(jnp.minimum(event_time, follow_up), _SHORTEST_TIME))

    is_patient = None if arm.patients is None else np.arange(shape.size) < arm.patients

    def happens(at: Array) -> Array:
        return at <= time if is_patient is None else (at <= time) & is_patient

    event = happens(event_time)
    if arm.competing_inverse is not None:
        columns[COMPETING] = happens(competing_time) & ~event
    if is_patient is not None:
        time = jnp.where(is_patient, time, time[0])
    times = Times(value=time, log=log_of_normal(time), positive=is_patient)
    return Cohort(times=times, event=event, covariates=covariates, columns=columns)


@compile_kernel(static=1)
def draw_batch(
    shapes: tuple[ArmShape, ...], arms: tuple[Arm, ...], key: Array, indices: Array
) -> list[Cohort]:
    """Draw each arm's cohorts for the runs of these indices. Columns have shape (runs, size)."""

    def draw_run(seed: Array) -> list[Cohort]:
        return [_draw_cohort(shape, arm, seed) for shape, arm in zip(shapes, arms, strict=True)]

    return jax.vmap(draw_run)(splitmix(key, indices))


@compile_kernel(static=1)
def _draw_entry_batch(
    shapes: tuple[ArmShape, ...], arms: tuple[Arm, ...], key: Array, indices: Array
) -> list[Array]:
    def draw_run(seed: Array) -> list[Array]:
        return [draw_entry_times(shape, arm, seed) for shape, arm in zip(shapes, arms, strict=True)]

    return jax.vmap(draw_run)(splitmix(key, indices))


def padded_size(patients: int) -> int:
    """The power of two to which a cohort is padded, so that many sizes share compiled code."""
    if patients == 0:
        return 0
    return max(_SMALLEST_PADDED_SIZE, 1 << (patients - 1).bit_length())


def _make_arm(
    shape: ArmShape,
    curve: ParametricReference,
    *,
    ratios: StepFunction,
    censoring: Censoring,
    patients: PatientMix | None,
    study_sd: float,
) -> tuple[ArmShape, Arm]:
    """Prepare a cohort whose hazard is the curve's times `ratios`."""
    horizon = longest_follow_up(censoring)
    change_times, levels = np.array(ratios).T
    # A change after the horizon is never seen, and the curve may not reach that far.
    change_times = np.minimum(change_times, 2 * horizon)
    lowest_ratio = min(levels.min() * np.exp(-_MAX_STUDY_SDS * study_sd), _LOWEST_USUAL_RATIO)
    inverse = _prepare_inverse(curve, horizon, lowest_ratio, patients)
    causes, competing_inverse = [curve], None
    if competing := find_competing_cause(curve):
        causes.append(competing.curve)
        competing_inverse = _prepare_inverse(competing.curve, horizon, 1.0, patients)

    if patients is None:
        kinds, baseline_at_changes = None, curve.cumulative(change_times)[0]
    else:
        kinds = PatientKinds(
            cumulative_shares=np.cumsum(patients.shares),
            columns=patients.columns,
            further_columns=dict(patients.further_columns),
        )
        covariates = patients.covariates_for(curve)
        baseline_at_changes = curve.cumulative_on_grid(change_times, covariates)[0]
        shape = shape._replace(models=tuple(cause.model for cause in causes))
    # Within a step, the arm's Λ rises by the hazard ratio times the rise in the curve's.
    rises = (levels[:-1] * np.diff(baseline_at_changes.T)).T
    knots = np.concatenate([0 * baseline_at_changes[:1], np.cumsum(rises, axis=0)])
    return shape, Arm(
        inverse=inverse,
        competing_inverse=competing_inverse,
        kinds=kinds,
        to_baseline=PiecewiseLinear(knots=knots, slopes=1 / levels),
        entry=_invert_recruitment(censoring),
        analysis_time=np.float64(censoring.accrual + censoring.follow_up),
        horizon=np.float64(horizon),
        dropout=np.float64(censoring.dropout) if censoring.dropout else None,
        study_sd=np.float64(study_sd) if study_sd else None,
    )


@functools.lru_cache(maxsize=32)
def _prepare_inverse(
    curve: ParametricReference, horizon: float, lowest_ratio: float, patients: PatientMix | None
) -> Sampler | CurveByKind:
    """Check that times can be drawn from a curve, and tabulate it if it has no covariates."""
    if patients is None:
        check_drawable(curve, horizon)
        return make_sampler(curve, horizon, lowest_ratio)
    covariates = patients.covariates_for(curve)
    check_drawable(curve, horizon, covariates)
    return CurveByKind(curve=curve, covariates=covariates)


def _guard_causes(
    curve: Curve, times: np.ndarray, patients: PatientMix | None
) -> tuple[ParametricReference, list[Note]]:
    """Check the compiled code of a true curve, and of any competing event's, at these times."""

    def guard(reference: ParametricReference) -> tuple[ParametricReference, list[Note]]:
        covariates = None if patients is None else patients.cycle_covariates(reference, len(times))
        return guard_reference(reference, times, covariates)

    reference, notes = guard(reference_of(curve))
    if competing := find_competing_cause(reference):
        guarded, competing_notes = guard(competing.curve)
        notes = notes + competing_notes
        if guarded is not competing.curve:
            components = [
                dataclasses.replace(competing, curve=guarded) if each is competing else each
                for each in reference.variance_components
            ]
            reference = reference.replace(variance_components=tuple(components))
    return reference, notes


def _invert_recruitment(censoring: Censoring) -> PiecewiseLinear:
    """The calendar time by which a share has been recruited. A pause in recruitment is a jump."""
    times, recruited = recruitment_curve(censoring)
    (active,) = np.nonzero(np.diff(recruited))
    pauses = times[active] - np.append(0.0, times[active[:-1] + 1])
    return PiecewiseLinear(
        knots=recruited[active],
        slopes=np.diff(times)[active] / np.diff(recruited)[active],
        jumps=pauses if pauses.any() else None,
    )


class ScenarioDraws:
    """A scenario that is ready to be drawn: its curves are checked, and their inverses tabulated.

    Attributes:
        truth: The controls' true curve, as a reference for the drawn trials.
        notes: What the check of the curves' compiled code found.
        shapes, arms: Those of the controls, if any are drawn, and then the trial's.
    """

    # Continuous times never tie, which makes the two-sample test much quicker.
    may_tie = False

    def __init__(self, scenario: Scenario, seed: int, padded: bool) -> None:
        self.scenario = scenario
        self.key = scenario_key(scenario, seed)
        self.setting = setting = derive_setting(scenario)

        times = setting.horizon * _CHECKED_TIMES
        self._control_curve, notes = _guard_causes(scenario.control, times, scenario.data)
        trial_curve = self._control_curve
        if scenario.trial is not None:
            trial_curve, trial_notes = _guard_causes(scenario.trial, times, None)
            notes = notes + trial_notes
        self.truth = self._control_curve.for_new_trials(setting.mix)
        self.notes = frozenset(notes)

        arms = [self._make_control_arm(scenario.n_control)] if scenario.n_control else []
        arms.append(
            _make_arm(
                ArmShape(size=scenario.n_trial, streams=_TRIAL_STREAMS),
                trial_curve,
                ratios=setting.ratios,
                censoring=setting.trial,
                patients=scenario.data,
                study_sd=setting.study_sd,
            )
        )
        if padded:
            arms = [_pad_arm(shape, arm) for shape, arm in arms]
        self.shapes, self.arms = zip(*arms, strict=True)

    def _make_control_arm(self, size: int) -> tuple[ArmShape, Arm]:
        studies = self.scenario.n_studies
        return _make_arm(
            ArmShape(size=size, streams=_CONTROL_STREAMS, studies=studies or 1),
            self._control_curve,
            ratios=((0.0, 1.0),),
            censoring=self.setting.controls,
            patients=self.setting.control_patients,
            study_sd=self.setting.study_sd if studies else 0.0,
        )

    def __call__(self, indices: np.ndarray, checked: int = 0) -> tuple[Cohort | None, Cohort]:
        """Draw any controls, and the trials, of these runs. Only a generator's need be checked."""
        cohorts = draw_batch(self.shapes, self.arms, self.key, indices)
        return (cohorts[0] if self.scenario.n_control else None), cohorts[-1]

    def draw_entry_times(self, indices: np.ndarray) -> tuple[Array | None, Array]:
        """Draw the calendar times at which the patients of those cohorts were recruited."""
        entries = _draw_entry_batch(self.shapes, self.arms, self.key, indices)
        return (entries[0] if self.scenario.n_control else None), entries[-1]

    def draw_pilot(self, size: int) -> Cohort:
        """Draw one large cohort of controls, which is the same for every seed."""
        shape, arm = self._make_control_arm(size)
        (pilots,) = draw_batch((shape,), (arm,), np.uint64(0), np.zeros(1, np.uint64))
        return jax.tree.map(lambda column: np.asarray(column)[0], pilots)

    def draw_validation_sample(self, runs: int) -> Cohort:
        """Draw the controls of so many runs, which are the same for every seed and every trial."""
        indices = np.arange(runs, dtype=np.uint64)
        return draw_batch(self.shapes, self.arms, np.uint64(1), indices)[0]


def _pad_arm(shape: ArmShape, arm: Arm) -> tuple[ArmShape, Arm]:
    """A patient's random numbers depend on their row alone, so the cohort stays the same."""
    return shape._replace(size=padded_size(shape.size)), arm._replace(patients=np.int64(shape.size))
