"""A study of all that version 3 of the checkpoint defines anew.

`python tests/simulation/stored_study.py FOLDER` freezes it. Never write a frozen folder again.
"""

import json
import sys
from pathlib import Path

import oslrjax as oj


@oj.method
def residual(time, event, curve):
    return event - curve.cumulative_hazard(time)


def results(folder):
    curve = oj.families.exponential.at(rate=0.5)
    scenario = oj.Scenario(control=curve, n_control=20, n_trial=10, accrual=2, follow_up=3)
    procedures = {"residual": residual, "mean": {"method": "rmst", "t_max": 2}}
    options = {"estimands": ["survival(0.1)"], "keep_statistics": True, "checkpoint": folder}
    runs = oj.simulate(scenario, runs=4, procedures=procedures, **options)
    return [*runs.statistics()[list(procedures)].to_numpy().ravel(), *runs.estimates()["pvalue"]]


if __name__ == "__main__":
    Path(sys.argv[1]).with_suffix(".json").write_text(json.dumps(results(sys.argv[1])) + "\n")
