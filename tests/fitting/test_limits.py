"""A family that runs to a limit ends at that limiting curve, however its formula is written.

Nesting is the oracle: a family can fit no worse than a simpler one that it contains. Some families
are evaluated as written, so that no simplification keeps the search from their noise and overflow.
"""

import functools

import jax
import jax.numpy as jnp
import limits
import new_families
import numpy as np
import pytest
from fitting.examples import censored, gallery
from jax.scipy.special import betainc, ndtr
from scipy import stats
from scipy.optimize import minimize, minimize_scalar
from support import shared_table

import oslrjax as oj
from oslrjax._data import Cohort, Times
from oslrjax._fitting import single
from oslrjax._fitting.condensing import condense
from oslrjax._fitting.likelihood import CohortLikelihood

pytestmark = pytest.mark.filterwarnings("ignore::oslrjax.OslrWarning")


def resample(seed, size=200):
    drawn = shared_table("data/colon/control.csv").sample(size, replace=True, random_state=seed)
    return drawn["time"].to_numpy() / 365.25, drawn["event"].to_numpy() == 1


@functools.cache
def as_written(name):
    family, contained = limits.generate(name)
    return family.without_simplifying(), contained


@pytest.mark.parametrize(
    "name",
    [
        "marshall_olkin_weibull",
        "kumaraswamy_exponential",
        # Its likelihood is level long before its curve has stopped changing.
        pytest.param("poisson_loglogistic", marks=pytest.mark.thorough),
    ],
)
def test_a_family_fits_no_worse_than_those_that_it_contains(name):
    family, contained = as_written(name)
    for seed in range(6):
        time, event = resample(seed)
        fit = oj.fit(family, time, event)
        assert fit.loglik > max(oj.fit(simpler, time, event).loglik for simpler in contained) - 0.01
        assert np.isfinite(oj.oslr_test(fit, time, event, method="asymptotic").statistic)


def test_rounding_noise_is_not_a_higher_likelihood():
    # As `a` and the rate fall to 0 together, this is log-logistic, and 1 − (1 − a)S cancels.
    family, _ = as_written("marshall_olkin_weibull")
    reached = 0
    for seed in range(6):
        time, event = censored(stats.fisk(1.5).rvs(200, random_state=seed), 8)
        fit = oj.fit(family, time, event)
        shape, scale, a = fit.params.values()
        cumulative = (time / scale) ** shape
        denominator = np.log(-np.expm1(-cumulative) + a * np.exp(-cumulative))
        log_survival = np.log(a) - cumulative - denominator
        log_hazard = np.log(shape * cumulative / time) - denominator
        assert fit.loglik == pytest.approx(log_survival.sum() + log_hazard[event].sum(), abs=1e-4)
        assert "local_maximum" not in [note.kind for note in fit.notes]
        if fit.reason == oj.core.Reason.RIDGE:
            limit = oj.fit(oj.families.loglogistic, time, event)
            at_limit, simpler = (
                oj.oslr_test(reference, time[:80] * 0.8, event[:80], method="asymptotic")
                for reference in (fit, limit)
            )
            assert (at_limit.expected, at_limit.v2) == pytest.approx(
                (simpler.expected, simpler.v2), 1e-2
            )
            reached += 1
    assert reached


def test_a_step_that_overflows_is_followed_as_far_as_it_can_be():
    # With a large power, this is an exponential curve that starts late.
    family, _ = as_written("kumaraswamy_exponential")
    time, event = censored(1 + stats.expon(scale=4).rvs(200, random_state=0), 8)
    fit = oj.fit(family, time, event)
    exposure = (time - time.min()).sum()
    supremum = event.sum() * (np.log(event.sum() / exposure) - 1)
    assert fit.converged and oj.fit(oj.families.lognormal, time, event).loglik < fit.loglik
    assert fit.loglik < supremum + 1
    assert fit.reason in (oj.core.Reason.BOUNDARY, oj.core.Reason.RIDGE)


def test_rounding_near_a_limit_does_not_spoil_a_curve_but_a_real_dip_does():
    """Towards its limit this formula multiplies a rounding error by `nu`, and dips to −1e-8."""

    @oj.family(given="survival")
    def clonal(t, nu, a, b):
        return ((a + b) / (b * jnp.exp(-a * t) + a * jnp.exp(b * t))) ** nu

    time, limit, lowest = np.linspace(5, 800, 60), 0.002, 0.0
    # Which way an error falls depends on the value and on the compiler, so many are tried.
    for a in np.linspace(0.11, 0.3, 20):
        curve = clonal.at(nu=7e7, a=a, b=limit / 7e7)
        lowest = min(lowest, curve.cumulative_hazard(np.geomspace(1e-12, 1, 500)).min())
        result = oj.oslr_test(curve, time, np.ones(60), method="asymptotic")
        assert result.expected == pytest.approx(limit * np.sum(time + np.expm1(-a * time) / a))
    assert lowest < -1e-9

    @oj.family
    def dipping(t, dip: oj.Real):
        return t * (t - dip) / 2e5

    with pytest.raises(oj.InputError, match="no survival curve"):
        oj.oslr_test(dipping.at(dip=2), time, np.ones(60), method="asymptotic")


