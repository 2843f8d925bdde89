"""Edges, precision and JAX's transformations."""

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
import scipy.special
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from oslrjax import special
from oslrjax._special.normal import log_ndtr
from oslrjax._special.tails import genf_log_survival, gengamma_log_survival, log_gamma_tails
from oslrjax._util.errors import InputError

shapes = st.floats(-8, 12).map(lambda exponent: 10.0**exponent)


def test_concrete_calls_give_float64_numpy_and_broadcast():
    a, x = np.array([[1], [3]]), jnp.array([0.5, 2, 9], jnp.float32)
    result = special.log_gammaincc(a, x=x)
    assert isinstance(result, np.ndarray)
    assert_allclose(result, np.log(scipy.special.gammaincc(a, np.array(x, float))), rtol=1e-13)
    assert isinstance(special.expm1_ratio(0, 2), np.float64)


def test_constants_inside_jit_are_traced():
    assert_allclose(jax.jit(lambda: special.expm1_ratio(1, 1))(), np.e - 1, rtol=1e-6)


@pytest.mark.parametrize("value", [1j, "3", None])
def test_other_than_real_numbers_are_refused(value):
    with pytest.raises(InputError, match="real numbers"):
        special.betaln(value, 1)


def test_ends_of_the_support():
    assert_array_equal([special.log_gammainc(2.5, x) for x in (0, np.inf)], [-np.inf, 0])
    assert_array_equal([special.log_gammaincc(50, x) for x in (0, np.inf)], [0, -np.inf])
    assert_array_equal([special.log_betainc(3, 0.2, x) for x in (0, 1)], [-np.inf, 0])
    assert_array_equal([special.expm1_ratio(a, np.inf) for a in (-2, 0)], [0.5, np.inf])


def test_outside_the_domain_is_nan():
    for a, x in [(0, 1), (-1.5, 1), (np.inf, 1), (np.nan, 1), (1, -1), (1, np.nan), (-1, 0)]:
        assert np.isnan(special.log_gammainc(a, x))
    for a, b, x in [(0, 1, 0.5), (1, -1, 0.5), (1, 1, 1.5), (1, 1, -0.5), (1, np.nan, 0.5)]:
        assert np.isnan(special.log_betainc(a, b, x))


@given(shapes, st.floats(-300, 300))
def test_gamma_tails_add_to_one(a, exponent):
    x = 10.0**exponent
    assert abs(np.logaddexp(special.log_gammainc(a, x), special.log_gammaincc(a, x))) < 1e-15


@given(shapes, shapes, st.integers(1, 1023))
def test_beta_reflection(a, b, numerator):
    x = numerator / 1024
    assert_allclose(special.log_betainc(a, b, x), special.log_betaincc(b, a, 1 - x), rtol=1e-8)


def test_the_fixed_depth_suffices_around_the_centre():
    rng = np.random.default_rng(1)
    a, b = 10 ** rng.uniform(-3, 3, (2, 20_000))
    level = rng.uniform(1e-4, 1 - 1e-4, a.size)
    x = scipy.special.gammaincinv(a, level).clip(1e-300)
    assert_allclose(special.log_gammaincc(a, x), np.log(scipy.special.gammaincc(a, x)), rtol=1e-10)
    x = scipy.special.betaincinv(a, b, level).clip(1e-300, 1 - 1e-15)
    assert_allclose(
        special.log_betainc(a, b, x), np.log(scipy.special.betainc(a, b, x)), rtol=1e-10
    )


def test_betaln_curvature_at_one():
    with jax.enable_x64(True):
        assert_allclose(jax.grad(jax.grad(special.betaln))(1.0, 1.0), 1, rtol=1e-13)


def test_third_derivative_in_reverse_mode():
    with mpmath.workdps(40):
        exact = mpmath.diff(lambda a: mpmath.log(mpmath.gammainc(a, 7, regularized=True)), 2, 3)
    with jax.enable_x64(True):
        third = jax.jit(jax.grad(jax.grad(jax.grad(special.log_gammaincc))))(2.0, 7.0)
    assert_allclose(third, float(exact), rtol=1e-9)


def test_gradient_is_zero_where_survival_is_one():
    gradient = jax.jit(jax.grad(lambda w, Q: gengamma_log_survival(w, Q).sum(), (0, 1)))
    with jax.enable_x64(True):
        by_w, by_q = gradient(np.array([-50, -1e4, -np.inf]), np.array([-30.0, 0, 1]))
    assert_array_equal([by_w, by_q], 0)


def test_genf_is_gengamma_at_p_zero_and_float32_stays_float32():
    w, Q = np.linspace(-3, 3, 7), np.array([[-1.5], [0], [0.1], [0.6]])
    with jax.enable_x64(True):
        exact = np.array(gengamma_log_survival(w, Q))
        single = genf_log_survival(w.astype("f4"), Q.astype("f4"), 0.0)
    assert single.dtype == np.float32
    assert_allclose(single, exact, rtol=1e-4)


@pytest.mark.parametrize(
    "function",
    [
        lambda t: special.log_gammaincc(2.5, t),
        lambda t: special.log_betainc(2.5, 60.0, t),
        lambda t: special.log_betaincc(70.0, 90.0, t),
        lambda t: special.expm1_ratio(0.3, t),
        lambda t: special.log1p_ratio(0.3, t),
        lambda t: log_gamma_tails(30.0, t + 3)[0],
        lambda t: gengamma_log_survival(t, -0.7),
        lambda t: genf_log_survival(t, 0.4, 0.8),
        log_ndtr,
    ],
)
def test_slope_is_an_exponential_that_matches_differences(function):
    def slope(t):
        return jax.jvp(function, (t,), (jnp.ones_like(t),))

    with jax.enable_x64(True):
        traced = jax.jit(slope).trace(t := 0.4 + np.array([-1e-6, 0, 1e-6]))
        values, slopes = map(np.array, traced.lower().compile()(t))
    assert_allclose(slopes[1], (values[2] - values[0]) / 2e-6, rtol=1e-7)

    makers = {out: equation for equation in traced.jaxpr.eqns for out in equation.outvars}
    last = makers[traced.jaxpr.jaxpr.outvars[1]]
    if last.primitive.name == "neg":
        last = makers[last.invars[0]]
    assert (last.primitive.name, makers[last.invars[1]].primitive.name) == ("mul", "exp")


def test_hessian_lowers_for_cuda_with_one_pass_over_the_loops():
    def total(parameters, w):
        return gengamma_log_survival(w - parameters[0], parameters[1]).sum()

    def lowered(function):
        exported = jax.export.export(jax.jit(function), platforms=["cuda"])
        return exported(np.ones(2), np.ones(5)).mlir_module()

    with jax.enable_x64(True):
        value, hessian = lowered(total), lowered(jax.jacfwd(jax.jacfwd(total)))
    assert hessian.count("stablehlo.while") == value.count("stablehlo.while") > 0
