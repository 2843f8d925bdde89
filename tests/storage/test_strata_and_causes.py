"""A saved fit with strata or competing risks is the fit that was saved."""

import functools
import json

import numpy as np
import pytest
from frozen.recording import CONTROLS, TRIAL
from numpy.testing import assert_allclose
from support import ROOT

import oslrjax as oj

pytestmark = pytest.mark.filterwarnings("ignore::oslrjax.OslrWarning")
F, SAMPLES = oj.families, ROOT / "tests" / "samples"


@oj.family
def constant(t, rate):
    return rate * t


def outcome(cohort, competing):
    """With `competing`, every third patient's event is of the other cause."""
    if not competing:
        return {"time": cohort["time"], "event": cohort["event"]}
    is_other = np.arange(len(cohort)) % 3 == 0
    causes = {"event": cohort["event"] & ~is_other, "competing": cohort["event"] & is_other}
    return {"time": cohort["time"], **causes}


# The file's name in tests/samples, and the options of the fit.
FITS = {
    "strata": {"strata": "group", "covariates": {"ph": "x"}, "data": CONTROLS},
    "competing": {"family": (F.weibull, F.exponential), "sampling_weights": CONTROLS["weight"]},
    "competing-strata": {"family": F.exponential, "strata": "group", "data": CONTROLS},
}


@functools.cache
def fresh_fit(name):
    return oj.fit(**{"family": F.weibull} | outcome(CONTROLS, "competing" in name) | FITS[name])


def figures(fit, name):
    trial = outcome(TRIAL, "competing" in name) | ({"data": TRIAL} if "strata" in name else {})
    tests = [{}, {"method": "asymptotic"}, {"variance": "sandwich"}]
    if "competing" in name:
        tests.append({"method": "incidence", "t_max": 12})
    results = [oj.oslr_test(fit, **trial, **options) for options in tests]
    return [[result.expected, result.v2, result.pvalue] for result in results]


@pytest.mark.parametrize("name", FITS)
def test_a_saved_fit_and_its_frozen_sample_give_the_tests_of_the_fresh_one(name, tmp_path):
    fit = fresh_fit(name)
    fit.save(path := tmp_path / "fit.json")
    oj.load(path).save(again := tmp_path / "again.json")
    assert json.loads(again.read_text()) == json.loads(path.read_text())
    assert repr(oj.load(path)) == repr(fit)
    assert_allclose(figures(oj.load(path), name), figures(fit, name), rtol=1e-9)
    frozen = oj.load(SAMPLES / f"fit-v6-{name}.json")
    assert_allclose(figures(frozen, name), figures(fit, name), rtol=1e-5)


def test_a_saved_fit_knows_where_each_stratum_ends(tmp_path):
    is_short = CONTROLS["group"] == "b"
    time = CONTROLS["time"].mask(is_short, CONTROLS["time"].clip(upper=5))
    event = CONTROLS["event"] & (time == CONTROLS["time"])
    fit = oj.fit(F.weibull, time, event, **FITS["strata"])
    fit.save(path := tmp_path / "fit.json")
    fresh, saved = (
        oj.oslr_test(reference, TRIAL["time"], TRIAL["event"], data=TRIAL)
        for reference in (fit, oj.load(path))
    )
    assert saved.observed == fresh.observed < TRIAL["event"].sum()
    assert (saved.pvalue, saved.notes) == (pytest.approx(fresh.pvalue), fresh.notes)


@pytest.mark.parametrize("families", [(constant, F.weibull), (F.weibull, constant), constant])
def test_a_users_family_goes_to_the_cause_that_has_it(families, tmp_path):
    fit = oj.fit(families, **outcome(CONTROLS, competing=True))
    fit.save(path := tmp_path / "fit.json")
    for family in (constant, families):
        assert oj.load(path, family=family).cumulative_incidence(12) == fit.cumulative_incidence(12)
    for family, message in [(None, "custom family 'constant'"), ([constant] * 3, "a pair")]:
        with pytest.raises(oj.InputError, match=message):
            oj.load(path, family=family)


@pytest.mark.parametrize(
    "damage",
    [
        lambda stored: stored.pop("competing_fit"),
        lambda stored: stored["comparability"].pop("strata"),
        lambda stored: stored["competing_fit"]["comparability"].pop("strata"),
        lambda stored: stored["competing_fit"]["estimates"].update(rate=1.0),
    ],
)
def test_a_lost_or_edited_part_is_refused(damage, tmp_path):
    stored = json.loads((SAMPLES / "fit-v6-competing-strata.json").read_text())
    damage(stored)
    (path := tmp_path / "fit.json").write_text(json.dumps(stored))
    with pytest.raises(oj.InputError, match=r"damaged|edited"):
        oj.load(path)


def test_a_published_cause_with_a_known_competing_one_is_saved(tmp_path):
    published = oj.published(F.exponential, {"rate": 0.06}, [[0.01]], cov_scale="log")
    both = oj.competing_risks(published, F.exponential.at(rate=0.02))
    both.save(path := tmp_path / "fit.json")
    saved = oj.load(path)
    assert saved.cumulative_incidence(12) == pytest.approx(0.75 * (1 - np.exp(-0.08 * 12)))
    assert saved.predict("cumulative_incidence", 12).equals(
        both.predict("cumulative_incidence", 12)
    )
