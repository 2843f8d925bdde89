"""The recorded numbers of simulations: a seed keeps its data. See recording.py."""

from functools import partial

import pytest
from frozen.recording import ADJUSTED, TRIAL, check, fit_controls

import oslrjax as oj

TRUTH = oj.families.weibull.at(shape=1.2, scale=12)
OBSERVED = {"n_trial": 30, "accrual": 12, "follow_up": 12}


def total_time(replicate):
    return replicate.trial_time.sum() / 100 - replicate.cumulative_hazard(6.0)


def study(procedures, estimands=None, **described):
    scenario = oj.Scenario(**OBSERVED | described)
    options = {"procedures": procedures, "estimands": estimands, "keep_statistics": True}
    runs = oj.simulate(scenario, runs=16, seed=7, **options)
    results = {"statistics": runs.statistics(), "rates": runs.rates(alpha=0.2)}
    if estimands:
        results["performance"] = runs.performance()
    return results


CASES = {
    "standard procedures": partial(study, None, control=TRUTH, n_control=60, hazard_ratio=0.7),
    "other procedures": partial(
        study,
        {
            "default": "default",
            "cox": "cox",
            "margin": {"null_ratio": 1.2, "t_max": 18},
            "weight": {"weight": "fh(0,1)"},
            "user's": total_time,
        },
        estimands={"median": lambda curve: curve.quantile(0.5)},
        control=TRUTH,
        n_control=60,
        hazard_ratio=[(0, 1), (3, 0.6)],
        dropout=0.01,
    ),
    "studies": partial(
        study, ["corrected_wu"], control=TRUTH, n_control=60, n_studies=3, between_study_sd=0.3
    ),
    "a fixed fit with covariates": lambda: study(
        ["corrected_wu"], control=fit_controls(**ADJUSTED), data=TRIAL
    ),
}


@pytest.mark.thorough
@pytest.mark.parametrize("name", CASES)
def test_the_numbers_are_those_recorded(name):
    check("simulations", name, CASES[name], tolerance=1e-5)
