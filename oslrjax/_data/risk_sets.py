"""Numbers at risk, and what is made of them alone: Kaplan-Meier and the two-sample log-rank test.

A patient is at risk at t if entry < t ≤ time, and one who enters at 0 is also at risk at 0.
Everything takes O(n log n), by sorting. The functions run on NumPy and within JAX's traces alike.
"""

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .._runtime import Array, Scalar, namespace
from .cohort import Cohort

# The two lowest bits of a sort key. At one time, events then come before censorings.
_IN_TRIAL = 0b01
_CENSORED = 0b10


def sum_weights_from(
    values: Array, times: Array, weights: Array | None, side: str = "left"
) -> Array:
    """Sum the weights of the `values` at or after each of `times`, or after it for "right".

    `values` and `weights` have shape (n,). Without weights, the values are counted.
    """
    xp = namespace(values, times)
    if weights is None:
        return len(values) - xp.searchsorted(xp.sort(values), times, side=side).astype(float)
    order = xp.argsort(values)
    tail_sums = xp.append(xp.cumsum(weights[order][::-1])[::-1], 0.0)
    return tail_sums[xp.searchsorted(values[order], times, side=side)]


def _count_at_risk(time: Array, entry: Array | None, weights: Array | None, times: Array) -> Array:
    not_yet_left = sum_weights_from(time, times, weights)
    if entry is None:
        return not_yet_left
    entry = namespace(entry).where(entry > 0, entry, -np.inf)
    not_yet_entered = sum_weights_from(entry, times, weights)
    return not_yet_left - not_yet_entered


def at_risk(cohort: Cohort, times: Array) -> Array:
    """The weighted number at risk at each of `times`."""
    return _count_at_risk(cohort.time, cohort.entry, cohort.weight, times)


def events_at(time: Array, event: Array, weights: Array | None = None) -> Array:
    """For each row, the weighted number of events at exactly its time."""
    event_time = namespace(time).where(event, time, -1.0)
    from_then = sum_weights_from(event_time, time, weights)
    return from_then - sum_weights_from(event_time, time, weights, side="right")


class KaplanMeier:
    """The product-limit estimate Π (1 − d / Y) of Kaplan and Meier (1958), for checked columns.

    Attributes:
        time: The distinct times of events.
        survival: The estimate from each of those times on.
    """

    def __init__(
        self,
        time: ArrayLike,
        event: ArrayLike,
        *,
        entry: ArrayLike | None = None,
        weights: ArrayLike | None = None,
    ) -> None:
        self._exit = np.array(time, dtype=float)
        self._entry = None if entry is None else np.array(entry, dtype=float)
        self._weights = np.ones_like(self._exit) if weights is None else np.array(weights, float)
        is_event = np.asarray(event, dtype=bool) & (self._weights > 0)
        self.time, step_of_event = np.unique(self._exit[is_event], return_inverse=True)
        n_events = np.bincount(step_of_event, self._weights[is_event])
        # Rounding in sums of weights must not take the curve below zero.
        self.survival = np.cumprod(1 - n_events / np.maximum(self.at_risk(self.time), n_events))

    def survival_at(self, times: ArrayLike) -> NDArray[np.float64]:
        """P(T > t): a step counts at its own time, and the last value is carried forward."""
        n_steps = np.searchsorted(self.time, np.asarray(times), side="right")
        return np.append(1.0, self.survival)[n_steps]

    def at_risk(self, times: ArrayLike) -> NDArray[np.float64]:
        """The weighted number at risk just before each time."""
        return _count_at_risk(self._exit, self._entry, self._weights, np.asarray(times))


def two_sample_logrank(controls: Cohort, trial: Cohort) -> tuple[Array, Array, Array]:
    """The trial's O, E and Var(O − E) in the log-rank test (Mantel 1966), without weights.

    With Y at risk at an event's time, of whom a share p is in the trial, and d events at that time,
    the event adds p to E and p (1 − p) (Y − d) / (Y − 1) to the variance.
    """
    xp = namespace(trial.times.value)
    time = xp.concatenate([controls.time, trial.time])
    event = xp.concatenate([controls.event, trial.event])
    in_trial = np.arange(len(time)) >= len(controls.event)
    trial_at_risk = at_risk(trial, time)
    all_at_risk = xp.maximum(trial_at_risk + at_risk(controls, time), 1.0)
    tie_factor = (all_at_risk - events_at(time, event)) / xp.maximum(all_at_risk - 1, 1.0)
    return _sum_logrank_terms(event, in_trial, trial_at_risk / all_at_risk, tie_factor)


def _sum_logrank_terms(
    event: Array, in_trial: Array, trial_share: Array, tie_factor: Scalar = 1.0
) -> tuple[Array, Array, Array]:
    expected = event * trial_share
    variance = expected * (1 - trial_share) * tie_factor
    return (event & in_trial).sum(-1), expected.sum(-1), variance.sum(-1)


def make_sort_keys(controls: Cohort, trial: Cohort) -> Array:
    """Pack each patient into one integer that sorts by time, for `logrank_z_from_keys`.

    Sorting one array of integers is quicker than sorting times with their flags. The bits of a
    double that is not negative sort as it does, and its lowest two make room for the flags.
    """
    xp = namespace(trial.times.value)

    def pack(cohort: Cohort, cohort_flag: int) -> Array:
        time_bits = cohort.time.view(np.int64) & ~(_IN_TRIAL | _CENSORED)
        return time_bits | xp.where(cohort.event, 0, _CENSORED) | cohort_flag

    return xp.concatenate([pack(controls, 0), pack(trial, _IN_TRIAL)], axis=-1)


def logrank_z_from_keys(sorted_keys: Array) -> Array:
    """The log-rank Z from sorted keys of shape (..., n), with no tied events or delayed entry."""
    xp = namespace(sorted_keys)
    # From the last patient back, those at risk are the patients so far.
    flags = sorted_keys.astype(np.int8)[..., ::-1]
    in_trial = (flags & _IN_TRIAL) == _IN_TRIAL
    event = (flags & _CENSORED) == 0
    all_at_risk = np.arange(1.0, sorted_keys.shape[-1] + 1)
    trial_share = xp.cumsum(in_trial, axis=-1, dtype=np.int32) / all_at_risk
    observed, expected, variance = _sum_logrank_terms(event, in_trial, trial_share)
    return (observed - expected) / xp.sqrt(variance)
