"""Declaring a hazard, a survival or a distribution function, and bounded parameters."""

import math
import pickle

import jax.numpy as jnp
import numpy as np
import pytest
from fitting.examples import EVENT, TIME, censored, gallery, quiet_fit
from numpy.testing import assert_allclose
from scipy.integrate import quad

import oslrjax as oj
from oslrjax import families

WEIBULLS = {
    "hazard": lambda t, shape, scale: shape / scale * (t / scale) ** (shape - 1),
    "survival": lambda t, shape, scale: jnp.exp(-((t / scale) ** shape)),
    "cdf": lambda t, shape, scale: 1 - jnp.exp(-((t / scale) ** shape)),
}


@pytest.mark.thorough
@pytest.mark.parametrize("given", WEIBULLS)
def test_each_form_of_the_weibull_is_the_weibull(given):
    family, times = oj.family(WEIBULLS[given], given=given), np.geomspace(1e-6, 3.2, 20)
    # Below a shape of 1 the hazard is infinite at 0.
    for shape in (0.01, 0.3, 1, 30):
        curve = family.at(shape=shape, scale=3)
        assert_allclose(curve.cumulative_hazard(times), (times / 3) ** shape, rtol=1e-8)
    fit, right = (oj.fit(each, TIME, EVENT) for each in (family, families.weibull))
    # survreg(Surv(time, status) ~ 1, lung)
    assert fit.loglik == pytest.approx(-1153.851188, abs=1e-6)
    assert_allclose(fit.cov, right.cov, rtol=1e-7)
    assert pickle.loads(pickle.dumps(family))(2.0, shape=2, scale=1) == pytest.approx(4)


@pytest.mark.thorough
def test_a_hazard_with_steps_is_integrated_piece_by_piece():
    @oj.family(given="hazard")
    def steps(t, early, late, cut: oj.Between(1, 24)):
        return jnp.where(t <= cut, early, late)

    truth = steps.at(early=0.2, late=0.03, cut=7)
    assert_allclose(truth.cumulative_hazard([3, 7, 30]), [0.6, 1.4, 1.4 + 0.69], rtol=1e-12)
    assert_allclose(truth.hazard([7, 7.001]), [0.2, 0.03])
    cohort = censored(gallery("change_point").at(**truth.params).sample(80, seed=1), 40)
    fit, right = (quiet_fit(each, *cohort) for each in (steps, gallery("change_point")))
    assert fit.params == pytest.approx(right.params)


@pytest.mark.thorough
def test_the_gallerys_spline_and_ode_match_scipy_and_the_closed_form():
    def hazard(t):
        x = math.log(t / 2)
        cubes = max(x + 1, 0) ** 3 - 2 * max(x, 0) ** 3 + max(x - 1, 0) ** 3
        return 0.3 * math.exp(-0.6 * x + 0.8 * cubes / 6)

    times = np.array([0.1, 1.5, 4, 30])
    spline = gallery("log_hazard_spline").at(rate=0.3, slope=-0.6, bend=0.8, centre=2)
    knots = 2 * np.exp([-1, 0, 1])
    areas = [quad(hazard, 0, t, points=knots[knots < t], epsrel=1e-12, limit=200)[0] for t in times]
    assert_allclose(spline.cumulative_hazard(times), areas, rtol=1e-9)
    ode = gallery("logistic_ode").at(initial=0.05, ceiling=0.4, growth=1.5)
    exact = 0.4 / 1.5 * np.log1p(0.05 / 0.4 * np.expm1(1.5 * times))
    assert_allclose(ode.cumulative_hazard(times), exact, rtol=1e-5)


@pytest.mark.thorough
def test_the_gallerys_solver_is_accurate_wherever_a_search_goes():
    family = gallery("logistic_ode")
    for log_ratio in (-600, -200, -50, -20, -5, 0, 5, 15, 30):
        ratio = math.exp(log_ratio)
        # In units of 1 / growth, from the start until long after the hazard has settled.
        x = np.r_[np.geomspace(1e-9, 1, 28), np.linspace(1, max(-log_ratio, 0) + 40, 100)]
        ode = family.at(initial=0.4 * ratio, ceiling=0.4, growth=1.5)
        cumulative = 0.4 / 1.5 * np.log1p(ratio * np.expm1(x))
        assert_allclose(ode.cumulative_hazard(x / 1.5), cumulative, rtol=1e-4)
        assert_allclose(ode.hazard(x / 1.5), 0.4 / (np.exp(-x) / ratio - np.expm1(-x)), rtol=1e-3)


@pytest.mark.thorough
def test_an_integral_that_is_not_accurate_says_so():
    @oj.family(given="hazard")
    def peaked(t, base, height):
        return base + height * jnp.exp(-((t - 1) ** 2) / 2e-3)

    params = {"base": 0.01, "height": 3}
    assert peaked.cumulative_hazard(0.5, params) == pytest.approx(0.005)
    cured = families.mixture_cure(peaked).at(cure=0.2, **params)
    for use in (
        lambda: peaked.survival(50, params),
        lambda: cured.survival(50),
        lambda: oj.oslr_test(peaked.at(**params), [40, 50], [1, 0]),
    ):
        with pytest.warns(oj.OslrWarning) as seen:
            use()
        assert "integrated with a relative error" in str(seen[0].message)


@pytest.mark.parametrize(
    ("given", "function"),
    [
        ("survival", lambda t, rate: 1 - jnp.exp(-rate * t)),
        ("cdf", lambda t, rate: jnp.exp(-rate * t)),
        ("hazard", lambda t, rate: -rate + 0 * t),
    ],
)
def test_the_wrong_form_is_refused(given, function):
    with pytest.raises(oj.DeclarationError, match=f"With given='{given}'"):
        oj.family(function, given=given)


def test_a_constant_hazard_need_not_mention_time():
    constant = oj.family(lambda t, rate: rate, given="hazard")
    assert constant.quantile(0.5, {"rate": 2}) == pytest.approx(np.log(2) / 2)


def test_a_bounded_parameter(tmp_path):
    def within(low, high):
        def function(t, rate: oj.Between(low, high)):
            return rate * t

        return oj.family(function)

    rate, events = EVENT.sum() / TIME.sum(), EVENT.sum()
    for family in (within(0.001, 0.01), within(0.001, math.inf)):
        oj.fit(family, TIME, EVENT).save(tmp_path / "fit.json")
        fit = oj.load(tmp_path / "fit.json", family=family)
        assert (fit.params["rate"], fit.se["rate"]) == pytest.approx((rate, rate / events**0.5))
    with pytest.raises(oj.InputError, match="other parameters"):
        oj.load(tmp_path / "fit.json", family=families.exponential)
    with pytest.warns(oj.OslrWarning, match="rate ran to its boundary, 0.002"):
        assert oj.fit(within(0.001, 0.002), TIME, EVENT).params["rate"] == pytest.approx(0.002)
    with pytest.raises(oj.InputError, match=r"strictly between 0\.001 and inf"):
        family.at(rate=0.001)
    with pytest.raises(oj.DeclarationError, match="low below high"):
        oj.Between(2, 1)
