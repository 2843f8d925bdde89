import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import quad
from scipy.stats import norm

import oslrjax as oj
from oslrjax._design.boundaries import final_bound
from oslrjax._design.simulated_trials import simulate_looks
from oslrjax._runtime.arrays import to_numpy
from oslrjax._runtime.context import in_float64
from oslrjax._simulation.drawing import draw_entry_times, splitmix
from oslrjax._simulation.job import make_job, parse_procedures
from oslrjax._simulation.runner import Runner

CURVE = oj.families.weibull.at(shape=1.3, scale=1.5)
SETTING = {"hazard_ratio": 0.62, "accrual_rate": 40, "follow_up": 1, "n_control": 120}


@pytest.fixture(scope="module")
def design():
    return oj.two_stage(CURVE, efficacy_alpha=0.004, dropout=0.1, w=0.5, **SETTING)


def level(efficacy, futility, final, rho):
    def density(z):
        return norm.pdf(z) * norm.cdf((final - rho * z) / np.sqrt(1 - rho**2))

    return norm.cdf(efficacy) + quad(density, max(efficacy, -10), min(futility, 10))[0]


@given(
    st.floats(0.01, 0.1),
    st.sampled_from([-math.inf, -3, -2.5]),
    st.sampled_from([-1, 0, 0.7, math.inf]),
    st.floats(0, 0.99),
)
def test_the_final_bound_spends_the_level(alpha, efficacy, futility, rho):
    bound = final_bound(alpha, efficacy, futility, rho)
    assert level(efficacy, futility, bound, rho) == pytest.approx(alpha, abs=1e-7)


@pytest.mark.optimised
@pytest.mark.thorough
def test_level_and_power_hold_with_new_controls_each_time(design):
    null, effect = design.simulate(runs=20_000).itertuples()
    assert 0.018 < null.rate < 0.025 + 2 * null.mc_se
    assert design.power >= 0.8
    assert effect.rate == pytest.approx(design.power, abs=0.012)
    assert null.mean_n == pytest.approx(design.expected_n, rel=0.01)
    for row, stop in ((null, design.early_stop), (effect, design.early_stop_with_effect)):
        assert row.early_futility + row.early_efficacy == pytest.approx(stop, abs=0.015)


@pytest.mark.optimised
@pytest.mark.thorough
def test_correlations_include_the_shared_reference(design):
    times = design.boundaries.times
    for plan in (design._plan.null, design._plan):
        looks = in_float64(simulate_looks)(plan, times, runs=10_000, seed=1)
        analytic = in_float64(plan.joint_distribution)(times).correlation[0, 1]
        assert np.corrcoef(looks.z.T)[0, 1] == pytest.approx(analytic, abs=0.02)
    null = design._plan.null
    assert in_float64(null.joint_distribution)(times).correlation[0, 1] == pytest.approx(
        design.correlation, abs=1e-3
    )
    unshared = np.sqrt(design.interim_events / oj.power(null.scenario, w=0.5).events)
    assert design.correlation > unshared + 0.03


@pytest.mark.optimised
@pytest.mark.thorough
def test_minimax_is_smaller_and_optimal_is_smaller_on_average():
    known = SETTING | {"n_control": None, "hazard_ratio": 0.72}
    optimal, minimax = (oj.two_stage(CURVE, criterion=x, **known) for x in ("optimal", "minimax"))
    assert minimax.n_trial < optimal.n_trial
    assert optimal.expected_n < minimax.expected_n < minimax.n_trial
    assert min(optimal.power, minimax.power) >= 0.8
    free = oj.two_stage(CURVE, binding=False, interim=1.2, w=0, **known)
    assert (free.interim_time, free.final_bound) == (1.2, pytest.approx(norm.ppf(0.025)))


