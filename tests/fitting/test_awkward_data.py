"""Calendar years, kinks, far limits, tied visits and invalid curves."""

import warnings

import jax.numpy as jnp
import literature
import numpy as np
import pytest
from fitting.examples import censored, quiet_fit
from numpy.testing import assert_allclose
from scipy.optimize import linprog, minimize
from support import ROOT

import oslrjax as oj
from oslrjax import families

RANDOM = np.random.default_rng(5)
YEAR = RANDOM.integers(2016, 2025, 300).astype(float)
TIME, EVENT = censored(24 * RANDOM.weibull(1.3, 300) * np.exp(0.1 * (YEAR - 2020)), 50)


def a_year_later(fit, year):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Trial patients lie outside")
        return oj.oslr_test(
            fit, TIME[:60] * 0.9, EVENT[:60], data={"x": year[:60] + 1}, method="asymptotic"
        )


def with_years(family, covariates, year):
    fit = quiet_fit(family, TIME, EVENT, covariates=covariates, data={"x": year})
    return fit, a_year_later(fit, year)


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("family", "covariates"),
    [
        (families.weibull, {"ph": "x + I(x**2)"}),
        (families.weibull, {"scale": "x + I(x**2)", "shape": "x"}),
        (families.gompertz, {"aft": "x"}),
    ],
)
def test_calendar_years_give_the_test_of_centred_ones(family, covariates):
    (raw, result), (centred, right) = (with_years(family, covariates, YEAR - x) for x in (0, 2020))
    assert raw.loglik == pytest.approx(centred.loglik, abs=1e-7)
    assert (result.expected, result.v2) == pytest.approx((right.expected, right.v2), rel=1e-7)


def test_timestamps_do_too_and_the_parameters_keep_their_meaning():
    stamp, per_year = 31_557_600 * (YEAR - 1970), 31_557_600
    centred, _ = with_years(families.weibull, {"ph": "x"}, YEAR - 2020)
    shape, scale, slope = centred.params.values()
    for values, unit, origin in ((stamp, per_year, 50), (YEAR, 1, 2020)):
        fit, _ = with_years(families.weibull, {"ph": "x"}, values)
        far = scale * np.exp(slope * origin / shape)
        assert_allclose(list(fit.params.values()), [shape, far, slope / unit], rtol=1e-6)
        rise = far * np.array([-slope * origin / shape**2, 1 / scale, origin / shape])
        change = np.array([[1, 0, 0], rise, [0, 0, 1 / unit]])
        assert_allclose(fit.cov, change @ centred.cov @ change.T, rtol=1e-5)
        assert fit.notes == ()
    # Under accelerated time the Gompertz shape is multiplied, so the path back to 0 is curved.
    centred, _ = with_years(families.gompertz, {"aft": "x"}, YEAR - 2020)
    fit, _ = with_years(families.gompertz, {"aft": "x"}, YEAR - 1900)
    factor = np.exp(120 * centred.params["aft:x"])
    assert_allclose(
        list(fit.params.values()),
        np.multiply([*centred.params.values()], [factor, factor, 1]),
        1e-6,
    )


def test_an_origin_that_changes_the_model_is_kept_and_noted():
    fit, _ = with_years(families.loglogistic, {"ph": "x"}, YEAR - 1900)
    shape, scale, slope = fit.params.values()
    raised, power = np.exp(slope * (YEAR - 1900)), (TIME / scale) ** shape
    hazard = raised * shape * power / (1 + power) / TIME
    assert fit.loglik == pytest.approx(np.log(hazard[EVENT]).sum() - raised @ np.log1p(power))
    assert "depends on the origin" in fit.notes[-1]


def test_a_fit_in_a_basis_is_saved_whole(tmp_path):
    fit, test = with_years(families.weibull, {"ph": "x + I(x**2)"}, YEAR)
    assert "beyond floating-point" in fit.notes[0]
    fit.save(tmp_path / "fit.json")
    # The sample is this fit, frozen: never write it again.
    for path in (tmp_path / "fit.json", ROOT / "tests" / "samples" / "fit-v2.json"):
        again = oj.load(path)
        result = a_year_later(again, YEAR)
        assert (result.v2, again.params["ph:x"]) == pytest.approx((test.v2, fit.params["ph:x"]))
    text = (tmp_path / "fit.json").read_text()
    (tmp_path / "fit.json").write_text(text.replace('"offset": [\n   -', '"offset": [\n   '))
    with pytest.raises(oj.InputError, match="damaged"):
        oj.load(tmp_path / "fit.json")


