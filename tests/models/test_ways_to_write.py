"""A hazard in a table, a component that starts late and a density, through the whole library."""

import functools
import pickle

import jax.numpy as jnp
import numpy as np
import pytest
from fitting.examples import EVENT, TIME
from jax.scipy.special import erf, gammaln, ndtr
from numpy.testing import assert_allclose
from scipy import stats

import oslrjax as oj
from oslrjax import families

CUTS = np.array([120.0, 240.0, 360.0])
RATES = np.array([0.002, 0.004, 0.001, 0.003])
TIMES = np.array([1.0, 119, 120, 121, 300, 360, 361, 1000])


def exposure(time, cuts=CUTS):
    """Each time's share of each piece."""
    return np.clip(time[:, None] - np.r_[0, cuts], 0, np.diff(np.r_[0, cuts, np.inf]))


def table(t, rates: oj.Positive[4]):
    return rates[jnp.searchsorted(CUTS, t)]


def late_lognormal(t, base, sd, rate):
    return base * t - jnp.log(1 - ndtr(jnp.log(rate * jnp.maximum(t - 100, 0)) / sd))


def weibull_density(t, shape, scale):
    return shape / scale * (t / scale) ** (shape - 1) * jnp.exp(-((t / scale) ** shape))


@functools.cache
def declared(function):
    given = {table: "hazard", weibull_density: "density"}.get(function, "cumulative_hazard")
    return oj.family(function, given=given)


@functools.cache
def fitted(function):
    return oj.fit(declared(function), TIME, EVENT)


@pytest.mark.thorough
def test_a_hazard_in_a_table_has_the_closed_form():
    events = np.bincount(np.searchsorted(CUTS, TIME[EVENT == 1]))
    rates, fit = events / exposure(TIME).sum(axis=0), fitted(table)
    assert_allclose(fit.params["rates"], rates, rtol=1e-8)
    assert_allclose(list(fit.se.values()), rates / np.sqrt(events), rtol=1e-8)
    assert_allclose(fit.cumulative_hazard(TIMES), exposure(TIMES) @ rates, rtol=1e-8)


