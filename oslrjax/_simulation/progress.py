"""Telling the user how a simulation is getting on: a bar if asked, and a forecast if it is long."""

import contextlib
import math
import sys
import time
from collections.abc import Callable, Iterator

# The pace is timed over spans of this many seconds, and is mentioned if so many more are needed.
_WATCHED_SECONDS, _LONG_SECONDS = 3.0, 60.0
_SECONDS_IN = {"days": 86_400, "hours": 3600, "minutes": 60}


@contextlib.contextmanager
def progress_bar(shown: bool, finished: int, total: int) -> Iterator[Callable[[int], None]]:
    """Show a bar on standard error. The block gets a function that advances it by some runs."""
    if not shown:
        yield lambda runs: None
        return
    from rich.console import Console
    from rich.progress import MofNCompleteColumn, Progress

    columns = (*Progress.get_default_columns(), MofNCompleteColumn())
    with Progress(*columns, console=Console(stderr=True), refresh_per_second=2) as bar:
        title = "Resuming" if finished else "Simulating"
        task = bar.add_task(title, total=total, completed=finished)
        yield lambda runs: bar.advance(task, runs)


class Forecast:
    """Says once, early and on standard error, that a study will take long, and why.

    Args:
        remaining: The runs that are still to be made.
        explain: Lists what makes the study slow.
    """

    def __init__(self, remaining: int, explain: Callable[[], list[str]]) -> None:
        self._remaining, self._explain = remaining, explain
        self._start_time: float | None = None
        self._timed_runs = 0
        self._last_pace = math.inf
        self._has_spoken = False

    def advance(self, runs: int) -> None:
        """Take note of a finished chunk."""
        self._remaining -= runs
        # The first chunk's time is mostly compiling, which says nothing of the rest.
        if self._start_time is None:
            self._start_time = time.monotonic()
            return
        self._timed_runs += runs
        elapsed = time.monotonic() - self._start_time
        if self._has_spoken or elapsed < _WATCHED_SECONDS:
            return
        # So may a later one's be, on another device or at a step that few runs reach. The quicker
        # of two spans in a row is therefore taken.
        pace = self._timed_runs / elapsed
        runs_a_second, self._last_pace = max(pace, self._last_pace), pace
        self._start_time, self._timed_runs = time.monotonic(), 0
        seconds_needed = self._remaining / runs_a_second
        if seconds_needed > _LONG_SECONDS:
            self._has_spoken = True
            message = (
                f"The remaining {self._remaining:,} runs will take about "
                f"{_format_duration(seconds_needed)}, at {_format_pace(runs_a_second)} a second"
            )
            if reasons := dict.fromkeys(self._explain()):
                message += ": " + "; ".join(reasons)
            print(f"{message}.", file=sys.stderr)


def _format_pace(runs_a_second: float) -> str:
    return f"{runs_a_second:,.0f}" if runs_a_second >= 10 else f"{runs_a_second:.2g}"


def _format_duration(seconds: float) -> str:
    for unit, length in _SECONDS_IN.items():
        if seconds >= 2 * length:
            return f"{seconds / length:,.0f} {unit}"
    return f"{round(seconds, -1):.0f} seconds"
