"""`oj.core` under the user's own jit, vmap, grad and sharding."""

import functools
import pickle
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cohorts import lung
from fitting.examples import censored, gallery, quiet_fit
from numpy.testing import assert_allclose
from scipy import stats
from support import shared_cohort, shared_table

import oslrjax as oj
from oslrjax._catalogue.names import parse_family
from oslrjax.families import exponential, spline, weibull

CONTROL, TRIAL = lung()


@pytest.fixture(autouse=True)
def double_precision():
    with jax.enable_x64(True):
        yield


def ragged(cohorts):
    """Times, events and masks of one length, with NaN as the padding."""
    size = max(len(time) for time, _ in cohorts)
    time, event = (
        np.array([np.r_[own[k], np.full(size - len(own[k]), np.nan)] for own in cohorts])
        for k in (0, 1)
    )
    return time, event, ~np.isnan(time)


def analysis(family):
    def analyse(control, trial):
        estimate = oj.core.fit(family, *control[:2], mask=control[2])
        return estimate, oj.core.oslr_test(family, estimate, *trial[:2], mask=trial[2])

    return analyse


NAMES = "exponential weibull lognormal loglogistic gompertz gamma gengamma"


@pytest.mark.thorough
@pytest.mark.parametrize(
    "name", [*NAMES.split(), "spline_hazard_1", "spline_hazard_2", "spline_odds_1"]
)
def test_under_vmap_it_equals_a_single_analysis_of_each_reference_cohort(name):
    pairs, family = shared_table("expected/two_sample.csv").iloc[:, 0], parse_family(name)
    controls, trials = (
        [shared_cohort(f"{x}/{arm}") for x in pairs] for arm in ("control", "trial")
    )
    # Without any optimising, the generalised gamma's loops run for longer than they compile.
    options = {"xla_backend_optimization_level": 1} if name == "gengamma" else {}
    analyse = jax.jit(jax.vmap(analysis(family)), compiler_options=options)
    estimates, tests = analyse(ragged(controls), ragged(trials))
    assert len(pairs) == 7 and estimates.converged.all()
    for index, (control, trial) in enumerate(zip(controls, trials, strict=True)):
        fit = quiet_fit(family, *control)
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr("oslrjax._inference.oslr.warn", lambda _: None)
            single = oj.oslr_test(fit, *trial, method="asymptotic")
        assert estimates.loglik[index] == pytest.approx(fit.loglik, abs=1e-7)
        assert_allclose(estimates.cov[index], fit.cov, rtol=1e-4)
        for field, values in tests._asdict().items():
            assert values[index] == pytest.approx(getattr(single, field), rel=1e-6)


@pytest.mark.thorough
def test_the_exponential_has_its_closed_form_with_weights_and_entry():
    time, event = CONTROL
    weights, entry = np.arange(len(time)) % 3, time / 4
    events, exposure = weights @ event, weights @ (time - entry)
    estimate = oj.core.fit(exponential, time, event, weights=weights, entry=entry)
    assert isinstance(estimate.loglik, np.ndarray)
    assert (estimate.params["rate"], estimate.cov[0, 0]) == pytest.approx(
        (events / exposure, events / exposure**2)
    )
    test = oj.core.oslr_test(exponential, estimate, *TRIAL, w=0, weights=np.full(90, 2))
    expected = 2 * TRIAL[0].sum() * events / exposure
    z = (2 * TRIAL[1].sum() - expected) / np.sqrt(expected + expected**2 / events)
    assert (test.v2, test.statistic) == pytest.approx((expected**2 / events / 180, z))
    fit = oj.fit(exponential, time, event, weights=weights, entry=entry)
    again = oj.core.oslr_test(exponential, fit, *TRIAL, w=0, weights=np.full(90, 2))
    assert again.statistic == pytest.approx(z)


