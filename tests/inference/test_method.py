"""A user's method against formulas in NumPy, and wherever a built-in one goes."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import own_methods
import pytest
from cohorts import differences, log_params, lung, lung_fit, weibull_cumulative
from external import CONTROLS, TRIAL, adjusted, columns
from hypothesis import given
from hypothesis import strategies as st
from own_methods import paper
from replicates import CURVE, SCENARIO, drawn
from scipy.optimize import brentq

import oslrjax as oj

pytestmark = pytest.mark.filterwarnings("ignore::oslrjax.OslrWarning")
WEIBULL = oj.families.weibull


@oj.method
def early(time, event, curve):
    """With its variance in closed form, so that the tests below can be exact."""
    survival = curve.survival(time)
    return own_methods.early(time, event, curve), (event * survival**2 + (1 - survival**2) / 2) / 2


def early_by_hand(fit, time, event, ratio=1.0, entry=0.0, correct=True):
    def psi(at):
        survival = np.exp(ratio * (weibull_cumulative(entry, at) - weibull_cumulative(time, at)))
        return event * survival - (1 - survival)

    at, covariance = log_params(fit)
    slope = differences(psi, at).sum(axis=0)
    # The weight is S, so the variance by events is δ S², and by exposure ∫ S² dΛ = (1 − S²) / 2.
    square = np.exp(2 * ratio * (weibull_cumulative(entry, at) - weibull_cumulative(time, at)))
    variance = np.sum(event * square + (1 - square) / 2) / 2
    return psi(at).sum() / np.sqrt(variance + correct * slope @ covariance @ slope)


def figures(result):
    names = ("observed", "expected", "v1", "v2", "statistic", "pvalue", "hazard_ratio")
    return [*(getattr(result, name) for name in names), *result.confidence_interval()]


def test_the_correction_and_the_interval_are_those_of_the_formula():
    fit, trial = lung_fit(), lung()[1]
    result = oj.oslr_test(fit, *trial, method=early)
    assert result.method == "early"
    assert result.statistic == pytest.approx(early_by_hand(fit, *trial), rel=1e-8)
    plain = oj.oslr_test(fit, *trial, method=early, correct=False).statistic
    assert plain == pytest.approx(early_by_hand(fit, *trial, correct=False), rel=1e-10)
    right = [
        brentq(lambda ratio, z=z: early_by_hand(fit, *trial, ratio) - z, 0.1, 3)
        for z in (1.959963984540054, 0, -1.959963984540054)
    ]
    low, high = result.confidence_interval()
    assert [low, result.hazard_ratio, high] == pytest.approx(right, rel=1e-7)


@given(st.floats(0.2, 5), st.floats(0, 0.9))
def test_the_curve_has_the_null_ratio_and_is_conditional_on_entry(ratio, share):
    fit, (time, event) = lung_fit(), lung()[1]
    entry = share * time * (np.arange(len(time)) % 2)
    found = oj.oslr_test(fit, time, event, method=early, null_ratio=ratio, entry=entry)
    assert found.statistic == pytest.approx(early_by_hand(fit, time, event, ratio, entry), abs=1e-7)


def _window(time, event, curve):
    inside = curve.cumulative_hazard(jnp.clip(time, 200, 400)) - curve.cumulative_hazard(200)
    return event * (time > 200) * (time <= 400) - inside


@pytest.mark.parametrize(
    ("method", "built_in", "tolerance"),
    [
        (oj.method(lambda t, d, c: d - c.cumulative_hazard(t)), {"method": "asymptotic"}, 1e-9),
        (oj.method(_window), {"weight": "delayed(200)", "t_max": 400}, 1e-9),
        (own_methods.late, {"weight": "fh(0,1)"}, 2e-3),
        (own_methods.early, {"method": early}, 2e-3),
    ],
)
def test_the_derived_variance_is_that_under_the_null_hypothesis(method, built_in, tolerance):
    given = lung_fit(), *lung()[1]
    # A built-in weight follows neither the null ratio nor a patient's entry.
    entry = lung()[1][0] / 3 * (np.arange(90) % 2)
    shared = {} if "weight" in built_in else {"null_ratio": 0.8, "entry": entry}
    found, right = (
        oj.oslr_test(*given, **shared, **options).v1 for options in ({"method": method}, built_in)
    )
    assert found == pytest.approx(right, rel=tolerance)


def test_a_method_that_holds_only_without_censoring_keeps_its_square():
    @oj.method
    def by_one_year(time, event, curve):
        return event * (time <= 1) - (1 - curve.survival(1.0))

    time, risk = np.array([0.2, 0.5, 2, 3, 3]), 1 - np.exp(-0.5)
    curve, psi = oj.families.exponential.at(rate=0.5), (time <= 1) - risk
    found = oj.oslr_test(curve, time, time < 3, method=by_one_year)
    assert found.statistic == pytest.approx(psi.sum() / np.sqrt(psi @ psi))


def _fit(**options):
    return oj.fit(WEIBULL, *columns(CONTROLS), **options)


def _propensity():
    return oj.balance("x", trial=TRIAL, controls=CONTROLS, weights="propensity")


@pytest.mark.parametrize(
    ("reference", "options"),
    [
        (_fit, {}),
        (_fit, {"null_ratio": 0.8, "t_max": 2.0, "variance": "sandwich"}),
        (_fit, {"null_ratio": 1.3, "between_study_sd": 0.2, "alternative": "less"}),
        (_fit, {"sampling_weights": np.exp(TRIAL["x"] / 2), "entry": TRIAL["time"] / 3}),
        (lambda: _fit(study=np.digitize(CONTROLS["x"], [-1, -0.3, 0.3, 1])), {"null_ratio": 0.9}),
        (lambda: _fit(sampling_weights=_propensity()), {"null_ratio": 0.9}),
        (adjusted, {"data": TRIAL}),
        (lambda: _fit(covariates={"ph": "sex + offset(x)"}, data=CONTROLS), {"data": TRIAL}),
        (lambda: oj.published_summary(median=1.2, n=150), {}),
    ],
)
def test_the_papers_test_written_as_a_method_is_the_built_in_one(reference, options):
    given = reference(), *columns(TRIAL)
    found, right = (oj.oslr_test(*given, **options, method=x) for x in (paper, "asymptotic"))
    assert figures(found)[:7] == pytest.approx(figures(right)[:7], rel=1e-10)
    assert figures(found)[7:] == pytest.approx(figures(right)[7:], rel=1e-8)


def test_a_method_may_ask_for_entry_and_covariates():
    @oj.method
    def of_men(time, event, curve, entry, covariates):
        (man,) = (own for name, own in covariates.items() if "sex" in name)
        expected = curve.cumulative_hazard(time) - curve.cumulative_hazard(entry)
        return man * (event - expected), man * (event + expected) / 2

    def tested(rows, **options):
        late = rows["time"] / 4
        return oj.oslr_test(adjusted(), *columns(rows), data=rows, entry=late, **options).statistic

    right = tested(TRIAL[TRIAL["sex"] == "m"], method="asymptotic")
    assert tested(TRIAL, method=of_men) == pytest.approx(right, 1e-10)
    with pytest.raises(oj.InputError, match="of_men asks for covariates"):
        oj.oslr_test(_fit(), *columns(TRIAL), method=of_men)


def test_a_method_may_have_the_name_of_a_built_in_one():
    given = lung_fit(), *lung()[1]

    def milestone(time, event, curve):
        return early(time, event, curve)

    found = oj.oslr_test(*given, method=oj.method(milestone))
    assert found.method == "user_milestone"
    assert found.statistic == pytest.approx(early_by_hand(*given))


def test_a_changed_variable_is_a_new_test():
    until = 300.0

    @oj.method
    def window(time, event, curve):
        expected = curve.cumulative_hazard(jnp.minimum(time, until))
        return event * (time <= until) - expected, expected

    given = lung_fit(), *lung()[1]
    for until in (300.0, 500.0):
        right = oj.oslr_test(*given, t_max=until, w=0).statistic
        assert oj.oslr_test(*given, method=window).statistic == pytest.approx(right, rel=1e-10)


@pytest.mark.thorough
def test_core_gives_the_same_statistic_and_its_derivatives():
    fit, (control, trial) = lung_fit(), lung()
    estimate = oj.core.fit(WEIBULL, *control)

    def statistic(ratio):
        options = {"method": early, "null_ratio": ratio}
        return oj.core.oslr_test(WEIBULL, estimate, *trial, **options).statistic

    with jax.enable_x64(True):
        value, slope = jax.jit(jax.value_and_grad(statistic))(0.8)
    assert float(value) == pytest.approx(early_by_hand(fit, *trial, 0.8), rel=1e-6)
    right = differences(lambda x: early_by_hand(fit, *trial, x[0]), np.array([0.8]), 1e-4)
    assert float(slope) == pytest.approx(right[0], rel=1e-4)


def test_a_simulated_run_is_the_analysis_of_its_cohorts():
    procedures = {"early": early, "plain": {"method": early, "correct": False}, "paper": paper}
    procedures |= {"default": "corrected_wu"}
    found = oj.simulate(SCENARIO, runs=40, procedures=procedures, keep_statistics=True).statistics()
    np.testing.assert_allclose(found["paper"], found["default"], atol=1e-10)
    controls, trials = drawn(SCENARIO, 3)
    for run in range(3):
        given = oj.fit(WEIBULL, *(x[run] for x in controls)), *(x[run] for x in trials)
        right = [early_by_hand(*given, correct=correct) for correct in (True, False)]
        assert list(found.loc[run, ["early", "plain"]]) == pytest.approx(right, abs=1e-5)


@pytest.mark.thorough
def test_a_design_is_checked_with_a_method_and_its_margin():
    planned = {"n_control": 50, "n_trial": 25, "accrual": 2, "follow_up": 3}
    design = oj.power(CURVE, hazard_ratio=0.6, null_ratio=1.2, **planned)
    table = design.simulate(runs=500, procedures=[paper, "corrected_wu"])
    assert table["power"][0] == table["power"][1] > 0.4
    assert table["level"][0] == table["level"][1]


def test_a_method_is_pooled_even_at_its_null_ratio():
    given = lung_fit(), *lung()[1]
    first = oj.oslr_test(*given, method=early)
    assert oj.pool([first] * 2).pvalue == pytest.approx(first.pvalue)
    at, beside = (
        oj.pool([oj.oslr_test(*given, method=early, null_ratio=x * first.hazard_ratio)] * 2)
        for x in (1, 1.001)
    )
    assert at.confidence_interval() == pytest.approx(beside.confidence_interval(), rel=1e-3)


def test_a_method_may_use_its_curve_within_its_own_grad():
    @oj.method
    def steepness(time, event, curve):
        expected = time * jax.grad(curve.cumulative_hazard)(time) / curve.params["shape"]
        return event - expected, (event + expected) / 2

    given = lung_fit(), *lung()[1]
    right = oj.oslr_test(*given, method="asymptotic").statistic
    assert oj.oslr_test(*given, method=steepness).statistic == pytest.approx(right, rel=1e-9)


def test_a_result_is_pickled_and_reported(tmp_path):
    result = oj.oslr_test(lung_fit(), *lung()[1], method=early)
    assert figures(pickle.loads(pickle.dumps(result))) == figures(result)
    oj.report(result, tmp_path / "page.html")
    page = (tmp_path / "page.html").read_text(encoding="utf-8")
    assert "own method early" in page and "method=early" in page


@pytest.mark.thorough
def test_a_checkpoint_knows_its_method(tmp_path):
    options = {"runs": 40, "checkpoint": tmp_path}
    first, again = (oj.simulate(SCENARIO, procedures={"a": early}, **options) for _ in range(2))
    assert first.rates().equals(again.rates())

    def other(time, event, curve):
        return event - curve.cumulative_hazard(time)

    other.__name__ = "early"
    with pytest.raises(oj.InputError, match="procedure a"):
        oj.simulate(SCENARIO, procedures={"a": oj.method(other)}, **options)


def _residual(time, event, curve):
    return event - curve.cumulative_hazard(time)


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda t, d, c: _residual(t, d, c) > 0, "a decision"),
        (lambda t, d, c: {"psi": _residual(t, d, c)}, "a dict"),
        (lambda t, d, c: None, "returned None"),
        (lambda t, d, c: c.survival(jnp.ones(3)), r"shape \(3,\)"),
        (lambda t, d, c: 1 if d else -c.survival(t), "jnp.where"),
        (lambda t, d, c: d - np.log(c.survival(t)), "jax.numpy"),
        (lambda t, d, c: d - c.params["scale"], "does not use the curve's functions"),
        (lambda t, d, c: (_residual(t, d, c), -1.0), "not negative"),
        (lambda t, d, c: jnp.log(_residual(t, d, c)), "must be finite"),
        (lambda t, d, c: 0 * _residual(t, d, c), "variance of 0"),
        (lambda t, d, c: d * (t < c.quantile(0.5)) - 0.5, "jumps when the curve moves"),
    ],
)
def test_a_function_that_is_no_test_is_explained(function, message):
    with pytest.raises(oj.InputError, match=message):
        oj.oslr_test(lung_fit(), *lung()[1], method=oj.method(function))


def test_what_a_method_cannot_do_is_refused_by_name():
    control, trial = lung()
    with pytest.raises(oj.DeclarationError, match="time, event, curve"):
        oj.method(lambda time, event: event)
    with pytest.raises(oj.InputError, match=r"Put @oj\.method above"):
        oj.oslr_test(lung_fit(), *trial, method=_residual)
    with pytest.raises(oj.InputError, match=r"@oj\.method"):
        oj.simulate(SCENARIO, runs=4, procedures=[_residual])
    for reference, options, words in (
        (oj.nelson_aalen(*control), {}, "early.*Nelson-Aalen"),
        (oj.population(trial[0] / 400), {}, "population.*early"),
        (lung_fit(), {"weight": "fh(0,1)"}, "weight"),
        (lung_fit(), {"w": 0}, r"\bw\b"),
    ):
        with pytest.raises(oj.InputError, match=words):
            oj.oslr_test(reference, *trial, method=early, **options)


def test_a_reversed_sign_gives_a_warning_and_no_hazard_ratio():
    backwards = oj.method(lambda time, event, curve: -own_methods.early(time, event, curve))
    with pytest.warns(oj.OslrWarning, match="reverse its sign"):
        result = oj.oslr_test(lung_fit(), *lung()[1], method=backwards)
    assert np.isnan(result.hazard_ratio) and "not available" in repr(result)
    with pytest.raises(oj.InputError, match="no interval"):
        result.confidence_interval()


def test_a_trial_with_no_events_has_a_ratio_of_0_and_an_upper_limit():
    given = lung_fit(), lung()[1][0], 0 * lung()[1][1]
    found, right = (oj.oslr_test(*given, method=x) for x in (paper, "asymptotic"))
    assert figures(found) == pytest.approx(figures(right), rel=1e-8)


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("function", "failing"),
    [
        (own_methods.early, []),
        (paper, []),
        (lambda t, d, c: d * c.survival(t) - 0.9 * (1 - c.survival(t)), ["mean"]),
        # Its mean is 0 only if nobody is censored.
        (lambda t, d, c: c.survival(t) - 0.5, ["mean"]),
        (lambda t, d, c: (_residual(t, d, c), d / 2), ["variance"]),
        (lambda t, d, c: -_residual(t, d, c), ["sign"]),
        (lambda t, d, c, entry: _residual(t, d, c), ["entry"]),
        (lambda t, d, c, covariates: covariates["age"] * _residual(t, d, c), []),
    ],
)
def test_conformance_finds_what_is_wrong_with_a_method(function, failing):
    found = oj.conformance(oj.method(function))
    assert [name for name, passed, _ in found.checks if not passed][:1] == failing
    assert found.passed == (not failing)


@pytest.mark.optimised
@pytest.mark.thorough
def test_tests_of_three_kinds_hold_their_level_only_with_the_correction():
    methods = own_methods.early, own_methods.milestone, own_methods.time_lost
    planned = oj.Scenario(control=own_methods.CURVES["Weibull"], **own_methods.SIZES)
    corrected = oj.simulate(planned, runs=10_000, procedures=methods)
    # Without the correction the rates are far too high, which fewer runs show.
    plain = {method.name: {"method": method, "correct": False} for method in methods}
    uncorrected = oj.simulate(planned, runs=2000, procedures=plain)
    for side in ("less", "greater"):
        table = corrected.rates(0.025, side)
        assert (np.abs(table["rate"] - 0.025) < 0.005 + 2 * table["mc_se"]).all()
        assert (uncorrected.rates(0.025, side)["rate"] > 0.03).all()


@pytest.mark.optimised
@pytest.mark.thorough
def test_late_weights_hold_their_level_in_a_small_trial():
    """With ψ² as the variance, the levels are 0.4 and 7.7%."""
    sizes = own_methods.SIZES | {"n_control": 400, "n_trial": 40}
    planned = oj.Scenario(control=own_methods.CURVES["Weibull"], **sizes)
    runs = oj.simulate(planned, runs=10_000, procedures=[own_methods.late])
    for side in ("less", "greater"):
        assert runs.rates(0.025, side)["rate"][0] == pytest.approx(0.025, abs=0.007)
