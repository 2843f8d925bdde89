"""Curves and fits as pytrees, inside a user's own JAX code."""

import concurrent.futures
import dataclasses
import functools
import pickle
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import paper_test

import oslrjax as oj

pytestmark = pytest.mark.filterwarnings("ignore::oslrjax.OslrWarning")
WEIBULL, EXPONENTIAL = oj.families.weibull, oj.families.exponential
TRUTH = WEIBULL.at(shape=1.5, scale=2.0)
TIME = TRUTH.sample(80, seed=1)
TRIAL = np.minimum(TIME[:40] * 1.2, 3), TIME[:40] * 1.2 < 3
DATA = {"year": 2000.0 + np.arange(80) % 9, "sex": np.arange(80) % 2}


@pytest.fixture(autouse=True)
def float64():
    with jax.enable_x64(True):
        yield


@functools.cache
def fitted(rows=80, formula=None):
    options = {"covariates": {"ph": formula}, "data": DATA} if formula else {}
    return oj.fit(WEIBULL, TIME[:rows], TIME[:rows] > 0.3, **options)


@pytest.mark.parametrize(
    "name", ["survival", "cumulative_hazard", "hazard", "density", "quantile", "restricted_mean"]
)
def test_a_traced_curve_has_the_values_of_the_plain_one(name):
    def evaluate(curve, at):
        return getattr(curve, name)(at), getattr(curve, name)(at, survived=0.2)

    at = np.array([0.3, 0.8])
    np.testing.assert_allclose(jax.jit(evaluate)(fitted(), at), evaluate(fitted(), at), rtol=1e-8)


def test_derivatives_in_time_and_in_parameters_are_the_closed_forms():
    assert jax.grad(TRUTH.cumulative_hazard)(1.0) == pytest.approx(1.5 / 2**1.5)
    by_rate = jax.vmap(jax.grad(lambda rate: EXPONENTIAL.at(rate=rate).survival(2.0)))
    rates = np.array([0.1, 0.5])
    np.testing.assert_allclose(by_rate(rates), -2 * np.exp(-2 * rates))
    # A gradient is a curve whose arrays are the derivatives; the first is in the log of the rate.
    gradient = jax.grad(lambda curve: curve.quantile(0.5))(EXPONENTIAL.at(rate=0.5))
    assert jax.tree.leaves(gradient)[0] == pytest.approx([-np.log(2) / 0.5])
    assert np.isfinite(jax.tree.leaves(jax.grad(lambda fit: fit.survival(1.0))(fitted()))[0]).all()


def test_curves_stack_and_share_compiled_code():
    traces = []

    @jax.jit
    def summarise(curve):
        traces.append(1)
        return curve.survival(1.0), curve.params["shape"]

    for curves in ([fitted(), fitted(50)], [TRUTH, WEIBULL.at(shape=0.7, scale=1.0)]):
        expected = [(curve.survival(1.0), curve.params["shape"]) for curve in curves]
        traces.clear()
        np.testing.assert_allclose([summarise(curve) for curve in curves], expected)
        assert len(traces) == 1
        stacked = jax.tree.map(lambda *arrays: jnp.stack(arrays), *curves)
        np.testing.assert_allclose(np.transpose(jax.vmap(summarise)(stacked)), expected)


def test_covariates_may_be_plain_or_traced():
    fit, patient = fitted(formula="year + sex"), {"year": [2003.0], "sex": [1.0]}
    expected = fit.survival(1.0, data=patient)
    assert jax.jit(lambda fit: fit.survival(1.0, data=patient))(fit) == pytest.approx(expected)

    def log_cumulative(year):
        return jnp.log(fit.cumulative_hazard(1.0, data={"year": year, "sex": 1.0}))

    assert jax.grad(log_cumulative)(2003.0) == pytest.approx(fit.params["ph:year"])
    traced = jax.jit(lambda fit: fit.params)(fit)
    assert traced == pytest.approx(fit.params, rel=1e-8)


@pytest.mark.parametrize("formula", [None, "year + sex"])
def test_what_comes_out_of_a_transformation_keeps_its_error(formula):
    fit = fitted(formula=formula)
    data = {name: column[:40] for name, column in DATA.items()} if formula else None
    expected = paper_test(fit, *TRIAL, data=data)
    returned = jax.jit(lambda curve: curve)(fit)
    for curve in (returned, jax.tree.map(np.copy, fit), pickle.loads(pickle.dumps(returned))):
        assert type(curve) is oj.Curve and curve.params == pytest.approx(fit.params, rel=1e-8)
        result = paper_test(curve, *TRIAL, data=data)
        assert (result.v2, result.pvalue) == pytest.approx((expected.v2, expected.pvalue))
    test = jax.jit(lambda fit: oj.core.oslr_test(WEIBULL, fit, *TRIAL, data=data).statistic)
    assert test(fit) == pytest.approx(expected.statistic)


