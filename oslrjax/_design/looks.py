"""The statistics of both looks: for one real trial, and for batches of simulated ones."""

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
from .._runtime.arrays import Array, in_float64, namespace, to_numpy
from .._runtime.compile import compiled
from .._runtime.threads import thread_map
from .._simulation.drawing import Arm, Draws, Shape, entry_times
from .._simulation.job import Runner, labelled_procedures, make_job
from .._simulation.randomness import splitmix
from .._simulation.scenario import Scenario


class Looks(NamedTuple):
    first: Array
    last: Array
    correlation: Array
    enrolled: Array  # by the interim

    def usable(self) -> "Looks":
        """Without the runs whose fit failed."""
        kept = np.isfinite(self).all(axis=0)
        if not kept.any():
            raise InputError("Every simulated run failed. Use a simpler family or more controls.")
        return Looks(*(values[kept] for values in self))


def both_looks(early: Outcome, late: Outcome) -> tuple[Array, Array, Array]:
    """Z₁, Z₂ and their correlation without an effect: the looks are components of one analysis."""
    covariance = late.spec.components(together([early, late], nested=True), late.log_ratio())[1]
    xp = namespace(covariance)
    correlation = xp.clip(covariance[0, 1] / xp.sqrt(covariance.diagonal().prod()), -1, 1)
    # With nobody at risk by the interim, O and E are both 0.
    first, correlation = (
        xp.where(covariance[0, 0] == 0, 0.0, x) for x in (early.tested().z, correlation)
    )
    return first, late.tested().z, correlation[()]


@compiled(static=2)
def _analyse(
    shape: Shape,
    refitted: bool,
    spec: Spec,
    errors: tuple[Source, ...],
    arm: Arm,
    basis: Basis | None,
    interim: Array,
    fits: Reference,
    trials: Rows,
    seeds: Array,
) -> tuple[Array, ...]:
    def replicate(fit: Reference, trial: Rows, seed: Array) -> tuple[Array, ...]:
        followed = jnp.maximum(interim - entry_times(shape, arm, seed), 0.0)
        time, followed = trial.time.actual, trial.time.masked(followed)
        cut = Times.of(jnp.minimum(time, followed))
        seen = trial._replace(time=cut, event=trial.event & (time <= followed))
        fit = fit.with_errors(*errors)
        early, late = (analyse(spec, fit, in_basis(rows, basis)) for rows in (seen, trial))
        failed = 0 * fit.loglik if refitted else 0.0
        return *(x + failed for x in both_looks(early, late)), jnp.sum(followed > 0)

    return jax.vmap(replicate, (0 if refitted else None, 0, 0))(fits, trials, seeds)


def simulate_looks(
    scenario: Scenario,
    family: Any,
    interims: list[float],
    spec: Spec,
    runs: int,
    seed: int,
    padded: bool = False,
) -> list[Looks]:
    """For each interim time, both looks of every run, even if it stops. NaN where a fit failed."""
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
    )

    @in_float64
    def batch(start: int) -> np.ndarray:
        controls, trials = runner.draw(start, runner.batch)
        count = min(runner.batch, runs - start)
        fits = fitter(controls, count) if fitter else draws.truth
        seeds = splitmix(draws.key, np.arange(start, start + runner.batch, dtype=np.uint64))
        found = [_analyse(*fixed, np.float64(time), fits, trials, seeds) for time in interims]
        return np.array(to_numpy(found))[..., :count]

    # The first batch compiles, which two threads would do twice.
    batches = [batch(0), *thread_map(batch, range(runner.batch, runs, runner.batch))]
    return [Looks(*own) for own in np.concatenate(batches, axis=2)]
