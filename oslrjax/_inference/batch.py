"""Many pairs of cohorts analysed at once, for simulations and bootstraps.

`Analyser` fits a batch of control cohorts and passes the fits to one compiled kernel, which maps
the same `analyse` that a real trial takes over the runs.
"""

import functools
import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._data import Cohort, logrank_z_from_keys, make_sort_keys, two_sample_logrank
from .._fitting import BatchFitter, condense_on_demand
from .._models import (
    Basis,
    CompetingCause,
    Estimand,
    Estimated,
    Layout,
    ParametricReference,
    find_competing_cause,
    in_basis,
)
from .._protocol import Reference, StudyCounts, VarianceComponent
from .._references import NelsonAalen
from .._runtime import Array, PyTree, Tuning, compile_kernel, to_numpy
from .counts import Comparison
from .interface import Spec
from .model_check import check_model
from .outcome import Outcome, analyse
from .replicate import Replicate, evaluate_statistic
from .statistic import Statistic
from .user_method import UserMethod

# How the two-sample test ranks the patients. The first two need times that never tie.
ON_HOST, ON_DEVICE, WITH_TIES = "on the host", "on the device", "with ties"
# A batch on a CPU has about this many patients: enough to hide the cost of dispatching it, and few
# enough to stay in the cache.
_PATIENTS_PER_BATCH, _MOST_RUNS_PER_BATCH = 128_000, 1024

_NO_COVARIATES = Layout()
_two_sample_of_sorted = compile_kernel()(logrank_z_from_keys)


class HazardRatio(NamedTuple):
    """Asks for a test's estimate and its logarithm, beside its test of the null ratio."""

    spec: Spec

    @property
    def tuning(self) -> Tuning:
        return self.spec.tuning


class Measured(NamedTuple):
    """An estimate in one run. `tested` is None where its interval is symmetric."""

    estimated: Estimated
    tested: Statistic | None = None


# One of our tests, or a user's statistic of the whole run.
Test = Spec | Callable[[Replicate], Array]
# Anything that is computed in each run.
Request = Test | Estimand | HazardRatio
# The calendar times at which the controls and the trial were recruited.
Recruitment = tuple[Array | None, Array | None]


def _find_spec(request: Request) -> Spec | None:
    if isinstance(request, HazardRatio):
        return request.spec
    return request if isinstance(request, Spec) else None


def list_specs(requests: Iterable[Request]) -> list[Spec]:
    return [spec for spec in map(_find_spec, requests) if spec is not None]


def needs_fit(request: Request, with_studies: bool = False) -> bool:
    """A test on the controls' rows needs a fit only for the variation between their studies."""
    spec = _find_spec(request)
    if spec is None:
        return True
    return spec.reference == "fit" and (with_studies or not spec.method.uses_controls)


def is_user_defined(request: Request) -> bool:
    """Whether it is a user's method, statistic or estimand."""
    spec = _find_spec(request)
    return spec is None or not spec.method.is_built_in


@functools.partial(
    jax.tree_util.register_dataclass,
    data_fields=["requests", "components"],
    meta_fields=["n_studies", "fit_layout", "true_layout"],
)
@dataclass(frozen=True)
class Requests:
    """What is computed in each run, and what is known of the errors of its references.

    Attributes:
        components: The variance components that are assumed of every reference.
        n_studies: The controls come in equal parts from this many, whose variation a fit estimates.
        fit_layout, true_layout: The covariates of the fits and of the truth, for a user's
            functions.
    """

    requests: tuple[Request, ...]
    components: tuple[VarianceComponent, ...] = ()
    n_studies: int | None = None
    fit_layout: Layout = _NO_COVARIATES
    true_layout: Layout = _NO_COVARIATES

    @property
    def tuning(self) -> Tuning:
        return min(getattr(request, "tuning", Tuning.FULL) for request in self.requests)


