"""What a simulation keeps of its runs, and how the parts from many chunks are added up."""

import dataclasses
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._util import Note
from .failures import Failures
from .performance import Performance
from .rejections import Rejections


class Chunk(NamedTuple):
    """A unit of work: the runs of one job from `first` up to, but not including, `last`."""

    job: int
    first: int
    last: int


@dataclass(frozen=True, kw_only=True)
class Tally:
    """The results of some runs of one job.

    Attributes:
        selected: How many runs chose each candidate family, shape (families,).
        failures: None if the runs were read from a checkpoint that does not list them.
        performance: None unless something was estimated.
        notes: The diagnostics from wherever these runs were made, which may be another machine.
    """

    runs: int
    rejections: Rejections
    selected: np.ndarray
    failures: Failures | None = None
    performance: Performance | None = None
    notes: frozenset[Note] = frozenset()

    def __add__(self, other: "Tally") -> "Tally":
        """The counts of both, without what they kept of single runs."""
        performance = None
        if self.performance and other.performance:
            performance = self.performance + other.performance
        failures = self.failures or other.failures
        if self.failures and other.failures:
            failures = self.failures + other.failures
        return Tally(
            runs=self.runs + other.runs,
            rejections=self.rejections + other.rejections,
            selected=self.selected + other.selected,
            failures=failures,
            performance=performance,
            notes=self.notes | other.notes,
        )


class RunningTotal:
    """Adds up the chunks of one job, which finish in any order."""

    def __init__(self, runs: int) -> None:
        self._runs = runs
        self._total: Tally | None = None
        # What is kept of each run, in the order of the runs.
        self._kept: dict[str, np.ndarray] = {}

    @property
    def finished_runs(self) -> int:
        return 0 if self._total is None else self._total.runs

    def add(self, chunk: Chunk, tally: Tally) -> None:
        self._total = tally if self._total is None else self._total + tally
        self._keep("statistics", chunk, tally.rejections.kept)
        if tally.performance:
            self._keep("estimates", chunk, tally.performance.kept)

    def _keep(self, name: str, chunk: Chunk, values: np.ndarray | None) -> None:
        if values is None:
            return
        if name not in self._kept:
            self._kept[name] = np.empty((self._runs, *values.shape[1:]))
        self._kept[name][chunk.first : chunk.last] = values

    def finish(self) -> Tally:
        """Return the tally of the whole job, once every run has been added."""
        total = self._total
        assert total is not None and total.runs == self._runs
        rejections = dataclasses.replace(total.rejections, kept=self._kept.get("statistics"))
        performance = total.performance
        if performance:
            performance = dataclasses.replace(performance, kept=self._kept.get("estimates"))
        return dataclasses.replace(total, rejections=rejections, performance=performance)
