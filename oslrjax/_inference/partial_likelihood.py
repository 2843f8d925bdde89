"""Cox's partial likelihood for a trial against its controls, on NumPy or in a trace.

The model (Cox 1972) gives a patient the hazard λ₀(t) exp(ψ g + βᵀx), where g is 1 in the trial.
Only events at which both cohorts have someone at risk are counted, so that β too describes the
period in which the cohorts are compared. Ties follow Efron (1977), as in R's `coxph`.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from .._data import Cohort
from .._runtime import Array, Scalar, mark_varying_like, namespace, solve

_MOST_STEPS = 200
# Newton's method stops once it expects to gain less than this in log-likelihood.
_TOLERANCE = 1e-10
# Added to the information of standardised columns, which may repeat or be constant.
_RIDGE = 1e-11


def _sums_from(values: Array) -> Array:
    """Row k is the sum of rows k and later. A last row of zeros follows."""
    xp = namespace(values)
    return xp.concatenate([xp.cumsum(values[::-1], axis=0)[::-1], xp.zeros_like(values[:1])])


def sums_before(values: Array) -> Array:
    """Row k is the sum of the rows before k. A last row has the total."""
    xp = namespace(values)
    return xp.concatenate([xp.zeros_like(values[:1]), xp.cumsum(values, axis=0)])


class RiskSets(NamedTuple):
    """Who is at risk at each row's time, for n rows that are sorted by time.

    The methods take and give arrays of shape (n, columns), in O(n).

    Attributes:
        tie_start, tie_end: The first row with the same time, and the first with a later one.
        tied_before: Efron's k / d, for the event that has k of its d tied events before it.
        entry_order: With delayed entry, the rows in order of entry.
        entered: For each row, how many patients had entered before its time.
        missed: For each row, how many times had passed when it entered.
    """

    event: Array
    tie_start: Array
    tie_end: Array
    tied_before: Array
    entry_order: Array | None = None
    entered: Array | None = None
    missed: Array | None = None

    @classmethod
    def of(cls, time: Array, event: Array, entry: Array | None) -> "RiskSets":
        """`event` is 1.0 or 0.0. An entry of 0 is at risk at time 0."""
        xp = namespace(time)
        tie_start = xp.searchsorted(time, time, side="left")
        tie_end = xp.searchsorted(time, time, side="right")
        events_before = sums_before(event)
        tied = xp.maximum(events_before[tie_end] - events_before[tie_start], 1.0)
        tied_before = event * (events_before[:-1] - events_before[tie_start]) / tied
        risk_sets = cls(event, tie_start=tie_start, tie_end=tie_end, tied_before=tied_before)
        if entry is None:
            return risk_sets
        entry = xp.where(entry > 0, entry, -1.0)
        entry_order = xp.argsort(entry)
        return risk_sets._replace(
            entry_order=entry_order,
            entered=xp.searchsorted(entry[entry_order], time, side="left"),
            missed=xp.searchsorted(time, entry, side="right"),
        )

    def sum_over_ties(self, values: Array) -> Array:
        """For each row, the sum over the events at its time."""
        later = _sums_from(self.event[:, None] * values)
        return later[self.tie_start] - later[self.tie_end]

    def sum_at_risk(self, values: Array, efron: bool = True) -> Array:
        """For each row, the sum of the patients' `values` over those at risk at its time."""
        total = _sums_from(values)[self.tie_start]
        if self.entry_order is not None:
            total = total - _sums_from(values[self.entry_order])[self.entered]
        return total - self.tied_before[:, None] * self.sum_over_ties(values) if efron else total

    def sum_while_at_risk(self, increments: Array) -> Array:
        """For each patient, the sum of the events' `increments` over their time at risk."""
        earlier = sums_before(increments)
        total = earlier[self.tie_end] - (0.0 if self.missed is None else earlier[self.missed])
        spared = self.sum_over_ties(self.tied_before[:, None] * increments)
        return total - self.event[:, None] * spared


class Point(NamedTuple):
    """The partial likelihood at some coefficients (ψ, β).

    Attributes:
        risk: Each patient's relative hazard times their weight, shape (n,).
        baseline_step: The step of the cumulative baseline hazard at each row, shape (n,).
        mean: At each row, the mean of (g, x) over those at risk, by hazard; shape (n, 1 + k).
    """

    coefficients: Array
    loglik: Array
    score: Array
    information: Array
    risk: Array
    baseline_step: Array
    mean: Array


