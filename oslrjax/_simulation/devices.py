"""Where replicates run, and how many at a time."""

import math
from dataclasses import dataclass
from typing import Any

import jax

from .._base.errors import InputError
from .._inference.batch import batch_size
from .job import Job

_ASSUMED_MEMORY = 2**28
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
        fitting = max(1, memory // 4 // (8 * 32 * job.cost * job.patients))
        share = max(1, min(runs, self.most_runs) // (2 * len(self.devices)))
        return 2 ** int(math.log2(min(fitting, share, 2**16)))

    def chunk(self, job: Job, runs: int) -> int:
        """Replicates in one unit of work: small enough to share out, and to lose in a kill."""
        if job.resamples:
            return 16
        batch = self.batch(job, runs)
        wanted = min(_CHUNK_ROWS / job.patients / job.cost, runs / 8)
        return batch * max(1, int(wanted // batch))


def placement(device: Any, batch: int | None) -> Placement:
    """From None (JAX's default), a backend's name, or JAX devices, which are used as given."""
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
