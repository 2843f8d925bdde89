"""Rewriting loses nothing: no look-alikes, overflow, moved cuts, changed captures or lost tails."""

import gc
import pickle
import sys
import types

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from jax.scipy.special import betainc, erf, erfc, gammainc, log_ndtr, ndtr
from numpy.testing import assert_allclose
from scipy import special, stats

import oslrjax as oj
from oslrjax import families


def test_a_look_alike_of_the_normal_distribution_is_left_alone():
    def two_piece(t, scale):
        z = jnp.log(t / scale) * 0.7071067811865476
        tails = jnp.where(z > 0, 2 - erfc(jnp.abs(z) / 2), erfc(jnp.abs(z)))
        return -jnp.log(1 - 0.5 * jnp.where((z > -0.5) & (z < 0), 1 + erf(z), tails))

    expected = -np.log(special.erfc(np.log(5) / np.sqrt(8)) / 2)
    assert oj.family(two_piece).cumulative_hazard(5, {"scale": 1}) == pytest.approx(expected)


def normal(z):
    return -mpmath.log(mpmath.ncdf(-z))


TAILS = {
    "ndtr": (
        lambda t, a: -jnp.log(1 - ndtr(jnp.log(a * t))),
        lambda t: normal(mpmath.log(t)),
        1e20,
    ),
    "log_ndtr": (lambda t, a: -log_ndtr(-jnp.log(a * t)), lambda t: normal(mpmath.log(t)), 1e20),
    "half plus half erf": (
        lambda t, a: -jnp.log(1 - (0.5 + 0.5 * erf(jnp.log(a * t) / np.sqrt(2)))),
        lambda t: normal(mpmath.log(t)),
        1e20,
    ),
    "erf": (lambda t, a: -jnp.log(1 - erf(a * t)), lambda t: -mpmath.log(mpmath.erfc(t)), 40),
    "erfc": (lambda t, a: -jnp.log(erfc(a * t)), lambda t: -mpmath.log(mpmath.erfc(t)), 40),
    "tanh": (
        lambda t, a: -jnp.log(1 - jnp.tanh(a * t)),
        lambda t: mpmath.log((1 + mpmath.exp(2 * t)) / 2),
        100,
    ),
    "a share": (
        lambda t, a: -jnp.log(1 - (a * t) ** 2 / (1 + (a * t) ** 2)),
        lambda t: mpmath.log1p(t**2),
        1e20,
    ),
    "betainc": (
        lambda t, a: -jnp.log(1 - betainc(1.0, 0.02, 1 - jnp.exp(-a * t))),
        lambda t: t / 50,
        900,
    ),
}


@pytest.mark.thorough
@pytest.mark.parametrize("name", TAILS)
def test_both_tails_keep_their_digits(name):
    function, exact, far = TAILS[name]
    curve, times = oj.family(function).at(a=1), [1e-10, 0.5, far]
    with mpmath.workdps(400):
        values = [float(exact(mpmath.mpf(t))) for t in times]
        hazards = [float(mpmath.diff(exact, mpmath.mpf(t))) for t in times]
    assert_allclose(curve.cumulative_hazard(times), values, rtol=1e-10)
    assert_allclose(curve.hazard(times), hazards, rtol=1e-9)


def test_nothing_overflows_that_is_finite_as_written():
    def ratio(t, b):
        return (jnp.exp(b * t) - 1) / (jnp.exp(b * t) + 1)

    power = oj.family(lambda t, top, b: top * ratio(t, b) ** 4)
    repeated = oj.family(lambda t, top, b: top * ratio(t, b) * ratio(t, b) * ratio(t, b))
    for family in (power, repeated):
        assert family.cumulative_hazard(300, {"top": 2, "b": 1}) == pytest.approx(2)
    cure = oj.family(lambda t, top, s: top * (t / (t + s)) ** 3)
    assert cure.survival(np.inf, {"top": 1, "s": 2}) == pytest.approx(np.exp(-1))
    basis = oj.family(lambda t, w: w * (t / 3650) ** 11)
    single = jax.jit(lambda t: basis.cumulative_hazard(t, {"w": 1.0}))(3000.0)
    assert single == pytest.approx((3000 / 3650) ** 11, rel=1e-5)


def linear(t, a, b, c):
    return a * c + b * (t - c)


