"""Which values of a column mean an event. Whatever could be read both ways is refused."""

import re
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from .._util import Note, caveat
from .cells import category
from .legends import CENSORED_WORDS, EVENT_WORDS, FLAGS, legend_in, phrase_meaning, word_meaning
from .messages import listed, option, quoted
from .names import bare, candidates, words_of
from .selection import Values, matching, present_in, spelled
from .tables import DataTable

# Under such a name, 1 means an event in some data sets and its absence in others.
_TWO_FACED = re.compile("cens|^cen$|cnsr|zens|alive|living|surviv|vital|free|outcome|noevent|lost")
# Not "living", which is also what a donor is, and whose "liv" is also the liver.
_OF_CENSORING = CENSORED_WORDS - {"living"}
_STATUS_WORDS = {*EVENT_WORDS, *_OF_CENSORING, "status", "mortality", "survival", "outcome", "ev"}
_FILLER_WORDS = {"is", "has", "ind", "indicator", "flag", "fl", "yn", "var", "final", "last", "fu"}


@dataclass(frozen=True)
class Coding:
    """The categories that are events, the coding in words, and any notes."""

    events: frozenset[str]
    description: str
    notes: tuple[Note, ...] = ()


def find_coding(
    table: DataTable, name: str, event_value: Values | None, censored_value: Values | None
) -> Coding:
    present = present_in(table, name)
    usual = _usual_events(table, name, present)
    doubt = None
    if event_value is not None or censored_value is not None:
        events = _given_events(table, name, present, event_value, censored_value)
        if usual is not None and events == present - usual and present:
            doubt = caveat(
                "reversed_coding",
                f"Column {quoted(name)} was read as you asked, but the other way round from its "
                f"usual meaning. Check {option('event_value')}.",
            )
    elif usual is None:
        raise table.error(
            f"Column {quoted(name)} holds {spelled(table, name, present)}, and "
            f"{_why_unclear(table, name, present)}. Say which "
            + (
                f"is the event with {option('event_value')}."
                if len(present) <= 2
                else f"are events with {option('event_value')} and which are censored with "
                f"{option('censored_value')}, or correct the file."
            )
        )
    else:
        events = usual
    sides = ((events, "event"), (present - events, "censored"))
    words = (f"{spelled(table, name, values)} = {side}" for values, side in sides if values)
    return Coding(frozenset(events), "; ".join(words), (doubt,) if doubt else ())


def _usual_events(table: DataTable, name: str, present: set[str]) -> set[str] | None:
    """The events among `present` if the file leaves no doubt, and otherwise None."""
    column, is_cnsr = table.columns[name], bare(name) == "cnsr"
    labels = {code: x for code, x in column.value_labels.items() if code in {*present, "0", "1"}}
    legends = [labels, legend_in(name, present), legend_in(column.label, present)]
    meanings = [(x, phrase_meaning(text)) for legend in legends for x, text in legend.items()]
    stated = {(code, meaning) for code, meaning in meanings if meaning is not None}

    def unless_contradicted(is_event: dict[str, bool | None]) -> set[str] | None:
        if any((code, not meaning) in stated for code, meaning in is_event.items()):
            return None
        return {value for value in present if is_event[value]}

    # The values may be plain words, or have such words as their labels or in a legend.
    for legend in legends:
        is_event = {value: word_meaning(legend.get(value, value)) for value in present}
        if None not in is_event.values():
            return unless_contradicted(is_event)

    if is_cnsr and all(map(str.isdigit, present)):
        is_event = {value: value == "0" for value in {*present, "0", "1"}}
    elif present <= FLAGS.keys() and (stated or not _is_two_faced(name, column.label)):
        is_event = dict(FLAGS)
    else:
        return None
    for legend in filter(None, legends):
        # "Yes" and "no" answer the column's name, which for CNSR asks about censoring.
        answers = {code: FLAGS.get(category(text)) for code, text in legend.items()}
        if any(x is not None and (x != is_cnsr) != is_event[code] for code, x in answers.items()):
            return None
        # One phrase that we understand settles both codes. Otherwise any might reverse them.
        if None in answers.values() and not any(code in legend for code, _ in stated):
            return None
    return unless_contradicted(is_event)


def _is_two_faced(name: str, label: str) -> bool:
    in_name = _TWO_FACED.search(re.sub(r"[\W_]", "", name.casefold()))
    return bool(in_name or re.search("censor|alive|living|surviv(ed|or|ing)", label.casefold()))


