"""A batch's fits against single ones and closed forms, where maxima are not regular."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from replicates import SCENARIO, drawn, scenario
from scipy import stats
from support import paper_test

import oslrjax as oj
import oslrjax._inference.resampling as bootstrap
from oslrjax._data.cohort import Cohort, Times
from oslrjax._fitting import batch
from oslrjax._fitting.condensing import condense
from oslrjax._runtime.compile import CompiledKernel
from oslrjax._runtime.context import in_float64
from oslrjax._simulation.job import make_job, parse_procedures
from oslrjax._simulation.runner import Runner

F = oj.families
pytestmark = pytest.mark.filterwarnings("ignore::oslrjax.OslrWarning")


def burr():
    return oj.family(lambda t, shape, scale, power: power * jnp.log1p((t / scale) ** shape))


def batched(own, family, runs, **options):
    options |= {"procedures": ["corrected_wu"], "keep_statistics": True}
    return oj.simulate(own, family, runs=runs, **options).statistics()["corrected_wu"].to_numpy()


def singly(own, family, runs):
    """Each run's Z, and whether its fit has a note."""
    found, noted = np.full(runs, np.nan), np.zeros(runs, bool)
    for run, columns in enumerate(zip(*sum(drawn(own, runs), ()), strict=True)):
        try:
            fit = oj.fit(family, *columns[:2])
            noted[run] = bool(fit.notes)
            found[run] = paper_test(fit, *columns[2:]).statistic
        except (oj.InputError, oj.ConvergenceError):
            continue
    return found, noted


@pytest.fixture
def single_fits(monkeypatch):
    """The cohorts that leave a batch for a fit of their own."""
    left, search = [], batch.fit_in_basis
    monkeypatch.setattr(batch, "fit_in_basis", lambda *x, **k: left.append(1) or search(*x, **k))
    return left


def test_at_its_limit_a_family_has_the_z_of_the_simpler_one(single_fits):
    # The Lomax tends to the exponential, whose corrected Z has a closed form.
    lomax = oj.family(lambda t, shape, scale: shape * jnp.log1p(t / scale))
    (time, event), (trial_time, trial_event) = drawn(SCENARIO, 100)
    rate, observed = event.sum(1) / time.sum(1), trial_event.sum(1)
    expected = rate * trial_time.sum(1)
    z = (observed - expected) / np.sqrt((observed + expected) / 2 + expected**2 / event.sum(1))
    # The score for a heavier tail than the exponential's.
    at_limit = rate * (time**2).sum(1) / 2 < (event * time).sum(1)
    found = batched(SCENARIO, lomax, 100)
    assert 30 < at_limit.sum() < 70 and not single_fits
    np.testing.assert_allclose(found[at_limit], z[at_limit], atol=1e-5)
    assert np.median(np.abs(found - z)[~at_limit]) > 1e-3


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("family", "changes"),
    [
        (lambda: F.mixture_cure(F.weibull), {"n_control": 100}),
        (burr, {"n_control": 100}),
        (lambda: F.piecewise_exponential([1, 3, 4]), {"n_control": 30}),
        (lambda: F.gompertz, {"n_control": 6, "control": F.exponential.at(rate=0.08)}),
    ],
    ids=["boundary", "ridge", "empty piece", "few events"],
)
def test_irregular_runs_stay_in_the_batch_and_equal_single_fits(single_fits, family, changes):
    own, family = scenario(**changes), family()
    found = batched(own, family, 60)
    assert not single_fits
    expected, noted = singly(own, family, 60)
    assert noted.any() or np.isnan(expected).any()
    np.testing.assert_allclose(found, expected, atol=1e-4)
    np.testing.assert_allclose(batched(own, family, 20, batch_size=8), found[:20], atol=1e-6)


