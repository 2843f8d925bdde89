"""One cohort, checked: the controls and the trial are both made here."""

import dataclasses
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from .._base.cohorts import entry_times, right_censored
from .._base.errors import InputError
from .._base.notes import Note
from .._base.rows import rows_of
from .._base.units import Stated, stated_of
from .._family.model import Rows, Times
from .balance import checked_weights, derivation
from .weights import Estimation, effective_size, extreme_weights

if TYPE_CHECKING:
    from .._formula import Doubt


@dataclass(frozen=True, eq=False)
class Sample:
    # With the design's own columns for any covariates.
    rows: Rows
    stated: Stated = Stated()
    # If `oj.balance` made the sampling weights: a sentence on that, and how they were estimated.
    derivation: str | None = None
    estimation: Estimation | None = None
    # On its covariates. An analysis refuses each that is not confirmed.
    doubts: tuple["Doubt", ...] = ()

    def with_columns(self, **columns: Any) -> "Sample":
        return dataclasses.replace(self, rows=self.rows._replace(**columns))

    def caveats(self, cohort: str) -> list[Note]:
        return [] if self.rows.sampling is None else extreme_weights(cohort, self.rows.sampling)


def sample_of(
    name: str,
    time: Any,
    event: Any,
    *,
    entry: Any = None,
    sampling_weights: Any = None,
    counts: np.ndarray | None = None,
    stated: Stated | None = None,
    unit: str | None = None,
) -> Sample:
    """`name` prefixes the columns in messages. `counts` says how many patients each row is."""
    stated, cohort = stated or stated_of(time, unit), "trial" if name == "trial" else "controls"
    with rows_of(time):
        time, event = right_censored(time, event, name)
        entry = entry_times(entry, time, event)
        sampling = checked_weights(sampling_weights, time, cohort)
    sentence, estimation = derivation(sampling_weights)
    if estimation is not None and counts is not None:
        raise InputError(
            "oj.balance takes each row for one patient, so its weights do not go with weights=. "
            "Repeat the rows in place of counting them."
        )
    if sampling is not None:
        # Summing to the effective sample size, they give counts and a likelihood of its scale.
        counts = np.ones(len(time)) if counts is None else counts
        sampling = sampling * effective_size(sampling, counts) / (counts @ sampling)
        counts = counts * sampling
    entered = None if entry is None else Times.of(entry)
    rows = Rows(Times.of(time), event, counts, entered, sampling=sampling)
    return Sample(rows, stated, sentence, estimation)
