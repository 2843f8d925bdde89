"""Simplifying an expression keeps its value and derivatives, whatever the signs in it."""

import operator

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from fitting.examples import PLAIN, gallery
from hypothesis import assume, example, given, settings
from hypothesis import strategies as st
from jax.scipy import special

import oslrjax as oj
import oslrjax._symbolic.terms as terms
from oslrjax._runtime.context import in_float64
from oslrjax._symbolic.simplifier import simplify
from oslrjax._symbolic.tracing import trace_flat

# Each operation in JAX and in mpmath.
OPERATIONS = {
    **{name: (getattr(operator, name),) * 2 for name in ("add", "sub", "mul", "truediv", "neg")},
    **{
        name: (getattr(jnp, name), getattr(mpmath, name))
        for name in ("exp", "expm1", "log", "log1p", "sqrt", "power", "cos")
    },
    "square": (lambda x: x**2,) * 2,
    "inverse cube": (lambda x: x**-3,) * 2,
    "complement": (lambda x: 1 - x,) * 2,
    "logistic": (jax.nn.sigmoid, mpmath.sigmoid),
    "ndtr": (special.ndtr, mpmath.ncdf),
    "max": (jnp.maximum, max),
    "min": (jnp.minimum, min),
}
BINARY = ["add", "sub", "mul", "truediv", "power", "max", "min"]
UNARY = [name for name in OPERATIONS if name not in BINARY]
expressions = st.recursive(
    st.sampled_from(["time", "positive", "unit", "real", "time", "real", 1.0, -1.0, 2.0, -0.5]),
    lambda inner: (
        st.tuples(st.sampled_from(UNARY), inner) | st.tuples(st.sampled_from(BINARY), inner, inner)
    ),
    max_leaves=8,
)


def evaluate(expression, values, library):
    if not isinstance(expression, tuple):
        return values.get(expression, expression)
    arguments = [evaluate(part, values, library) for part in expression[1:]]
    result = OPERATIONS[expression[0]][library](*arguments)
    if library == 1 and not (isinstance(result, float | mpmath.mpf) and 1e-4 < abs(result) < 25):
        raise ArithmeticError("outside the domain, or where float64 as written has few digits")
    return result


@pytest.mark.thorough
@settings(max_examples=300)
@given(expressions, st.sampled_from([-1.3, -0.4, 0.6, 1.7]))
@example(("log", ("mul", ("mul", "real", "time"), ("neg", "positive"))), -1.3)
@example(("sqrt", ("square", ("mul", "real", "time"))), -1.3)
@example(("power", ("mul", "real", ("sub", "unit", 2.0)), "time"), -0.4)
@example(("log", ("truediv", ("expm1", ("mul", "real", "time")), "real")), -0.4)
@example(("truediv", ("log1p", ("mul", "real", "time")), "real"), -0.4)
@example(("log", ("complement", ("power", ("complement", ("exp", ("neg", "time"))), "unit"))), 0.6)
@example(("log1p", ("neg", ("exp", ("mul", "real", "time")))), -1.3)
@example(("log", ("neg", ("expm1", ("mul", "real", "time")))), -1.3)
@example(("log", ("complement", ("ndtr", ("truediv", "real", "time")))), -1.3)
@in_float64
def test_value_slope_and_curvature_match_mpmath(expression, real):
    def exact(step):
        values = {
            "time": mpmath.exp(0.3 + step),
            "positive": mpmath.exp(-0.45 + 2 * step),
            "unit": mpmath.sigmoid(0.8 - step),
            "real": real + 0.7 * step,
        }
        return evaluate(expression, values, 1)

    try:
        with mpmath.workdps(40):
            expected = [float(mpmath.diff(exact, mpmath.mpf(0), order)) for order in range(3)]
    except (ArithmeticError, TypeError):
        assume(False)
    names = ("time", "positive", "unit", "real")
    trace = trace_flat(
        lambda *values: jnp.asarray(evaluate(expression, dict(zip(names, values, strict=True)), 0)),
        *[jax.ShapeDtypeStruct((), float)] * 4,
    )

    def simplified(step):
        inputs = [
            terms.time_term(jnp.exp(0.3 + step), 0.3 + step),
            terms.exponential(terms.input_term("positive", -0.45 + 2 * step)),
            terms.logistic(terms.input_term("unit", 0.8 - step)),
            terms.input_term("real", real + 0.7 * step),
        ]
        return simplify(trace, inputs, 0.3 + step, as_written=False).materialise(trace.out_avals[0])

    def with_slope(step):
        return jax.jvp(simplified, (step,), (1.0,))

    (value, slope), (_, curvature) = jax.jvp(with_slope, (0.0,), (1.0,))
    np.testing.assert_allclose([value, slope, curvature], expected, rtol=1e-8, atol=1e-8)


