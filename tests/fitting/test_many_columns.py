"""Models with many covariates, whose derivatives go through the linear predictors."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import brentq

import oslrjax as oj
from oslrjax._data.cohort import Cohort, Times
from oslrjax._fitting.likelihood import block_derivatives, split_into_blocks
from oslrjax._models.model import OFFSET

LEVELS = 100
random = np.random.default_rng(5)
SITE = np.arange(8 * LEVELS) % LEVELS
TIME = random.weibull(1.4, SITE.size) * np.exp(random.normal(0, 0.3, LEVELS))[SITE]
# The first patient of each site has an event, so that every estimate is finite.
EVENT = (random.random(SITE.size) < 0.7) | (np.arange(SITE.size) < LEVELS)
BY_SITE = {"covariates": {"ph": "factor(site)"}, "data": {"site": SITE}}


def weibull_by_site(event):
    """Given the shape, a site's rate is its events over its Σ t^shape."""
    events = np.bincount(SITE, event)

    def score(shape):
        powers = TIME**shape
        mean_log = np.bincount(SITE, powers * np.log(TIME)) / np.bincount(SITE, powers)
        return event.sum() / shape + event @ np.log(TIME) - events @ mean_log

    shape = brentq(score, 0.1, 10, xtol=1e-14)
    return shape, events / np.bincount(SITE, TIME**shape)


def test_a_hundred_levels_have_the_closed_form():
    fit = oj.fit(oj.families.weibull, TIME, EVENT, **BY_SITE)
    shape, rates = weibull_by_site(EVENT)
    assert_allclose(fit.params["shape"], shape, rtol=1e-9)
    at_one = fit.cumulative_hazard(1, data={"site": np.arange(LEVELS)})
    assert_allclose(at_one, rates, rtol=1e-8)


def test_levels_without_events_run_to_their_boundary():
    event = EVENT & ~np.isin(SITE, (7, 8))
    with pytest.warns(oj.OslrWarning, match="ran to its boundary"):
        fit = oj.fit(oj.families.weibull, TIME, event, **BY_SITE)
    assert [note.fields["parameters"] for note in fit.notes] == [
        [f"ph:factor(site)[T.{site}]"] for site in (7, 8)
    ]
    at_one = fit.cumulative_hazard(1, data={"site": np.arange(LEVELS)})
    assert_allclose(at_one, weibull_by_site(event)[1], rtol=1e-7, atol=1e-9)


def test_the_chain_rule_gives_the_derivatives_in_each_coefficient():
    effects = (("ph", 5), ("scale", 0), ("shape", 4), ("aft", 2), (OFFSET + "scale", 0))
    model, none = oj.families.weibull.model.with_effects(effects), np.zeros(0)
    generator = np.random.default_rng(0)
    time, theta = 1 + generator.random(20), generator.normal(0, 0.2, 13)
    rows = Cohort(
        times=Times.of(time),
        event=generator.random(20) < 0.7,
        weight=generator.random(20),
        entry_times=Times.of(time * (generator.random(20) < 0.5) / 2),
        covariates=generator.normal(size=(20, 12)),
    )

    def loglik(at):
        x = rows.covariates
        raising, slowing = x[:, :5] @ at[2:7], x[:, 9:11] @ at[11:]
        shape, log_scale = np.exp(at[0] + x[:, 5:9] @ at[7:11]), at[1] + x[:, 11] + slowing
        exit, entry = ((t / np.exp(log_scale)) ** shape for t in (time, rows.entry))
        log_hazard = np.log(shape * exit / time) + raising
        return rows.weight @ (rows.event * log_hazard - (exit - entry) * np.exp(raising))

    def differences(function, at, step=1e-4):
        return np.array([function(at + x) - function(at - x) for x in step * np.eye(13)]) / 2 / step

    with jax.enable_x64(True):
        computed = np.asarray(block_derivatives(model, none, split_into_blocks(rows, 4096), theta))
    assert_allclose(computed[0, 0], loglik(theta), rtol=1e-12)
    assert_allclose(computed[0, 1:], differences(loglik, theta), rtol=1e-5)
    hessian = differences(lambda at: differences(loglik, at), theta)
    assert_allclose(computed[1:, 1:], hessian, rtol=1e-5, atol=1e-5)


@pytest.mark.thorough
def test_a_simulation_refits_many_levels():
    sites = {"site": SITE % 40}
    fit = oj.fit(oj.families.exponential, TIME, EVENT, covariates=BY_SITE["covariates"], data=sites)
    scenario = oj.Scenario(
        control=fit,
        n_control=800,
        n_trial=200,
        accrual=1,
        follow_up=2,
        data=sites,
        hazard_ratio=0.3,
    )
    result = oj.simulate(
        scenario, runs=8, seed=1, procedures=["corrected_wu"], keep_statistics=True
    )
    # With 160 events expected, a ratio of 0.3 is far beyond chance in every run.
    assert (result.statistics()["corrected_wu"] < -4).all()
