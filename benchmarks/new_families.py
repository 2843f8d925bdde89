"""Families that nothing else in the project uses: do they fit and simulate as they are printed?

python benchmarks/new_families.py [--runs N] [FAMILY ...]

Each is fitted to three real cohorts, and each fit is the truth of a study with 200 controls and 100
trial patients. The table counts the runs that give no test.
"""

import argparse
import warnings

import jax.numpy as jnp
from common import print_table
from jax.scipy.special import ndtr
from limits import COHORTS, failed_runs

import oslrjax as oj

FAMILIES = {}


def given(form):
    """Register a function that gives a family's distribution or survival function."""

    def register(function):
        FAMILIES[function.__name__] = function, form

    return register


@given("cdf")
def transmuted_weibull(t, shape, scale, skew: oj.Between(-1, 1)):
    weibull = 1 - jnp.exp(-((t / scale) ** shape))
    return (1 + skew) * weibull - skew * weibull**2


@given("survival")
def exponential_logarithmic(t, p: oj.Unit, rate):
    return jnp.log(1 - (1 - p) * jnp.exp(-rate * t)) / jnp.log(p)


@given("cdf")
def exponentiated_nadarajah_haghighi(t, a, b, rate):
    return (1 - jnp.exp(1 - (1 + rate * t) ** a)) ** b


@given("cdf")
def odd_loglogistic_lognormal(t, mu: oj.Real, sigma, a):
    lognormal = ndtr((jnp.log(t) - mu) / sigma)
    return lognormal**a / (lognormal**a + (1 - lognormal) ** a)


@given("cdf")
def topp_leone_lomax(t, a, b, scale):
    return (1 - (1 + t / scale) ** (-2 * a)) ** b


@given("cdf")
def alpha_power_weibull(t, alpha, shape, rate):
    return (alpha ** (1 - jnp.exp(-rate * t**shape)) - 1) / (alpha - 1)


@given("cdf")
def generalised_modified_weibull(t, a, b, shape, growth):
    return (1 - jnp.exp(-a * t**shape * jnp.exp(growth * t))) ** b


@given("survival")
def power_variance_frailty_weibull(t, shape, scale, variance, a: oj.Unit):
    weibull = (t / scale) ** shape
    return jnp.exp(-(1 - a) / (a * variance) * ((1 + variance * weibull / (1 - a)) ** a - 1))


@given("survival")
def exponentiated_frechet(t, a, shape, scale):
    return (1 - jnp.exp(-((scale / t) ** shape))) ** a


@given("survival")
def negative_binomial_cure(t, mean, dispersion, shape, scale):
    return (1 + dispersion * mean * (1 - jnp.exp(-((t / scale) ** shape)))) ** (-1 / dispersion)


@given("survival")
def marshall_olkin_lomax(t, alpha, shape, scale):
    return alpha / ((1 + t / scale) ** shape - (1 - alpha))


@given("survival")
def power_muth(t, shape, scale):
    return jnp.exp((t / scale) ** shape - (jnp.exp((t / scale) ** shape) - 1))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="FAMILY", help=", ".join(FAMILIES))
    parser.add_argument("--runs", type=int, default=1000, help="of each simulation")
    options = parser.parse_args()
    warnings.simplefilter("ignore", oj.OslrWarning)

    def row(name):
        function, form = FAMILIES[name]
        return [f"`{name}`", *failed_runs(oj.family(function, given=form), options.runs)]

    print_table([f"failed in {options.runs} runs", *COHORTS], map(row, options.names or FAMILIES))


if __name__ == "__main__":
    main()
