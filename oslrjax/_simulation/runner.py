"""Making the runs of one job: draw a batch of cohorts, fit the controls, test the trials, count.

The fitting is `_fitting`'s `BatchFitter`, and the testing is `_inference`'s `Analyser`, which calls
the same `analyse` as a single real analysis does.
"""

import functools
import math
import time
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

import jax
import numpy as np

from .._data import COMPETING, Cohort
from .._fitting import (
    BatchFitter,
    Selection,
    fit_or_none,
    get_fitter,
    map_families,
    validation_size,
)
from .._inference import (
    ON_DEVICE,
    ON_HOST,
    WITH_TIES,
    Analyser,
    Custom,
    HazardRatio,
    Measured,
    Spec,
    Statistic,
    Test,
    UserMethod,
    analyse,
    list_specs,
    needs_fit,
    resampled_pvalues,
)
from .._models import CompetingCause, Estimand, Family, ParametricReference, reference_of
from .._runtime import in_float64, namespace, to_numpy
from .._util import ConvergenceError, InputError
from .drawing import bootstrap_seed
from .estimands import plan_measurements
from .failures import NOT_FITTED, Failures, FitStatus
from .job import Job
from .performance import Performance
from .recruitment import check_covariate_rank
from .rejections import Rejections
from .tally import Tally

# What is computed in each run: a procedure's test, or something for the table of performance.
Quantity: TypeAlias = Test | Estimand | HazardRatio

# The controls of the pilot fit, from which each run's fit starts.
_PILOT_PATIENTS = 4096
# The patients on whom the derivatives of a user's test are checked.
_CHECKED_PATIENTS = 256


class _BatchResult(NamedTuple):
    """Each quantity's values in some runs, and the family that each run chose (−1 for none)."""

    values: list[Statistic | Measured]
    chosen_family: np.ndarray
    fits: FitStatus


