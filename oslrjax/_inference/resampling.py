"""The distribution of Z at any hazard ratio, by refitting resampled studies.

Event times come from one curve for both cohorts, with the trial's hazard times that ratio: the fit,
or the Kaplan-Meier curve of both together. Each cohort keeps its own censoring, which a historical
cohort never shares with a trial. With covariates each patient keeps their own, and the Kaplan-Meier
curve is that of Λ(X; x). The studies are drawn on the host, so a seed gives the same on any device.
"""

import functools
import math
from collections.abc import Callable

import jax
import numpy as np

from .._data import Cohort, KaplanMeier, Times
from .._fitting import (
    BatchFitter,
    Fit,
    FittedReference,
    Selection,
    best_of,
    candidates_of,
    fit_or_none,
    make_fitter,
)
from .._models import (
    Family,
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
    thread_map,
    use_device,
)
from .._util import InputError
from .batch import Analyser, batch_size, memory_cost
from .outcome import Outcome

# A Kaplan-Meier curve's inverse is tabulated in this many equal parts of (0, 1).
_TABLE_SIZE = 8192
_MOST_RUNS_PER_BATCH = 256
# From uniform random numbers to times.
Inverse = Callable[[np.ndarray], np.ndarray]


@compile_kernel()
def _invert_by_patient(
    curve: ParametricReference, cumulative: Array, covariates: Array, horizon: Array
) -> Array:
    return jax.vmap(lambda values: patient_times(curve, values, covariates, horizon))(cumulative)


def _invert_kaplan_meier(
    time: np.ndarray, event: np.ndarray, ratios: np.ndarray | None = None, is_exposure: bool = False
) -> Inverse:
    """With `ratios` on the patients' hazards, the curve is that of a patient whose ratio is 1.

    If the times are values of Λ, the hazard beyond the last is the model's 1. Were it 0, a patient
    of high risk could outlive any Λ, and a few such would swamp E.
    """
    curve = KaplanMeier(time, event)
    times, distribution = np.append(curve.time, np.inf), 1 - curve.survival
    if ratios is not None:
        risk = KaplanMeier(time, event, weights=ratios).at_risk(curve.time)
        factors = curve.survival / np.append(1.0, curve.survival[:-1])
        distribution = 1 - np.cumprod(factors ** (curve.at_risk(curve.time) / risk))
    # A binary search mispredicts its branches, so it is kept for the parts that contain a step.
    steps = np.searchsorted(distribution, np.arange(_TABLE_SIZE + 1) / _TABLE_SIZE, side="right")
    table = np.where(steps[:-1] == steps[1:], times[steps[:-1]], np.nan)
    last_survival = max(1 - distribution.max(initial=0.0), 1e-300)

    def invert(uniform: np.ndarray) -> np.ndarray:
        drawn = table[(uniform * _TABLE_SIZE).astype(np.intp)]
        has_step = np.isnan(drawn)
        drawn[has_step] = times[np.searchsorted(distribution, uniform[has_step], side="right")]
        if not is_exposure:
            return drawn
        beyond = time.max() + math.log(last_survival) - np.log1p(-uniform)
        return np.where(np.isinf(drawn), beyond, drawn)

    return invert


def _invert_censoring(cohort: Cohort) -> Inverse:
    # An event at t was not at risk of being censored at t.
    time = np.where(cohort.event, np.nextafter(cohort.time, 0), cohort.time)
    return _invert_kaplan_meier(time, ~cohort.event)


def _requested_family(fit: Fit) -> Family:
    """The family as it was before any knots were placed, since a resample places its own."""
    reference = reference_of(fit)
    assert isinstance(reference, FittedReference) and reference.requested is not None
    return reference.requested