def refuse_rival_events(table: DataTable, time: str, event: str) -> None:
    """Ask for the event if another column could be it as well as the one with a usual name."""
    chosen = table.categories(event)
    at_end, arms = _uncensored_end(table, time, chosen), candidates(table, "arm")
    for name, column in table.columns.items():
        if name in (time, event, *arms) or column.kind in ("surv", "group"):
            continue
        if len(set(column.cells[:200].astype(str))) > 8:  # quickly past measurements
            continue
        if not 2 <= len(present := present_in(table, name)) <= 3:
            continue
        meanings = {**legend_in(f"{name} {column.label}", present), **column.value_labels}
        worded = any(category(meanings.get(value, value)) in _OF_CENSORING for value in present)
        if not (worded or _names_a_status(name) or at_end.any()):
            continue
        values = table.categories(name)
        # It has one value for those at the end, and chance does not explain that.
        marks_end = len(ending := set(values[at_end])) == 1 and present <= {*FLAGS, "2"}
        marks_end = marks_end and np.mean(values == ending.pop()) ** at_end.sum() < 1e-4
        pairs = set(zip(values[values != ""], chosen[values != ""], strict=True))
        only_recodes = len(pairs) == len(present)
        if (worded or marks_end or _names_a_status(name)) and not only_recodes:
            raise table.error(
                f"Several columns could be the event: {listed([event, name])}. Name one with "
                f"{option('event')}."
            )


def _names_a_status(name: str) -> bool:
    """Whether all its words are about status, in full or abbreviated: "cen", "dth_flag"."""

    def is_form_of(word: str, full: str) -> bool:
        keeps_consonants = re.fullmatch(".*".join(word), full) and not set(word[1:]) & set("aeiou")
        shortened = len(word) >= 3 and (full.startswith(word) or keeps_consonants)
        # Other languages change the ending: "evento", "censura", "statut".
        return bool(shortened or word == full or re.fullmatch("(event|statu|[cz]ens).{,4}", word))

    words = set(words_of(re.sub(r"\(.*", "", name))) - _FILLER_WORDS
    return bool(words) and all(any(is_form_of(x, full) for full in _STATUS_WORDS) for x in words)


def _uncensored_end(table: DataTable, time: str, status: np.ndarray) -> np.ndarray:
    """The rows at a common end of follow-up, if `status` varies there as it does elsewhere.

    Patients who are followed to such an end are censored there, so the true status is constant.
    """
    times = np.array(table.texts(time), dtype=object)
    (end, count), *others = Counter(times).most_common(2)
    at_end, values = times == end, set(status)
    is_common = all(count >= 3 * other_count for _, other_count in others)
    varies = all(np.mean(status[at_end] == x) > np.mean(status == x) / 2 for x in [*values][:3])
    return at_end & (is_common and varies and len(values) in (2, 3))


def _why_unclear(table: DataTable, name: str, present: set[str]) -> str:
    if present <= FLAGS.keys():
        label = table.columns[name].label
        source = f"name and label ({quoted(label)})" if label else "name or labels"
        return f"from its {source} either value could mean an event"
    if present <= {"1", "2"}:
        return "programs differ on whether 1 or 2 means an event"
    if len(present) <= 2:
        return "that is not a coding with one usual meaning"
    return f"that is more than two values ({_rarest(table, name, present)})"


def _rarest(table: DataTable, name: str, among: Iterable[str]) -> str:
    values = table.categories(name)
    rarest = min(sorted(among)[:20], key=lambda value: (values == value).sum())
    return f"see {table.places(values == rarest, name)}"


def _given_events(
    table: DataTable,
    name: str,
    present: set[str],
    event_value: Values | None,
    censored_value: Values | None,
) -> set[str]:
    events, censored = (matching(table, name, given) for given in (event_value, censored_value))
    if events & censored:
        raise table.error(
            f"{listed(sorted(events & censored))} cannot be both {option('event_value')} and "
            f"{option('censored_value')}."
        )
    rest = present - events - censored
    if not rest:
        return events & present
    # One other value is the other side. Several may hide a typing error or a competing event.
    if event_value is None and len(rest) == 1 and (censored & present or rest <= EVENT_WORDS):
        return rest
    if censored_value is None:
        one_other = len(rest) == 1 and bool(events & present)
        plainly_censored = rest <= CENSORED_WORDS or (rest == {"0"} and events == {"1"})
        reasons = bare(name) == "cnsr" and events == {"0"} and all(map(str.isdigit, rest))
        if one_other or plainly_censored or reasons:
            return events & present
    raise table.error(
        f"Column {quoted(name)} holds {spelled(table, name, present)}, and the meaning of "
        f"{spelled(table, name, rest)} was not given ({_rarest(table, name, rest)}). List every "
        f"value under {option('event_value')} or {option('censored_value')}."
    )
