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
_NEGATION = re.compile(r"(no|not|non|never|without|did not)\b")
# After a number, these show that it is no code: "death within 1 year".
_QUANTITY = r"[\s-]*(?:day|week|month|year|yr|hour)s?\b"


def word_meaning(text: str) -> bool | None:
    """True for a word that can only mean an event, and False for one that means censoring."""
    # cBioPortal writes "1:DECEASED".
    word = re.sub(r"^\d\s*[:=.-]\s*", "", category(text))
    return True if word in EVENT_WORDS else False if word in CENSORED_WORDS else None


def phrase_meaning(phrase: str) -> bool | None:
    """The same for a phrase such as "lost to follow-up" or "not censored", which is less sure."""
    phrase = re.sub(r"^[\W\d]+", "", category(phrase))
    meaning = False if _OF_CENSORING.search(phrase) else True if _OF_EVENT.search(phrase) else None
    if _NEGATION.match(phrase) and meaning is not None:
        # In "no (alive)" the negation is an answer of its own.
        return meaning if re.match(r"\w+\s*[^\w\s-]|\w+ - ", phrase) else not meaning
    return meaning


def legend_in(text: str, codes: Collection[str]) -> dict[str, str]:
    """The words that a text gives for each code, whatever punctuation stands between them.

    It reads "0 - dead, 1 - living", "dead=0; alive=1", "dead (0) or alive (1)" and R's
    "status..0.dead..1.alive.". A code has "" if we cannot follow how the text explains it.
    """
    text = category(text).replace("_", " ")
    figures = "|".join(sorted({"0", "1", *filter(str.isdigit, codes)}))
    words = "|".join(sorted(code for code in codes if code in FLAGS and code.isalpha())) or "(?!)"
    pattern = rf"((?<!\d)(?<!\d\.)(?:{figures})(?!\.?\d|{_QUANTITY})|(?<!\w)(?:{words})(?!\w))"
    parts = re.split(pattern, text)
    named, between = parts[1::2], parts[::2]
    # A lone figure may only number the column, as in "status1" or "death at visit 1".
    if len(set(named)) < 2 and not re.search(rf"{pattern}\W+\w|[=:(]\s*{pattern}", text):
        return {}
    after = [_trimmed(re.split(r"[,;|)\]]", part)[0]) for part in between[1:]]
    before = [_trimmed(re.split(r"[,;|]|[(\[:](?=.*\w)", part)[-1]) for part in between[:-1]]
    for phrases in (after, before):
        if all(phrases) and len(set(named)) == len(named):
            return dict(zip(named, phrases, strict=True))
    # "Death (0/1)" only lists the codes, but "death (0/1 = yes/no)" explains them.
    rest = " ".join(between)
    explained = any(after) or _OF_CENSORING.search(rest) or re.search(r"\b(yes|no)\b", rest)
    return dict.fromkeys(named, "") if explained else {}


def _trimmed(phrase: str) -> str:
    return re.sub(r"^\W*(?:(?:if|is|for|means|and|or)\b\W*)?|(?:\W+(?:and|or|vs))?\W*$", "", phrase)
