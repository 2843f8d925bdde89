"""benchmarks/gpu.py, with CPU devices in place of a card."""

import os
import subprocess
import sys

import gpu
import numpy as np
import pytest
from support import ROOT

# A machine with a GPU may have none of these.
ABSENT = """
    chardet cloudpickle dask distributed flatbuffers formulaic jinja2 lifelines matplotlib
    platformdirs pyarrow pyreadstat python_calamine rich sympy typer
"""


@pytest.mark.thorough
def test_the_command_needs_only_jax_and_runs_on_forced_cpu_devices(tmp_path):
    for name in ABSENT.split():
        (tmp_path / f"{name}.py").write_text(f"raise ModuleNotFoundError(name={name!r})")
    environment = os.environ | {"PYTHONPATH": os.pathsep.join([str(tmp_path), *sys.path])}
    command = [sys.executable, ROOT / "benchmarks" / "gpu.py", "weibull"]
    command += ["--cpu-devices", "2", "--runs", "512"]
    done = subprocess.run(command, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert "| weibull | 2 × cpu |" in done.stdout and "| 0 of 512 |" in done.stdout


# The other two take a minute to compile, and `.ci/release-check` runs all five.
@pytest.mark.thorough
@pytest.mark.parametrize("case", ["own-test", "bootstrap"])
def test_the_accelerators_code_agrees_with_the_cpus(monkeypatch, case):
    monkeypatch.setattr(gpu, "in_new_process", lambda function, *given, **_: function(*given))
    assert (
        gpu.main([case, "--cpu-devices", "1", "--runs", "2" if case == "bootstrap" else "64"]) == 0
    )


@pytest.mark.parametrize(
    ("column", "change", "status"), [(0, 1e-6, 0), (0, 1e-3, 1), (3, 1e-3, 1), (0, np.nan, 1)]
)
def test_it_exits_with_1_if_one_run_differs(monkeypatch, capsys, column, change, status):
    def measure(function, name, backend, as_accelerator, runs, cpu_devices):
        statistics = np.full((runs, 7, 4), 0.5)
        if as_accelerator:
            statistics[3, 5, column] += change
        return gpu.Measurement("any", statistics, 1e5, 2.0, 10**8)

    monkeypatch.setattr(gpu, "in_new_process", measure)
    assert gpu.main(["weibull", "--cpu-devices", "2", "--runs", "10"]) == status
    assert f"| 100,000 | 2.0 | 100 | {status} of 10 |" in capsys.readouterr().out
