"""Simulating a plan: the rejection rate of one analysis, or the statistics of several looks.

The simulation engine draws the cohorts and fits the controls. A trial with looks is drawn once, in
all its follow-up, and is then cut at the calendar time of each look, as its real data would be.
"""

import dataclasses
import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._data import Cohort, Times
from .._inference import ALTERNATIVES, Outcome, Spec, Statistic, analyse, batch_size, choose_period
from .._models import Basis, Family, ParametricReference, in_basis
from .._optimize import tree_index
from .._protocol import Contrast, VarianceComponent
from .._runtime import Array, compile_kernel, in_float64, thread_map, to_numpy
from .._simulation import (
    Arm,
    ArmShape,
    Job,
    Runner,
    Scenario,
    ScenarioDraws,
    derive_setting,
    draw_entry_times,
    make_job,
    parse_procedures,
    run_jobs,
    splitmix,
)
from .._util import InputError, check_count, option
from .boundaries import canonical_correlation
from .look_summary import correlate_contrasts, cox_information, null_contrast
from .milestone_plan import PublishedFigurePlan, suggest_shape
from .plan import Plan

if TYPE_CHECKING:
    import pandas as pd

# As `oj.simulate` takes them.
Procedures = Any
Families = Family | Sequence[Family] | None

MAX_RUNS = 10**7
# For simulations that set bounds: seeds that a user's own check will not have.
SEARCH_SEED, CALIBRATION_SEED = 2**52 + 1, 2**52 + 2
# A simulation counts the rejections at these levels in constant memory. Others need every Z.
_COUNTED_LEVELS = (0.005, 0.01, 0.025, 0.05, 0.1, 0.2)
# A trial that waits for a count of events ends at this many times its planned duration at most.
_LONGEST_WAIT = 2


def simulate_rates(
    plan: Plan,
    *,
    procedures: Procedures,
    family: Families,
    runs: int,
    seed: int,
    one_of_many: bool = False,
) -> "pd.DataFrame":
    """The rejection rate of each procedure, or of the plan's test, in a single analysis.

    If the simulation is `one_of_many` at nearby sizes, they share their compiled code.
    """
    if isinstance(plan, PublishedFigurePlan):
        if procedures is not None or family is not None:
            raise InputError(
                f"Another procedure or family needs the controls' curve. {suggest_shape()}"
            )
        return _simulate_against_figure(plan, runs, seed)

    def apply_margin(procedure: Spec) -> dict[str, float]:
        """The design's margin goes into every test that does not set its own."""
        if procedure.reference == "controls":
            if plan.null_ratio != 1:
                raise InputError(
                    f"The two-sample test takes no {option('null_ratio')}. Leave it out."
                )
            return {}
        if procedures is None:
            return {}
        margin = plan.null_ratio if procedure.null_ratio == 1 else procedure.null_ratio
        return {"null_ratio": margin * plan.typical_ratio}

    scenario, spec = plan.simulation_test()
    label = "corrected" if plan.method == "asymptotic" else plan.method
    # The job has the variation between studies.
    planned_test = ((label, spec.replace(between_study_sd=None)),)
    job = make_job(scenario, family, parse_procedures(procedures) or planned_test, seed)
    job = dataclasses.replace(
        job.with_options(apply_margin), errors=plan.setting.errors, quiet=True
    )
    if one_of_many and job.is_short(check_count("runs", runs)):
        job = job.with_padding()
    keeps_z = plan.alpha not in _COUNTED_LEVELS
    simulation = run_jobs([job], runs, keep_statistics=keeps_z, is_grid=False)
    return simulation.rates(plan.alpha, plan.alternative)


def _simulate_against_figure(plan: PublishedFigurePlan, runs: int, seed: int) -> "pd.DataFrame":
    import pandas as pd

    z = plan.simulate_z(check_count("runs", runs, 1, MAX_RUNS), check_count("seed", seed, 0))
    pvalues = Statistic(z[np.isfinite(z)]).tails()[:, ALTERNATIVES.index(plan.alternative)]
    rate = np.mean(pvalues <= plan.alpha)
    row = {
        "procedure": plan.method,
        "rate": rate,
        "mc_se": np.sqrt(rate * (1 - rate) / len(pvalues)),
        "failed": runs - len(pvalues),
    }
    return pd.DataFrame([row])