class Resampler:
    """Z's quantiles change slowly with the ratio, and under a wrong family they do change.

    So it is resampled, with the same random numbers, on a grid of a few log ratios that includes 0,
    and interpolated between them. The p-value at any ratio and the interval then agree exactly.

    Attributes:
        study_sd: The SD of a trial's log hazard about the reference.
        spacing, grid_range: The grid's step, and its first and last multiples of that.
    """

    def __init__(
        self, outcome: Outcome, source: Fit | Selection, trial: Cohort, parallel: bool
    ) -> None:
        self.spec, self.source, self.parallel = outcome.spec, source, parallel
        self.study_sd = float(outcome.effect.variance) ** 0.5
        controls, counts = self._curve.original_controls, outcome.counts
        assert controls is not None
        self.controls, self.trial = (
            Cohort(Times.of(cohort.time), cohort.event, covariates=cohort.covariates)
            for cohort in (controls, trial)
        )
        events = max(float(counts.observed[0]), 0.5)
        standard_error = (1 / events + counts.relative_variance) ** 0.5
        self.spacing = float(np.clip(3 * standard_error, 0.4, 1.5))
        # Far from the data the quantiles decide nothing, and those of the grid's last point serve.
        estimate = math.log(events / abs(counts.expected[0])) / self.spacing
        self.grid_range = min(0, math.floor(estimate - 2)), max(0, math.ceil(estimate + 2))
        self._statistics: dict[int, np.ndarray] = {}

    def __getstate__(self) -> dict[str, object]:
        # The fitters hold compiled code, and are made again if they are needed.
        return {name: value for name, value in vars(self).items() if name != "_fitters"}

    def __call__(self, log_ratio: float) -> np.ndarray:
        """The sorted Z of the resamples that did not fail."""
        position = float(np.clip(log_ratio / self.spacing, *self.grid_range))
        point, share = math.floor(position), position % 1
        if not share:
            return self._resample(point)
        below, above = self._resample(point), self._resample(point + 1)
        ranks = np.linspace(0, 1, min(len(below), len(above)))

        def quantiles(statistics: np.ndarray) -> np.ndarray:
            return np.interp(ranks, np.linspace(0, 1, len(statistics)), statistics)

        return (1 - share) * quantiles(below) + share * quantiles(above)

    def sentence(self, failed: int) -> str:
        source = "the pooled Kaplan-Meier curve" if self.spec.method.frees_family else "the fit"
        return (
            f"The p-value comes from {self.spec.resamples:,} resampled studies (seed "
            f"{self.spec.seed}; {failed:,} failed), with event times drawn from {source} and each "
            f"cohort's own censoring. The interval resamples at other ratios too. This bootstrap "
            f"is {UNPUBLISHED}."
        )

    @property
    def _curve(self) -> ParametricReference:
        return reference_of(self.source)

    @functools.cached_property
    def _batch_size(self) -> int:
        curve, patients = self._curve, len(self.controls.event) + len(self.trial.event)
        cost = memory_cost(curve.theta.size, [self.spec], covariates=True) if curve.formulas else 1
        return min(batch_size(patients, cost), _MOST_RUNS_PER_BATCH)

    @functools.cached_property
    def _fitters(self) -> tuple[BatchFitter, ...]:
        """One for each family that is fitted in a resample, starting from its fit to the data."""
        formulas, best = self._curve.formulas, best_of(self.source)
        pilots: list[tuple[Family, Fit | None]] = [(_requested_family(best), best)]
        if self.spec.reselect:
            assert isinstance(self.source, Selection)
            fits = {_requested_family(fit): fit for fit in self.source.fits}
            pilots = [
                (
                    family,
                    fits.get(family)
                    or fit_or_none(family, self.controls, guard=False, designs=formulas),
                )
                for family in candidates_of(self.source)
            ]
        validation_sample = functools.cache(lambda: self._make_drawer(1.0)(0)[0])
        return tuple(
            make_fitter(family, pilot, validation_sample, not is_on_cpu(), formulas)
            for family, pilot in pilots
        )

    def _invert_events(self, pooled: Cohort, ratio: float) -> Inverse:
        """To a control's event times or, with covariates, to values of their Λ."""
        curve, horizon, has_covariates = (
            self._curve,
            pooled.time.max(),
            pooled.covariates is not None,
        )
        if self.spec.method.frees_family:
            time = curve.exposure(pooled)[0] if has_covariates else pooled.time
            sizes = [len(self.controls.event), len(self.trial.event)]
            ratios = None if ratio == 1 else np.repeat([1.0, ratio], sizes)
            return _invert_kaplan_meier(time, pooled.event, ratios, is_exposure=has_covariates)
        check_drawable(curve, horizon, pooled.covariates)
        if has_covariates:
            return lambda uniform: -np.log1p(-uniform)
        sampler = make_sampler(curve, horizon, min(ratio, 1.0))
        return lambda uniform: event_times(sampler, -np.log1p(-uniform))

    def _make_drawer(self, ratio: float) -> Callable[[int], tuple[Cohort, Cohort]]:
        """A function from the number of a batch to its controls and its trials."""
        curve, seed, runs = self._curve, self.spec.seed, self._batch_size
        pooled = jax.tree.map(lambda *parts: np.concatenate(parts), self.controls, self.trial)
        pooled = in_basis(pooled, curve.basis)
        horizon, invert_events = pooled.time.max(), self._invert_events(pooled, ratio)
        censor_controls, censor_trial = map(_invert_censoring, (self.controls, self.trial))

        def draw_cohort(
            cohort: Cohort,
            invert_censoring: Inverse,
            generator: np.random.Generator,
            ratios: np.ndarray | None = None,
        ) -> Cohort:
            shape, covariates = (runs, len(cohort.event)), cohort.covariates
            uniform = generator.random(shape)
            if ratios is not None:
                uniform = np.minimum(-np.expm1(np.log1p(-uniform) / ratios), np.nextafter(1, 0))
            event_time = invert_events(uniform)
            if covariates is not None:
                columns = in_basis(cohort, curve.basis).covariates
                event_time = np.asarray(_invert_by_patient(curve, event_time, columns, horizon))
                covariates = np.broadcast_to(covariates, (runs, *covariates.shape))
            # If the last patient had an event, follow-up is taken to last as long as anyone's did.
            censoring = np.minimum(invert_censoring(generator.random(shape)), horizon)
            times = Times.of(np.minimum(event_time, censoring))
            return Cohort(times, event_time <= censoring, covariates=covariates)

        def draw(batch: int) -> tuple[Cohort, Cohort]:
            generator, ratios = np.random.default_rng([seed, batch]), None
            if self.study_sd or ratio != 1:
                normal = np.random.default_rng([seed, batch, 1]).normal(size=(runs, 1))
                ratios = ratio * np.exp(self.study_sd * normal)
            controls = draw_cohort(self.controls, censor_controls, generator)
            return controls, draw_cohort(self.trial, censor_trial, generator, ratios)

        return draw

    @in_float64
    def _resample(self, point: int) -> np.ndarray:
        """The sorted statistics at this point of the grid."""
        if point in self._statistics:
            return self._statistics[point]
        ratio, resamples, device = (
            math.exp(point * self.spacing),
            self.spec.resamples,
            batch_device(),
        )
        assert resamples is not None
        spec = self.spec.method.before_resampling(self.spec)
        spec = spec.replace(null_ratio=ratio, between_study_sd=self.study_sd or None)
        criterion = self.source.criterion if isinstance(self.source, Selection) else "aic"
        with use_device(device):
            draw, analyser = self._make_drawer(ratio), Analyser((spec,), self._fitters, criterion)

        @in_float64
        def run_batch(batch: int) -> np.ndarray:
            with use_device(device):
                controls, trials = draw(batch)
                count = min(self._batch_size, resamples - batch * self._batch_size)
                (statistic,), _ = analyser(controls, trials, count)
                return statistic.z

        batches = range(math.ceil(resamples / self._batch_size))
        z = np.concatenate(list((thread_map if self.parallel else map)(run_batch, batches)))
        usable = np.sort(z[np.isfinite(z)])
        if len(usable) < resamples / 2:
            where = f" at a hazard ratio of {ratio:.3g}" if point else ""
            raise InputError(
                f"{resamples - len(usable):,} of {resamples:,} resamples failed{where}, too many "
                "for a p-value or an interval. Use a simpler family."
            )
        return self._statistics.setdefault(point, usable)