def test_a_fit_that_failed_gives_nan():
    failed = dataclasses.replace(fitted(), converged=False)
    assert np.isnan(jax.jit(lambda fit: fit.survival(1.0))(failed))


def test_competing_causes_are_traced_together():
    def incidence(rate):
        return oj.competing_risks(EXPONENTIAL.at(rate=0.1), EXPONENTIAL.at(rate=rate))

    curve = incidence(0.3)
    traced = jax.jit(lambda curve, t: curve.cumulative_incidence(t))(curve, np.array([1.0, 2.0]))
    np.testing.assert_allclose(traced, -0.25 * np.expm1(-0.4 * np.array([1, 2])), rtol=1e-6)
    with pytest.raises(oj.InputError, match="competing event"):
        jax.jit(curve.survival)(1.0)


def test_a_key_draws_the_same_times_inside_and_outside_a_trace():
    key = jax.random.key(3)
    times = TRUTH.sample(2000, seed=key)
    assert isinstance(times, np.ndarray)
    assert np.mean(TRUTH.survival(times)) == pytest.approx(0.5, abs=0.02)
    np.testing.assert_allclose(jax.jit(lambda key: TRUTH.sample(2000, seed=key))(key), times)


def test_a_known_curve_works_within_a_method():
    @oj.method
    def halved(time, event, curve):
        weight = EXPONENTIAL.at(rate=np.log(2)).survival(1.0) * TRUTH.survival(0 * time)
        return weight * (event - curve.cumulative_hazard(time))

    result = oj.oslr_test(fitted(), *TRIAL, method=halved)
    assert result.statistic == pytest.approx(paper_test(fitted(), *TRIAL).statistic)


@pytest.mark.thorough
def test_a_known_curve_works_within_a_generator():
    def generate(key):
        times = [TRUTH.sample(60, seed=each) for each in jax.random.split(key)]
        return tuple((jnp.minimum(time, 3), time < 3) for time in times)

    runs = oj.simulate(generate, family=WEIBULL, runs=2000, procedures=["corrected_wu"], seed=1)
    assert runs.rates(0.05, "two-sided")["rate"].item() == pytest.approx(0.05, abs=0.017)


def power_of_survival(time, event, curve, rho):
    weight = curve.survival(time) ** rho
    return event * weight - (1 - weight) / rho


@pytest.mark.thorough
@pytest.mark.parametrize(
    "options",
    [
        lambda c: {"weight": oj.weights.fleming_harrington(c, 1)},
        lambda c: {"weight": oj.weights.middle(c / 2, 2 * c)},
        lambda c: {"weight": lambda t, survival: jnp.exp(-c * t)},
        lambda c: {"method": oj.method(functools.partial(power_of_survival, rho=c))},
    ],
)
def test_the_constants_of_a_weight_or_a_method_may_be_traced(options):
    def z(constant):
        return oj.core.oslr_test(WEIBULL, fitted(), *TRIAL, **options(constant)).statistic

    constants, step = np.array([0.7, 1.1]), 1e-4
    values, slopes = jax.vmap(jax.value_and_grad(z))(constants)

    def plain(constant):
        return oj.oslr_test(fitted(), *TRIAL, w=0.5, **options(constant)).statistic

    assert values[0] == pytest.approx(plain(0.7), abs=1e-4)
    assert slopes[1] == pytest.approx(
        (plain(1.1 + step) - plain(1.1 - step)) / (2 * step), abs=2e-3
    )


@pytest.mark.thorough
def test_the_package_may_first_be_loaded_within_a_trace():
    program = (
        "import jax, oslrjax as oj\n"
        "jax.jit(lambda t: oj.families.exponential.at(rate=1.0).survival(t))(1.0)\n"
        "print(type(oj.families.exponential.at(rate=1.0).survival(1.0)).__name__)"
    )
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert done.stdout.strip() == "float64", done.stderr[-2000:]


def test_another_thread_is_in_no_trace():
    with concurrent.futures.ThreadPoolExecutor(1) as pool:
        assert isinstance(pool.submit(TRUTH.survival, 1.0).result(), np.float64)