@oj.family
def change_point(t, early, late, cut):
    return early * jnp.minimum(t, cut) + late * jnp.maximum(t - cut, 0)


@pytest.mark.thorough
@pytest.mark.parametrize(("n", "late", "end"), [(60, 0.03, np.inf), (200, 0.9, 9), (1500, 0.1, 20)])
def test_a_change_point_is_found_with_the_v2_of_known_pieces(n, late, end):
    time, event = censored(change_point.at(early=0.2, late=late, cut=5).sample(n, seed=1), end)

    def pieces(cut, times):
        return np.array([np.minimum(times, cut).sum(), np.maximum(times - cut, 0).sum()])

    def profile(cut):
        counts = np.array([np.sum(event & (time <= cut)), np.sum(event & (time > cut))])
        return counts @ np.log(counts / pieces(cut, time)) - counts.sum(), counts

    inner = np.sort(time[event])[1:-1]
    cut = max([*inner, *(inner * (1 - 1e-12))], key=lambda cut: profile(cut)[0])
    with pytest.warns(oj.OslrWarning, match="jumps where cut"):
        fit = oj.fit(change_point, time, event)
    assert (fit.loglik, fit.params["cut"]) == pytest.approx((profile(cut)[0], cut), abs=1e-6)
    variance = profile(cut)[1] @ (pieces(cut, time[:40]) / pieces(cut, time)) ** 2
    assert oj.oslr_test(fit, time[:40], event[:40], method="asymptotic").v2 == pytest.approx(
        variance / 40
    )
    assert np.isnan(fit.se["cut"])


@pytest.mark.thorough
def test_a_kink_keeps_its_share_of_the_variance():
    @oj.family
    def log_laplace(t, mu: oj.Real, b):
        z = (jnp.log(t) - mu) / b
        return -jnp.log(0.5 - 0.5 * jnp.sign(z) * (1 - jnp.exp(-jnp.abs(z))))

    logs = np.random.default_rng(0).laplace(1, 0.5, 1001)
    with pytest.warns(oj.OslrWarning, match="not smooth in mu"):
        fit = oj.fit(log_laplace, np.exp(logs), np.ones(1001))
    b = np.abs(logs - np.median(logs)).mean()
    assert fit.params == pytest.approx({"mu": np.median(logs), "b": b})
    assert fit.se["mu"] == pytest.approx(b / np.sqrt(1001), rel=0.01)
    assert "not smooth" in oj.oslr_test(fit, [1, 2], [1, 1], method="calibrated").notes[-1]

    # With a covariate this is least absolute deviations, which is a linear programme.
    x, logs = np.random.default_rng(1).normal(size=(1, 80)), logs[:80]
    fit = quiet_fit(
        log_laplace, np.exp(logs), np.ones(80), covariates={"mu": "x"}, data={"x": x[0]}
    )
    equations = np.c_[np.ones(80), x.T, np.eye(80), -np.eye(80)]
    bounds = [(None, None)] * 2 + [(0, None)] * 160
    best = linprog(np.r_[0, 0, np.ones(160)], A_eq=equations, b_eq=logs, bounds=bounds)
    assert fit.params["b"] == pytest.approx(best.fun / 80)
    assert fit.se["mu:x"] == pytest.approx(best.fun / 80 / np.sqrt(80) / x.std(), rel=0.1)


@pytest.mark.thorough
def test_a_guarantee_time_is_the_first_event():
    shifted = oj.family(lambda t, rate, start: rate * jnp.maximum(t - start, 0))
    time = 3 + np.random.default_rng(0).exponential(2, 80)
    fit = quiet_fit(shifted, time, np.ones(80))
    assert fit.params == pytest.approx(
        {"rate": 1 / (time - time.min()).mean(), "start": time.min()}
    )


