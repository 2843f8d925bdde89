"""A user's analysis, repeated in each completed set and in the complete cases."""

import dataclasses
from collections.abc import Callable, Iterable, Sequence
from typing import TYPE_CHECKING, Any

from .._inference import ModelMisfitError, OslrResult
from .._util import InputError, Note, caveat, warn, warnings_to
from .notes import is_contradicted, merge_notes, topic_of
from .pooling import Pooled, pool

if TYPE_CHECKING:
    import pandas as pd

Pair = tuple["pd.DataFrame | None", "pd.DataFrame"]
# From the controls' and the trial's frames. The first is None only if no controls were given.
Test = Callable[[Any, "pd.DataFrame"], OslrResult]


def pool_analyses(
    test: Test, sets: Iterable[Pair], complete_cases: Pair, notes: Sequence[Note]
) -> Pooled:
    """Pool the sets' tests. Each warning is kept on the result, and is issued once."""
    results, warnings_by_set = [], []
    refusals: dict[int, InputError] = {}
    for number, pair in enumerate(sets, 1):
        warnings: list[str] = []
        try:
            with warnings_to(warnings.append):
                result = test(*pair)
        except InputError as error:
            if not isinstance(error, ModelMisfitError) or error.result is None:
                raise _prefixed(error, f"In completed set {number}") from None
            result, refusals[number] = error.result, error
        results.append(result)
        warnings_by_set.append(list(map(_as_caveat, warnings)))
    model_notes = _judge_model(refusals, len(results))
    pooled = pool(results)
    # A fit or a balance in `test` may warn of something that is not on the test's result.
    notes_by_set = [
        [*caveats, *result.notes] for caveats, result in zip(warnings_by_set, results, strict=True)
    ]
    of_sets = merge_notes(notes_by_set)
    for note in of_sets:
        if note.is_warning:
            warn(note)
    of_pooling = [note for note in pooled.notes if note.kind == "few_imputations"]
    complete_case, of_complete_cases = _test_complete_cases(test, complete_cases, notes_by_set)
    return dataclasses.replace(
        pooled,
        complete_case=complete_case,
        notes=(*notes, *of_sets, *model_notes, *of_complete_cases, *of_pooling),
    )


def _judge_model(refusals: dict[int, InputError], m: int) -> list[Note]:
    if not refusals:
        return []
    number, error = next(iter(refusals.items()))
    share = f"{len(refusals)} of {m} completed sets"
    if is_contradicted(len(refusals), m):
        raise _prefixed(error, f"In {share}, as in set {number}") from None
    text = (
        f"The controls contradicted the model in {share}. That is less than half, so all were "
        "pooled."
    )
    return [Note("model_contradicted_in_some_sets", text, sets=len(refusals))]


def _test_complete_cases(
    test: Test, complete_cases: Pair, notes_by_set: list[list[Note]]
) -> tuple[OslrResult | None, list[Note]]:
    """They are shown only for contrast, so nothing about them stops the analysis or warns."""
    warnings: list[str] = []
    try:
        with warnings_to(warnings.append):
            result = test(*complete_cases)
    except InputError:
        # The refusal may quote a cell, which a note must not.
        text = "The complete cases alone cannot be analysed, so they are not shown."
        return None, [Note("no_complete_cases", text)]
    topics = {topic_of(note) for notes in notes_by_set for note in notes}
    return result, [
        Note(note.kind, f"In the complete cases: {note}", **note.fields)
        for note in map(_as_caveat, dict.fromkeys(warnings))
        if topic_of(note) not in topics
    ]


def _as_caveat(warning: str) -> Note:
    if isinstance(warning, Note):
        return caveat(warning.kind, warning, **warning.fields)
    return caveat("remark", warning)


def _prefixed(error: InputError, where: str) -> InputError:
    """The same error, so that it keeps its class and its fields."""
    error.args = (f"{where}: {error}", *error.args[1:])
    return error