def simulated_studies(design, count):
    """The engine's first studies, as the data that a statistician would have at each look."""
    job = make_job(design.scenario, None, parse_procedures("corrected_wu"), 0)
    runner = Runner(job, 512, False)
    controls, trials = to_numpy(runner.draw(0, 512))
    for run, seed in enumerate(splitmix(runner.draws.key, np.arange(count, dtype=np.uint64))):
        entry = np.asarray(draw_entry_times(runner.draws.shapes[-1], runner.draws.arms[-1], seed))
        time, event = trials.times.value[run], trials.event[run]
        # The entry times must be those behind the engine's own censoring.
        closing = design.accrual + design.follow_up
        assert (entry + time <= closing + 1e-9).all() and np.isclose(entry + time, closing).any()
        followed = design.interim_time - entry
        early = np.minimum(time, followed)[followed > 0], (event & (time <= followed))[followed > 0]
        fit = oj.fit(CURVE.family, controls.times.value[run], controls.event[run])
        yield fit, early, (time, event)


@pytest.fixture(scope="module")
def studies(design):
    return in_float64(list)(simulated_studies(design, 12))


@pytest.mark.optimised
@pytest.mark.thorough
def test_analyses_of_real_data_are_those_that_are_simulated(design, studies):
    looks = in_float64(simulate_looks)(
        design._plan, design.boundaries.times, runs=12, seed=0, w=0.5
    )
    decisions = set()
    for run, (fit, early, late) in enumerate(studies):
        interim = design.interim(fit, *early)
        decisions.add(interim.decision)
        assert interim.statistic == pytest.approx(looks.z[run, 0], abs=1e-5)
        if interim.decision != "continue":
            with pytest.raises(oj.InputError, match=f"stopped for {interim.decision}"):
                design.final(fit, *late, interim=interim)
            continue
        final = design.final(fit, *late, interim=interim)
        assert final.statistic == pytest.approx(looks.z[run, 1], abs=1e-5)
        assert final.correlation == pytest.approx(looks.correlation[run, 0, 1], abs=1e-5)
        bounds = (design.efficacy_bound, design.futility_bound, final.efficacy_bound)
        assert level(*bounds, final.correlation) == pytest.approx(design.nominal_alpha)
        assert (final.decision == "efficacy") == (final.statistic <= final.efficacy_bound)
        assert final.decision in repr(final)
    assert {"continue", "efficacy"} <= decisions


@pytest.mark.thorough
@pytest.mark.filterwarnings("ignore:Time .* is beyond the controls")
def test_a_trial_no_better_than_the_controls_stops(design, studies):
    fit = studies[0][0]
    time = fit.sample(60, seed=0) / 1.5
    assert design.interim(fit, time.clip(max=1), time < 1).decision == "futility"


@pytest.mark.thorough
def test_analyses_refuse_what_would_break_the_level(design, studies):
    fit, early, late = next(
        s for s in studies if design.interim(s[0], *s[1]).decision == "continue"
    )
    interim = design.interim(fit, *early)
    with pytest.raises(oj.InputError, match="no covariance"):
        design.interim(CURVE, *early)
    with pytest.raises(oj.InputError, match="one reference"):
        design.final(studies[-1][0], *late, interim=interim)
    with pytest.raises(oj.InputError, match="first stage included"):
        design.final(fit, late[0][:20], late[1][:20], interim=interim)
    with pytest.raises(oj.InputError, match="result of this design"):
        design.final(fit, *late, interim=interim.statistic)
    with pytest.warns(oj.OslrWarning, match="may not control the type I error"):
        design.interim(fit, early[0][:4], early[1][:4])


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"efficacy_alpha": 0.025}, "part of alpha"),
        ({"criterion": "best"}, "criterion must be"),
        ({"hazard_ratio": 0.9}, "ceiling"),
        ({"hazard_ratio": 1.5}, "cannot detect"),
        ({"interim": 0.05}, "No two-stage design"),
    ],
)
def test_refusals(changes, message):
    with pytest.raises(oj.InputError, match=message):
        oj.two_stage(CURVE, **SETTING | changes)
