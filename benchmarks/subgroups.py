"""The type I error rate of the test of interaction, and of a reference from imputed controls.

    python benchmarks/subgroups.py [--runs 2000] [--only WORD ...]

Every run is a whole analysis of simulated cohorts, through the public functions. In the cases of
subgroups the treatment multiplies the hazard by 0.7 in every one of them.
"""

import argparse
import warnings
import zlib
from collections import defaultdict
from unittest import mock

import numpy as np
import pandas as pd

import oslrjax as oj
from oslrjax._inference.periods import PartSummary

WEIBULL = oj.families.weibull


def simulate(random, n, shift=0.0, ratio=1.0):
    age, sex = random.normal(shift, size=n), random.integers(2, size=n)
    time = (random.exponential(size=n) / (ratio * np.exp(0.5 * age + 0.4 * sex))) ** (1 / 1.3)
    censoring = random.uniform(0.5, 2.5, n)
    columns = {"time": np.minimum(time, censoring), "event": time < censoring}
    return {"age": age, "sex": sex, "site": random.integers(4, size=n), **columns}


def interactions(random, n_control, n_trial, weighted=False):
    controls, trial = simulate(random, n_control), simulate(random, n_trial, 0.3, 0.7)
    options, data = {"covariates": {"ph": "age + sex"}, "data": controls}, trial
    if weighted:
        weights = oj.balance("age + sex", controls=controls, trial=trial, weights="propensity")
        options, data = {"sampling_weights": weights}, None
    fit = oj.fit(WEIBULL, controls["time"], controls["event"], confirm="covariate_code", **options)
    for method in ("default", "cox"):
        confirm = ["model_misfit", "covariate_range"]
        result = oj.oslr_test(
            fit, trial["time"], trial["event"], data=data, method=method, confirm=confirm
        )
        for groups in ("sex",) if weighted else ("sex", "site"):
            yield f"{method}, by {groups}", result.by_subgroup(trial[groups]).constant_pvalue[0]


def imputed_reference(random):
    """Age is missing in 20% of the dead and 60% of the living."""
    controls, trial = pd.DataFrame(simulate(random, 300)), simulate(random, 80, 0.3)
    is_missing = random.random(300) < np.where(controls.event, 0.2, 0.6)
    controls["age"] = controls.age.mask(is_missing)
    sets = oj.impute("age + sex", controls=controls, m=10, seed=int(random.integers(2**31)))
    fits = [
        oj.fit(WEIBULL, rows.time, rows.event, covariates={"ph": "age + sex"}, data=rows)
        for rows, _ in sets
    ]
    options = {"data": trial, "alternative": "less", "confirm": ["model_misfit", "covariate_range"]}
    less = oj.oslr_test(oj.pool_fits(fits), trial["time"], trial["event"], **options).pvalue
    return [("benefit", less), ("harm", 1 - less)]


CASES = {
    "subgroups, 100 + 60": lambda random: interactions(random, 100, 60),
    "subgroups, 300 + 150": lambda random: interactions(random, 300, 150),
    "weights, 300 + 150": lambda random: interactions(random, 300, 150, weighted=True),
    "imputed controls, 300 + 80": imputed_reference,
}


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--runs", type=int, default=2000)
    parser.add_argument("--only", nargs="*", default=[""])
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    print("| case | test | runs | at 2.5% | at 5% |\n|---|---|---|---|---|")
    for case, run in CASES.items():
        if not any(word in case for word in arguments.only):
            continue
        random, pvalues = np.random.default_rng(zlib.crc32(case.encode())), defaultdict(list)
        # The subgroups' own intervals take most of the time, and play no part in the test.
        nothing = PartSummary(*[np.nan] * 5)
        with mock.patch("oslrjax._inference.subgroups.summarise_part", lambda *_: nothing):
            for _ in range(arguments.runs):
                try:
                    for test, pvalue in run(random):
                        pvalues[test].append(pvalue)
                except oj.InputError:
                    continue  # The column of runs shows how many were refused.
        for test, values in pvalues.items():
            rates = " | ".join(f"{np.mean(np.array(values) <= a):.1%}" for a in (0.025, 0.05))
            print(f"| {case} | {test} | {np.isfinite(values).sum():,} | {rates} |", flush=True)


if __name__ == "__main__":
    main()
