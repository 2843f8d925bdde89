"""One cohort, checked: the controls and the trial are both made here."""

import dataclasses
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from .._util import InputError, Note, TimeMetadata, rows_of, time_metadata_of
from .balance import checked_weights, derivation
from .checks import entry_times, right_censored
from .cohort import Cohort, Times
from .weights import Estimation, effective_size, extreme_weights

if TYPE_CHECKING:
    from .._formula import Doubt


@dataclass(frozen=True, eq=False)
class Sample:
    # With the design's own columns for any covariates.
    rows: Cohort
    time_metadata: TimeMetadata = TimeMetadata()
    # If `oj.balance` made the sampling weights: a sentence on that, and how they were estimated.
    derivation: str | None = None
    estimation: Estimation | None = None
    # On its covariates. An analysis refuses each that is not confirmed.
    doubts: tuple["Doubt", ...] = ()

    def with_columns(self, **columns: Any) -> "Sample":
        return dataclasses.replace(self, rows=self.rows.replace(**columns))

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
    time_metadata: TimeMetadata | None = None,
    unit: str | None = None,
) -> Sample:
    """`name` prefixes the columns in messages. `counts` says how many patients each row is."""
    time_metadata, cohort = (
        time_metadata or time_metadata_of(time, unit),
        "trial" if name == "trial" else "controls",
    )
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
    rows = Cohort(Times.of(time), event, counts, entered, sampling=sampling)
    return Sample(rows, time_metadata, sentence, estimation)