class Runner:
    """A job that is ready to run in batches of one size. Threads may share it.

    Attributes:
        draws: The source of its cohorts.
        analyser: Fits and tests a batch of them.
        slow_because: The reasons why its runs take much longer than a Weibull's, if they do.
    """

    @in_float64
    def __init__(self, job: Job, batch: int, accelerated: bool) -> None:
        self.job, self.batch, self.draws = job, batch, job.draws()
        fitters: tuple[BatchFitter, ...] = ()
        self._competing_fitter: BatchFitter | None = None
        if self._needs_fits():
            fitters = self._prepare_fitters(job.families, accelerated)
            if job.competing_family:
                (self._competing_fitter,) = self._prepare_fitters(
                    (job.competing_family,), accelerated, _swap_causes
                )
        # The check of a family's compiled code may have replaced it by its unsimplified form.
        self._families = tuple(fitter.family for fitter in fitters) or job.families
        self._measurements = plan_measurements(
            job.estimands, job.procedures, job.scenario, self.draws.truth, fitters
        )
        self._quantities: list[Quantity] = [*job.tests, *self._measurements.quantities]
        compiled = tuple(map(_without_resampling, self._quantities))
        self.analyser = Analyser(
            tests=compiled,
            fitters=fitters,
            criterion="aic",
            truth=self._prepare_truth(compiled, fitters),
            ranking=WITH_TIES if self.draws.may_tie else ON_DEVICE if accelerated else ON_HOST,
            errors=job.errors,
            n_studies=job.n_studies,
        )
        if self._competing_fitter:
            fitters += (self._competing_fitter,)
        fit_notes = [note for fitter in fitters for note in fitter.notes]
        self._notes = frozenset([*self.draws.notes, *fit_notes, *self._measurements.notes])
        self.slow_because = [fitter.slow_because for fitter in fitters if fitter.slow_because]
        if job.resamples:
            self.slow_because.append("each run has a bootstrap of its own")
        self._pace = _Pace(batch, is_slow=bool(self.slow_because))
        self._check_user_methods()

    def _needs_fits(self) -> bool:
        job = self.job
        tests = map(_without_resampling, job.tests)
        is_used = job.estimands or any(needs_fit(test, bool(job.n_studies)) for test in tests)
        return bool(job.families and is_used)

    def _prepare_fitters(
        self,
        families: Sequence[Family],
        accelerated: bool,
        choose_events: Callable[[Cohort], Cohort] = lambda controls: controls,
    ) -> tuple[BatchFitter, ...]:
        """Fit each family to a pilot, and validate on a sample that runs may start from there."""
        pilot, formulas = choose_events(self.draws.draw_pilot(_PILOT_PATIENTS)), self.job.formulas
        if pilot.covariates is not None:
            check_covariate_rank(formulas, pilot.covariates)
        n_control = self.job.scenario.n_control
        assert n_control is not None

        @functools.cache
        @in_float64
        def draw_sample() -> Cohort:
            # Only its first cohorts are used, whatever the batch size, which must change no result.
            runs = max(self.batch, validation_size(n_control))
            return choose_events(self.draws.draw_validation_sample(runs))

        def prepare(family: Family) -> BatchFitter:
            shape = self.batch, n_control
            return get_fitter(family, pilot, shape, draw_sample, accelerated, formulas)

        return tuple(map_families(prepare, families))

    def _prepare_truth(
        self, quantities: Sequence[Quantity], fitters: Sequence[BatchFitter]
    ) -> ParametricReference | None:
        truth: ParametricReference | None = self.draws.truth
        if truth is None:
            return None
        if not self.job.families and any(
            spec.method.checks_model for spec in list_specs(quantities)
        ):
            truth = truth.with_life_table(truth.controls)
        # If a running sum integrates this family's hazard well in the fits, it does so here too.
        if any(fitter.model == truth.model.with_running_sum for fitter in fitters):
            truth = truth.replace(model=truth.model.with_running_sum)
        return truth

    def _check_user_methods(self) -> None:
        """Give a user's method the check of its derivatives that a real analysis makes."""
        truth = self.draws.truth
        if truth is None:
            return
        for spec in list_specs(self.job.tests):
            method, is_corrected = spec.method, spec.correct and spec.reference == "fit"
            if isinstance(method, UserMethod) and is_corrected and method.contribution.may_jump:
                method.check_smooth(truth, truth.in_basis(self.draws.draw_pilot(_CHECKED_PATIENTS)))

    def draw(self, first: int, count: int, checked: int = 0) -> tuple[Cohort | None, Cohort]:
        """Draw any controls, and the trials, of so many runs from the index `first` on."""
        return self.draws(np.arange(first, first + count, dtype=np.uint64), checked)

    @in_float64
    def run(
        self, first: int, last: int, keep: bool, seconds: float = math.inf, checked: bool = True
    ) -> Tally:
        """Make the runs from `first` up to `last`, or as many of them as take about so long.

        Args:
            keep: Whether to keep each run's statistics.
            checked: Whether to refuse invalid cohorts from a generator.
        """
        deadline = time.monotonic() + seconds
        batches: list[_BatchResult] = []
        start = first
        while start < last and (not batches or time.monotonic() < deadline):
            count, began = min(self._pace.runs, last - start), time.monotonic()
            batches.append(self._run_batch(start, count, checked))
            self._pace.record(count, time.monotonic() - began)
            start += count
        joined = jax.tree.map(lambda *parts: np.concatenate(parts), *batches)
        return self._count(joined, first, keep)

    def _run_batch(self, first: int, count: int, checked: bool) -> _BatchResult:
        """Draw a whole batch, since its size is compiled in, and analyse its first `count` runs."""
        controls, trials = self.draw(first, self.batch, count if checked else 0)
        entries = None, None
        if any(isinstance(quantity, Custom) for quantity in self._quantities):
            indices = np.arange(first, first + self.batch, dtype=np.uint64)
            entries = self.draws.draw_entry_times(indices)  # type: ignore[assignment]
        fits = self.analyser.fit(controls, count)
        competing_failed = np.zeros(count, bool)
        if self._competing_fitter and controls is not None:
            competing = self._competing_fitter(_swap_causes(controls), count)
            fits = [_with_competing_cause(fit, competing) for fit in fits]
            competing_failed = np.isnan(to_numpy(competing.loglik)[:count])
        values, chosen_family = self.analyser.test(fits, controls, trials, count, entries)

        for position, quantity in enumerate(self._quantities):
            value = values[position]
            if isinstance(quantity, Spec) and quantity.resamples:
                values[position] = self._bootstrap(quantity, value.z, controls, trials, first)
            elif isinstance(quantity, HazardRatio) and quantity.spec.resamples:
                tested = self._bootstrap(quantity.spec, value.tested.z, controls, trials, first)
                values[position] = value._replace(tested=tested)
        status = _summarise_fits(fits, chosen_family, controls, competing_failed)
        return _BatchResult(values=values, chosen_family=chosen_family, fits=status)

    def _count(self, result: _BatchResult, first: int, keep: bool) -> Tally:
        procedures = len(self.job.procedures)
        statistics = [value for value in result.values[:procedures] if isinstance(value, Statistic)]
        estimates = [value for value in result.values[procedures:] if isinstance(value, Measured)]
        targets, chosen = self._measurements.targets, result.chosen_family
        return Tally(
            runs=len(chosen),
            rejections=Rejections.count(statistics, keep),
            selected=np.bincount(chosen[chosen >= 0], minlength=max(1, len(self._families))),
            failures=Failures.find(self.job, first, statistics, result.fits),
            performance=Performance.measure(targets, estimates, keep) if estimates else None,
            notes=self._notes,
        )

    def _bootstrap(
        self, spec: Spec, z: np.ndarray, controls: Cohort | None, trials: Cohort, first: int
    ) -> Statistic:
        """Give each run's Z the p-values of its own bootstrap, which is a batch of its own."""
        cohorts = to_numpy((controls, trials))
        pvalues = np.full((len(z), 3), np.nan)
        for row in np.flatnonzero(np.isfinite(z)).tolist():
            control, trial = jax.tree.map(lambda column, row=row: column[row], cohorts)
            seed = bootstrap_seed(self.draws.key, first + row)
            try:
                resampled_z = self._resample(spec.replace(seed=seed), control, trial)
            except InputError:
                continue
            pvalues[row] = resampled_pvalues(z[row], resampled_z)
        return Statistic(z=z, pvalues=pvalues)

    def _resample(self, spec: Spec, controls: Cohort, trial: Cohort) -> np.ndarray:
        """Return the Z of one run's resamples, as a single analysis of that run would draw them."""
        selection = self._fit_singly(controls)
        reference = reference_of(selection).with_components(*self.job.errors)
        outcome = analyse(spec, reference, reference.in_basis(trial))
        resampler = spec.method.resampler(outcome, selection, trial, False)
        return resampler(math.log(spec.null_ratio))

    def _fit_singly(self, controls: Cohort) -> Selection:
        fits = [
            fit_or_none(family, controls, False, self.job.formulas) for family in self._families
        ]
        ranked = sorted((fit for fit in fits if fit and fit.converged), key=lambda fit: fit.aic)
        if not ranked:
            raise ConvergenceError("No candidate could be fitted.")
        return Selection(tuple(ranked), {}, "aic", self._families)


