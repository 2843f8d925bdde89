"""What a release stored and computed, frozen in samples/RELEASE. Never write such a folder again.

To freeze a release, put its package first on the path and run `python tests/released.py FOLDER`.
"""

import json
import sys
import warnings
from pathlib import Path

import numpy as np

import oslrjax as oj
from oslrjax._cli import main

F = oj.families
_random = np.random.default_rng(87)
OLD = {"x": _random.normal(0, 1, 300), "year": 2000.0 + _random.integers(0, 9, 300)}
NEW = {"x": _random.normal(-0.3, 1, 60).clip(-2, 2), "year": 2003.0 + np.arange(60) % 5}
STUDY = np.arange(300) % 6
_control = 12 * _random.weibull(1.2, 300) * np.exp(-0.4 * OLD["x"] + 0.15 * (STUDY - 2.5))
_trial = 16 * _random.weibull(1.2, 60) * np.exp(-0.4 * NEW["x"])
CONTROL, TRIAL = (_control.clip(max=30), _control < 30), (_trial.clip(max=24), _trial < 24)
TESTS = [
    {},
    {"w": 0, "null_ratio": 1.1},
    {"method": "calibrated"},
    {"method": "signed_root", "between_study_sd": 0.1},
    {"method": "rmst", "t_max": 18},
    {"weight": ["fh(0,1)", "early(9)"]},
]
STUDY_FILE = """version = 1
runs = 8
seed = 2
procedures = { margin = { null_ratio = 1.2, between_study_sd = 0.1 }, plain = {} }

[[grid]]
control = { saved = ["fit-weighted.json", "fit-median.json"] }
n_trial = 30
accrual = 12
follow_up = 12
"""
OBSERVED = {"n_trial": 30, "accrual": 12, "follow_up": 12}


def total_time(replicate):
    return replicate.trial_time.sum() / 100


def references():
    weights = oj.balance("x", trial=NEW, controls=OLD, weights="propensity").weights
    limits = {"lower": [61, 35], "upper": [78, 55], "steps": False}
    return {
        "plain": oj.fit(F.weibull, *CONTROL),
        "entry": oj.fit(F.weibull, *CONTROL, entry=CONTROL[0] / 4),
        "covariates": oj.fit(F.weibull, *CONTROL, covariates={"ph": "x + year"}, data=OLD),
        "weighted": oj.fit(F.weibull, *CONTROL, sampling_weights=weights),
        "studies": oj.fit(F.weibull, *CONTROL, study=STUDY),
        "estimates": oj.published(F.exponential, {"rate": 0.08}, [[0.012]], cov_scale="log", n=150),
        "median": oj.published_summary(median=9, interval=(7.5, 11), max_time=30, shape=1),
        "curve": oj.published_curve([12, 24], [70, 45], **limits),
    }


def figures_of_fit(fit):
    data = NEW if "ph:x" in fit.params else None
    options = ({"method": "asymptotic"} | chosen for chosen in TESTS)
    results = [oj.oslr_test(fit, *TRIAL, data=data, **chosen) for chosen in options]
    figures = []
    for result in results:
        figures += [result.expected, result.v2, result.pvalue]
    return [*figures, *results[0].confidence_interval()]


def figures_of_design(design):
    data = NEW if "ph:x" in design.reference.params else None
    early = TRIAL[0].clip(max=6), TRIAL[1] & (TRIAL[0] <= 6)
    first = design.interim(design.reference, *early, data=data)
    last = design.final(design.reference, *TRIAL, interim=first, data=data)
    rates = design.simulate(runs=64, seed=3)
    looks = [first.statistic, last.statistic, last.efficacy_bound, last.pvalue, last.hazard_ratio]
    return [*looks, *rates["rate"], *rates["mean_n"]]


def simulated(folder):
    """Each study's statistics, from the checkpoint in `folder` if there is one."""
    truth = F.weibull.at(shape=1.2, scale=12)
    studies = oj.load(Path(folder).parent / "fit-studies.json")
    procedures = {
        "data": total_time,
        "margin": {"null_ratio": 1.2, "t_max": 18},
        "assumed": {"between_study_sd": 0.1, "weight": "fh(0,1)"},
        "plain": {},
    }
    scenarios = [
        oj.Scenario(control=truth, n_control=150, n_studies=3, between_study_sd=0.5, **OBSERVED),
        oj.Scenario(control=studies, **OBSERVED),
    ]
    options = {"runs": 8, "seed": 5, "keep_statistics": True, "checkpoint": folder}
    statistics = oj.simulate(scenarios, procedures=procedures, **options).statistics()
    return {label: statistics[label].tolist() for label in procedures}


def figures_of_study(path):
    statistics = oj.run_study(path, keep_statistics=True).statistics()
    return statistics[["margin", "plain"]].to_numpy().ravel().tolist()


def resampled():
    fit, options = oj.fit(F.exponential, *CONTROL), {"resamples": 199, "seed": 4}
    trial = TRIAL[0] * 0.7, TRIAL[1]
    methods = ("bootstrap", "parametric_bootstrap")
    return [oj.oslr_test(fit, *trial, method=method, **options).pvalue for method in methods]


def freeze(folder):
    fits, results = references(), {}
    rows = "".join(f"{t:.6f},{e:d}\n" for t, e in zip(*CONTROL, strict=True))
    (table := folder / "rows.csv").write_text("os_months,os_event\n" + rows)
    try:
        main(["fit", str(table), "--family", "weibull", "--output", str(folder / "fit-unit.json")])
    except SystemExit:
        table.unlink()
    for name, fit in fits.items():
        fit.save(folder / f"fit-{name}.json")
    for path in sorted(folder.glob("fit-*.json")):
        results[path.name] = figures_of_fit(oj.load(path))
    planned = {"hazard_ratio": 0.45, "accrual": 18, "follow_up": 12, "binding": False}
    for name, more in {
        "plain": {"efficacy_alpha": 0.001, "null_ratio": 1.05, "hazard_ratio": 0.65},
        "covariates": {"data": NEW, "between_study_sd": 0.05, "hazard_ratio": 0.6},
        "studies": {"hazard_ratio": 0.3, "alpha": 0.1, "interim": 17},
    }.items():
        oj.two_stage(fits[name], **planned | more).save(path := folder / f"design-{name}.json")
        results[path.name] = figures_of_design(oj.load_design(path))
    (path := folder / "study.toml").write_text(STUDY_FILE)
    results["study.toml"] = figures_of_study(path)
    results |= {"checkpoint": simulated(folder / "checkpoint"), "bootstraps": resampled()}
    (folder / "results.json").write_text(json.dumps(results, indent=1, default=float) + "\n")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    (target := Path(sys.argv[1])).mkdir()
    freeze(target)
