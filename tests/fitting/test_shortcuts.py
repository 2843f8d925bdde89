"""What saves time in a search, against closed forms and SciPy."""

import contextlib

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from replicates import drawn, scenario
from scipy import optimize, stats
from support import paper_test

import oslrjax as oj
from oslrjax._data.cohort import Cohort, Times
from oslrjax._fitting.batch_kernels import Batch
from oslrjax._fitting.batch_likelihood import BatchLikelihoods, Schedule
from oslrjax._fitting.condensing import (
    ACCEPTABLE_ERROR,
    condense,
    condense_to_cohort,
    is_worth_condensing,
    nodes_for_hazard,
    simpson_nodes,
)
from oslrjax._fitting.likelihood import CohortLikelihood
from oslrjax._models.curve import reference_of
from oslrjax._models.sampler import event_times, make_sampler
from oslrjax._optimize.objective import MAX_EVALUATIONS
from oslrjax._runtime.arrays import to_numpy
from oslrjax._runtime.context import in_float64

F = oj.families
pytestmark = pytest.mark.filterwarnings("ignore::oslrjax.OslrWarning")


def exponential_poisson(t, lam, beta):
    return -jnp.log(jnp.expm1(lam * jnp.exp(-beta * t)) / jnp.expm1(lam))


def cohorts(seed, centre=0.0):
    generator = np.random.default_rng(seed)
    time = np.exp(centre) * generator.uniform(0.01, 1, (4, 50))
    time *= generator.random(time.shape) < 0.9
    return time, (generator.random(time.shape) < 0.7) & (time > 0)


def hazard_nodes(time, event):
    return to_numpy(in_float64(lambda: nodes_for_hazard(condense(Cohort(Times.of(time), event))))())


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.integers(0, 2**32), st.floats(-20, 20), st.floats(0.15, 2.5))
def test_the_weights_of_a_hazards_nodes_integrate_it(seed, centre, shape):
    time, event = cohorts(seed, centre)
    nodes = hazard_nodes(time, event)
    per_log_time = shape * np.exp(shape * (nodes.times.log - centre))
    exposure = ((time / np.exp(centre)) ** shape).sum(axis=1)
    np.testing.assert_allclose((nodes.patients * per_log_time).sum(axis=1), exposure, rtol=1e-7)
    logs = np.log(np.where(event, time, 1.0)).sum(axis=1)
    np.testing.assert_allclose((nodes.events * nodes.times.log).sum(axis=1), logs, atol=1e-8)


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.integers(0, 2**32), st.floats(-20, 20), st.floats(0.15, 2.5))
def test_the_nodes_between_a_cohorts_times_integrate_a_hazard(seed, centre, shape):
    time, event = cohorts(seed, centre)
    time[:, 1], weight = time[:, 0], np.tile(np.linspace(0.5, 3, 50), (4, 1))
    event &= time > 0
    nodes = to_numpy(in_float64(simpson_nodes)(Cohort(Times.of(time), event, weight), 88))
    assert (nodes.patients >= 0).all()
    per_log_time = shape * np.exp(shape * (nodes.times.log - centre))
    exposure = (weight * (time / np.exp(centre)) ** shape).sum(axis=1)
    np.testing.assert_allclose((nodes.patients * per_log_time).sum(axis=1), exposure, rtol=1e-7)
    logs = (weight * np.log(np.where(event, time, 1.0))).sum(axis=1)
    np.testing.assert_allclose((nodes.events * nodes.times.log).sum(axis=1), logs, atol=1e-8)


@pytest.mark.parametrize("shape", [-0.1, 0.0, 0.02, 0.05])
def test_a_hazard_whose_integral_hardly_converges_is_not_trusted_to_the_nodes(shape):
    nodes = hazard_nodes(*cohorts(0))
    errors = np.abs(np.exp(shape * nodes.times.log) @ nodes.error_weights).sum(axis=1)
    assert (errors > ACCEPTABLE_ERROR).all()


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.integers(0, 2**32), st.floats(-20, 20))
def test_one_cohorts_nodes_have_the_likelihood_of_its_weighted_rows(seed, centre):
    time, event = (column[0] for column in cohorts(seed, centre))
    weight, curve = np.linspace(0.5, 3, 50), stats.lognorm(1, scale=np.exp(centre))
    nodes = condense_to_cohort(Cohort(Times.of(time), event, weight))

    def loglik(time, event, weight):
        return weight @ np.where(event, curve.logpdf(time), curve.logsf(time))

    expected = loglik(time, event, weight)
    assert loglik(nodes.times.value, nodes.event, nodes.weight) == pytest.approx(expected, abs=1e-7)