def odd_weibull(t, a, b, scale):
    return 1 - 1 / (1 + (jnp.exp((t / scale) ** a) - 1) ** b)


@pytest.mark.thorough
@pytest.mark.parametrize("simplified", [True, False])
def test_a_ridge_that_is_left_before_its_limit_gives_the_test_of_that_limit(simplified):
    """As `a` grows this family becomes log-logistic up to `scale`, until its power underflows."""
    family = oj.family(odd_weibull, given="cdf")
    family = family if simplified else family.without_simplifying()
    trial = np.r_[1e-4, np.linspace(0.1, 4.8, 59)], np.arange(60) % 3 == 0
    compared = 0
    for seed in range(12):
        generator = np.random.default_rng(seed)
        time = stats.fisk(1.4, scale=5).rvs(200, random_state=generator)
        end = generator.uniform(3, 5, 200)
        controls = np.minimum(time, end), time < end
        fit, limit = (oj.fit(each, *controls) for each in (family, oj.families.loglogistic))
        z = oj.oslr_test(fit, *trial, method="asymptotic").statistic
        assert np.isfinite(z)
        if abs(fit.loglik - limit.loglik) < 0.01:
            compared += 1
            expected = oj.oslr_test(limit, *trial, method="asymptotic").statistic
            assert z == pytest.approx(expected, abs=0.01)
    assert compared >= 3


@pytest.mark.thorough
def test_a_ridge_that_still_moves_the_whole_curve_a_little_gives_a_test():
    @oj.family(given="cdf")
    def sinh_arcsinh(t, mu: oj.Real, sigma, skew: oj.Real, tails):
        return ndtr(jnp.sinh(tails * jnp.arcsinh((jnp.log(t) - mu) / sigma) - skew))

    truth = sinh_arcsinh.at(mu=0.73, sigma=1.6, skew=0.63, tails=1.1)
    study = oj.Scenario(control=truth, n_control=200, n_trial=100, accrual=2, follow_up=3)
    runs = oj.simulate(study, runs=100, seed=1, procedures=["corrected_wu"], keep_statistics=True)
    assert runs.failures().empty
    # The generalised gamma follows the same controls closely, and has a regular maximum.
    other = oj.simulate(
        study,
        oj.families.gengamma,
        runs=100,
        seed=1,
        procedures=["corrected_wu"],
        keep_statistics=True,
    )
    np.testing.assert_allclose(runs.statistics(), other.statistics(), atol=0.25)


@pytest.mark.thorough
def test_a_run_does_not_crawl_where_its_second_derivatives_have_overflowed(monkeypatch):
    """This family's limit is an exponential that begins at the first event."""
    family = oj.family(lambda t, a, b, rate: betainc(a, b, 1 - jnp.exp(-rate * t)), given="cdf")
    time, solutions = 0.2 + np.random.default_rng(0).exponential(3, 40), []
    newton = CohortLikelihood.newton

    def recorded(*arguments, **options):
        solutions.append(newton(*arguments, **options))
        return solutions[-1]

    monkeypatch.setattr(CohortLikelihood, "newton", recorded)
    oj.fit(family, time, np.ones(40))
    limit = stats.expon.logpdf(time, *stats.expon.fit(time)).sum()
    assert max(solution.loglik for solution in solutions) == pytest.approx(limit, abs=0.1)
    assert max(solution.evaluations for solution in solutions) < 250


def power_lindley(t, shape, rate):
    return 1 - (1 + rate * t**shape / (rate + 1)) * jnp.exp(-rate * t**shape)


@pytest.mark.thorough
@pytest.mark.parametrize(
    "cdf",
    [
        lambda t, a, k, s: jnp.sin(jnp.pi / 2 * (1 - jnp.exp(-((t / s) ** k)))) ** a,
        lambda t, a, k, s: jnp.tanh((t / s) ** k) ** a,
        lambda t, a, k, s: power_lindley(t, k, s) ** a,
    ],
)
def test_a_retreat_keeps_to_a_ridge_that_bends(cdf):
    """These tend to a Fréchet distribution, but so slowly that rounding stops them short of it."""
    family = oj.family(cdf, given="cdf")
    for seed in range(6):
        time = stats.invweibull(0.8).rvs(100, random_state=seed)
        fit = oj.fit(family, time, np.ones(100))
        limit = stats.invweibull.logpdf(time, *stats.invweibull.fit(time, floc=0)).sum()
        assert fit.converged
        assert fit.loglik > limit - 1.5


