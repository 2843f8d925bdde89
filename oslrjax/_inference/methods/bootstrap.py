"""The distribution of Z under the null hypothesis, by refitting resampled studies.

Event times come from one curve for both cohorts: the fit, or the Kaplan-Meier curve of both
together. Each cohort keeps its own censoring, which a historical cohort never shares with a trial.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..._base.errors import InputError
from ..._family.curve import reference_of
from ..._family.model import Rows, Times
from ..._family.reference import Reference
from ..._family.sampler import check_drawable, event_times, make_sampler
from ..._fitting.batch import BatchFitter, fit_or_none
from ..._fitting.result import Fit
from ..._fitting.selection import Selection, best_of
from ..._runtime.arrays import Array, in_float64, namespace
from ..._runtime.devices import batch_device, on_cpu
from ..._runtime.threads import thread_map
from ..batch import Analyser, batch_size
from ..comparison import Comparison
from ..kaplan_meier import KaplanMeier
from ..method import OURS
from ..procedure import Procedure
from ..uniforms import uniforms
from .asymptotic import LogRank

_SLOTS = 8192

Draw = Callable[[np.ndarray], np.ndarray]


class Bootstrap(LogRank):
    name, source = "bootstrap", "the pooled Kaplan-Meier curve"
    options = LogRank.options - {"weights", "background"} | {"resamples"}
    references, refits = {"fit"}, True

    def event_times(self, curve: Reference, time: Array, event: Array) -> Draw:
        return _from_kaplan_meier(time, event)

    def check(self, comparison: Comparison) -> None:
        if any(x is not None for rows in comparison[1:] for x in rows[2:]):  # type: ignore[index]
            raise InputError(
                "The bootstrap needs plain right-censored cohorts: no entry, intervals, weights or "
                "covariates. Use method='calibrated' or variance='sandwich'."
            )

    def before_resampling(self, procedure: Procedure) -> Procedure:
        return dataclasses.replace(procedure, method=LogRank(), resamples=None, reselect=False)

    def resample(self, procedure: Procedure, *study: Any, **options: Any) -> np.ndarray:
        return _resampled(self, procedure, *study, **options)

    def resampling_sentence(self, resamples: int, seed: int, failed: int) -> str:
        return (
            f"The p-value comes from {resamples:,} resampled studies (seed {seed}; {failed:,} "
            f"failed), with event times drawn from {self.source} and each cohort's own censoring. "
            f"This bootstrap is {OURS}."
        )


class ParametricBootstrap(Bootstrap):
    name, source = "parametric_bootstrap", "the fit"

    def event_times(self, curve: Reference, time: Array, event: Array) -> Draw:
        check_drawable(curve, time.max())
        sampler = make_sampler(curve, time.max())
        return lambda uniform: event_times(sampler, -namespace(uniform).log1p(-uniform))


def _from_kaplan_meier(time: np.ndarray, event: np.ndarray) -> Draw:
    curve = KaplanMeier(time, event)
    times, reached = np.append(curve.time, np.inf), 1 - curve.survival
    # A binary search mispredicts its branches, so it is kept for the slots that contain a step.
    guide = np.searchsorted(reached, np.arange(_SLOTS + 1) / _SLOTS, side="right")
    direct = np.where(guide[:-1] == guide[1:], times[guide[:-1]], np.nan)

    def draw(uniform: np.ndarray) -> np.ndarray:
        if not isinstance(uniform, np.ndarray):
            return jnp.take(times, jnp.searchsorted(reached, uniform, side="right"))
        drawn = direct[(uniform * _SLOTS).astype(np.intp)]
        on_step = np.isnan(drawn)
        drawn[on_step] = times[np.searchsorted(reached, uniform[on_step], side="right")]
        return drawn

    return draw


def _censoring(rows: Rows) -> Draw:
    time = rows.time.actual
    # An event at t was not at risk of being censored at t.
    shifted: Array = np.where(rows.event, np.nextafter(time, 0), time)
    # If the last patient had an event, follow-up went on at least as long as anyone's was seen to.
    return _from_kaplan_meier(shifted, ~rows.event)


def _resampled(
    method: Bootstrap,
    chosen: Procedure,
    reference: Fit | Selection,
    trial: Rows,
    seed: int,
    parallel: bool = True,
) -> np.ndarray:
    """The sorted Z of the resamples that did not fail, of which there must be at least half."""
    curve = reference_of(reference)
    control, requested, resamples = curve.origin.rows, curve.origin.requested, chosen.resamples
    assert control is not None and resamples is not None and requested is not None
    time = np.concatenate([control.time.actual, trial.time.actual])
    horizon = time.max()
    event_time = method.event_times(curve, time, np.concatenate([control.event, trial.event]))
    size = min(batch_size(len(time)), 256)
    cohorts = [(_censoring(rows), len(rows.event)) for rows in (control, trial)]

    device = batch_device()
    with jax.default_device(device):
        accelerated = not on_cpu()
    xp, random = (jnp, uniforms) if accelerated else (np, np.random.Generator.random)

    def draw(batch: int) -> list[Rows]:
        generator, drawn = np.random.default_rng([seed, batch]), []
        for censoring_time, n in cohorts:
            event = event_time(random(generator, (size, n)))
            censoring = xp.minimum(censoring_time(random(generator, (size, n))), horizon)
            drawn.append(Rows(Times.of(xp.minimum(event, censoring)), event <= censoring))
        return drawn

    pilots = [(requested, best_of(reference))]
    criterion = "aic"
    if chosen.reselect:
        assert isinstance(reference, Selection)
        done = {reference_of(other).origin.requested: other for other in reference.fits}
        pilots = [(f, done.get(f) or fit_or_none(f, control)) for f in reference._candidates]
        criterion = reference.criterion
    audit = functools.cache(lambda: draw(0)[0])
    with jax.default_device(device):
        fitters = tuple(BatchFitter.from_pilot(*own, audit, accelerated) for own in pilots)
    analyse = Analyser((method.before_resampling(chosen),), fitters, criterion)

    @in_float64
    def run(batch: int) -> np.ndarray:
        with jax.default_device(device):
            controls, trials = draw(batch)
            return analyse(controls, trials, min(size, resamples - batch * size))[0][0].z

    # The first batch compiles, which two threads would do twice.
    rest = range(1, -(-resamples // size))
    drawn = np.concatenate([run(0), *(thread_map(run, rest) if parallel else map(run, rest))])
    usable = np.sort(drawn[np.isfinite(drawn)])
    if len(usable) < resamples / 2:
        raise InputError(
            f"{resamples - len(usable):,} of {resamples:,} resamples failed, too many for a "
            "p-value. Use a simpler family."
        )
    return usable