class SimulatedLooks(NamedTuple):
    """Every look of every run, even if the trial would have stopped. A failure is NaN.

    Attributes:
        z, enrolled, times: Shape (runs, looks).
        correlation: As each run's data show it, shape (runs, looks, looks).
    """

    z: Array
    correlation: Array
    enrolled: Array
    times: Array

    def with_interim(self, index: int) -> "SimulatedLooks":
        """Only this look and the last."""
        kept = [index, -1]
        return SimulatedLooks(
            z=self.z[:, kept],
            correlation=self.correlation[:, kept][:, :, kept],
            enrolled=self.enrolled[:, kept],
            times=self.times[:, kept],
        )

    def drop_failures(self) -> "SimulatedLooks":
        is_usable = np.isfinite(self.z).all(axis=1) & np.isfinite(self.correlation).all(axis=(1, 2))
        if not is_usable.any():
            raise InputError("Every simulated run failed. Use a simpler family or more controls.")
        if is_usable.all():
            return self
        return SimulatedLooks._make(values[is_usable] for values in self)


class _Timing(NamedTuple):
    """When the looks take place: at the calendar `times`, or else at `event_counts`.

    Attributes:
        times: The last is the planned end.
        period: The times since entry in which an event counts towards `event_counts`.
    """

    times: Array
    event_counts: Array | None
    period: Array


class _Batch(NamedTuple):
    """Simulated studies. The controls are None unless the test reads their rows."""

    fits: ParametricReference
    controls: Cohort | None
    trials: Cohort
    seeds: Array


def simulate_looks(
    plan: Plan,
    times: Sequence[float],
    *,
    runs: int,
    seed: int,
    event_counts: Sequence[int] | None = None,
    w: float = 0.0,
    family: Family | None = None,
    one_of_many: bool = False,
) -> SimulatedLooks:
    """Analyse each run at these calendar times, of which the last is the plan's end.

    With `event_counts`, the looks take place when a run reaches those instead. `w` is that of
    `Boundaries`.
    """
    scenario, spec = plan.simulation_test()
    if event_counts is not None:
        scenario, spec = _extend_follow_up(plan, scenario, spec)
    if not spec.method.uses_controls:
        job = make_job(scenario, family, parse_procedures("corrected_wu"), seed)
    elif family is None:
        job = Job(scenario, (), parse_procedures("two_sample"), check_count("seed", seed, 0))
    else:
        raise InputError(f"The cox test fits no family. Leave out {option('family')}.")
    # The controls that it draws say for themselves what period they cover.
    reads_controls = spec.method.uses_controls or (plan.has_safeguards and spec.t_max is None)
    if spec.method.uses_controls and spec.t_max is None:
        spec = spec.replace(t_max=derive_setting(scenario).horizon)
    if one_of_many:
        job = job.with_padding()
    runner = Runner(job, batch_size(job.patients, job.cost), accelerated=False)
    draws = runner.draws
    assert isinstance(draws, ScenarioDraws)
    fitter = runner.analyser.fitters[0] if job.families else None
    timing = _Timing(
        times=np.array(times, float),
        event_counts=None if event_counts is None else np.array(event_counts),
        period=np.array(plan.counted_period),
    )

    @in_float64
    def simulate_batch(start: int) -> SimulatedLooks:
        controls, trials = runner.draw(start, runner.batch)
        count = min(runner.batch, runs - start)
        batch = _Batch(
            fits=fitter(controls, count) if fitter and controls else draws.truth,
            controls=controls if reads_controls else None,
            trials=trials,
            seeds=splitmix(draws.key, np.arange(start, start + runner.batch, dtype=np.uint64)),
        )
        looks = _analyse_looks(
            draws.shapes[-1],
            fitter is not None,
            spec,
            draws.setting.errors,
            draws.arms[-1],
            fitter.basis if fitter else draws.truth.basis,
            np.float64(w),
            timing,
            batch,
        )
        return SimulatedLooks._make(values[:count] for values in to_numpy(looks))

    batches = thread_map(simulate_batch, range(0, runs, runner.batch))
    return jax.tree.map(lambda *parts: np.concatenate(parts), *batches)


def count_affordable_runs(plan: Plan) -> int:
    """For setting bounds: 400,000, or as few as 50,000 where a run costs more."""
    scenario = plan.null.simulation_scenario()
    # The cox test fits no curve, but sorts the patients at every look.
    is_cox = plan.requested.method.uses_controls
    parameters = 4 if is_cox else plan.curve.theta.size
    cost = (scenario.n_trial + (scenario.n_control or 0)) * np.clip(parameters**2 / 4, 1, 8)
    return 10_000 * int(np.clip(12_000 / cost, 5, 40))


