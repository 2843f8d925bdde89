"""Which values of a column mean an event. Whatever could be read both ways is refused."""

import re
from collections.abc import Iterable
from dataclasses import dataclass

from .cells import category
from .messages import listed, option, quoted
from .names import bare
from .selection import Values, matching, spelled
from .tables import DataTable

_EVENT_WORDS = {"event", "dead", "death", "died", "deceased", "failed", "failure", "uncensored"}
_CENSORED_WORDS = {"censored", "censor", "censoring", "alive", "living", "no event"}
_FLAGS = dict.fromkeys(("1", "true", "t", "yes", "y"), True)
_FLAGS |= dict.fromkeys(("0", "false", "f", "no", "n"), False)
# Under such a name, 1 means an event in some data sets and its absence in others.
_TWO_FACED = re.compile("cens|cnsr|zens|alive|living|surviv|vital|free|outcome|noevent|lost")
_STATE = r"((?:not? )?[a-z]+(?:.free)?)"
_LEGEND = re.compile(rf"\b([01])\s*(?:[=:]|if)\s*{_STATE}|\b{_STATE}\s*=\s*([01])\b(?!\s*=)")


@dataclass(frozen=True)
class Coding:
    """The categories that are events, the coding in words, and a doubt that deserves a warning."""

    events: frozenset[str]
    description: str
    doubt: str | None = None


def find_coding(
    table: DataTable, name: str, event_value: Values | None, censored_value: Values | None
) -> Coding:
    present = set(table.categories(name)) - {""}
    usual = _usual_events(table, name, present)
    doubt = None
    if event_value is not None or censored_value is not None:
        events = _given_events(table, name, present, event_value, censored_value)
        if usual is not None and events == present - usual and present:
            doubt = (
                f"Column {quoted(name)} was read as you asked, but the other way round from its "
                f"usual meaning. Check {option('event_value')}."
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
    return Coding(frozenset(events), "; ".join(words), doubt)


def _word_meaning(text: str) -> bool | None:
    # cBioPortal writes "1:DECEASED".
    word = re.sub(r"^\d\s*[:=.-]\s*", "", category(text))
    return True if word in _EVENT_WORDS else False if word in _CENSORED_WORDS else None


def _leaning(label: str) -> bool | None:
    """What a label such as "lost to follow-up" suggests: enough only to doubt a coding."""
    if _word_meaning(label) is not None:
        return _word_meaning(label)
    if re.search(r"^(no|not|without)\s|[cz]ens|alive|living|free|lost", category(label)):
        return False
    return True if re.search("dea[dt]|died|event|progress|relapse|recur", category(label)) else None


def _usual_events(table: DataTable, name: str, present: set[str]) -> set[str] | None:
    """The events among `present` if the file leaves no doubt, and otherwise None."""
    column = table.columns[name]
    worded = {value: _word_meaning(column.value_labels.get(value, value)) for value in present}
    if None not in worded.values():
        return {value for value in present if worded[value]}

    legend = _legend(f"{name} {column.label}")
    if bare(name) == "cnsr" and all(map(str.isdigit, present)):
        meaning = {value: value == "0" for value in present}
    elif present <= _FLAGS.keys() and not _is_two_faced(table, name):
        meaning = {value: _FLAGS[value] for value in present}
    else:
        return None
    for value in present:
        stated = [_leaning(column.value_labels.get(value, "")), legend.get(value)]
        if bare(name) != "cnsr":
            stated.append(_FLAGS.get(category(column.value_labels.get(value))))
        if (not meaning[value]) in stated:
            return None
    return {value for value in present if meaning[value]}


def _legend(text: str) -> dict[str, bool | None]:
    """What a heading such as "status (1 = dead, 0 = alive)" says of each code."""
    found = _LEGEND.findall(text.casefold())
    return {code or last: _leaning(word or first) for code, word, first, last in found}


def _is_two_faced(table: DataTable, name: str) -> bool:
    label = table.columns[name].label
    legend = _legend(f"{name} {label}")
    if legend.get("1") is True or legend.get("0") is False:
        return False
    in_name = _TWO_FACED.search(re.sub(r"[\W_]", "", name.casefold()))
    return bool(in_name or re.search("censor|alive", label.casefold()))


def _why_unclear(table: DataTable, name: str, present: set[str]) -> str:
    if present <= _FLAGS.keys():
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
    if event_value is None and len(rest) == 1 and (censored & present or rest <= _EVENT_WORDS):
        return rest
    if censored_value is None:
        one_other = len(rest) == 1 and bool(events & present)
        plainly_censored = rest <= _CENSORED_WORDS or (rest == {"0"} and events == {"1"})
        reasons = bare(name) == "cnsr" and events == {"0"} and all(map(str.isdigit, rest))
        if one_other or plainly_censored or reasons:
            return events & present
    raise table.error(
        f"Column {quoted(name)} holds {spelled(table, name, present)}, and the meaning of "
        f"{spelled(table, name, rest)} was not given ({_rarest(table, name, rest)}). List every "
        f"value under {option('event_value')} or {option('censored_value')}."
    )
