"""Stored traces: for whom they are kept, and that they only ever cost time."""

import json
import os
import subprocess
import sys
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import oslrjax as oj
from oslrjax._runtime.compile import CompiledKernel, Tuning, compile_kernel
from oslrjax._runtime.context import in_float64
from oslrjax._runtime.exported import KernelStore

FIT = """
import json, sys, oslrjax as oj

folder, factor = sys.argv[1:]
oj.use_cache(folder)
family = oj.family(lambda t, rate: float(factor) * rate * t)
print(json.dumps(float(oj.fit(family, [2, 3, 5, 10], [1, 1, 0, 0]).params["rate"])))
"""


@pytest.mark.thorough
def test_a_second_process_loads_a_users_family_unless_it_has_changed(tmp_path):
    def fit_in_new_process(factor):
        command = [sys.executable, "-c", FIT, tmp_path / "cache", factor]
        # Several devices, as on a machine with accelerators, do not turn the store off.
        environment = os.environ | {"JAX_PLATFORMS": "cpu", "JAX_NUM_CPU_DEVICES": "2"}
        rate = json.loads(subprocess.check_output(command, env=environment))
        return round(rate, 9), {path: path.stat().st_ino for path in tmp_path.glob("cache/[!.]*")}

    rate, files = fit_in_new_process("2")
    traces = len(list(tmp_path.glob("cache/*.exported")))
    assert rate == 0.05 and traces > 0 and fit_in_new_process("2") == (rate, files)
    assert fit_in_new_process("4")[0] == 0.025
    assert len(list(tmp_path.glob("cache/*.exported"))) > traces


@dataclass(frozen=True)
class Model:
    fingerprint: str = "model"
    tuning: Tuning = Tuning.FULL


@pytest.fixture
def damage(monkeypatch, tmp_path):
    """Turn on a store in `tmp_path`, and give the list of its complaints."""
    complaints = []
    monkeypatch.setattr(
        CompiledKernel, "store", KernelStore(tmp_path, lambda: complaints.append(1))
    )
    return complaints


def run_as_new_process(function, values):
    """Return the function's result, and whether it had to be traced."""
    traces = []

    def kernel(model, values):
        traces.append(model)
        return function(values)

    result = in_float64(compile_kernel(static=1, storable=True)(kernel).__call__)(Model(), values)
    return np.asarray(result).tolist(), bool(traces)


def test_a_stored_kernel_is_traced_again_only_if_its_file_is_damaged(damage, tmp_path):
    values = np.array([1.0, 4.0])
    assert run_as_new_process(jnp.sqrt, values) == ([1, 2], True)
    assert run_as_new_process(jnp.sqrt, values) == ([1, 2], False) and not damage
    (path,) = tmp_path.iterdir()
    path.write_bytes(path.read_bytes()[:-9])
    assert run_as_new_process(jnp.sqrt, values) == ([1, 2], True) and len(damage) == 1
    assert run_as_new_process(jnp.sqrt, values) == ([1, 2], False) and len(damage) == 1
    assert run_as_new_process(jnp.sqrt, values[1:]) == ([2], True)


def test_a_kernel_runs_even_if_it_cannot_be_stored(damage, tmp_path):
    def on_the_host(values):
        return jax.pure_callback(np.sqrt, values, values)

    assert run_as_new_process(on_the_host, np.float32([9]))[0] == [3] and not damage
    tmp_path.rmdir()
    assert run_as_new_process(jnp.sqrt, np.array([9.0]))[0] == [3] and damage


def test_work_on_the_cpu_is_stored_where_a_gpu_is_the_default(damage, monkeypatch, tmp_path):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    assert run_as_new_process(jnp.sqrt, np.array([9.0])) == ([3], True)
    assert run_as_new_process(jnp.sqrt, np.array([9.0])) == ([3], False)


def test_a_family_is_known_by_all_its_numbers_and_by_no_name():
    def known_as(function):
        return oj.family(function).model.fingerprint

    def with_weights(weights):
        return known_as(lambda t, rate: rate * t * jnp.sum(weights * jnp.exp(-1 / rate)))

    ones = np.ones(2000)
    assert with_weights(ones) == with_weights(ones.copy()) is not None
    assert with_weights(ones) != with_weights(ones + 1e-12 * (np.arange(2000) == 1000))
    square = jax.custom_jvp(lambda x: x * x)
    square.defjvp(lambda x, dx: (square(*x), 2 * x[0] * dx[0]))
    assert known_as(lambda t, rate: square(rate * t)) is None