@pytest.mark.thorough
def test_an_accelerator_needs_few_programs_and_fetches_only_flags(monkeypatch):
    family, names, fetched = F.mixture_cure(F.exponential), [], []
    own = scenario(control=F.exponential.at(rate=0.7))
    expected, call, fetch = batched(own, family, 128), CompiledKernel.__call__, batch.to_numpy
    batched(own, family, 64, device=jax.devices()[:1], batch_size=64)

    def counted(kernel, *args):
        names.append(kernel.function.__name__)
        return call(kernel, *args)

    with jax.enable_x64(True):
        runner = Runner(make_job(own, family, parse_procedures(["corrected_wu"]), 0), 64, True)
    monkeypatch.setattr(CompiledKernel, "__call__", counted)
    monkeypatch.setattr(batch, "to_numpy", lambda x: fetched.extend(jax.tree.leaves(x)) or fetch(x))
    compilations = []
    listener = lambda event, *_, **__: compilations.append("backend_compile" in event)  # noqa: E731
    jax.monitoring.register_event_duration_secs_listener(listener)
    try:
        found = runner.run(0, 128, True).rejections.kept[:, 0, 0]
    finally:
        jax.monitoring.unregister_event_duration_listener(listener)
    batches = names.count("draw_batch")
    assert len(names) <= 6 * batches and sum(compilations) <= 1
    assert len(fetched) <= 3 * batches and {x.shape for x in fetched} == {(64,)}
    np.testing.assert_allclose(found, expected, atol=1e-6)


@pytest.mark.thorough
def test_among_several_maxima_a_run_finds_that_of_a_single_fit(single_fits):
    own, family = scenario(n_control=80), F.mixture(F.exponential, F.exponential)
    np.testing.assert_allclose(batched(own, family, 40), singly(own, family, 40)[0], atol=1e-3)
    assert not single_fits


@pytest.mark.thorough
def test_a_hazard_with_a_narrow_peak_is_fitted_on_the_rows_themselves():
    peaked = oj.family(lambda t, rate, peak: rate * t + peak * jax.nn.sigmoid(60 * jnp.log(t)))
    own = scenario(control=peaked.at(rate=0.4, peak=0.5), n_control=75)
    np.testing.assert_allclose(batched(own, peaked, 20), singly(own, peaked, 20)[0], atol=1e-5)


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.integers(0, 2**32), st.floats(-20, 20), st.floats(0, 1.5), st.floats(0, 1))
def test_a_condensed_cohort_has_the_sums_of_its_rows(seed, centre, spread, share):
    generator = np.random.default_rng(seed)
    time = np.exp(generator.normal(centre, spread, (4, 50))) * (generator.random((4, 50)) < 0.9)
    event = (generator.random(time.shape) < share) & (time > 0)
    nodes = jax.tree.map(np.asarray, in_float64(condense)(Cohort(Times.of(time), event)))
    curve = stats.lognorm(1, scale=np.exp(centre))
    for counts, rows in ((nodes.events, event), (nodes.patients, time > 0)):
        total = (counts * curve.logsf(nodes.times.value)).sum(axis=1)
        np.testing.assert_allclose(total, (rows * curve.logsf(time)).sum(axis=1), atol=1e-7)


@pytest.mark.thorough
def test_a_crawl_towards_a_limit_is_never_taken_for_a_regular_maximum():
    # In these cohorts the likelihood is highest as Q grows without bound. The first two have a
    # regular maximum as well.
    time, event = drawn(SCENARIO, 600)[0]
    for run, note in ((122, "local maximum"), (241, "local maximum"), (514, "flat along")):
        with pytest.warns(oj.OslrWarning, match=note):
            fit = oj.fit(F.gengamma, time[run], event[run])
        assert (abs(fit.params["Q"]) < 2) == (run != 514)


@pytest.mark.thorough
@pytest.mark.parametrize("method", ["bootstrap", "parametric_bootstrap"])
def test_a_bootstrap_fitted_as_on_a_device_has_the_same_resamples(monkeypatch, method):
    control, trial = ([column[0] for column in cohort] for cohort in drawn(SCENARIO, 1))
    fit, options = oj.fit(F.weibull, *control), {"method": method, "resamples": 999, "seed": 5}
    expected = paper_test(fit, *trial, **options).pvalue
    monkeypatch.setattr(bootstrap, "is_on_cpu", lambda: False)
    assert paper_test(fit, *trial, **options).pvalue == expected
