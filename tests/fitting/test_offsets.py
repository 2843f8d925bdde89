"""An offset is a covariate whose coefficient is 1, wherever a fit is used."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from support import ROOT

import oslrjax as oj

pytestmark = pytest.mark.filterwarnings("ignore:Trial patients lie outside")
EXPONENTIAL = oj.families.exponential


def simulated(n, seed):
    random = np.random.default_rng(seed)
    frame = pd.DataFrame({"year": random.integers(2000, 2020, n), "risk": random.lognormal(size=n)})
    death = random.exponential(np.exp(0.03 * (frame.year - 2010)) / frame.risk)
    return frame.assign(time=death, event=random.random(n) < 0.8, study=np.arange(n) % 5)


CONTROLS, TRIAL = simulated(200, 1), simulated(80, 2)


def fitted(covariates, family=EXPONENTIAL, time=CONTROLS.time, **options):
    return oj.fit(family, time, CONTROLS.event, covariates=covariates, data=CONTROLS, **options)


def outcome(fit, time=TRIAL.time, **options):
    result = oj.oslr_test(fit, time, TRIAL.event, data=TRIAL, **options)
    return result.expected, result.v2, result.statistic


@pytest.mark.parametrize(
    "covariates",
    [
        {"ph": "offset(log(risk)) + year"},
        pytest.param({"aft": "offset(-log(risk))", "rate": "year"}, marks=pytest.mark.thorough),
        pytest.param(
            {
                "ph": "offset(log(risk) / 8) + offset(0.125 * log(risk))",
                "rate": "year + offset(log(risk) * 0.75)",
            },
            marks=pytest.mark.thorough,
        ),
    ],
)
def test_for_an_exponential_it_rescales_time(covariates, tmp_path):
    fit, right = fitted(covariates), fitted({"ph": "year"}, time=CONTROLS.time * CONTROLS.risk)
    assert_allclose(list(fit.params.values()), list(right.params.values()), rtol=1e-5)
    assert_allclose(fit.cov, right.cov, rtol=1e-4)
    fit.save(tmp_path / "fit.json")
    for copy in (fit, oj.load(tmp_path / "fit.json"), pickle.loads(pickle.dumps(fit))):
        assert_allclose(outcome(copy), outcome(right, TRIAL.time * TRIAL.risk), rtol=1e-6)
    assert json.loads((tmp_path / "fit.json").read_text())["version"] == 6


@pytest.mark.thorough
def test_studies_profiles_and_the_calibrated_test():
    fit = fitted({"ph": "offset(log(risk)) + I(year - 1)"}, study=CONTROLS.study)
    right = fitted({"ph": "I(year - 1)"}, time=CONTROLS.time * CONTROLS.risk, study=CONTROLS.study)
    for method in ("signed_root", "calibrated"):
        ours = outcome(fit, method=method)
        assert_allclose(ours, outcome(right, TRIAL.time * TRIAL.risk, method=method), rtol=1e-5)
    assert fit.profile("ph:I(year-1)").low == pytest.approx(
        right.profile("ph:I(year - 1)").low, 1e-3
    )


@pytest.mark.thorough
def test_equals_survreg():
    # survreg(Surv(time, event) ~ x + offset(z)) in R 4.2.
    rows = {"x": [0, 1] * 5, "z": np.arange(10) / 10}
    time, event = [3, 1, 4, 1.5, 9, 2, 6, 5, 3.5, 8], [1, 1, 0, 1, 1, 1, 0, 1, 1, 0]
    fit = oj.fit(oj.families.weibull, time, event, covariates={"aft": "x + offset(z)"}, data=rows)
    assert_allclose(
        [fit.params["aft:x"], 1 / fit.params["shape"], fit.loglik],
        [-0.7626233, 0.5078874, -16.4065973],
        rtol=1e-5,
    )


@pytest.mark.thorough
@pytest.mark.parametrize("formula", ["offset(log(risk))", "year + offset(log(risk))"])
def test_simulation_design_and_bootstrap(formula, tmp_path):
    fit, sizes = fitted({"ph": formula}), {"n_trial": 80, "accrual": 1, "follow_up": 0.2}
    events, rates = [], []
    for data in (TRIAL, TRIAL.assign(risk=TRIAL.risk * 3)):
        scenario = oj.Scenario(control=fit, n_control=200, data=data, **sizes)
        runs = oj.simulate(scenario, runs=2000, procedures=["signed_root"], seed=1)
        rates.append(runs.rates().iloc[0])
        followed = 0.2 + np.linspace(0.005, 0.995, 100)
        right = 80 * np.mean([1 - fit.survival(t, data=data) for t in followed])
        events.append((oj.power(fit, hazard_ratio=0.999, data=data, **sizes).events, right))
    assert_allclose(*zip(*events, strict=True), rtol=5e-3)
    assert all(0.015 < row["rate"] < 0.035 and row["failed"] == 0 for row in rates)
    options = {"data": TRIAL, "method": "bootstrap", "resamples": 999}
    normal = oj.oslr_test(fit, TRIAL.time, TRIAL.event, data=TRIAL, method="asymptotic").pvalue
    assert oj.oslr_test(fit, TRIAL.time, TRIAL.event, **options).pvalue == pytest.approx(
        normal, abs=0.07
    )


def test_a_published_model_with_terms_as_they_were_written():
    formula = {"ph": "I(age-60) + offset(log(risk))"}
    cov = pd.DataFrame(np.diag([1e-4, 0.01]), columns=["ph:I(age-60)", "rate"])
    data = {"age": [70], "risk": [3]}
    params = {"rate": 0.05, "ph:I(age-60)": 0.02}
    model = oj.published(EXPONENTIAL, params, cov, cov_scale="log", covariates=formula, data=data)
    assert model.hazard(1, data=data) == pytest.approx(0.15 * np.exp(0.2))
    assert model.se["ph:I(age - 60)"] == pytest.approx(0.01)


def test_the_frozen_sample_with_dates_a_natural_spline_and_an_offset():
    fit = oj.load(ROOT / "tests" / "samples" / "fit-v4-terms.json")
    data = {"seen": pd.to_datetime(["2010-06-01"]), "risk": 2, "study": 1}
    assert fit.hazard(1, data=data) == pytest.approx(1.935924603489322, rel=1e-9)


@pytest.mark.parametrize("formula", ["year:offset(risk)", "log(offset(risk))", "offset(risk, 2)"])
def test_an_offset_stands_alone(formula):
    with pytest.raises(oj.InputError, match="offset"):
        fitted({"ph": formula})
