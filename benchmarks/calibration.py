"""Level and power of the calibrated test: on the paper's grid, and away from it.

python benchmarks/calibration.py [paper|elsewhere] [CHECKPOINT_FOLDER]
"""

import math
import sys
import warnings
from pathlib import Path

import pandas as pd
from common import print_table

import oslrjax as oj

PROCEDURES = ["corrected_wu", "signed_root", "calibrated"]
F = oj.families


def simulate(name, scenarios, runs):
    checkpoint = Path(sys.argv[2]) / name if len(sys.argv) > 2 else None
    return oj.simulate(scenarios, runs=runs, seed=1, procedures=PROCEDURES, checkpoint=checkpoint)


def rates(result, alternative):
    table = result.rates(0.025, alternative)
    return table.pivot(index="scenario", columns="procedure", values="rate")


def paper():
    design = {
        "n_trial": [25, 50, 100, 200],
        "allocation_ratio": [1, 1 / 2, 1 / 4, 1 / 8, 1 / 16],
        "control": [F.weibull_ph.at(shape=shape, scale=math.log(2)) for shape in (0.5, 1, 2)],
        "accrual": 2,
        "follow_up": 3,
    }
    null = simulate("null", oj.grid(**design), 100_000)
    lower, upper = rates(null, "less"), rates(null, "greater")
    both, failed = pd.concat([lower, upper]), null.rates().groupby("procedure")["failed"].sum()
    rows = [
        [
            name,
            *(f"{side[name].min():.4f} to {side[name].max():.4f}" for side in (lower, upper)),
            both[name].between(0.023, 0.027).sum(),
            failed[name],
        ]
        for name in PROCEDURES
    ]
    print_table(["test", "lower tail", "upper tail", "of 120 in [0.023, 0.027]", "failed"], rows)

    power = rates(simulate("power", oj.grid(**design, hazard_ratio=0.8), 20_000), "less")
    gain = power["calibrated"] - power["corrected_wu"]
    groups = {
        "at most 0.025": lower["corrected_wu"] <= 0.025,
        "above 0.025": lower["corrected_wu"] > 0.025,
    }
    rows = [
        [
            name,
            own.sum(),
            (gain[own] < 0).sum(),
            f"{gain[own].min():+.4f} to {gain[own].max():+.4f}",
        ]
        for name, own in groups.items()
    ]
    print_table(["level of corrected_wu", "scenarios", "with less power", "gain in power"], rows)


def elsewhere():
    usual, short = {"accrual": 2, "follow_up": 3}, {"accrual": 0.6, "follow_up": 0.15}
    cases = {
        "exponential": (F.exponential.at(rate=0.7), usual),
        "log-normal": (F.lognormal.at(meanlog=0, sdlog=1), usual),
        "log-logistic": (F.loglogistic.at(shape=1.5, scale=1), usual),
        "Gompertz": (F.gompertz.at(shape=0.3, rate=0.5), usual),
        "spline, 1 knot": (F.weibull.at(shape=1.2, scale=1.4), usual),
        "Weibull, 74% censored": (F.weibull.at(shape=1, scale=1.44), short),
        "log-logistic, 76% censored": (F.loglogistic.at(shape=1.5, scale=1), short),
    }
    rows = []
    for name, (curve, observed) in cases.items():
        scenario = oj.Scenario(control=curve, n_control=50, n_trial=25, **observed)
        family = F.spline(1) if name.startswith("spline") else None
        result = oj.simulate(scenario, family, runs=100_000, seed=1, procedures=PROCEDURES)
        lower, upper = result.rates(0.025, "less"), result.rates(0.025, "greater")
        pairs = [f"{a:.4f}, {b:.4f}" for a, b in zip(lower["rate"], upper["rate"], strict=True)]
        rows.append([name, *pairs, lower["failed"].iloc[-1]])
    print_table(["50 + 25 patients", *PROCEDURES, "calibrated failed"], rows)


if __name__ == "__main__":
    warnings.simplefilter("ignore", oj.OslrWarning)
    for part in (paper, elsewhere):
        if len(sys.argv) < 2 or sys.argv[1] == part.__name__:
            part()
