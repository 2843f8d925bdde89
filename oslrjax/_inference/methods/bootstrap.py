"""The distribution of Z under the null hypothesis, by refitting resampled studies.

Event times come from one curve for both cohorts: the fit, or the Kaplan-Meier curve of both
together. Each cohort keeps its own censoring, which a historical cohort never shares with a trial.
With covariates each patient keeps their own, and the Kaplan-Meier curve is that of Λ(X; x).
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
from ..._family.reference import Reference, in_basis
from ..._family.sampler import check_drawable, event_times, make_sampler, patient_times
from ..._fitting.batch import BatchFitter, fit_or_none
from ..._fitting.result import Fit
from ..._fitting.selection import Selection, best_of
from ..._fitting.studies import StudyEffect
from ..._runtime.arrays import Array, in_float64, namespace
from ..._runtime.compile import compiled
from ..._runtime.devices import batch_device, on_cpu
from ..._runtime.threads import thread_map
from ..batch import Analyser, batch_size, memory_cost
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

    def event_times(self, curve: Reference, both: Rows) -> Draw:
        """From uniform numbers to times or, with covariates, to values of each patient's Λ."""
        time = both.time.actual if both.covariates is None else curve.exposure(both)[0]
        return _from_kaplan_meier(time, both.event)

    def check(self, comparison: Comparison) -> None:
        cohorts = filter(None, comparison[1:])
        if any(x is not None for rows in cohorts for x in (rows.weight, rows.entry, rows.upper)):
            raise InputError(
                "The bootstrap needs plain right-censored cohorts: no entry, intervals or weights. "
                "Use method='calibrated' or variance='sandwich'."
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

    def event_times(self, curve: Reference, both: Rows) -> Draw:
        horizon = both.time.actual.max()
        check_drawable(curve, horizon, both.covariates)
        if both.covariates is not None:
            return lambda uniform: -namespace(uniform).log1p(-uniform)
        sampler = make_sampler(curve, horizon)
        return lambda uniform: event_times(sampler, -namespace(uniform).log1p(-uniform))


@compiled()
def _times_of(curve: Reference, cumulative: Array, covariates: Array, horizon: Array) -> Array:
    return jax.vmap(lambda own: patient_times(curve, own, covariates, horizon))(cumulative)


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
    control, requested, resamples = (
        curve.origin.plain_rows,
        curve.origin.requested,
        chosen.resamples,
    )
    assert control is not None and resamples is not None and requested is not None
    plain = [
        Rows(Times.of(x.time.actual), x.event, covariates=x.covariates) for x in (control, trial)
    ]
    both = in_basis(jax.tree.map(lambda *each: np.concatenate(each), *plain), curve.origin.basis)
    horizon, event_time = both.time.actual.max(), method.event_times(curve, both)
    designs, cohorts = curve.origin.designs, [(_censoring(rows), rows) for rows in plain]
    cost = memory_cost(curve.theta.size, [chosen], True) if designs else 1
    size = min(batch_size(len(both.event), cost), 256)
    # The statistic is resampled at a ratio of 1, and then serves for every other.
    effect = chosen.study_effect and StudyEffect(chosen.study_effect.variance)
    chosen = dataclasses.replace(chosen, null_ratio=1.0, study_effect=effect, n_studies=None)

    device = batch_device()
    with jax.default_device(device):
        accelerated = not on_cpu()
    xp, random = (jnp, uniforms) if accelerated else (np, np.random.Generator.random)

    def draw(batch: int) -> list[Rows]:
        generator = np.random.default_rng([seed, batch])
        drawn: list[Rows] = []
        for censoring_time, rows in cohorts:
            shape, columns = (size, len(rows.event)), rows.covariates
            uniform = random(generator, shape)
            if drawn and effect:
                normal = np.random.default_rng([seed, batch, 1]).normal(size=(size, 1))
                ratio = np.exp(effect.variance**0.5 * normal)
                uniform = xp.minimum(-xp.expm1(xp.log1p(-uniform) / ratio), 1 - 2.0**-53)
            event = event_time(uniform)
            if columns is not None:
                seen = in_basis(rows, curve.origin.basis).covariates
                event = xp.asarray(_times_of(curve, event, seen, horizon))
                columns = xp.broadcast_to(columns, (size, *columns.shape))
            censoring = xp.minimum(censoring_time(random(generator, shape)), horizon)
            time = Times.of(xp.minimum(event, censoring))
            drawn.append(Rows(time, event <= censoring, covariates=columns))
        return drawn

    pilots = [(requested, best_of(reference))]
    criterion = "aic"
    if chosen.reselect:
        assert isinstance(reference, Selection)
        done = {reference_of(other).origin.requested: other for other in reference.fits}
        pilots = [
            (f, done.get(f) or fit_or_none(f, control, False, designs))
            for f in reference._candidates
        ]
        criterion = reference.criterion
    audit = functools.cache(lambda: draw(0)[0])
    with jax.default_device(device):
        fitters = tuple(BatchFitter.from_pilot(*own, audit, accelerated, designs) for own in pilots)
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
