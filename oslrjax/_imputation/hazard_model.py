"""A Cox-type model for follow-up, in which each cohort has a baseline hazard of its own.

Time is measured by the cohort's Nelson-Aalen estimate, on which scale a baseline hazard of any
shape is nearly constant. What is left is allowed for by a piecewise constant hazard, whose
values are drawn from their gamma posteriors.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from .._data import Cohort
from .posterior import Coefficients, Likelihood

_EVENTS_IN_A_PIECE, _MOST_PIECES = 5, 10
# Of a relative hazard, so that sums of them stay finite.
_LARGEST_LOG = 200


class FollowUp(NamedTuple):
    """Of one cohort. An entry is 0 where it was not delayed."""

    time: np.ndarray
    event: np.ndarray
    entry: np.ndarray
    competing: np.ndarray | None = None

    @classmethod
    def of(cls, cohort: Cohort) -> "FollowUp":
        return cls(
            time=np.asarray(cohort.time),
            event=np.asarray(cohort.event, bool),
            entry=np.zeros(len(cohort.event)) if cohort.entry is None else np.asarray(cohort.entry),
            competing=None if cohort.competing is None else np.asarray(cohort.competing, bool),
        )


class Predictors(NamedTuple):
    """The columns with constant effects, and those whose effects also have a trend in time."""

    constant: np.ndarray
    changing: np.ndarray


class Pieces(NamedTuple):
    """The follow-up of n patients in k pieces of time.

    Attributes:
        exposure: Each patient's time at risk in each piece, shape (n, k).
        events, lateness: Each piece's events, and how late they are among those of all cohorts, on
            a scale with mean 0 and SD 1.
        event, lateness_of_event: For each patient, and 0 without an event.
    """

    exposure: np.ndarray
    events: np.ndarray
    lateness: np.ndarray
    event: np.ndarray
    lateness_of_event: np.ndarray


def split_follow_up(follow_up: FollowUp, all_event_times: np.ndarray) -> Pieces:
    """Into pieces with equal numbers of events. The cohort must have some."""
    time, event, entry = follow_up.time, follow_up.event, follow_up.entry
    steps, step_of_event, tied = np.unique(time[event], return_inverse=True, return_counts=True)
    # A patient without delayed entry is at risk even of an event at time 0.
    start = np.where(entry > 0, entry, -1.0)
    at_risk = np.searchsorted(np.sort(start), steps) - np.searchsorted(np.sort(time), steps)
    jumps = tied / np.maximum(at_risk, tied)
    hazard = np.append(0.0, jumps.cumsum())
    at_entry, at_exit = (hazard[np.searchsorted(steps, t, "right")] for t in (start, time))
    # As in Efron's rule, tied events are spread over their step.
    at_exit[event] -= (jumps * (tied - 1) / (2 * tied))[step_of_event]
    at_entry[event] = np.minimum(at_entry[event], hazard[step_of_event])

    count = np.clip(event.sum() // _EVENTS_IN_A_PIECE, 1, _MOST_PIECES)
    last_steps = np.unique(
        np.searchsorted(tied.cumsum(), event.sum() * np.arange(1, count + 1) / count)
    )
    edges = hazard[np.append(0, last_steps + 1)]
    exposure = np.diff(edges.clip(at_entry[:, None], at_exit[:, None]), axis=1)
    piece = np.searchsorted(last_steps, step_of_event)
    # Twice each event's mid-rank. A uniform number in (−1, 1) has the SD 1 / √3.
    ranks = sum(np.searchsorted(all_event_times, time[event], side) for side in ("left", "right"))
    events = np.bincount(piece)
    lateness = np.bincount(piece, (ranks / len(all_event_times) - 1) * np.sqrt(3)) / events
    lateness_of_event = np.zeros(len(time))
    lateness_of_event[event] = lateness[piece]
    return Pieces(
        exposure,
        events=events,
        lateness=lateness,
        event=1.0 * event,
        lateness_of_event=lateness_of_event,
    )


class HazardModel:
    """A cohort without events has no hazard, and so says nothing about its covariates."""

    def __init__(self, cohorts: Mapping[str, FollowUp], prior_scales: Predictors) -> None:
        by_cohort = [follow_up.time[follow_up.event] for follow_up in cohorts.values()]
        event_times = np.sort(np.concatenate(by_cohort))
        self.pieces = {
            cohort: split_follow_up(follow_up, event_times)
            for cohort, follow_up in cohorts.items()
            if follow_up.event.any()
        }
        self.coefficients = Coefficients(np.concatenate(prior_scales))
        self.baselines: dict[str, np.ndarray] = {}

    def draw_parameters(
        self, predictors_by_cohort: Mapping[str, Predictors], generator: np.random.Generator
    ) -> None:
        """The coefficients from the partial likelihood, and then the baselines given those."""

        def likelihood(coefficients: np.ndarray) -> Likelihood:
            parts = [
                _partial_likelihood(coefficients, predictors_by_cohort[cohort], pieces)
                for cohort, pieces in self.pieces.items()
            ]
            return Likelihood(
                value=sum(part.value for part in parts),
                score=np.add.reduce([part.score for part in parts]),
                information=np.add.reduce([part.information for part in parts]),
            )

        if not self.pieces:
            return
        self.drawn = self.coefficients.draw(likelihood, generator)
        for cohort, pieces in self.pieces.items():
            risks = _relative_risks(*_predict(self.drawn, predictors_by_cohort[cohort]), pieces)
            totals = (pieces.exposure * risks).sum(axis=0)
            self.baselines[cohort] = generator.gamma(pieces.events) / totals

    def log_likelihoods(
        self, cohort: str, patients: np.ndarray, predictors: Predictors
    ) -> np.ndarray:
        """Of each of these patients' follow-up, if they had that row of predictors."""
        if cohort not in self.pieces:
            return np.zeros(len(patients))
        pieces, (log_risk, trend) = self.pieces[cohort], _predict(self.drawn, predictors)
        risks = _relative_risks(log_risk, trend, pieces)
        expected = (pieces.exposure[patients] * risks) @ self.baselines[cohort]
        at_event = pieces.event[patients] * log_risk + pieces.lateness_of_event[patients] * trend
        return at_event - expected