@dataclass(frozen=True)
class Run:
    """One run within the trace of a batch.

    Attributes:
        fit: The fit to its controls. If none are fitted, it is the true curve with its stated
            error.
        known: The true curve, taken as having no error.
        trial, control: In the basis of the fit.
        trial_for_known: In the basis of the true curve.
        real_controls: The true curve's own rows, if no controls are drawn and a test needs some.
    """

    fit: ParametricReference | None
    is_fitted: bool
    known: ParametricReference | None
    trial: Cohort
    trial_for_known: Cohort
    control: Cohort | None
    real_controls: Cohort | None
    recruitment: Recruitment
    requests: Requests

    def compute(self, request: Request, ranking: str) -> Statistic | Measured:
        if isinstance(request, HazardRatio):
            return _measure_hazard_ratio(self._analyse(request.spec))
        if isinstance(request, Spec):
            if request.reference == "controls":
                return self._test_two_samples(ranking)
            return _test(self._analyse(request))
        assert self.fit is not None
        layout = self.requests.fit_layout
        if isinstance(request, Estimand):
            return Measured(request.at(self.fit, layout)[0])
        comparison = Comparison(self.fit, trial=self.trial, control=self.control)
        has_failed = self.is_fitted and jnp.isnan(self.fit.loglik)
        return Statistic(
            evaluate_statistic(request, comparison, layout, self.recruitment, has_failed)
        )

    def _analyse(self, spec: Spec) -> Outcome:
        reference: Reference | None = self.fit
        trial, control = self.trial, self.control
        if spec.reference == "true":
            reference, trial, control = self.known, self.trial_for_known, None
        elif spec.reference == "nelson_aalen":
            assert control is not None
            reference = NelsonAalen(control)
        elif spec.method.uses_controls and control is None:
            control = self.real_controls
        elif spec.method.uses_controls and control is not None and not self.is_fitted:
            # Such a test takes only the layout of the covariates from a reference.
            reference = self.known or NelsonAalen(control)
        assert reference is not None
        return analyse(spec, reference.with_components(*self.requests.components), trial, control)

    def _test_two_samples(self, ranking: str) -> Statistic:
        """If the host ranks the patients, `z` holds their keys for it to sort."""
        assert self.control is not None
        if ranking == WITH_TIES:
            observed, expected, variance = two_sample_logrank(self.control, self.trial)
            return Statistic((observed - expected) / jnp.sqrt(variance))
        keys = make_sort_keys(self.control, self.trial)
        return Statistic(keys if ranking == ON_HOST else logrank_z_from_keys(jnp.sort(keys)))


def _test(outcome: Outcome) -> Statistic:
    """Only what a simulation counts, so that the rest is never computed."""
    statistic, check = outcome.test(), check_model(outcome)
    refused = None if check is None else check.contradicted.any()
    return Statistic(statistic.z, pvalues=statistic.pvalues, refused=refused)


def _measure_hazard_ratio(outcome: Outcome) -> Measured:
    spec, counts, statistic = outcome.spec, outcome.counts, outcome.test()
    ratio = outcome.hazard_ratio(statistic)
    # The standard error is that at the estimate, which owes nothing to the hypothesis.
    log_ratio = outcome.log_ratio(jnp.where((ratio > 0) & (ratio < jnp.inf), jnp.log(ratio), 0.0))
    method = spec.method.without_refitting()
    at_estimate = method.statistic(spec, counts, outcome.comparison, log_ratio)
    se = jnp.sqrt(1 / spec.precision(at_estimate, counts, log_ratio)[0] + outcome.effect.variance)
    estimated = Estimated(value=jnp.stack([ratio, jnp.log(ratio)]), se=jnp.stack([ratio * se, se]))
    if (check := check_model(outcome)) is not None:
        # A user who is refused gets no estimate.
        is_refused = check.contradicted.any()
        estimated = jax.tree.map(lambda values: jnp.where(is_refused, jnp.nan, values), estimated)
    return Measured(estimated, tested=Statistic(statistic.z, pvalues=statistic.pvalues))


def _with_studies(fit: ParametricReference, control: Cohort, count: int) -> ParametricReference:
    """With the variation between the studies, to which the controls belong in turn."""
    members = np.eye(count)[np.arange(len(control.event)) % count]
    exposure = fit.exposure(control)[0]
    return fit.with_components(
        StudyCounts.count(control, exposure, members, fit.model.coefficients)
    )


