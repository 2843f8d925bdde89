"""Small checks and conversions of flags."""

from typing import Any

from .._io import quote
from .._util import InputError


def given(**options: Any) -> dict[str, Any]:
    return {name: value for name, value in options.items() if value is not None}


def refuse(reason: str, **flags: Any) -> None:
    """An error for the first of these flags that was given."""
    for name, value in flags.items():
        if value is not None and value is not False:
            raise InputError(f"--{name.replace('_', '-')} {reason}.")


def listed_numbers(flag: str, text: str | None, remedy: str = "") -> list[float] | None:
    try:
        return None if text is None else [float(part) for part in text.split(",")]
    except ValueError:
        raise InputError(
            f"{flag} takes numbers with commas between them, not {quote(text)}.{remedy}"
        ) from None
