"""Batches that fit a device's memory, and runs that are the same when a batch must shrink."""

import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from replicates import SCENARIO, scenario

import oslrjax as oj
from oslrjax._simulation import Runner, make_job
from oslrjax._simulation.placement import Placement


@pytest.fixture
def finished_batches(monkeypatch):
    """The batch sizes with which runs were really made."""
    sizes, run = set(), Runner.run

    def run_and_record(runner, *arguments, **options):
        tally = run(runner, *arguments, **options)
        sizes.add(runner.batch)
        return tally

    monkeypatch.setattr(Runner, "run", run_and_record)
    return sizes


def statistics(**options):
    return oj.simulate(SCENARIO, runs=300, keep_statistics=True, **options).statistics().to_numpy()


def fail_to_allocate():
    """Raise XLA's own error, by asking it for 9 PB."""
    with jax.enable_x64(True):
        jax.jit(lambda factor: jnp.arange(2**50, dtype=float) * factor)(1.0).block_until_ready()


def test_running_out_of_memory_halves_the_batch_and_keeps_the_runs(monkeypatch, finished_batches):
    expected, draw, tried = statistics(), Runner.draw, []

    def draw_if_it_fits(runner, *arguments):
        tried.append(runner.batch)
        if runner.batch > 1024:
            fail_to_allocate()
        return draw(runner, *arguments)

    monkeypatch.setattr(Runner, "draw", draw_if_it_fits)
    np.testing.assert_array_equal(statistics(batch_size=4096), expected)
    assert tried == [4096, 2048, 1024] and finished_batches == {1024}


def test_a_single_run_that_does_not_fit_is_explained(monkeypatch):
    monkeypatch.setattr(Runner, "__init__", lambda *_: np.empty(2**58))
    with pytest.raises(oj.InputError, match="A single run needs more memory"):
        statistics()


def test_a_users_statistic_is_measured_before_it_runs(monkeypatch, finished_batches):
    factors = np.linspace(1, 2, 199)

    def wide(replicate):
        # The sort makes XLA hold all of these 199 × 25 numbers at once.
        return jnp.sort(factors[:, None] * replicate.trial_time)[:, 0].mean()

    budget = 2**21
    monkeypatch.setattr("oslrjax._simulation.placement._CPU_BUDGET_BYTES", budget)
    options = {"keep_statistics": True, "runs": 100}
    procedures = {"wide": wide, "narrow": lambda replicate: 1.5 * replicate.trial_time.min()}
    table = oj.simulate(scenario(n_control=None), procedures=procedures, **options).statistics()
    np.testing.assert_allclose(table["wide"], table["narrow"], rtol=1e-12)
    (batch,) = finished_batches
    assert budget / 8 < batch * 199 * 25 * 8 <= budget


def test_an_accelerators_batch_follows_its_memory():
    def batch_on_card(gigabytes, **sizes):
        card = types.SimpleNamespace(memory_stats=lambda: {"bytes_limit": gigabytes * 2**30})
        job = make_job(scenario(**sizes), None, (), 0)
        chosen = Placement(devices=(card,), accelerated=True)
        # A short try has the batch of the real study, and so compiles its programs.
        assert chosen.choose_chunk(job, runs=10) == chosen.choose_batch(job)
        return chosen.choose_batch(job)

    assert batch_on_card(60, n_control=400, n_trial=100) == 2**16
    assert batch_on_card(6, n_control=400, n_trial=100) == 2**13
    assert batch_on_card(6, n_control=4000, n_trial=1000) == 2**10
