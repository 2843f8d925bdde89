"""Many pairs of cohorts analysed at once, for simulations and bootstraps."""

import dataclasses
import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._arrays import Array, to_numpy
from .._compile import compiled
from .._errors import InputError
from .._family.curve import Curve
from .._family.model import Model, Rows, Times
from .._family.parameters import unpack
from .._fitting.batch import BatchFitter, Estimates
from .._fitting.result import sandwich
from .evidence import Evidence, cut_at
from .procedure import Procedure
from .risk_sets import nelson_aalen_counts, sort_keys, two_sample_of_sorted
from .statistic import Tested, judge, tally

_two_sample = compiled()(two_sample_of_sorted)


class Replicate(NamedTuple):
    """What your own statistic receives: one simulated study and the fit to its controls.

    Events are booleans. `params` is on the natural scale, and `cumulative_hazard` is the fitted Λ.
    With no simulated controls, their columns are None.
    """

    control_time: Array
    control_event: Array
    trial_time: Array
    trial_event: Array
    params: dict[str, Array]
    cumulative_hazard: Callable[[Array], Array]


Statistic = Procedure | Callable[[Replicate], Array]


def needs_fit(statistic: Statistic) -> bool:
    return not isinstance(statistic, Procedure) or statistic.reference == "fit"


def as_estimates(curve: Curve) -> Estimates:
    own = (curve._theta, curve._constants, curve._covariance, curve._undetermined)
    return Estimates(*own, np.float64(0))


def custom_statistic(function: Callable[[Replicate], Array], evidence: Evidence) -> Array:
    model, control, trial = evidence.model, evidence.control, evidence.trial

    def cumulative_hazard(t: Array) -> Array:
        times = Times.of(jnp.ravel(jnp.asarray(t, float)))
        return model.hazards(evidence.theta, evidence.constants, times)[0].reshape(jnp.shape(t))

    params = unpack(model.free, evidence.theta) | unpack(model.held, evidence.constants)
    controls: tuple[Array, Array] = (
        (None, None) if control is None else (control.time.value, control.event)
    )
    name = getattr(function, "__name__", "your statistic")
    try:
        value = function(
            Replicate(*controls, trial.time.value, trial.event, params, cumulative_hazard)
        )
    except (TypeError, IndexError) as error:
        raise InputError(
            f"{name} cannot be compiled: {str(error).splitlines()[0]} It takes one oj.Replicate; "
            "write it with jax.numpy, and use jnp.where in place of if and of boolean indexing."
        ) from error
    if value is None or jnp.shape(value) != ():
        raise InputError(f"{name} must return one number: a Z score, negative for a benefit.")
    return jnp.asarray(value, float)


@compiled(static=4)
def compute_statistics(
    statistics: tuple[Statistic, ...],
    model: Model,
    true_model: Model | None,
    sort_on_device: bool,
    fits: Estimates,
    truth: Estimates | None,
    controls: Rows | None,
    trials: Rows,
) -> list[Tested]:
    """Each statistic for each replicate; for the two-sample test, its keys unless sorted here."""

    def analyse(fit: Estimates, control: Any, trial: Rows) -> list[Tested]:
        fitted = Evidence(model, *fit[:4], trial, control)

        def one(chosen: Statistic) -> Tested:
            if not isinstance(chosen, Procedure):
                return Tested(custom_statistic(chosen, fitted))
            if chosen.reference == "controls":
                keys = sort_keys(control, trial)
                return Tested(two_sample_of_sorted(jnp.sort(keys)) if sort_on_device else keys)
            if chosen.reference == "nelson_aalen":
                counts = nelson_aalen_counts(control, cut_at(trial, chosen.t_max))
                return judge(chosen, counts, None)
            evidence = fitted
            if chosen.reference == "true":
                assert true_model is not None and truth is not None
                evidence = Evidence(true_model, *truth[:4], trial)
            elif chosen.variance == "sandwich" and control is not None:
                scores = model.row_scores(fit.theta, fit.constants, control)
                robust = sandwich(fit.covariance, scores, control)
                evidence = dataclasses.replace(fitted, covariance=robust)
            evidence = evidence.cut_at(chosen.t_max)
            return judge(chosen, tally(chosen, evidence), evidence)

        return [one(chosen) for chosen in statistics]

    # One reference may serve the whole batch.
    return jax.vmap(analyse, (0 if jnp.ndim(fits.loglik) else None, 0, 0))(fits, controls, trials)


