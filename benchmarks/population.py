"""Simulation speed over every family that we ship or document, beside R's survreg loop.

python benchmarks/population.py [--agreement RUNS] [--cohorts NAME,...] [GROUP or FAMILY ...]

The groups are catalogue, gallery and further. Each family has a process of its own. The truth is
its own fit to a real cohort, and a study has 200 controls, 100 trial patients and the default
procedures. The cold study is the first in the process. Each warm one has a truth that the process
has not seen, so it pays for its own sampler, pilot and audit.
"""

import argparse
import json
import os
import subprocess
import sys
import time
import warnings
from pathlib import Path

import numpy as np
from common import print_table
from population_families import DATA, HARD, cohort, population, target
from replicate import survreg
from speed import one_at_a_time

import oslrjax as oj


def study(member, family, name, folder, **changes):
    """None if the cohort lacks the covariates, or the family has no fit to it."""
    table = cohort(name, folder)
    if member.covariates and name != "rotterdam":
        return None
    data = {"data": table} if member.covariates else {}
    fit = oj.fit(family, table["time"], table["event"], covariates=member.covariates, **data)
    sizes = {"n_control": 200, "n_trial": 100, "accrual": 2, "follow_up": 3}
    return oj.Scenario(control=fit, **sizes | changes, **data) if fit.converged else None


def timed(scenario, family, runs):
    """Wall and CPU seconds for each run, and the share that failed."""
    wall, cpu = time.perf_counter(), time.process_time()
    result = oj.simulate(scenario, family, runs=runs)
    wall, cpu = time.perf_counter() - wall, time.process_time() - cpu
    return wall / runs, cpu / runs, float(result.rates()["failed"].max() / runs)


def agreement(scenario, family, runs):
    """How many runs have the Z of a single analysis, and how many fail each way."""
    result = oj.simulate(scenario, family, runs=runs, keep_statistics=True)
    z, single = (
        result.statistics()["corrected_wu"].to_numpy(),
        one_at_a_time(scenario, family, runs),
    )
    same = np.isclose(z, single, rtol=0, atol=1e-3, equal_nan=True)
    return [int(x.sum()) for x in (same, np.isnan(z), np.isnan(single))]


def measure(name, options):
    warnings.simplefilter("ignore", oj.OslrWarning)
    member, share = population()[name], options.hard_share if target(name) == HARD else 1
    family, (first, *others) = member.family(), options.cohorts.split(",")
    # Another length of follow-up gives other controls, as another truth does.
    cold = study(member, family, first, options.data, follow_up=2.5)
    found = {"cold": timed(cold, family, int(share * options.cold_runs)), "warm": []}
    for own in (first, *others):
        if scenario := study(member, family, own, options.data):
            found["warm"].append(timed(scenario, family, int(share * options.runs)))
    if options.agreement and not member.covariates:
        scenario = study(member, family, first, options.data)
        found["agreement"] = agreement(scenario, family, options.agreement)
    return found


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="GROUP or FAMILY")
    parser.add_argument("--cohorts", default="rotterdam,colon,veteran")
    parser.add_argument("--data", type=Path, default=DATA, help="the folder of the cohorts")
    parser.add_argument("--runs", type=int, default=2000)
    parser.add_argument("--cold-runs", type=int, default=10_000)
    parser.add_argument(
        "--hard-share", type=float, default=1, help="of the runs, for hard families"
    )
    parser.add_argument("--agreement", type=int, default=0, metavar="RUNS")
    parser.add_argument("--here", help="measure this family in this process, and print JSON")
    options = parser.parse_args()
    if options.here:
        print(json.dumps(measure(options.here, options)))
        return
    members, wanted = population(), set(options.names)
    names = [x for x, own in members.items() if not wanted or {x, own.group} & wanted]
    environment = {k: v for k, v in os.environ.items() if k != "JAX_COMPILATION_CACHE_DIR"}
    peers, speeds = [survreg(1, "cpu")[:2]], []

    def cells(name):
        command = [sys.executable, __file__, *sys.argv[1:], "--here", name]
        found = json.loads(subprocess.check_output(command, env=environment))
        # The peer runs on both sides of each row, as a shared machine changes its pace.
        peers.append(survreg(1, "cpu")[:2])
        peer, warm = np.mean(peers[-2:], axis=0), np.array(found["warm"])
        speeds.append(peer / warm[:, :2])
        row = [name, "{} / {}".format(*target(name))]
        for kind in (0, 1):
            row.append(", ".join(f"{x:.3g}" for x in speeds[-1][:, kind]))
            row.append(f"{peer[kind] / found['cold'][kind]:.2g}")
        return [*row, f"{100 * warm[:, 2].max():.1f}", *found.get("agreement", ())]

    header = ["family", "target", "warm", "cold", "warm, by CPU", "cold, by CPU", "most % failed"]
    header += ["same Z", "failed", "failed singly"] * bool(options.agreement)
    print_table(header, map(cells, names))
    summary = np.quantile(np.vstack(speeds), [0, 0.5, 1], axis=0).T
    rows = [
        [x, *(f"{y:.3g}" for y in own)] for x, own in zip(["wall", "CPU"], summary, strict=True)
    ]
    print_table(["warm speed, by", "slowest", "median", "fastest"], rows)
    print(f"R's loop took {1e3 * np.median(peers, axis=0)[1]:.2f} ms of CPU time a run.")


if __name__ == "__main__":
    main()
