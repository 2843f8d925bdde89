"""Boundaries, flat directions, several optima and likelihoods with no maximum."""

import jax.numpy as jnp
import numpy as np
import pytest
from fitting.examples import EVENT, LUNG, TIME, censored, gallery, quiet_fit
from numpy.testing import assert_allclose
from support import shared_cohort

import oslrjax as oj
from oslrjax import families
from oslrjax._data import Cohort, Times
from oslrjax._fitting.likelihood import CohortLikelihood
from oslrjax._runtime.context import in_float64

TRIAL = TIME[:80] * 0.9, EVENT[:80]


def v2(fit, **options):
    return oj.oslr_test(fit, *TRIAL, method="asymptotic", **options).v2


def test_a_fixed_parameter_gives_the_smaller_family():
    fit = oj.fit(families.weibull.fix(shape=1), TIME, EVENT)
    assert fit.params == pytest.approx({"shape": 1, "scale": TIME.sum() / EVENT.sum()})
    assert fit.names == ("scale",)
    assert fit.aic == pytest.approx(oj.fit(families.exponential, TIME, EVENT).aic)
    with pytest.raises(oj.InputError, match="nothing to fit"):
        oj.fit(fit.family.fix(scale=1), TIME, EVENT)


@pytest.mark.parametrize("cuts", [(7, 8), (3, 12), (5, 14)])
def test_piecewise_rates_are_events_over_exposure_with_ties_at_the_cuts(cuts):
    time, edges = np.ceil(TIME / 30), np.array([0, *cuts, np.inf])
    events = np.bincount(np.searchsorted(cuts, time), EVENT)
    exposure = np.diff(np.minimum(time[:, None], edges)).sum(axis=0)
    fit = oj.fit(families.piecewise_exponential(cuts), time, EVENT)
    assert_allclose(fit.params["rates"], events / exposure)
    assert_allclose(list(fit.se.values()), np.sqrt(events) / exposure)
    assert fit.names == ("rates[0]", "rates[1]", "rates[2]")


def test_a_test_that_needs_a_flat_parameter_is_refused():
    with pytest.warns(oj.OslrWarning, match=r"flat in rates\[2\]"):
        fit = oj.fit(families.piecewise_exponential([300, 2000]), TIME, EVENT)
    assert np.isnan(fit.se["rates[2]"])
    with pytest.warns(oj.OslrWarning, match="extrapolation"):
        assert np.isnan(fit.predict("survival", [500, 2500])["se"]).tolist() == [False, True]
    assert v2(fit) > 0
    with pytest.raises(oj.InputError, match="do not determine"):
        oj.oslr_test(fit, [100, 2500], [1, 0], method="asymptotic")


def test_a_redundant_parameter_is_named_and_gives_the_right_v2():
    @oj.family
    def redundant(t, shape, scale, factor):
        return factor * (t / scale) ** shape

    for unit in (1, 1e6):
        with pytest.warns(oj.OslrWarning, match="combination of scale, factor:"):
            fit = oj.fit(redundant, TIME * unit, EVENT)
        result = oj.oslr_test(fit, TRIAL[0] * unit, TRIAL[1], method="asymptotic").v2
        assert result == pytest.approx(v2(oj.fit(families.weibull, TIME, EVENT)), rel=1e-4)


def test_a_boundary_is_named_and_gives_the_limiting_family():
    with pytest.warns(oj.OslrWarning, match="cure ran to its boundary, 0"):
        fit = oj.fit(families.mixture_cure(families.weibull), TIME[EVENT == 1], EVENT[EVENT == 1])
    limit = oj.fit(families.weibull, TIME[EVENT == 1], EVENT[EVENT == 1])
    assert fit.converged
    assert (fit.loglik, v2(fit)) == pytest.approx((limit.loglik, v2(limit)), abs=1e-6)


def test_a_parameter_that_should_be_real_gets_a_hint():
    @oj.family
    def gompertz(t, shape, rate):
        return rate * jnp.expm1(shape * t) / shape

    falling = censored(np.random.default_rng(0).weibull(0.6, 200), 3.0)
    with pytest.warns(oj.OslrWarning, match="negative shape fits better.*oj.Real"):
        oj.fit(gompertz, *falling)


