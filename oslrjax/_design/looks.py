"""The statistics of both looks: for one real trial, and for batches of simulated ones."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._family.model import Rows, Times
from .._family.reference import Reference
from .._inference.batch import batch_size
from .._inference.comparison import Comparison
from .._inference.counts import count_events, standardised
from .._runtime.arrays import Array, Scalar, namespace, to_numpy
from .._runtime.compile import compiled
from .._simulation.drawing import Arm, Draws, Shape, entry_times
from .._simulation.job import Runner, labelled_procedures, make_job
from .._simulation.randomness import splitmix
from .._simulation.scenario import Scenario
from .boundaries import null_correlation


class Looks(NamedTuple):
    first: Array
    last: Array
    correlation: Array
    enrolled: Array  # by the interim


def both_looks(early: Comparison, late: Comparison, w: Scalar) -> tuple[Array, ...]:
    """Z₁, Z₂, and the four arguments of `null_correlation`."""
    counts = count_events(early), count_events(late)
    sums = [own.reference.cumulative(own.trial.time)[1].sum(axis=0) for own in (early, late)]
    shared = late.reference.variance_of(namespace(*sums).stack(sums), counts[1].expected[0])[0, 1]
    totals = [(own.own_variance(w) + own.reference)[0, 0] for own in counts]
    first, last = (standardised(own, w)[0] for own in counts)
    return first, last, counts[0].own_variance(w)[0, 0], shared, *totals


@compiled(static=2)
def _analyse(
    shape: Shape,
    refitted: bool,
    arm: Arm,
    interim: Array,
    w: Array,
    fits: Reference,
    trials: Rows,
    seeds: Array,
) -> tuple[Array, ...]:
    def analyse(fit: Reference, trial: Rows, seed: Array) -> tuple[Array, ...]:
        followed = jnp.maximum(interim - entry_times(shape, arm, seed), 0.0)
        time = trial.time.value
        seen = Rows(Times.of(jnp.minimum(time, followed)), trial.event & (time <= followed))
        early, late = (Comparison(fit, rows) for rows in (seen, trial))
        failed = 0 * fit.loglik if refitted else 0.0
        return *(x + failed for x in both_looks(early, late, w)), jnp.sum(followed > 0)

    return jax.vmap(analyse, (0 if refitted else None, 0, 0))(fits, trials, seeds)


def simulate_looks(
    scenario: Scenario, family: Any, interim: float, w: float, runs: int, seed: int
) -> Looks:
    """Both looks of every run, whether or not it would have stopped. NaN where a fit failed."""
    job = make_job(scenario, family, labelled_procedures("corrected_wu"), seed)
    runner = Runner(job, batch_size(job.patients, job.cost), accelerated=False)
    draws = runner.draws
    assert isinstance(draws, Draws)
    fitter = runner.analyse.fitters[0] if job.families else None
    fixed = (draws.shapes[-1], fitter is not None, draws.arms[-1], interim, w)
    batches = []
    for start in range(0, runs, runner.batch):
        controls, trials = runner.draw(start, runner.batch)
        count = min(runner.batch, runs - start)
        fits = fitter(controls, count) if fitter else draws.truth
        seeds = splitmix(draws.key, np.arange(start, start + runner.batch, dtype=np.uint64))
        batches.append(np.stack(to_numpy(_analyse(*fixed, fits, trials, seeds)))[:, :count])
    first, last, *variances, enrolled = np.concatenate(batches, axis=1)
    return Looks(first, last, null_correlation(*variances), enrolled)