class PartialLikelihood(NamedTuple):
    """Both cohorts as one of n rows, sorted by time.

    Attributes:
        order: Each row's place among the controls followed by the trial.
        columns: g, and then the k standardised covariates; shape (n, 1 + k).
        event_weight: The patient's weight if their event is counted, and else 0.
        mean_event_weight: The mean of those among tied events, which is what `coxph` gives each.
        cohorts_at_risk: Without covariates, each cohort's sum at risk, shape (n, 2). No coefficient
            changes it, so it is summed once.
    """

    risk_sets: RiskSets
    order: Array
    columns: Array
    offset: Array
    weight: Array
    event_weight: Array
    mean_event_weight: Array
    cohorts_at_risk: Array | None = None

    @classmethod
    def of(cls, control: Cohort, trial: Cohort, offset_column: int | None) -> "PartialLikelihood":
        """Each row is one patient, so any weight is a sampling weight."""
        xp = namespace(control.times.value, trial.times.value)

        def stack_cohorts(column: Callable[[Cohort], Array | None], absent: float) -> Array:
            """A column of both cohorts, with `absent` for a cohort that lacks it."""
            parts = []
            for cohort in (control, trial):
                values = column(cohort)
                parts.append(xp.full(len(cohort.event), absent) if values is None else values)
            return xp.concatenate(parts)

        time = stack_cohorts(lambda cohort: cohort.time, 0.0)
        order = xp.argsort(time)
        weight = stack_cohorts(lambda cohort: cohort.weight, 1.0)[order]
        event = stack_cohorts(lambda cohort: 1.0 * cohort.event, 0.0)[order] * (weight > 0)
        entry = None
        if control.entry_times is not None or trial.entry_times is not None:
            entry = stack_cohorts(lambda cohort: cohort.entry, 0.0)[order]
        risk_sets = RiskSets.of(time[order], event, entry)

        in_trial = 1.0 * (order >= len(control.event))
        membership = xp.stack([1 - in_trial, in_trial], axis=1)
        present = risk_sets.sum_at_risk(membership * (weight > 0)[:, None], efron=False)
        event_weight = event * weight * (present > 0.5).all(axis=1)
        tied = risk_sets.sum_over_ties(xp.stack([event_weight, event], axis=1))
        mean_event_weight = xp.where(event_weight > 0, tied[:, 0] / xp.maximum(tied[:, 1], 1), 0.0)

        columns, offset, cohorts_at_risk = in_trial[:, None], xp.zeros(len(time)), None
        if trial.covariates is None:
            cohorts_at_risk = risk_sets.sum_at_risk(membership * weight[:, None])
        else:
            covariates = stack_cohorts(lambda cohort: cohort.covariates, 0.0)[order]
            covariates = covariates - covariates.mean(axis=0)
            if offset_column is not None:
                offset = covariates[:, offset_column]
                covariates = xp.delete(covariates, offset_column, axis=1)
            spread = covariates.std(axis=0)
            columns = xp.hstack([columns, covariates / xp.where(spread > 0, spread, 1.0)])
        return cls(
            risk_sets=risk_sets,
            order=order,
            columns=columns,
            offset=offset,
            weight=weight,
            event_weight=event_weight,
            mean_event_weight=mean_event_weight,
            cohorts_at_risk=cohorts_at_risk,
        )

    @property
    def in_trial(self) -> Array:
        return self.columns[:, 0]

    def at(self, coefficients: Array) -> Point:
        """The log-likelihood with its score and information."""
        xp, columns, counted = namespace(self.columns), self.columns, self.event_weight > 0
        predictor = self.offset + (columns * coefficients).sum(axis=1)
        risk = self.weight * xp.exp(predictor)
        if self.cohorts_at_risk is None:
            sums = self.risk_sets.sum_at_risk(xp.hstack([risk[:, None], risk[:, None] * columns]))
            total, moments = sums[:, 0], sums[:, 1:]
        else:
            moments = xp.exp(coefficients) * self.cohorts_at_risk[:, 1:]
            total = self.cohorts_at_risk[:, 0] + moments[:, 0]
        total = xp.where(counted, total, 1.0)
        mean = xp.where(counted[:, None], moments / total[:, None], 0.0)
        baseline_step = self.mean_event_weight / total
        weighted_mean = self.mean_event_weight[:, None] * mean
        if self.cohorts_at_risk is None:
            expected = risk * self.risk_sets.sum_while_at_risk(baseline_step[:, None])[:, 0]
            information = (expected * columns.T) @ columns - weighted_mean.T @ mean
        else:
            information = (weighted_mean * (1 - mean)).sum().reshape(1, 1)
        return Point(
            coefficients=coefficients,
            loglik=(self.event_weight * predictor - self.mean_event_weight * xp.log(total)).sum(),
            score=(self.event_weight[:, None] * columns - weighted_mean).sum(axis=0),
            information=information,
            risk=risk,
            baseline_step=baseline_step,
            mean=mean,
        )

    def maximise(self, log_ratio: Scalar | None = None, near: Point | None = None) -> Point:
        """Over all coefficients, or over β with ψ fixed at `log_ratio`, starting `near`.

        A coefficient whose estimate is infinite is followed until the likelihood stops rising.
        """
        xp, size = namespace(self.columns), self.columns.shape[1]
        first_free = 0 if log_ratio is None else 1
        start = xp.zeros(size) if log_ratio is None else xp.eye(size)[0] * log_ratio
        if near is not None:
            start = xp.concatenate([start[:first_free], near.coefficients[first_free:]])
        if first_free == size:
            return self.at(start)

        def newton_step(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            coefficients, _, steps = state
            point = self.at(coefficients)
            score = point.score[first_free:]
            step = solve_information(point.information[first_free:, first_free:], score)
            # Shortened so, a step never lowers a likelihood of this form (Bach 2010).
            reach = xp.ptp((self.columns[:, first_free:] * step).sum(axis=1)) + 1e-300
            move = xp.concatenate([xp.zeros(first_free), step * xp.log1p(reach) / reach])
            return coefficients + move, (score * step).sum(), steps + 1

        def is_unfinished(state: tuple[Array, Array, Array]) -> Array:
            _, expected_gain, steps = state
            return (expected_gain > _TOLERANCE) & (steps < _MOST_STEPS)

        state = start, xp.asarray(np.inf), xp.asarray(0)
        if xp is np:
            while is_unfinished(state):
                state = newton_step(state)
        else:
            state = jax.lax.while_loop(is_unfinished, newton_step, mark_varying_like(state, self))
        return self.at(state[0])


def solve_information(information: Array, right: Array) -> Array:
    """For an information matrix of standardised columns, which may be singular."""
    xp = namespace(information, right)
    if len(right) < 2:
        return right / (information.diagonal() + _RIDGE)
    return solve(information + _RIDGE * xp.eye(len(right)), right)
