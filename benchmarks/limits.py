"""Generated families beside the simpler ones that they contain, on resampled real cohorts.

python benchmarks/limits.py [--resamples N] [--runs N] [FAMILY ...]

Each family is a transform from the literature of a baseline, written as it is printed and with no
care for rounding. It contains some catalogue families, as special cases or as limits, so it can fit
no worse than the best of them. The table counts the fits that fail and those that end lower. With
--runs, it also simulates from the fit to each whole cohort, and counts the runs that fail.
"""

import argparse
import functools
import inspect
import warnings

import jax.numpy as jnp
import numpy as np
from common import print_table
from jax.scipy.special import ndtr
from population_families import cohort

import oslrjax as oj

COHORTS = ("rotterdam", "colon", "veteran")
# A fit that is lower than a family that it contains by more than this has missed it.
TOLERANCE = 0.01

# Each baseline's cumulative hazard, by its name in the catalogue.
BASELINES = {
    "exponential": lambda t, rate: rate * t,
    "weibull": lambda t, shape, scale: (t / scale) ** shape,
    "loglogistic": lambda t, shape, scale: jnp.log(1 + (t / scale) ** shape),
    "lognormal": lambda t, median, sigma: -jnp.log(1 - ndtr(jnp.log(t / median) / sigma)),
    "gompertz": lambda t, rate, growth: rate / growth * (jnp.exp(growth * t) - 1),
}
# Each transform's survival function, from the baseline's cumulative hazard H.
TRANSFORMS = {
    "marshall_olkin": lambda H, a: a * jnp.exp(-H) / (1 - (1 - a) * jnp.exp(-H)),
    "exponentiated": lambda H, a: 1 - (1 - jnp.exp(-H)) ** a,
    "kumaraswamy": lambda H, a, b: (1 - (1 - jnp.exp(-H)) ** a) ** b,
    "gamma_frailty": lambda H, v: (1 + v * H) ** (-1 / v),
    "inverse_gaussian_frailty": lambda H, v: jnp.exp((1 - jnp.sqrt(1 + 2 * v * H)) / v),
    "power": lambda H, p: jnp.exp(1 - (1 + H) ** p),
    "poisson": lambda H, m: (jnp.exp(m * jnp.exp(-H)) - 1) / (jnp.exp(m) - 1),
}
# The limits that are not the baseline itself.
OTHER_LIMITS = {
    "marshall_olkin_weibull": ["loglogistic"],
    "kumaraswamy_exponential": ["weibull"],
    "kumaraswamy_loglogistic": ["weibull"],
    "kumaraswamy_gompertz": ["weibull"],
    "gamma_frailty_weibull": ["loglogistic"],
    "poisson_loglogistic": ["weibull"],
}
NAMES = [f"{transform}_{baseline}" for transform in TRANSFORMS for baseline in BASELINES]


@functools.cache
def generate(name):
    """The family of this name, and the catalogue's families that it contains."""
    transform_name, baseline_name = name.rsplit("_", 1)
    transform, baseline = TRANSFORMS[transform_name], BASELINES[baseline_name]
    time, *inner = inspect.signature(baseline).parameters.values()
    _, *outer = inspect.signature(transform).parameters.values()

    def survival(t, **params):
        cumulative = baseline(t, *(params[parameter.name] for parameter in inner))
        return transform(cumulative, *(params[parameter.name] for parameter in outer))

    survival.__name__, survival.__signature__ = name, inspect.Signature([time, *inner, *outer])
    # This Gompertz hazard can only grow, so it contains the exponential and not the catalogue's.
    limits = [baseline_name.replace("gompertz", "exponential"), *OTHER_LIMITS.get(name, [])]
    return oj.family(survival, given="survival"), [getattr(oj.families, limit) for limit in limits]


def resample(name, seed, size=200):
    """The times and events of up to `size` patients of a real cohort, drawn with replacement."""
    table = cohort(name)
    drawn = table.sample(min(size, len(table)), replace=True, random_state=seed)
    return drawn["time"].to_numpy(), drawn["event"].to_numpy()


def shortfall(name, time, event):
    """How far the family's fit is below the best that it contains; NaN if it gives no test."""
    family, limits = generate(name)
    try:
        fit = oj.fit(family, time, event)
        oj.oslr_test(fit, time, event, method="asymptotic")
    except (oj.InputError, oj.ConvergenceError):
        return np.nan
    return max(oj.fit(limit, time, event).loglik for limit in limits) - fit.loglik


def failed_runs(family, runs):
    """For each whole cohort, how many runs fail in a study whose truth is the fit to it."""
    for name in COHORTS:
        table = cohort(name)
        try:
            truth = oj.fit(family, table["time"], table["event"])
            scenario = oj.Scenario(
                control=truth, n_control=200, n_trial=100, accrual=2, follow_up=3
            )
            result = oj.simulate(scenario, runs=runs, procedures=["corrected_wu"])
            yield int(result.rates()["failed"].max())
        except (oj.InputError, oj.ConvergenceError):
            yield "no study"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="FAMILY", help=", ".join(NAMES))
    parser.add_argument("--resamples", type=int, default=20, help="of each cohort")
    parser.add_argument("--runs", type=int, default=0, help="of each simulation")
    options = parser.parse_args()
    warnings.simplefilter("ignore", oj.OslrWarning)
    samples = [resample(name, seed) for name in COHORTS for seed in range(options.resamples)]

    def row(name):
        gaps = np.array([shortfall(name, *sample) for sample in samples])
        cells = [f"`{name}`", len(gaps), np.isnan(gaps).sum(), (gaps > TOLERANCE).sum()]
        if options.runs:
            cells.append(", ".join(map(str, failed_runs(generate(name)[0], options.runs))))
        return cells

    header = ["family", "fits", "failed", "lower"]
    if options.runs:
        header.append(f"failed in {options.runs} runs")
    print_table(header, map(row, options.names or NAMES))


if __name__ == "__main__":
    main()
