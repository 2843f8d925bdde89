"""Fit seeded, simulated cohorts with default settings, beside lifelines.

    python benchmarks/robustness.py [--cohorts 1020] [--first 0] [--no-lifelines] [--verbose]

Each fit is judged against a multi-start SciPy optimum of a likelihood written here, found with the
times divided by their typical size. docs/validation.md has the results.
"""

import argparse
import warnings
from collections import Counter, defaultdict

import numpy as np
from scipy import optimize, special, stats

import oslrjax as oj

TOLERANCE = 1e-4
LIFELINES = {
    "weibull": "WeibullFitter",
    "lognormal": "LogNormalFitter",
    "loglogistic": "LogLogisticFitter",
    "gengamma": "GeneralizedGammaFitter",
}


# Each gives log f and log S from unconstrained parameters.
def weibull(t, location, log_spread):
    z = (np.log(t) - location) / np.exp(log_spread)
    return z - np.exp(z) - log_spread - np.log(t), -np.exp(z)


def lognormal(t, location, log_spread):
    z = (np.log(t) - location) / np.exp(log_spread)
    return -(z**2) / 2 - np.log(np.sqrt(2 * np.pi) * t) - log_spread, special.log_ndtr(-z)


def loglogistic(t, location, log_spread):
    z = (np.log(t) - location) / np.exp(log_spread)
    return z - 2 * np.logaddexp(0, z) - log_spread - np.log(t), -np.logaddexp(0, z)


def gompertz(t, log_rate, shape):
    cumulative = np.exp(log_rate) * t * special.exprel(shape * t)
    return log_rate + shape * t - cumulative, -cumulative


def gamma(t, log_mean, log_shape):
    shape = np.exp(log_shape)
    x = t * shape / np.exp(log_mean)
    log_density = shape * np.log(x) - x - special.gammaln(shape) - np.log(t)
    return log_density, np.log(special.gammaincc(shape, x))


def gengamma(t, location, log_spread, q):
    if abs(q) < 1e-3:
        # Rounding swamps the formula here, so interpolate across Q = 0.
        below, above = (np.array(gengamma(t, location, log_spread, end)) for end in (-1e-3, 1e-3))
        return below + (above - below) * (q + 1e-3) / 2e-3
    shape = q**-2
    log_x = q * (np.log(t) - location) / np.exp(log_spread) + np.log(shape)
    log_density = shape * log_x - np.exp(log_x) - special.gammaln(shape) + np.log(abs(q) / t)
    tail = (special.gammaincc if q > 0 else special.gammainc)(shape, np.exp(log_x))
    # Where x underflows, the lower tail is x^shape / Γ(shape + 1).
    lower = shape * log_x - special.gammaln(shape + 1)
    tail = np.where(log_x < -600, -np.expm1(lower) if q > 0 else np.exp(lower), tail)
    return log_density - log_spread, np.log(tail)


FORMULAS = (weibull, lognormal, loglogistic, gompertz, gamma, gengamma)


def simulated_cohort(seed):
    """Times and events. The truth is drawn apart from the fitted family, which is often wrong."""
    random = np.random.default_rng(seed)
    size = round(np.exp(random.uniform(np.log(10), np.log(5000))))
    shape = np.exp(random.uniform(np.log(0.4), np.log(5)))
    truths = (stats.weibull_min, stats.lognorm, stats.fisk, stats.gamma, stats.gompertz)
    truth = truths[random.integers(len(truths))]
    time = truth.rvs(1 / shape if truth is stats.lognorm else shape, size=size, random_state=random)
    # Follow-up is stretched until the wanted share is censored.
    follow_up = random.uniform(random.choice([0.05, 0.5, 1.0]), 1, size)
    events = size - int(random.uniform(0, 0.9) * size)
    stretch = np.sort(time / follow_up)[events - 1] * (1 + 1e-3 * random.random())
    event = time <= stretch * follow_up
    return np.minimum(time, stretch * follow_up) * 10 ** random.uniform(-6, 8), event


