"""For the paper's test: analytic against simulated power, and two-stage designs.

`python benchmarks/design.py [single|two-stage]` prints the tables of docs/validation.md.
"""

import sys
import warnings

import pandas as pd

import oslrjax as oj

RUNS, SEED = 20_000, 1
F = oj.families
WEIBULL = F.weibull.at(shape=1.3, scale=1.5)
LOGNORMAL = F.lognormal.at(meanlog=0, sdlog=1.2)
GOMPERTZ = F.gompertz.at(shape=0.3, rate=0.5)
CURVES = [
    F.exponential.at(rate=0.7),
    WEIBULL,
    LOGNORMAL,
    F.loglogistic.at(shape=1.5, scale=1.0),
    GOMPERTZ,
    F.spline([0.02, 0.8, 4.0]).at(gamma0=-0.2, gamma1=1.0, gamma2=0.01),
]
# (trial patients, controls), and the hazard ratios that span their power curve.
SIZES = {(100, 70): (0.75, 0.6, 0.5), (250, 300): (0.85, 0.77, 0.7)}
TESTS = {"w = 0": 0, "w = 0.5": 0.5}
ONE_SIDED = {"alpha": 0.025, "alternative": "less"}
TIMING = {"accrual": 2, "follow_up": 2}


def fit_to_simulated_controls(curve, n):
    time = curve.sample(n, seed=SEED)
    return oj.fit(curve.family, time.clip(max=3.5), time < 3.5)


def single_stage_cases():
    for curve in CURVES:
        for (n_trial, n_control), ratios in SIZES.items():
            for ratio in ratios:
                described = {"n_trial": n_trial, "hazard_ratio": ratio, **TIMING}
                yield "averaged", curve, described | {"n_control": n_control}
                if curve in (WEIBULL, LOGNORMAL):
                    fit = fit_to_simulated_controls(curve, n_control)
                    yield "known", curve, described
                    yield "conditional", fit, described | {"conditional": True}
                    yield "averaged, from a fit", fit, described
    base = {"n_trial": 250, "n_control": 300, "hazard_ratio": 0.7, **TIMING}
    for change in (
        {"hazard_ratio": [(0, 1), (0.5, 0.55)]},
        {"hazard_ratio": [(0, 0.5), (1, 1)]},
        {"hazard_ratio": 1, "trial": F.weibull.at(shape=1.0, scale=1.9)},
        {"dropout": 0.3, "accrual_pattern": [(0, 1), (1, 3)], "max_follow_up": 2.5},
        {"control_censoring": oj.Censoring(accrual=1, follow_up=0.5)},
    ):
        yield "averaged, other effects and censoring", WEIBULL, base | change
    # Almost no censoring, where Z is most skewed.
    for ratio in (0.75, 0.65, 0.55):
        described = {"n_trial": 100, "hazard_ratio": ratio, "accrual": 2, "follow_up": 6}
        for curve in (WEIBULL, GOMPERTZ):
            yield "averaged, long follow-up", curve, described | {"n_control": 70}
        yield "known", WEIBULL, described | {"n_trial": 60}


def single_stage():
    rows = []
    for kind, curve, described in single_stage_cases():
        designs = [oj.power(curve, w=w, **ONE_SIDED, **described) for w in TESTS.values()]
        if designs[0].events < 50:
            continue
        procedures = {label: {"w": w} for label, w in TESTS.items()}
        runs = oj.simulate(designs[0].scenario, runs=RUNS, seed=SEED, procedures=procedures)
        for design, found in zip(designs, runs.rates(**ONE_SIDED).itertuples(), strict=True):
            wu = kind == "known" and design.w == 0
            rows.append(
                {
                    "kind": "known, Wu's formula" if wu else kind,
                    "family": curve.family.name,
                    "n_trial": design.n_trial,
                    "simulated": found.rate,
                    "error": design.power - found.rate,
                    "failed": found.failed,
                }
            )
    table = pd.DataFrame(rows)
    summary = {
        "cases": ("error", "size"),
        "least_power": ("simulated", "min"),
        "most_power": ("simulated", "max"),
        "lowest_error": ("error", "min"),
        "highest_error": ("error", "max"),
        "failed": ("failed", "sum"),
    }
    print(table.groupby("kind").agg(**summary).round(4).to_string())
    averaged = table[table["kind"] == "averaged"]
    print(averaged.groupby(["n_trial", "family"]).agg(**summary).round(4).to_string())


def two_stage():
    base = {"hazard_ratio": 0.65, "accrual_rate": 40, "follow_up": 1, "n_control": 200}
    cases = {
        "Weibull, optimal": (WEIBULL, {}),
        "Weibull, minimax": (WEIBULL, {"criterion": "minimax"}),
        "Weibull, efficacy 0.005": (WEIBULL, {"efficacy_alpha": 0.005}),
        "Weibull, 80 controls": (WEIBULL, {"n_control": 80, "hazard_ratio": 0.6}),
        "Weibull, 1,000 controls": (WEIBULL, {"n_control": 1000}),
        "log-normal, not binding": (LOGNORMAL, {"binding": False, "power": 0.9}),
    }
    rows = []
    for name, (curve, options) in cases.items():
        design = oj.two_stage(curve, w=0.5, **base | options)
        null, effect = design.simulate(runs=2 * RUNS, seed=SEED).itertuples()
        rows.append(
            {
                "design": name,
                "n_trial": design.n_trial,
                "level": null.rate,
                "power": design.power,
                "simulated": effect.rate,
                "mean_n": design.expected_n,
                "simulated_n": null.mean_n,
                "failed": null.failed + effect.failed,
            }
        )
    print(pd.DataFrame(rows).round(4).to_string(index=False))


if __name__ == "__main__":
    # One case extrapolates on purpose.
    warnings.filterwarnings("ignore", ".*beyond the controls' last time", oj.OslrWarning)
    parts = {"single": single_stage, "two-stage": two_stage}
    for part in sys.argv[1:] or parts:
        parts[part]()
