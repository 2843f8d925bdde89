"""Running chunks on this machine: a thread for each core, or for each accelerator."""

import collections
import itertools
import threading
from collections.abc import Generator, Iterable, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from typing import NamedTuple

import jax

from .._runtime.threads import available_cores
from .devices import Placement
from .job import Job, Runner
from .rejections import Rejections

_RUNNERS_KEPT = 16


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
        self._shelf = threading.Lock()
        self._thread = threading.local()
        self._devices = itertools.cycle(where.devices)

    def _on_device(self) -> jax.default_device:
        if not hasattr(self._thread, "device"):
            self._thread.device = next(self._devices)
        return jax.default_device(self._thread.device)

    def prepare(self, index: int) -> Runner:
        with self._locks[index], self._on_device():
            runner = self._runners.get(index)
            if runner is None:
                job = self.jobs[index]
                runner = Runner(job, self.where.batch(job, self.runs), self.where.accelerated)
                # One replicate compiles the kernels, which two threads would do twice.
                runner.run(0, 1, keep=False)
                with self._shelf:
                    self._runners[index] = runner
                    if len(self._runners) > _RUNNERS_KEPT:
                        self._runners.popitem(last=False)
            return runner

    def run(self, chunk: Chunk) -> tuple[Chunk, Rejections]:
        runner = self.prepare(chunk.job)
        with self._on_device():
            return chunk, runner.run(chunk.first, chunk.last, self.keep)


def run_locally(
    workshop: Workshop, unfinished: list[int], chunks: Iterable[Chunk], workers: int | None
) -> Generator[tuple[Chunk, Rejections]]:
    """Finished chunks in any order. `unfinished` lists the jobs that the chunks belong to."""
    where = workshop.where
    # A spare thread fills the gaps while another waits for the interpreter.
    workers = workers or (len(where.devices) if where.accelerated else available_cores() + 1)
    pool = ThreadPoolExecutor(workers)
    following = dict(itertools.pairwise(unfinished))
    pending: set[Future[tuple[Chunk, Rejections]]] = set()
    try:
        for chunk in chunks:
            pending.add(pool.submit(workshop.run, chunk))
            if chunk.job in following:
                # The next job compiles while this one runs. If that fails, so will its chunks.
                pool.submit(workshop.prepare, following.pop(chunk.job))
            if len(pending) >= 2 * workers:
                done, pending = wait(pending, return_when=FIRST_COMPLETED)
                yield from (future.result() for future in done)
        while pending:
            done, pending = wait(pending, return_when=FIRST_COMPLETED)
            yield from (future.result() for future in done)
    finally:
        pool.shutdown(cancel_futures=True)
