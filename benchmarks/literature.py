"""Families from the literature, outside the catalogue, against an independent fit on real cohorts.

python benchmarks/literature.py [FAMILY...]

Each is written as it is usually printed, mostly as a distribution function F and with no care for
rounding. The judge evaluates the same formula with NumPy and SciPy, takes every derivative by
differences, and searches from many starts.
"""

import functools
import inspect
import re
import sys
import types
import warnings

import jax.numpy as jnp
import jax.scipy.special
import numpy as np
import scipy.special
from common import print_table
from lifelines import datasets
from scipy.optimize import minimize

import oslrjax as oj
from oslrjax import Real, Unit

FAMILIES = {}
_ELEMENTARY = ("exp", "log", "sqrt", "arctan", "sin", "sinh", "arcsinh", "tanh", "sign", "pi")
_SPECIAL = ("erf", "ndtr", "gammainc", "betainc")


def library(elementary, special):
    names = {name: getattr(elementary, name) for name in _ELEMENTARY}
    return types.SimpleNamespace(**names, **{name: getattr(special, name) for name in _SPECIAL})


JAX, NUMPY = library(jnp, jax.scipy.special), library(np, scipy.special)


def printed_as(to_cumulative_hazard):
    def register(formula):
        @functools.wraps(formula)
        def cumulative_hazard(m, t, **params):
            return to_cumulative_hazard(m, formula(m, t, **params))

        FAMILIES[formula.__name__] = cumulative_hazard

    return register


cdf = printed_as(lambda m, F: -m.log(1 - F))
survival = printed_as(lambda m, S: -m.log(S))
cumulative = printed_as(lambda m, H: H)


# fmt: off
@cdf
def exponentiated_exponential(m, t, alpha, lam): return (1 - m.exp(-lam * t)) ** alpha
@cdf
def generalised_rayleigh(m, t, alpha, lam): return (1 - m.exp(-(lam * t) ** 2)) ** alpha
@cdf
def frechet(m, t, alpha, s): return m.exp(-(t / s) ** -alpha)
@cdf
def dagum(m, t, a, b, p): return (1 + (t / b) ** -a) ** -p
@cdf
def inverse_lomax(m, t, alpha, beta): return (1 + beta / t) ** -alpha
@survival
def paralogistic(m, t, a, b): return (1 + (t / b) ** a) ** -a
@cdf
def lindley(m, t, theta): return 1 - (1 + theta + theta * t) / (1 + theta) * m.exp(-theta * t)
@cdf
def power_lindley(m, t, a, b): return 1 - (1 + b * t**a / (b + 1)) * m.exp(-b * t**a)
@survival
def xgamma(m, t, h): return (1 + h + h * t + h**2 * t**2 / 2) / (1 + h) * m.exp(-h * t)
@cdf
def chen(m, t, lam, beta): return 1 - m.exp(lam * (1 - m.exp(t**beta)))
@survival
def exponential_power(m, t, a, b): return m.exp(1 - m.exp((t / a) ** b))
@cdf
def nadarajah_haghighi(m, t, alpha, lam): return 1 - m.exp(1 - (1 + lam * t) ** alpha)
@cdf
def flexible_weibull(m, t, alpha, beta): return 1 - m.exp(-m.exp(alpha * t - beta / t))
@cumulative
def modified_weibull(m, t, a, b, lam: Real): return a * t**b * m.exp(lam * t)
@cumulative
def linear_failure_rate(m, t, a, b): return a * t + b * t**2 / 2
@survival
def hjorth(m, t, delta, theta, b): return m.exp(-delta * t**2 / 2) / (1 + b * t) ** (theta / b)
@survival
def marshall_olkin_weibull(m, t, alpha, lam, beta):
    return alpha * m.exp(-(lam * t) ** beta) / (1 - (1 - alpha) * m.exp(-(lam * t) ** beta))
@cdf
def exponential_geometric(m, t, beta, p: Unit):
    return (1 - m.exp(-beta * t)) / (1 - p * m.exp(-beta * t))
@cdf
def odd_weibull(m, t, alpha, beta, theta):
    return 1 - (1 + (m.exp((t / theta) ** alpha) - 1) ** beta) ** -1
@cdf
def logistic_exponential(m, t, kappa, lam): return 1 - 1 / (1 + (m.exp(lam * t) - 1) ** kappa)
@cdf
def alpha_power_exponential(m, t, alpha, lam):
    return (alpha ** (1 - m.exp(-lam * t)) - 1) / (alpha - 1)
@cdf
def shifted_gompertz(m, t, b, eta): return (1 - m.exp(-b * t)) * m.exp(-eta * m.exp(-b * t))
@cdf
def half_logistic(m, t, s): return (1 - m.exp(-t / s)) / (1 + m.exp(-t / s))
@cdf
def sine_weibull(m, t, k, s): return m.sin(m.pi / 2 * (1 - m.exp(-(t / s) ** k)))
@cdf
def log_cauchy(m, t, mu: Real, sigma): return m.arctan((m.log(t) - mu) / sigma) / m.pi + 0.5
@cdf
def log_hyperbolic_secant(m, t, k, s): return 2 / m.pi * m.arctan((t / s) ** k)
@survival
def tanh_power(m, t, a, b): return 1 - m.tanh(a * t**b)
@cdf
def generalised_half_normal(m, t, alpha, theta): return 2 * m.ndtr((t / theta) ** alpha) - 1
@cdf
def levy(m, t, c): return 1 - m.erf(m.sqrt(c / (2 * t)))
@cdf
def maxwell(m, t, a):
    return m.erf(t / (m.sqrt(2) * a)) - m.sqrt(2 / m.pi) * t * m.exp(-t**2 / (2 * a**2)) / a