def _extend_follow_up(plan: Plan, scenario: Scenario, spec: Spec) -> tuple[Scenario, Spec]:
    """Follow the trial, and not its controls, for long enough to reach a late count of events."""
    follow_up = _LONGEST_WAIT * plan.end - scenario.accrual
    controls = None if scenario.n_control is None else derive_setting(scenario).controls
    extended = dataclasses.replace(scenario, follow_up=follow_up, control_censoring=controls)
    if spec.t_max is not None:
        longest = scenario.max_follow_up or math.inf
        spec = spec.replace(t_max=min(plan.counted_period[1], longest, _LONGEST_WAIT * plan.end))
    return extended, spec


@compile_kernel(static=2)
def _analyse_looks(
    shape: ArmShape,
    is_refitted: bool,
    spec: Spec,
    errors: tuple[VarianceComponent, ...],
    arm: Arm,
    basis: Basis | None,
    w: Array,
    timing: _Timing,
    batch: _Batch,
) -> SimulatedLooks:
    def analyse_run(
        fit: ParametricReference, controls: Cohort | None, trial: Cohort, seed: Array
    ) -> SimulatedLooks:
        fit, trial = fit.with_components(*errors), in_basis(trial, basis)
        controls = None if controls is None else in_basis(controls, basis)
        entry = draw_entry_times(shape, arm, seed)
        times, as_planned, last_cut = timing.times, trial, trial
        if timing.event_counts is not None:
            times = _find_event_times(trial, entry, timing)
            as_planned = _cut_data(trial, entry, timing.times[-1])
            last_cut = _cut_data(trial, entry, times[-1])
        test = spec
        if spec.method.checks_model and controls is not None:
            # Every look counts the period that these controls support for the whole trial.
            test = choose_period(spec, fit.with_life_table(controls), as_planned, controls)
            controls = None

        def summarise(outcome: Outcome) -> tuple[Array, Array, Contrast | None]:
            """Z, a measure of the information, and what else the correlation needs."""
            if spec.method.uses_controls:
                return outcome.test().z, cox_information(outcome), None
            contrast = null_contrast(outcome)
            return outcome.test().z, contrast.by_exposure[0, 0], contrast

        def analyse_interim(calendar: Array) -> tuple[Array, Array, Contrast | None]:
            return summarise(analyse(test, fit, _cut_data(trial, entry, calendar), controls))

        # All the interim looks are one mapped analysis, which is compiled once.
        final, interims = analyse(test, fit, last_cut, controls), []
        if len(times) > 1:
            mapped = jax.vmap(analyse_interim)(times[:-1])
            interims = [tree_index(mapped, k) for k in range(len(times) - 1)]
        each_z, each_information, contrasts = zip(*interims, summarise(final), strict=True)
        information = jnp.stack(each_information)
        if spec.method.uses_controls:
            correlation = canonical_correlation(information)
        else:
            correlation = correlate_contrasts(contrasts, final, w)
        # With nobody at risk yet, there is nothing to test.
        z = jnp.where(information == 0, 0.0, jnp.stack(each_z))
        if is_refitted:
            z = jnp.where(jnp.isfinite(fit.loglik), z, jnp.nan)
        has_entered = entry < times[:, None]
        enrolled = jnp.sum(has_entered & (trial.time > 0), axis=1)
        return SimulatedLooks(z=z, correlation=correlation, enrolled=enrolled, times=times)

    return jax.vmap(analyse_run, (0 if is_refitted else None, 0, 0, 0))(*batch)


def _cut_data(trial: Cohort, entry: Array, calendar: Array) -> Cohort:
    """The trial's data at this calendar time. Whoever has yet to enter has a time of 0."""
    followed = jnp.maximum(calendar - entry, 0.0)
    return trial.replace(
        times=Times.of(jnp.minimum(trial.time, followed)),
        event=trial.event & (entry + trial.time <= calendar),
    )


def _find_event_times(trial: Cohort, entry: Array, timing: _Timing) -> Array:
    """The calendar time of each look's event, or the longest wait if that never comes."""
    assert timing.event_counts is not None
    first, last = timing.period
    is_counted = trial.event & (trial.time > first) & (trial.time <= last)
    latest = _LONGEST_WAIT * timing.times[-1]
    return jnp.sort(jnp.where(is_counted, entry + trial.time, latest))[timing.event_counts - 1]
