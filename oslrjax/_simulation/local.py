"""Running chunks on this machine: a thread for each core, or for each accelerator."""

import collections
import contextlib
import itertools
import math
import threading
from collections.abc import Generator, Iterable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, wait
from typing import NamedTuple

from .._runtime import available_cores, compile_for_speed, thread_pool, use_device
from .devices import Placement
from .job import Job, Runner
from .rejections import Rejections

_RUNNERS_KEPT = 16
# What a thread has done is handed in this often, so that an interruption loses no more.
_SECONDS = 3.0
# From about this many runs on, faster code repays the longer time that it takes to compile.
_LONG_STUDY = 100_000


class Chunk(NamedTuple):
    job: int
    first: int
    last: int


class Workshop:
    """Runs any chunk of some jobs from any thread, preparing each job only once."""

    def __init__(self, jobs: Sequence[Job], runs: int, where: Placement, keep: bool) -> None:
        self.jobs, self.runs, self.where, self.keep = jobs, runs, where, keep
        self._runners: collections.OrderedDict[int, Runner] = collections.OrderedDict()
        self._locks = [threading.Lock() for _ in jobs]
        self.is_long = runs * sum(max(1, job.patients / 500) for job in jobs) >= _LONG_STUDY
        self._shelf = threading.Lock()
        self._thread = threading.local()
        self._devices = itertools.cycle(where.devices)

    @contextlib.contextmanager
    def _on_device(self) -> Iterator[None]:
        if not hasattr(self._thread, "device"):
            self._thread.device = next(self._devices)
        with use_device(self._thread.device), compile_for_speed(self.is_long):
            yield

    def prepare(self, index: int) -> Runner:
        with self._locks[index], self._on_device():
            runner = self._runners.get(index)
            if runner is None:
                job = self.jobs[index]
                runner = Runner(job, self.where.batch(job, self.runs), self.where.accelerated)
                with self._shelf:
                    self._runners[index] = runner
                    if len(self._runners) > _RUNNERS_KEPT:
                        self._runners.popitem(last=False)
            return runner

    def compile(self, index: int) -> None:
        self.run(Chunk(index, 0, 1))

    def slow_because(self) -> list[str]:
        with self._shelf:
            return [reason for runner in self._runners.values() for reason in runner.slow_because]

    def run(self, chunk: Chunk, seconds: float = math.inf) -> tuple[Chunk, Rejections]:
        """As much of the chunk as takes about this long."""
        runner = self.prepare(chunk.job)
        with self._on_device():
            done = runner.run(chunk.first, chunk.last, self.keep, seconds)
        return chunk._replace(last=chunk.first + done.runs), done


def run_locally(
    workshop: Workshop, unfinished: list[int], chunks: Iterable[Chunk], workers: int | None
) -> Generator[tuple[Chunk, Rejections]]:
    """Finished chunks in any order. `unfinished` lists the jobs that the chunks belong to."""
    where = workshop.where
    # A spare thread fills the gaps while another waits for the interpreter or the compiler. In a
    # short study it would only leave the last of its few chunks to run alone.
    spare = workshop.is_long or len(unfinished) > 1
    workers = workers or (len(where.devices) if where.accelerated else available_cores() + spare)
    following, waiting = dict(itertools.pairwise(unfinished)), iter(chunks)
    pending: dict[Future[tuple[Chunk, Rejections]], Chunk] = {}
    with thread_pool(workers) as pool:
        while True:
            for chunk in itertools.islice(waiting, 2 * workers - len(pending)):
                pending[pool.submit(workshop.run, chunk, _SECONDS)] = chunk
                if chunk.job in following:
                    # The next job compiles while this one runs. If that fails, so will its chunks.
                    pool.submit(workshop.compile, following.pop(chunk.job))
            if not pending:
                return
            # With no timeout, Windows would not see Ctrl-C.
            for future in wait(pending, 0.5, FIRST_COMPLETED).done:
                asked, (done, rejections) = pending.pop(future), future.result()
                if (rest := asked._replace(first=done.last)).first < rest.last:
                    pending[pool.submit(workshop.run, rest, _SECONDS)] = rest
                yield done, rejections
