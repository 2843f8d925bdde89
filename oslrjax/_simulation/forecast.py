"""Saying early that a study will take long, and why."""

import sys
import time
from collections.abc import Callable

# The pace is judged over this many seconds, and is mentioned if this many more are needed.
_WATCHED, _LONG = 5.0, 60.0


class Forecast:
    """Told of each finished chunk, it writes one line to standard error if much is left."""

    def __init__(self, remaining: int, reasons: Callable[[], list[str]]) -> None:
        self._remaining, self._reasons = remaining, reasons
        self._began: float | None = None
        self._done, self._told = 0, False

    def advance(self, runs: int) -> None:
        self._remaining -= runs
        # The first chunk's time is mostly compiling, which says nothing of the rest.
        if self._began is None:
            self._began = time.monotonic()
            return
        self._done, taken = self._done + runs, time.monotonic() - self._began
        if self._told or taken < _WATCHED:
            return
        if (needed := self._remaining * taken / self._done) > _LONG:
            self._told = True
            why = "; ".join(dict.fromkeys(self._reasons()))
            print(
                f"The remaining {self._remaining:,} runs will take about {_in_words(needed)}, at "
                f"{self._done / taken:,.0f} a second{why and ': '}{why}.",
                file=sys.stderr,
            )


def _in_words(seconds: float) -> str:
    for name, length in (("days", 86_400), ("hours", 3600), ("minutes", 60)):
        if seconds >= 2 * length:
            return f"{seconds / length:,.0f} {name}"
    return f"{round(seconds, -1):.0f} seconds"
