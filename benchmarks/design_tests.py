"""The level and the power of designs for the default, the cox and the milestone test."""

import numpy as np
import pandas as pd
from common import percent, print_table, run_parts

import oslrjax as oj

CURVE = oj.families.weibull.at(shape=1.3, scale=1.5)
TIMING = {"accrual": 2, "follow_up": 1}
LESS = {"alpha": 0.025, "alternative": "less"}
HEADER = ["patients", "level, %", "power: planned, simulated"]


def deaths(random, ratios):
    return 1.5 * (random.exponential(size=len(ratios)) / ratios) ** (1 / 1.3)


def censored(death, limit):
    return np.minimum(death, limit), death <= limit


def with_covariates():
    """A fit to 200 controls, and a table of patients who are at a higher risk than they are."""
    random = np.random.default_rng(1)
    controls, trial = (
        pd.DataFrame({"x": random.normal(mean, 1, 200), "male": random.integers(0, 2, 200)})
        for mean in (0, 0.5)
    )
    death = deaths(random, np.exp(0.6 * controls["x"] + 0.4 * controls["male"]).to_numpy())
    rows = censored(death, random.uniform(2, 4, 200))
    return oj.fit(CURVE.family, *rows, covariates={"ph": "x + male"}, data=controls), trial


def print_looks(method, runs):
    """Each run draws new controls, and has the bounds that its own information gives."""
    (fit, trial), pocock = with_covariates(), {"spending": "pocock"}
    margin = {"null_ratio": 1.2, "between_study_sd": 0.1}
    cases = {
        "25 controls, 3 looks": (oj.sequential, CURVE, {"n_control": 25, "hazard_ratio": 0.35}),
        "50 controls, 3 looks": (oj.sequential, CURVE, {"n_control": 50, "hazard_ratio": 0.5}),
        "200 controls, 3 looks, Pocock": (oj.sequential, CURVE, {"n_control": 200} | pocock),
        "100 controls, two stages": (oj.two_stage, CURVE, {"n_control": 100, "interim": 1.6}),
        "a margin and studies, 3 looks": (oj.sequential, CURVE, {"n_control": 150} | margin),
        "covariates, 3 looks": (oj.sequential, fit, {"data": trial}),
    }

    def row(name, function, control, options):
        design = function(control, method=method, **{"hazard_ratio": 0.6} | TIMING | options)
        level, power = design.simulate(runs=runs)["rate"]
        return [name, design.n_trial, f"{100 * level:.2f}", percent(design.power, power)]

    print_table([method, *HEADER], (row(name, *case) for name, case in cases.items()))


def cox(runs):
    print_looks("cox", runs)


def default(runs):
    print_looks("default", runs)


def cox_from_rows(runs):
    """The mean planned power of 25 cohorts, against `oslr_test` on new ones."""
    random = np.random.default_rng(2)

    def controls(kind):
        death, limit = deaths(random, np.ones(300)), random.uniform(2, 4, 300)
        if kind == "weights":
            weights = random.lognormal(0, 0.7, 300)
            return oj.nelson_aalen(*censored(death, limit), sampling_weights=weights)
        if kind == "shorter follow-up":
            return oj.nelson_aalen(*censored(death, limit / 4))
        entry = random.uniform(0, 1, 300) * (random.random(300) < 0.8)
        seen = death > entry
        return oj.nelson_aalen(*censored(death[seen], limit[seen]), entry=entry[seen])

    def row(kind):
        design = oj.sample_size(controls(kind), hazard_ratio=0.6, method="cox", **TIMING, **LESS)

        def rejects():
            death = deaths(random, np.full(design.n_trial, 0.6))
            trial = censored(death, random.uniform(1, 3, design.n_trial))
            test = oj.oslr_test(controls(kind), *trial, method="cox", alternative="less")
            return test.pvalue <= 0.025

        power = np.mean([rejects() for _ in range(runs)])
        # One cohort's chance in its events moves its own plan by a few points.
        planned = {"n_trial": design.n_trial, "hazard_ratio": 0.6, **TIMING, **LESS}
        plans = [oj.power(controls(kind), method="cox", **planned).power for _ in range(25)]
        return [kind, design.n_trial, percent(np.mean(plans), power)]

    kinds = "weights", "delayed entry", "shorter follow-up"
    print_table(["300 controls with", "patients", HEADER[2]], map(row, kinds))


def milestone(runs):
    cases = {
        "a median with its interval": ({"median": 12, "interval": (9.5, 15.2)}, 6),
        "a rate from 150 patients": ({"milestone": 12, "survival": 0.4, "n": 150}, 12),
    }

    def row(name, published, follow_up):
        timing = {"hazard_ratio": 0.5, "accrual": 18, "follow_up": follow_up}
        design = oj.sample_size(oj.published_summary(**published), **timing, **LESS)
        _, power, _, level, *_ = design.simulate(runs=runs).iloc[0]
        return [name, design.n_trial, f"{100 * level:.2f}", percent(design.power, power)]

    print_table(["published", *HEADER], (row(name, *case) for name, case in cases.items()))


if __name__ == "__main__":
    run_parts(__doc__, {cox: 20_000, default: 20_000, cox_from_rows: 2000, milestone: 20_000})
