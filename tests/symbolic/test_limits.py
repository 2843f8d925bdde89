"""Formulas as they are printed, at parameters where their parts overflow or cancel."""

import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from jax.scipy.special import betainc
from scipy import stats

import oslrjax as oj

# Each is a survival function in the library `m`.
SURVIVALS = {
    "clonal expansion": lambda m, t, a, b, c: (
        ((a + b) / (b * m.exp(-a * t) + a * m.exp(b * t))) ** c
    ),
    "gamma-Gompertz": lambda m, t, a, b, c: (1 + c * a / b * (m.exp(b * t) - 1)) ** (-1 / c),
    "Bemmaor-Glady": lambda m, t, a, b, c: a**c / (a - 1 + m.exp(b * t)) ** c,
    "Marshall-Olkin": lambda m, t, a, b, c: (
        a * m.exp(-((b * t) ** c)) / (1 - (1 - a) * m.exp(-((b * t) ** c)))
    ),
}


@pytest.mark.parametrize(
    ("name", "time", "values"),
    [
        ("clonal expansion", 1000, (0.05, 0.27, 0.01)),
        ("clonal expansion", 5000, (0.05, 0.27, 0.001)),
        ("gamma-Gompertz", 5000, (1e-5, 0.27, 900)),
        ("Bemmaor-Glady", 5000, (0.05, 0.27, 0.001)),
        ("Marshall-Olkin", 1, (1e-18, 1e-12, 1.5)),
    ],
)
def test_the_likelihood_and_its_curvature_match_mpmath(name, time, values):
    survival, direction = SURVIVALS[name], np.array([1, 0.7, -0.4]) * values
    family = oj.family(lambda t, a, b, c: survival(jnp, t, a, b, c), given="survival")

    def log_density(step):
        moved = [value + step * move for value, move in zip(values, direction, strict=True)]
        return mpmath.log(-mpmath.diff(lambda t: survival(mpmath, t, *moved), time))

    with mpmath.workdps(80):
        curvature = float(mpmath.diff(log_density, 0, 2, h=mpmath.mpf(10) ** -12))
        value = float(log_density(mpmath.mpf(0)))
    data = dict(zip("abc", values, strict=True)), [time], [1]
    assert family.loglik(*data) == pytest.approx(value, rel=1e-12)
    assert direction @ family.information(*data) @ direction == pytest.approx(-curvature, rel=1e-9)


@pytest.mark.thorough
def test_students_t_keeps_its_digits_as_it_becomes_normal():
    @oj.family(given="cdf")
    def log_t(t, df):
        z = jnp.log(t)
        tail = 0.5 * betainc(df / 2, 0.5, df / (df + z**2))
        return jnp.where(z < 0, tail, 1 - tail)

    time = np.array([0.1, 0.9, 1.5, 8])
    for df, expected in [(3, stats.t(3)), (1e18, stats.norm)]:
        cumulative = log_t.cumulative_hazard(time, {"df": df})
        np.testing.assert_allclose(cumulative, -expected.logsf(np.log(time)), rtol=1e-10)
