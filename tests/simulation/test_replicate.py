"""What a user's statistic of a whole study receives, and what it may return."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from external import CONTROLS, TRIAL, adjusted
from replicates import SCENARIO, drawn, scenario

import oslrjax as oj


def statistics(study, runs, **procedures):
    return oj.simulate(study, runs=runs, procedures=procedures, keep_statistics=True).statistics()


def test_it_has_the_estimate_its_covariance_and_the_times_of_entry():
    def by_core(r):
        arguments = r.estimate, r.trial_time, r.trial_event
        return oj.core.oslr_test(oj.families.weibull, *arguments).statistic

    def overrun(r):
        ends = jnp.append(r.trial_entry + r.trial_time, r.control_entry + r.control_time)
        return jnp.abs(jnp.where(jnp.append(r.trial_event, r.control_event), 0, ends - 5)).max()

    functions = {"core": by_core, "cov": lambda r: r.cov[0, 1], "overrun": overrun}
    table = statistics(SCENARIO, 20, built_in="corrected_wu", **functions)
    np.testing.assert_allclose(table["core"], table["built_in"], atol=1e-9)
    fit = oj.fit(oj.families.weibull, *(x[0] for x in drawn(SCENARIO, 1)[0]))
    assert table["cov"][0] == pytest.approx(fit.cov[0, 1], rel=1e-4)
    # Whoever is censored was followed to the end of the study.
    assert table["overrun"].max() < 1e-9


@pytest.mark.thorough
@pytest.mark.filterwarnings("ignore::oslrjax.OslrWarning")
def test_it_has_the_covariates_by_name():
    study = scenario(control=adjusted(), data=TRIAL, control_data=CONTROLS)
    table = statistics(
        study, 5, a=lambda r: r.trial_covariates["x"][0], b=lambda r: r.control_covariates["x"][0]
    )
    for label, cohort in (("a", TRIAL), ("b", CONTROLS)):
        assert (
            np.abs(np.subtract.outer(table[label].values, cohort["x"].values)).min(1).max() < 1e-9
        )


def test_a_statistic_is_failed_only_by_what_it_uses():
    rare = scenario(control=oj.families.exponential.at(rate=0.005))
    procedures = {
        "data": lambda r: 1.0 * r.trial_event.sum(),
        "fit": lambda r: jnp.where(r.params["rate"] > 0.005, 1.0, -1.0),
        "guarded": lambda r: jnp.where(r.estimate.converged, r.params["rate"], 0.0),
    }
    with pytest.warns(oj.OslrWarning, match="fit failed in"):
        failed = oj.simulate(rare, runs=200, procedures=procedures).rates()["failed"]
    eventless = (~drawn(rare, 200)[0][1].any(axis=1)).sum()
    assert list(failed) == [0, eventless, 0] and eventless > 20


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda r: r.trial_event.sum() >= 0, "a decision"),
        (lambda r: (r.params["shape"], r.params["scale"]), "a tuple.*estimands="),
        (lambda r: r.params, "a dict"),
        (lambda r: r.trial_time, r"shape \(25,\)"),
        (lambda r: None, "None"),
        (lambda r: "z", "a str"),
    ],
)
def test_a_return_value_of_the_wrong_kind_is_explained(function, message):
    with pytest.raises(oj.InputError, match=message):
        statistics(SCENARIO, 20, mine=function)


@pytest.mark.thorough
def test_a_generator_answers_only_for_the_runs_of_the_study():
    def rarely_infinite(key):
        control, trial = jax.random.exponential(key, (2, 30))
        control = jnp.where(jax.random.uniform(key) < 0.01, jnp.inf, control)
        return (control, control < 99), (trial, trial < 99)

    with jax.enable_x64(True):
        keys = jax.vmap(lambda run: jax.random.fold_in(jax.random.key(3), run))(jnp.arange(999))
        first = int((jax.vmap(jax.random.uniform)(keys) < 0.01).argmax())
    options = {"family": oj.families.exponential, "seed": 3, "procedures": ["corrected_wu"]}
    assert oj.simulate(rarely_infinite, runs=first, **options).rates()["failed"][0] == 0
    with pytest.raises(oj.InputError, match=f"In run {first},"):
        oj.simulate(rarely_infinite, runs=first + 1, **options)
