"""The statistics of several looks: for one real trial, and for batches of simulated ones."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._base.errors import InputError
from .._family.model import Rows, Times
from .._family.reference import Basis, Reference, in_basis
from .._family.uncertainty import Source
from .._inference.batch import batch_size
from .._inference.method import Spec
from .._inference.outcome import Outcome, analyse, together
from .._runtime.arrays import Array, in_float64, to_numpy
from .._runtime.compile import compiled
from .._runtime.threads import thread_map
from .._simulation.drawing import Arm, Draws, Shape, entry_times
from .._simulation.job import Runner, labelled_procedures, make_job
from .._simulation.randomness import splitmix
from .._simulation.scenario import Scenario
from .boundaries import correlation_of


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
    counts = together(parts, nested=True)
    return correlation_of(last.spec.replace(w=w).components(counts, last.log_ratio())[1])


@compiled(static=2)
def _analyse(
    shape: Shape,
    refitted: bool,
    spec: Spec,
    errors: tuple[Source, ...],
    arm: Arm,
    basis: Basis | None,
    w: Array,
    interims: Array,
    fits: Reference,
    trials: Rows,
    seeds: Array,
) -> tuple[Array, ...]:
    def replicate(fit: Reference, trial: Rows, seed: Array) -> tuple[Array, ...]:
        fit, time = fit.with_errors(*errors), trial.time.actual
        entry = entry_times(shape, arm, seed)
        followed = [trial.time.masked(jnp.maximum(own - entry, 0.0)) for own in interims]
        cuts = [
            trial._replace(time=Times.of(jnp.minimum(time, own)), event=trial.event & (time <= own))
            for own in followed
        ]
        outcomes = [analyse(spec, fit, in_basis(rows, basis)) for rows in (*cuts, trial)]
        # With nobody at risk yet, O and E are both 0.
        z = [jnp.where(own.counts.expected[0] == 0, 0.0, own.tested().z) for own in outcomes]
        return (
            jnp.stack(z) + (0 * fit.loglik if refitted else 0.0),
            correlation_between(outcomes, w),
            jnp.stack([jnp.sum(own > 0) for own in (*followed, time)]),
        )

    return jax.vmap(replicate, (0 if refitted else None, 0, 0))(fits, trials, seeds)


def simulate_looks(
    scenario: Scenario,
    family: Any,
    schedules: Sequence[Sequence[float]],
    spec: Spec,
    w: float,
    runs: int,
    seed: int,
    padded: bool = False,
) -> list[Looks]:
    """For each list of interim times, every look of every run, even if it stops. Failure is NaN."""
    job = make_job(scenario, family, labelled_procedures("corrected_wu"), seed)
    job = job.sharing_code() if padded else job
    runner = Runner(job, batch_size(job.patients, job.cost), accelerated=False)
    draws = runner.draws
    assert isinstance(draws, Draws)
    fitter = runner.analyse.fitters[0] if job.families else None
    basis = fitter.basis if fitter else draws.truth.origin.basis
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
        found = [_analyse(*fixed, np.array(own, float), fits, trials, seeds) for own in schedules]
        return [Looks(*(x[:count] for x in own)) for own in to_numpy(found)]

    batches = thread_map(batch, range(0, runs, runner.batch))
    return jax.tree.map(lambda *parts: np.concatenate(parts), *batches)
