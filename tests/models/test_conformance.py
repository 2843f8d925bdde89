"""Every built-in and gallery family passes the public check, and broken ones do not."""

import jax.numpy as jnp
import pytest
from fitting.examples import GALLERY, gallery
from jax.lax import stop_gradient

import oslrjax as oj
from oslrjax._catalogue.classic import CLASSIC
from oslrjax._catalogue.names import parse_family

BUILT_IN = [
    *CLASSIC,
    "spline_hazard_2",
    "spline_odds_1",
    "spline_normal_1",
    "piecewise_exponential_2",
    "mixture_cure(weibull)",
    "nonmixture_cure(weibull)",
    "mixture(weibull,weibull)",
    "sum_of_hazards(weibull,exponential)",
]
# Truths inside the domain, for families whose fit to the default cohort is a limit.
INTERIOR = {
    "genf": {"mu": 0, "sigma": 0.6, "Q": 0.3, "P": 1.5},
    "mixture_cure(weibull)": {"cure": 0.3, "shape": 1.5, "scale": 400},
    "nonmixture_cure(weibull)": {"cure": 0.3, "shape": 1.5, "scale": 400},
    "sum_of_hazards(weibull,exponential)": {"shape_1": 4, "scale_1": 2, "rate_2": 0.3},
    "gompertz_makeham": {"shape": 0.1, "rate": 1e-4, "constant": 5e-3},
    "change_point": {"early": 0.2, "late": 0.05, "cut": 5},
    "log_hazard_spline": {"rate": 0.3, "slope": 0.5, "bend": -0.3},
    "logistic_ode": {"initial": 0.05, "ceiling": 0.4, "growth": 1.5},
    "lomax": {"shape": 2, "scale": 1e-3},
}


QUICK = ("weibull", "gompertz", "spline_hazard_2", "piecewise_exponential_2", "lomax")


@pytest.mark.optimised
@pytest.mark.parametrize(
    "name",
    [pytest.param(x, marks=[] if x in QUICK else pytest.mark.thorough) for x in BUILT_IN + GALLERY],
)
def test_a_family_conforms(name):
    family = gallery(name) if name in GALLERY else parse_family(name)
    family = family.fix(centre=2) if "centre" in family.parameters else family
    assert family.name == name
    result = oj.conformance(family, INTERIOR.get(name))
    assert result.passed, result
    assert len(result.checks) == 5


def failures(function, **params):
    result = oj.conformance(oj.family(function), params)
    assert not result
    assert "FAILED" in str(result)
    return {name for name, passed, _ in result.checks if not passed}


def test_a_falling_curve_is_caught():
    def wavy(t, swing):
        return t + swing * jnp.sin(5 * t)

    assert failures(wavy, swing=0.5) == {"validity"}


@pytest.mark.thorough
def test_wrong_derivatives_are_caught():
    # Only at rates that the guard of a declaration does not try.
    def frozen(value, rate):
        return jnp.where(rate > 500, stop_gradient(value), value)

    assert "hazard" in failures(lambda t, rate: rate * t * frozen(t, rate), rate=1000)
    assert "derivatives" in failures(lambda t, rate: rate * frozen(rate, rate) * t, rate=1000)


def test_a_jump_is_caught():
    def jumping(t, rate):
        # Only at rates that the check of a declaration does not try.
        return rate * t + jnp.where((t > 0.005) & (rate > 50), 0.5, 0.0)

    assert "quantiles" in failures(jumping, rate=100)
