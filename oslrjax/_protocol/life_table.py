"""The controls' time at risk in a few intervals, and the period in which it supports a trial."""

import numpy as np

from .._data import Cohort, weighted
from .._runtime import Array, namespace
from .scope import LifeTable

INTERVALS = 24
# A life table is saved and shared, so no interval may describe a single patient.
_FEWEST_PATIENTS = 5
# The controls are too few where both their number at risk, and that number for each trial patient
# at risk, are under a third of what is usual. The 72 cells in docs/validation.md chose these.
_THINNING = 3
# So small a part of the trial's follow-up cannot bias the test, and is kept.
_NEGLIGIBLE_SHARE = 0.1


def interval_edges(controls: Cohort, first: Array, last: Array) -> Array:
    """From `first` to `last`, by quantiles of the controls' times. Some intervals may be empty.

    Early intervals are the shorter ones, as a short trial sees no others.
    """
    xp, time = namespace(controls.times.value), controls.time
    order = xp.argsort(time)
    patients = weighted(1.0 * (time > 0), controls)
    if controls.sampling is not None:
        patients = xp.where(controls.sampling > 0, patients / controls.sampling, 0.0)
    time, left_by_then = time[order], xp.cumsum(patients[order])
    steps, total = np.arange(1, INTERVALS), left_by_then[-1]
    ranks = xp.maximum(xp.floor(total * (steps / INTERVALS) ** 1.5), _FEWEST_PATIENTS * steps)
    before, after = (
        time[xp.minimum(xp.searchsorted(left_by_then, ranks + gap), len(time) - 1)]
        for gap in (-0.5, 0.5)
    )
    inner = xp.where(ranks > total - _FEWEST_PATIENTS + 0.5, last, (before + after) / 2)
    return xp.concatenate([xp.reshape(first, 1), xp.clip(inner, first, last), xp.reshape(last, 1)])


def person_time(rows: Cohort, edges: Array) -> Array:
    """The cohort's time at risk in each interval."""
    xp = namespace(rows.times.value, edges)
    until_edge = xp.minimum(rows.time[:, None], edges)
    if rows.entry is not None:
        until_edge = until_edge - xp.minimum(rows.entry[:, None], edges)
    return xp.maximum(xp.diff(weighted(until_edge, rows).sum(axis=0)), 0.0)


def supported_period(table: LifeTable, trial: Cohort) -> tuple[Array, Array]:
    """The start and the end of the period in which the controls' data speak for this trial.

    A curve rests on its family alone not only after the last control, but also where the last
    few of them stand against many trial patients. No check has the power to find a wrong family
    there, so such intervals are left out at either end.
    """
    xp, edges = namespace(trial.times.value, table.edges), table.edges
    of_trial, of_controls = person_time(trial, edges), table.person_time
    shared = (of_trial > 0) & (of_controls > 0)
    ratio = xp.where(shared, of_trial / xp.where(shared, of_controls, 1.0), 1.0)
    trial_events = xp.where(shared, ratio * table.expected, 0.0)
    # The usual ratio is that of the intervals that would inform a two-sample test.
    information = trial_events / (1 + ratio)
    usual_ratio = xp.exp((information * xp.log(ratio)).sum() / (information.sum() + 1e-300))
    widths = xp.diff(edges)
    at_risk = of_controls / xp.where(widths > 0, widths, 1.0)
    is_thin = (ratio > _THINNING * usual_ratio) & (_THINNING * at_risk < at_risk.max())

    supported = shared & ~is_thin
    early, late = xp.cumsum(supported) == 0, xp.cumsum(supported[::-1])[::-1] == 0
    n_early, n_late = (
        xp.where(
            supported.any()
            & ((trial_events * part).sum() > _NEGLIGIBLE_SHARE * trial_events.sum()),
            part.sum(),
            0,
        )
        for part in (early, late)
    )
    return edges[n_early], edges[len(edges) - 1 - n_late]
