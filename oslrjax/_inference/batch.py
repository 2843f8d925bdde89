"""Many pairs of cohorts analysed at once, for simulations and bootstraps."""

import functools
import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._data import Cohort, logrank_z_from_keys, make_sort_keys, two_sample_logrank
from .._fitting import BatchFitter, condense_on_demand
from .._models import Basis, Estimand, Estimated, Layout, ParametricReference, in_basis
from .._protocol import StudyCounts, VarianceComponent
from .._references import NelsonAalen
from .._runtime import Array, Tuning, compile_kernel, to_numpy
from .counts import Comparison
from .method import Spec
from .model_check import check_model
from .outcome import Outcome, analyse
from .replicate import Replicate, custom_statistic
from .statistic import Statistic
from .user_method import UserMethod

# How the two-sample test ranks the patients. The first two need times that never tie.
ON_HOST, ON_DEVICE, WITH_TIES = "on the host", "on the device", "with ties"

_two_sample = compile_kernel()(logrank_z_from_keys)


class HazardRatio(NamedTuple):
    """A test's estimate and its logarithm, beside its test of the null ratio."""

    spec: Spec

    @property
    def tuning(self) -> Tuning:
        return self.spec.tuning


class Measured(NamedTuple):
    estimated: Estimated
    # None where the interval is the estimate ± z standard errors.
    tested: Statistic | None = None


Test = Spec | Callable[[Replicate], Array]


def needs_fit(test: Any, with_studies: bool = False) -> bool:
    """A test on the controls' rows needs a fit only for the variation between their studies."""
    spec = getattr(test, "spec", test)
    if not isinstance(spec, Spec):
        return True
    return spec.reference == "fit" and (with_studies or not spec.method.uses_controls)


def specs_of(tests: Iterable[Any]) -> list[Spec]:
    specs = (getattr(test, "spec", test) for test in tests)
    return [spec for spec in specs if isinstance(spec, Spec)]


def is_users(test: Any) -> bool:
    """Whether it is a user's method, statistic or estimand."""
    spec = getattr(test, "spec", test)
    return not isinstance(spec, Spec) or isinstance(spec.method, UserMethod)


def _hazard_ratio(outcome: Outcome) -> Measured:
    spec, tested = outcome.spec, outcome.test()
    ratio = outcome.hazard_ratio(tested)
    # The standard error is that at the estimate, which owes nothing to the hypothesis.
    at = outcome.log_ratio(jnp.where((ratio > 0) & (ratio < jnp.inf), jnp.log(ratio), 0.0))
    found = spec.method.without_refitting().statistic(spec, outcome.counts, outcome.comparison, at)
    se = jnp.sqrt(1 / spec.precision(found, outcome.counts, at)[0] + outcome.effect.variance)
    both: Any = jnp.stack([ratio, jnp.log(ratio)]), jnp.stack([ratio * se, se])
    if (check := check_model(outcome)) is not None:
        # A user who is refused gets no estimate.
        both = tuple(jnp.where(check.contradicted.any(), jnp.nan, part) for part in both)
    return Measured(Estimated(*both), Statistic(*tested[:2]))


def _tested(outcome: Outcome) -> Statistic:
    """Only what a simulation counts, so that the rest is never computed."""
    tested, check = outcome.test(), check_model(outcome)
    refused = None if check is None else check.contradicted.any()
    return Statistic(tested.z, tested.pvalues, refused=refused)


@functools.partial(
    jax.tree_util.register_dataclass,
    data_fields=["tests", "errors"],
    meta_fields=["n_studies", "layouts"],
)
@dataclass(frozen=True)
class Tests:
    """What is computed in each run, and what is known of the errors of a run's own references."""

    tests: tuple[Test | Estimand | HazardRatio, ...]
    # Assumed of every reference.
    errors: tuple[VarianceComponent, ...] = ()
    # The controls come in equal parts from this many studies, whose variation a fit estimates.
    n_studies: int | None = None
    # Of the fits and of the truth, for a user's functions.
    layouts: tuple[Layout, Layout] = (Layout(), Layout())

    @property
    def tuning(self) -> Tuning:
        return min(getattr(own, "tuning", Tuning.FULL) for own in self.tests)


