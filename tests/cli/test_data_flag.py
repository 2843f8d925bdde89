"""The table of --data is read by the rules of any other file."""

import numpy as np
import pandas as pd
import pytest

PLAN = "--family exponential --covariates x --hazard-ratio 0.5 --accrual 1 --follow-up 1 --json"


@pytest.fixture
def power(run):
    random = np.random.default_rng(0)
    x = np.round(random.normal(np.repeat([0, 2], 60)), 3)
    rows = pd.DataFrame({"time": random.exponential(np.exp(-x)), "event": 1, "x": x})
    rows["arm"] = np.repeat(["old", "new"], 60)
    rows.to_csv("both.csv", index=False)
    rows.to_csv("german.csv", index=False, sep=";", decimal=",", columns=["x", "arm"])
    for name, own in rows.groupby("arm"):
        own.to_csv(f"{name}.csv", index=False)
    far_apart = "--confirm covariate_range"
    return lambda files: run("design", *f"{files} {PLAN} --n-trial 20 {far_apart}".split())


def test_the_controls_file_stands_for_the_controls_that_were_chosen(power):
    right = power("old.csv --data old.csv").json()["power"]
    assert power("both.csv --arm-value old --data both.csv").json()["power"] == right
    assert power("old.csv --data both.csv").json()["power"] != right


def test_it_has_reading_flags_of_its_own(power):
    right = power("old.csv --data new.csv").json()["power"]
    chosen = power("both.csv --where arm=old --data both.csv --data-where ARM=new")
    assert chosen.json()["power"] == right and "Left out 60 rows" in chosen.err
    assert power("old.csv --data german.csv --data-where arm=new").json()["power"] == right
    assert "write --data-where" in power("old.csv --data new.csv --data-where y=1").error()