@dataclass(frozen=True)
class Analyser:
    """Fits each candidate family, keeps the best by `criterion`, and computes the statistics."""

    statistics: tuple[Statistic, ...]
    fitters: tuple[BatchFitter, ...]
    criterion: str = "aic"
    # The controls' true curve, and the reference itself if no controls are drawn.
    truth: Curve | None = None
    sort_on_device: bool = False

    @functools.cached_property
    def _known(self) -> tuple[Model | None, Estimates | None]:
        if self.truth is None:
            return None, None
        exact = np.zeros_like(self.truth._covariance)
        known = as_estimates(self.truth)._replace(covariance=exact, undetermined=exact)
        return self.truth._model, known

    def __call__(
        self, controls: Rows | None, trials: Rows, count: int
    ) -> tuple[list[Tested], Array]:
        """The first `count` replicates' statistics, and which family each chose (−1: none)."""
        if not self.fitters:
            assert self.truth is not None
            fixed = as_estimates(self.truth)
            found = self._computed(
                self.statistics, self.truth._model, fixed, controls, trials, count
            )
            return found, np.zeros(count, int)

        assert controls is not None
        penalty = 2 if self.criterion == "aic" else math.log(controls.event.shape[1])
        lowest, chosen = np.full(count, np.inf), np.full(count, -1)
        results: dict[int, Tested] = {}
        for index, fitter in enumerate(self.fitters):
            fits = fitter(controls, count)
            wanted = [k for k, s in enumerate(self.statistics) if index == 0 or needs_fit(s)]
            statistics = tuple(self.statistics[k] for k in wanted)
            found = self._computed(statistics, fitter.family._model, fits, controls, trials, count)
            score = penalty * fitter.start.size - 2 * np.asarray(fits.loglik)[:count]
            better = score < lowest
            lowest[better], chosen[better] = score[better], index
            for k, own in zip(wanted, found, strict=True):
                dependent = needs_fit(self.statistics[k]) and not better.all()
                results[k] = _where(better, own, results.get(k)) if dependent else own
        return list(results.values()), chosen

    def _computed(
        self,
        statistics: tuple[Statistic, ...],
        model: Model,
        fits: Estimates,
        controls: Rows | None,
        trials: Rows,
        count: int,
    ) -> list[Tested]:
        true_model, truth = self._known
        static = (statistics, model, true_model, self.sort_on_device)
        found = to_numpy(compute_statistics(*static, fits, truth, controls, trials))
        # NumPy sorts integers many times faster than XLA does on a CPU.
        found = [
            Tested(_two_sample(np.sort(z))) if z.ndim == 2 else Tested(z, p) for z, p, _ in found
        ]
        return jax.tree.map(lambda values: np.asarray(values)[:count], found)


def _where(condition: np.ndarray, new: Tested, old: Tested | None) -> Tested:
    def merge(own: np.ndarray, other: Any = np.nan) -> np.ndarray:
        return np.where(condition, own.T, np.transpose(other)).T

    return jax.tree.map(merge, new) if old is None else jax.tree.map(merge, new, old)


def batch_size(patients: int, cost: int = 1) -> int:
    """Replicates in a batch on a CPU: enough to hide dispatch, few enough to stay in the cache."""
    return int(np.clip(2 ** round(math.log2(128_000 / patients / cost)), 1, 1024))
