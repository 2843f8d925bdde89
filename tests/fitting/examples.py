"""Cohorts and plain declarations that several test modules share, so that each compiles once."""

import functools
import runpy
import warnings

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaincc
from jax.scipy.stats import norm
from lifelines import datasets
from support import ROOT

import oslrjax as oj

LUNG = datasets.load_lung()
TIME, EVENT = LUNG["time"].to_numpy(float), LUNG["status"].to_numpy()
GALLERY = sorted(path.stem for path in (ROOT / "families").glob("*.py"))


@functools.cache
def gallery(name):
    names = runpy.run_path(str(ROOT / "families" / f"{name}.py")).values()
    (family,) = [value for value in names if isinstance(value, oj.Family)]
    return family


def quiet_fit(*args, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", oj.OslrWarning)
        return oj.fit(*args, **options)


def censored(time, end):
    return np.minimum(time, end), time <= end


@oj.family
def weibull(t, shape, scale):
    return (t / scale) ** shape


@oj.family
def lognormal(t, meanlog: oj.Real, sdlog):
    return -jnp.log(1 - norm.cdf((jnp.log(t) - meanlog) / sdlog))


@oj.family
def loglogistic(t, shape, scale):
    return -jnp.log(1 / (1 + (t / scale) ** shape))


@oj.family
def gompertz(t, shape: oj.Real, rate):
    return rate * jnp.expm1(shape * t) / shape


@oj.family
def gamma(t, shape, rate):
    return -jnp.log(gammaincc(shape, rate * t))


PLAIN = {family.name: family for family in (weibull, lognormal, loglogistic, gompertz, gamma)}