@compile_kernel(static=1, plain_loops=True)
def compute_statistics(
    ranking: str,
    asked: Tests,
    fits: ParametricReference | None,
    truth: ParametricReference | None,
    controls: Cohort | None,
    trials: Cohort,
    bases: tuple[Basis | None, Basis | None] = (None, None),
    entries: tuple[Array | None, Array | None] = (None, None),
    real_controls: Cohort | None = None,
) -> list[Any]:
    """Each test in each replicate. If the host ranks, the two-sample test gives its keys.

    `bases` are those of the fits' covariates and of the truth's. `entries` are the cohorts' times
    of recruitment. `real_controls` are the truth's rows, if none are drawn and a test needs them.
    """

    def replicate(fit: Any, control: Any, plain: Cohort, entries: Any) -> list[Any]:
        fit = fit and layout.restored(fit)
        trial, control = in_basis(plain, bases[0]), control and in_basis(control, bases[0])
        if fits and (count := asked.n_studies):
            members = np.eye(count)[np.arange(len(control.event)) % count]
            fit = fit.with_components(
                StudyCounts.count(
                    control, fit.exposure(control)[0], members, fit.model.coefficients
                )
            )

        def one(test: Any) -> Statistic | Measured:
            if isinstance(test, Estimand):
                return Measured(test.at(fit, layout)[0])
            if isinstance(test, HazardRatio):
                return _hazard_ratio(outcome(test.spec))
            if not isinstance(test, Spec):
                more = layout, entries, bool(fits) and jnp.isnan(fit.loglik)
                return Statistic(custom_statistic(test, Comparison(fit, trial, control), *more))
            if test.reference != "controls":
                return _tested(outcome(test))
            if ranking == WITH_TIES:
                observed, expected, variance = two_sample_logrank(control, trial)
                return Statistic((observed - expected) / jnp.sqrt(variance))
            keys = make_sort_keys(control, trial)
            return Statistic(keys if ranking == ON_HOST else logrank_z_from_keys(jnp.sort(keys)))

        def outcome(spec: Spec) -> Outcome:
            reference, *cohorts = fit, trial, control
            if spec.reference == "true":
                reference, *cohorts = known, in_basis(plain, bases[1])
            elif spec.reference == "nelson_aalen":
                reference = NelsonAalen(control)
            elif spec.method.uses_controls and control is None:
                cohorts = [trial, real_controls]
            elif spec.method.uses_controls and not fits:
                # It takes only the layout of the covariates from a reference.
                reference = known or NelsonAalen(control)
            return analyse(spec, reference.with_components(*asked.errors), *cohorts)

        return [one(test) for test in asked.tests]

    layout, of_truth = asked.layouts
    known: Any = truth and ParametricReference.known(truth.model, truth.theta, truth.constants)
    known = known and of_truth.restored(known)
    # With no fits, the true curve is the reference of the whole batch.
    return jax.vmap(replicate, (0 if fits else None, 0, 0, 0))(
        fits or truth, controls, trials, entries
    )