@pytest.mark.thorough
def test_a_level_ridge_that_bends_is_reported():
    # As Q grows, the generalised gamma tends to a uniform distribution.
    time = np.arange(1, 31) ** 0.8
    with pytest.warns(oj.OslrWarning, match="flat along a combination.*Q"):
        fit = oj.fit(families.gengamma, time, np.ones(30), start={"Q": 5})
    assert np.isnan(fit.se["Q"])


@pytest.mark.thorough
def test_a_higher_limit_beyond_a_regular_maximum_is_reported():
    # The likelihood of the limit Q = −∞, a Pareto curve from the first event on, is higher.
    time, event = shared_cohort("ovarian/control")
    with pytest.warns(oj.OslrWarning, match="local maximum"):
        fit = oj.fit(families.gengamma, time, event)
    first = time[event == 1].min()
    power = event.sum() / np.log(np.maximum(time / first, 1)).sum()
    assert np.log(power / time[event == 1]).sum() - event.sum() > fit.loglik


def test_a_separated_covariate_is_named():
    data = LUNG.assign(spared=(EVENT == 0) & (np.arange(228) % 2 == 0))
    with pytest.warns(oj.OslrWarning, match="ph:spared ran to its boundary, -infinity"):
        fit = oj.fit(families.weibull, TIME, EVENT, covariates={"ph": "age + spared"}, data=data)
    assert np.isnan(fit.se["ph:spared"])
    assert np.isfinite(fit.se["ph:age"])


@pytest.mark.parametrize("name", ["weibull", "lognormal", "loglogistic", "gompertz", "gamma"])
@pytest.mark.parametrize("cohort", [([5.0] * 6, [1] * 6), ([1, 2, 3, 4e3], [0, 0, 0, 1])])
@pytest.mark.thorough
def test_an_unbounded_likelihood_is_never_called_converged(name, cohort, tmp_path):
    with pytest.warns(oj.OslrWarning, match="did not converge"):
        fit = oj.fit(getattr(families, name), *cohort)
    assert not fit.converged
    assert "NOT CONVERGED" in str(fit)
    for use in (v2, lambda fit: fit.survival(1), lambda fit: fit.save(tmp_path / "fit.json")):
        with pytest.raises(oj.ConvergenceError):
            use(fit)


def test_lbfgs_brings_a_stalled_search_to_the_maximum():
    likelihood = CohortLikelihood(
        families.weibull.model, np.zeros(0), Cohort(Times.of(TIME), EVENT == 1)
    )
    stalled = in_float64(likelihood.evaluate)(np.array([-1.0, 1.0]))
    assert stalled.loglik < -1300
    theta = in_float64(likelihood.lbfgs)(stalled)
    # survreg(Surv(time, status) ~ 1, lung)
    assert in_float64(likelihood.loglik)(theta) == pytest.approx(-1153.851188, abs=1e-6)


@pytest.mark.parametrize(
    "family", [families.mixture(families.weibull, families.weibull), gallery("burr_xii")]
)
@pytest.mark.thorough
def test_a_family_with_several_optima_reaches_the_same_one_in_any_unit(family):
    months = np.ceil(TIME / 30)
    for time, event in ((TIME[:140], EVENT[:140]), (months[:25], EVENT[:25])):
        logliks = [
            quiet_fit(family, time * unit, event).loglik + event.sum() * np.log(unit)
            for unit in (1, 1e-6, 1e8)
        ]
        assert np.ptp(logliks) < 1e-4


@pytest.mark.parametrize("start", [{"shape": 1e4}, {"scale": 1e-200}, {"shape": 1, "scale": 400}])
def test_a_poor_start_does_no_harm(start):
    assert oj.fit(families.weibull, TIME, EVENT, start=start).loglik == pytest.approx(-1153.851188)


def test_a_parameter_beyond_floating_point_is_explained():
    time = 1e9 * np.random.default_rng(0).weibull(50, 100)
    with pytest.warns(oj.OslrWarning, match="scale reached.*times near 1"):
        assert not oj.fit(families.weibull_ph, time, np.ones(100)).converged
