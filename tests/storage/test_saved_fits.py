"""Saved, published and pickled references."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest
from fitting import examples
from fitting.examples import EVENT, LUNG, TIME
from numpy.testing import assert_allclose
from support import ROOT

import oslrjax as oj
from oslrjax import families

SAMPLES = ROOT / "tests" / "samples"
TRIAL = TIME[:80] * 0.9, EVENT[:80]


def statistic(fit, **options):
    return oj.oslr_test(fit, *TRIAL, confirm="model_misfit", **options).statistic


@pytest.fixture
def path(tmp_path):
    return tmp_path / "reference.json"


@pytest.mark.thorough
@pytest.mark.parametrize(
    "family",
    [
        families.weibull.fix(shape=1),
        families.spline(2),
        families.piecewise_exponential(2),
        families.mixture_cure(families.weibull),
    ],
    ids=lambda family: family.name,
)
def test_a_loaded_or_unpickled_fit_gives_the_same_test(family, path):
    fit = examples.quiet_fit(family, TIME, EVENT)
    fit.save(path)
    for copy in (oj.load(path), pickle.loads(pickle.dumps(fit))):
        assert str(copy) == str(fit)
        assert statistic(copy) == statistic(fit)
        assert statistic(copy, variance="sandwich") == statistic(fit, variance="sandwich")


def test_a_file_holds_no_patient_time_but_the_longest(path):
    counts = []
    for patients in (1000, 4000):
        time = np.random.default_rng(0).weibull(1.3, patients)
        oj.fit(families.weibull, time, np.ones(patients)).save(path)
        numbers = []
        json.loads(path.read_text(), parse_float=numbers.append)
        assert set(map(float, numbers)) & set(time) == {time.max()}
        counts.append(len(numbers))
    # The life table has a fixed number of intervals, so the file does not grow with the cohort.
    assert counts[1] <= counts[0] < 300


def test_covariates_are_saved(path):
    formula = {"ph": "scale(age) + C(sex)"}
    fit = oj.fit(families.weibull, TIME, EVENT, covariates=formula, data=LUNG)
    fit.save(path)
    assert statistic(oj.load(path), data=LUNG[:80]) == statistic(fit, data=LUNG[:80])


def test_a_custom_family_must_be_passed_unedited(path):
    fit = oj.fit(examples.weibull, TIME, EVENT)
    fit.save(path)
    assert statistic(oj.load(path, family=examples.weibull)) == statistic(fit)
    edited = oj.family(lambda t, shape, scale: 1.0001 * (t / scale) ** shape, name="weibull")
    for family, message in [(None, "family="), (edited, "edited"), (examples.gamma, "other param")]:
        with pytest.raises(oj.InputError, match=message):
            oj.load(path, family=family)


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda stored: stored.update(version=99), "Upgrade"),
        (lambda stored: stored.update(format="other"), "not a saved fit"),
        (lambda stored: stored.pop("working"), "damaged"),
        (lambda stored: stored["working"].update(theta=[0.1, 6.0]), "edited"),
        (lambda stored: stored["estimates"].update(shape=2.0), "edited"),
        (lambda stored: stored["working"].update(covariance=[[1, 2], [2, 1]]), "semi-definite"),
        (lambda stored: stored["working"].update(covariance=[[1, 0], [0, 1]]), "damaged"),
        (lambda stored: stored["working"].update(covariance=[1]), "damaged"),
        (lambda stored: stored["probe"].update(times=[], values=[]), "damaged"),
        (lambda stored: stored["family"].update(name="print(1)"), "no built-in family"),
    ],
)
def test_a_damaged_file_is_refused(damage, message, path):
    stored = json.loads((SAMPLES / "fit-v1.json").read_text())
    damage(stored)
    path.write_text(json.dumps(stored))
    with pytest.raises(oj.InputError, match=message):
        oj.load(path)


def test_a_missing_or_truncated_file_is_refused(path):
    with pytest.raises(oj.InputError, match="Cannot read"):
        oj.load(path)
    path.write_text((SAMPLES / "fit-v1.json").read_text()[:500])
    with pytest.raises(oj.InputError, match="cut short"):
        oj.load(path)


def test_version_1_files_still_load():
    """The samples are fits to `lung`. They are frozen: never write them again."""
    # survreg(Surv(time, status) ~ 1, lung)
    fit = oj.load(SAMPLES / "fit-v1.json")
    assert fit.params == pytest.approx({"shape": 1.31684, "scale": 417.7587}, rel=1e-6)
    assert statistic(fit) == pytest.approx(statistic(oj.fit(families.weibull, TIME, EVENT)))
    # predict(survreg(Surv(time, status) ~ age + sex, lung), data.frame(age = 60, sex = 2),
    #         type = "quantile", p = 0.5, se.fit = TRUE)
    fit = oj.load(SAMPLES / "fit-v1-covariates.json")
    row = fit.predict("quantile", 0.5, data={"age": 60, "sex": 2}).iloc[0]
    assert (row["estimate"], row["se"]) == pytest.approx((414.56608185, 43.616684668))
    fit = oj.load(SAMPLES / "fit-v1-spline.json")
    assert statistic(fit) == pytest.approx(statistic(oj.fit(families.spline(2), TIME, EVENT)))


def test_published_estimates_give_the_test_of_the_fit():
    fit = oj.fit(families.weibull, TIME, EVENT)
    values = np.array(list(fit.params.values()))
    backwards = dict(reversed(fit.params.items()))
    labelled = pd.DataFrame(fit.cov, columns=fit.names)
    for params, cov, scale in [
        (fit.params, fit.cov, "natural"),
        (fit.params, fit.cov / np.outer(values, values), "log"),
        (backwards, fit.cov[::-1, ::-1], "natural"),
        (backwards, labelled, "natural"),
    ]:
        reference = oj.published(families.weibull, params, cov, cov_scale=scale)
        assert statistic(reference) == pytest.approx(statistic(fit))
        assert_allclose(reference.information, fit.information)


def test_a_published_reference_can_be_saved(path):
    params = {"shape": 1.3, "scale": 400}
    reference = oj.published(families.weibull, params, np.diag([0, 0.01]), cov_scale="log")
    reference.save(path)
    assert statistic(oj.load(path)) == statistic(reference)


@pytest.mark.parametrize(
    ("cov", "message"),
    [
        ([[1]], "shape"),
        ([[1, 0.5], [0, 1]], "symmetric"),
        ([[1, 2], [2, 1]], "semi-definite"),
        ([[1, 0], [0, np.nan]], "finite"),
    ],
)
def test_a_bad_published_covariance_is_refused(cov, message):
    with pytest.raises(oj.InputError, match=message):
        oj.published(families.weibull, {"shape": 1, "scale": 1}, cov, cov_scale="log")


def test_a_selection_with_a_declared_family_can_be_pickled():
    selection = oj.select([examples.weibull, families.exponential], TIME, EVENT)
    copy = pickle.loads(pickle.dumps(selection))
    assert str(copy) == str(selection)
    assert statistic(copy) == statistic(selection)
