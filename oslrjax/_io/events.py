"""Which values of a column mean an event.

A reversed coding gives a plausible, wrong result. So a coding is inferred only if the values, the
column's name, its labels and any legend all agree, and otherwise the user is asked.

Words such as "dead" and "alive" decide, as values, as value labels or in a legend. So do 1 and 0,
true and false, or yes and no, unless the name or a label casts doubt, as "censored" does. Under
CNSR, 0 is the event. 1 and 2 never decide. Of more than two values, each must be listed.
"""

import itertools
import re
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from .._util import InputError, Note, caveat, option
from .cells import as_category
from .legends import (
    CENSORING_WORDS,
    EVENT_WORDS,
    YES_OR_NO,
    interpret_phrase,
    interpret_word,
    parse_legend,
)
from .messages import quote, quote_all
from .roles import ColumnRoles, find_candidates, simplify_name, split_words
from .selection import Values, match_categories
from .table import DataTable, RowMask

# Under such a name or label, 1 means an event in some data sets and its absence in others.
_AMBIGUOUS_NAME = re.compile(
    "cens|^cen$|cnsr|zens|alive|living|surviv|vital|free|outcome|noevent|lost"
)
_AMBIGUOUS_LABEL = re.compile("censor|alive|living|surviv(ed|or|ing)")
_DEATH = re.compile("dea[dt]|died|decease")

# For recognising a second column of events. "Living" is left out, since it is also what a donor
# is, and its "liv" is also the liver.
_SIGNS_OF_CENSORING = CENSORING_WORDS - {"living"}
_STATUS_WORDS = (
    EVENT_WORDS | _SIGNS_OF_CENSORING | {"status", "mortality", "survival", "outcome", "ev"}
)
_FILLER_WORDS = {"is", "has", "ind", "indicator", "flag", "fl", "yn", "var", "final", "last", "fu"}
# A column with more values than this in its first rows is a measurement, and is passed over.
_SAMPLE_ROWS = 200
_MAX_SAMPLE_VALUES = 8
# A column marks the end of follow-up if chance would do so less often than this.
_MAX_CHANCE = 1e-4


class OutcomeValues(NamedTuple):
    """The options `event_value`, `censored_value` and `competing_value`, each None if not given."""

    event: Values | None
    censored: Values | None
    competing: Values | None


@dataclass(frozen=True)
class EventCoding:
    """The categories that are events and competing events, the coding in words, and any notes."""

    events: frozenset[str]
    competing: frozenset[str]
    description: str
    notes: tuple[Note, ...] = ()


def read_events(
    table: DataTable, all_arms: DataTable, roles: ColumnRoles, stated: OutcomeValues
) -> tuple[RowMask, RowMask, EventCoding]:
    """Return who in `table` had an event, who had a competing event, and the coding.

    The coding is judged on `all_arms`, since in a coding of 1 and 2 one arm may hold only 1.
    """
    is_empty = table.is_empty(roles.event)
    if is_empty.any():
        raise table.missing_value_error(roles.event, is_empty)
    coding = find_coding(all_arms, roles.event, stated)
    event = table.is_among(roles.event, coding.events)
    competing = table.is_among(roles.event, coding.competing)
    if roles.implied_event and roles.implied_event != roles.event:
        # The times may mark a competing event either way.
        disagrees = ~competing & (event != (table.categories(roles.implied_event) != "censored"))
        if disagrees.any():
            raise table.error(
                f"The time says {roles.implied_rule}, but column {quote(roles.event)} disagrees in "
                f"{table.describe_rows(disagrees, roles.event)}. Correct those rows."
            )
    is_inferred = stated.event is None and stated.censored is None
    if is_inferred and event.all() and coding.events == {"1"}:
        message = f"Every row has 1 in {quote(roles.event)}, so no patient is censored."
        coding = replace(coding, notes=(*coding.notes, Note("none_censored", message)))
    return event, competing, coding


