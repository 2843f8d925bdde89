"""Which runs gave no p-value, and why.

Only the first `MAX_LISTED_RUNS` such runs of a scenario are listed, so that memory does not grow
with a study in which many fail. The counts in `rates` are always of all runs.
"""

import enum
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from .._fitting import Reason
from .._inference import Statistic, Test, needs_fit
from .job import Job, needs_competing_curve
from .performance import Columns

MAX_LISTED_RUNS = 10_000
# In place of a `Reason`, for a run in which no family was fitted.
NOT_FITTED = -1


class Cause(enum.IntEnum):
    """Why a procedure gave no p-value in a run. Checkpoints hold these numbers."""

    NONE = 0
    NO_CONTROL_EVENTS = 1
    FIT_FAILED = 2
    COMPETING_FIT_FAILED = 3
    STATISTIC_UNDEFINED = 4
    BOOTSTRAP_FAILED = 5
    MODEL_REFUSED = 6


class FitStatus(NamedTuple):
    """How the fits of some runs ended. Each array has shape (runs,).

    Attributes:
        reason: The `Reason` of the chosen family's fit, or if all failed, of the first family's.
        failed: Whether no family could be fitted.
        has_no_events: Whether that was so because no control had an event.
        competing_failed: Whether the competing event's curve was needed and could not be fitted.
    """

    reason: np.ndarray
    failed: np.ndarray
    has_no_events: np.ndarray
    competing_failed: np.ndarray


@dataclass(frozen=True, kw_only=True)
class Failures:
    """The k runs in which some procedure gave no p-value, in their order.

    Attributes:
        runs: Their indices, shape (k,).
        fit_reasons: The `Reason` of each one's fit, shape (k,).
        causes: Each procedure's `Cause`, shape (k, procedures).
    """

    runs: np.ndarray
    fit_reasons: np.ndarray
    causes: np.ndarray

    @classmethod
    def find(cls, job: Job, first: int, statistics: Sequence[Statistic], fits: FitStatus) -> Self:
        """Find them among the runs from `first` on, given each procedure's statistics."""
        causes = np.column_stack(
            [
                _diagnose(test, statistic, fits, has_studies=bool(job.n_studies))
                for test, statistic in zip(job.tests, statistics, strict=True)
            ]
        )
        rows = np.flatnonzero(causes.any(axis=1))[:MAX_LISTED_RUNS]
        return cls(runs=first + rows, fit_reasons=fits.reason[rows], causes=causes[rows])

    def __add__(self, other: "Failures") -> "Failures":
        """The earliest of both, so that the list does not depend on the order of the chunks."""
        if not len(other.runs):
            return self
        runs = np.concatenate([self.runs, other.runs])
        rows = np.argsort(runs)[:MAX_LISTED_RUNS]
        return Failures(
            runs=runs[rows],
            fit_reasons=np.concatenate([self.fit_reasons, other.fit_reasons])[rows],
            causes=np.concatenate([self.causes, other.causes])[rows],
        )

    def table(self, labels: Sequence[str]) -> Columns:
        """A row for each run and procedure that gave no p-value."""
        rows, procedures = np.nonzero(self.causes)
        causes, reasons = self.causes[rows, procedures], self.fit_reasons[rows]
        return {
            "run": self.runs[rows],
            "procedure": [labels[procedure] for procedure in procedures.tolist()],
            "reason": [Cause(cause).name.lower() for cause in causes],
            "fit": [None if code == NOT_FITTED else Reason(code).name for code in reasons],
        }


def _diagnose(test: Test, statistic: Statistic, fits: FitStatus, has_studies: bool) -> np.ndarray:
    """Return a procedure's `Cause` in each run. The first that applies is taken."""
    has_no_z = np.isnan(statistic.z)
    failed = has_no_z
    if statistic.pvalues is not None:
        failed = failed | np.isnan(statistic.pvalues).any(axis=-1)
    refused = np.zeros_like(failed) if statistic.refused is None else statistic.refused
    lacks_fit = failed & fits.failed & needs_fit(test, has_studies)
    lacks_competing_fit = failed & fits.competing_failed & needs_competing_curve(test)
    resamples = bool(getattr(test, "resamples", None))
    conditions = {
        Cause.NO_CONTROL_EVENTS: lacks_fit & fits.has_no_events,
        Cause.FIT_FAILED: lacks_fit,
        Cause.COMPETING_FIT_FAILED: lacks_competing_fit,
        Cause.BOOTSTRAP_FAILED: failed & ~has_no_z & resamples,
        Cause.STATISTIC_UNDEFINED: failed,
        Cause.MODEL_REFUSED: refused,
    }
    return np.select(list(conditions.values()), list(conditions), Cause.NONE).astype(np.int8)
