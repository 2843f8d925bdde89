"""Where a simulation runs, and how many runs it takes at a time.

A *batch* is the runs of one compiled call. A *chunk* is the runs that are handed to a thread or a
worker, and stored in a checkpoint, as one unit. Neither changes any run's result.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeAlias

import jax

from .._fitting import has_few_parameters
from .._inference import batch_size
from .._runtime import requested_device
from .._util import InputError, option
from .job import Job

# None for JAX's default, a backend's name such as "gpu", or JAX's devices themselves.
DeviceChoice: TypeAlias = "str | jax.Device | Sequence[jax.Device] | None"

# From about this many runs of up to so many patients, faster code repays its longer compiling.
_LONG_STUDY_RUNS, _TYPICAL_PATIENTS = 100_000, 500
# In a long study a CPU's batch is this many times larger, since the time that Python takes for each
# batch is then a fifth of a Weibull's. A short study would only be left with too few to share out.
_LONG_BATCH_FACTOR = 4
# What one program may take on a CPU, where every thread runs one.
_CPU_BUDGET_BYTES = 2**30
# An accelerator's memory is divided by this, to leave room for a batch's other arrays.
_MEMORY_SHARES = 4
_LARGEST_BATCH = 2**16
# A generous 32 live float64 values for each patient, and what a search from many starts holds.
_BYTES_PER_PATIENT, _BYTES_FOR_STARTS = 32 * 8, 2**19
# A chunk has about this many patients in all, and a job has at least so many chunks.
_PATIENTS_IN_A_CHUNK, _FEWEST_CHUNKS = 4_000_000, 8
_CHUNK_OF_BOOTSTRAPS = 16
# A short study with a long search is split in so many parts, of at least so many runs.
_SEARCH_PARTS, _SMALLEST_PART = 4, 32


@dataclass(frozen=True, kw_only=True)
class Placement:
    """The devices of a simulation.

    Attributes:
        accelerated: Whether every step stays on the device. Otherwise NumPy does the steps at
            which it is quicker, such as sorting.
        requested_batch: The user's `batch_size`.
        is_long: Whether the study is long enough to be compiled for speed.
    """

    devices: tuple[jax.Device, ...]
    accelerated: bool
    requested_batch: int | None = None
    is_long: bool = False

    @property
    def _device_bytes(self) -> int | None:
        """The memory of an accelerator. A CPU reports none."""
        return (self.devices[0].memory_stats() or {}).get("bytes_limit")

    @property
    def budget_bytes(self) -> int:
        """The memory that one compiled program may take."""
        memory = self._device_bytes
        return _CPU_BUDGET_BYTES if memory is None else memory // _MEMORY_SHARES

    def choose_batch(self, job: Job) -> int:
        """Fit a batch to a CPU's cache or to an accelerator's memory.

        An accelerator's does not depend on the number of runs, so a short try compiles what the
        real study uses.
        """
        if self.requested_batch:
            return self.requested_batch
        # A bootstrap's runs are taken one by one, and it is their resamples that fill the device.
        if job.resamples:
            return batch_size(job.patients, job.cost)
        if self._device_bytes is None:
            factor = _LONG_BATCH_FACTOR if self.is_long else 1
            return batch_size(math.ceil(job.patients / factor), job.cost)
        bytes_per_run = _BYTES_PER_PATIENT * job.cost * job.patients
        if _has_many_starts(job):
            bytes_per_run += _BYTES_FOR_STARTS
        affordable = max(1, self.budget_bytes // bytes_per_run)
        return min(2 ** int(math.log2(affordable)), _LARGEST_BATCH)

    def choose_chunk(self, job: Job, runs: int) -> int:
        """Make a chunk small enough to share out, and to lose if the process is killed."""
        if job.resamples:
            return _CHUNK_OF_BOOTSTRAPS
        batch = self.choose_batch(job)
        # A long search costs by the run and not by the batch, so even a short study is shared out.
        if _has_many_starts(job) and not self.accelerated and runs < _SEARCH_PARTS * batch:
            return min(batch, max(_SMALLEST_PART, math.ceil(runs / _SEARCH_PARTS)))
        wanted = min(_PATIENTS_IN_A_CHUNK / job.patients / job.cost, runs / _FEWEST_CHUNKS)
        return batch * max(1, int(wanted // batch))


def _has_many_starts(job: Job) -> bool:
    return any(not has_few_parameters(family.model) for family in job.fitted_families)


def is_long_study(jobs: Sequence[Job], runs: int) -> bool:
    return runs * sum(max(1, job.patients / _TYPICAL_PATIENTS) for job in jobs) >= _LONG_STUDY_RUNS


def choose_placement(
    device: DeviceChoice, batch: int | None = None, is_long: bool = False
) -> Placement:
    """Resolve `simulate`'s `device`. Devices that are listed are all used as accelerators."""
    if device is None and (default := requested_device()) is not None:
        devices, accelerated = [default], default.platform != "cpu"
    elif device is None or isinstance(device, str):
        devices = _find_devices(device)
        accelerated = devices[0].platform != "cpu"
        if not accelerated:
            # Threads share out the cores of one CPU device.
            devices = devices[:1]
    else:
        devices, accelerated = list(device) if isinstance(device, list | tuple) else [device], True
        if not devices or not all(isinstance(listed, jax.Device) for listed in devices):
            raise InputError(
                "device must be 'cpu', 'gpu' or a list from jax.devices().", option="device"
            )
    return Placement(
        devices=tuple(devices), accelerated=accelerated, requested_batch=batch, is_long=is_long
    )


def _find_devices(backend: str | None) -> list[jax.Device]:
    try:
        return jax.local_devices(backend=backend)
    except RuntimeError:
        raise InputError(
            f"JAX finds no {backend!r} device here, only {jax.default_backend()}. For an NVIDIA "
            f"GPU, install oslrjax with its cuda extra; or use {option('device', 'cpu')}.",
            option="device",
        ) from None
