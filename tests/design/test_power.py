import dataclasses

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import quad
from scipy.stats import f, gamma, norm
from support import shared_table

import oslrjax as oj

WEIBULL = oj.families.weibull
CURVE = WEIBULL.at(shape=1.3, scale=1.5)
EXPONENTIAL = oj.families.exponential.at(rate=1.0)
LESS = {"alpha": 0.025, "alternative": "less"}
TIMING = {"accrual": 2, "follow_up": 2}


@pytest.fixture(scope="module")
def fit():
    time = CURVE.sample(150, seed=1)
    censoring = np.random.default_rng(2).uniform(1, 5, 150)
    return oj.fit(WEIBULL, np.minimum(time, censoring), time <= censoring)


@pytest.mark.parametrize("index", range(4))
def test_published_sample_sizes(index):
    row = shared_table("expected/sample_sizes.csv").iloc[index]
    scale = row["median0"] / np.log(2) ** (1 / row["shape"])
    design = oj.sample_size(
        WEIBULL.at(shape=row["shape"], scale=scale),
        hazard_ratio=row["hr"],
        accrual=row["accrual"],
        follow_up=row["followup"],
        alpha=row["alpha"],
        power=row["target_power"],
        alternative="two-sided" if row["sides"] == 2 else "less",
        w=0,
    )
    assert (design.n_trial, design.basis) == (row["n"], "known")
    assert design.power == pytest.approx(row["achieved_power"], abs=0.001)


def test_wus_formula_with_steps_dropout_pattern_and_cap():
    def cumulative(t):
        return (t / 1.5) ** 1.3

    def ratio(t):
        return 1 if t < 0.5 else 0.6

    def at_risk(t):
        own = cumulative(t) - 0.4 * max(cumulative(t) - cumulative(0.5), 0)
        return np.exp(-own - 0.2 * t) * np.interp(3 - t, [0, 1, 2], [0, 0.25, 1])

    def integral(weight):
        def integrand(t):
            return weight(t) * at_risk(t) * 1.3 * cumulative(t) / t

        return quad(integrand, 0, 2.5, points=[0.5, 1, 2])[0]

    p0, p1 = integral(lambda t: 1), integral(ratio)
    p00, p01 = integral(cumulative), integral(lambda t: ratio(t) * cumulative(t))
    variance = p1 - 2 * p01 + 2 * p00 - (p1 - p0) ** 2
    expected = norm.cdf((np.sqrt(150) * (p0 - p1) + norm.ppf(0.025) * p0**0.5) / variance**0.5)
    scenario = oj.Scenario(
        control=CURVE,
        n_trial=150,
        hazard_ratio=[(0, 1), (0.5, 0.6)],
        accrual=2,
        follow_up=1,
        dropout=0.2,
        accrual_pattern=[(0, 1), (1, 3)],
        max_follow_up=2.5,
    )
    design = oj.power(scenario, w=0, **LESS)
    assert design.power == pytest.approx(expected, abs=2e-5)
    assert design.events == pytest.approx(150 * p1, rel=2e-5)


@pytest.mark.parametrize(("n", "m", "ratio"), [(60, 60, 0.6), (200, 80, 0.7), (50, 400, 1.5)])
def test_uncensored_exponential_cohorts_follow_the_f_distribution(n, m, ratio):
    # E / O is F(2n, 2m) / ratio, and Z = (O − E) / √(E + E² / m) falls as E grows.
    def below(z, v=1 / m):
        roots = np.roots([1 - z**2 * v, -2 * n - z**2, n**2])
        return f.sf(ratio * (roots.max() if z < 0 else roots.min()) / n, 2 * n, 2 * m)

    def two_sided(v=1 / m):
        return below(norm.ppf(0.025), v) + 1 - below(norm.ppf(0.975), v)

    described = {"n_control": m, "hazard_ratio": ratio, "accrual": 0, "follow_up": 100, "w": 0}
    design = oj.power(EXPONENTIAL, n_trial=n, **described)
    assert design.power == pytest.approx(two_sided(), abs=0.01)
    ratio = 1
    assert design.uncorrected_alpha == pytest.approx(two_sided(0), abs=0.005)