def _predict(coefficients: np.ndarray, predictors: Predictors) -> tuple[np.ndarray, np.ndarray]:
    """Each patient's log relative hazard in the middle of follow-up, and its trend."""
    count = predictors.constant.shape[1]
    return predictors.constant @ coefficients[:count], predictors.changing @ coefficients[count:]


def _relative_risks(log_risk: np.ndarray, trend: np.ndarray, pieces: Pieces) -> np.ndarray:
    return np.exp(
        (log_risk[:, None] + trend[:, None] * pieces.lateness).clip(-_LARGEST_LOG, _LARGEST_LOG)
    )


def _partial_likelihood(
    coefficients: np.ndarray, predictors: Predictors, pieces: Pieces
) -> Likelihood:
    """The likelihood with each piece's baseline hazard profiled out."""
    (constant, changing), lateness = predictors, pieces.lateness
    log_risk, trend = _predict(coefficients, predictors)
    weights = pieces.exposure * _relative_risks(log_risk, trend, pieces)
    totals = weights.sum(axis=0)
    shares = weights / totals
    observed = np.append(pieces.event @ constant, pieces.lateness_of_event @ changing)
    # The columns' means in each piece's risk set, and their second moments over all events.
    means = np.hstack([shares.T @ constant, lateness[:, None] * (shares.T @ changing)])
    expected = [shares @ (pieces.events * lateness**power) for power in (0, 1, 2)]
    count = constant.shape[1]
    moments = np.empty((len(coefficients), len(coefficients)))
    moments[:count, :count] = constant.T * expected[0] @ constant
    moments[:count, count:] = constant.T * expected[1] @ changing
    moments[count:, :count] = moments[:count, count:].T
    moments[count:, count:] = changing.T * expected[2] @ changing
    at_events = pieces.event @ log_risk + pieces.lateness_of_event @ trend
    is_in_range = np.abs(log_risk).max() + 2 * np.abs(trend).max() < _LARGEST_LOG
    return Likelihood(
        value=at_events - pieces.events @ np.log(totals) if is_in_range else -np.inf,
        score=observed - pieces.events @ means,
        information=moments - means.T * pieces.events @ means,
    )
