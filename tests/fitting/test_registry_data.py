"""Regression, truncation, intervals and weights on real data that lifelines ships.

In the R commands, `lung` has status 0 or 1, and the other tables are lifelines' CSV files.
"""

import jax.numpy as jnp
import lifelines
import mpmath
import numpy as np
import pytest
from fitting.examples import EVENT, LUNG, TIME, censored, quiet_fit
from jax.scipy.special import betainc, betaln
from lifelines import datasets
from numpy.testing import assert_allclose
from scipy import optimize, stats

import oslrjax as oj
from oslrjax.families import exponential, genf, lognormal, weibull


def scipy_maximum(loglik, start):
    options = {"xatol": 1e-8, "fatol": 1e-10, "maxfev": 5000}
    result = optimize.minimize(lambda x: -loglik(*x), start, method="Nelder-Mead", options=options)
    assert result.success
    return -result.fun, result.x


@pytest.fixture(scope="module")
def regression():
    return oj.fit(weibull, TIME, EVENT, covariates={"aft": "age + sex"}, data=LUNG)


def test_accelerated_time_matches_survreg(regression):
    # survreg(Surv(time, status) ~ age + sex, lung)
    assert regression.loglik == pytest.approx(-1147.0544314, abs=1e-6)
    shape, scale = 1 / 0.754050947641, np.exp(6.274853058419)
    assert regression.names == ("shape", "scale", "aft:age", "aft:sex")
    estimates = [shape, scale, -0.012257025589, 0.382085139659]
    assert_allclose(list(regression.params.values()), estimates, 1e-6)
    se = [shape * 0.061883272124, scale * 0.481366952857, 0.006957472265, 0.127476840503]
    assert_allclose(list(regression.se.values()), se, 1e-6)
    assert_allclose(regression.cov @ regression.information, np.eye(4), atol=1e-7)


def test_quantiles_and_their_errors_match_survreg(regression):
    # predict(fit, data.frame(age = 60, sex = 2), type = "quantile", p = c(.25, .5), se.fit = TRUE)
    table = regression.predict("quantile", [0.25, 0.5], data={"age": 60, "sex": 2})
    assert_allclose(table["estimate"], [213.60536775, 414.56608185], 1e-6)
    assert_allclose(table["se"], [24.468474930, 43.616684668], 1e-6)
    with pytest.raises(oj.InputError, match="data="):
        regression.survival(100)


@pytest.mark.parametrize("origin", [0, 2000, 30_000])
def test_proportional_hazards_is_the_same_weibull_model_wherever_a_covariate_starts(
    origin, regression
):
    data = LUNG.assign(age=LUNG["age"] + origin)
    fit = quiet_fit(weibull, TIME, EVENT, covariates={"ph": "age + sex"}, data=data)
    # At an age of 0, 30,000 years before the data, the variance of scale overflows.
    assert ["beyond floating-point" in note for note in fit.notes] == [True] * (origin > 2000)
    assert fit.loglik == pytest.approx(-1147.0544314, abs=1e-6)
    assert fit.params["ph:sex"] == pytest.approx(-0.382085139659 / 0.754050947641, rel=1e-6)
    expected = oj.oslr_test(
        regression, TIME[:60], EVENT[:60], data=LUNG[:60], method="asymptotic"
    ).v2
    result = oj.oslr_test(fit, TIME[:60], EVENT[:60], data=data[:60], method="asymptotic").v2
    assert result == pytest.approx(expected, rel=1e-5)


def test_covariates_on_a_real_parameter_match_survreg():
    # survreg(Surv(time, status) ~ age + sex, lung, dist = "lognormal")
    fit = oj.fit(lognormal, TIME, EVENT, covariates={"meanlog": "age + sex"}, data=LUNG)
    assert fit.loglik == pytest.approx(-1158.7501426, abs=1e-6)
    assert fit.params["meanlog:sex"] == pytest.approx(0.519253674643, rel=1e-6)
    assert fit.se["meanlog:sex"] == pytest.approx(0.1551522354216, rel=1e-6)