def test_ceiling_and_controls_needed_match_the_gamma_distribution():
    # With an endless trial, Z = √m (ratio T / m − 1) for the controls' total time T.
    def ceiling(m):
        return gamma.cdf(m * (1 + norm.ppf(0.025) / np.sqrt(m)) / 0.75, m)

    described = {"hazard_ratio": 0.75, "accrual": 0, "follow_up": 100, "w": 0.5, **LESS}
    design = oj.power(EXPONENTIAL, n_trial=100, n_control=60, **described)
    needed = next(m for m in range(10, 1000) if ceiling(m) >= 0.8)
    assert design.ceiling == pytest.approx(ceiling(60), abs=0.002)
    assert design.controls_needed == needed
    with pytest.raises(oj.InputError, match=f"ceiling is {ceiling(60):.2f}.*{needed} controls"):
        oj.sample_size(EXPONENTIAL, n_control=60, **described)


@pytest.mark.optimised
@pytest.mark.parametrize("conditional", [False, True])
@pytest.mark.thorough
def test_power_from_a_fit_is_that_of_its_simulation(fit, conditional):
    design = oj.power(fit, n_trial=100, hazard_ratio=0.65, conditional=conditional, w=0.5, **TIMING)
    assert design.basis == ("conditional" if conditional else "averaged")
    assert ("(if the fit is exact)" if conditional else "(averaged)") in repr(design)
    assert design.power == getattr(design, f"{design.basis}_power")
    assert design.conditional_power > design.averaged_power + 0.03
    assert (design.scenario.n_control is None) == conditional
    found = design.simulate(runs=10_000, procedures=["corrected_wu", "uncorrected_wu"])
    assert found["power"][0] == pytest.approx(design.power, abs=0.02)
    assert list(found["level"]) == pytest.approx([0.05, design.uncorrected_alpha], abs=0.012)


def test_a_saved_fit_plans_the_same_trial(fit, tmp_path):
    fit.save(tmp_path / "fit.json")
    fresh, saved = (
        oj.sample_size(own, hazard_ratio=0.65, **TIMING)
        for own in (fit, oj.load(tmp_path / "fit.json"))
    )
    assert (saved.n_trial, saved.power) == (fresh.n_trial, pytest.approx(fresh.power))


def test_a_published_fit_of_unknown_size(fit):
    curve = oj.published(WEIBULL, fit.params, fit.cov, cov_scale="natural")
    design, fresh = (oj.power(x, n_trial=100, hazard_ratio=0.65, **TIMING) for x in (curve, fit))
    assert design.power == pytest.approx(fresh.power, abs=0.005)
    assert np.isnan(design.controls_needed)
    with pytest.raises(oj.InputError, match="needs more controls"):
        oj.sample_size(curve, hazard_ratio=0.9, **TIMING)


@pytest.mark.optimised
@pytest.mark.thorough
def test_refining_finds_the_size_of_another_test(fit):
    design = oj.sample_size(fit, hazard_ratio=0.65, conditional=True, w=0.5, **TIMING, **LESS)
    refined = design.refine(procedure="uncorrected_wu", runs=4000)
    # With the fit held fixed, the uncorrected test is the test against a known curve.
    known = oj.sample_size(WEIBULL.at(**fit.params), hazard_ratio=0.65, w=0.5, **TIMING, **LESS)
    assert refined.n_trial == pytest.approx(known.n_trial, abs=3)
    assert refined.n_trial < design.n_trial - 10
    assert refined.power == pytest.approx(0.8, abs=2 * refined.power_mc_se)


@pytest.mark.filterwarnings("ignore:The trial expects only")
@given(st.floats(0.45, 0.7), st.floats(0.6, 0.9), st.sampled_from([0, 0.5, 1]), st.floats(-6, 6))
def test_the_size_is_the_smallest_in_any_unit_of_time(ratio, target, w, log_unit):
    unit, described = 10**log_unit, {"hazard_ratio": ratio, "n_control": 400, "w": w}
    design = oj.sample_size(CURVE, power=target, **TIMING, **described)
    smaller = oj.power(design.scenario, n_trial=design.n_trial - 1, w=w)
    assert smaller.power < target <= design.power <= design.ceiling
    curve = WEIBULL.at(shape=1.3, scale=1.5 * unit)
    timing = {"accrual": 2 * unit, "follow_up": 2 * unit, "n_trial": design.n_trial}
    assert oj.power(curve, **timing, **described).power == pytest.approx(design.power, abs=1e-5)