def _swap_causes(controls: Cohort) -> Cohort:
    """The controls with their competing events as the events, and the others as censoring."""
    columns = {**controls.columns, COMPETING: controls.event}
    return controls.replace(event=controls.competing, columns=columns)


def _with_competing_cause(
    fits: ParametricReference, competing: ParametricReference
) -> ParametricReference:
    """Join each run's two fits. If the second failed, only the tests that use it fail."""
    xp = namespace(competing.loglik)
    theta = xp.where(xp.isnan(competing.loglik)[:, None], np.nan, competing.theta)
    return fits.with_components(CompetingCause(competing.replace(theta=theta)))


def _summarise_fits(
    fits: Sequence[ParametricReference],
    chosen_family: np.ndarray,
    controls: Cohort | None,
    competing_failed: np.ndarray,
) -> FitStatus:
    count, failed = len(chosen_family), chosen_family < 0
    reason, has_no_events = np.full(count, NOT_FITTED), np.zeros(count, bool)
    if fits:
        by_family = np.stack(to_numpy([fit.reason for fit in fits]))
        reason = by_family[np.maximum(chosen_family, 0), np.arange(count)].astype(int)
    if failed.any() and controls is not None:
        has_no_events = ~to_numpy(controls.event.any(axis=1))[:count]
    return FitStatus(
        reason=reason, failed=failed, has_no_events=has_no_events, competing_failed=competing_failed
    )


def _without_resampling(quantity: Quantity) -> Quantity:
    """The part of a quantity that is computed in a batch. A bootstrap follows, run by run."""
    if isinstance(quantity, HazardRatio):
        return HazardRatio(quantity.spec.method.before_resampling(quantity.spec))
    if isinstance(quantity, Spec):
        return quantity.method.before_resampling(quantity)
    return quantity


class _Pace:
    """Decides how many of a batch's runs are analysed at once. That changes no result.

    It is the whole batch unless runs are slow. Then it is as many as take about a second, so that
    Ctrl-C and the forecast are not kept waiting, or four times what the quickest batch took, so
    that a batch's fixed cost stays small.
    """

    _FEWEST_RUNS, _MAX_GROWTH = 16, 16

    def __init__(self, batch: int, is_slow: bool) -> None:
        self._batch, self._is_slow = batch, is_slow
        self._quickest_seconds = math.inf
        self.runs = min(self._FEWEST_RUNS, batch) if is_slow else batch

    def record(self, runs: int, seconds: float) -> None:
        # A batch of one run is only made to compile the code.
        if not self._is_slow or runs == 1:
            return
        seconds = max(seconds, 1e-6)
        self._quickest_seconds = min(self._quickest_seconds, seconds)
        affordable = runs / seconds * max(1, 4 * self._quickest_seconds)
        wanted = max(affordable, self._FEWEST_RUNS)
        self.runs = int(min(wanted, self._MAX_GROWTH * self.runs, self._batch))