def reference(formula, time, event):
    """The highest log-likelihood that SciPy finds, and whether it is a finite, isolated optimum."""
    unit = np.exp(np.log(time[event]).mean())
    t = time / unit

    def loss(x):
        value = formula(t[event], *x)[0].sum() + formula(t[~event], *x)[1].sum()
        return -value if np.isfinite(value) else np.inf

    def descend(start, precision):
        simplex = np.vstack([start, start + 0.3 * np.eye(len(start))])
        options = {"xatol": precision, "fatol": precision / 100, "initial_simplex": simplex}
        return optimize.minimize(loss, start, method="Nelder-Mead", options=options)

    log_mean = np.log(t.sum() / event.sum())
    starts = [[0.0, 0.0], [log_mean, -1.0], [-log_mean, 0.0], [log_mean, 1.0]]
    if formula is gengamma:
        starts = [[log_mean / 2, 0.0, q] for q in (-3.0, -1.0, 0.3, 1.0, 3.0)]
    rough = min((descend(np.array(start), 1e-2) for start in starts), key=lambda result: result.fun)
    best = descend(descend(rough.x, 1e-5).x, 1e-7)
    steps = 1e-3 * np.eye(len(best.x))
    hessian = [
        [
            sum(i * j * loss(best.x + i * a + j * b) for i in (1, -1) for j in (1, -1)) / 4e-6
            for a in steps
        ]
        for b in steps
    ]
    # The spread running to 0, or Q to infinity, is a limit and not an optimum.
    inside = formula is gompertz or np.abs(best.x[1:]).max() < 15
    finite = inside and np.isfinite(hessian).all() and np.linalg.eigvalsh(hessian).min() > 1e-4
    return -best.fun - event.sum() * np.log(unit), bool(finite)


def lifelines_loglik(name, time, event):
    """NaN if lifelines raises an error."""
    import lifelines

    try:
        return getattr(lifelines, LIFELINES[name])().fit(time, event).log_likelihood_
    except Exception:
        return np.nan


def judge(seed, with_lifelines):
    formula = FORMULAS[seed % len(FORMULAS)]
    name, (time, event) = formula.__name__, simulated_cohort(seed)
    best, finite = reference(formula, time, event)
    fit = oj.fit(getattr(oj.families, name), time, event)
    reached = fit.converged and abs(fit.loglik - best) < TOLERANCE
    # Without a finite optimum, a fit must fail or carry a note, unless it is as high as SciPy's.
    silent = fit.converged and not fit.notes and fit.loglik < best - TOLERANCE
    counts = {
        "cohorts": 1,
        "finite optimum": finite,
        "reached": finite and reached,
        "wrongly converged": (fit.converged and not reached) if finite else silent,
    }
    if with_lifelines and name in LIFELINES:
        theirs = lifelines_loglik(name, time, event)
        counts["lifelines reached"] = finite and abs(theirs - best) < TOLERANCE
        counts["lifelines within 0.01"] = finite and abs(theirs - best) < 0.01
    detail = f"seed {seed}, {name}, {event.sum()}/{len(time)} events: {best:.5f} {fit.loglik:.5f}"
    return name, counts, f"{detail} finite={finite} {' '.join(fit.notes):.80}"


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--cohorts", type=int, default=1020)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--no-lifelines", action="store_true")
    parser.add_argument("--verbose", action="store_true", help="list each miss")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    table, total = defaultdict(Counter), Counter()
    for seed in range(arguments.first, arguments.first + arguments.cohorts):
        name, counts, detail = judge(seed, not arguments.no_lifelines)
        for tally in (table[name], total):
            tally.update({column: int(value) for column, value in counts.items()})
        missed = counts["wrongly converged"] or counts["finite optimum"] != counts["reached"]
        if arguments.verbose and missed:
            print(detail, flush=True)
    print("| family | " + " | ".join(total) + " |\n" + "|---" * (len(total) + 1) + "|")
    for name, tally in (*table.items(), ("all", total)):
        print(f"| {name} | " + " | ".join(str(tally.get(column, "-")) for column in total) + " |")


if __name__ == "__main__":
    main()
