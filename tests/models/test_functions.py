"""What is derived from Λ, against SciPy and inside a user's own transformations."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from fitting.examples import gallery
from numpy.testing import assert_allclose
from scipy import integrate, stats

import oslrjax as oj
from oslrjax import families

SHARES = np.array([1e-9, 0.01, 0.5, 0.99, 1 - 1e-6])
WEIBULL = {"shape": 1.5, "scale": 2.0}
CASES = {
    "exponential": ([0.5], stats.expon(scale=2)),
    "weibull": ([0.7, 2], stats.weibull_min(0.7, scale=2)),
    "weibull_ph": ([2, 0.25], stats.weibull_min(2, scale=2)),
    "lognormal": ([-1, 0.8], stats.lognorm(0.8, scale=np.exp(-1))),
    "loglogistic": ([3, 2], stats.fisk(3, scale=2)),
    "gompertz": ([0.5, 0.1], stats.gompertz(0.2, scale=2)),
    "gamma": ([2.5, 4], stats.gamma(2.5, scale=0.25)),
    "gengamma": ([0, 0.25, -0.5], stats.gengamma(4, -2, scale=2)),
    "burr_xii": ([2, 3, 0.7], stats.burr12(2, 0.7, scale=3)),
    "exponentiated_weibull": ([2, 3, 0.7], stats.exponweib(0.7, 2, scale=3)),
    "inverse_gaussian": ([2, 5], stats.invgauss(0.4, scale=5)),
    "birnbaum_saunders": ([0.6, 2], stats.fatiguelife(0.6, scale=2)),
    "lomax": ([3, 2], stats.lomax(3, scale=2)),
}


@pytest.mark.thorough
@pytest.mark.parametrize("name", CASES)
def test_a_family_is_the_distribution_of_its_name(name):
    family = getattr(families, name, None) or gallery(name)
    values, in_scipy = CASES[name]
    params, time = dict(zip(family.parameters, values, strict=True)), in_scipy.ppf(SHARES)
    assert_allclose(family.density(time, params), in_scipy.pdf(time), 1e-8)
    assert_allclose(family.at(**params).survival(time), in_scipy.sf(time), 1e-8)


@pytest.mark.parametrize("shape", [0.3, 1.5, 30])
def test_every_derived_function_matches_scipy(shape):
    family, params = families.weibull, {"shape": shape, "scale": 2.0}
    in_scipy = stats.weibull_min(shape, scale=2)
    time, event = in_scipy.ppf(SHARES), np.array([1, 0, 1, 1, 0])
    assert_allclose(family.cumulative_hazard(time, params), -in_scipy.logsf(time))
    assert_allclose(family.hazard(time, params), in_scipy.pdf(time) / in_scipy.sf(time))
    assert_allclose(family.survival([0, np.inf], params), [1, 0])
    assert_allclose(family.quantile([0, *SHARES, 1], params), [0, *time, np.inf])
    areas = [integrate.quad(in_scipy.sf, 0, end, points=[0.4, 2])[0] for end in (3, 50)]
    assert_allclose(family.restricted_mean([3, 50], params), areas)
    loglik = np.where(event, in_scipy.logpdf(time), in_scipy.logsf(time)).sum()
    assert family.loglik(params, time, event) == pytest.approx(loglik)
    assert stats.kstest(family.sample(1, params, 2000), in_scipy.cdf).pvalue > 0.01


def test_score_and_information_match_the_closed_form():
    data = {"rate": 0.5}, [0.0, 1.0, 2.0, 4.0], [0, 1, 0, 1]
    assert_allclose(families.exponential.score(*data), [2 / 0.5 - 7])
    assert_allclose(families.exponential.information(*data), [[2 / 0.5**2]])


@pytest.mark.parametrize("shape", [0.0, 1e-9])
def test_gompertz_is_smooth_through_shape_zero(shape):
    information = families.gompertz.information({"shape": shape, "rate": 1}, [2.0], [0])
    assert_allclose(information, [[8 / 3, 2], [2, 0]], atol=1e-7)


@pytest.mark.parametrize("x64", [False, True])
def test_functions_work_inside_jit_vmap_and_grad(x64):
    family, tolerance = families.weibull, 1e-10 if x64 else 1e-4
    time, event = np.array([0.0, 1.0, 3.0]), np.array([0, 1, 1])

    def summaries(scale):
        params = {"shape": 1.0, "scale": scale}
        return jnp.stack(
            [
                family.survival(time, params).sum(),
                family.quantile(0.5, params),
                family.restricted_mean(100.0, params),
                family.loglik(params, time, event),
                jnp.log(family.sample(jax.random.key(0), params)),
            ]
        )

    with jax.enable_x64(x64):
        jacobians = jax.jit(jax.vmap(jax.jacrev(summaries)))(jnp.array([1.0, 2.0]))
    assert jacobians.dtype == (np.float64 if x64 else np.float32)
    for scale, row in zip((1, 2), np.asarray(jacobians), strict=True):
        survival = np.sum(time / scale**2 * np.exp(-time / scale))
        expected = [survival, np.log(2), 1, 4 / scale**2 - 2 / scale, 1 / scale]
        assert_allclose(row, expected, tolerance, tolerance)


def test_a_captured_numpy_array_serves_both_precisions():
    powers = np.array([0.7, 1.3])

    @oj.family
    def two_powers(t, rates: oj.Positive[2]):
        return jnp.sum(rates * t**powers)

    params, expected = {"rates": np.array([1.0, 2.0])}, 3**0.7 + 2 * 3**1.3
    for x64 in (False, True, False):
        with jax.enable_x64(x64):
            traced = jax.jit(lambda t: two_powers.cumulative_hazard(t, params))(3.0)
        assert float(traced) == pytest.approx(expected, rel=1e-13 if x64 else 1e-5)
        assert two_powers.cumulative_hazard(3.0, params) == pytest.approx(expected, rel=1e-13)


def test_combinators_follow_their_formulas():
    time = np.array([1e-4, 1.0, 6.0])
    first, second = stats.weibull_min(1.5, scale=2).sf(time), stats.expon.sf(time)
    pair = {"shape_1": 1.5, "scale_1": 2, "rate_2": 1}
    weibull, exponential = families.weibull, families.exponential
    for curve, expected in [
        (families.mixture_cure(weibull).at(cure=0.3, **WEIBULL), 0.3 + 0.7 * first),
        (families.nonmixture_cure(weibull).at(cure=0.3, **WEIBULL), 0.3 ** (1 - first)),
        (families.mixture(weibull, exponential).at(weight=0.3, **pair), 0.3 * first + 0.7 * second),
        (families.sum_of_hazards(weibull, exponential).at(**pair), first * second),
    ]:
        assert_allclose(curve.cumulative_hazard(time), -np.log(expected))


def test_quantiles_and_samples_leave_the_cured_at_infinity():
    curve = families.mixture_cure(families.weibull).at(cure=0.3, **WEIBULL)
    uncured = stats.weibull_min(1.5, scale=2)
    assert_allclose(curve.quantile([0.35, 0.71]), [uncured.median(), np.inf])
    times = curve.sample(4000, seed=1)
    assert stats.binomtest(int(np.isinf(times).sum()), 4000, 0.3).pvalue > 0.01
    assert stats.kstest(times[np.isfinite(times)], uncured.cdf).pvalue > 0.01
    # A falling Gompertz hazard leaves exp(rate / shape) cured.
    assert_allclose(
        families.gompertz.at(shape=-1, rate=1).quantile([0.5, 0.64]),
        [-np.log1p(-np.log(2)), np.inf],
    )


def test_bad_arguments_are_refused():
    curve = families.weibull.at(**WEIBULL)
    for function, value, message in [
        (curve.survival, -1, "negative"),
        (curve.quantile, 50, "not a percentage"),
        (curve.restricted_mean, np.inf, "finite"),
    ]:
        with pytest.raises(oj.InputError, match=message):
            function(value)


def test_the_likelihood_takes_entry_and_weights_and_traced_fixed_values():
    time, event, entry, weights = np.array([[2, 5, 9], [1, 0, 1], [0, 1, 4], [1, 3, 0.5]])
    curve = stats.weibull_min(1.5, scale=6)
    log_hazard = curve.logpdf(time) - curve.logsf(time)
    expected = weights @ (event * log_hazard + curve.logsf(time) - curve.logsf(entry))

    def loglik(shape, entry):
        fixed = oj.families.weibull.fix(shape=shape)
        return fixed.loglik({"scale": 6}, time, event, entry=entry, weights=weights)

    assert loglik(1.5, entry) == pytest.approx(expected)
    with pytest.raises(oj.InputError, match="entry"):
        loglik(1.5, time + 1)
    with jax.enable_x64(True):
        traced = jax.jit(jax.value_and_grad(loglik))
        difference = (loglik(1.5 + 1e-6, entry) - loglik(1.5 - 1e-6, entry)) / 2e-6
        assert_allclose(traced(1.5, entry), [expected, difference], rtol=1e-7)
        assert np.isnan(traced(1.5, time + 1)[0])
