"""The families that the speed benchmark times, found by listing, and the cohorts behind them."""

import functools
import inspect
import runpy
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import pandas as pd
from common import ROOT
from jax.scipy.special import gammainc, ndtr

import oslrjax as oj

F = oj.families
DATA = ROOT.parent / "shared" / "data"
FORMULA = "age + grade3 + log(nodes) + log1p(pgr)"


class Member(NamedTuple):
    group: str
    family: Callable[[], oj.Family]
    covariates: dict[str, str] | None = None


def _catalogue():
    settings = {
        "spline": [(1,), (2, "odds"), (3,)],
        "piecewise_exponential": [(3,)],
        "nonmixture_cure": [(F.lognormal,)],
    }
    for name in F.__all__:
        entry = getattr(F, name)
        if isinstance(entry, oj.Family):
            yield entry
        elif callable(entry):
            # A combinator that is not named above is made of Weibulls.
            needed = [
                p for p in inspect.signature(entry).parameters.values() if p.default is p.empty
            ]
            yield from (entry(*x) for x in settings.get(name, [[F.weibull] * len(needed)]))


def _in_file(path):
    (family,) = (x for x in runpy.run_path(str(path)).values() if isinstance(x, oj.Family))
    return family


def bathtub(t, early, decay, late):
    return early * jnp.exp(-decay * t) + late * t


# Families that nothing else in the project uses, each as the literature gives it.
# fmt: off
def weibull_extension(t, lam, alpha, beta): return lam * alpha * jnp.expm1((t / alpha) ** beta)
def gamma_gompertz(t, b, s, beta): return s * jnp.log1p(jnp.expm1(b * t) / beta)
def exponential_poisson(t, lam, beta): return -jnp.log(jnp.expm1(lam * jnp.exp(-beta * t)) / jnp.expm1(lam))  # noqa: E501
def benini(t, a, b, scale): return a * jnp.log1p(t / scale) + b * jnp.log1p(t / scale) ** 2
def dhillon(t, lam, beta): return jnp.log1p(lam * t) ** (beta + 1)
def weibull_lomax(t, a, b, scale): return a * (jnp.sqrt(1 + t / scale) - 1) ** b
def kumaraswamy_exponential(t, a, b, lam): return 1 - (1 - (1 - jnp.exp(-lam * t)) ** a) ** b
def exponentiated_gamma(t, shape, rate, power): return gammainc(shape, rate * t) ** power
def lognormal_with_background(t, rate, mu: oj.Real, sigma): return jnp.exp(-rate * t) * ndtr((mu - jnp.log(t)) / sigma)  # noqa: E501
def perks(t, a, b: oj.Real, c): return a * jnp.exp(b * t) / (1 + c * jnp.exp(b * t))
def gamma_shaped_hazard(t, rate, power, decay: oj.Real): return rate * t**power * jnp.exp(-decay * t)  # noqa: E501
def log_quadratic_hazard(t, a: oj.Real, b: oj.Real, c: oj.Real): return jnp.exp(a + b * t + c * t**2)  # noqa: E501
# fmt: on
_FURTHER = {
    "cumulative_hazard": (
        *(weibull_extension, gamma_gompertz, exponential_poisson, benini, dhillon, weibull_lomax),
    ),
    "cdf": (kumaraswamy_exponential, exponentiated_gamma),
    "survival": (lognormal_with_background,),
    "hazard": (perks, gamma_shaped_hazard, log_quadratic_hazard),
}


def population():
    members = {
        family.name: Member("catalogue", lambda family=family: family) for family in _catalogue()
    }
    members["weibull+covariates"] = Member("catalogue", lambda: F.weibull, {"ph": FORMULA})
    for path in sorted((ROOT / "families").glob("*.py")):
        members[path.stem] = Member("gallery", functools.partial(_in_file, path))
    members["bathtub"] = Member("gallery", functools.partial(oj.family, bathtub, given="hazard"))
    for given, functions in _FURTHER.items():
        for function in functions:
            members[function.__name__] = Member(
                "further", functools.partial(oj.family, function, given=given)
            )
    return members


def cohort(name, folder=DATA):
    """A real cohort's table, with times in years."""
    if name == "rotterdam":
        table = pd.read_csv(folder / "external" / "rotterdam_node_positive.csv").query(
            "hormon == 0"
        )
    else:
        table = pd.read_csv(folder / name / "control.csv")
    return table.assign(time=np.asarray(table["time"]) / 365.25)