@pytest.mark.parametrize("family", [weibull, spline([5, 200, 900])])
@pytest.mark.thorough
def test_gradients_match_differences_in_both_modes(family):
    # JAX remembers the type of an array that a jit closed over, and other tests use float32.
    event, trial = np.copy(CONTROL[1]), [np.copy(column) for column in TRIAL]

    def z(data):
        estimate = oj.core.fit(family, data[0], event, weights=data[1])
        return oj.core.oslr_test(family, estimate, *trial).statistic

    data = np.stack([CONTROL[0], np.ones(len(CONTROL[0]))])
    move = data * np.random.default_rng(0).normal(size=data.shape)
    # The forward mode also gives the values, which spares compiling z alone.
    forward = jax.jit(lambda at: jax.jvp(z, (at,), (move,)))
    difference = float(forward(data + 1e-5 * move)[0] - forward(data - 1e-5 * move)[0]) / 2e-5
    assert forward(data)[1] == pytest.approx(difference, rel=1e-5)
    assert jnp.sum(jax.grad(z)(data) * move) == pytest.approx(difference, rel=1e-5)


@pytest.mark.thorough
def test_failure_is_a_flag_and_spares_the_other_cohorts():
    time, event = (np.asarray(column[:6], float) for column in CONTROL)
    cohorts = [
        (time, event),
        (time, 0 * event),
        (0 * time + 5, 0 * event + 1),
        (-time, event),
        (time * np.nan, event),
        (time, event + 1),
        (np.r_[0, time[1:]], np.r_[1, event[1:]]),
    ]
    time, event = map(np.array, zip(*cohorts, strict=True))
    analyse = jax.vmap(analysis(weibull), (0, None))
    estimates, tests = analyse((time, event, time != 0.5), (*TRIAL, None))
    assert estimates.converged.tolist() == [True] + [False] * 6
    names = [oj.core.Reason(code).name for code in estimates.reason.tolist()]
    assert names == ["REGULAR", "NO_LIKELIHOOD", "NO_MAXIMUM", *["INVALID_DATA"] * 4]
    assert np.isnan(tests.statistic).tolist() == [False] + [True] * 6


@pytest.mark.thorough
def test_a_change_point_and_a_boundary_are_not_missed():
    family = gallery("change_point")
    time, event = censored(family.at(early=0.2, late=0.03, cut=5).sample(100, seed=1), 40)
    fit, estimate = quiet_fit(family, time, event), oj.core.fit(family, time, event)
    assert estimate.params == pytest.approx(fit.params)
    assert_allclose(estimate.cov, fit.cov, atol=1e-12)
    assert estimate.reason == fit.reason == oj.core.Reason.KINK


@pytest.mark.thorough
def test_a_boundary_fit_is_the_limiting_curve_and_says_so():
    cure, time = oj.families.mixture_cure(exponential), CONTROL[0]
    estimate = oj.core.fit(cure, time, time > 0)
    assert estimate.converged and estimate.reason == oj.core.Reason.BOUNDARY
    assert quiet_fit(cure, time, time > 0).reason == oj.core.Reason.BOUNDARY

    def z(time, estimate=None):
        if estimate is not None:
            return oj.core.oslr_test(cure, estimate, *TRIAL, w=0).statistic
        expected = TRIAL[0].sum() * len(time) / time.sum()
        return (TRIAL[1].sum() - expected) / jnp.sqrt(expected + expected**2 / len(time))

    assert_allclose(z(time, estimate), z(time), rtol=0, atol=1e-6)
    slope = jax.grad(lambda own: z(own, oj.core.fit(cure, own, time > 0)))(1.0 * time)
    assert_allclose(slope, jax.grad(z)(1.0 * time), rtol=1e-5)


@pytest.mark.thorough
def test_an_estimate_is_still_four_values_that_can_be_changed():
    estimate = oj.core.fit(exponential, *CONTROL)
    params, cov, loglik, converged = estimate
    assert pickle.loads(pickle.dumps(estimate)).reason == oj.core.Reason.REGULAR
    doubled = {"rate": 2 * params["rate"]}
    for own in (
        estimate._replace(params=doubled),
        oj.core.Estimate(doubled, cov, loglik, converged),
    ):
        expected = oj.core.oslr_test(exponential, own, *TRIAL).expected
        assert expected == pytest.approx(doubled["rate"] * TRIAL[0].sum())