@pytest.mark.thorough
@pytest.mark.parametrize(
    "index",
    [
        lambda t: jnp.minimum(t // 120, 3).astype(int),
        lambda t: jnp.clip(jnp.ceil(t / 120) - 1, 0, 3).astype(int),
    ],
    ids=["floor division", "ceil"],
)
def test_any_way_to_find_the_entry_is_integrated_exactly(index):
    family = oj.family(lambda t, ratio: ratio * jnp.asarray(RATES)[index(t)], given="hazard")
    expected = 2 * exposure(TIMES) @ RATES
    assert_allclose(family.at(ratio=2).cumulative_hazard(TIMES), expected, rtol=1e-12)


@pytest.mark.thorough
def test_the_breakpoints_of_a_table_move_with_the_parameters():
    @oj.family(given="hazard")
    def interpolated(t, stretch):
        return (
            jnp.interp(t, stretch * CUTS, RATES[:3])
            + jnp.asarray(RATES)[(t / 120 / stretch).astype(int)]
        )

    def area(stretch):
        # Both parts are linear between the cuts, and 1,000 is beyond the last.
        knots = np.r_[0, stretch * CUTS, 1000]
        sloped = np.trapezoid(np.interp(knots, stretch * CUTS, RATES[:3]), knots)
        return sloped + exposure(np.array([1000.0]), stretch * CUTS)[0] @ RATES

    censored = {"params": {"stretch": 1.3}, "time": [1000], "event": [0]}
    assert interpolated.loglik(**censored) == pytest.approx(-area(1.3), rel=1e-12)
    assert interpolated.score(**censored)[0] == pytest.approx(area(1.3) - area(2.3), rel=1e-10)


def since(t):
    return jnp.maximum(t - 2, 0)


LATE = {
    "erf": (
        lambda t, a, b: (
            -jnp.log(0.5 - 0.5 * erf(jnp.log(jnp.where(t > 2, t - 2, 0) / b) / a / 2**0.5))
        ),
        stats.lognorm,
    ),
    "built in": (
        lambda t, a, b: families.lognormal(jnp.clip(t - 2, 0), meanlog=jnp.log(b), sdlog=a),
        stats.lognorm,
    ),
    "Frechet": (lambda t, a, b: -jnp.log(1 - jnp.exp(-((since(t) / b) ** -a))), stats.invweibull),
    "Birnbaum-Saunders": (
        lambda t, a, b: -jnp.log(ndtr((jnp.sqrt(b / since(t)) - jnp.sqrt(since(t) / b)) / a)),
        stats.fatiguelife,
    ),
    "exponentiated": (
        lambda t, a, b: -jnp.log(1 - (1 - jnp.exp(-since(t) / b)) ** a),
        functools.partial(stats.exponweib, c=1),
    ),
    "indicator": (
        lambda t, a, b: jnp.log1p(jnp.exp(a * jnp.log((t > 2) * (t - 2) / b))),
        stats.fisk,
    ),
}


@pytest.mark.thorough
@pytest.mark.parametrize("name", LATE)
def test_a_component_that_starts_late_adds_nothing_before_then(name):
    component, distribution = LATE[name]
    family = oj.family(lambda t, base, a, b: base * t + component(t, a, b))
    time, late = np.array([0.5, 2, 2.5, 9]), distribution(1.7, loc=2, scale=3)
    params = {"base": 0.1, "a": 1.7, "b": 3}
    hazard = 0.1 + late.pdf(time) / late.sf(time)
    expected = np.sum(np.log(hazard) - 0.1 * time + late.logsf(time))
    assert family.loglik(params, time, np.ones(4)) == pytest.approx(expected, rel=1e-12)
    before = family.information(params, [0.5, 0.5, 1, 1], np.ones(4))
    assert_allclose(before, np.diag([400, 0, 0]), atol=1e-9)


def test_a_late_lognormal_reaches_scipys_likelihood():
    fit = fitted(late_lognormal)
    base, sd, rate = fit.params.values()
    late = stats.lognorm(sd, loc=100, scale=1 / rate)
    log_hazard = np.log(base + late.pdf(TIME) / late.sf(TIME))
    assert fit.converged
    assert fit.loglik == pytest.approx(np.sum(EVENT * log_hazard - base * TIME + late.logsf(TIME)))
    assert fit.hazard(50) == pytest.approx(base)


@pytest.mark.thorough
def test_a_weibull_density_is_the_weibull_in_both_tails():
    for shape in (0.05, 1, 20):
        times = 3 * np.geomspace(1e-12, 500, 30) ** (1 / shape)
        times = times[times > 1e-100]
        curve = declared(weibull_density).at(shape=shape, scale=3)
        assert_allclose(curve.cumulative_hazard(times), (times / 3) ** shape, rtol=1e-8)
    fit = fitted(weibull_density)
    # survreg(Surv(time, status) ~ 1, lung)
    assert fit.loglik == pytest.approx(-1153.851188, abs=1e-6)
    assert_allclose(fit.cov, oj.fit(families.weibull, TIME, EVENT).cov, rtol=1e-7)


DENSITIES = {
    "gamma": (
        lambda t, a, b: b**a * t ** (a - 1) * jnp.exp(-b * t) / jnp.exp(gammaln(a)),
        stats.gamma(1.7, scale=1 / 3),
    ),
    "Pareto": (
        lambda t, a, b: jnp.where(t > b, a * b**a / t ** (a + 1), 0),
        stats.pareto(1.7, scale=3),
    ),
}


@pytest.mark.thorough
@pytest.mark.parametrize("name", DENSITIES)
def test_a_density_as_it_is_printed_matches_scipy(name):
    density, distribution = DENSITIES[name]
    curve = oj.family(density, given="density").at(a=1.7, b=3)
    times = np.r_[1.0, distribution.ppf([1e-4, 0.3, 0.5, 0.7]), distribution.isf([1e-3, 1e-12])]
    assert_allclose(curve.cumulative_hazard(times), -distribution.logsf(times), rtol=1e-8)


@pytest.mark.thorough
def test_a_density_that_leaves_some_cured_levels_off():
    @oj.family(given="density")
    def gompertz(t, shape: oj.Real, rate):
        return rate * jnp.exp(shape * t - rate * jnp.expm1(shape * t) / shape)

    times = np.geomspace(1e-3, 1e3, 20)
    expected = 0.3 * np.expm1(-0.2 * times) / -0.2
    assert_allclose(gompertz.at(shape=-0.2, rate=0.3).cumulative_hazard(times), expected, rtol=1e-8)


@pytest.mark.parametrize(
    "function",
    [lambda t, rate: jnp.exp(-rate * t), lambda t, rate: rate * jnp.exp(-2 * rate * t)],
    ids=["a survival", "a lost factor"],
)
def test_what_does_not_integrate_to_one_is_refused(function):
    with pytest.raises(oj.DeclarationError, match=r"integrates to .* and not to 1"):
        oj.family(function, given="density")


@pytest.mark.optimised
@pytest.mark.thorough
@pytest.mark.parametrize("function", [table, late_lognormal, weibull_density])
def test_each_way_is_tested_saved_combined_and_simulated(function, tmp_path):
    family, fit = declared(function), fitted(function)
    fit.save(tmp_path / "fit.json")
    loaded = oj.load(tmp_path / "fit.json", family=pickle.loads(pickle.dumps(family)))
    test = oj.oslr_test(loaded, TIME, EVENT, method="asymptotic")
    assert test.expected == pytest.approx(fit.cumulative_hazard(TIME).sum())

    cured = families.mixture_cure(family).at(cure=0.25, **fit.params)
    assert_allclose(cured.density(TIMES[:5]), 0.75 * fit.density(TIMES[:5]), rtol=1e-7)

    scenario = oj.Scenario(control=fit, n_control=200, n_trial=100, accrual=400, follow_up=500)
    runs = oj.simulate(scenario, runs=32, procedures=["corrected_wu"], keep_statistics=True)
    statistics = runs.statistics()["corrected_wu"]
    assert np.isfinite(statistics).all()
    assert stats.kstest(statistics, "norm").pvalue > 0.001
    assert oj.conformance(family, fit.params).passed