@pytest.mark.thorough
def test_a_hazard_gives_the_fit_and_the_runs_of_its_closed_form():
    by_hazard = oj.family(lambda t, shape, scale: shape / t * (t / scale) ** shape, given="hazard")
    time = stats.weibull_min(0.6, scale=3).rvs(900, random_state=1)
    shape, _, scale = stats.weibull_min.fit(time, floc=0)
    assert oj.fit(by_hazard, time, time > 0).params == pytest.approx(
        {"shape": shape, "scale": scale}, rel=1e-4
    )
    study = scenario(control=F.weibull.at(shape=0.6, scale=3))
    simulated, expected = (
        oj.simulate(study, family, runs=200, keep_statistics=True).statistics()
        for family in (by_hazard, F.weibull)
    )
    np.testing.assert_allclose(simulated, expected, atol=1e-5)


@pytest.mark.thorough
def test_an_equation_is_solved_once_for_a_cohort_and_gives_the_runs_of_its_closed_form():
    def solved(t, rate, decay):
        grid = np.linspace(0, 8, 100)
        return oj.special.solve_ode(lambda _, y: (-decay * y[0], y[0]), [rate, 0], grid, t)[1]

    closed = oj.family(lambda t, rate, decay: -rate / decay * jnp.expm1(-decay * t))
    study = scenario(control=closed.at(rate=0.8, decay=0.7), n_control=200)
    simulated, expected = (
        oj.simulate(study, family, runs=20, keep_statistics=True).statistics()
        for family in (oj.family(solved), closed)
    )
    np.testing.assert_allclose(simulated, expected, atol=1e-3)
    # Beside nodes, the rows would be read in blocks, with a solution for each.
    cohort = Cohort(Times.of(np.ones(200)), np.ones(200, bool))
    assert not in_float64(is_worth_condensing)(oj.family(solved).model, cohort, None)
    assert in_float64(is_worth_condensing)(closed.model, cohort, None)


@pytest.mark.thorough
def test_a_hazard_that_jumps_gives_the_runs_of_its_closed_form():
    by_hazard = oj.family(lambda t, early, late: jnp.where(t < 1, early, late), given="hazard")
    closed = oj.family(
        lambda t, early, late: early * jnp.minimum(t, 1) + late * jnp.maximum(t - 1, 0)
    )
    # In the truth there is no jump, but each cohort's estimate has one.
    study = scenario(control=F.exponential.at(rate=0.3))
    simulated, expected = (
        oj.simulate(study, family, runs=50, keep_statistics=True).statistics()
        for family in (by_hazard, closed)
    )
    np.testing.assert_allclose(simulated, expected, atol=1e-5)


@pytest.mark.thorough
def test_two_parameters_with_two_maxima_end_where_a_single_fit_does():
    family = oj.family(exponential_poisson)
    study = scenario(control=family.at(lam=0.1, beta=2.9), n_control=200)
    z = oj.simulate(study, runs=40, keep_statistics=True).statistics()["corrected_wu"]
    for run, columns in enumerate(zip(*sum(drawn(study, 40), ()), strict=True)):
        fit = oj.fit(family, *columns[:2])
        assert paper_test(fit, *columns[2:]).statistic == pytest.approx(z[run], abs=1e-3)


@pytest.mark.thorough
def test_a_ridge_that_is_followed_to_its_bound_still_gives_a_test():
    # As the cured share falls to 0, this family tends to a Weibull, and nearly half of runs do so.
    family, study = F.nonmixture_cure(F.lognormal), scenario(n_control=100)
    z = oj.simulate(study, family, runs=12, keep_statistics=True).statistics()["corrected_wu"]
    at_bound = 0
    for run, columns in enumerate(zip(*sum(drawn(study, 12), ()), strict=True)):
        fit = oj.fit(family, *columns[:2])
        assert paper_test(fit, *columns[2:]).statistic == pytest.approx(z[run], abs=1e-3)
        if fit.params["cure"] < 1e-250:
            limit = paper_test(oj.fit(F.weibull, *columns[:2]), *columns[2:]).statistic
            assert fit.params["cure"] > 0 and z[run] == pytest.approx(limit, abs=0.15)
            at_bound += 1
    assert at_bound


@pytest.mark.thorough
def test_newtons_method_on_derivatives_that_underflow_soon_gives_up():
    def perks(t, a, b: oj.Real, c):
        return a * jnp.exp(b * t) / (1 + c * jnp.exp(b * t))

    time = np.minimum(stats.expon(scale=7).rvs(200, random_state=0), 5)
    model = oj.family(perks, given="hazard").model.with_running_sum
    problem = CohortLikelihood(model, np.zeros(0), Cohort(Times.of(time), time < 5))
    ends = [in_float64(problem.newton)(np.array([-6.2, b, -4.6])) for b in (66.0, 68.0, 70.0)]
    assert max(end.evaluations for end in ends) < MAX_EVALUATIONS / 2


