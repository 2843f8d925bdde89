"""Many pairs of cohorts analysed at once, for simulations and bootstraps."""

import functools
import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._base.errors import InputError
from .._family.model import Rows, Times
from .._family.parameters import unpack
from .._family.reference import Basis, Reference, in_basis
from .._family.uncertainty import Source
from .._fitting.batch import BatchFitter, condenser
from .._reference.nelson_aalen import Steps
from .._runtime.arrays import Array, to_numpy
from .._runtime.compile import Tuning, compiled
from .._sample.risk_sets import sort_keys, two_sample, two_sample_of_sorted
from .._uncertainty.studies import StudyCounts
from .counts import Comparison
from .method import Spec
from .outcome import analyse
from .statistic import Statistic

# How the two-sample test ranks the patients. The first two need times that never tie.
ON_HOST, ON_DEVICE, WITH_TIES = "on the host", "on the device", "with ties"

_two_sample = compiled()(two_sample_of_sorted)


class Replicate(NamedTuple):
    """What your own statistic receives: one simulated study and the fit to its controls.

    Events are booleans. `params` is on the natural scale, and `cumulative_hazard` is the fitted Λ.
    With covariates it takes a time for each trial patient. With no simulated controls, their
    columns are None.
    """

    control_time: Array
    control_event: Array
    trial_time: Array
    trial_event: Array
    params: dict[str, Array]
    cumulative_hazard: Callable[[Array], Array]


Test = Spec | Callable[[Replicate], Array]


def needs_fit(statistic: Test) -> bool:
    return not isinstance(statistic, Spec) or statistic.reference == "fit"


def custom_statistic(function: Callable[[Replicate], Array], comparison: Comparison) -> Array:
    curve, trial, control = comparison
    model = curve.model

    def cumulative_hazard(t: Array) -> Array:
        t = t if trial.covariates is None else jnp.broadcast_to(t, trial.event.shape)
        rows = Times.of(jnp.ravel(jnp.asarray(t, float))), trial.covariates
        return model.hazards(curve.theta, curve.constants, *rows)[0].reshape(jnp.shape(t))

    params = unpack(model.free, curve.theta) | unpack(model.held, curve.constants)
    controls: tuple[Any, Any] = (
        (None, None) if control is None else (control.time.value, control.event)
    )
    name = getattr(function, "__name__", "your statistic")
    try:
        value = function(
            Replicate(*controls, trial.time.value, trial.event, params, cumulative_hazard)
        )
    except (TypeError, IndexError, ValueError) as error:
        raise InputError(
            f"{name} cannot be compiled: {str(error).splitlines()[0]} It takes one oj.Replicate; "
            "write it with jax.numpy, and use jnp.where in place of if and of boolean indexing."
        ) from error
    if value is None or jnp.shape(value) != ():
        raise InputError(f"{name} must return one number: a Z score, negative for a benefit.")
    return jnp.asarray(value, float)


@functools.partial(
    jax.tree_util.register_dataclass, data_fields=["tests", "errors"], meta_fields=["n_studies"]
)
@dataclass(frozen=True)
class Tests:
    """What is computed in each run, and what is known of the errors of a run's own references."""

    tests: tuple[Test, ...]
    # Assumed of every reference.
    errors: tuple[Source, ...] = ()
    # The controls come in equal parts from this many studies, whose variation a fit estimates.
    n_studies: int | None = None

    @property
    def tuning(self) -> Tuning:
        return min(getattr(own, "tuning", Tuning.FULL) for own in self.tests)


@compiled(static=1)
def compute_statistics(
    ranking: str,
    asked: Tests,
    fits: Reference | None,
    truth: Reference | None,
    controls: Rows | None,
    trials: Rows,
    bases: tuple[Basis | None, Basis | None] = (None, None),
) -> list[Statistic]:
    """Each test in each replicate. If the host ranks, the two-sample test gives its keys.

    `bases` are those of the fits' covariates and of the truth's.
    """

    def replicate(fit: Any, control: Any, plain: Rows) -> list[Statistic]:
        trial, control = in_basis(plain, bases[0]), control and in_basis(control, bases[0])
        if fits and (count := asked.n_studies):
            members = np.eye(count)[np.arange(len(control.event)) % count]
            fit = fit.with_errors(StudyCounts.of(fit, control, members))

        def one(spec: Test) -> Statistic:
            if not isinstance(spec, Spec):
                return Statistic(custom_statistic(spec, Comparison(fit, trial, control)))
            if spec.reference == "controls":
                if ranking == WITH_TIES:
                    observed, expected, variance = two_sample(control, trial)
                    return Statistic((observed - expected) / jnp.sqrt(variance))
                keys = sort_keys(control, trial)
                return Statistic(
                    keys if ranking == ON_HOST else two_sample_of_sorted(jnp.sort(keys))
                )
            reference, *cohorts = fit, trial, control
            if spec.reference == "true":
                reference, *cohorts = known, in_basis(plain, bases[1])
            elif spec.reference == "nelson_aalen":
                reference = Steps(control)
            return analyse(spec, reference.with_errors(*asked.errors), *cohorts).tested()

        return [one(spec) for spec in asked.tests]

    known: Any = truth and Reference.known(truth.model, truth.theta, truth.constants)
    # With no fits, the true curve is the reference of the whole batch.
    return jax.vmap(replicate, (0 if fits else None, 0, 0))(fits or truth, controls, trials)


