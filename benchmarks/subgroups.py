"""The type I error rate of the test of interaction, and of a reference from imputed controls.

    python benchmarks/subgroups.py [--runs 2000] [--only WORD ...]

The data are simulated. In the cases of subgroups the treatment multiplies the hazard by 0.7 in
each, and to save time only the test of interaction is computed, with no intervals or checks. A
pooled reference is costly, so one is made for every ten runs, which makes their error a little
larger.
"""

import argparse
import warnings
import zlib
from collections import defaultdict

import numpy as np
import pandas as pd

import oslrjax as oj
from oslrjax._inference import analyse, build_spec, read_trial
from oslrjax._inference.subgroups import _reweight, _test_interaction
from oslrjax._models import reference_of
from oslrjax._runtime import in_float64

WEIBULL = oj.families.weibull
TRIALS_PER_REFERENCE = 10


def simulate(random, n, shift=0.0, ratio=1.0):
    age, sex = random.normal(shift, size=n), random.integers(2, size=n)
    time = (random.exponential(size=n) / (ratio * np.exp(0.5 * age + 0.4 * sex))) ** (1 / 1.3)
    censoring = random.uniform(0.5, 2.5, n)
    columns = {"time": np.minimum(time, censoring), "event": time < censoring}
    return {"age": age, "sex": sex, "site": random.integers(4, size=n), **columns}


@in_float64
def interactions(random, n_control, n_trial, groups, weighted=False):
    controls, trial = simulate(random, n_control), simulate(random, n_trial, 0.3, 0.7)
    options, data = {"covariates": {"ph": "age + sex"}, "data": controls}, trial
    if weighted:
        weights = oj.balance("age + sex", controls=controls, trial=trial, weights="propensity")
        options, data = {"sampling_weights": weights}, None
    fit = oj.fit(WEIBULL, controls["time"], controls["event"], **options)
    whole = reference_of(fit)
    cohort = whole.in_basis(read_trial(fit, trial["time"], trial["event"], data=data))
    parts = []
    for label in np.unique(trial[groups]):
        members = np.flatnonzero(trial[groups] == label)
        estimation = whole.controls.metadata.estimation
        reference = _reweight(whole, estimation, members) if weighted else whole
        parts.append((reference, cohort.take(members), reference.controls))
    pvalues = []
    for method in ("default", "asymptotic", "cox"):
        outcomes = [analyse(build_spec(method=method), *part) for part in parts]
        pvalues.append((method, _test_interaction(outcomes, shares_curve=not weighted)))
    return pvalues


def imputed_reference(random):
    """Age is missing in 20% of the dead and 60% of the living."""
    controls = pd.DataFrame(simulate(random, 300))
    is_missing = random.random(300) < np.where(controls.event, 0.2, 0.6)
    controls["age"] = controls.age.mask(is_missing)
    sets = oj.impute("age + sex", controls=controls, m=10, seed=int(random.integers(2**31)))
    fits = [
        oj.fit(WEIBULL, rows.time, rows.event, covariates={"ph": "age + sex"}, data=rows)
        for rows, _ in sets
    ]
    pooled, confirm = oj.pool_fits(fits), ["model_misfit", "covariate_range"]
    for _ in range(TRIALS_PER_REFERENCE):
        trial = simulate(random, 80, 0.3)
        time, event = trial["time"], trial["event"]
        less = oj.oslr_test(
            pooled, time, event, data=trial, alternative="less", confirm=confirm
        ).pvalue
        yield from [("default, for a benefit", less), ("default, for harm", 1 - less)]


CASES = {
    "2 subgroups, 100 + 60": lambda random: interactions(random, 100, 60, "sex"),
    "2 subgroups with propensity weights, 300 + 150": lambda random: interactions(
        random, 300, 150, "sex", weighted=True
    ),
    "imputed controls, 300 + 80": imputed_reference,
    "4 subgroups, 300 + 150": lambda random: interactions(random, 300, 150, "site"),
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
        for _ in range(arguments.runs // (TRIALS_PER_REFERENCE if run is imputed_reference else 1)):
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