# Each has hazard a before c and b after it; the text says which one holds at c itself.
CUTS = {
    "min and max": (lambda t, a, b, c: a * jnp.minimum(t, c) + b * jnp.maximum(t - c, 0), "a"),
    "mirrored": (
        lambda t, a, b, c: a * (c - jax.nn.relu(c - t)) + b * c * jnp.maximum(t / c - 1, 0),
        "a",
    ),
    "abs and sign": (
        lambda t, a, b, c: (a * (t + c - jnp.abs(t - c)) + b * (t - c) * (1 + jnp.sign(t - c))) / 2,
        "a",
    ),
    "ratio": (lambda t, a, b, c: jnp.where(t / c <= 1, a * t, linear(t, a, b, c)), "a"),
    "logs": (lambda t, a, b, c: jnp.where(jnp.log(t) < jnp.log(c), a * t, linear(t, a, b, c)), "b"),
    "a comparison with max": (
        lambda t, a, b, c: jnp.where(t < c, a * t, a * c + b * jnp.maximum(t - c, 0)),
        "b",
    ),
    "interp": (
        lambda t, a, b, c: jnp.interp(
            t, c * np.array([0, 1, 1e9]), c * jnp.array([0, a, a + b * (1e9 - 1)])
        ),
        "b",
    ),
    "periods": (
        lambda t, a, b, c: jnp.where(t // c < 1, a * t, a * c + b * (c * (t // c - 1) + t % c)),
        "b",
    ),
}


@pytest.mark.thorough
@pytest.mark.parametrize("name", CUTS)
def test_a_time_on_a_cut_stays_on_its_side_whether_the_cut_is_fixed_or_free(name):
    function, side = CUTS[name]
    family, rates = oj.family(function), {"a": 1.0, "b": 3.0}
    for cut in (0.3, 1 / 3, 7, 10, 49, 365.25, 3650):
        times = cut * np.array([1 - 1e-12, 1, 1 + 1e-12])
        for curve in (family.at(**rates, c=cut), family.fix(c=cut).at(**rates)):
            assert_allclose(curve.hazard(times), [1, rates[side], 3])


def test_a_fixed_cut_tells_neighbouring_numbers_apart():
    curve = families.piecewise_exponential([7]).at(rates=[1, 3])
    assert_allclose(curve.hazard([7, np.nextafter(7, 8)]), [1, 3])


def test_a_family_keeps_what_it_captured():
    cuts, power = np.array([1.0, 2.0]), 1.0

    def function(t, rate):
        return rate * jnp.minimum(t, cuts).sum() ** power

    family, params = oj.family(function), {"rate": 1.0}
    cuts[:], power = [5.0, 6.0], 2.0
    values = [
        family.cumulative_hazard(3, params),
        jax.jit(lambda t: family.cumulative_hazard(t, params))(3.0),
        families.mixture_cure(family).cumulative_hazard(3, params | {"cure": 1e-30}),
        pickle.loads(pickle.dumps(family)).cumulative_hazard(3, params),
        oj.family(lambda t, r: family(t, rate=r)).cumulative_hazard(3, {"r": 1}),
        *family(np.array([3, 4]), rate=1),
    ]
    assert_allclose(values, 3, rtol=1e-6)


def test_a_pickle_that_cannot_keep_it_says_so(monkeypatch):
    settings = types.ModuleType("settings")
    settings.power = 1.0
    monkeypatch.setitem(sys.modules, "settings", settings)
    stored = pickle.dumps(oj.family(lambda t, rate: rate * t**settings.power))
    settings.power = 2.0
    with pytest.raises(oj.DeclarationError, match="other values than when it was declared"):
        pickle.loads(stored)


def test_the_hazard_at_zero_is_its_limit():
    for shape, limit in [(0.2, np.inf), (1 - 1e-9, np.inf), (1, 0.1), (1 + 1e-9, 0), (9, 0)]:
        assert families.weibull.at(shape=shape, scale=10).hazard(0) == pytest.approx(limit)
    both = families.sum_of_hazards(families.exponential, families.weibull)
    for shape, limit in [(0.99, np.inf), (1, 3), (1.002, 2), (1.5, 2)]:
        assert both.at(rate_1=2, shape_2=shape, scale_2=1).hazard(0) == pytest.approx(limit)
    assert families.lognormal.at(meanlog=0, sdlog=3).density(0) == 0
    fit = oj.fit(families.exponential, [1, 2, 3, 4], [1, 1, 1, 1])
    assert_allclose(fit.predict("hazard", 0)[["estimate", "se"]], [[0.4, 0.2]])


@pytest.fixture
def quick_collection():
    """Checking for leaks collects garbage after each trace, through all that other tests made."""
    gc.freeze()
    yield
    gc.unfreeze()


@pytest.mark.thorough
@pytest.mark.usefixtures("quick_collection")
def test_debugging_and_strict_flags_do_not_break_a_call():
    time = np.random.default_rng(0).exponential(size=60)
    strict = jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise")
    with jax.debug_nans(True), jax.debug_infs(True), strict[0], strict[1]:
        with jax.disable_jit(True), jax.checking_leaks(), jax.transfer_guard("disallow"):
            family = oj.family(lambda t, rate: rate * jnp.maximum(t, 0))
            fit = oj.fit(family, time, time > 0)
            assert fit.quantile(0.5) == pytest.approx(np.log(2) * time.mean())
            assert oj.oslr_test(
                fit, time, time > 0, method="asymptotic"
            ).statistic == pytest.approx(0, abs=1e-9)
            scenario = oj.Scenario(control=fit, n_control=30, n_trial=20, accrual=1, follow_up=1)
            assert not oj.simulate(scenario, runs=8).rates()["failed"].any()
            assert 0 < oj.power(scenario, n_trial=90, n_control=200, hazard_ratio=0.7).power < 1
            assert oj.special.log_gammaincc(1, 2) == pytest.approx(-2)
        slope = jax.grad(jax.jit(lambda r: families.gompertz.hazard(1.0, {"shape": 0, "rate": r})))
        assert slope(2.0) == pytest.approx(1)


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("cdf", "delayed"),
    [
        (lambda x, a: gammainc(a, x), stats.gamma(2)),
        pytest.param(
            lambda x, a: betainc(a, 3.0, x / (1 + x)),
            stats.betaprime(2, 3),
            marks=pytest.mark.thorough,
        ),
    ],
    ids=["gamma", "beta"],
)
def test_a_component_adds_no_hazard_before_its_delay(cdf, delayed):
    family = oj.family(lambda t, base, a: base * t - jnp.log(1 - cdf(jnp.maximum(t - 2, 0), a)))
    right = [0.1, 0.1 + delayed.pdf(1) / delayed.sf(1)]
    assert_allclose(family.hazard([1.0, 3.0], {"base": 0.1, "a": 2.0}), right, rtol=1e-10)