def _take_as_known(curve: ParametricReference) -> ParametricReference:
    """The same curve, and that of any competing event, with no error."""
    known = ParametricReference.known(curve.model, curve.theta, curve.constants)
    if competing := find_competing_cause(curve):
        return known.with_components(CompetingCause(_take_as_known(competing.curve)))
    return known


@compile_kernel(static=1, joint_loops=True)
def compute_statistics(
    ranking: str,
    requests: Requests,
    fits: ParametricReference | None,
    truth: ParametricReference | None,
    controls: Cohort | None,
    trials: Cohort,
    fit_basis: Basis | None = None,
    true_basis: Basis | None = None,
    recruitment: Recruitment = (None, None),
    real_controls: Cohort | None = None,
) -> list[Statistic | Measured]:
    """Each request in each run. `fits`, the cohorts and `recruitment` lead with an axis of runs."""
    known = None
    if truth is not None:
        known = requests.true_layout.restore(_take_as_known(truth))

    def compute_run(
        fit: ParametricReference | None,
        control: Cohort | None,
        trial: Cohort,
        recruitment: Recruitment,
    ) -> list[Statistic | Measured]:
        if fit is not None:
            fit = requests.fit_layout.restore(fit)
        if control is not None:
            control = in_basis(control, fit_basis)
        if fits is not None and requests.n_studies:
            assert fit is not None and control is not None
            fit = _with_studies(fit, control, requests.n_studies)
        run = Run(
            fit=fit,
            is_fitted=fits is not None,
            known=known,
            trial=in_basis(trial, fit_basis),
            trial_for_known=in_basis(trial, true_basis),
            control=control,
            real_controls=real_controls,
            recruitment=recruitment,
            requests=requests,
        )
        return [run.compute(request, ranking) for request in requests.requests]

    if fits is None:
        # The true curve is then the reference of the whole batch.
        return jax.vmap(compute_run, (None, 0, 0, 0))(truth, controls, trials, recruitment)
    return jax.vmap(compute_run)(fits, controls, trials, recruitment)


