"""`oj.impute`, and the completed data sets that it gives.

Each imputed value is that of a donor in the same cohort, so a set is stored as its donors' rows,
and is made on request from the user's own tables, with the types that their columns had.
"""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, NamedTuple, overload

import numpy as np

from .._data import make_cohort
from .._formula import (
    ParsedFormula,
    TableLike,
    as_data_frame,
    confirm_doubts,
    find_column,
    fold_text,
    read_covariate,
    stack_covariates,
)
from .._io import FileCohort
from .._util import Confirm, Displayed, InputError, Note, Table, check_count, match_rows, option
from .hazard_model import FollowUp
from .pooling import Missing, Pair, Pooled, SetTest, pool_analyses
from .sampler import GibbsSampler

if TYPE_CHECKING:
    import pandas as pd

# With fewer values than this in a cohort, at most half of them may be missing.
_FEWEST_VALUES = 10
# By cohort and covariate, whether each patient lacks it.
Gaps = dict[str, dict[str, np.ndarray]]


class OutcomeColumns(NamedTuple):
    """The names of the tables' columns that hold the follow-up."""

    time: str
    event: str
    entry: str | None
    competing: str | None


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Imputations(Displayed, Sequence[Pair]):
    """The result of `oj.impute`: a sequence of (controls, trial), as completed pandas frames.

    Attributes:
        missing: By covariate and then by cohort, the number of values that were imputed.
    """

    formula: str
    seed: int
    missing: Missing
    notes: tuple[Note, ...] = ()
    _frames: dict[str, "pd.DataFrame"]
    _is_incomplete: dict[str, np.ndarray]
    _donors: tuple[dict[str, np.ndarray], ...]

    def __len__(self) -> int:
        return len(self._donors)

    def __iter__(self) -> Iterator[Pair]:
        return map(self.__getitem__, range(len(self)))

    @overload
    def __getitem__(self, index: int) -> Pair: ...

    @overload
    def __getitem__(self, index: slice) -> "Imputations": ...

    def __getitem__(self, index: int | slice) -> "Pair | Imputations":
        if isinstance(index, slice):
            return replace(self, _donors=self._donors[index])
        # The donors are numbered through the cohorts, one below the other.
        completed, start = {}, 0
        for cohort, frame in self._frames.items():
            completed[cohort] = frame.copy()
            for name, donors in self._donors[index].items():
                column, rows = find_column(frame, name), donors[start : start + len(frame)] - start
                completed[cohort][column] = frame[column].iloc[rows].set_axis(frame.index)
            start += len(frame)
        return completed.get("controls"), completed.get("trial")

    @property
    def complete_cases(self) -> Pair:
        """The patients who lack nothing."""
        frames = {
            cohort: frame[~self._is_incomplete[cohort]].copy()
            for cohort, frame in self._frames.items()
        }
        return frames.get("controls"), frames.get("trial")

    def pool(self, test: SetTest) -> Pooled:
        """`oj.pool` of `test(controls, trial)`, with what was missing and the complete cases.

        If the controls contradict the model in half of the sets or more, the test is refused.
        Otherwise all the sets are pooled.
        """
        pooled = pool_analyses(test, self, self.complete_cases, self.notes)
        return replace(pooled, missing=self.missing)

    def _table(self) -> Table:
        counts = " and ".join(
            f"{np.sum(~lacking):,} of {len(lacking):,} in the {cohort}"
            for cohort, lacking in self._is_incomplete.items()
        )
        done = f"Imputed {len(self)} times with seed {self.seed}. The complete cases are {counts}."
        rows = [(name, *by_cohort.values()) for name, by_cohort in self.missing.items()]
        return Table(
            "Missing values", ("covariate", *self._is_incomplete), rows, [done, *self.notes]
        )