@pytest.mark.thorough
def test_an_upper_limit_far_in_the_tail_is_censoring():
    low = np.floor(TIME / 3) * 3
    for family in (families.gompertz, families.spline(1)):
        coded, plain = (
            oj.fit(family, low, upper=np.where(EVENT, low + 3, limit)) for limit in (1e6, np.inf)
        )
        assert coded.params == pytest.approx(plain.params)
    with pytest.warns(oj.OslrWarning, match="far beyond the controls"):
        oj.oslr_test(coded, [200, 300], [1, 1], method="asymptotic", confirm="time_unit")


def test_left_censoring_after_delayed_entry():
    entry, upper = TIME / 3, np.where(EVENT, TIME, np.inf)
    low = np.where(EVENT & (TIME < 20), 0, TIME)
    fit = oj.fit(families.exponential, low, upper=upper, entry=entry)

    def loss(rate):
        within = np.log(-np.expm1(-rate * (TIME - entry)))
        return -np.where(low == 0, within, EVENT * np.log(rate) - rate * (TIME - entry)).sum()

    best = minimize(lambda x: loss(np.exp(x)), [-3.0])
    assert fit.loglik == pytest.approx(-best.fun)


def test_knots_are_placed_among_tied_visits():
    low = 28 * np.floor(np.random.default_rng(1).exponential(58, 200) / 28)
    with pytest.warns(oj.OslrWarning, match="quantiles of the distinct event times"):
        fit = oj.fit(families.spline(2), low, upper=low + 28)
    knots = np.exp(np.quantile(np.log(np.unique(low + 14)), [0, 1 / 3, 2 / 3, 1]))
    assert_allclose(fit.family.fixed["knots"], knots)


def test_a_curve_that_rises_for_one_group_is_reported():
    random = np.random.default_rng(4)
    group = (random.random(240) < 0.25) * 1.0
    early = np.where(random.random(240) < 0.5, np.inf, 4 * random.weibull(1.6, 240))
    time, event = censored(np.where(group, early, 20 * random.weibull(1.2, 240)), 50)
    covariates = dict.fromkeys(["gamma0", "gamma1", "gamma2"], "g")
    with pytest.warns(oj.OslrWarning, match="decreases with time for some of the covariate"):
        fit = oj.fit(families.spline(1), time, event, covariates=covariates, data={"g": group})
    with pytest.warns(oj.OslrWarning, match="decreases"):
        assert np.diff(fit.survival([12, 48], data={"g": [1]})) > 0
    assert np.diff(fit.survival([12, 48], data={"g": [0]})) < 0


def test_a_valid_maximum_is_preferred_to_a_higher_one_that_is_no_curve():
    # The hazard 1 + (slope + 0.01) t is negative by t = 3 in the deeper of the slope's two hollows.
    @oj.family
    def two_hollows(t, x: oj.Real):
        slope = -0.5 * jnp.exp(-4 * (x + 1) ** 2) - 0.2 * jnp.exp(-4 * (x - 1) ** 2)
        return t + (slope + 0.01) * t**2 / 2

    time, event = np.r_[np.linspace(0.01, 0.5, 30), np.full(5, 3.0)], np.arange(35) < 30
    with pytest.warns(oj.OslrWarning, match="best maximum that is a survival curve"):
        fit = oj.fit(two_hollows, time, event, start={"x": -0.9})
    assert fit.hazard(3) == pytest.approx(0.43)


@pytest.mark.thorough
def test_rounding_at_a_late_entry_is_not_a_higher_likelihood():
    random = np.random.default_rng(0)
    entry = random.normal(60, 5, 100)
    time, event = entry + abs(random.normal(5, 1, 100)), random.random(100) < 0.33
    # The highest of 18 Nelder-Mead searches of a likelihood written with SciPy.
    assert oj.fit(families.gengamma, time, event, entry=entry).loglik == pytest.approx(-101.4225)


@pytest.mark.thorough
@pytest.mark.parametrize(
    "name", ["log_cauchy", "generalised_half_normal", "marshall_olkin_weibull"]
)
def test_a_family_from_the_literature_matches_an_independent_fit(name):
    gap, error, fit = literature.compare(literature.declared(name), *literature.cohorts()["lung"])
    assert abs(gap) < 1e-5 and error < 1e-3 and fit.notes == ()