@pytest.mark.thorough
def test_a_steep_parameter_of_a_sound_curve_is_not_taken_for_a_spike():
    """Towards its Weibull limit, this family's `rate` must make the odds 1 ever more exactly."""

    @oj.family(given="cdf")
    def odd_weibull_lindley(t, shape, rate, a):
        cdf = power_lindley(t, shape, rate)
        return 1 - jnp.exp(-((cdf / (1 - cdf)) ** a))

    table = shared_table("data/external/rotterdam_node_positive.csv")
    for seed in (4, 50, 68):
        rows = table.query("hormon == 0").sample(200, replace=True, random_state=seed)
        controls, trial = (rows["time"] / 365.25, rows["event"]), resample(seed)
        fit, limit = (
            oj.fit(each, *controls) for each in (odd_weibull_lindley, oj.families.weibull)
        )
        assert fit.loglik == pytest.approx(limit.loglik, abs=1e-3)
        z, expected = (oj.oslr_test(each, *trial, method="asymptotic") for each in (fit, limit))
        assert z.statistic == pytest.approx(expected.statistic, abs=1e-3)


def laplace_loglik(log_time):
    """The maximum for an asymmetric Laplace distribution, whose mode is at one of the log times."""
    gaps, n = log_time[:, None] - log_time, len(log_time)
    roots = np.sqrt(np.maximum(gaps, 0).sum(axis=0)) + np.sqrt(np.maximum(-gaps, 0).sum(axis=0))
    return n * np.log(n) - n - 2 * n * np.log(roots.min()) - log_time.sum()


@pytest.mark.thorough
@pytest.mark.parametrize("seed", range(4))
def test_an_edge_is_not_taken_for_noise_and_is_reached_in_few_steps(seed, monkeypatch):
    """The generalised gamma's limit is a Pareto distribution that begins at the first event."""
    log_time, runs = np.random.default_rng(seed).exponential(size=40), []
    newton = CohortLikelihood.newton
    monkeypatch.setattr(
        CohortLikelihood, "newton", lambda *x, **k: runs.append(x) or newton(*x, **k)
    )
    fit = oj.fit(oj.families.gengamma, np.exp(log_time), np.ones(40))
    pareto = stats.pareto.fit(np.exp(log_time), floc=0)
    assert fit.loglik == pytest.approx(
        stats.pareto.logpdf(np.exp(log_time), *pareto).sum(), abs=1e-4
    )
    assert not any(len(run) > 3 and run[3] is not None for run in runs), "a run retreated"


@pytest.mark.thorough
@pytest.mark.parametrize("seed", range(6))
def test_an_edge_in_a_positive_parameter_is_not_taken_for_a_spike(seed):
    """Burr's family tends to a Pareto, and this Weibull's to Λ = (t / first event)ᵏ − 1."""
    time = np.exp(np.random.default_rng(seed).exponential(size=30))
    pareto = stats.pareto.logpdf(time, *stats.pareto.fit(time, floc=0)).sum()
    ratio = time / time.min()
    truncated = -minimize_scalar(
        lambda k: -np.sum(np.log(k / time) + k * np.log(ratio) - ratio**k + 1), bounds=(0.01, 9)
    ).fun
    for name, limit in [("burr_xii", pareto), ("power_generalised_weibull", truncated)]:
        fit = oj.fit(gallery(name), time, np.ones(30))
        assert fit.converged
        assert fit.loglik == pytest.approx(limit, abs=1e-4)


@pytest.mark.thorough
@pytest.mark.parametrize("seed", [0, 7, 10, 14])
def test_the_generalised_f_reaches_its_laplace_limit(seed):
    log_time = np.random.default_rng(seed).logistic(size=40)
    fit = oj.fit(oj.families.genf, np.exp(log_time), np.ones(40))
    assert fit.loglik == pytest.approx(laplace_loglik(log_time), abs=1e-4)


@pytest.mark.thorough
@pytest.mark.parametrize(("seed", "reason"), [(4, "BOUNDARY"), (5, "REGULAR"), (13, "REGULAR")])
def test_a_lower_edge_is_a_rival_of_a_boundary_but_not_of_a_peak(seed, reason, monkeypatch):
    """A rival sends a study's runs to the whole search, and an edge never beats a peak."""
    log_time, results = np.random.default_rng(seed).logistic(size=40), []
    search = single.search_cohorts
    monkeypatch.setattr(
        single, "search_cohorts", lambda *x: results.append(search(*x)) or results[-1]
    )
    fit = oj.fit(oj.families.genf, np.exp(log_time), np.ones(40))
    ((_, runner_up),) = results
    assert fit.reason.name == reason
    assert fit.loglik - 2 < laplace_loglik(log_time) < fit.loglik
    expected = -np.inf if reason == "REGULAR" else laplace_loglik(log_time)
    assert runner_up[0] == pytest.approx(expected, abs=1e-3)