def find_coding(table: DataTable, name: str, stated: OutcomeValues) -> EventCoding:
    """Take the coding that the user gave, or else the one that the file makes certain.

    A competing event is never inferred. Its values are set aside, and the rest is read as usual.
    """
    _refuse_values_listed_twice(table, name, stated)
    present = table.distinct_categories(name)
    competing = match_categories(table, name, stated.competing) & present
    present -= competing
    inferred = _infer_events(table, name, present)
    notes = []
    if stated.event is not None or stated.censored is not None:
        events = _complete_coding(table, name, present, stated)
        if present and inferred is not None and events == present - inferred:
            message = (
                f"Column {quote(name)} was read as you asked, but the other way round from its "
                f"usual meaning. Check {option('event_value')}."
            )
            notes.append(caveat("reversed_coding", message))
    elif inferred is not None:
        events = inferred
    else:
        raise _unclear_coding_error(table, name, present)
    if stated.competing is not None and not competing:
        message = (
            f"No row has {option('competing_value')} in {quote(name)}, so no patient has a "
            "competing event. Check its spelling."
        )
        notes.append(caveat("no_competing_events", message, column=name))
    notes += _note_censored_outcomes(table, name, present - events)

    meanings = {"event": events, "competing event": competing, "censored": present - events}
    parts = [
        f"{table.describe_categories(name, values)} = {meaning}"
        for meaning, values in meanings.items()
        if values
    ]
    return EventCoding(
        events=frozenset(events),
        competing=frozenset(competing),
        description="; ".join(parts),
        notes=tuple(notes),
    )


def _refuse_values_listed_twice(table: DataTable, name: str, stated: OutcomeValues) -> None:
    listed = {
        f"{outcome}_value": match_categories(table, name, values)
        for outcome, values in stated._asdict().items()
    }
    for first, second in itertools.combinations(listed, 2):
        if in_both := listed[first] & listed[second]:
            raise table.error(
                f"{quote_all(sorted(in_both))} cannot be both {option(first)} and "
                f"{option(second)}.",
                option=first,
            )


def _note_censored_outcomes(table: DataTable, name: str, censored: set[str]) -> list[Note]:
    """Say what follows if one of several censored values is really a competing event.

    That is a warning if the value's own words say that it is a death, which always competes.
    """
    if len(censored) < 2 or simplify_name(name) == "cnsr":
        return []
    labels = table.columns[name].value_labels
    words = {value: as_category(labels.get(value, value)) for value in censored}
    # 0, and words such as "alive" or "lost", plainly mean censoring.
    others = [
        value for value in censored if value != "0" and interpret_phrase(words[value]) is not False
    ]
    deaths = [value for value in others if _DEATH.search(words[value])]
    if not others:
        return []
    message = (
        f"Censoring in {quote(name)} includes {table.describe_categories(name, deaths or others)}. "
        "If that is a competing event, which prevents the event, then a hazard ratio is "
        "cause-specific and survival is not a share of patients. For the cumulative incidence, "
        f"list it under {option('competing_value')}."
    )
    return [Note("censored_outcomes", message, is_warning=bool(deaths), column=name)]


def _infer_events(table: DataTable, name: str, present: set[str]) -> set[str] | None:
    """Return the events among the `present` values, or None if the file leaves any doubt."""
    column = table.columns[name]
    relevant_codes = present | {"0", "1"}
    legends = [
        {code: label for code, label in column.value_labels.items() if code in relevant_codes},
        parse_legend(name, present),
        parse_legend(column.label, present),
    ]
    # Each (code, whether it is an event) that some legend suggests.
    suggested = {
        (code, is_event)
        for legend in legends
        for code, phrase in legend.items()
        if (is_event := interpret_phrase(phrase)) is not None
    }

    meanings = _read_plain_words(present, legends)
    if meanings is None:
        meanings = _read_by_convention(table, name, present, legends, suggested)
    if meanings is None:
        return None
    if any((code, not is_event) in suggested for code, is_event in meanings.items()):
        return None
    return {value for value in present if meanings[value]}


def _read_plain_words(
    present: set[str], legends: list[dict[str, str]]
) -> Mapping[str, bool] | None:
    """Every value may be a word such as "dead", or have one as its label or in one legend."""
    for legend in legends:
        meanings = {
            value: is_event
            for value in present
            if (is_event := interpret_word(legend.get(value, value))) is not None
        }
        if len(meanings) == len(present):
            return meanings
    return None


