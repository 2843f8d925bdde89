"""Simulation speed on and off the Weibull's path, beside R's survreg loop in the same run.

python benchmarks/speed.py [--device gpu] [--runs N] [--agreement RUNS] [ROW ...]

Each row runs in a process of its own, so that its compile time is its own. With --agreement, each
row's first runs are also analysed one at a time by oj.fit and oj.oslr_test.
"""

import argparse
import json
import math
import runpy
import subprocess
import sys
import time
import warnings

import jax
import jax.numpy as jnp
import numpy as np
from common import ROOT, print_table
from jax.scipy.special import gammaincc
from replicate import survreg

import oslrjax as oj
from oslrjax._simulation.job import make_job

F = oj.families
EXPONENTIAL = F.weibull.at(shape=1, scale=1 / math.log(2))
CURE = F.mixture_cure(F.weibull)
CURED = CURE.at(cure=0.3, shape=1, scale=1 / math.log(2))
MAX_COMBO = ["fh(0,0)", "fh(1,0)", "fh(0,1)", "fh(1,1)"]


def own_gamma(t, shape, rate):
    return -jnp.log(gammaincc(shape, rate * t))


def own_cure(t, cure: oj.Unit, shape, scale):
    return -jnp.log(cure + (1 - cure) * jnp.exp(-((t / scale) ** shape)))


def burr():
    return runpy.run_path(str(ROOT / "families" / "burr_xii.py"))["burr_xii"]


# The title, a function that gives what is fitted, the truth and the two cohorts' sizes.
ROWS = {
    "weibull": ("Weibull", lambda: F.weibull, EXPONENTIAL, 400, 100),
    "lognormal": (
        "log-normal (true)",
        *(lambda: F.lognormal, F.lognormal.at(meanlog=0, sdlog=1), 400, 100),
    ),
    "gamma": ("gamma", lambda: F.gamma, EXPONENTIAL, 400, 100),
    "own-gamma": ("a user's gamma", lambda: oj.family(own_gamma), EXPONENTIAL, 400, 100),
    "gengamma": ("generalised gamma", lambda: F.gengamma, EXPONENTIAL, 400, 100),
    "gengamma-small": ("generalised gamma", lambda: F.gengamma, EXPONENTIAL, 50, 25),
    "cure": ("Weibull cure, 30% cured", lambda: CURE, CURED, 400, 100),
    "own-cure": ("a user's cure, 30% cured", lambda: oj.family(own_cure), CURED, 400, 100),
    "no-cure": ("Weibull cure, none cured", lambda: CURE, EXPONENTIAL, 100, 50),
    "burr": ("Burr XII", burr, EXPONENTIAL, 100, 50),
    "aic": ("AIC over `standard`", lambda: list(F.standard), EXPONENTIAL, 400, 100),
    "max-combo": ("Weibull, `max_combo`", lambda: F.weibull, EXPONENTIAL, 400, 100),
}


def study(row):
    _, family, truth, n_control, n_trial = ROWS[row]
    sizes = {"n_control": n_control, "n_trial": n_trial}
    return oj.Scenario(control=truth, accrual=2, follow_up=3, **sizes), family()


def one_at_a_time(scenario, family, runs, weight=None, seconds=math.inf):
    """Z and the log-likelihood of single analyses of a simulation's first runs; NaN if one fails.

    After `seconds`, no further run is begun.
    """
    with jax.enable_x64(True):
        cohorts = make_job(scenario, family, (), 0).draws()(np.arange(runs, dtype=np.uint64))
    columns = [np.asarray(x) for rows in cohorts for x in (rows.times.value, rows.event)]
    fit, results = oj.select if isinstance(family, list) else oj.fit, np.full((2, runs), np.nan)
    start = time.perf_counter()
    for run, data in enumerate(zip(*columns, strict=True)):
        if run > 1 and time.perf_counter() > start + seconds:
            return results[:, :run]
        try:
            fitted = fit(family, *data[:2])
            z = oj.oslr_test(fitted, *data[2:], method="asymptotic", weight=weight).statistic
            results[:, run] = z, getattr(fitted, "best", fitted).loglik
        except (oj.InputError, oj.ConvergenceError):
            continue
    return results


def agreeing(z, single):
    """How many runs have the same Z both ways, and how many fail each way."""
    same = np.isclose(z, single, rtol=0, atol=1e-3, equal_nan=True)
    return [int(x.sum()) for x in (same, np.isnan(z), np.isnan(single))]


def peer_timer():
    """Gives the seconds of a run of R's loop: the mean of now and of when it was last asked.

    The peer so runs on both sides of each row, as a shared machine changes its pace.
    """
    peers = [survreg(1, "cpu", 200)[0]]

    def timer():
        peers.append(survreg(1, "cpu", 200)[0])
        return np.mean(peers[-2:])

    return timer


def measure(row, device, runs, compared):
    """Seconds for each run, seconds to compile, the share that failed, and any agreement."""
    warnings.simplefilter("ignore", oj.OslrWarning)
    scenario, family = study(row)
    procedure = "max_combo" if row == "max-combo" else "corrected_wu"
    options = {"device": device, "procedures": [procedure] if row == "max-combo" else None}

    def timed(runs, **more):
        start = time.perf_counter()
        result = oj.simulate(scenario, family, runs=runs, **options, **more)
        return time.perf_counter() - start, result

    cold, (warm, result) = timed(runs)[0], timed(runs)
    # A call of a second or two is too noisy by itself.
    warm = np.median([warm, *(timed(runs)[0] for _ in range(2 * (warm < 2)))])
    results = [warm / runs, cold - warm, result.rates()["failed"].max() / runs]
    if compared:
        # The single analyses run on the CPU, so this also checks another device against it.
        z = timed(compared, keep_statistics=True)[1].statistics()[procedure].to_numpy()
        weight = MAX_COMBO if row == "max-combo" else None
        results += agreeing(z, one_at_a_time(scenario, family, compared, weight)[0])
    return results


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("rows", nargs="*", metavar="ROW", help=", ".join(ROWS))
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--agreement", type=int, default=0, metavar="RUNS")
    parser.add_argument("--runs", type=int, default=10_000)
    parser.add_argument("--here", help="time this row in this process, and print JSON")
    options = parser.parse_args()
    if options.here:
        print(json.dumps(measure(options.here, options.device, options.runs, options.agreement)))
        return
    peer = peer_timer()

    def cells(row):
        command = [sys.executable, __file__, *sys.argv[1:], "--here", row]
        wall, compiling, failed, *agreement = json.loads(subprocess.check_output(command))
        speed = f"{peer() / wall:.3g}"
        rest = [f"{1e6 * wall:,.0f}", speed, f"{compiling:.0f}", f"{100 * failed:.2f}", *agreement]
        return ["{0}, {3} + {4}".format(*ROWS[row]), *rest]

    header = ["fitted family, patients", "µs a run", "speed", "compile s", "% failed"]
    header += ["same Z", "failed", "failed singly"] * bool(options.agreement)
    print_table(header, map(cells, options.rows or ROWS))


if __name__ == "__main__":
    main()
