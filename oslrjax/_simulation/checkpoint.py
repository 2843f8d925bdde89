"""Keeping a study's finished chunks in a folder, and resuming from them.

`_storage` has the format. This module converts tallies to and from it, and gives a study that was
begun in an older version the definitions that its first runs had.
"""

import dataclasses
import functools
from collections.abc import Iterator, Sequence

import numpy as np

from .._inference import (
    ALTERNATIVES,
    Comparison,
    Counts,
    RestrictedMean,
    Spec,
    Statistic,
    UserMethod,
    standardise,
)
from .._models import Estimand
from .._runtime import Scalar
from .._storage import CheckpointFolder, ChunkRange, StoredChunk, StoredStudy
from .._util import Note, PathLike, caveat, warn
from .estimands import EstimandRequest
from .failures import Failures
from .fingerprint import describe_job, probe_curves, probe_statistics
from .job import Job
from .performance import Performance, Scale
from .rejections import LEVELS, Rejections
from .tally import Chunk, Tally


class Checkpoint:
    """The checkpoint of one study. A folder that holds anything else is refused.

    Attributes:
        jobs: The jobs to go on with, which may have older definitions than those passed in.
        notes: The warnings on damaged chunks, once `read_finished` has met them.
    """

    def __init__(self, folder: PathLike, jobs: Sequence[Job], runs: int, keep: bool) -> None:
        # A folder of other things is refused here, before the probes, which take compiling.
        self._folder = CheckpointFolder(folder)
        if self._folder.begun_in_version < 3:
            jobs = [_with_version_2_definitions(job) for job in jobs]
        self.jobs = jobs
        self.notes: list[Note] = []
        study = StoredStudy(runs=runs, keep_statistics=keep, jobs=list(map(describe_job, jobs)))
        self._folder.claim(study, probe_curves(jobs) | probe_statistics(jobs, runs))

    def read_finished(self) -> Iterator[tuple[Chunk, Tally]]:
        """Yield the stored chunks in order, none overlapping another."""
        reached: dict[int, int] = {}
        for runs in self._folder.list_chunks():
            # An overlap comes from a try with other sizes of chunk, and holds the same runs.
            if runs.first < reached.get(runs.job, 0):
                continue
            if tally := self._read(runs):
                reached[runs.job] = runs.last
                yield Chunk(job=runs.job, first=runs.first, last=runs.last), tally

    def _read(self, runs: ChunkRange) -> Tally | None:
        """Read a chunk, or warn that it is damaged."""
        stored = self._folder.read_chunk(runs)
        if stored is not None:
            procedures = len(self.jobs[runs.job].procedures)
            if stored["counts"].shape == (procedures, len(ALTERNATIVES), len(LEVELS)):
                return _restore_tally(stored, runs.last - runs.first)
        name = self._folder.chunk_path(runs).name
        text = f"The checkpoint's {name} is damaged, so its runs are simulated again."
        note = caveat("damaged_checkpoint", text, file=name)
        self.notes.append(note)
        warn(note)
        return None

    def write(self, chunk: Chunk, tally: Tally) -> None:
        runs = ChunkRange(job=chunk.job, first=chunk.first, last=chunk.last)
        self._folder.write_chunk(runs, _store_tally(tally))


def _store_tally(tally: Tally) -> StoredChunk:
    rejections = tally.rejections
    stored = StoredChunk(
        counts=rejections.counts, failed=rejections.failed, selected=tally.selected
    )
    if rejections.refused is not None:
        stored["refused"] = rejections.refused
    if rejections.kept is not None:
        stored["kept"] = rejections.kept
    if failures := tally.failures:
        stored["failures"] = np.column_stack([failures.runs, failures.fit_reasons, failures.causes])
    if performance := tally.performance:
        stored["estimands"] = np.array(performance.labels)
        stored["true"] = performance.true
        scales = [(scale.low, scale.high, scale.is_log_log) for scale in performance.scales]
        stored["scales"] = np.array(scales, float)
        stored["sums"] = np.frompyfunc(hex, 1, 1)(performance.sums).astype(bytes)
        stored["missed"] = performance.counts
        if performance.kept is not None:
            stored["estimates"] = performance.kept
    return stored


def _restore_tally(stored: StoredChunk, runs: int) -> Tally:
    rejections = Rejections(
        counts=stored["counts"],
        failed=stored["failed"],
        refused=stored.get("refused"),
        kept=stored.get("kept"),
    )
    failures = None
    if "failures" in stored:
        rows = stored["failures"]
        failures = Failures(runs=rows[:, 0], fit_reasons=rows[:, 1], causes=rows[:, 2:])
    performance = None
    if "sums" in stored:
        performance = Performance(
            labels=tuple(stored["estimands"].tolist()),
            true=stored["true"],
            scales=tuple(
                Scale(low=low, high=high, is_log_log=bool(is_log_log))
                for low, high, is_log_log in stored["scales"].tolist()
            ),
            sums=np.frompyfunc(lambda digits: int(digits, 16), 1, 1)(stored["sums"]),
            counts=stored["missed"],
            kept=stored.get("estimates"),
        )
    return Tally(
        runs=runs,
        rejections=rejections,
        selected=stored["selected"],
        failures=failures,
        performance=performance,
    )


def _with_version_2_definitions(job: Job) -> Job:
    """Migrate a job whose checkpoint has version 1 or 2.

    Its stored runs are only counts, which cannot be converted, and one rate must not mix two
    definitions. So its remaining runs take those versions' definitions: Wald's test of the
    restricted mean, the squared contribution as a user's method's variance, and symmetric
    intervals for all estimands.
    """

    def choose_method(spec: Spec) -> dict[str, object]:
        if isinstance(spec.method, RestrictedMean):
            return {"method": WaldRestrictedMean()}
        if isinstance(spec.method, UserMethod):
            contribution = dataclasses.replace(spec.method.contribution, variance_is_square=True)
            return {"method": UserMethod(contribution)}
        return {}

    def with_symmetric_interval(request: EstimandRequest) -> EstimandRequest:
        # Wrapped, an estimand that was given as text counts as a user's function.
        function = functools.partial(request.estimand.function)
        return request._replace(estimand=Estimand(function, request.estimand.name))

    job = job.with_options(choose_method)
    if not job.estimands:
        return job
    return dataclasses.replace(job, estimands=tuple(map(with_symmetric_interval, job.estimands)))


class WaldRestrictedMean(RestrictedMean):
    """The difference in restricted means over its standard error."""

    def statistic(
        self, spec: Spec, counts: Counts, comparison: Comparison, log_ratio: Scalar
    ) -> Statistic:
        counts, reference = self.compare_areas(spec, comparison, log_ratio)
        precision = reference.slope**2 / (counts.by_events + counts.reference)[0, 0]
        return Statistic(z=-standardise(counts, spec.w)[0], precision=precision)
