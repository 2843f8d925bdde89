"""`oj.impute`, and the completed data sets that it gives."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from .._data import check_entry_times, check_right_censored
from .._io import FileCohort
from .._util import Confirm, Displayed, InputError, Note, Table, check_count, match_rows
from .hazard_model import FollowUp
from .notes import Missing
from .pooling import Pooled
from .repeating import Pair, Test, pool_analyses

if TYPE_CHECKING:
    import pandas as pd

# With fewer values than this in a cohort, at most half of them may be missing.
_FEWEST_VALUES = 10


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
    _lacking: dict[str, np.ndarray]
    _donors: tuple[dict[str, np.ndarray], ...]

    def __len__(self) -> int:
        return len(self._donors)

    def __iter__(self) -> Iterator[Pair]:
        return map(self.__getitem__, range(len(self)))

    def __getitem__(self, index: Any) -> Any:
        from .frames import completed

        if isinstance(index, slice):
            return replace(self, _donors=self._donors[index])
        frames = completed(self._frames, self._donors[index])
        return frames.get("controls"), frames["trial"]

    @property
    def complete_cases(self) -> Pair:
        """The patients who lack nothing."""
        frames = {name: own[~self._lacking[name]].copy() for name, own in self._frames.items()}
        return frames.get("controls"), frames["trial"]

    def pool(self, test: Test) -> Pooled:
        """`oj.pool` of `test(controls, trial)`, with what was missing and the complete cases.

        If the controls contradict the model in half of the sets or more, the test is refused.
        Otherwise all the sets are pooled.
        """
        pooled = pool_analyses(test, self, self.complete_cases, self.notes)
        return replace(pooled, missing=self.missing)

    def _table(self) -> Table:
        counts = " and ".join(
            f"{np.sum(~lacking):,} of {len(lacking):,} in the {cohort}"
            for cohort, lacking in self._lacking.items()
        )
        done = f"Imputed {len(self)} times with seed {self.seed}. The complete cases are {counts}."
        rows = [(name, *by_cohort.values()) for name, by_cohort in self.missing.items()]
        return Table("Missing values", ("covariate", *self._lacking), rows, [done, *self.notes])


def impute(
    formula: str,
    *,
    controls: Any,
    trial: Any,
    time: str = "time",
    event: str = "event",
    entry: str | None = None,
    study: str | None = None,
    m: int = 20,
    seed: int,
    confirm: Confirm = None,
) -> Imputations:
    """Complete the covariates of both cohorts `m` times, for an analysis of each and `oj.pool`.

    A missing value is drawn from those of the same cohort, given the other covariates and the
    outcome, in a hazard model with the formula's terms (Bartlett et al. 2015). That is valid if,
    given those, whether a value is missing does not depend on the value. Times and events are never
    imputed.

    Args:
        formula: Every term of the later fit and balance, and any other that predicts the values.
        controls, trial: Each cohort's table, or its `Cohort`, which has its own times and events.
            `controls` is None if the reference is a saved or a published fit.
        time, event, entry: The tables' columns. A table without `entry` has no delayed entry.
        study: The controls' column of studies, if the fit will have `study=`.
        m: The number of completed sets.
        confirm: The kind of a refusal, or a list of them, whose input is as you intend.

    >>> rows = {"time": range(1, 21), "event": [1, 0] * 10, "age": [None, *range(50, 69)]}
    >>> sets = oj.impute("age", controls=rows, trial=rows, m=5, seed=1)
    >>> len(sets), sets.missing
    (5, {'age': {'controls': 1, 'trial': 1}})
    """
    from .._formula import ParsedFormula, confirm_doubts, fold_text, stack_covariates
    from .chained import Chain
    from .frames import as_frame

    m, seed = check_count("m", m, 2, 10_000), check_count("seed", seed, 0)
    given = {"trial": trial} | ({} if controls is None else {"controls": controls})
    frames = {k: x.data if isinstance(x, FileCohort) else as_frame(x) for k, x in given.items()}
    if not (names := ParsedFormula(formula).columns):
        raise InputError("The formula has no covariate to impute. Name some, as in 'age + sex'.")
    for name in (x for x in names if fold_text(x) in map(fold_text, (time, event, entry))):
        raise InputError(
            f"{name!r} is the outcome, which is always in the model and never imputed. Leave it "
            "out of the formula."
        )
    if len(units := {x._unit for x in given.values() if isinstance(x, FileCohort)} - {None}) > 1:
        raise InputError(
            f"The cohorts' times are in {' and '.join(sorted(map(str, units)))}. Give both one "
            "unit with to_unit= (--to-unit)."
        )
    cohorts = {
        cohort: _read_follow_up(
            cohort, x if isinstance(x, FileCohort) else frames[cohort], time, event, entry
        )
        for cohort, x in given.items()
    }
    is_delayed = any(follow_up.entry.any() for follow_up in cohorts.values())
    if entry and not is_delayed and not any(entry in frame for frame in frames.values()):
        raise InputError(f"Neither cohort has the column {entry!r}. Correct entry=.")
    columns = stack_covariates(formula, frames, allow_missing=True)
    cohort_of_row = np.repeat(list(frames), [len(frame) for frame in frames.values()])
    # By cohort and covariate, whether each patient lacks it.
    gaps = {
        cohort: {name: column.missing[cohort_of_row == cohort] for name, column in columns.items()}
        for cohort in sorted(frames)
    }
    _require_enough_values(gaps)
    studies = None if study is None else _read_studies(frames.get("controls"), study)
    with match_rows(*frames.values()):
        chain = Chain(formula, columns, cohorts, studies, np.random.default_rng(seed))
        notes = confirm_doubts(chain.terms.doubts(), confirm)
    if studies is not None:
        notes += _notes_on_studies(gaps["controls"], studies)
    return Imputations(
        formula=formula,
        seed=seed,
        missing={name: {k: int(gaps[k][name].sum()) for k in gaps} for name in columns},
        notes=tuple(notes),
        _frames=frames,
        _lacking={cohort: np.any([*by_name.values()], axis=0) for cohort, by_name in gaps.items()},
        # The chain does not depend on m, so a larger m keeps the earlier sets.
        _donors=tuple(itertools.islice(chain.completed_sets(), m)),
    )


def _require_enough_values(gaps: dict[str, dict[str, np.ndarray]]) -> None:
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
    from .._formula import read_covariate

    if controls is None:
        raise InputError("study= names a column of the controls. Give them, or leave it out.")
    with match_rows(controls):
        return np.unique(
            read_covariate(controls, study, len(controls)).values, return_inverse=True
        )[1]


def _notes_on_studies(gaps: dict[str, np.ndarray], studies: np.ndarray) -> list[Note]:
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
    cohort: str, rows: "FileCohort | pd.DataFrame", time: str, event: str, entry: str | None
) -> FollowUp:
    if isinstance(rows, FileCohort):
        return FollowUp.of(rows.time, rows.event, rows.entry)
    for role, name in (("time", time), ("event", event)):
        if not isinstance(name, str) or name not in rows:
            raise InputError(
                f"In the {cohort}: {role}= must name one of the columns {list(rows)!r:.300}, not "
                f"{name!r:.40}."
            )
    try:
        with match_rows(rows):
            times, events = check_right_censored(rows[time], rows[event])
            entries = check_entry_times(rows.get(entry), times, events)
    except InputError as error:
        raise InputError(f"In the {cohort}: {error} Times and events are never imputed.") from None
    return FollowUp.of(times, events, entries)
