"""Running scenarios: splitting them into chunks, sharing those out, and adding up the results."""

import contextlib
import dataclasses
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from .._base.atomic import PathLike
from .._base.checks import check_count, check_flag
from .._base.errors import InputError, warn
from .._family.family import Family
from .checkpoint import Checkpoint
from .cluster import run_on_cluster
from .devices import placement
from .grid import MAX_SCENARIOS
from .job import Job, labelled_procedures, make_job
from .local import Chunk, Workshop, run_locally
from .rejections import Rejections
from .result import Simulation
from .scenario import Scenario, extrapolation

MAX_RUNS = 10**10
MAX_KEPT_BYTES = 8 * 2**30


def simulate(
    scenario: Scenario | Callable[..., Any] | Sequence[Scenario | Callable[..., Any]],
    family: Family | Sequence[Family] | None = None,
    *,
    runs: int = 10_000,
    seed: int = 0,
    procedures: Any = None,
    keep_statistics: bool = False,
    checkpoint: PathLike | None = None,
    progress: bool = False,
    workers: int | None = None,
    client: Any = None,
    device: Any = None,
    batch_size: int | None = None,
) -> Simulation:
    """Draw studies, fit their controls and test their trials, compiled and in batches.

    Args:
        scenario: One scenario, or a list such as `oj.grid` makes. In place of a scenario, a JAX
            function from a key to ((control_time, control_event), (trial_time, trial_event)).
        family: What is fitted; by default the true family. From a list, each run chooses by AIC.
        procedures: By default the paper's seven. A list of names and of your own functions of an
            `oj.Replicate`; or a dict from labels to those, or to dicts of `oslr_test`'s options.
        keep_statistics: Keep every run's Z, at 32 bytes for each run and procedure.
        checkpoint: A folder for finished chunks. The same call resumes from it.
        progress: Show a progress bar on standard error.
        workers: Threads to use; by default enough for every core or accelerator.
        client: A dask.distributed client, or a scheduler's address, to run on.
        device: "cpu", "gpu", or a list of JAX devices; by default JAX's own choice.
        batch_size: Replicates in one compiled call; by default fitted to the cache or device.

    The result depends on the seed, the scenario and the number of runs, not on the last six.

    >>> curve = oj.families.exponential.at(rate=0.7)
    >>> scenario = oj.Scenario(control=curve, n_control=50, n_trial=50, accrual=2, follow_up=3)
    >>> runs = oj.simulate(scenario, runs=4000, procedures=["uncorrected_wu", "corrected_wu"])
    >>> runs.rates(alpha=0.05, alternative="two-sided")["rate"].round(2).tolist()
    [0.16, 0.05]
    """
    is_grid = isinstance(scenario, list | tuple)
    scenarios = list(scenario) if isinstance(scenario, list | tuple) else [scenario]
    labelled = labelled_procedures(procedures)
    jobs = [make_job(own, family, labelled, seed) for own in scenarios]
    result = run_jobs(
        jobs,
        runs,
        keep_statistics=keep_statistics,
        checkpoint=checkpoint,
        progress=progress,
        workers=workers,
        client=client,
        device=device,
        batch_size=batch_size,
    )
    return dataclasses.replace(result, _is_grid=is_grid)


