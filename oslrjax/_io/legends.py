"""What words say about events: in a cell, in value labels, or in a legend within a heading.

Throughout, True means an event, False means censoring, and None that the words do not say.
`events.py` weighs this evidence to decide a column's coding.
"""

import re
from collections.abc import Collection

from .cells import as_category

# The words that can have only one meaning.
EVENT_WORDS = {"event", "dead", "death", "died", "deceased", "failed", "failure", "uncensored"}
CENSORING_WORDS = {"censored", "censor", "censoring", "alive", "living", "no event"}
# The answers to a question, which a column's name asks.
YES_OR_NO = {
    **dict.fromkeys(("1", "true", "t", "yes", "y"), True),
    **dict.fromkeys(("0", "false", "f", "no", "n"), False),
}

_EVENT_STEM = re.compile(r"dea[dt]|died|decease|event|progress|relapse|recur|fail|uncens")
_CENSORING_STEM = re.compile(r"(?<!un)[cz]ens|alive|living|surviv(ed|or|ing)|free|lost")
# A negation that runs on to the end of the text. In "no (alive)" and "no - alive" it does not: it
# is an answer of its own.
_NEGATION = re.compile(r"(?:\b(?:no|not|non|never|without)|n't)(?:[ -]\w+)*[ -]\w*$")
# After a number, these show that it is no code: "death within 1 year".
_TIME_UNIT = r"[\s-]*(?:day|week|month|year|yr|hour)s?\b"


def interpret_word(text: str) -> bool | None:
    """Return the meaning of a cell or a label that is just one of the unmistakable words."""
    # cBioPortal writes "1:DECEASED".
    word = re.sub(r"^\d\s*[:=.-]\s*", "", as_category(text))
    if word in EVENT_WORDS:
        return True
    return False if word in CENSORING_WORDS else None


def interpret_phrase(phrase: str) -> bool | None:
    """Return the likely meaning of a phrase, such as "lost to follow-up" or "not censored"."""
    phrase = as_category(phrase)
    # Censoring comes first, since "event-free" has both stems.
    for pattern, is_event in ((_CENSORING_STEM, False), (_EVENT_STEM, True)):
        if stem := pattern.search(phrase):
            is_negated = _NEGATION.search(phrase[: stem.start()])
            return not is_event if is_negated else is_event
    return None


def parse_legend(text: str, codes: Collection[str]) -> dict[str, str]:
    """Return the words that a text gives for each code, whatever punctuation is between them.

    It reads "0 - dead, 1 - living", "dead=0; alive=1", "dead (0) or alive (1)" and R's
    "status..0.dead..1.alive.". A code has "" if the text explains it in a way that we cannot
    follow, and the result is empty if the text is no legend.
    """
    text = as_category(text).replace("_", " ")
    # REDCap writes "0, alive | 1, dead".
    text = re.sub(r"(?<=\d), (?=.*\|)|(?<=\| \d),", " ", text)
    text = re.sub(r"(?<=\d)\.0+\b", "", text)
    code_pattern = _make_code_pattern(codes)
    parts = re.split(f"({code_pattern})", text)
    mentioned, gaps = parts[1::2], parts[::2]
    # A lone figure may only number the column, as in "status1" or "death at visit 1".
    is_explained = re.search(rf"(?:{code_pattern})\W+\w|[=:(]\s*(?:{code_pattern})|\s0$", text)
    if not mentioned or (len(set(mentioned)) == 1 and not is_explained):
        return {}

    if text.count(")") - text.count("(") == len(mentioned):  # as in "0) dead, 1) living"
        gaps = [gap.removeprefix(")") for gap in gaps]

    # Either every code is followed by its words, or every code follows them.
    after = [_trim(re.split(r"[,;|)\]]", gap)[0]) for gap in gaps[1:]]
    before = [_trim(re.split(r"[,;|]|[(\[:](?=.*\w)", gap)[-1]) for gap in gaps[:-1]]
    if all(gap.rstrip().endswith("=") for gap in gaps[:-1]):
        after = [""]  # as in "dead=0 alive=1"
    complete = [phrases for phrases in (after, before) if all(phrases)]
    if complete and len(set(mentioned)) == len(mentioned):
        return dict(zip(mentioned, max(complete, key=_count_understood), strict=True))

    # "Death (0/1)" only lists the codes, but "death (0/1 = yes/no)" explains them.
    has_answers = _CENSORING_STEM.search(text) or re.search(r"\b(yes|no)\b", " ".join(gaps))
    if any(after) or any(map(_trim, gaps[1:-1])) or has_answers:
        return dict.fromkeys(mentioned, "")
    return {}


def _make_code_pattern(codes: Collection[str]) -> str:
    """Match 0, 1 or one of the column's codes, but not within a longer number or a word."""
    digits = "|".join(sorted({"0", "1", *filter(str.isdigit, codes)}))
    pattern = rf"(?<!\d)(?<!\d\.)(?:{digits})(?!\.?\d|{_TIME_UNIT})"
    if words := sorted(code for code in codes if code in YES_OR_NO and code.isalpha()):
        pattern += rf"|(?<!\w)(?:{'|'.join(words)})(?!\w)"
    return pattern


def _trim(phrase: str) -> str:
    """Remove the punctuation and the linking words at both ends."""
    return re.sub(r"^\W*(?:(?:if|is|for|means|and|or)\b\W*)?|(?:\W+(?:and|or|vs))?\W*$", "", phrase)


def _count_understood(phrases: list[str]) -> int:
    return sum(phrase in YES_OR_NO or interpret_phrase(phrase) is not None for phrase in phrases)