@dataclass(frozen=True)
class Analyser:
    """Fits each candidate family, keeps the best by `criterion`, and computes the statistics."""

    tests: tuple[Any, ...]
    fitters: tuple[BatchFitter, ...]
    criterion: str = "aic"
    # The controls' true curve, and the reference itself if no controls are drawn.
    truth: ParametricReference | None = None
    ranking: str = ON_HOST
    # As in `Tests`.
    errors: tuple[VarianceComponent, ...] = ()
    n_studies: int | None = None

    def __call__(
        self, controls: Cohort | None, trials: Cohort, count: int, entries: Any = (None, None)
    ) -> tuple[list[Any], Array]:
        """The first `count` replicates' statistics, and which family each chose (−1: none)."""
        drawn = controls, trials, entries, count
        if not self.fitters:
            found = self._computed(self.tests, None, self._true_basis, *drawn)
            return found, np.zeros(count, int)

        assert controls is not None
        penalty = 2 if self.criterion == "aic" else math.log(controls.event.shape[1])
        lowest, chosen = np.full(count, np.inf), np.full(count, -1)
        results: dict[int, Any] = {}
        nodes = condense_on_demand(controls)
        for index, fitter in enumerate(self.fitters):
            fits = fitter(controls, count, nodes)
            wanted = [k for k, s in enumerate(self.tests) if index == 0 or self._needs_fit(s)]
            tests = tuple(self.tests[k] for k in wanted)
            found = self._computed(tests, fits, fitter.basis, *drawn)
            score = penalty * fits.theta.shape[1] - 2 * np.asarray(fits.loglik)[:count]
            better = score < lowest
            lowest[better], chosen[better] = score[better], index
            for k, own in zip(wanted, found, strict=True):
                dependent = self._needs_fit(self.tests[k]) and not better.all()
                # A user's statistic knows for itself whether it needs a fit.
                dependent &= index > 0 or not callable(self.tests[k])
                results[k] = _where(better, own, results.get(k)) if dependent else own
        return list(results.values()), chosen

    def _needs_fit(self, test: Any) -> bool:
        return needs_fit(test, bool(self.n_studies))

    @property
    def _true_basis(self) -> Basis | None:
        return self.truth.basis if self.truth else None

    def _computed(
        self,
        tests: tuple[Any, ...],
        fits: ParametricReference | None,
        basis: Basis | None,
        controls: Cohort | None,
        trials: Cohort,
        entries: Any,
        count: int,
    ) -> list[Any]:
        bases = basis, self._true_basis
        designs = self.truth.formulas if self.truth and any(map(is_users, tests)) else {}
        layouts: Any = tuple(Layout.of(designs, own if designs else None) for own in bases)
        asked = Tests(tests, self.errors, self.n_studies, layouts)
        needs_rows = any(spec.method.uses_controls for spec in specs_of(tests))
        real_controls = self.truth.controls if self.truth and needs_rows else None
        given = fits, self.truth, controls, trials, bases, entries, real_controls
        found = to_numpy(compute_statistics(self.ranking, asked, *given))
        # NumPy sorts integers many times faster than XLA does on a CPU.
        found = [
            Statistic(_two_sample(np.sort(own.z))) if np.ndim(getattr(own, "z", 0)) == 2 else own
            for own in found
        ]
        return jax.tree.map(lambda values: np.asarray(values)[:count], found)


def _where(condition: np.ndarray, new: Any, old: Any) -> Any:
    def merge(own: np.ndarray, other: Any = np.nan) -> np.ndarray:
        other = False if own.dtype == bool and np.ndim(other) == 0 else other
        return np.where(condition, own.T, np.transpose(other)).T

    return jax.tree.map(merge, new) if old is None else jax.tree.map(merge, new, old)


def memory_cost(parameters: int, tests: Iterable[Test], covariates: bool) -> int:
    """Roughly, the memory for each patient relative to the paper's tests on a Weibull fit."""
    own = [test for test in tests if isinstance(test, Spec)]
    integrated = any(test.weights or (covariates and test.method.needs_t_max) for test in own)
    widths = [x.method.contribution.width for x in own if isinstance(x.method, UserMethod)]
    return max(
        1,
        *(width * parameters // 8 for width in widths),
        parameters // 3,
        # The check of a model has a cell for each patient and interval.
        any(test.method.checks_model for test in own) * (8 * parameters if covariates else 4),
        integrated * (8 * parameters if covariates else 4),
    )


def batch_size(patients: int, cost: int = 1) -> int:
    """Replicates in a batch on a CPU: enough to hide dispatch, few enough to stay in the cache."""
    return int(np.clip(2 ** round(math.log2(128_000 / patients / cost)), 1, 1024))
