"""Level and power of every test, under a right family, a wrong one, selection and a delayed effect.

python benchmarks/which_test.py [main|bootstrap]
"""

import dataclasses
import sys
import warnings

from common import print_table

import oslrjax as oj

F = oj.families
RIGHT = oj.Scenario(
    control=F.weibull.at(shape=1.2, scale=1.4), n_control=80, n_trial=40, accrual=2, follow_up=3
)
# The controls were followed for longer than the trial, so a wrong curve's errors do not cancel.
WRONG = dataclasses.replace(
    RIGHT,
    control=F.lognormal.at(meanlog=0, sdlog=1.2),
    follow_up=0.5,
    control_censoring=oj.Censoring(accrual=2, follow_up=6),
)
CANDIDATES = [F.exponential, F.weibull, F.lognormal, F.loglogistic]
SETTINGS = {
    "right family": (RIGHT, F.weibull, 0.6),
    "wrong family": (dataclasses.replace(RIGHT, control=WRONG.control), F.exponential, 0.6),
    "wrong, shorter trial": (WRONG, F.weibull, 0.6),
    "AIC, shorter trial": (WRONG, CANDIDATES, 0.6),
    "delayed effect": (RIGHT, F.weibull, [(0, 1), (0.75, 0.4)]),
}
NAMED = [
    "default",
    "cox",
    "uncorrected_wu",
    "corrected_w0",
    "corrected_wu",
    "two_sample",
    "calibrated",
]
NAMED += ["signed_root", "sandwich", "nelson_aalen", "max_combo"]
MAIN = {name: name for name in NAMED} | {
    "fh(0,1)": {"weight": "fh(0,1)"},
    "delayed(0.75)": {"weight": "delayed(0.75)"},
    "rmst to 1.5": {"method": "rmst", "t_max": 1.5},
}
BOOTSTRAP = {
    name: {"method": name, "resamples": 199} for name in ("bootstrap", "parametric_bootstrap")
}
RESELECTED = {f"{name}, reselect": own | {"reselect": True} for name, own in BOOTSTRAP.items()}


def table(procedures, extra, runs, power_runs):
    rows = {label: [label] for label in procedures | extra}
    levels, failures = {}, dict.fromkeys(rows, 0)
    for scenario, family, effect in SETTINGS.values():
        selecting = isinstance(family, list)
        options = {"seed": 1, "procedures": procedures | (extra if selecting else {})}
        key = (scenario, tuple(family) if selecting else family)
        if key not in levels:
            levels[key] = oj.simulate(scenario, family, runs=runs, **options)
        treated = dataclasses.replace(scenario, hazard_ratio=effect)
        power = oj.simulate(treated, family, runs=power_runs, **options).rates()
        lower, upper = (levels[key].rates(0.025, side) for side in ("less", "greater"))
        found = zip(lower["rate"], upper["rate"], power["rate"], strict=True)
        cells = dict(zip(power["procedure"], found, strict=True))
        for label, row in rows.items():
            row.append("{:.1%}, {:.1%} / {:.0%}".format(*cells[label]) if label in cells else "")
        for label, failed in zip(lower["procedure"], lower["failed"], strict=True):
            failures[label] = max(failures[label], failed)
    body = [[*row, failures[label]] for label, row in rows.items()]
    print_table(["test", *SETTINGS, "most failed runs"], body)


if __name__ == "__main__":
    warnings.simplefilter("ignore", oj.OslrWarning)
    parts = sys.argv[1:] or ["main", "bootstrap"]
    if "main" in parts:
        table(MAIN, {}, 20_000, 5_000)
    if "bootstrap" in parts:
        table(BOOTSTRAP, RESELECTED, 2_000, 500)
