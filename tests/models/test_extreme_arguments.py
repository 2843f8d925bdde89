"""Huge, tiny and infinite arguments give the right limit or a clear error."""

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.special import gamma, gammainc

import oslrjax as oj

weibull, loglogistic = oj.families.weibull, oj.families.loglogistic


@given(st.floats(0.1, 8), st.floats(-30, 30), st.floats(-30, 120))
def test_a_weibulls_restricted_mean_at_any_horizon(shape, log_scale, log_horizon):
    scale, horizon = 10**log_scale, 10 ** (log_scale + log_horizon)
    reached = 10 ** min(shape * log_horizon, 300)
    right = (
        scale * gamma(1 + 1 / shape) * gammainc(1 / shape, reached) if reached > 1e-20 else horizon
    )
    assert_allclose(weibull.at(shape=shape, scale=scale).restricted_mean(horizon), right, rtol=1e-8)


def test_a_heavy_tail_counts_however_far_it_reaches():
    horizons = np.array([10, 1e6, 1e20, 1e150])
    curve = loglogistic.at(shape=1, scale=5)
    assert_allclose(curve.restricted_mean(horizons), 5 * np.log1p(horizons / 5), rtol=1e-9)
    with pytest.raises(oj.InputError, match="has not reached a limit"):
        curve.restricted_mean(1e200)


def test_every_way_to_a_restricted_mean_reaches_the_mean():
    fit = oj.fit(oj.families.exponential, [1, 2, 4, 9], [1, 1, 1, 1])
    with pytest.warns(oj.OslrWarning, match="extrapolation"):
        predicted = fit.predict("restricted_mean", [1e20, 1e300]).drop(columns="time")
        estimated = fit.estimate(lambda curve: curve.restricted_mean(1e20))
        later = fit.restricted_mean(1e20, survived=3)
    spread = math.exp(1.959963984540054 / 2)
    assert_allclose(predicted, [[4, 2, 4 / spread, 4 * spread]] * 2, rtol=1e-8)
    assert_allclose(estimated[["estimate", "se"]], [[4, 2]], rtol=1e-8)
    assert_allclose([later, fit.family.restricted_mean(1e20, fit.params)], [7, 4], rtol=1e-8)


@pytest.mark.parametrize(("shape", "hazard"), [(0.5, 0), (1, 0.1), (3, np.inf)])
def test_limits_at_infinity(shape, hazard):
    params = {"shape": shape, "scale": 10}
    curve = weibull.at(**params)
    limits = {"cumulative_hazard": np.inf, "survival": 0, "density": 0, "hazard": hazard}
    for name, limit in limits.items():
        assert_allclose(getattr(curve, name)(np.inf), limit)
        assert_allclose(getattr(weibull, name)(np.inf, params), limit)


def test_a_time_that_cannot_be_evaluated_is_not_cut_short():
    curve = weibull.at(shape=0.5, scale=10)
    assert_allclose(curve.survival([10, 1e200]), [math.exp(-1), 0])
    assert loglogistic.at(shape=1, scale=5).cumulative_hazard(np.inf) == np.inf
    for function in (curve.cumulative_hazard, weibull.at(shape=0.001, scale=1).survival):
        with pytest.raises(oj.InputError, match="up to time 1e\\+150"):
            function(1e200)


def test_intervals_at_the_ends_of_time():
    fit = oj.fit(oj.families.exponential, [1, 2, 4, 9], [1, 1, 1, 1])
    with pytest.warns(oj.OslrWarning, match="extrapolation"):
        survival = fit.predict("survival", [0, 1e20, np.inf]).drop(columns="time")
    assert survival.to_numpy().tolist() == [[1, 0, 1, 1], [0] * 4, [0] * 4]
    tiny = fit.predict("cumulative_hazard", 1e-250)
    assert_allclose(tiny[["estimate", "se"]], [[2.5e-251, 1.25e-251]], rtol=1e-8)
    assert 0 < fit.summary(level=math.nextafter(1, 0))["lower"].item() < 0.25


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda curve: curve.hazard(1e-320), "too small"),
        (lambda curve: curve.quantile(1e-300), "too small"),
        (lambda curve: curve.restricted_mean(np.inf), "finite time"),
        (lambda curve: curve.survival(2e20, survived=1e20), "too far out"),
        (lambda curve: curve.survival([[1, 2], [3]]), "one length"),
        (lambda curve: curve.sample(1e20, seed=1), "size must be"),
        (lambda curve: curve.predict("survival", 1, level=10**400), "level must be"),
        (lambda curve: weibull.sample(1, curve.params, 10**20), "size must be"),
        (lambda curve: weibull.sample(10**30, curve.params), "seed must be"),
        (lambda curve: weibull.at(shape=1, scale=10**400), "scale"),
    ],
)
def test_clear_errors(call, message):
    with pytest.raises(oj.InputError, match=message):
        call(weibull.at(shape=1, scale=10))
