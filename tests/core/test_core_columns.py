"""`oj.core` with covariates and interval censoring. The data are simulated."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from fitting.examples import quiet_fit
from numpy.testing import assert_allclose
from scipy import optimize, stats

import oslrjax as oj
from oslrjax.families import exponential, lognormal, spline, weibull


@pytest.fixture(autouse=True)
def double_precision():
    with jax.enable_x64(True):
        yield


def cohort(seed, n, end):
    random = np.random.default_rng(seed)
    data = {"sex": 1.0 * (random.random(n) < 0.5), "age": random.normal(60, 9, n)}
    death = 2 * random.weibull(1.3, n) * np.exp(-0.03 * (data["age"] - 60) - 0.4 * data["sex"])
    data["year"] = 1.0 * random.integers(2005, 2015, n)
    return np.minimum(death, end), death < end, data


*CONTROLS, DATA = cohort(1, 150, 4)
*TRIAL, TRIAL_DATA = cohort(2, 60, 3)


@pytest.mark.thorough
def test_a_binary_covariate_gives_the_closed_form_and_padding_counts_for_nothing():
    (time, event), men = CONTROLS, DATA["sex"] == 1
    padded = [np.append(np.nan, own) for own in (time, event, DATA["sex"])]
    options = {"covariates": {"ph": "sex"}, "data": {"sex": padded[2]}}
    found = oj.core.fit(exponential, *padded[:2], mask=np.isfinite(padded[0]), **options)
    events = np.array([event[~men].sum(), event[men].sum()])
    rates = events / [time[~men].sum(), time[men].sum()]
    assert_allclose(list(found.params.values()), [rates[0], np.log(rates[1] / rates[0])])
    assert_allclose(found.cov[1, 1], (1 / events).sum(), rtol=1e-6)
    unmasked = oj.core.fit(exponential, *np.nan_to_num(padded[:2]), **options)
    assert unmasked.reason == oj.core.Reason.INVALID_DATA


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("family", "covariates"),
    [
        (weibull, {"ph": "sex + age"}),
        (weibull, {"ph": "year + age"}),
        (lognormal, {"sdlog": "sex", "aft": "sex + age"}),
        (spline(1), {"ph": "sex + age"}),
    ],
)
def test_traced_covariates_give_the_single_analysis(family, covariates):
    fit = quiet_fit(family, *CONTROLS, covariates=covariates, data=DATA)
    right = oj.oslr_test(fit, *TRIAL, data=TRIAL_DATA, method="asymptotic").statistic
    estimate = jax.jit(lambda x: oj.core.fit(family, *CONTROLS, covariates=covariates, data=x))(
        DATA
    )
    assert estimate.reason == oj.core.Reason.REGULAR
    assert_allclose(estimate.cov, fit.cov, rtol=1e-4)
    # JAX sorts a plain dict, which must not part the coefficients from their covariance.
    rebuilt = jax.jit(lambda x: x)(estimate._replace(params=dict(estimate.params)))

    def z(reference, data):
        return oj.core.oslr_test(family, reference, *TRIAL, data=data).statistic

    found = z(rebuilt, TRIAL_DATA), z(fit, TRIAL_DATA), jax.jit(lambda x: z(fit, x))(TRIAL_DATA)
    assert_allclose(found, right, rtol=1e-5)


@pytest.mark.thorough
def test_a_derivative_in_a_covariate_passes_through_the_fit():
    def z(age):
        estimate = oj.core.fit(weibull, *CONTROLS, covariates={"ph": "age"}, data={"age": age})
        return oj.core.oslr_test(weibull, estimate, *TRIAL, data=TRIAL_DATA).statistic

    step = 1e-3 * (np.arange(150) == 3)
    difference = (z(DATA["age"] + step) - z(DATA["age"] - step)) / 2e-3
    assert jax.grad(z)(DATA["age"])[3] == pytest.approx(difference, rel=1e-4)


def intervals():
    time, event = CONTROLS
    exact = event & (np.arange(150) % 4 == 0)
    lower = np.where(event & ~exact, np.floor(2 * time) / 2, time)
    return lower, np.where(exact, time, np.where(event, lower + 0.5, np.inf))


@pytest.mark.thorough
def test_interval_censoring_reaches_scipys_maximum():
    lower, upper = intervals()

    def loss(logs):
        curve = stats.weibull_min(np.exp(logs[0]), scale=np.exp(logs[1]))
        within = curve.sf(lower) - curve.sf(upper)
        return -np.log(np.where(lower == upper, curve.pdf(upper.clip(max=9)), within)).sum()

    right = optimize.minimize(loss, [0.0, 0.0], method="Nelder-Mead", tol=1e-10)
    fit = jax.jit(lambda upper: oj.core.fit(weibull, lower, upper=upper))
    assert fit(upper).loglik == pytest.approx(-right.fun, abs=1e-7)
    assert_allclose(fit(upper).params["shape"], np.exp(right.x[0]), rtol=1e-5)
    for wrong in (np.nan, -1):
        assert fit(jnp.asarray(upper).at[0].set(wrong)).reason == oj.core.Reason.INVALID_DATA


@pytest.mark.thorough
def test_intervals_go_with_knots_entry_and_covariates():
    lower, upper = intervals()
    entry = np.where(lower > 0, lower, upper) * (np.arange(150) % 3 == 0) / 5
    options = {"upper": upper, "entry": entry, "covariates": {"ph": "age"}, "data": DATA}
    given = spline(1), lower, np.isfinite(upper)
    found, right = oj.core.fit(*given, **options), quiet_fit(*given, **options)
    assert found.loglik == pytest.approx(right.loglik, abs=1e-7)
    assert_allclose(found.cov, right.cov, rtol=1e-4)


@pytest.mark.thorough
def test_a_replicates_estimate_is_tested_with_its_covariates():
    def own(replicate):
        trial, data = (replicate.trial_time, replicate.trial_event), replicate.trial_covariates
        return oj.core.oslr_test(weibull, replicate.estimate, *trial, data=data).statistic

    fit = oj.fit(weibull, *CONTROLS, covariates={"ph": "sex + log(age / 60)"}, data=DATA)
    sizes = {"n_control": 100, "n_trial": 50, "accrual": 1, "follow_up": 2}
    scenario = oj.Scenario(control=fit, data=DATA, **sizes)
    procedures = {"own": own, "paper": "corrected_wu"}
    z = oj.simulate(scenario, runs=20, procedures=procedures, keep_statistics=True).statistics()
    assert_allclose(z["own"], z["paper"], rtol=1e-8)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"covariates": {"ph": "log(age)"}, "data": DATA}, "no column 'log\\(age\\)'"),
        ({"covariates": {"ph": "age"}}, "go together"),
        ({"covariates": {"ph": DATA["age"]}}, "go together"),
        ({"covariates": {"rate": "age"}, "data": DATA}, "cannot act on"),
        ({"covariates": {"ph": "age"}, "data": TRIAL_DATA}, "shapes"),
        ({"covariates": {"ph": "sex"}, "data": pd.DataFrame(DATA).astype("category")}, "numbers"),
    ],
)
def test_what_cannot_be_traced_is_refused(options, message):
    with pytest.raises(oj.InputError, match=message):
        oj.core.fit(weibull, *CONTROLS, **options)