def test_naive_spellings_keep_their_far_tails():
    far = PLAIN["lognormal"].at(meanlog=0, sdlog=0.1).cumulative_hazard(np.exp(4))
    assert far == pytest.approx(float(-mpmath.log(mpmath.ncdf(-40))), rel=1e-12)
    # Far out, 1 − (1 − exp(−t))³ is 3 exp(−t); near 0 it is 1 − t³.
    curve = gallery("exponentiated_weibull").at(shape=1, scale=1, power=3)
    np.testing.assert_allclose(curve.cumulative_hazard([1e-20, 300]), [1e-60, 300 - np.log(3)])


def assert_matches_mpmath(curve, cumulative, times, digits):
    with mpmath.workdps(digits):
        step = mpmath.mpf(10) ** -20
        values = [float(cumulative(t)) for t in times]
        slopes = [float((cumulative(t + step) - cumulative(t)) / step) for t in times]
    np.testing.assert_allclose(curve.cumulative_hazard(times), values, rtol=1e-10)
    np.testing.assert_allclose(curve.hazard(times), slopes, rtol=1e-9)


def kumaraswamy(t, a, b):
    return 1 - (1 - (1 - jnp.exp(-t)) ** a) ** b


def kumaraswamy_by_logs(t, a, b):
    return -jnp.expm1(b * jnp.log1p(-jnp.exp(a * jnp.log1p(-jnp.exp(-t)))))


def exponentiated_gamma(t, a, b):
    return special.gammainc(b, t) ** a


def power_normal(t, a, b):
    return special.ndtr(b * jnp.log(t)) ** a


def burr_iii(t, a, b):
    return (t**b / (1 + t**b)) ** a


@pytest.mark.parametrize(
    ("cdf", "b", "exact"),
    [
        (kumaraswamy, 0.01, lambda t, a, b: 1 - (1 - (1 - mpmath.exp(-t)) ** a) ** b),
        (kumaraswamy_by_logs, 0.01, lambda t, a, b: 1 - (1 - (1 - mpmath.exp(-t)) ** a) ** b),
        (exponentiated_gamma, 2, lambda t, a, b: mpmath.gammainc(b, 0, t, regularized=True) ** a),
        (power_normal, 6, lambda t, a, b: mpmath.ncdf(b * mpmath.log(t)) ** a),
        (burr_iii, 120, lambda t, a, b: (t**b / (1 + t**b)) ** a),
    ],
)
def test_a_power_of_a_distribution_function_keeps_its_tail_where_that_underflows(cdf, b, exact):
    times, a = [0.7, 3.0, 36.0, 38.0, 400.0, 1000.0], 2.5
    curve = oj.family(cdf, given="cdf").at(a=a, b=b)

    def cumulative(t):
        return -mpmath.log(1 - exact(mpmath.mpf(t), mpmath.mpf(a), mpmath.mpf(b)))

    assert_matches_mpmath(curve, cumulative, times, digits=520)


@pytest.mark.parametrize(
    "cdf",
    [
        lambda t, a, b, exp=jnp.exp: (1 - exp(-(t**a))) ** b,
        lambda t, a, b, exp=jnp.exp: 1 - 1 / (1 + (exp(t**a) - 1) ** b),
    ],
)
def test_a_small_power_keeps_the_early_times_at_which_its_base_underflows(cdf):
    times, a, b = [1e-3, 0.02, 0.5, 0.99], 200, 0.007
    curve = oj.family(lambda t, a, b: cdf(t, a, b), given="cdf").at(a=a, b=b)

    def cumulative(t):
        return -mpmath.log(1 - cdf(mpmath.mpf(t), a, mpmath.mpf(b), mpmath.exp))

    assert_matches_mpmath(curve, cumulative, times, digits=700)


def test_one_minus_a_cosine_keeps_its_digits_at_early_times():
    curve = oj.family(lambda t, a: (1 - jnp.cos(jnp.pi / 2 * t / (1 + t))) ** a, given="cdf")
    times = [1e-12, 1e-7, 0.5]
    with mpmath.workdps(60):
        rest = [1 - mpmath.cos(mpmath.pi / 2 * t / (1 + mpmath.mpf(t))) for t in times]
        expected = [float(-mpmath.log(1 - each**0.25)) for each in rest]
    np.testing.assert_allclose(curve.at(a=0.25).cumulative_hazard(times), expected, rtol=1e-12)
