"""Input that is probably a mistake is refused until it is confirmed, and sound input is not."""

import dataclasses
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import shared_table

import oslrjax as oj
from oslrjax._data.covariate_ranges import check_overlap

# The package exports a function with the name of this module.
fitting = sys.modules[oj.fit.__module__]
exponential, weibull = oj.families.exponential, oj.families.weibull
TIME, EVENT = np.array([1.0, 2, 4, 9, 12]), np.array([1, 1, 1, 1, 0])


def test_weights_that_are_not_whole():
    weights = np.array([0.5, 1, 1, 1.5, 2])
    for function, family in ((oj.fit, exponential), (oj.select, [exponential])):
        with pytest.raises(oj.InputError, match=r"sampling_weights=.*'fractional_weights'"):
            function(family, TIME, EVENT, weights=weights)
    fit = oj.fit(exponential, TIME, EVENT, weights=weights, confirm="fractional_weights")
    assert_allclose(fit.params["rate"], weights @ EVENT / (weights @ TIME))
    assert [(x.kind, x.is_warning) for x in fit.notes] == [("fractional_weights", False)]


def test_a_selection_goes_on_without_a_family_whose_derivatives_are_lost(monkeypatch):
    time = TIME[:4]
    cure = oj.families.mixture_cure(exponential)

    def wrong_for_the_cure_model(problem, solution, model):
        return len(model.domains) == 1

    monkeypatch.setattr(fitting, "kernels_are_right", wrong_for_the_cure_model)
    with pytest.raises(oj.InputError, match=r"lost their digits.*'inaccurate_derivatives'"):
        oj.fit(cure, time, time > 0)
    selection = oj.select([cure, exponential], time, time > 0)
    assert [fit.family for fit in selection.fits] == [exponential]
    assert "lost their digits" in selection.failed[cure.name]
    assert (
        len(oj.select([cure, exponential], time, time > 0, confirm="inaccurate_derivatives").fits)
        == 2
    )


def test_a_profile_that_finds_a_higher_likelihood_gives_the_start_for_it():
    fit = oj.fit(exponential, TIME, EVENT)
    lower = fit._reference.replace(theta=np.log([0.1]), loglik=np.array(4 * np.log(0.1) - 2.8))
    stuck = dataclasses.replace(fit, _reference=lower)
    with pytest.raises(oj.InputError, match=r"start=\{'rate': 0\.1[345].*'higher_likelihood'"):
        stuck.profile("rate")
    assert stuck.profile("rate", confirm="higher_likelihood").notes[-1].kind == "higher_likelihood"


def test_a_published_covariance_is_held_to_its_events():
    def published(variance, **options):
        return oj.published(exponential, {"rate": 0.05}, [[variance]], cov_scale="log", **options)

    # The variance of the log rate is one over the events.
    assert published(1 / 37, events=37, n=60).notes == ()
    for counts in ({"events": 37}, {"n": 60}):
        with pytest.raises(oj.InputError, match=r"cannot achieve.*'published_covariance'"):
            published(1 / 37 / 60, **counts)
    (note,) = published(1 / 37 / 4, events=37, confirm="published_covariance").notes
    assert note.fields["share"] == pytest.approx(1 / 4)


def test_a_fits_own_covariance_passes_as_published():
    fit = oj.fit(weibull, TIME, EVENT)
    assert oj.published(weibull, fit.params, fit.cov, cov_scale="natural", events=4).notes == ()


def test_nothing_is_predicted_beyond_a_published_curve():
    curve = oj.published_curve([12, 24], [80, 60], lower=[71, 50], upper=[87, 69], steps=False)
    assert curve.survival(24) == pytest.approx(0.6)
    for predict in (curve.survival, curve.restricted_mean, lambda t: curve.quantile(t / 50)):
        with pytest.raises(oj.InputError, match="beyond the end of the published curve, 24"):
            predict(25)


def is_far_outside(controls, trial):
    ranges = np.array([[np.min(controls)], [np.max(controls)]], float)
    return bool(check_overlap(("x",), ranges, len(controls), np.array(trial, float)[:, None])[0])


def test_covariates_far_outside_the_controls():
    age, sex = np.linspace(30, 80, 100), np.arange(100) % 2
    assert is_far_outside(age, 12 * age)
    assert is_far_outside(age, age - 55)
    assert is_far_outside(age, [*age, 650])
    assert is_far_outside(-age, [*-age, -650])
    assert is_far_outside(age, [*age[:90], *12 * age[90:]])
    assert is_far_outside(sex, sex + 1)
    assert is_far_outside(1990 + age / 10, 2010 + age / 10)
    assert not is_far_outside(age, age + 8)


@pytest.mark.parametrize("skew", [0.1, 1, 2])
def test_cohorts_from_one_population_are_not_far_outside(skew):
    cohorts = np.random.default_rng(0).lognormal(sigma=skew, size=(1000, 150))
    assert np.mean([is_far_outside(cohort[:50], cohort[50:]) for cohort in cohorts]) <= 0.005


def test_rotterdam_and_gbsg_overlap():
    tables = [shared_table(f"data/external/{x}.csv") for x in ("rotterdam_node_positive", "gbsg")]
    for name in ("age", "meno", "nodes", "pgr", "er"):
        first, second = (table[name] for table in tables)
        assert not is_far_outside(first, second) and not is_far_outside(second, first)
