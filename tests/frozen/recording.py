"""Numbers that a change of the code must not move by accident.

Each test file here has a table `CASES` of functions, which use public names only, and a JSON file
with what they gave. These are no evidence of being right: the other tests give that. When a result
changes on purpose, say so in the changelog, and record only the cases concerned:

    PYTHONPATH=tests python tests/frozen/recording.py analyses "weibull, cox"
"""

import functools
import importlib
import json
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import oslrjax as oj

FOLDER = Path(__file__).parent


def draw_cohort(random, n, mean_x, hazard_ratio, longest):
    """Simulated patients, with Weibull times in months and a covariate x."""
    x = random.uniform(-1.2, 1.2, n) + mean_x
    death = 12 * (random.exponential(1, n) / hazard_ratio / np.exp(0.5 * x)) ** (1 / 1.2)
    followed = random.uniform(longest / 2, longest, n)
    time = np.minimum(death, followed)
    columns = {
        "time": time,
        "event": death <= followed,
        "x": x,
        "group": random.choice(["a", "b", "c"], n),
        "late": np.minimum(random.uniform(0.1, 1, n), time / 2) * (np.arange(n) % 3 > 0),
        "weight": random.uniform(0.4, 2, n),
        "centre": np.arange(n) % 6,
    }
    return pd.DataFrame(columns)


_random = np.random.default_rng(31)
CONTROLS = draw_cohort(_random, 300, 0.0, np.exp(0.12 * (np.arange(300) % 6 - 2.5)), 40)
TRIAL = draw_cohort(_random, 90, -0.15, 0.7, 24)
ADJUSTED = {"covariates": {"ph": "x"}, "data": CONTROLS}


def fit_controls(family=oj.families.weibull, **options):
    return oj.fit(family, CONTROLS["time"], CONTROLS["event"], **options)


def attributes(result, names):
    """The attributes whose names are in the string `names`."""
    return {name: getattr(result, name) for name in names.split()}


def flatten(value, path=""):
    """A case's result as {path: list of numbers or texts}."""
    if isinstance(value, pd.DataFrame):
        value = dict(value.select_dtypes("number").items())
    if isinstance(value, dict):
        flat = {}
        for key, part in value.items():
            flat |= flatten(part, f"{path}/{key}" if path else str(key))
        return flat
    if isinstance(value, str):
        return {path: value}
    return {path: np.ravel(np.asarray(value, float)).tolist()}


def compute(case):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", oj.OslrWarning)
        try:
            return flatten(case())
        except oj.InputError:
            return "refused"


@functools.cache
def read_record(area):
    return json.loads((FOLDER / f"{area}.json").read_text())


def check(area, name, case, tolerance):
    """A case may give more than was recorded, such as a table's new column, but no less."""
    computed, recorded = compute(case), read_record(area)[name]
    if "refused" in (computed, recorded):
        assert computed == recorded
        return
    for path, expected in recorded.items():
        if isinstance(expected, str):
            assert computed[path] == expected, path
        else:
            close = pytest.approx(expected, rel=tolerance, abs=tolerance / 10, nan_ok=True)
            assert computed[path] == close, path


def record(area, names):
    cases = importlib.import_module(f"frozen.test_{area}").CASES
    path = FOLDER / f"{area}.json"
    results = dict(read_record(area)) if path.exists() else {}
    for name in names or [name for name in cases if name not in results]:
        results[name] = compute(cases[name])
        print(name, "refused" if results[name] == "refused" else "recorded")
        lines = [f"{json.dumps(key)}: {json.dumps(results[key])}" for key in results]
        path.write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    record(sys.argv[1], sys.argv[2:])
