"""The recorded numbers of analyses. See recording.py."""

import functools
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import pytest
from frozen.recording import ADJUSTED, CONTROLS, TRIAL, attributes, check, fit_controls

import oslrjax as oj

F = oj.families
FIGURES = "observed expected v1 v2 statistic pvalue hazard_ratio method"


def reloaded():
    with tempfile.TemporaryDirectory() as folder:
        fit_controls().save(path := Path(folder, "fit.json"))
        return oj.load(path)


def propensity():
    balance = oj.balance("x", trial=TRIAL, controls=CONTROLS, weights="propensity")
    return fit_controls(sampling_weights=balance)


REFERENCES = {
    "weibull": fit_controls,
    "known": lambda: F.weibull.at(shape=1.2, scale=12),
    "saved": reloaded,
    "selected": lambda: oj.select([F.exponential, F.weibull], CONTROLS["time"], CONTROLS["event"]),
    "covariates": partial(fit_controls, **ADJUSTED),
    "entry": partial(fit_controls, entry=CONTROLS["late"]),
    "studies": partial(fit_controls, study=CONTROLS["centre"]),
    "sampling weights": partial(fit_controls, sampling_weights=CONTROLS["weight"]),
    "propensity": propensity,
    "published": lambda: oj.published(
        F.weibull, {"shape": 1.2, "scale": 12}, np.diag([0.003, 0.003]), cov_scale="log", n=300
    ),
    "median": lambda: oj.published_summary(median=9, n=200),
    "median and shape": lambda: oj.published_summary(median=9, interval=(7.5, 11), shape=1),
    "published curve": lambda: oj.published_curve(
        [6, 12, 24], [65, 38, 12], lower=[59, 32, 8], upper=[70, 44, 17], steps=False
    ),
    "nelson-aalen": lambda: oj.nelson_aalen(CONTROLS["time"], CONTROLS["event"]),
    "population": lambda: oj.population(TRIAL["time"] / 14),
}


@oj.method
def early(time, event, curve):
    survival = curve.survival(time)
    return event * survival - (1 - survival)


# These are tried against every reference, and the others against the Weibull fit.
COMMON_OPTIONS = {
    "default": {},
    "asymptotic": {"method": "asymptotic"},
    "cox": {"method": "cox"},
    "signed root": {"method": "signed_root", "null_ratio": 0.9, "t_max": 15},
}
OTHER_OPTIONS = {
    "one-sided": {"alternative": "less"},
    "w": {"w": 0.0},
    "uncorrected": {"correct": False},
    "between studies": {"between_study_sd": 0.1},
    "sandwich": {"variance": "sandwich"},
    "calibrated": {"method": "calibrated"},
    "rmst": {"method": "rmst", "t_max": 15},
    "user's method": {"method": early},
    "weight": {"weight": "fh(0,1)"},
    "window": {"weight": "delayed(5)"},
    "max-combo": {"weight": ["fh(1,0)", "fh(0,1)"]},
    "bootstrap": {"method": "bootstrap", "resamples": 99, "seed": 3, "null_ratio": 0.75},
    "parametric bootstrap": {
        "method": "parametric_bootstrap",
        "resamples": 99,
        "seed": 3,
        "null_ratio": 0.75,
    },
    "trial's entry": {"entry": TRIAL["late"]},
    "trial's weights": {"sampling_weights": TRIAL["weight"]},
}


@functools.cache
def reference(kind):
    return REFERENCES[kind]()


def run_test(kind, **options):
    data = TRIAL if kind == "covariates" else None
    return oj.oslr_test(reference(kind), TRIAL["time"], TRIAL["event"], data=data, **options)


def analysis(kind, **options):
    result = run_test(kind, **options)
    figures = attributes(result, FIGURES)
    if not isinstance(options.get("weight"), list) and "resamples" not in options:
        figures["interval"] = result.confidence_interval()
    return figures


def effects(kind, **options):
    result = run_test(kind, **options)
    return {
        "effects": result.effects([6, 12]),
        "periods": result.by_period([6]),
        "tipping point": result.tipping_point(),
        "e-value": result.e_value().limit,
    }


def imputation():
    controls = CONTROLS.assign(x=CONTROLS["x"].mask(np.arange(300) % 5 == 0))

    def test(controls, trial):
        model = {"covariates": {"ph": "x"}, "data": controls}
        fit = oj.fit(F.weibull, controls["time"], controls["event"], **model)
        return oj.oslr_test(fit, trial["time"], trial["event"], data=trial)

    pooled = oj.impute("x", controls=controls, trial=TRIAL, m=3, seed=1).pool(test)
    return attributes(pooled, "hazard_ratio se df pvalue missing_information")


def workflow(**options):
    columns = ["time", "event", "x"]
    result = oj.analyze(CONTROLS[columns], TRIAL[columns], family="weibull", **options)
    return attributes(result.test, FIGURES)


def reconstruction():
    months = np.linspace(0, 30, 121)
    table = {"risk_times": [0, 10, 20], "at_risk": [40, 22, 11], "events": 28}
    return attributes(oj.reconstruct(months, 100 * np.exp(-months / 20), **table), "time event")


def logrank():
    result = oj.logrank_test(CONTROLS["time"], CONTROLS["event"], TRIAL["time"], TRIAL["event"])
    return attributes(result, "observed expected variance pvalue")


CASES = {
    "weibull, effects": partial(effects, "weibull", method="asymptotic"),
    "covariates, effects": partial(effects, "covariates"),
    "nelson-aalen, effects": partial(effects, "nelson-aalen"),
    "saved, calibrated": partial(analysis, "saved", method="calibrated"),
    "imputation": imputation,
    "workflow": workflow,
    "workflow with covariates": partial(workflow, covariates="x", method="cox"),
    "reconstruction": reconstruction,
    "log-rank": logrank,
    "goodness of fit": lambda: attributes(oj.goodness_of_fit(fit_controls()), "statistic pvalue"),
}
for option, arguments in OTHER_OPTIONS.items():
    CASES[f"weibull, {option}"] = partial(analysis, "weibull", **arguments)
for kind in REFERENCES:
    for option, arguments in COMMON_OPTIONS.items():
        CASES[f"{kind}, {option}"] = partial(analysis, kind, **arguments)


@pytest.mark.thorough
@pytest.mark.parametrize("name", CASES)
def test_the_numbers_are_those_recorded(name):
    check("analyses", name, CASES[name], tolerance=1e-5)
