"""Threads, forked processes, containers and the choice of a device."""

import os
import subprocess
import sys
import threading
from concurrent.futures import CancelledError

import jax
import pytest
from replicates import CURVE

from oslrjax._runtime import in_float64, is_on_cpu, requested_device, threads


def test_leaving_a_pool_stops_its_threads_at_their_next_kernel():
    started = threading.Event()

    def for_ever():
        while True:
            CURVE.survival(1)
            started.set()

    with threads.thread_pool(1) as pool:
        future = pool.submit(for_ever)
        started.wait()
    with pytest.raises(CancelledError):
        future.result()


@pytest.mark.parametrize(
    ("files", "limited"),
    [
        ({"cpu.max": "50000 100000"}, True),
        ({"cpu.max": "max 100000"}, False),
        ({"cpu/cpu.cfs_quota_us": "100000", "cpu/cpu.cfs_period_us": "100000"}, True),
        ({"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100000"}, False),
    ],
)
def test_a_containers_quota_limits_the_threads(monkeypatch, tmp_path, files, limited):
    monkeypatch.setattr(threads, "_CGROUP", tmp_path)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    (tmp_path / "cpu").mkdir()
    for name, text in files.items():
        (tmp_path / name).write_text(text)
    assert threads.available_cores() == (1 if limited else 64)


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
@pytest.mark.thorough
def test_a_forked_child_is_told_to_spawn():
    script = """
import multiprocessing, oslrjax as oj
def survival(t):
    return oj.families.exponential.at(rate=1).survival(t)
survival(1)
multiprocessing.get_context("fork").Pool(1).apply(survival, [2])
"""
    done = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, timeout=90
    )
    assert "get_context('spawn')" in done.stderr


def test_with_a_gpu_build_small_work_stays_on_the_cpu_unless_asked(monkeypatch):
    cpu = jax.devices("cpu")[0]
    chosen = in_float64(lambda: (jax.config.jax_default_device, requested_device()))
    assert chosen() == (None, None)
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    assert chosen() == (cpu, None) and not is_on_cpu()
    with jax.default_device(cpu):
        assert chosen() == (cpu, cpu)
