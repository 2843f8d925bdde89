"""Cohorts with covariates: Rotterdam against GBSG, and simulated ones."""

import functools

import numpy as np
import pandas as pd
from support import shared_table

import oslrjax as oj

FORMULA = "age + meno + size + grade3 + log(nodes) + log1p(pgr) + log1p(er)"


def table(name):
    return shared_table(f"data/external/{name}.csv")


def expected(name):
    return shared_table(f"expected/external/{name}.csv")


def breast(hormon=1):
    """Rotterdam's untreated node-positive patients, and one arm of GBSG."""
    controls, trial = table("rotterdam_node_positive"), table("gbsg")
    return controls[controls["hormon"] == 0], trial[trial["hormon"] == hormon]


def columns(frame):
    return frame["time"], frame["event"]


def simulated(n, seed, mean=0.0, ratio=1.0):
    """Exponential times whose log rate is 0.6 x + 0.5 for men, with uniform censoring."""
    generator = np.random.default_rng(seed)
    x, sex = generator.normal(mean, 1, n), generator.choice(["f", "m"], n)
    time = generator.exponential(2 / ratio * np.exp(-0.6 * x - 0.5 * (sex == "m")))
    limit = generator.uniform(1, 4, n)
    return pd.DataFrame(
        {"time": np.minimum(time, limit), "event": time <= limit, "x": x, "sex": sex}
    )


CONTROLS, TRIAL = simulated(200, 1), simulated(80, 2, mean=0.4, ratio=0.6)


@functools.cache
def adjusted(target="ph"):
    options = {"covariates": {target: "x + sex"}, "data": CONTROLS}
    return oj.fit(oj.families.weibull, *columns(CONTROLS), **options)
