"""A user's own generator in place of a scenario."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import paper_test

import oslrjax as oj
from oslrjax.families import exponential

PROCEDURES = ["corrected_wu", "two_sample"]


def frail(variance):
    def generate(key):
        frailty, draw = jax.random.normal(key, (50,)), jax.random.fold_in(key, 1)
        time = jax.random.exponential(draw, (50,)) * jnp.exp(variance**0.5 * frailty)
        # Times in whole months, so that they tie.
        seen = jnp.ceil(12 * jnp.minimum(time, 2)), time < 2
        return [tuple(column[part] for column in seen) for part in (slice(30), slice(30, None))]

    return generate


@pytest.mark.thorough
def test_each_run_is_the_single_analysis_of_its_key_and_resumes(tmp_path):
    options = {"runs": 40, "seed": 7, "procedures": PROCEDURES, "keep_statistics": True}
    runs = oj.simulate(frail(1.0), exponential, checkpoint=tmp_path, **options).statistics()
    for run in (0, 1, 39):
        with jax.enable_x64(True):
            control, trial = frail(1.0)(jax.random.fold_in(jax.random.key(7), run))
        single = (
            paper_test(oj.fit(exponential, *control), *trial),
            oj.logrank_test(*control, *trial),
        )
        assert_allclose(
            runs.loc[run, PROCEDURES], [result.statistic for result in single], atol=1e-6
        )
    next(tmp_path.glob("*.npz")).unlink()
    assert (
        oj.simulate(frail(1.0), exponential, checkpoint=tmp_path, **options)
        .statistics()
        .equals(runs)
    )
    with pytest.raises(oj.InputError, match="the generator of scenario 1 has been edited"):
        oj.simulate(frail(2.0), exponential, checkpoint=tmp_path, **options)


@pytest.mark.thorough
def test_a_cluster_and_a_list_of_devices_give_the_local_table(monkeypatch):
    from distributed import Client

    def table(**where):
        return oj.simulate([frail(0.5)], exponential, runs=300, **where).rates()

    local = table()
    assert set(local["generator"]) == {"generate"} and len(local) == 5
    assert table(device=jax.devices(), batch_size=64).equals(local)
    # A worker in this process needs no start of its own, and still gets a pickled study.
    in_process = {"processes": False, "protocol": "tcp://", "host": "127.0.0.1"}
    in_process |= {
        "dashboard_address": None,
        "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"},
    }
    # The worker sets this for its process.
    monkeypatch.setenv("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    with Client(n_workers=1, threads_per_worker=1, **in_process) as client:
        assert table(client=client).equals(local)


ONES = np.ones(5)


@pytest.mark.parametrize(
    ("generator", "options", "message"),
    [
        (lambda key: (ONES, ONES), {}, "It takes a JAX key, and returns"),
        (lambda key: [(ONES, ONES[1:])] * 2, {}, "one fixed length"),
        (lambda key: [(np.inf * ONES, 0 * ONES)] * 2, {}, "In run 0.*Censor the cured"),
        (frail(1.0), {"family": None}, "Give family="),
        (frail(1.0), {"procedures": ["true_reference_wu"]}, "needs the true curve"),
    ],
)
def test_what_cannot_be_simulated_is_refused(generator, options, message):
    with pytest.raises(oj.InputError, match=message):
        oj.simulate(generator, runs=8, **{"family": exponential} | options)
