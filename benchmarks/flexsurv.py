"""Simulation speed beside a loop of R's flexsurv that fits the same family.

python benchmarks/flexsurv.py [--sizes N,N] [--seeds N] [--seconds S] [FAMILY ...]

The truth is each family's own fit to the Rotterdam controls, and a trial has half as many patients
as there are controls. R fits cohorts from that truth and evaluates the fitted cumulative hazard,
and does no more. We draw, fit and make the seven default tests, with the code already compiled.
Speed is R's time for a run over ours, and the table has the worst over the seeds for each size.
R uses one core, so speed is given both by the clock and by CPU time.
"""

import argparse
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from common import print_table, run_r
from population_families import cohort, population

import oslrjax as oj

ACCRUAL, FOLLOW_UP = 2, 3
# By the name in the population, the R expression that fits the family to the data frame `d`.
FITS = {
    "exponential": 'named("exp")',
    "weibull": 'named("weibull")',
    "lognormal": 'named("lnorm")',
    "loglogistic": 'named("llogis")',
    "gompertz": 'named("gompertz")',
    "gamma": 'named("gamma")',
    "gengamma": 'named("gengamma")',
    "genf": 'named("genf")',
    "spline_hazard_3": "flexsurvspline(Surv(time, event) ~ 1, data = d, k = 3)",
    "gompertz_makeham": 'custom("makeham", c(a = 0.05, b = 0.1, c = 0.05), makeham)',
    "mixture(weibull,weibull)": 'custom("mix", c(o = 1, a = 2, b = 2, c = 1, e = 10), mixture)',
}
R_FAMILIES = """
suppressMessages(library(flexsurv))
named <- function(name) flexsurvreg(Surv(time, event) ~ 1, data = d, dist = name)
custom <- function(name, inits, functions) {
  logs <- rep(list(log), length(inits)); exps <- rep(list(exp), length(inits))
  family <- list(name = name, pars = names(inits), location = names(inits)[1],
                 transforms = logs, inv.transforms = exps)
  flexsurvreg(Surv(time, event) ~ 1, data = d, dist = family, inits = inits, dfns = functions)
}
makeham <- list(h = function(x, a, b, c) c + a * exp(b * x),
                H = function(x, a, b, c) c * x + a / b * expm1(b * x))
mixture <- list(
  d = function(x, o, a, b, c, e, log = FALSE) {
    density <- (o * dweibull(x, a, b) + dweibull(x, c, e)) / (1 + o)
    if (log) log(density) else density
  },
  p = function(q, o, a, b, c, e, ...) (o * pweibull(q, a, b) + pweibull(q, c, e)) / (1 + o))
"""
R_LOOP = """
one <- function(cohort) {{
  d <<- cohort
  tryCatch(suppressWarnings({{
    fit <- {fit}
    is.finite(sum(do.call(fit$dfns$H, c(list(d$time), as.list(fit$res[, "est"]), fit$aux))))
  }}), error = function(error) FALSE)
}}
table <- read.csv("{path}"); cohorts <- split(table, table$run)
invisible(one(cohorts[[1]]))
spent <- system.time(fitted <- sapply(cohorts, one))
cat((spent[1] + spent[2]) / length(cohorts), mean(!fitted))
"""


def time_flexsurv(name, truth, size, runs=20):
    """R's CPU seconds for a run, and the share of its runs that gave no fit."""
    censoring = np.random.default_rng(0).uniform(FOLLOW_UP, FOLLOW_UP + ACCRUAL, runs * size)
    event_time = truth.sample(runs * size, seed=0)
    columns = {
        "run": np.repeat(np.arange(runs), size),
        "time": np.minimum(event_time, censoring),
        "event": (event_time <= censoring).astype(int),
    }
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "cohorts.csv"
        pd.DataFrame(columns).to_csv(path, index=False)
        return run_r(R_FAMILIES + R_LOOP.format(fit=FITS[name], path=path.as_posix()))


def time_ours(family, truth, size, seeds, seconds):
    """The worst of the seeds in seconds for a run by the clock and by CPU, and the share failed."""
    scenario = oj.Scenario(
        control=truth, n_control=size, n_trial=size // 2, accrual=ACCRUAL, follow_up=FOLLOW_UP
    )

    def measure(runs, seed):
        wall, cpu = time.perf_counter(), time.process_time()
        failed = oj.simulate(scenario, family, runs=runs, seed=seed).rates()["failed"].max()
        return np.array([time.perf_counter() - wall, time.process_time() - cpu, failed]) / runs

    measure(64, 0)
    runs = int(np.clip(seconds / measure(64, 0)[0], 512, 8192))
    measure(runs, 0)  # A longer study can reach a step that still has to be compiled.
    results = np.array([measure(runs, seed) for seed in range(1, seeds + 1)])
    return results[:, 0].max(), results[:, 1].max(), results[:, 2].mean()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="FAMILY", help=", ".join(FITS))
    parser.add_argument("--sizes", default="52,200", help="numbers of controls")
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--seconds", type=float, default=1, help="for each seed")
    options = parser.parse_args()
    warnings.simplefilter("ignore", oj.OslrWarning)
    members, table = population(), cohort("rotterdam")

    def rows():
        for name in options.names or FITS:
            family = members[name].family()
            truth = oj.fit(family, table["time"], table["event"])
            for size in map(int, options.sizes.split(",")):
                peer, peer_failed = time_flexsurv(name, truth, size)
                wall, cpu, failed = time_ours(family, truth, size, options.seeds, options.seconds)
                speeds = f"{peer / wall:.3g}", f"{peer / cpu:.3g}"
                failures = f"{100 * failed:.1f}, {100 * peer_failed:.0f}"
                yield f"`{name}`", size, f"{1e3 * peer:.1f}", *speeds, failures

    header = ["family", "controls", "R's ms a run", "speed", "by CPU", "% failed, and in R"]
    print_table(header, rows())


if __name__ == "__main__":
    main()
