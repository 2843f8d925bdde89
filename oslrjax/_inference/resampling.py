"""The distribution of Z at any hazard ratio, by refitting resampled studies.

Event times come from one curve for both cohorts, with the trial's hazard times that ratio: the fit,
or the Kaplan-Meier curve of both together. Each cohort keeps its own censoring, which a historical
cohort never shares with a trial. With covariates each patient keeps their own, and the Kaplan-Meier
curve is that of Λ(X; x).
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._data import Cohort, KaplanMeier, Times
from .._fitting import BatchFitter, best_of, candidates_of, fit_or_none, make_fitter
from .._models import (
    ParametricReference,
    check_drawable,
    event_times,
    in_basis,
    make_sampler,
    patient_times,
    reference_of,
)
from .._protocol import UNPUBLISHED
from .._runtime import (
    Array,
    batch_device,
    compile_kernel,
    in_float64,
    is_on_cpu,
    namespace,
    thread_map,
    use_device,
)
from .._util import InputError
from .batch import Analyser, batch_size, memory_cost
from .outcome import Outcome
from .uniforms import uniforms

_SLOTS = 8192
Draw = Callable[[np.ndarray], np.ndarray]


@compile_kernel()
def _times_of(
    curve: ParametricReference, cumulative: Array, covariates: Array, horizon: Array
) -> Array:
    return jax.vmap(lambda own: patient_times(curve, own, covariates, horizon))(cumulative)


def _from_kaplan_meier(
    time: np.ndarray, event: np.ndarray, ratios: Any = None, exposures: bool = False
) -> Draw:
    """With `ratios` on the patients' hazards, the curve is that of a patient whose ratio is 1.

    Beyond the last of some `exposures`, their hazard is the model's 1. Were it 0, a patient of
    high risk could outlive any Λ, and a few such would swamp E.
    """
    curve = KaplanMeier(time, event)
    times, reached = np.append(curve.time, np.inf), 1 - curve.survival
    if ratios is not None:
        risk = KaplanMeier(time, event, weights=ratios).at_risk(curve.time)
        steps = curve.survival / np.append(1.0, curve.survival[:-1])
        reached = 1 - np.cumprod(steps ** (curve.at_risk(curve.time) / risk))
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

    def continued(uniform: np.ndarray) -> np.ndarray:
        xp, left = namespace(uniform), max(1 - reached.max(initial=0.0), 1e-300)
        beyond = time.max() + math.log(left) - xp.log1p(-uniform)
        return xp.where(xp.isinf(drawn := draw(uniform)), beyond, drawn)

    return continued if exposures else draw


def _censoring(rows: Cohort) -> Draw:
    time = rows.time
    # An event at t was not at risk of being censored at t.
    shifted: Array = np.where(rows.event, np.nextafter(time, 0), time)
    # If the last patient had an event, follow-up went on at least as long as anyone's was seen to.
    return _from_kaplan_meier(shifted, ~rows.event)


class Resampler:
    """Z's quantiles change slowly with the ratio, and under a wrong family they do change.

    So it is resampled, with the same random numbers, at a few evenly spaced log ratios that include
    0, and interpolated between them. The p-value at any ratio and the interval then agree exactly.
    """

    def __init__(self, outcome: Outcome, given: Any, trial: Cohort, parallel: bool) -> None:
        self.spec, self.given, self.parallel = outcome.spec, given, parallel
        self.sd = float(outcome.effect.variance) ** 0.5
        self.curve, counts = reference_of(given), outcome.counts
        self.cohorts = [
            Cohort(Times.of(rows.time), rows.event, covariates=rows.covariates)
            for rows in (self.curve.original_controls, trial)
            if rows is not None
        ]
        events = max(float(counts.observed[0]), 0.5)
        self.step = float(np.clip(3 * (1 / events + counts.relative_variance) ** 0.5, 0.4, 1.5))
        # Far from the data the quantiles decide nothing, and those of the last place serve.
        centre = math.log(events / abs(counts.expected[0])) / self.step
        self.places = min(0, math.floor(centre - 2)), max(0, math.ceil(centre + 2))
        self._drawn: dict[int, np.ndarray] = {}

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"curve": None, "_fitters": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        del state["_fitters"]
        vars(self).update(state, curve=reference_of(state["given"]))

    def __call__(self, log_ratio: float) -> np.ndarray:
        """The sorted Z of the resamples that did not fail."""
        place = float(np.clip(log_ratio / self.step, *self.places))
        below, share = math.floor(place), place % 1
        if not share:
            return self._at(below)
        both = self._at(below), self._at(below + 1)
        ranks = np.linspace(0, 1, min(map(len, both)))
        first, second = (np.interp(ranks, np.linspace(0, 1, len(own)), own) for own in both)
        return (1 - share) * first + share * second

    def sentence(self, failed: int) -> str:
        source = "the pooled Kaplan-Meier curve" if self.spec.method.frees_family else "the fit"
        return (
            f"The p-value comes from {self.spec.resamples:,} resampled studies (seed "
            f"{self.spec.seed}; {failed:,} failed), with event times drawn from {source} and each "
            f"cohort's own censoring. The interval resamples at other ratios too. This bootstrap "
            f"is {UNPUBLISHED}."
        )

    @functools.cached_property
    def _size(self) -> int:
        designs, patients = self.curve.formulas, sum(len(x.event) for x in self.cohorts)
        cost = memory_cost(self.curve.theta.size, [self.spec], True) if designs else 1
        return min(batch_size(patients, cost), 256)

    @functools.cached_property
    def _fitters(self) -> tuple[BatchFitter, ...]:
        designs = self.curve.formulas
        pilots = [(self.curve.requested, best_of(self.given))]
        if self.spec.reselect:
            done = {reference_of(other).requested: other for other in self.given.fits}
            pilots = [
                (own, done.get(own) or fit_or_none(own, self.cohorts[0], False, designs))
                for own in candidates_of(self.given)
            ]
        audit = functools.cache(lambda: self._drawer(1.0)(0)[0])
        return tuple(make_fitter(*x, audit, not is_on_cpu(), designs) for x in pilots)

    def _event_times(self, both: Cohort, ratio: float) -> Draw:
        """From uniform numbers to a control's times or, with covariates, to values of their Λ."""
        curve, horizon = self.curve, both.time.max()
        if self.spec.method.frees_family:
            time = both.time if both.covariates is None else curve.exposure(both)[0]
            sizes = [len(rows.event) for rows in self.cohorts]
            ratios = None if ratio == 1 else np.repeat([1.0, ratio], sizes)
            return _from_kaplan_meier(time, both.event, ratios, both.covariates is not None)
        check_drawable(curve, horizon, both.covariates)
        if both.covariates is not None:
            return lambda uniform: -namespace(uniform).log1p(-uniform)
        sampler = make_sampler(curve, horizon, min(ratio, 1.0))
        return lambda uniform: event_times(sampler, -namespace(uniform).log1p(-uniform))

    def _drawer(self, ratio: float) -> Callable[[int], list[Cohort]]:
        """From the number of a batch to its controls and trials."""
        curve, seed, size = self.curve, self.spec.seed, self._size
        both = jax.tree.map(lambda *each: np.concatenate(each), *self.cohorts)
        both = in_basis(both, curve.basis)
        horizon, event_time = both.time.max(), self._event_times(both, ratio)
        cohorts = [(_censoring(rows), rows) for rows in self.cohorts]
        xp, random = (np, np.random.Generator.random) if is_on_cpu() else (jnp, uniforms)

        def draw(batch: int) -> list[Cohort]:
            generator = np.random.default_rng([seed, batch])
            drawn: list[Cohort] = []
            for censoring_time, rows in cohorts:
                shape, columns = (size, len(rows.event)), rows.covariates
                uniform = random(generator, shape)
                if drawn and (self.sd or ratio != 1):
                    normal = np.random.default_rng([seed, batch, 1]).normal(size=(size, 1))
                    own = ratio * np.exp(self.sd * normal)
                    uniform = xp.minimum(-xp.expm1(xp.log1p(-uniform) / own), 1 - 2.0**-53)
                event = event_time(uniform)
                if columns is not None:
                    seen = in_basis(rows, curve.basis).covariates
                    event = xp.asarray(_times_of(curve, event, seen, horizon))
                    columns = xp.broadcast_to(columns, (size, *columns.shape))
                censoring = xp.minimum(censoring_time(random(generator, shape)), horizon)
                time = Times.of(xp.minimum(event, censoring))
                drawn.append(Cohort(time, event <= censoring, covariates=columns))
            return drawn

        return draw

    @in_float64
    def _at(self, place: int) -> np.ndarray:
        if place in self._drawn:
            return self._drawn[place]
        ratio, resamples, device = math.exp(place * self.step), self.spec.resamples, batch_device()
        assert resamples is not None
        spec = self.spec.method.before_resampling(self.spec)
        spec = spec.replace(null_ratio=ratio, between_study_sd=self.sd or None)
        with use_device(device):
            criterion = self.given.criterion if self.spec.reselect else "aic"
            draw, analyse = self._drawer(ratio), Analyser((spec,), self._fitters, criterion)

        @in_float64
        def run(batch: int) -> np.ndarray:
            with use_device(device):
                count = min(self._size, resamples - batch * self._size)
                return analyse(*draw(batch), count)[0][0].z  # type: ignore[call-arg, arg-type]

        batches = range(-(-resamples // self._size))
        drawn = np.concatenate([*(thread_map if self.parallel else map)(run, batches)])
        usable = np.sort(drawn[np.isfinite(drawn)])
        if len(usable) < resamples / 2:
            raise InputError(
                f"{resamples - len(usable):,} of {resamples:,} resamples failed"
                f"{f' at a hazard ratio of {ratio:.3g}' * bool(place)}, too many for a p-value or "
                "an interval. Use a simpler family."
            )
        return self._drawn.setdefault(place, usable)
