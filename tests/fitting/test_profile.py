"""Profile-likelihood intervals against closed forms."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
from fitting.examples import EVENT, LUNG, TIME, censored, gallery, quiet_fit
from scipy.optimize import brentq
from scipy.stats import chi2

import oslrjax as oj
from oslrjax import families


def test_the_weibull_shape_in_a_small_cohort():
    time, event = TIME[:12], EVENT[:12] == 1

    def loglik(shape):
        rate = event.sum() / np.sum(time**shape)
        return np.log(rate * shape * time[event] ** (shape - 1)).sum() - event.sum()

    fit = oj.fit(families.weibull, time, event)
    profile, shape = fit.profile("shape", level=0.9), fit.params["shape"]
    threshold = loglik(shape) - chi2.ppf(0.9, 1) / 2
    limits = [brentq(lambda x: loglik(x) - threshold, shape, far) for far in (0.1, 10)]
    assert [profile.low, profile.high] == pytest.approx(limits)
    assert profile.loglik == pytest.approx(list(map(loglik, profile.values)))
    ax = oj.plot.profile(profile)
    assert ax.lines[1].get_ydata()[0] == pytest.approx(-chi2.ppf(0.9, 1) / 2)
    plt.close(ax.figure)


def test_a_parameter_on_its_boundary_has_one_limit():
    time = TIME[EVENT == 1]
    fit = quiet_fit(families.mixture_cure(families.exponential), time, np.ones(len(time)))
    profile = fit.profile("cure")
    # With no censoring, the profile is n log(1 − cure).
    assert (profile.low, profile.high) == pytest.approx((0, -np.expm1(-1.920729 / len(time))))


def test_a_coefficient_does_not_depend_on_its_origin():
    fits = [
        quiet_fit(families.weibull, TIME, EVENT, covariates={"ph": "x"}, data={"x": LUNG.age + x})
        for x in (-60, 2000)
    ]
    centred, far = (fit.profile("ph:x") for fit in fits)
    assert (far.low, far.high) == pytest.approx((centred.low, centred.high), rel=1e-5)
    with pytest.raises(oj.InputError, match="Centre them"):
        fits[1].profile("scale")


@pytest.mark.thorough
def test_a_change_point_has_its_own_threshold():
    family = gallery("change_point")
    time, event = censored(family.at(early=0.2, late=0.05, cut=5).sample(120, seed=3), 30)

    def loglik(cut):
        counts = np.array([np.sum(event & (time <= cut)), np.sum(event & (time > cut))])
        exposure = [np.minimum(time, cut).sum(), np.maximum(time - cut, 0).sum()]
        return counts @ np.log(counts / exposure) - counts.sum()

    fit = quiet_fit(family, time, event)
    profile, grid = fit.profile("cut"), np.linspace(1, 20, 19001)
    # 7.352 is the 95% point of the distribution function (1 − exp(−x / 2))².
    inside = grid[np.array(list(map(loglik, grid))) >= fit.loglik - 7.352 / 2]
    assert (profile.low, profile.high) == pytest.approx((inside[0], inside[-1]), abs=2e-3)
