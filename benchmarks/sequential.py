"""The level, power, interval and conditional power of sequential designs, in simulated trials."""

import itertools
import math
import time

import numpy as np
from common import percent, print_table, run_parts

import oslrjax as oj

CURVE = oj.families.weibull.at(shape=1.3, scale=1.5)
OBSERVED = {"accrual": 2, "follow_up": 1, "control_censoring": oj.Censoring(accrual=2, follow_up=2)}
# Fewer controls can detect only a larger effect.
RATIOS = {25: 0.4, 50: 0.55, 100: 0.6, 200: 0.65, 400: 0.7}


def planned(controls, looks, spending="obrien_fleming", **options):
    options = {"hazard_ratio": RATIOS[controls], "method": "signed_root", **OBSERVED, **options}
    return oj.sequential(CURVE, n_control=controls, looks=looks, spending=spending, **options)


def rates(plan, runs):
    null, effect = plan.simulate(runs=runs).itertuples()
    warned = "yes" if any(note.is_warning for note in plan.notes) else "no"
    return [plan.n_trial, f"{100 * null.rate:.2f}", percent(plan.power, effect.rate), warned]


HEADER = ["patients", "level, %", "power: planned, simulated", "warned"]


def levels(runs):
    cases = itertools.product((50, 100, 400), (3, 5), ("obrien_fleming", "pocock"))
    rows = ([*case, *rates(planned(*case), runs)] for case in cases)
    print_table(["controls", "looks", "spending", *HEADER], rows)


def few_events(runs):
    cases = [(25, 0.4, "signed_root"), (50, 0.55, "asymptotic")]
    cases += [(400, 0.45, method) for method in ("signed_root", "calibrated")]
    rows = (
        [controls, ratio, x, *rates(planned(controls, 3, method=x, hazard_ratio=ratio), runs)]
        for controls, ratio, x in cases
    )
    print_table(["controls", "ratio", "method", *HEADER], rows)


def conducted(plan, ratio, random):
    """One trial with new controls, drawn in NumPy and analysed as a user would. Its looks."""

    def deaths(n, ratio):
        return 1.5 * (random.exponential(1, n) / ratio) ** (1 / 1.3)

    death, end = deaths(n := plan.scenario.n_control, 1), random.uniform(2, 4, n)
    fit = oj.fit(CURVE.family, np.minimum(death, end), death <= end)
    death, entry = deaths(plan.n_trial, ratio), random.uniform(0, plan.accrual, plan.n_trial)
    looks = [None]
    for calendar in plan.times:
        seen, followed = death[entry < calendar], calendar - entry[entry < calendar]
        looks.append(plan.look(fit, np.minimum(seen, followed), seen <= followed, after=looks[-1]))
        if looks[-1].decision != "continue":
            return looks[1:]


def intervals(runs):
    random, predicted = np.random.default_rng(0), []

    def row(controls, looks, spending, ratio):
        plan, p = planned(controls, looks, spending), np.zeros(runs)
        for run in range(runs):
            *earlier, last = conducted(plan, ratio, random)
            with np.errstate(all="ignore"):
                p[run] = last._pvalue_at(math.log(ratio))
            if len(earlier) == looks - 1:
                predicted.append(
                    (earlier[-1].conditional_power(ratio), last.decision == "efficacy")
                )
        misses = (np.mean(x) for x in (p < 0.025, p > 0.975))
        covered = np.mean((p >= 0.025) & (p <= 0.975))
        return [controls, looks, spending, ratio, percent(covered), percent(*misses)]

    cases = [(50, 3, "obrien_fleming", 0.55), (50, 5, "pocock", 0.75), (400, 3, "pocock", 0.7)]
    cases += [(400, 5, "obrien_fleming", 0.7)]
    header = ["controls", "looks", "spending", "true ratio", "coverage, %", "too low, too high"]
    print_table(header, itertools.starmap(row, cases))
    power, success = np.transpose(predicted)
    groups = [np.digitize(power, [0.1, 0.3, 0.5, 0.7, 0.9]) == k for k in range(6)]
    rows = ([own.sum(), percent(power[own].mean()), percent(success[own].mean())] for own in groups)
    print_table(["trials", "conditional power, %", "came true, %"], rows)


def speed(runs):
    def seconds(function):
        start = time.process_time()
        function()
        return f"{time.process_time() - start:.1f}"

    plan = planned(200, 5)

    def single(runs):
        return [oj.simulate(plan.scenario, runs=runs, procedures="signed_root") for _ in range(2)]

    plan.simulate(runs=runs), single(runs)
    cases = {
        "plan five looks": lambda: planned(200, 5),
        "with futility": lambda: planned(200, 5, futility=True),
        "plan ten looks with futility": lambda: planned(200, 10, futility=True),
        f"simulate five looks, twice {runs:,} runs": lambda: plan.simulate(runs=runs),
        "oj.simulate of one analysis, as many": lambda: single(runs),
    }
    print_table(["task", "CPU seconds, once compiled"], ([k, seconds(x)] for k, x in cases.items()))


if __name__ == "__main__":
    run_parts(__doc__, {levels: 100_000, few_events: 100_000, intervals: 1000, speed: 50_000})
