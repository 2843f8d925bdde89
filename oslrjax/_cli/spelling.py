"""How a message of the library spells one of its options under the command line."""

import shlex
from collections.abc import Collection

# The library's arguments whose flag has another name. A name of its own comes first.
_OTHER_NAMES = {
    "client": "--scheduler",
    "families": "--family",
    "means": "--mean",
    "milestones": "--milestone",
    "params": "--at",
    "periods": "--period",
    "procedures": "--procedure",
    "target": "--power",
    "weights": "--weighting",
}
_NEGATIONS = {"binding": "--non-binding"}


def spell_flag(flags: Collection[str], name: str, value: object) -> str | None:
    """The option as one of `flags`, with any value, as in `--method cox`; None if it is none."""
    dashed = name.replace("_", "-")
    if value is False:
        candidates = [f"--no-{dashed}", _NEGATIONS.get(name)]
    else:
        candidates = [f"--{dashed}", _OTHER_NAMES.get(name)]
    flag = next((flag for flag in candidates if flag in flags), None)
    if flag is None or value is None or isinstance(value, bool):
        return flag
    return f"{flag} {shlex.quote(str(value))}"