def _read_by_convention(
    table: DataTable,
    name: str,
    present: set[str],
    legends: list[dict[str, str]],
    suggested: set[tuple[str, bool]],
) -> Mapping[str, bool] | None:
    """In CDISC's CNSR, 0 is the event. Elsewhere 1 or "yes" is, if nothing casts doubt on that."""
    is_cnsr = simplify_name(name) == "cnsr"
    if is_cnsr and all(map(str.isdigit, present)):
        meanings = {value: value == "0" for value in present | {"0", "1"}}
    elif present <= YES_OR_NO.keys() and (suggested or not _has_ambiguous_name(table, name)):
        meanings = YES_OR_NO
    else:
        return None

    for legend in legends:
        # One phrase that we understand settles both codes. Otherwise any might reverse them.
        is_understood = any(code in legend for code, _ in suggested)
        for code, phrase in legend.items():
            answer = YES_OR_NO.get(as_category(phrase))
            if answer is None:
                if not is_understood:
                    return None
                continue
            # "Yes" and "no" answer the column's name, which for CNSR asks about censoring.
            means_event = not answer if is_cnsr else answer
            if means_event != meanings[code]:
                return None
    return meanings


def _has_ambiguous_name(table: DataTable, name: str) -> bool:
    letters = re.sub(r"[\W_]", "", name.casefold())
    label = table.columns[name].label.casefold()
    return bool(_AMBIGUOUS_NAME.search(letters) or _AMBIGUOUS_LABEL.search(label))


def _unclear_coding_error(table: DataTable, name: str, present: set[str]) -> InputError:
    if present <= YES_OR_NO.keys():
        label = table.columns[name].label
        evidence = f"name and label ({quote(label)})" if label else "name or labels"
        cause = f"from its {evidence} either value could mean an event"
    elif present <= {"1", "2"}:
        cause = "programs differ on whether 1 or 2 means an event"
    elif len(present) <= 2:
        cause = "that is not a coding with one usual meaning"
    else:
        cause = f"that is more than two values ({_point_to_rarest(table, name, present)})"
    remedy = f"Say which is the event with {option('event_value')}."
    if len(present) > 2:
        remedy = (
            f"Say which are events with {option('event_value')}, which are censored with "
            f"{option('censored_value')}, and which compete with the event, as death does with "
            f"relapse, with {option('competing_value')}. Or correct the file."
        )
    values = table.describe_categories(name, present)
    message = f"Column {quote(name)} holds {values}, and {cause}. {remedy}"
    return table.error(message, option="event_value")


def _point_to_rarest(table: DataTable, name: str, values: Iterable[str]) -> str:
    """The rarest of the first few values is the likeliest typing error."""
    categories = table.categories(name)
    rarest = min(sorted(values)[:20], key=lambda value: (categories == value).sum())
    return f"see {table.describe_rows(categories == rarest, name)}"


def _complete_coding(
    table: DataTable, name: str, present: set[str], stated: OutcomeValues
) -> set[str]:
    """Return the events among the `present` values, of which the user may have listed one side.

    One value that was not listed is the other side. Several may hide a typing error or a
    competing event, and are refused unless they plainly mean censoring.
    """
    events = match_categories(table, name, stated.event)
    censored = match_categories(table, name, stated.censored)
    unlisted = present - events - censored
    if not unlisted:
        return events & present
    if (
        stated.event is None
        and len(unlisted) == 1
        and (censored & present or unlisted <= EVENT_WORDS)
    ):
        return unlisted
    if stated.censored is None:
        is_other_side = len(unlisted) == 1 and bool(events & present)
        is_plain_censoring = unlisted <= CENSORING_WORDS or (unlisted == {"0"} and events == {"1"})
        # CNSR numbers the reasons for censoring from 1.
        are_reasons = (
            simplify_name(name) == "cnsr" and events == {"0"} and all(map(str.isdigit, unlisted))
        )
        if is_other_side or is_plain_censoring or are_reasons:
            return events & present
    raise table.error(
        f"Column {quote(name)} holds {table.describe_categories(name, present)}, and the meaning "
        f"of {table.describe_categories(name, unlisted)} was not given "
        f"({_point_to_rarest(table, name, unlisted)}). List every value under "
        f"{option('event_value')} or {option('censored_value')}, or under "
        f"{option('competing_value')} if it prevents the event, as death does a relapse.",
        option="event_value",
    )


