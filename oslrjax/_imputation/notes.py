"""The notes and doubts of many completed sets, as those of one result."""

import re
from collections.abc import Sequence

from .._util import Note

Missing = dict[str, dict[str, int]]


def merge_notes(notes_by_set: Sequence[Sequence[Note]]) -> list[Note]:
    """Each note once. One whose figures differ from set to set says whose figures it has."""
    by_topic: dict[tuple[str, str], dict[int, Note]] = {}
    for number, notes in enumerate(notes_by_set, 1):
        for note in notes:
            by_topic.setdefault(topic_of(note), {}).setdefault(number, note)
    merged = []
    for by_set in by_topic.values():
        number, note = max(by_set.items(), key=lambda item: item[1].is_warning)
        if len(by_set) < len(notes_by_set) or len(set(by_set.values())) > 1:
            share = f"In {len(by_set)} of {len(notes_by_set)} completed sets"
            note = note.reworded(f"{share}, as in set {number}: {note}")
        merged.append(note)
    return merged


def topic_of(note: Note) -> tuple[str, str]:
    """What a note shares with its like in another set. A kind may have one for each covariate."""
    return note.kind, re.sub(r"[-+.,\d\s]+", "", note)


def is_contradicted(refused_sets: int, m: int) -> bool:
    """Whether the controls contradict the model is decided once, by the median set.

    Refusing on any one set would multiply false refusals by their number, and pooling only those
    that pass would choose the imputations by their result.
    """
    return 2 * refused_sets >= m


def missing_notes(missing: Missing) -> list[Note]:
    parts = []
    for name, by_cohort in missing.items():
        counts = [f"{count:,} in the {cohort}" for cohort, count in by_cohort.items() if count]
        if counts:
            parts.append(f"{name} ({', '.join(counts)})")
    return [Note("imputed", f"Imputed: {'; '.join(parts)}.", missing=missing)] if parts else []
