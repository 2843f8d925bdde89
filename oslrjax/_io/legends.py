"""What a heading, a label or value labels say that the codes of an event column mean."""

import re
from collections.abc import Collection

from .cells import category

EVENT_WORDS = {"event", "dead", "death", "died", "deceased", "failed", "failure", "uncensored"}
CENSORED_WORDS = {"censored", "censor", "censoring", "alive", "living", "no event"}
FLAGS = dict.fromkeys(("1", "true", "t", "yes", "y"), True)
FLAGS |= dict.fromkeys(("0", "false", "f", "no", "n"), False)

_OF_EVENT = re.compile(r"dea[dt]|died|decease|event|progress|relapse|recur|fail|uncens")
_OF_CENSORING = re.compile(r"(?<!un)[cz]ens|alive|living|surviv(ed|or|ing)|free|lost")
_NEGATION = r"(?:\b(?:no|not|non|never|without)|n't)"
# After a number, these show that it is no code: "death within 1 year".
_QUANTITY = r"[\s-]*(?:day|week|month|year|yr|hour)s?\b"


def word_meaning(text: str) -> bool | None:
    """True for a word that can only mean an event, and False for one that means censoring."""
    # cBioPortal writes "1:DECEASED".
    word = re.sub(r"^\d\s*[:=.-]\s*", "", category(text))
    return True if word in EVENT_WORDS else False if word in CENSORED_WORDS else None


def phrase_meaning(phrase: str) -> bool | None:
    """The same for a phrase such as "lost to follow-up" or "not censored", which is less sure."""
    phrase = category(phrase)
    if not (word := _OF_CENSORING.search(phrase) or _OF_EVENT.search(phrase)):
        return None
    # In "no (alive)" and "no - alive" the negation is an answer of its own.
    negated = re.search(rf"{_NEGATION}(?:[ -]\w+)*[ -]\w*$", phrase[: word.start()])
    return (word.re is _OF_EVENT) != bool(negated)


def legend_in(text: str, codes: Collection[str]) -> dict[str, str]:
    """The words that a text gives for each code, whatever punctuation stands between them.

    It reads "0 - dead, 1 - living", "dead=0; alive=1", "dead (0) or alive (1)" and R's
    "status..0.dead..1.alive.". A code has "" if we cannot follow how the text explains it.
    """
    # REDCap writes "0, alive | 1, dead".
    text = re.sub(r"(?<=\d), (?=.*\|)|(?<=\| \d),", " ", category(text).replace("_", " "))
    figures = "|".join(sorted({"0", "1", *filter(str.isdigit, codes)}))
    words = "|".join(sorted(code for code in codes if code in FLAGS and code.isalpha())) or "(?!)"
    code = rf"(?<!\d)(?<!\d\.)(?:{figures})(?!\.?\d|{_QUANTITY})|(?<!\w)(?:{words})(?!\w)"
    parts = re.split(f"({code})", text := re.sub(r"(?<=\d)\.0+\b", "", text))
    named, between = parts[1::2], parts[::2]
    # A lone figure may only number the column, as in "status1" or "death at visit 1".
    is_explained = re.search(rf"(?:{code})\W+\w|[=:(]\s*(?:{code})|\s0$", text)
    if not named or (len(set(named)) == 1 and not is_explained):
        return {}
    after = [_trimmed(re.split(r"[,;|)\]]", part)[0]) for part in between[1:]]
    before = [_trimmed(re.split(r"[,;|]|[(\[:](?=.*\w)", part)[-1]) for part in between[:-1]]
    if all(part.rstrip().endswith("=") for part in between[:-1]):
        after = [""]
    if (readings := [x for x in (after, before) if all(x)]) and len(set(named)) == len(named):
        return dict(zip(named, max(readings, key=_count_understood), strict=True))
    # "Death (0/1)" only lists the codes, but "death (0/1 = yes/no)" explains them.
    answers = _OF_CENSORING.search(text) or re.search(r"\b(yes|no)\b", " ".join(between))
    explains = any(after) or any(map(_trimmed, between[1:-1])) or answers
    return dict.fromkeys(named, "") if explains else {}


def _trimmed(phrase: str) -> str:
    return re.sub(r"^\W*(?:(?:if|is|for|means|and|or)\b\W*)?|(?:\W+(?:and|or|vs))?\W*$", "", phrase)


def _count_understood(phrases: list[str]) -> int:
    return sum(phrase in FLAGS or phrase_meaning(phrase) is not None for phrase in phrases)