def test_covariates_on_two_parameters_match_survreg():
    # survreg(Surv(time, status) ~ sex + strata(sex), lung)
    fit = oj.fit(weibull, TIME, EVENT, covariates={"scale": "sex", "shape": "C(sex)"}, data=LUNG)
    assert fit.loglik == pytest.approx(-1147.0804979, abs=1e-6)
    ratio = np.log(0.80842943189 / 0.63558160999)
    assert fit.params["shape:C(sex)[T.2]"] == pytest.approx(ratio, rel=1e-6)
    assert fit.se["scale:sex"] == pytest.approx(0.11694621369, rel=1e-6)


def test_weights_match_survreg():
    # survreg(Surv(time, status) ~ 1, lung, weights = rep(1:3, 76))
    fit = oj.fit(weibull, TIME, EVENT, weights=np.tile([1, 2, 3], 76))
    assert (fit.n, fit.loglik) == pytest.approx((456, -2318.370179), abs=1e-6)
    assert fit.se["scale"] / fit.params["scale"] == pytest.approx(0.042275003705, rel=1e-6)


@pytest.mark.parametrize("family", [oj.families.spline(2), oj.families.piecewise_exponential(2)])
def test_weights_count_as_repeated_rows_in_placing_knots_and_cuts(family):
    weights = np.where(TIME < 200, 4, np.tile([0, 1, 2], 76))
    weighted = oj.fit(family, TIME, EVENT, weights=weights)
    repeated = oj.fit(family, TIME.repeat(weights), EVENT.repeat(weights))
    assert weighted.loglik == pytest.approx(repeated.loglik, abs=1e-8)
    assert_allclose(weighted.cov, repeated.cov, rtol=1e-6, atol=1e-14)


def test_interval_censoring_matches_survreg():
    # survreg(Surv(left, right, type = "interval2") ~ gender, diabetes), with NA for left = 0
    data = datasets.load_diabetes()
    fit = oj.fit(
        weibull, data["left"], upper=data["right"], covariates={"aft": "gender"}, data=data
    )
    assert fit.loglik == pytest.approx(-2027.1963332, abs=1e-6)
    assert fit.params["aft:gender[T.male]"] == pytest.approx(0.045758296045, rel=1e-6)
    assert fit.se["aft:gender[T.male]"] == pytest.approx(0.027501115486, rel=1e-6)


def test_left_and_right_censoring_alone_match_survreg():
    # survreg(Surv(l, u, type = "interval2") ~ 1, mice, dist = "lognormal"), with NA for 0 and Inf
    data = datasets.load_mice()
    fit = oj.fit(lognormal, data["l"], upper=data["u"])
    assert fit.loglik == pytest.approx(-83.590233646, abs=1e-6)
    assert_allclose(list(fit.params.values()), [6.57213535362, 0.40511390454], 1e-6)
    assert fit.se["meanlog"] == pytest.approx(0.046783755514, rel=1e-5)


def test_delayed_entry_matches_lifelines():
    data = datasets.load_multicenter_aids_cohort_study()
    theirs = lifelines.WeibullFitter().fit(data["T"], data["D"], entry=data["W"])
    fit = oj.fit(weibull, data["T"], data["D"], entry=data["W"])
    assert fit.loglik == pytest.approx(theirs.log_likelihood_, abs=1e-6)
    assert_allclose(list(fit.params.values()), [theirs.rho_, theirs.lambda_], 1e-4)
    assert_allclose(list(fit.se.values()), theirs.summary["se(coef)"][["rho_", "lambda_"]], 1e-3)


def test_background_hazard_matches_scipy():
    background = 1e-4 * np.exp((LUNG["age"].to_numpy() + TIME / 365 - 50) / 12)

    def loglik(shape, scale):
        curve = stats.weibull_min(shape, scale=scale)
        return np.sum(EVENT * np.log(background + curve.pdf(TIME) / curve.sf(TIME))) + np.sum(
            curve.logsf(TIME)
        )

    best, estimates = scipy_maximum(loglik, [1.0, 400.0])
    fit = oj.fit(weibull, TIME, EVENT, background_hazard=background)
    assert fit.loglik == pytest.approx(best, abs=1e-7)
    assert_allclose(list(fit.params.values()), estimates, 1e-5)


def prentice_f(mu, sigma, q, p):
    """The distribution of (t / exp(mu)) ** power, which is F, and that power."""
    delta = np.sqrt(q**2 + 2 * p)
    first, second = 2 / (q**2 + 2 * p + q * delta), 2 / (q**2 + 2 * p - q * delta)
    return stats.f(2 * first, 2 * second), delta / sigma


