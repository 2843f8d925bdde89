"""SymPy's derivatives of the printed formulas agree with JAX's, and with the paper."""

import mpmath
import numpy as np
import pytest
import sympy as sp
from fitting.examples import GALLERY, gallery
from numpy.testing import assert_allclose

import oslrjax as oj
from oslrjax._catalogue.classic import CLASSIC
from oslrjax._catalogue.names import parse_family
from oslrjax._models.curve import reference_of
from oslrjax._models.parameters import natural_slopes

FAMILIES = {
    **CLASSIC,
    **{f"spline {x}": oj.families.spline([0.4, 1, 3], x) for x in ("hazard", "odds", "normal")},
    "piecewise": oj.families.piecewise_exponential([1, 2]),
    **{x: parse_family(x) for x in ("mixture_cure(weibull)", "nonmixture_cure(weibull)")},
    **{
        x: parse_family(x)
        for x in ("mixture(weibull,exponential)", "sum_of_hazards(weibull,gompertz)")
    },
}
# The parameters in which an incomplete gamma or beta function has no closed derivative.
NO_CLOSED_FORM = {"gamma": {"shape"}, "gengamma": {"Q"}, "genf": {"Q", "P"}}
NOT_CLOSED = ["log_hazard_spline", "logistic_ode"]
QUICK = ["lognormal", "gamma", "piecewise", "mixture_cure(weibull)"]


def betainc_regularized(a, b, low, high):
    return mpmath.betainc(a, b, low, high, regularized=True)


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=[] if name in QUICK else pytest.mark.thorough)
        for name in (*FAMILIES, *GALLERY)
        if name not in NOT_CLOSED
    ],
)
def test_formulas_agree_with_automatic_differentiation(name):
    family = FAMILIES.get(name) or gallery(name)
    formulas, generator = family.formulas(), np.random.default_rng(0)
    params = {p.name: generator.uniform(0.3, 0.9, p.shape) for p in family.model.free}
    params |= {"gamma2": 0.02} if "gamma2" in params else {}
    curve, times = family.at(**params), np.array([0.2, 0.7, 1, 1.5, 4])
    values = np.concatenate([np.ravel(value) for value in params.values()])

    def at_times(expression):
        modules = [{"betainc_regularized": betainc_regularized}, "mpmath"]
        function = sp.lambdify([formulas.t, *formulas.symbols.values()], expression, modules)
        return [float(function(t, *values)) for t in times]

    reference = reference_of(curve)
    cumulative, gradient = reference.cumulative(times)
    assert_allclose(at_times(formulas.cumulative_hazard), cumulative, rtol=1e-9)
    assert_allclose(at_times(formulas.hazard), curve.hazard(times), rtol=1e-9)
    missing = {name for name, slope in formulas.gradient.items() if slope is None}
    assert missing == NO_CLOSED_FORM.get(name, set())
    assert ("no closed form" in str(formulas)) == bool(missing)
    natural = gradient / natural_slopes(reference.model.domains, reference.theta)
    for slope, column in zip(formulas.gradient.values(), natural.T, strict=True):
        if slope is not None:
            assert_allclose(at_times(slope), column, rtol=1e-8, atol=1e-12)


def test_the_gradient_that_the_paper_prints():
    formulas = oj.families.loglogistic.formulas()
    s, (shape, scale) = formulas.t, formulas.symbols.values()
    power = (s / scale) ** shape
    printed = {
        "shape": power * sp.log(s / scale) / (1 + power),
        "scale": -shape * s * (s / scale) ** (shape - 1) / (scale**2 * (1 + power)),
    }
    assert [sp.simplify(formulas.gradient[name] - printed[name]) for name in printed] == [0, 0]
    assert r"\Lambda(t) &= \log" in str(formulas)


@pytest.mark.thorough
def test_what_has_no_closed_form_says_so():
    integrated, solved = (gallery(name).formulas() for name in NOT_CLOSED)
    assert integrated.hazard is not None and "integrated numerically" in integrated.notes[0]
    assert solved.cumulative_hazard is None and "a loop" in str(solved)