@pytest.mark.parametrize("unknown", ["follow_up", "hazard_ratio", "n_control"])
def test_solving_inverts_the_power(unknown):
    scenario = oj.Scenario(control=CURVE, n_trial=100, n_control=200, hazard_ratio=0.7, **TIMING)
    target = oj.power(scenario).power - 1e-9
    found = oj.sample_size(scenario, power=target, solve_for=unknown)
    assert getattr(found, unknown) == pytest.approx(getattr(scenario, unknown), rel=1e-3)
    assert found.power >= target


def test_accrual_time_follows_from_a_changing_rate():
    described = {"hazard_ratio": 0.7, "follow_up": 1, "accrual_rate": [(0, 10), (1, 40), (50, 1)]}
    design = oj.sample_size(CURVE, **described)
    assert design.accrual == pytest.approx(1 + (design.n_trial - 10) / 40)
    assert oj.power(CURVE, n_trial=design.n_trial - 1, **described).power < 0.8 <= design.power


def test_a_trial_with_its_own_curve_equals_the_same_hazard_ratio():
    scenario = oj.Scenario(control=CURVE, n_trial=100, n_control=200, hazard_ratio=0.7, **TIMING)
    own = WEIBULL.at(shape=1.3, scale=1.5 / 0.7 ** (1 / 1.3))
    other = dataclasses.replace(scenario, hazard_ratio=1, trial=own)
    assert oj.power(other).power == pytest.approx(oj.power(scenario).power, abs=1e-6)


def test_extrapolation_and_few_events_are_warned_of():
    brief = oj.Censoring(accrual=0, follow_up=0.8)
    with pytest.warns(oj.OslrWarning, match="beyond the controls' last time, 0.8"):
        oj.power(CURVE, n_trial=100, n_control=500, control_censoring=brief, w=0.5, **TIMING)
    with pytest.warns(oj.OslrWarning, match="trial expects only"):
        oj.power(CURVE, n_trial=5, w=0.5, **TIMING)


def test_controls_that_leave_a_parameter_open_are_refused():
    curve = oj.families.piecewise_exponential([1.0]).at(rates=[0.5, 1.0])
    brief = oj.Censoring(accrual=0, follow_up=0.9)
    described = {"n_trial": 100, "n_control": 300, "control_censoring": brief, "w": 0.5, **TIMING}
    with pytest.raises(oj.InputError, match="do not determine"):
        oj.power(curve, **described)
    assert oj.power(curve, max_follow_up=0.9, **described).power == pytest.approx(0.05, abs=0.005)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"hazard_ratio": 1}, "no effect to detect"),
        ({"hazard_ratio": 1.4, "alternative": "less"}, "cannot detect"),
        ({"hazard_ratio": 0.9999}, "effect is too small"),
        ({"power": 80}, "power must be"),
        ({"alpha": 0}, "alpha must be"),
        ({"n_trial": 50}, "what is solved for"),
        ({"followup": 2}, "keyword must be"),
        ({"accrual_rate": 10}, "decides the accrual time"),
        ({"n_control": 100, "conditional": True}, "fit in hand"),
        ({"solve_for": "n_control"}, "needs n_trial"),
        ({"solve_for": "n_control", "n_trial": 20}, "No number of controls"),
    ],
)
def test_refusals(changes, message):
    with pytest.raises(oj.InputError, match=message):
        oj.sample_size(CURVE, **{"hazard_ratio": 0.7, **TIMING} | changes)


def test_unreachable_follow_up_and_accrual_are_explained(fit):
    with pytest.raises(oj.InputError, match="No follow-up gives 20 patients"):
        oj.sample_size(fit, n_trial=20, hazard_ratio=0.7, accrual=1, solve_for="follow_up")
    with pytest.raises(oj.InputError, match=r"at least \d+ controls in place of 150"):
        oj.sample_size(fit, hazard_ratio=0.85, accrual_rate=50, follow_up=1)


@pytest.mark.parametrize("x", ["n_trial", "hazard_ratio"])
def test_the_plotted_curve_passes_through_the_design(fit, x):
    from matplotlib.figure import Figure

    design, ax = oj.sample_size(fit, hazard_ratio=0.68, **TIMING), Figure().subplots()
    assert oj.plot.power(design, x=x, ax=ax) is ax
    averaged, conditional, known = (
        np.interp(getattr(design, x), *line.get_data()) for line in ax.lines[:3]
    )
    assert [averaged, conditional] == pytest.approx(
        [design.power, design.conditional_power], abs=0.002
    )
    assert known > conditional
