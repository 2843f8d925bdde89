"""A cohort that was read from a file or a data frame, and so still has its other columns."""

import dataclasses
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Self

import numpy as np
from numpy.typing import NDArray

from .._data import Cohort, TimeColumn, TimesWithUnit, read_time_metadata
from .._runtime import Scalar
from .._util import (
    TIME_COLUMN_KEY,
    Confirm,
    Note,
    Table,
    mark_as_from_file,
    option,
    require_confirmation,
)
from .endpoints import Endpoint
from .roles import find_id_columns
from .table import DataTable

if TYPE_CHECKING:
    import pandas as pd

# Patients with the same identifier are the same if at least so many, and this share, of their
# events are at the same time.
_MIN_EQUAL_EVENTS = 3
_MIN_SHARE_OF_EQUAL_EVENTS = 0.8
# Without identifiers it takes so many distinct event times, and this share of them without a tie.
_MIN_DISTINCT_TIMES = 10
_MIN_SHARE_OF_DISTINCT_TIMES = 0.9


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class FileCohort(Cohort):
    """A `Cohort` that `read_cohort` read, with its file's description and other columns.

    Attributes:
        time: Follow-up times. They keep their unit and endpoint when rows are chosen from them.
        event: True for an event, False for censoring.
        entry: Times of delayed entry, or None.
        competing: True where a competing event ended the follow-up, or None.
        unit: The unit of time, if it is known.
        data: These patients' rows with all the file's columns, for covariates.
        path: The file.
        sha256: The checksum of its bytes.
        description: The columns and coding used, and how many patients and events were read.
        notes: Whatever was skipped or assumed.
        endpoint: The endpoint that the file states, or None.
        arm: The name of the arm that was chosen, or None.
        unit_factor: What the file's times were multiplied by, to convert their unit.
    """

    description: str
    notes: tuple[Note, ...]
    endpoint: Endpoint | None
    arm: str | None
    unit_factor: float
    # These patients' rows as the file has them.
    _file_rows: DataTable
    # What the column of times in `data` carries, unless the times come from dates.
    _time_column: TimeColumn | None
    # What stands for the file's columns in `data`, once missing values have been imputed.
    _completed: "pd.DataFrame | None" = None

    def __post_init__(self) -> None:
        for column in (self.event, *self.columns.values()):
            if isinstance(column, np.ndarray):
                column.flags.writeable = False

    @property
    def path(self) -> Path:
        return self._file_rows.path

    @property
    def sha256(self) -> str:
        return self._file_rows.sha256

    @property
    def time(self) -> TimesWithUnit:
        time = TimesWithUnit(super().time, self.metadata.time, self._file_rows.row_source)
        time.flags.writeable = False
        return time

    @property
    def entry(self) -> NDArray[np.float64] | None:
        entry = super().entry
        if entry is not None:
            entry.flags.writeable = False
        return entry

    @property
    def data(self) -> "pd.DataFrame":
        """A copy of these patients' rows with all the file's columns, for covariates."""
        frame = self._frame.copy()
        mark_as_from_file(frame, self._file_rows.row_source)
        frame.attrs[TIME_COLUMN_KEY] = self._time_column
        return frame

    @cached_property
    def _frame(self) -> "pd.DataFrame":
        return self._file_rows.to_frame() if self._completed is None else self._completed

    def find_column(self, name: str, option_name: str) -> str:
        """Return the file's spelling of a column that the user gave for this option."""
        return self._file_rows.find_column(name, option_name)

    def read_numbers(self, name: str, option_name: str) -> NDArray[np.float64]:
        """Read a further column as numbers, such as weights. No cell may be empty."""
        return self._file_rows.numbers(self.find_column(name, option_name))

    def read_labels(self, name: str, option_name: str) -> np.ndarray:
        """Read a further column as labels, such as studies' names. No cell may be empty."""
        name = self.find_column(name, option_name)
        is_empty = self._file_rows.is_empty(name)
        if is_empty.any():
            raise self._file_rows.missing_value_error(name, is_empty)
        return self.data[name].to_numpy()

    def cut_at(self, t_max: Scalar | None) -> Cohort:
        """Cut the follow-up, with a note, since `description` and `data` still tell of the file."""
        cohort = super().cut_at(t_max)
        if t_max is None:
            return cohort
        message = f"Follow-up was then cut at {t_max:g}, which left {cohort.event.sum():,} events."
        return cohort.replace(
            notes=(*self.notes, Note("follow_up_cut", message, t_max=float(t_max)))
        )

    def with_unit(self, unit: str | None) -> Self:
        """State the unit of times whose file did not. It is an error to contradict the file."""
        return self.with_metadata(time=read_time_metadata(self.time, unit))

    def with_notes(self, notes: Iterable[Note]) -> Self:
        """Replace all of its notes."""
        return self.replace(notes=tuple(notes))

    def with_data(self, data: "pd.DataFrame") -> Self:
        """Replace `data` by a completed copy, and keep only the patients who are still in that."""
        keep = np.isin(np.arange(len(self.event)), data.index)
        columns = self.take(keep)._get_fields()
        return self.replace(**columns, _file_rows=self._file_rows.take(keep), _completed=data)

    def _table(self) -> Table:
        return dataclasses.replace(super()._table(), notes=(self.description, *self.notes))


def refuse_shared_patients(
    controls: FileCohort, trial: FileCohort, confirm: Confirm = None
) -> list[Note]:
    """Refuse patients who are in both cohorts, unless the user has confirmed "shared_rows"."""
    n_shared = _count_shared_patients(controls, trial)
    if not n_shared:
        return []
    message = f"{n_shared:,} rows are in both cohorts, which the tests take to be independent."
    remedy = f"Check the file names, or choose arms with {option('control')} and {option('trial')}."
    return [require_confirmation(Note("shared_rows", message, rows=n_shared), confirm, remedy)]


def _count_shared_patients(controls: FileCohort, trial: FileCohort) -> int:
    control_rows, trial_rows = controls._file_rows, trial._file_rows
    if controls.sha256 == trial.sha256 and control_rows.sheet == trial_rows.sheet:
        return len(np.intersect1d(control_rows.lines, trial_rows.lines))

    control_ids, trial_ids = find_id_columns(control_rows), find_id_columns(trial_rows)
    if control_ids and trial_ids:
        _, in_controls, in_trial = np.intersect1d(
            control_rows.categories(control_ids[0]),
            trial_rows.categories(trial_ids[0]),
            return_indices=True,
        )
        # Two cohorts may both number their patients from 1, so the events must agree too.
        control_event, trial_event = controls.event[in_controls], trial.event[in_trial]
        same_time = controls.time[in_controls] == trial.time[in_trial]
        n_equal = np.sum(control_event & trial_event & same_time)
        n_events = np.sum(control_event | trial_event)
        if n_equal >= max(_MIN_EQUAL_EVENTS, _MIN_SHARE_OF_EQUAL_EVENTS * n_events):
            return len(in_controls)

    # One cohort may be a part of the other. Where times seldom tie, its event times show that.
    part, whole = sorted((cohort.time[cohort.event] for cohort in (controls, trial)), key=len)
    whole = whole[whole <= part.max(initial=0)]
    if (
        len(set(part)) >= _MIN_DISTINCT_TIMES
        and len(set(whole)) > _MIN_SHARE_OF_DISTINCT_TIMES * len(whole)
        and np.isin(part, whole).all()
    ):
        return min(len(controls.event), len(trial.event))
    return 0
