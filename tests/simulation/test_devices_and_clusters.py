"""Clusters and accelerators."""

import os
import signal
import subprocess
import sys
import threading
import time
import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from distributed import Client, LocalCluster
from pandas.testing import assert_frame_equal
from replicates import SCENARIO

import oslrjax as oj
from oslrjax._fitting.batch import search_from_warm_start
from oslrjax._fitting.batch_kernels import Batch
from oslrjax._fitting.batch_likelihood import BatchLikelihoods, Schedule
from oslrjax._fitting.condensing import condense
from oslrjax._inference.batch import Requests as Asked
from oslrjax._inference.batch import compute_statistics
from oslrjax._models.parametric import ParametricReference
from oslrjax._simulation import progress
from oslrjax._simulation.drawing import draw_batch
from oslrjax._simulation.job import make_job, parse_procedures
from oslrjax._simulation.runner import Runner

NOTEBOOK_CELL = """
import oslrjax as oj

@oj.family
def mine(t, rate):
    return rate * t
"""


@pytest.mark.optimised
@pytest.mark.thorough
def test_a_cluster_gives_the_local_table_although_a_worker_is_killed(tmp_path):
    # As in a notebook, no worker can import this family.
    cell = {"__name__": "__main__"}
    exec(NOTEBOOK_CELL, cell)
    options = {"family": cell["mine"], "runs": 400_000, "seed": 3}
    stored_at_kill = []
    with (
        LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
        ) as cluster,
        Client(cluster) as client,
    ):
        victim = next(iter(client.run(os.getpid).values()))

        def kill_after_the_first_chunk():
            for _ in range(12_000):
                if stored := list(tmp_path.glob("*.npz")):
                    os.kill(victim, signal.SIGTERM if os.name == "nt" else signal.SIGKILL)
                    return stored_at_kill.extend(stored)
                time.sleep(0.01)

        killer = threading.Thread(target=kill_after_the_first_chunk, daemon=True)
        killer.start()
        remote = oj.simulate(
            SCENARIO, client=cluster.scheduler_address, checkpoint=tmp_path, **options
        )
        killer.join()
        assert victim not in client.run(os.getpid, on_error="ignore").values()
        variable = "XLA_PYTHON_CLIENT_PREALLOCATE"
        assert "false" in client.run(os.getenv, variable, on_error="ignore").values()
        with pytest.raises(oj.InputError, match="no 'gpu' device"):
            oj.simulate(SCENARIO, client=client, device="gpu", runs=10)

        def from_a_file(replicate):
            raise FileNotFoundError("weights.csv")

        with pytest.raises(FileNotFoundError, match="on a dask worker"):
            oj.simulate(SCENARIO, client=client, procedures=[from_a_file], runs=10)
    assert 0 < len(stored_at_kill) < len(list(tmp_path.glob("*.npz")))
    assert_frame_equal(remote.rates(), oj.simulate(SCENARIO, **options).rates())


SEVERAL_DEVICES = """
import sys, jax, numpy as np
import oslrjax as oj
jax.config.update("jax_num_cpu_devices", 3)
from oslrjax._simulation import Runner
from replicates import SCENARIO

used, draw = set(), Runner.draw
def watched(*args):
    cohorts = draw(*args)
    used.update(cohorts[1].event.devices())
    return cohorts
Runner.draw = watched
result = oj.simulate(SCENARIO, runs=3000, keep_statistics=True, device=jax.devices())
assert len(used) == 3, used
used.clear()
with jax.default_device(jax.devices()[2]):
    oj.simulate(SCENARIO, runs=10, procedures=["true_reference_wu"])
assert used == {jax.devices()[2]}, used
np.save(sys.argv[1], result.statistics().to_numpy())
"""


@pytest.mark.thorough
def test_the_accelerator_path_on_several_devices_gives_the_same_runs(tmp_path):
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path), "JAX_PLATFORMS": "cpu"}
    command = [sys.executable, "-c", SEVERAL_DEVICES, tmp_path / "z.npy"]
    subprocess.run(command, env=environment, check=True)
    local = oj.simulate(SCENARIO, runs=3000, keep_statistics=True).statistics()
    assert np.load(tmp_path / "z.npy") == pytest.approx(local.to_numpy(), abs=1e-9)


@pytest.mark.thorough
def test_a_whole_replicate_lowers_for_cuda_with_no_call_to_the_host():
    names = ["true_reference_wu", "corrected_wu", "two_sample", "calibrated", "max_combo"]
    job = make_job(SCENARIO, None, parse_procedures(names), 0)
    runner = Runner(job, 8, accelerated=True)
    analyser = runner.analyser

    def replicates(indices):
        controls, trials = draw_batch.function(
            runner.draws.shapes, runner.draws.arms, runner.draws.key, indices
        )
        model, nothing = analyser.truth.model, jnp.zeros((8, 0))
        batch = Batch(controls, nothing, 1.0 * controls.event.sum(1), condense.function(controls))
        cohorts = BatchLikelihoods.for_all(model, batch, Schedule(8))
        estimates = search_from_warm_start(cohorts, jnp.zeros((8, 2)), batch.events > 0)
        fits = ParametricReference(model, estimates.theta, nothing, *estimates[1:4])
        truth, asked = jax.tree.map(jnp.asarray, analyser.truth), Asked(analyser.tests)
        tested = compute_statistics.function(analyser.ranking, asked, fits, truth, controls, trials)
        return [statistic.tails() for statistic in tested]

    with jax.enable_x64(True):
        exported = jax.export.export(jax.jit(replicates), platforms=["cuda"])(
            np.arange(8, dtype=np.uint64)
        )
    assert [(aval.shape, aval.dtype) for aval in exported.out_avals] == [((8, 3), np.float64)] * 5
    assert "callback" not in exported.mlir_module()


def test_an_absent_device_is_named():
    with pytest.raises(oj.InputError, match=r"no 'tpu' device.*cuda extra"):
        oj.simulate(SCENARIO, device="tpu")


def forecast(monkeypatch, capsys, runs, chunk, finishing_times):
    now = [0.0]
    monkeypatch.setattr(progress, "time", types.SimpleNamespace(monotonic=lambda: now[0]))
    watcher = progress.Forecast(runs, lambda: ["it has a cut", "it has a cut"])
    for now[0] in finishing_times:
        watcher.advance(chunk)
    return capsys.readouterr().err


def test_a_long_study_says_once_how_long_and_why(monkeypatch, capsys):
    assert forecast(monkeypatch, capsys, 100_000, 100, range(30, 60)) == (
        "The remaining 99,300 runs will take about 17 minutes, at 100 a second: it has a cut.\n"
    )
    assert "at 0.4 a second" in forecast(monkeypatch, capsys, 1000, 16, range(30, 300, 40))
    assert not forecast(monkeypatch, capsys, 5000, 100, range(30, 60))


@pytest.mark.parametrize("before", [1, 10])
def test_a_pause_for_compiling_is_not_taken_for_the_pace(monkeypatch, capsys, before):
    times = [*range(30, 30 + before), *range(90, 110)]
    assert not forecast(monkeypatch, capsys, 5000, 100, times)