def impute(
    formula: str,
    *,
    controls: TableLike | FileCohort | None = None,
    trial: TableLike | FileCohort | None = None,
    time: str = "time",
    event: str = "event",
    entry: str | None = None,
    competing: str | None = None,
    study: str | None = None,
    m: int = 20,
    seed: int,
    confirm: Confirm = None,
) -> Imputations:
    """Complete the covariates of both cohorts `m` times, for an analysis of each and `oj.pool`.

    A missing value is drawn from those of the same cohort, given the other covariates and the
    outcome, in a hazard model with the formula's terms (Bartlett et al. 2015). That is valid if,
    given those, whether a value is missing does not depend on the value. Times and events are never
    imputed. No value lies beyond those of its cohort, so a tail that is missing altogether is not
    recovered.

    Args:
        formula: Every term of the later fit and balance, and any other that predicts the values.
        controls, trial: Each cohort's table, or its `Cohort`, which has its own times and events.
            Leave out `controls` if the reference is a saved or a published fit, and `trial` to
            pool one reference with `oj.pool_fits`.
        time, event, entry: The tables' columns. A table without `entry` has no delayed entry.
        competing: The tables' column that marks a competing event, which then has a model too.
        study: The controls' column of studies, if the fit will have `study=`.
        m: The number of completed sets.
        confirm: The kind of a refusal, or a list of them, whose input is as you intend.

    >>> rows = {"time": range(1, 21), "event": [1, 0] * 10, "age": [None, *range(50, 69)]}
    >>> sets = oj.impute("age", controls=rows, trial=rows, m=5, seed=1)
    >>> len(sets), sets.missing
    (5, {'age': {'controls': 1, 'trial': 1}})
    """
    m, seed = check_count("m", m, 2, 10_000), check_count("seed", seed, 0)
    cohorts = {"trial": trial, "controls": controls}
    tables = {cohort: table for cohort, table in cohorts.items() if table is not None}
    if not tables:
        raise InputError("There is nothing to impute. Give controls=, trial= or both.")
    frames = {
        cohort: table.data if isinstance(table, FileCohort) else as_data_frame(table)
        for cohort, table in tables.items()
    }
    outcome = OutcomeColumns(time=time, event=event, entry=entry, competing=competing)
    _check_formula(formula, outcome)
    _check_units([table for table in tables.values() if isinstance(table, FileCohort)])
    follow_ups = {
        cohort: _read_follow_up(
            cohort, table if isinstance(table, FileCohort) else frames[cohort], outcome
        )
        for cohort, table in tables.items()
    }
    is_delayed = any(follow_up.entry.any() for follow_up in follow_ups.values())
    if entry and not is_delayed and not any(entry in frame for frame in frames.values()):
        raise InputError(
            f"Neither cohort has the column {entry!r}. Correct entry=.", option="entry"
        )

    columns = stack_covariates(formula, frames, allow_missing=True)
    cohort_of_row = np.repeat(list(frames), [len(frame) for frame in frames.values()])
    gaps: Gaps = {}
    for cohort in sorted(frames):
        in_cohort = cohort_of_row == cohort
        gaps[cohort] = {name: column.missing[in_cohort] for name, column in columns.items()}
    _require_enough_values(gaps)
    studies = None if study is None else _read_studies(frames.get("controls"), study)
    with match_rows(*frames.values()):
        sampler = GibbsSampler(formula, columns, follow_ups, studies, np.random.default_rng(seed))
        notes = confirm_doubts(sampler.terms.find_doubts(), confirm)
    if studies is not None:
        notes += _diagnose_studies(gaps["controls"], studies)
    missing = {name: {cohort: int(gaps[cohort][name].sum()) for cohort in gaps} for name in columns}
    return Imputations(
        formula=formula,
        seed=seed,
        missing=missing,
        notes=tuple(notes),
        _frames=frames,
        _is_incomplete={cohort: np.any(list(gaps[cohort].values()), axis=0) for cohort in gaps},
        # The chain does not depend on m, so a larger m keeps the earlier sets.
        _donors=tuple(itertools.islice(sampler.generate_sets(), m)),
    )


def _check_formula(formula: str, outcome: OutcomeColumns) -> None:
    names = ParsedFormula(formula).columns
    if not names:
        raise InputError("The formula has no covariate to impute. Name some, as in 'age + sex'.")
    outcome_names = {fold_text(name) for name in outcome if isinstance(name, str)}
    for name in names:
        if fold_text(name) in outcome_names:
            raise InputError(
                f"{name!r} is the outcome, which is always in the model and never imputed. Leave "
                "it out of the formula."
            )


def _check_units(cohorts: list[FileCohort]) -> None:
    units = sorted({cohort.unit for cohort in cohorts if cohort.unit})
    if len(units) > 1:
        raise InputError(
            f"The cohorts' times are in {' and '.join(units)}. Give both one unit with "
            f"{option('to_unit')}."
        )


def _require_enough_values(gaps: Gaps) -> None:
    for cohort, by_name in gaps.items():
        for name, is_missing in by_name.items():
            observed = int(np.sum(~is_missing))
            if observed == 0:
                raise InputError(
                    f"{name!r} is missing for every patient of the {cohort}, so nothing shows how "
                    "the cohorts differ in it, and it cannot be imputed. Leave it out of the "
                    "formula."
                )
            if observed < min(_FEWEST_VALUES, is_missing.sum()):
                raise InputError(
                    f"{name!r} is known for only {observed} of {len(is_missing):,} patients of the "
                    f"{cohort}, too few to impute it from. Leave it out of the formula."
                )


def _read_studies(controls: "pd.DataFrame | None", study: str) -> np.ndarray:
    """A number for each control's study."""
    if controls is None:
        raise InputError("study= names a column of the controls. Give them, or leave it out.")
    with match_rows(controls):
        labels = read_covariate(controls, study, len(controls)).values
    return np.unique(labels, return_inverse=True)[1]


def _diagnose_studies(gaps: dict[str, np.ndarray], studies: np.ndarray) -> list[Note]:
    notes = []
    for name, is_missing in gaps.items():
        if count := int(np.sum(np.bincount(studies, ~is_missing) == 0)):
            text = (
                f"{name!r} is missing throughout {count} of {studies.max() + 1} studies. Given the "
                "other covariates, it was taken to be distributed there as in the other studies."
            )
            notes.append(Note("study_without_values", text, covariate=name, studies=count))
    return notes


def _read_follow_up(
    cohort: str, table: "FileCohort | pd.DataFrame", outcome: OutcomeColumns
) -> FollowUp:
    if isinstance(table, FileCohort):
        return FollowUp.of(table)
    required = {"time": outcome.time, "event": outcome.event}
    if outcome.competing is not None:
        required["competing"] = outcome.competing
    for role, name in required.items():
        if not isinstance(name, str) or name not in table:
            raise InputError(
                f"In the {cohort}: {role}= must name one of the columns {list(table)!r:.300}, not "
                f"{name!r:.40}.",
                option=role,
            )
    try:
        with match_rows(table):
            checked = make_cohort(
                table[outcome.time],
                table[outcome.event],
                entry=table.get(outcome.entry),
                competing=table.get(outcome.competing),
            )
    except InputError as error:
        raise InputError(f"In the {cohort}: {error} Times and events are never imputed.") from None
    return FollowUp.of(checked)