def run_jobs(
    jobs: Sequence[Job],
    runs: int,
    *,
    keep_statistics: bool = False,
    checkpoint: PathLike | None = None,
    progress: bool = False,
    workers: int | None = None,
    client: Any = None,
    device: Any = None,
    batch_size: int | None = None,
) -> Simulation:
    check_count("The number of scenarios", len(jobs), 1, MAX_SCENARIOS)
    runs, keep = (
        check_count("runs", runs, 1, MAX_RUNS),
        check_flag("keep_statistics", keep_statistics),
    )
    workers = None if workers is None else check_count("workers", workers, 1, 4096)
    batch = None if batch_size is None else check_count("batch_size", batch_size, 1, 2**20)
    if keep and 32 * runs * sum(len(job.procedures) for job in jobs) > MAX_KEPT_BYTES:
        raise InputError("keep_statistics would take over 8 GB. Leave it out, or use fewer runs.")
    if client is not None and (workers or not (device is None or isinstance(device, str))):
        raise InputError("A cluster has its own workers. Leave out workers, and name the device.")
    # Padding at most doubles the work, which for a short job is less than compiling for its size.
    if len({(job.scenario.n_control, job.scenario.n_trial) for job in jobs}) > 2:
        jobs = [job.sharing_code() if job.is_short(runs) else job for job in jobs]
    # The devices of a cluster are not this machine's.
    where = placement("cpu" if client is not None else device, batch)
    store = None if checkpoint is None else Checkpoint(checkpoint, jobs, runs, keep)

    totals = _Totals(len(jobs), runs, keep)
    stored: list[list[Chunk]] = [[] for _ in jobs]
    for chunk, rejections in store.finished() if store else ():
        totals.add(chunk, rejections)
        stored[chunk.job].append(chunk)
    unfinished = [index for index in range(len(jobs)) if totals.done(index) < runs]
    chunks = (
        chunk
        for index in unfinished
        for chunk in _missing(index, stored[index], runs, where.chunk(jobs[index], runs))
    )
    if client is None:
        results = run_locally(Workshop(jobs, runs, where, keep), unfinished, chunks, workers)
    else:
        results = run_on_cluster(
            client, jobs, chunks, runs=runs, device=device, batch=batch, keep=keep
        )
    already = sum(map(totals.done, range(len(jobs))))
    with _progress_bar(progress, already, runs * len(jobs)) as advance, contextlib.closing(results):
        for chunk, rejections in results:
            if store:
                store.write(chunk, rejections)
            totals.add(chunk, rejections)
            advance(rejections.runs)
    counted = totals.result()
    notes = {note for rejections in counted for note in rejections.notes}
    planned = (job.scenario for job in jobs if isinstance(job.scenario, Scenario) and not job.quiet)
    for note in sorted(notes) + [x for own in planned for x in extrapolation(own)[0]][:1]:
        warn(note)
    _warn_of_failures(jobs, counted)
    return Simulation(runs, tuple(jobs), counted, True)


def _missing(job: int, stored: list[Chunk], runs: int, size: int) -> Iterator[Chunk]:
    reached = 0
    for _, first, last in [*stored, Chunk(job, runs, runs)]:
        for start in range(reached, first, size):
            yield Chunk(job, start, min(start + size, first))
        reached = last


class _Totals:
    def __init__(self, jobs: int, runs: int, keep: bool) -> None:
        self.jobs, self.runs, self.keep = jobs, runs, keep
        self.counted: dict[int, Rejections] = {}
        self.kept: dict[int, np.ndarray] = {}

    def add(self, chunk: Chunk, rejections: Rejections) -> None:
        job = chunk.job
        self.counted[job] = self.counted[job] + rejections if job in self.counted else rejections
        if rejections.kept is not None:
            if job not in self.kept:
                self.kept[job] = np.empty((self.runs, *rejections.kept.shape[1:]))
            self.kept[job][chunk.first : chunk.last] = rejections.kept

    def done(self, job: int) -> int:
        return self.counted[job].runs if job in self.counted else 0

    def result(self) -> tuple[Rejections, ...]:
        assert all(self.done(job) == self.runs for job in range(self.jobs))
        return tuple(
            dataclasses.replace(self.counted[job], kept=self.kept.get(job))
            for job in range(self.jobs)
        )


@contextlib.contextmanager
def _progress_bar(shown: bool, done: int, total: int) -> Iterator[Callable[[int], None]]:
    if not shown:
        yield lambda _: None
        return
    from rich.console import Console
    from rich.progress import MofNCompleteColumn, Progress

    columns = (*Progress.get_default_columns(), MofNCompleteColumn())
    with Progress(*columns, console=Console(stderr=True), refresh_per_second=2) as bar:
        task = bar.add_task("Resuming" if done else "Simulating", total=total, completed=done)
        yield lambda count: bar.advance(task, count)


def _warn_of_failures(jobs: Sequence[Job], counted: Sequence[Rejections]) -> None:
    worst = max(range(len(jobs)), key=lambda index: counted[index].failed.max())
    failed, runs = counted[worst].failed, counted[worst].runs
    if failed.max() > runs / 100:
        where = f" of scenario {worst + 1}" if len(jobs) > 1 else ""
        warn(
            f"{jobs[worst].procedures[failed.argmax()][0]} failed in {failed.max():,} of {runs:,} "
            f"runs{where}. Rates are over the other runs, so they may be biased; see the column "
            "'failed'."
        )
