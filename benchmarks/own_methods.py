"""Tests written with `oj.method`: their levels with and without the correction, and their cost.

python benchmarks/own_methods.py [levels] [cost] [--runs N]

All data are simulated, with 200 controls and 100 trial patients.
"""

import argparse
import time

import jax.numpy as jnp
import numpy as np
from common import print_table

import oslrjax as oj

F = oj.families
SIZES = {"n_control": 200, "n_trial": 100, "accrual": 2, "follow_up": 3}
CURVES = {
    "Weibull": F.weibull.at(shape=1.3, scale=2),
    "log-logistic": F.loglogistic.at(shape=1.5, scale=2),
}


@oj.method
def paper(time, event, curve):
    expected = curve.cumulative_hazard(time)
    return event - expected, (event + expected) / 2


@oj.method
def early(time, event, curve):
    """A score test that weights each event by the reference's survival."""
    survival = curve.survival(time)
    return event * survival - (1 - survival)


@oj.method
def late(time, event, curve):
    """A score test that weights each event by the reference's risk so far."""
    risk = 1 - curve.survival(time)
    return event * risk - (curve.cumulative_hazard(time) - risk)


@oj.method
def milestone(time, event, curve):
    """The reference's survival to time 2, less the patient's chance of it given what was seen."""
    alive = jnp.where(event * (time <= 2), 0.0, curve.survival(2.0, survived=time))
    return curve.survival(2.0) - alive


@oj.method
def time_lost(time, event, curve):
    """The reference's mean time lived up to time 4, less the patient's given what was seen."""
    lived = jnp.where(event, jnp.minimum(time, 4), curve.restricted_mean(4.0, survived=time))
    return curve.restricted_mean(4.0) - lived


def levels(runs):
    rows, methods = [], (early, late, milestone, time_lost)
    procedures = {
        f"{own} {correct}": {"method": own, "correct": correct}
        for own in methods
        for correct in (True, False)
    }
    for name, curve in CURVES.items():
        assert all(oj.conformance(own, curve).passed for own in methods)
        found = oj.simulate(oj.Scenario(control=curve, **SIZES), runs=runs, procedures=procedures)
        less, greater = (100 * found.rates(0.025, x)["rate"] for x in ("less", "greater"))
        tails = [f"{a:.2f} / {b:.2f}" for a, b in zip(less, greater, strict=True)]
        rows += [(name, str(own), *tails[2 * k : 2 * k + 2]) for k, own in enumerate(methods)]
    print_table(["curve", "test", "corrected", "uncorrected"], rows)


def cost(runs):
    """Processor time, in turns, so that other work on the machine bears on both alike."""
    rows = []
    for name, curve in CURVES.items():
        scenario = oj.Scenario(control=curve, **SIZES)

        def seconds(procedure, scenario=scenario):
            start = time.process_time()
            oj.simulate(scenario, runs=runs, procedures=[procedure], workers=1)
            return time.process_time() - start

        turns = np.array([[seconds("corrected_wu"), seconds(paper)] for _ in range(8)])[1:]
        rows.append((name, f"{np.median(turns[:, 1] / turns[:, 0]):.2f}"))
    print_table(["curve", "time of the paper's test as a method, over the built-in one's"], rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["levels", "cost"])
    parser.add_argument("--runs", type=int, default=100_000)
    arguments = parser.parse_args()
    for part in arguments.parts:
        {"levels": levels, "cost": cost}[part](arguments.runs)
