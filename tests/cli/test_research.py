"""A user's method and estimands in study files and on the command line."""

import runpy
from pathlib import Path

import pandas as pd
import pytest

import oslrjax as oj

CODE = """
import oslrjax as oj

@oj.method
def mine(time, event, curve):
    expected = curve.cumulative_hazard(time)
    return event - expected, (event + expected) / 2

def mean(curve):
    return 1 / curve.params["rate"]
"""
STUDY = """
version = 1
runs = 200
procedures = { mine = "mine", ours = "corrected_wu", plain = { method = "mine", correct = false } }
estimands = { median = "quantile(0.5)" }
[[grid]]
control = { family = "exponential", rate = 0.5 }
n_control = 40
n_trial = 20
hazard_ratio = [1, 0.5]
accrual = 2
follow_up = 3
"""


@pytest.fixture
def simulate(run):
    Path("mine.py").write_text(CODE)
    Path("study.toml").write_text(STUDY)
    return lambda *flags: run("simulate", "study.toml", *flags)


@pytest.mark.thorough
def test_a_study_names_a_method_and_measures_estimands(simulate):
    flags = "--method", "mine.py", "--estimand", "mine.py:mean"
    found = simulate(*flags, "--json", "--performance", "measures.csv").json()
    rates = pd.DataFrame(found["rates"]).groupby("procedure")["rate"].agg(list)
    assert rates["mine"] == rates["ours"] != rates["plain"]
    own = runpy.run_path("mine.py")
    right = oj.run_study("study.toml", methods=[own["mine"]], estimands=[own["mean"]]).performance()
    assert list(right["true"][:2]) == pytest.approx([1.3862943611198906, 2])
    for table in (pd.DataFrame(found["performance"]), pd.read_csv("measures.csv")):
        assert list(table["estimand"]) == list(right["estimand"])
        assert list(table["bias"]) == pytest.approx(list(right["bias"]))
    assert "Performance of the estimates" in simulate(*flags).out


def test_a_missing_method_or_estimand_is_explained(simulate):
    assert "--method FILE.py" in simulate().error()
    assert "declares no method 'other'" in simulate("--method", "mine.py:other").error()
    assert "names no function" in simulate("--method", "mine.py", "--estimand", "mine.py").error()
    assert "no estimand 'mode'" in simulate("--method", "mine.py", "--estimand", "mode").error()
