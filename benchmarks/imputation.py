"""The level of the pooled test when a covariate is missing, and the time that imputing takes.

    python benchmarks/imputation.py [--runs 4000] [--only WORD]

The data are simulated, and docs/validation.md has the results. To save time the exponential fits
and their signed roots are written out in NumPy here; the first run of each row checks them against
oj.fit, oj.oslr_test and oj.pool.
"""

import argparse
import time as clock
import warnings

import numpy as np
import pandas as pd
from scipy.special import ndtr, stdtr

import oslrjax as oj
from oslrjax._imputation.pooling import rubin

SIZES = 200, 80
# The kind of covariate, its chance of being missing after an event and after censoring, and where.
ROWS = [
    ("normal", 0.45, 0.15, "controls"),
    ("normal", 0.15, 0.45, "controls"),
    ("normal", 0.45, 0.15, "both"),
    ("binary", 0.15, 0.45, "controls"),
    ("binary", 0.45, 0.15, "both"),
    ("skewed", 0.15, 0.45, "controls"),
    ("two", 0.15, 0.45, "both"),
]


def cohorts(kind, after_event, after_censoring, where, random):
    in_trial = np.repeat([False, True], SIZES)
    x = random.normal(0.5 * in_trial)
    columns = {"x": {"binary": 2.0 * (x > 0.25) - 1, "skewed": np.exp(x - 1)}.get(kind, x)}
    if kind == "two":
        columns["z"] = 1.0 * (x + random.normal(size=len(x)) > 0)
    death = random.exponential(1 / (0.5 * np.exp(0.7 * sum(columns.values()))))
    end = random.uniform(1, 3, len(x))
    chance = np.where(death <= end, after_event, after_censoring) * (~in_trial | (where == "both"))
    columns = {k: np.where(random.random(len(x)) < chance, np.nan, v) for k, v in columns.items()}
    frame = pd.DataFrame({"time": np.minimum(death, end), "event": 1.0 * (death <= end), **columns})
    return frame[~in_trial], frame[in_trial]


def tested(controls, trial):
    """log(O / E) and the signed root, for arrays of time, event and covariates."""
    (time, event, x), (own_time, own_event, own_x) = (
        (rows[:, 0], rows[:, 1], np.column_stack([np.ones(len(rows)), rows[:, 2:]]))
        for rows in (controls, trial)
    )
    theta = np.linalg.lstsq(x, -np.log(time + 0.3) - 1, rcond=None)[0]
    for _ in range(50):
        hazard = time * np.exp(x @ theta)
        information = x.T * hazard @ x
        step = np.linalg.solve(information, (event - hazard) @ x)
        theta += step / max(1, abs(step).max())
        if abs(step).max() < 1e-7:
            break
    hazard = own_time * np.exp(own_x @ theta)
    o, e, gradient = own_event.sum(), hazard.sum(), hazard @ own_x
    m = e**2 / (gradient @ np.linalg.solve(information, gradient))
    deviance = 2 * (o * np.log(o / e) - (o + m) * np.log((o + m) / (e + m)))
    return np.log(o / e), np.sign(o - e) * np.sqrt(deviance)


def in_full(controls, trial):
    covariates = {"ph": " + ".join(controls.columns[2:])}
    family = oj.families.exponential
    fit = oj.fit(family, controls.time, controls.event, covariates=covariates, data=controls)
    options = {"data": trial, "method": "signed_root", "alternative": "less"}
    with warnings.catch_warnings(action="ignore"):
        return oj.oslr_test(fit, trial.time, trial.event, **options)


def levels(row, runs):
    random, found = np.random.default_rng(ROWS.index(row)), []
    for run in range(runs):
        controls, trial = cohorts(*row, random)
        formula = " + ".join(controls.columns[2:])
        with warnings.catch_warnings(action="ignore"):
            sets = oj.impute(formula, controls=controls, trial=trial, m=10, seed=run)
        # The values that the sets' frames would hold, without the time that building those takes.
        rows = np.vstack([trial, controls])
        each = [
            np.column_stack([rows[:, :2], *(rows[at, k] for k, at in enumerate(own.values(), 2))])
            for own in sets._donors
        ]
        q, z = np.transpose([tested(own[len(trial) :], own[: len(trial)]) for own in each])
        rules = rubin(q, (q / z) ** 2)
        pooled = stdtr(rules.df, rules.mean / rules.se)
        assert run or np.isclose(pooled, sets.pool(in_full).pvalue, rtol=1e-4)
        found.append((ndtr(tested(controls.dropna().values, trial.dropna().values)[1]), pooled))
    return [
        f"{100 * np.mean(p < 0.025):.1f} / {100 * np.mean(p > 0.975):.1f}"
        for p in np.transpose(found)
    ]


def seconds():
    """For 20 sets of 1,500 rows, in which each of seven covariates lacks a fifth of its values."""
    random = np.random.default_rng(0)
    x = random.normal(size=(1500, 7)) + random.normal(size=(1500, 1))
    frame = pd.DataFrame(x, columns=list("abcdefg")).assign(
        d=np.exp(x[:, 3]), e=1.0 * (x[:, 4] > 0)
    )
    frame = frame.assign(f=pd.qcut(x[:, 5], 3), g=pd.qcut(x[:, 6], 4)).mask(
        random.random(x.shape) < 0.2
    )
    frame = frame.assign(
        time=random.exponential(np.exp(-x[:, 0] / 2)), event=random.random(1500) < 0.7
    )
    start, formula = clock.process_time(), "a + b + c + log(d) + e + f + g"
    list(oj.impute(formula, controls=frame[:1250], trial=frame[1250:], seed=1))
    return clock.process_time() - start


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=4000)
    parser.add_argument("--only", default="", help="a kind of covariate, such as normal")
    given = parser.parse_args()
    print(f"20 imputations of 1,500 rows with seven covariates: {seconds():.1f} s of CPU time")
    print("covariate, missing after an event and after censoring, where: rows dropped, pooled")
    for row in (row for row in ROWS if given.only in row[0]):
        print(*row, *levels(row, given.runs), sep=" | ", flush=True)
