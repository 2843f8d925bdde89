"""Numbers at risk and the two-sample statistic, in O(n log n)."""

import numpy as np

from .._runtime import Array, Scalar, namespace
from .cohort import Cohort


def weight_from(values: Array, times: Array, weights: Array | None, side: str = "left") -> Array:
    """The number or weight of the values at or after each time; after it, for "right"."""
    xp = namespace(values, times)
    if weights is None:
        return len(values) - xp.searchsorted(xp.sort(values), times, side=side).astype(float)
    order = xp.argsort(values)
    later = xp.append(xp.cumsum(weights[order][::-1])[::-1], 0.0)
    return later[xp.searchsorted(values[order], times, side=side)]


def at_risk(rows: Cohort, times: Array) -> Array:
    """How many rows have entry < t ≤ time, by weight, where an entry of 0 includes t = 0."""
    remaining = weight_from(rows.time, times, rows.weight)
    if rows.entry is None:
        return remaining
    entry = namespace(rows.entry).where(rows.entry > 0, rows.entry, -1.0)
    return remaining - weight_from(entry, times, rows.weight)


def events_at(time: Array, event: Array, weights: Array | None = None) -> Array:
    """For each row, the events at exactly its time."""
    of_events = namespace(time).where(event, time, -1.0)
    return weight_from(of_events, time, weights) - weight_from(of_events, time, weights, "right")


def logrank_sums(
    event: Array, in_trial: Array, share: Array, ties: Scalar = 1.0
) -> tuple[Array, Array, Array]:
    """The trial's O, E and Var(O − E), from its `share` of those at risk at each row's time."""
    expected = event * share
    return (event & in_trial).sum(-1), expected.sum(-1), (expected * (1 - share) * ties).sum(-1)


def two_sample(control: Cohort, trial: Cohort) -> tuple[Array, Array, Array]:
    xp = namespace(trial.times.value)
    time = xp.concatenate([control.time, trial.time])
    event = xp.concatenate([control.event, trial.event])
    of_trial = at_risk(trial, time)
    everyone = xp.maximum(of_trial + at_risk(control, time), 1.0)
    ties = (everyone - events_at(time, event)) / xp.maximum(everyone - 1, 1.0)
    return logrank_sums(
        event, np.arange(len(time)) >= len(control.event), of_trial / everyone, ties
    )


def sort_keys(control: Cohort, trial: Cohort) -> Array:
    """Each patient as one integer that sorts by time, with two flags in its lowest bits."""
    xp = namespace(trial.times.value)

    def keys(rows: Cohort, in_trial: int) -> Array:
        return (rows.time.view(np.int64) & ~3) | xp.where(rows.event, 0, 2) | in_trial

    return xp.concatenate([keys(control, 0), keys(trial, 1)], axis=-1)


def two_sample_of_sorted(keys: Array) -> Array:
    """Z from sorted `sort_keys`, for continuous times, where no two events tie."""
    xp = namespace(keys)
    flags = keys.astype(np.int8)[..., ::-1]
    in_trial, event = (flags & 1) == 1, (flags & 2) == 0
    share = xp.cumsum(in_trial, axis=-1, dtype=np.int32) / np.arange(1.0, keys.shape[-1] + 1)
    observed, expected, variance = logrank_sums(event, in_trial, share)
    return (observed - expected) / xp.sqrt(variance)