@pytest.mark.thorough
def test_a_screened_change_point_is_the_best_of_all_its_places():
    family = oj.family(
        lambda t, early, late, cut: early * jnp.minimum(t, cut) + late * jnp.maximum(t - cut, 0)
    )
    for seed in range(5):
        time = family.at(early=1.0, late=0.6, cut=0.5).sample(120, seed=seed)
        time, event = np.minimum(time, 2), time < 2

        def profile(cut, time=time, event=event):
            counts = np.array([(event & (time <= cut)).sum(), (event & (time > cut)).sum()])
            exposures = np.minimum(time, cut).sum(), np.maximum(time - cut, 0).sum()
            return (counts * np.log(np.maximum(counts, 1) / exposures) - counts).sum()

        best = max(profile(x * side) for x in time[event] for side in (1 - 1e-10, 1 + 1e-10))
        assert oj.fit(family, time, event).loglik == pytest.approx(best, abs=1e-5)


def test_a_curve_that_rounds_near_0_is_drawn_from_a_small_table():
    sampler = make_sampler(reference_of(oj.family(exponential_poisson).at(lam=2, beta=0.3)), 5.0)
    assert len(sampler.table) <= 4**8
    for level in (1e-6, 0.01, 1.0):
        time = optimize.brentq(
            lambda t, level=level: np.log(np.expm1(2) / np.expm1(2 * np.exp(-0.3 * t))) - level,
            *(0, 5, (), 1e-18),
        )
        assert event_times(sampler, np.array([level]))[0] == pytest.approx(time, rel=1e-7)


@pytest.fixture
def compilations(monkeypatch):
    # Otherwise JAX's caches may be cleared in the middle of the test.
    monkeypatch.setattr("oslrjax._runtime.compile.MAX_PROGRAMS", np.inf)
    return _compilations


@contextlib.contextmanager
def _compilations():
    names = []

    def listener(event, seconds, fun_name="", **_):
        names.extend([fun_name] * ("backend_compile" in event))

    jax.monitoring.register_event_duration_secs_listener(listener)
    try:
        yield names
    finally:
        jax.monitoring.unregister_event_duration_listener(listener)


def test_a_study_does_not_compile_again_what_a_fit_has_compiled(compilations):
    family = oj.family(lambda t, rate: rate * t)
    time = family.at(rate=0.3).sample(50, seed=1)
    study = scenario(control=oj.fit(family, time, time > 0))
    with compilations() as compiled:
        oj.simulate(study, runs=10)
    assert compiled.count("jit(maximise_tasks)") == 1 and "jit(block_derivatives)" not in compiled


def test_a_new_family_compiles_its_derivatives_but_no_newton_step(compilations):
    time = stats.weibull_min(1.4, scale=3).rvs(80, random_state=0)
    oj.fit(F.exponential, time, time > 0)
    with compilations() as compiled:
        fit = oj.fit(oj.family(lambda t, shape, scale: (t / scale) ** shape), time, time > 0)
    assert [
        compiled.count(f"jit({name})") for name in ("block_derivatives", "_host_iteration")
    ] == [1, 0]
    assert fit.params["shape"] == pytest.approx(weibull_shape(time), rel=1e-10)


def weibull_shape(time):
    def score(shape):
        return 1 / shape + np.log(time).mean() - np.average(np.log(time), weights=time**shape)

    return optimize.brentq(score, 0.1, 10, xtol=1e-14)


@pytest.mark.parametrize("busy", [1, 3, 11])
def test_slots_that_are_evaluated_in_groups_end_at_their_own_maxima(busy):
    generator = np.random.default_rng(busy)
    time = generator.weibull(generator.uniform(0.5, 3, (11, 1)), (11, 40))
    wanted = generator.permutation(11)[:, None] < busy
    batch = Batch(Cohort(Times.of(time), time > 0), np.zeros((11, 0)), np.full(11, 40.0))
    cohorts = BatchLikelihoods.for_all(F.weibull.model, batch, Schedule(8, 16, group=2))
    ends = in_float64(cohorts.maximise)(generator.normal(size=(11, 1, 2)), wanted)
    np.testing.assert_array_equal(ends.converged, wanted)
    expected = [weibull_shape(times) for times in time[wanted[:, 0]]]
    np.testing.assert_allclose(np.exp(ends.theta[wanted][:, 0]), expected, rtol=1e-7)


@pytest.mark.parametrize("patients", [40, 300])
def test_runs_on_blocks_of_rows_end_at_their_own_maxima(patients):
    generator = np.random.default_rng(patients)
    time = generator.weibull(generator.uniform(0.5, 3, (11, 1)), (11, patients))
    rows, wanted = Cohort(Times.of(time), time > 0), np.arange(11)[:, None] != 4
    # These are the nodes of other cohorts, and must not be used.
    nodes = in_float64(condense)(Cohort(Times.of(time[::-1]), time > 0))
    batch = Batch(rows, np.zeros((11, 0)), np.full(11, 1.0 * patients), nodes)
    cohorts = BatchLikelihoods.for_all(
        F.weibull.model, batch, Schedule(8, 16, group=8, always_exact=True)
    )
    ends = in_float64(cohorts.maximise)(generator.normal(size=(11, 1, 2)), wanted)
    expected = [weibull_shape(times) for times in time[wanted[:, 0]]]
    np.testing.assert_allclose(np.exp(ends.theta[wanted][:, 0]), expected, rtol=1e-7)
