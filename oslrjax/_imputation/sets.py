"""`oj.impute`, and the completed data sets that it gives."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from .._base.checks import check_count
from .._base.cohorts import entry_times, right_censored
from .._base.display import Displayed, Table
from .._base.errors import InputError
from .._base.notes import Note
from .._base.rows import rows_of
from .._files.cohort import Cohort
from .notes import Missing
from .pooling import Pooled
from .repeating import Pair, Test, pool_analyses

if TYPE_CHECKING:
    import pandas as pd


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
    _columns: dict[str, Any]
    _donors: tuple[dict[str, np.ndarray], ...]

    def __len__(self) -> int:
        return len(self._donors)

    def __iter__(self) -> Iterator[Pair]:
        return map(self.__getitem__, range(len(self)))

    def __getitem__(self, index: Any) -> Any:
        from .frames import completed

        if isinstance(index, slice):
            return replace(self, _donors=self._donors[index])
        frames = completed(self._frames, self._columns, self._donors[index])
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
) -> Imputations:
    """Complete the covariates of both cohorts `m` times, for an analysis of each and `oj.pool`.

    Each covariate is drawn given the others, the outcome and the cohort. That is valid if, given
    those, whether a value is missing does not depend on the value. Times and events are never
    imputed.

    Args:
        formula: Every term of the later fit and balance, and any other that predicts the values.
        controls, trial: Each cohort's table, or its `Cohort`, which has its own times and events.
            `controls` is None if the reference is a saved or a published fit.
        time, event, entry: The tables' columns. A table without `entry` has no delayed entry.
        study: The controls' column of studies, if the fit will have `study=`.
        m: The number of completed sets.

    >>> rows = {"time": range(1, 21), "event": [1, 0] * 10, "age": [None, *range(50, 69)]}
    >>> sets = oj.impute("age", controls=rows, trial=rows, m=5, seed=1)
    >>> len(sets), sets.missing
    (5, {'age': {'controls': 1, 'trial': 1}})
    """
    from .._formula.balancing import joined
    from .._formula.columns import folded, read_column
    from .._formula.grammar import Parsed
    from .chained import Chain, outcome_columns
    from .frames import as_frame

    m, seed = check_count("m", m, 2, 10_000), check_count("seed", seed, 0)
    given = {"trial": trial} | ({} if controls is None else {"controls": controls})
    frames = {k: x.data if isinstance(x, Cohort) else as_frame(x) for k, x in given.items()}
    if not (names := Parsed(formula).columns):
        raise InputError("The formula has no covariate to impute. Name some, as in 'age + sex'.")
    for name in (x for x in names if folded(x) in map(folded, (time, event, entry))):
        raise InputError(
            f"{name!r} is the outcome, which is always in the model and never imputed. Leave it "
            "out of the formula."
        )
    if len(units := {x._unit for x in given.values() if isinstance(x, Cohort)} - {None}) > 1:
        raise InputError(
            f"The cohorts' times are in {' and '.join(sorted(map(str, units)))}. Give both one "
            "unit with to_unit= (--to-unit)."
        )
    parts = [
        _outcome(k, x if isinstance(x, Cohort) else frames[k], time, event, entry)
        for k, x in given.items()
    ]
    times, events, entries = map(np.concatenate, zip(*parts, strict=True))
    if entry and not entries.any() and not any(entry in own for own in frames.values()):
        raise InputError(f"Neither cohort has the column {entry!r}. Correct entry=.")
    cohort = np.repeat(list(frames), [len(own) for own in frames.values()])
    columns = joined(formula, frames, allow_missing=True)
    lacking = {name: own.missing for name, own in columns.items()}
    for name, side in ((x, side) for x in names for side in frames):
        if lacking[name][cohort == side].all():
            raise InputError(
                f"{name!r} is missing for every patient of the {side}, so nothing shows how the "
                "cohorts differ in it, and it cannot be imputed. Leave it out of the formula."
            )
    known = outcome_columns(times, events, entries, cohort == "trial")
    if study is not None:
        if controls is None:
            raise InputError("study= names a column of the controls. Give them, or leave it out.")
        with rows_of(own := frames["controls"]):
            labels, codes = np.unique(read_column(own, study, len(own)).values, return_inverse=True)
        members = np.append(np.zeros(len(frames["trial"]), int), codes)
        known = np.hstack([known, np.eye(len(labels))[members, 1:]])
    with rows_of(*frames.values()):
        chain = Chain(formula, columns, known)
        chain.evaluation.doubt_values(frames["trial"])
    sides, anywhere = sorted(frames), np.any(list(lacking.values()), axis=0)
    return Imputations(
        formula=formula,
        seed=seed,
        missing={k: {x: int(own[cohort == x].sum()) for x in sides} for k, own in lacking.items()},
        _frames=frames,
        _lacking={side: anywhere[cohort == side] for side in sides},
        _columns=columns,
        # Each set has its own stream, so a larger m keeps the earlier sets.
        _donors=tuple(map(chain.draw, np.random.default_rng(seed).spawn(m))),
    )


def _outcome(
    cohort: str, rows: Any, time: str, event: str, entry: str | None
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    if isinstance(rows, Cohort):
        return rows.time, rows.event, 0 * rows.time if rows.entry is None else rows.entry
    for role, name in (("time", time), ("event", event)):
        if not isinstance(name, str) or name not in rows:
            raise InputError(
                f"In the {cohort}: {role}= must name one of the columns {list(rows)!r:.300}, not "
                f"{name!r:.40}."
            )
    try:
        with rows_of(rows):
            times, events = right_censored(rows[time], rows[event])
            entries = entry_times(rows.get(entry), times, events)
    except InputError as error:
        raise InputError(f"In the {cohort}: {error} Times and events are never imputed.") from None
    return times, events, 0 * times if entries is None else entries
