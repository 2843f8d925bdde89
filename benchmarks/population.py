"""Simulation speed over every family that we ship or document, beside R's survreg loop.

python benchmarks/population.py [--agreement RUNS] [--seconds S] [GROUP or FAMILY ...]

The groups are catalogue, gallery and further. Each family has a process of its own. The truth is
its own fit to a real cohort, and a study has 200 controls, 100 trial patients and the default
procedures. The cold study of 10,000 runs is the first in the process. Each warm one of 2,000 runs
has a truth that the process has not seen, so it pays for its own sampler, pilot and validation.

A study whose runs would take over S seconds is cut short. Its speed, marked *, then counts all of
its fixed costs, and the rest of its runs at the pace of those that were made.
"""

import argparse
import json
import os
import subprocess
import sys
import time
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np
from common import print_table
from population_families import DATA, cohort, population
from speed import agreeing, one_at_a_time, peer_timer

import oslrjax as oj
from oslrjax._runtime.context import in_float64
from oslrjax._simulation.job import make_job
from oslrjax._simulation.placement import choose_placement
from oslrjax._simulation.runner import Runner


def study(member, family, name, folder, **changes):
    """None if the cohort lacks the covariates, or the family has no fit to it."""
    table = cohort(name, folder)
    if member.covariates and name != "rotterdam":
        return None
    data = {"data": table} if member.covariates else {}
    fit = oj.fit(family, table["time"], table["event"], covariates=member.covariates, **data)
    sizes = {"n_control": 200, "n_trial": 100, "accrual": 2, "follow_up": 3}
    return oj.Scenario(control=fit, **sizes | changes, **data) if fit.converged else None


class Timing(NamedTuple):
    seconds: float  # for each run, with its share of the fixed costs
    whole: bool
    failed: float
    pace: float


def timed(scenario, family, runs, seconds, at_once):
    def once(count, seed):
        start = time.perf_counter()
        failed = oj.simulate(scenario, family, runs=count, seed=seed).rates()["failed"].max()
        return np.array([time.perf_counter() - start, count, failed], float)

    total = last = once(runs if at_once else 8, 0)
    # The first of these is too short to show more than the order of the pace.
    for seed, share in enumerate([0, 0.2, 0.8], 1):
        count = min(max(int(share * seconds * last[1] / last[0]), 48), runs - int(total[1]))
        if count and (seed == 1 or last[0] < seconds / 2):
            total = total + (last := once(count, seed))
    rest = (runs - total[1]) * last[0] / last[1]
    return Timing((total[0] + rest) / runs, not rest, total[2] / total[1], last[0] / last[1])


@in_float64
def batch_logliks(scenario, family, runs):
    job = make_job(scenario, family, (), 0)
    batch = choose_placement("cpu", None).choose_batch(job)
    runner = Runner(job, batch, accelerated=False)
    fits = [
        runner.analyser.fitters[0](runner.draw(first, batch)[0], min(batch, runs - first))
        for first in range(0, runs, batch)
    ]
    return np.concatenate([fit.loglik for fit in fits])[:runs]


def agreement(scenario, family, runs, seconds):
    """Runs beside single analyses: with the same Z, with a lower or a higher maximum, failed."""
    single, logliks = one_at_a_time(scenario, family, runs, seconds=seconds)
    result = oj.simulate(scenario, family, runs=len(single), keep_statistics=True)
    same, *failed = agreeing(result.statistics()["corrected_wu"].to_numpy(), single)
    gaps = batch_logliks(scenario, family, len(single)) - logliks
    pairs = ((gaps < -1e-3).sum(), (gaps > 1e-3).sum()), failed
    return [f"{same} of {len(single)}", *("{}, {}".format(*pair) for pair in pairs)]


def measure(name, options):
    warnings.simplefilter("ignore", oj.OslrWarning)
    member, seconds = population()[name], options.seconds
    family, (first, *others) = member.family(), options.cohorts.split(",")
    # Another length of follow-up gives other controls, as another truth does.
    cold = study(member, family, first, options.data, follow_up=2.5)
    results = {"cold": timed(cold, family, 10_000, seconds, False), "warm": []}
    quick = 2000 * results["cold"].pace < seconds
    for cohort_name in (first, *others):
        if scenario := study(member, family, cohort_name, options.data):
            results["warm"].append(timed(scenario, family, 2000, seconds, quick))
    if options.agreement and not member.covariates:
        scenario = study(member, family, first, options.data)
        results["agreement"] = agreement(scenario, family, options.agreement, 2 * seconds)
    return results


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="GROUP or FAMILY")
    parser.add_argument("--cohorts", default="rotterdam,colon,veteran")
    parser.add_argument("--data", type=Path, default=DATA, help="the folder of the cohorts")
    parser.add_argument("--seconds", type=float, default=5)
    parser.add_argument("--agreement", type=int, default=0, metavar="RUNS")
    parser.add_argument("--here", help="measure this family in this process, and print JSON")
    options = parser.parse_args()
    if options.here:
        print(json.dumps(measure(options.here, options)))
        return
    members, wanted = population(), set(options.names)
    names = [name for name in members if not wanted or {name, members[name].group} & wanted]
    environment = {k: v for k, v in os.environ.items() if k != "JAX_COMPILATION_CACHE_DIR"}
    timer, peers, speeds = peer_timer(), [], []

    def cells(name):
        command = [sys.executable, __file__, *sys.argv[1:], "--here", name]
        results = json.loads(subprocess.check_output(command, env=environment))
        peers.append(peer := timer())
        speeds.extend(peer / timing[0] for timing in results["warm"])

        def shown(seconds, whole, *_):
            return f"{float(f'{peer / seconds:.2g}'):g}" + "*" * (not whole)

        warm, failed = (shown(*x) for x in results["warm"]), max(x[2] for x in results["warm"])
        row = [f"`{name}`", ", ".join(warm), shown(*results["cold"]), f"{100 * failed:.1f}"]
        return [*row, *results.get("agreement", [""] * 3 * bool(options.agreement))]

    header = ["family", "warm", "cold", "most % failed"]
    header += ["same Z", "lower, higher", "failed, and singly"] * bool(options.agreement)
    print_table(header, map(cells, names))
    summary = [f"{x:.2g}" for x in np.quantile(speeds, [0, 0.5, 1])]
    print_table(["slowest warm speed", "median", "fastest"], [summary])
    print(f"R's loop took {1e3 * np.median(peers):.2f} ms a run.")


if __name__ == "__main__":
    main()
