"""The statistics of several looks: for one real trial, and for batches of simulated ones."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._data import Cohort, Times
from .._inference import Outcome, Spec, analyse, batch_size, choose_period, join_outcomes
from .._models import Basis, ParametricReference, in_basis
from .._protocol import VarianceComponent
from .._runtime import Array, compile_kernel, in_float64, thread_map, to_numpy
from .._simulation import (
    Arm,
    ArmShape,
    Job,
    Runner,
    Scenario,
    ScenarioDraws,
    draw_entry_times,
    make_job,
    parse_procedures,
    splitmix,
)
from .._util import InputError, check_count
from .boundaries import correlation_by_information, correlation_of
from .cox_look import cox_information
from .plan import Plan


class Looks(NamedTuple):
    """By run, and then by look."""

    z: Array
    correlation: Array
    enrolled: Array

    def usable(self) -> "Looks":
        """Without the runs whose fit failed."""
        kept = np.isfinite(self.z).all(axis=1) & np.isfinite(self.correlation).all(axis=(1, 2))
        if not kept.any():
            raise InputError("Every simulated run failed. Use a simpler family or more controls.")
        return Looks(*(values[kept] for values in self))


def correlation_between(outcomes: list[Outcome], w: Any) -> Array:
    """Without an effect: the looks are components of one analysis, against the last's reference.

    A share `w` of the trial's own variance is estimated from its events.
    """
    last = outcomes[-1]
    # A saved look has no patient's residual, and must give what it gave before it was saved.
    parts = [last._replace(contrast=own.contrast._replace(residuals=None)) for own in outcomes]
    counts = join_outcomes(parts, nested=True)
    return correlation_of(last.spec.replace(w=w).components(counts, last.log_ratio())[1])


class _Batch(NamedTuple):
    """Simulated studies. The controls are None unless the test reads their rows."""

    fits: ParametricReference
    controls: Cohort | None
    trials: Cohort
    seeds: Array


@compile_kernel(static=2)
def _analyse(
    shape: ArmShape,
    refitted: bool,
    spec: Spec,
    errors: tuple[VarianceComponent, ...],
    arm: Arm,
    basis: Basis | None,
    w: Array,
    interims: Array,
    batch: _Batch,
) -> tuple[Array, ...]:
    def replicate(
        fit: ParametricReference, control: Cohort | None, trial: Cohort, seed: Array
    ) -> tuple[Array, ...]:
        fit, time, test = fit.with_components(*errors), trial.time, spec
        trial, control = in_basis(trial, basis), control and in_basis(control, basis)
        if spec.method.checks_model and control is not None:
            # Every look counts the period that these controls support for the whole trial.
            test, control = (
                choose_period(spec, fit.with_life_table(control), trial, control),
                None,
            )
        entry = draw_entry_times(shape, arm, seed)
        followed = [trial.times.masked(jnp.maximum(own - entry, 0.0)) for own in interims]
        cuts = [
            trial.replace(times=Times.of(jnp.minimum(time, own)), event=trial.event & (time <= own))
            for own in followed
        ]
        outcomes = [analyse(test, fit, rows, control) for rows in (*cuts, trial)]
        if spec.method.uses_controls:
            information = jnp.stack([cox_information(own) for own in outcomes])
            correlation = correlation_by_information(information)
        else:
            information = jnp.stack([own.counts.expected[0] for own in outcomes])
            correlation = correlation_between(outcomes, w)
        # With nobody at risk yet, there is nothing to test.
        z = jnp.where(information == 0, 0.0, jnp.stack([own.test().z for own in outcomes]))
        enrolled = jnp.stack([jnp.sum(own > 0) for own in (*followed, time)])
        return z + (0 * fit.loglik if refitted else 0.0), correlation, enrolled

    return jax.vmap(replicate, (0 if refitted else None, 0, 0, 0))(*batch)


def _job_without_fits(scenario: Scenario, family: Any, seed: int) -> Job:
    if family is not None:
        raise InputError("The cox test fits no family. Leave out family=.")
    return Job(scenario, (), parse_procedures("two_sample"), check_count("seed", seed, 0))


def simulate_looks(
    plan: Plan,
    family: Any,
    schedules: Sequence[Sequence[float]],
    runs: int,
    seed: int,
    padded: bool = False,
) -> list[Looks]:
    """For each list of interim times, every look of every run, even if it stops. Failure is NaN."""
    (scenario, spec), w = plan.simulated_test(), plan.w_of_correlation
    job = (
        make_job(scenario, family, parse_procedures("corrected_wu"), seed)
        if not spec.method.uses_controls
        else _job_without_fits(scenario, family, seed)
    )
    # The controls that it draws say for themselves what period they cover.
    reads_controls = spec.method.uses_controls or (plan.has_safeguards and spec.t_max is None)
    if spec.method.uses_controls and spec.t_max is None:
        spec = spec.replace(t_max=plan.setting.horizon)
    job = job.with_padding() if padded else job
    runner = Runner(job, batch_size(job.patients, job.cost), accelerated=False)
    draws = runner.draws
    assert isinstance(draws, ScenarioDraws)
    fitter = runner.analyse.fitters[0] if job.families else None
    basis = fitter.basis if fitter else draws.truth.basis
    fixed = (
        draws.shapes[-1],
        fitter is not None,
        spec,
        draws.setting.errors,
        draws.arms[-1],
        basis,
        np.float64(w),
    )

    @in_float64
    def batch(start: int) -> list[Looks]:
        controls, trials = runner.draw(start, runner.batch)
        count = min(runner.batch, runs - start)
        fits = fitter(controls, count) if fitter else draws.truth
        seeds = splitmix(draws.key, np.arange(start, start + runner.batch, dtype=np.uint64))
        studies = _Batch(fits, controls if reads_controls else None, trials, seeds)
        found = [_analyse(*fixed, np.array(own, float), studies) for own in schedules]
        return [Looks(*(x[:count] for x in own)) for own in to_numpy(found)]

    batches = thread_map(batch, range(0, runs, runner.batch))
    return jax.tree.map(lambda *parts: np.concatenate(parts), *batches)