@pytest.mark.thorough
def test_generalised_f_matches_scipy_and_mpmath():
    draws = np.random.default_rng(3).f(3, 4, 600) ** 0.6
    time, event = censored(draws, 4.0)

    def loglik(mu, sigma, q, p):
        distribution, power = prentice_f(mu, sigma, q, p)
        x = (time / np.exp(mu)) ** power
        density = distribution.logpdf(x) + np.log(power * x / time)
        return np.where(event, density, distribution.logsf(x)).sum()

    best, estimates = scipy_maximum(loglik, [0.0, 0.7, 0.1, 1.0])
    fit = oj.fit(genf, time, event)
    assert fit.loglik == pytest.approx(best, abs=1e-7)
    assert_allclose(list(fit.params.values()), estimates, atol=1e-4)
    distribution, power = prentice_f(*fit.params.values())
    a, b = np.divide(distribution.args, 2)
    x = (1e9 / np.exp(fit.params["mu"])) ** power
    tail = mpmath.betainc(b, a, 0, b / (b + a * x), regularized=True)
    with pytest.warns(oj.OslrWarning, match="extrapolation"):
        assert fit.cumulative_hazard(1e9) == pytest.approx(float(-mpmath.log(tail)), rel=1e-9)


@pytest.mark.thorough
def test_a_family_with_betainc_and_betaln_matches_scipy():
    @oj.family
    def beta_prime(t, a, b):
        return -jnp.log(1 - betainc(a, b, t / (1 + t)))

    time, event = censored(stats.betaprime(2, 3).rvs(300, random_state=1), 2.0)

    def loglik(a, b):
        curve = stats.betaprime(a, b)
        return np.where(event, curve.logpdf(time), curve.logsf(time)).sum()

    best, estimates = scipy_maximum(loglik, [1.0, 1.0])
    fit = oj.fit(beta_prime, time, event)
    assert fit.loglik == pytest.approx(best, abs=1e-7)
    assert_allclose(list(fit.params.values()), estimates, 1e-5)

    @oj.family
    def beta_geometric(t, a, b):
        return betaln(a, b) - betaln(a, b + t)

    # JAX's own second derivative of betaln is wrong at a = b = 1.
    def exact(a, b):
        return mpmath.log(mpmath.beta(a, b + 2) / mpmath.beta(a, b))

    orders = [(2, 0), (1, 1), (1, 1), (0, 2)]
    expected = [-float(mpmath.diff(exact, (1, 1), order)) for order in orders]
    assert_allclose(beta_geometric.information({"a": 1, "b": 1}, [2.0], [0]).ravel(), expected)


def test_delta_method_intervals_match_the_closed_form():
    fit, events = oj.fit(exponential, TIME, EVENT), EVENT.sum()
    rate = events / TIME.sum()
    rates = rate * np.exp(np.array([0, -1, 1]) * stats.norm.ppf(0.95) / np.sqrt(events))
    columns = ["estimate", "lower", "upper"]
    assert_allclose(fit.summary(0.9)[columns].iloc[0], rates)
    assert fit.bic == pytest.approx(np.log(228) - 2 * events * (np.log(rate) - 1))
    for quantity, at, expected in [
        ("hazard", 300, rates),
        ("cumulative_hazard", 300, 300 * rates),
        ("survival", 300, np.exp(-300 * rates[[0, 2, 1]])),
        ("quantile", 0.5, np.log(2) / rates[[0, 2, 1]]),
    ]:
        assert_allclose(fit.predict(quantity, at, level=0.9)[columns].iloc[0], expected)
    row = fit.predict("restricted_mean", 300).iloc[0]
    mean = -np.expm1(-300 * rate) / rate
    se = (mean - 300 * np.exp(-300 * rate)) / np.sqrt(events)
    assert (row["estimate"], row["se"]) == pytest.approx((mean, se))
    assert (row["lower"], row["upper"]) == pytest.approx((mean - 1.96 * se, mean + 1.96 * se), 3e-3)
    assert_allclose(fit.predict("survival", 0).iloc[0], [0, 1, 0, 1, 1])
