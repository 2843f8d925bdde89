"""Prediction and sampling given survival to a time."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import oslrjax as oj

CURVE = oj.families.weibull.at(shape=1.5, scale=10)


@pytest.mark.parametrize("start", [0, 4, 300])
def test_equals_scipys_truncated_weibull(start):
    right = stats.truncweibull_min(1.5, start / 10, np.inf, scale=10)
    times, shares = start + np.array([0.1, 0.5, 6]), [0, 0.1, 0.9, 1]
    assert_allclose(CURVE.survival(times, survived=start), right.sf(times), rtol=1e-9)
    assert_allclose(CURVE.density(times, survived=start), right.pdf(times), rtol=1e-9)
    assert_allclose(CURVE.quantile(shares, survived=start), right.ppf(shares), rtol=1e-9)
    assert stats.kstest(CURVE.sample(2000, seed=1, survived=start), right.cdf).pvalue > 0.01


def test_before_that_time_nothing_happens():
    values = [f(3, survived=4) for f in (CURVE.survival, CURVE.hazard, CURVE.restricted_mean)]
    assert values == [1, 0, 3]
    assert_allclose(CURVE.survival(10, survived=[0, 10]), [np.exp(-1), 1])
    for survived in ([1, 2], -1, np.inf):
        with pytest.raises(oj.InputError, match="survived"):
            CURVE.survival([1, 2, 3], survived=survived)


@pytest.mark.parametrize("quantity", ["survival", "quantile", "restricted_mean"])
def test_an_exponential_forgets_and_so_do_its_intervals(quantity):
    rows = {"covariates": {"ph": "x"}, "data": {"x": [0, 1] * 10}}
    fit = oj.fit(oj.families.exponential, np.arange(1, 21) ** 1.5, np.ones(20), **rows)
    start, data = np.array([5.0, 30.0]), {"x": [0, 1]}
    fresh = fit.predict(quantity, 0.5, data=data)
    at = 0.5 if quantity == "quantile" else start + 0.5
    later = fit.predict(quantity, at, data=data, survived=start)
    assert_allclose(later.se, fresh.se, rtol=1e-7)
    for name in ("estimate", "lower", "upper"):
        assert_allclose(later[name] - start * (quantity != "survival"), fresh[name], rtol=1e-7)