def refuse_second_event_column(table: DataTable, time: str, event: str) -> None:
    """Ask for the event if another column could be it, as well as the one with a usual name.

    That is a column of two or three values that does not merely recode the events, and whose whole
    name is about status, or that has words such as "alive", or that is constant where follow-up
    ends for many patients while the usual column is not. "sex" or "er_status" is none of these.
    """
    status = table.categories(event)
    at_end = _flag_unexplained_end(table, time, status)
    other_roles = (time, event, *find_candidates(table, "arm"))
    for name, column in table.columns.items():
        if name in other_roles or column.kind in ("surv", "group"):
            continue
        if len(set(column.cells[:_SAMPLE_ROWS].astype(str))) > _MAX_SAMPLE_VALUES:
            continue
        present = table.distinct_categories(name)
        if len(present) not in (2, 3):
            continue
        could_be_event = (
            _mentions_censoring(table, name, present)
            or _is_status_name(name)
            or _marks_rows(table, name, present, at_end)
        )
        if could_be_event and not _determines(table.categories(name), status):
            raise table.error(
                f"Several columns could be the event: {quote_all([event, name])}. Name one with "
                f"{option('event')}.",
                option="event",
            )


def _determines(values: np.ndarray, status: np.ndarray) -> bool:
    """Whether each value goes with one status, so that its column only recodes the events."""
    is_filled = values != ""
    pairs = set(zip(values[is_filled], status[is_filled], strict=True))
    return len(pairs) == len(set(values[is_filled]))


def _mentions_censoring(table: DataTable, name: str, present: set[str]) -> bool:
    column = table.columns[name]
    words = {**parse_legend(f"{name} {column.label}", present), **column.value_labels}
    return any(as_category(words.get(value, value)) in _SIGNS_OF_CENSORING for value in present)


def _is_status_name(name: str) -> bool:
    """Whether all its words are about status, in full or abbreviated: "cen", "dth_flag"."""
    words = set(split_words(re.sub(r"\(.*", "", name))) - _FILLER_WORDS
    return bool(words) and all(map(_is_status_word, words))


def _is_status_word(word: str) -> bool:
    # Other languages change the ending: "evento", "censura", "statut".
    if word in _STATUS_WORDS or re.fullmatch("(event|statu|[cz]ens).{,4}", word):
        return True
    if len(word) < 3:
        return False
    has_no_vowels = not set(word[1:]) & set("aeiou")
    return any(
        full.startswith(word) or (has_no_vowels and re.fullmatch(".*".join(word), full))
        for full in _STATUS_WORDS
    )


def _flag_unexplained_end(table: DataTable, time: str, status: np.ndarray) -> RowMask:
    """Flag the rows at a common end of follow-up, if `status` varies there as it does elsewhere.

    Patients who are followed to such an end are censored there, so the true status is constant.
    """
    times = np.array(table.texts(time), dtype=object)
    (end, count), *runner_up = Counter(times).most_common(2)
    at_end = times == end
    values = set(status)
    is_unexplained = (
        all(count >= 3 * other_count for _, other_count in runner_up)
        and len(values) in (2, 3)
        and all(np.mean(status[at_end] == value) > np.mean(status == value) / 2 for value in values)
    )
    return at_end if is_unexplained else np.zeros(len(table), dtype=bool)


def _marks_rows(table: DataTable, name: str, present: set[str], rows: RowMask) -> bool:
    """Whether a column of flags has one value in all these rows, which chance does not explain."""
    if not rows.any() or not present <= {*YES_OR_NO, "2"}:
        return False
    values = table.categories(name)
    values_in_rows = set(values[rows])
    if len(values_in_rows) != 1:
        return False
    share = np.mean(values == values_in_rows.pop())
    return bool(share ** rows.sum() < _MAX_CHANCE)