@dataclass(frozen=True)
class Analyser:
    """Fits each candidate family, keeps the best by `criterion`, and computes the statistics.

    Attributes:
        truth: The controls' true curve, and the reference itself if no controls are drawn.
        errors, n_studies: The `components` and `n_studies` of `Requests`.
    """

    tests: tuple[Request, ...]
    fitters: tuple[BatchFitter, ...]
    criterion: str = "aic"
    truth: ParametricReference | None = None
    ranking: str = ON_HOST
    errors: tuple[VarianceComponent, ...] = ()
    n_studies: int | None = None

    def __call__(
        self,
        controls: Cohort | None,
        trials: Cohort,
        count: int,
        recruitment: Recruitment = (None, None),
    ) -> tuple[list[PyTree], Array]:
        """For the first `count` runs: each test's results, and the family chosen (−1 for none)."""
        return self.test(self.fit(controls, count), controls, trials, count, recruitment)

    def fit(self, controls: Cohort | None, count: int) -> list[ParametricReference]:
        """Each candidate family's fits to the first `count` cohorts."""
        if controls is None:
            return []
        nodes = condense_on_demand(controls)
        return [fitter(controls, count, nodes) for fitter in self.fitters]

    def test(
        self,
        candidates: list[ParametricReference],
        controls: Cohort | None,
        trials: Cohort,
        count: int,
        recruitment: Recruitment = (None, None),
    ) -> tuple[list[PyTree], Array]:
        """The second half of a call, given the `candidates` from `fit`."""
        compute = functools.partial(self._compute, controls, trials, recruitment, count)
        if not self.fitters:
            return compute(self.tests, None, self._true_basis), np.zeros(count, int)

        assert controls is not None
        penalty = 2 if self.criterion == "aic" else math.log(controls.event.shape[1])
        lowest, chosen = np.full(count, np.inf), np.full(count, -1)
        uses_fit = [needs_fit(test, bool(self.n_studies)) for test in self.tests]
        results: dict[int, PyTree] = {}
        for candidate, (fitter, fits) in enumerate(zip(self.fitters, candidates, strict=True)):
            wanted = [k for k in range(len(self.tests)) if candidate == 0 or uses_fit[k]]
            computed = compute(tuple(self.tests[k] for k in wanted), fits, fitter.basis)
            criterion = penalty * fits.theta.shape[1] - 2 * np.asarray(fits.loglik)[:count]
            is_better = criterion < lowest
            lowest[is_better], chosen[is_better] = criterion[is_better], candidate
            for k, result in zip(wanted, computed, strict=True):
                # A user's statistic knows for itself whether it fails when the fit does.
                judges_itself = candidate == 0 and callable(self.tests[k])
                if uses_fit[k] and not judges_itself and not is_better.all():
                    result = _merge_runs(is_better, result, results.get(k))
                results[k] = result
        return list(results.values()), chosen

    @property
    def _true_basis(self) -> Basis | None:
        return self.truth.basis if self.truth else None

    def _compute(
        self,
        controls: Cohort | None,
        trials: Cohort,
        recruitment: Recruitment,
        count: int,
        tests: tuple[Request, ...],
        fits: ParametricReference | None,
        fit_basis: Basis | None,
    ) -> list[PyTree]:
        truth, true_basis = self.truth, self._true_basis
        fit_layout = true_layout = _NO_COVARIATES
        # A layout is a key for compiling, so it is given only to the functions that read it.
        if truth and truth.formulas and any(map(is_user_defined, tests)):
            fit_layout = Layout.of(truth.formulas, fit_basis)
            true_layout = Layout.of(truth.formulas, true_basis)
        requests = Requests(
            requests=tests,
            components=self.errors,
            n_studies=self.n_studies,
            fit_layout=fit_layout,
            true_layout=true_layout,
        )
        needs_controls = any(spec.method.uses_controls for spec in list_specs(tests))
        real_controls = truth.controls if truth and needs_controls else None
        results = compute_statistics(
            self.ranking,
            requests,
            fits,
            truth,
            controls,
            trials,
            fit_basis,
            true_basis,
            recruitment,
            real_controls,
        )
        ranked = [_rank_on_host(result) for result in to_numpy(results)]
        return jax.tree.map(lambda values: np.asarray(values)[:count], ranked)


def _rank_on_host(result: Statistic | Measured) -> Statistic | Measured:
    """Finish a two-sample test. NumPy sorts integers many times faster than XLA does on a CPU."""
    if isinstance(result, Statistic) and np.ndim(result.z) == 2:
        return Statistic(_two_sample_of_sorted(np.sort(result.z)))
    return result


def _merge_runs(takes_new: np.ndarray, new: PyTree, old: PyTree | None) -> PyTree:
    """The `new` results in these runs, and elsewhere the `old`, or with none a failure."""
    if old is None:
        old = jax.tree.map(lambda values: False if values.dtype == bool else np.nan, new)
    # The runs are the first axis, which must be the last to broadcast.
    return jax.tree.map(
        lambda first, second: np.where(takes_new, first.T, np.transpose(second)).T, new, old
    )


def memory_cost(parameters: int, tests: Iterable[Request], covariates: bool) -> int:
    """Roughly, the memory for each patient relative to the paper's tests on a Weibull fit."""
    costs = [1, parameters // 3]
    for spec in (test for test in tests if isinstance(test, Spec)):
        method = spec.method
        # Each of these has a cell for each patient and interval of time.
        if method.checks_model or spec.weights or (covariates and method.needs_t_max):
            costs.append(8 * parameters if covariates else 4)
        if isinstance(method, UserMethod):
            costs.append(method.contribution.width * parameters // 8)
    return max(costs)


def batch_size(patients: int, cost: int = 1) -> int:
    """The runs in a batch on a CPU, which is a power of 2."""
    runs = 2 ** round(math.log2(_PATIENTS_PER_BATCH / patients / cost))
    return int(np.clip(runs, 1, _MOST_RUNS_PER_BATCH))