@pytest.mark.thorough
def test_a_threshold_has_its_maximum_inside_a_piece():
    family = oj.family(lambda t, shape, scale, onset: (jnp.maximum(t - onset, 0) / scale) ** shape)
    time = 1 + 2 * np.random.default_rng(0).weibull(2, (4, 60))
    found = jax.vmap(lambda own: oj.core.fit(family, own, own > 0).loglik)(time)
    best = [stats.weibull_min.fit(own, 2, loc=0.9, scale=2) for own in time]
    right = [stats.weibull_min.logpdf(own, *at).sum() for own, at in zip(time, best, strict=True)]
    assert_allclose(found, right, atol=1e-4)


@pytest.mark.thorough
def test_single_precision_costs_digits_or_raises_the_flag():
    right = oj.oslr_test(oj.fit(weibull, *CONTROL), *TRIAL, w=0.5).statistic
    with jax.enable_x64(False):
        _, test = jax.jit(analysis(weibull))((*CONTROL, None), (*TRIAL, None))
    assert test.statistic.dtype == np.float32
    assert test.statistic == pytest.approx(right, abs=1e-4)


def test_it_lowers_for_cuda_with_no_call_to_the_host():
    cohorts = ragged([CONTROL, TRIAL])
    analyse = jax.jit(jax.vmap(lambda *both: analysis(weibull)(*both)[1].statistic))
    exported = jax.export.export(analyse, platforms=["cuda"])(cohorts, cohorts)
    assert exported.out_avals[0].shape == (2,) and "callback" not in exported.mlir_module()


SHARDED = """
import jax, numpy as np, oslrjax as oj, sys
from jax.sharding import AxisType, NamedSharding, PartitionSpec as P
jax.config.update("jax_num_cpu_devices", 4)
jax.config.update("jax_enable_x64", True)
time = np.random.default_rng(0).exponential(size=(8, 30))
family = getattr(oj.families, sys.argv[1])

@jax.vmap
def z(time):
    estimate = oj.core.fit(family, time, time > 0)
    return oj.core.oslr_test(family, estimate, 2 * time, time > 0).statistic

right = [oj.oslr_test(oj.fit(family, t, t > 0), 2 * t, t > 0, w=0.5).statistic for t in time]
for kind in (AxisType.Auto, AxisType.Explicit):
    mesh = jax.make_mesh((4,), ("runs",), axis_types=(kind,))
    mapped = jax.shard_map(z, mesh=mesh, in_specs=P("runs"), out_specs=P("runs"))
    for function in (z, mapped)[: 1 + (kind == AxisType.Auto)]:
        with jax.set_mesh(mesh):
            found = jax.jit(function)(jax.device_put(time, NamedSharding(mesh, P("runs"))))
        np.testing.assert_allclose(found, right, rtol=1e-7)
        print(len(found.sharding.device_set), found.addressable_shards[0].data.shape)
"""


@pytest.mark.thorough
@pytest.mark.parametrize("name", ["weibull", "gamma"])
def test_it_runs_sharded_over_several_devices(name):
    done = subprocess.run(
        [sys.executable, "-Wignore", "-c", SHARDED, name], capture_output=True, text=True
    )
    assert done.stdout.splitlines() == ["4 (2,)"] * 3, done.stderr[-2000:]


@pytest.mark.thorough
def test_a_published_median_is_compared_at_its_own_time_as_in_a_single_analysis():
    published = oj.published_summary(median=300, n=200)
    traced = oj.core.oslr_test(published.family, published, *TRIAL, method="signed_root")
    single = oj.oslr_test(published, *TRIAL, method="signed_root")
    assert traced.expected == pytest.approx(len(TRIAL[0]) / 2)
    assert traced.statistic == pytest.approx(single.statistic)


def test_the_papers_test_of_a_published_median_warns_that_it_takes_a_constant_hazard():
    published = oj.published_summary(median=300, n=200)
    with pytest.warns(oj.OslrWarning, match="hazard as constant"):
        traced = oj.core.oslr_test(published.family, published, *TRIAL)
    assert traced.expected == pytest.approx(np.sum(TRIAL[0]) * np.log(2) / 300)


def test_the_friendly_functions_point_here_under_a_trace():
    with pytest.raises(oj.InputError, match=r"use oj\.core\.fit"):
        jax.vmap(functools.partial(oj.fit, weibull))(np.ones((2, 3)), np.ones((2, 3)))
    with pytest.raises(oj.InputError, match=r"use jax\.vmap"):
        oj.core.fit(weibull, np.ones((2, 3)), np.ones((2, 3)))