@dataclass(frozen=True)
class Analyser:
    """Fits each candidate family, keeps the best by `criterion`, and computes the statistics."""

    tests: tuple[Test, ...]
    fitters: tuple[BatchFitter, ...]
    criterion: str = "aic"
    # The controls' true curve, and the reference itself if no controls are drawn.
    truth: Reference | None = None
    ranking: str = ON_HOST
    # As in `Tests`.
    errors: tuple[Source, ...] = ()
    n_studies: int | None = None

    def __call__(
        self, controls: Rows | None, trials: Rows, count: int
    ) -> tuple[list[Statistic], Array]:
        """The first `count` replicates' statistics, and which family each chose (−1: none)."""
        if not self.fitters:
            found = self._computed(self.tests, None, self._true_basis, controls, trials, count)
            return found, np.zeros(count, int)

        assert controls is not None
        penalty = 2 if self.criterion == "aic" else math.log(controls.event.shape[1])
        lowest, chosen = np.full(count, np.inf), np.full(count, -1)
        results: dict[int, Statistic] = {}
        nodes = condenser(controls)
        for index, fitter in enumerate(self.fitters):
            fits = fitter(controls, count, nodes)
            wanted = [k for k, s in enumerate(self.tests) if index == 0 or needs_fit(s)]
            tests = tuple(self.tests[k] for k in wanted)
            found = self._computed(tests, fits, fitter.basis, controls, trials, count)
            score = penalty * fits.theta.shape[1] - 2 * np.asarray(fits.loglik)[:count]
            better = score < lowest
            lowest[better], chosen[better] = score[better], index
            for k, own in zip(wanted, found, strict=True):
                dependent = needs_fit(self.tests[k]) and not better.all()
                results[k] = _where(better, own, results.get(k)) if dependent else own
        return list(results.values()), chosen

    @property
    def _true_basis(self) -> Basis | None:
        return self.truth.origin.basis if self.truth else None

    def _computed(
        self,
        tests: tuple[Test, ...],
        fits: Reference | None,
        basis: Basis | None,
        controls: Rows | None,
        trials: Rows,
        count: int,
    ) -> list[Statistic]:
        asked = Tests(tests, self.errors, self.n_studies)
        given = fits, self.truth, controls, trials, (basis, self._true_basis)
        found = to_numpy(compute_statistics(self.ranking, asked, *given))
        # NumPy sorts integers many times faster than XLA does on a CPU.
        found = [
            Statistic(_two_sample(np.sort(z))) if z.ndim == 2 else Statistic(z, p)
            for z, p, *_ in found
        ]
        return jax.tree.map(lambda values: np.asarray(values)[:count], found)


def _where(condition: np.ndarray, new: Statistic, old: Statistic | None) -> Statistic:
    def merge(own: np.ndarray, other: Any = np.nan) -> np.ndarray:
        return np.where(condition, own.T, np.transpose(other)).T

    return jax.tree.map(merge, new) if old is None else jax.tree.map(merge, new, old)


def memory_cost(parameters: int, tests: Iterable[Test], covariates: bool) -> int:
    """Roughly, the memory for each patient relative to the paper's tests on a Weibull fit."""
    own = [test for test in tests if isinstance(test, Spec)]
    integrated = any(test.weights or (covariates and test.method.needs_t_max) for test in own)
    return max(1, parameters**2 // 4, integrated * (8 * parameters if covariates else 4))


def batch_size(patients: int, cost: int = 1) -> int:
    """Replicates in a batch on a CPU: enough to hide dispatch, few enough to stay in the cache."""
    return int(np.clip(2 ** round(math.log2(128_000 / patients / cost)), 1, 1024))