def test_a_condensed_cohort_sees_an_edge_at_its_first_or_last_time():
    """A hazard that switches on at the first event is a limit of many families."""
    time = np.sort(np.random.default_rng(0).weibull(1.2, 150))
    with jax.enable_x64(True):
        cohorts = Cohort(Times.of(time[None]), np.ones((1, 150), bool))
        nodes = jax.tree.map(lambda column: np.asarray(column)[0], condense(cohorts))
    for end in np.log(time[[0, -1]]):
        at_nodes, at_rows = (
            np.exp(-1e4 * np.abs(log_time - end)) for log_time in (nodes.times.log, np.log(time))
        )
        shown_error = np.abs(at_nodes @ nodes.error_weights).sum()
        assert at_rows.sum() == pytest.approx(1)
        assert abs(nodes.events @ at_nodes - 1) < 20 * shown_error


@pytest.mark.thorough
def test_batches_and_single_fits_reach_the_same_limits():
    family, _ = as_written("marshall_olkin_weibull")

    def cohorts(key):
        uniform = jax.random.uniform(key, (260,))
        time = (uniform / (1 - uniform)) ** (1 / 1.5)
        return tuple((jnp.minimum(part, 8), part < 8) for part in (time[:200], time[200:]))

    options = {"procedures": ["corrected_wu"], "keep_statistics": True}
    simulated = oj.simulate(cohorts, family=family, runs=12, **options).statistics()["corrected_wu"]
    for run, statistic in enumerate(simulated):
        with jax.enable_x64(True):
            key = jax.random.fold_in(jax.random.key(0), run)
            controls, trial = jax.tree.map(np.asarray, cohorts(key))
        single = oj.oslr_test(oj.fit(family, *controls), *trial, method="asymptotic")
        assert statistic == pytest.approx(single.statistic, abs=5e-3)


@pytest.mark.thorough
def test_a_run_that_retreats_from_noise_stays_near_its_limit():
    """With a huge shape, this family tends to Λ = c((t / s)ᵏ − 1) from the first event s on."""
    function, form = new_families.FAMILIES["power_variance_frailty_weibull"]
    family = oj.family(function, given=form)

    def loss(logs, time, event):
        c, k = np.exp(logs)
        power = (time / time.min()) ** k
        return c * (power - 1).sum() - np.log(c * k * power / time)[event].sum()

    at_limit = 0
    for seed in range(4):
        exponential = np.random.default_rng(seed).exponential(size=200)
        cohort = censored(0.5 * (1 + exponential / 0.1) ** 1.25, 5)
        limit = -minimize(loss, np.log([0.1, 0.8]), cohort).fun
        fit = oj.fit(family, *cohort)
        if fit.reason == oj.core.Reason.REGULAR:
            # A peak is preferred to an edge that clings to one event, and the fit says so.
            assert "local_maximum" in [note.kind for note in fit.notes]
        else:
            assert fit.loglik == pytest.approx(limit, abs=0.05)
            at_limit += 1
    assert at_limit


@pytest.mark.thorough
def test_a_run_towards_a_step_in_the_hazard_ends_at_a_curve():
    """The step's position then has the greatest curvature, but it is its slope that ran off."""
    family = gallery("neural_hazard")
    truth = family.at(weights=[0.01, 0.1], slopes=[6, 4], centres=[-0.9, 0.3])
    for seed in (15, 23, 33):
        time, event = censored(truth.sample(200, seed=seed), 4)
        fit = oj.fit(family, time, event)
        # One of its units alone is Burr's curve.
        data = stats.CensoredData.right_censored(time, ~event)
        burr = stats.burr12(*stats.burr12.fit(data, 4, 0.1, floc=0))
        one_unit = burr.logpdf(time[event]).sum() + burr.logsf(time[~event]).sum()
        assert fit.converged and fit.loglik > one_unit


def test_two_parameters_get_several_starts():
    @oj.family
    def wave(t, rate, peak):
        return rate * t + 0.5 * (ndtr(4 * (t / peak - 1)) - ndtr(-4.0))

    def loss(logs, time, event):
        rate, peak = np.exp(logs)
        bump = stats.norm(peak, peak / 4)
        cumulative = rate * time + 0.5 * (bump.cdf(time) - bump.cdf(0))
        return cumulative.sum() - np.log(rate + 0.5 * bump.pdf(time[event])).sum()

    for seed, peak in enumerate([1.0, 15.0] * 3):
        cohort = censored(wave.at(rate=0.1, peak=peak).sample(150, seed=seed), 24)
        best = min(minimize(loss, np.log([0.1, start]), cohort).fun for start in (1, 15))
        assert oj.fit(wave, *cohort).loglik > -best - 1e-4
