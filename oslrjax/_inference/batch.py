"""Many pairs of cohorts analysed at once, for simulations and bootstraps."""

import dataclasses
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
from .._fitting.batch import BatchFitter, condenser
from .._fitting.studies import StudyCounts
from .._runtime.arrays import Array, to_numpy
from .._runtime.compile import compiled
from .comparison import Comparison, cut_at
from .method import Statistic
from .procedure import Procedure
from .risk_sets import nelson_aalen_counts, sort_keys, two_sample, two_sample_of_sorted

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


Test = Procedure | Callable[[Replicate], Array]


def needs_fit(statistic: Test) -> bool:
    return not isinstance(statistic, Procedure) or statistic.reference == "fit"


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


@compiled(static=2)
def compute_statistics(
    tests: tuple[Test, ...],
    ranking: str,
    fits: Reference | None,
    truth: Reference | None,
    controls: Rows | None,
    trials: Rows,
    bases: tuple[Basis | None, Basis | None] = (None, None),
) -> list[Statistic]:
    """Each test in each replicate. If the host ranks, the two-sample test gives its keys.

    `bases` are those of the fits' covariates and of the truth's.
    """

    def analyse(fit: Any, control: Any, plain: Rows) -> list[Statistic]:
        trial, control = in_basis(plain, bases[0]), control and in_basis(control, bases[0])

        def one(chosen: Test) -> Statistic:
            if not isinstance(chosen, Procedure):
                return Statistic(custom_statistic(chosen, Comparison(fit, trial, control)))
            if chosen.reference == "controls":
                if ranking == WITH_TIES:
                    observed, expected, variance = two_sample(control, trial)
                    return Statistic((observed - expected) / jnp.sqrt(variance))
                keys = sort_keys(control, trial)
                return Statistic(
                    keys if ranking == ON_HOST else two_sample_of_sorted(jnp.sort(keys))
                )
            if chosen.reference == "nelson_aalen":
                return chosen.tested(
                    nelson_aalen_counts(control, cut_at(trial, chosen.t_max)), None
                )
            comparison = Comparison(fit, trial, control)
            if chosen.reference == "true":
                comparison = Comparison(known, in_basis(plain, bases[1]))
            elif chosen.variance == "sandwich":
                comparison = comparison._replace(
                    reference=fit.replace(covariance=fit.sandwich(control))
                )
            if count := chosen.n_studies:
                members = np.eye(count)[np.arange(len(control.event)) % count]
                effect = StudyCounts.of(fit, control, members).effect()
                chosen = dataclasses.replace(chosen, study_effect=effect)
            comparison = comparison.cut_at(chosen.t_max)
            return chosen.tested(chosen.method.counts(chosen, comparison), comparison)

        return [one(chosen) for chosen in tests]

    known: Any = truth and Reference.known(truth.model, truth.theta, truth.constants)
    # With no fits, the true curve is the reference of the whole batch.
    return jax.vmap(analyse, (0 if fits else None, 0, 0))(fits or truth, controls, trials)


@dataclass(frozen=True)
class Analyser:
    """Fits each candidate family, keeps the best by `criterion`, and computes the statistics."""

    tests: tuple[Test, ...]
    fitters: tuple[BatchFitter, ...]
    criterion: str = "aic"
    # The controls' true curve, and the reference itself if no controls are drawn.
    truth: Reference | None = None
    ranking: str = ON_HOST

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
        given = fits, self.truth, controls, trials, (basis, self._true_basis)
        found = to_numpy(compute_statistics(tests, self.ranking, *given))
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
    own = [test for test in tests if isinstance(test, Procedure)]
    integrated = any(test.weights or (covariates and test.method.needs_t_max) for test in own)
    return max(1, parameters**2 // 4, integrated * (8 * parameters if covariates else 4))


def batch_size(patients: int, cost: int = 1) -> int:
    """Replicates in a batch on a CPU: enough to hide dispatch, few enough to stay in the cache."""
    return int(np.clip(2 ** round(math.log2(128_000 / patients / cost)), 1, 1024))
