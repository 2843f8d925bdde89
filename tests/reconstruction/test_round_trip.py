"""Simulated cohorts are drawn as a figure, digitised and reconstructed."""

import numpy as np
import pytest
from lifelines import KaplanMeierFitter, WeibullFitter
from numpy.testing import assert_allclose, assert_array_equal

from oslrjax._reconstruction import reconstruct

RISK_TIMES = np.arange(0, 48, 6)


def cohort(seed, n, shape):
    random = np.random.default_rng(seed)
    death = 20 * random.weibull(shape, n)
    censoring = np.minimum(random.uniform(24, 48, n), random.exponential(80, n))
    return np.minimum(death, censoring), death <= censoring


def digitise(time, event, seed=None):
    """Both corners of each step; given a seed, with errors of half a pixel in 1000 by 500."""
    curve = KaplanMeierFitter().fit(time, event)
    steps = np.unique(time[event])
    x = np.append(np.repeat(steps, 2), time.max())
    y = np.append(1, np.repeat(curve.survival_function_at_times(steps).to_numpy(), 2))
    if seed is None:
        return x, y
    random = np.random.default_rng([seed, 1])
    return x + random.normal(0, 0.024, len(x)), y + random.normal(0, 0.001, len(y))


def at_risk(time):
    return (time[:, None] >= RISK_TIMES).sum(axis=0)


@pytest.mark.parametrize("with_total", [False, True])
@pytest.mark.parametrize(("n", "shape"), [(60, 1.5), (200, 0.8), (200, 2.0), (1000, 1.2)])
def test_the_weibull_fit_is_recovered(n, shape, with_total):
    time, event = cohort(n, n, shape)
    rows = reconstruct(
        *digitise(time, event, seed=n),
        risk_times=RISK_TIMES,
        at_risk=at_risk(time),
        events=event.sum() if with_total else None,
    )
    assert_array_equal(at_risk(rows.time), at_risk(time))
    assert rows.event.sum() == pytest.approx(event.sum(), rel=0 if with_total else 0.03)
    true, found = WeibullFitter().fit(time, event), WeibullFitter().fit(rows.time, rows.event)
    standard_errors = true.summary["se(coef)"]
    assert (abs(found.params_ - true.params_) < 0.25 * standard_errors).all()
    assert_allclose(found.summary["se(coef)"], standard_errors, rtol=0.05)


def test_a_total_of_events_stands_in_for_the_table():
    time, event = cohort(1, 300, 1.2)
    rows = reconstruct(*digitise(time, event, seed=1), n=300, events=event.sum())
    assert (len(rows.time), rows.event.sum()) == (300, event.sum())
    true, found = WeibullFitter().fit(time, event), WeibullFitter().fit(rows.time, rows.event)
    assert (abs(found.params_ - true.params_) < 0.5 * true.summary["se(coef)"]).all()


@pytest.mark.parametrize("cut", [30, np.inf])
def test_without_drop_out_the_rows_are_exact_even_with_ties_at_the_table_times(cut):
    death = np.sort(np.ceil(20 * np.random.default_rng(2).weibull(1.5, 150)))
    time, event = np.minimum(death, cut), death <= cut
    rows = reconstruct(*digitise(time, event), risk_times=RISK_TIMES, at_risk=at_risk(time))
    assert_array_equal(rows.time, time)
    assert_array_equal(rows.event, event)
    assert rows.max_error < 1e-12
