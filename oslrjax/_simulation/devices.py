"""Where replicates run, and how many at a time."""

import math
from dataclasses import dataclass
from typing import Any

import jax

from .._fitting import start_count
from .._inference import batch_size
from .._runtime import requested_device
from .._util import InputError
from .job import Job

_ASSUMED_MEMORY = 2**28
_FOR_STARTS = 2**19
_CHUNK_ROWS = 4_000_000


@dataclass(frozen=True)
class Placement:
    devices: tuple[Any, ...]
    # Whether every step stays on the device. On a CPU, NumPy does the sorting instead.
    accelerated: bool
    requested_batch: int | None = None
    # The most runs that are at hand at once.
    most_runs: int = 2**62

    def batch(self, job: Job, runs: int) -> int:
        if self.requested_batch:
            return self.requested_batch
        if not self.accelerated:
            return batch_size(job.patients, job.cost)
        statistics = self.devices[0].memory_stats() or {}
        memory = statistics.get("bytes_limit", _ASSUMED_MEMORY)
        # A quarter of the memory, for a generous count of live float64 values for each patient.
        each = 8 * 32 * job.cost * job.patients + _FOR_STARTS * _has_many_starts(job)
        fitting = max(1, memory // 4 // each)
        share = max(1, min(runs, self.most_runs) // (2 * len(self.devices)))
        return 2 ** int(math.log2(min(fitting, share, 2**16)))

    def chunk(self, job: Job, runs: int) -> int:
        """Replicates in one unit of work: small enough to share out, and to lose in a kill."""
        if job.resamples:
            return 16
        batch = self.batch(job, runs)
        wanted = min(_CHUNK_ROWS / job.patients / job.cost, runs / 8)
        # A long search costs by the run and not by the batch, so a short study is shared out too.
        if _has_many_starts(job) and not self.accelerated and runs < 3 * batch:
            return min(batch, max(64, -(-runs // 3)))
        return batch * max(1, int(wanted // batch))


def _has_many_starts(job: Job) -> bool:
    return any(start_count(family._model) > 1 for family in job.families)


def placement(device: Any, batch: int | None) -> Placement:
    """From None (JAX's default), a backend's name, or JAX devices, which are used as given."""
    if device is None and (asked := requested_device()) is not None:
        return Placement((asked,), asked.platform != "cpu", batch)
    if device is None or isinstance(device, str):
        try:
            devices = jax.local_devices(backend=device)
        except RuntimeError:
            raise InputError(
                f"JAX finds no {device!r} device here, only {jax.default_backend()}. For an NVIDIA "
                "GPU, install oslrjax with its cuda extra; or use the device 'cpu'."
            ) from None
        on_cpu = devices[0].platform == "cpu"
        return Placement(tuple(devices[:1] if on_cpu else devices), not on_cpu, batch)
    devices = list(device) if isinstance(device, list | tuple) else [device]
    if not devices or not all(isinstance(own, jax.Device) for own in devices):
        raise InputError("device must be 'cpu', 'gpu' or a list from jax.devices().")
    return Placement(tuple(devices), True, batch)