@survival
def power_lognormal(m, t, mu: Real, sigma, p): return m.ndtr(-(m.log(t) - mu) / sigma) ** p
@cdf
def log_sinh_arcsinh(m, t, mu: Real, sigma, skew: Real):
    return 0.5 * (1 + m.erf(m.sinh(m.arcsinh((m.log(t) - mu) / sigma) - skew) / m.sqrt(2)))
@cdf
def nakagami(m, t, shape, spread): return m.gammainc(shape, shape * t**2 / spread)
@survival
def inverse_gamma(m, t, alpha, beta): return m.gammainc(alpha, beta / t)
@cdf
def beta_prime(m, t, a, b): return m.betainc(a, b, t / (1 + t))
@survival
def promotion_time_cure(m, t, theta, k, s): return m.exp(-theta * (1 - (1 + (t / s) ** k) ** -1))
# fmt: on


@functools.cache
def cohorts():
    """Controls and trial, in years, from tables that lifelines ships."""

    def split(table, time, event, per_year, trial):
        parts = (table[~trial], table[trial])
        return [(part[time].to_numpy() / per_year, part[event].to_numpy() == 1) for part in parts]

    lung, breast, larynx = datasets.load_lung(), datasets.load_gbsg2(), datasets.load_larynx()
    return {
        "lung": split(lung, "time", "status", 365.25, lung["sex"] == 2),
        "breast": split(breast, "time", "cens", 365.25, breast["horTh"] == "yes"),
        "larynx": split(larynx, "time", "death", 1, larynx["Stage_II"] == 1),
    }


def declared(name):
    function = functools.partial(FAMILIES[name], JAX)
    function.__signature__ = inspect.signature(functools.partial(FAMILIES[name].__wrapped__, JAX))
    return oj.family(function, name=name)


def _slopes(function, at, step):
    """Fourth-order central differences, with the parameters along the first axis."""
    rises = (
        8 * (function(at + move) - function(at - move))
        - (function(at + 2 * move) - function(at - 2 * move))
        for move in step * np.eye(len(at))
    )
    return np.array(list(rises)) / (12 * step)


def independent_fit(name, control, trial, starts=12):
    """The log-likelihood, and V2, which is NaN unless the maximum is a regular one."""
    signature = list(inspect.signature(FAMILIES[name]).parameters.values())[2:]
    links = [{Real: float, Unit: scipy.special.expit}.get(p.annotation, np.exp) for p in signature]
    time, event = control

    def cumulative_hazard(u, t):
        values = {p.name: link(x) for p, link, x in zip(signature, links, u, strict=True)}
        return FAMILIES[name](NUMPY, t, **values)

    def loglik(u):
        a, b, c, d = cumulative_hazard(u, time[event] * np.exp([[-2e-3], [-1e-3], [1e-3], [2e-3]]))
        hazard = (8 * (c - b) - (d - a)) / 12e-3 / time[event]
        value = np.log(hazard).sum() - cumulative_hazard(u, time).sum()
        # Beyond this, the formula as printed is mostly rounding error.
        return value if np.isfinite(value) and np.abs(u).max() < 12 else -1e9

    options = {"xatol": 1e-6, "fatol": 1e-9, "maxfev": 1500}
    with np.errstate(all="ignore"):
        guesses = np.random.default_rng(0).normal(0, 1.5, (40 * starts, len(signature)))
        guesses = sorted(guesses, key=loglik, reverse=True)[: 4 * starts : 4]
        ends = [
            minimize(lambda u: -loglik(u), x, method="Nelder-Mead", options=options)
            for x in guesses
        ]
        best = min(ends, key=lambda end: end.fun)
        information = -_slopes(lambda u: _slopes(loglik, u, 2e-3), best.x, 2e-3)
        gradient = _slopes(lambda u: cumulative_hazard(u, trial[0]).sum(), best.x, 1e-3)
    if np.abs(best.x).max() > 10 or not np.linalg.eigvalsh(information)[0] > 1e-3:
        return -best.fun, np.nan
    return -best.fun, gradient @ np.linalg.solve(information, gradient) / len(trial[0])


def compare(family, control, trial):
    """Our log-likelihood less the judge's, V2's relative difference, and our fit."""
    loglik, v2 = independent_fit(family.name, control, trial)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", oj.OslrWarning)
        fit = oj.fit(family, *control)
        ours = oj.oslr_test(fit, *trial, w=0.5).v2 if fit.converged and np.isfinite(v2) else np.inf
    return fit.loglik - loglik, abs(ours / v2 - 1), fit


def main(names):
    rows, wrong = [], 0
    for name in names or FAMILIES:
        family, cells = declared(name), []
        for control, trial in cohorts().values():
            gap, error, fit = compare(family, control, trial)
            ours, notes = fit.loglik, fit.notes
            # With no regular maximum, a note must say so, and the fit or the note must get as high.
            cited = re.findall(r"rose to (-[\d.]*\d)", " ".join(notes))
            told = notes and max([ours, *map(float, cited)]) > ours - gap - 1e-3
            right = told if np.isnan(error) else abs(gap) < 1e-5 and error < 1e-3
            wrong += not right
            limit = "a local maximum, noted" if cited else "at a limit, noted"
            computed = limit if np.isnan(error) else f"{abs(gap):.0e}, {error:.0e}"
            cells.append(computed if right else f"WRONG {gap:.2g}, {error:.2g}, {notes}")
        rows.append([name, *cells])
        print(*rows[-1], sep=" | ", file=sys.stderr, flush=True)
    print_table(["gaps in log-likelihood and V2", *cohorts()], rows)
    return wrong


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
