import jax.numpy as jnp
import numpy as np
import pytest
from cohorts import differences, log_params, lung, lung_fit, weibull_cumulative, weibull_log_hazard
from scipy import integrate, stats

import oslrjax as oj

_, (TIME, EVENT) = lung()


def by_quadrature(weights, w=0.5):
    """O − E and its covariance, integrating the weights against Y(t) λ(t) and its gradient."""
    theta, covariance = log_params(lung_fit())

    def values(t):
        return np.array([weight(t, np.exp(-weibull_cumulative(t, theta))) for weight in weights])

    def integrand(t):
        own, exposure = values(t), np.sum(t <= TIME) * np.exp(weibull_log_hazard(t, theta))
        slope = differences(lambda at: weibull_log_hazard(t, at), theta)
        return exposure * np.outer(own, np.r_[1, slope, own])

    total = integrate.quad_vec(integrand, 0, TIME.max(), points=[*TIME, 100, 400], epsrel=1e-9)[0]
    at_events, gradient = values(TIME[EVENT == 1]), total[:, 1:3]
    own = w * at_events @ at_events.T + (1 - w) * total[:, 3:]
    return at_events.sum(axis=1) - total[:, 0], own + gradient @ covariance @ gradient.T


@pytest.mark.parametrize(
    ("weight", "formula"),
    [
        (oj.weights.fleming_harrington(1, 0), lambda t, s: s),
        (oj.weights.fleming_harrington(0.5, 0.5), lambda t, s: np.sqrt(s * (1 - s))),
        (oj.weights.early(400), lambda t, s: 1.0 * (t <= 400)),
        (oj.weights.middle(100, 400), lambda t, s: 1.0 * ((t > 100) & (t <= 400))),
        (oj.weights.delayed(100), lambda t, s: 1.0 * (t > 100)),
        (lambda t, s: jnp.log1p(t) * s, lambda t, s: np.log1p(t) * s),
    ],
)
def test_weighted_statistics_match_quadrature(weight, formula):
    difference, variance = by_quadrature([formula])
    result = oj.oslr_test(lung_fit(), TIME, EVENT, weight=weight)
    assert result.statistic == pytest.approx(difference[0] / variance[0, 0] ** 0.5, abs=2e-6)


def test_a_users_step_is_integrated_nearly_as_well_as_a_window():
    own = oj.oslr_test(lung_fit(), TIME, EVENT, weight=lambda t, s: jnp.where(t > 100, 1.0, 0.0))
    window = oj.oslr_test(lung_fit(), TIME, EVENT, weight="delayed(100)")
    assert own.statistic == pytest.approx(window.statistic, abs=1e-3)


@pytest.mark.parametrize("alternative", ["less", "greater", "two-sided"])
def test_max_combo_matches_the_multivariate_normal(alternative):
    # The first weight is the sum of the next two, so the correlation is singular.
    formulas = [lambda t, s: s**0, lambda t, s: s, lambda t, s: 1 - s, lambda t, s: 1.0 * (t > 400)]
    difference, variance = by_quadrature(formulas)
    sd = np.sqrt(variance.diagonal())
    z, ones = difference / sd, np.ones(4)
    low, high = {
        "less": (z.min(), np.inf),
        "greater": (-np.inf, z.max()),
        "two-sided": (-abs(z).max(), abs(z).max()),
    }[alternative]
    draws = np.random.default_rng(0).multivariate_normal(
        0 * ones, variance / np.outer(sd, sd), 4_000_000
    )
    extreme = ((draws < low) | (draws > high)).any(axis=1)
    weights = ["fh(0,0)", "fh(1,0)", "fh(0,1)", "delayed(400)"]
    result = oj.oslr_test(lung_fit(), TIME, EVENT, weight=weights, alternative=alternative)
    assert result.pvalue == pytest.approx(extreme.mean(), abs=4 * stats.sem(extreme))
    with pytest.raises(oj.InputError, match="no single hazard ratio"):
        result.confidence_interval()


def test_max_combo_of_disjoint_windows_and_a_known_curve_is_sidaks_correction():
    curve = oj.families.exponential.at(rate=0.004)
    weights = [oj.weights.early(200), oj.weights.delayed(200)]
    smallest = min(oj.oslr_test(curve, TIME, EVENT, weight=w).pvalue for w in weights)
    combined = oj.oslr_test(curve, TIME, EVENT, weight=weights).pvalue
    assert smallest < 1e-6
    assert combined == pytest.approx(1 - (1 - smallest) ** 2, rel=1e-4)


@pytest.mark.parametrize(
    ("weight", "message"),
    [
        (oj.weights.delayed(5000), "expects no events"),
        (lambda t, s: 1.0 if t > 3 else 0.0, "jnp.where"),
        (lambda t, s: jnp.log(t - 50), "NaN"),
        (3, "oj.weights"),
    ],
)
def test_unusable_weights_are_refused(weight, message):
    with pytest.raises(oj.InputError, match=message):
        oj.oslr_test(lung_fit(), TIME, EVENT, weight=weight)
