"""Balance, overlap and sampling weights."""

import json

import numpy as np
import pandas as pd
import pytest
from external import CONTROLS, FORMULA, TRIAL, adjusted, breast, columns, expected, table
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, special
from support import paper_test

import oslrjax as oj

F = oj.families
WEIGHTS = np.exp(0.4 * CONTROLS["x"].to_numpy())
OF_TRIAL = np.exp(-0.4 * TRIAL["x"].to_numpy())


def se_of_log_ratio(fit, result, trial, weights=1.0):
    """With the trial's own variance from its residuals, as the reference values have it."""
    residuals = trial["event"] - result.hazard_ratio * fit.cumulative_hazard(trial["time"])
    own = np.sum((weights * residuals) ** 2) / result.observed**2
    return np.sqrt(own + result.n * result.v2 / result.expected**2)


@pytest.mark.filterwarnings("ignore:Trial patients lie outside")
def test_propensity_weights_match_r():
    controls, trial = breast()
    found = oj.balance(FORMULA, controls=controls, trial=trial, weights="propensity")
    right = expected("balance")
    names = right["covariate"].str.replace(r"^size(.*)", r"size[\1]", regex=True)
    np.testing.assert_allclose(
        found.summary().loc[names, ["before", "after"]], right.iloc[:, 1:], atol=1e-6
    )
    np.testing.assert_allclose(
        found.weights, table("rotterdam_att_weights")["att_weight"], rtol=1e-6
    )
    right, errors = expected("propensity").iloc[0], expected("estimated_weights").iloc[0]
    assert found.effective_sample_size == pytest.approx(right["ess"])
    for given_as, name in ((found.weights, "fixed"), (found, "estimated")):
        fit = oj.fit(F.weibull, *columns(controls), sampling_weights=given_as)
        result = paper_test(fit, *columns(trial))
        assert result.expected == pytest.approx(right["att_weibull_E"], rel=1e-5)
        assert se_of_log_ratio(fit, result, trial) == pytest.approx(
            errors[f"se_log_{name}_weights"], rel=1e-3
        )
        assert name != "fixed" or result.n * result.v2 == pytest.approx(
            right["nV2_robust"], rel=1e-4
        )


def test_matching_to_published_means_matches_maicplus():
    trial, right = table("maic_trial"), expected("matching").iloc[0]
    names = list(trial.filter(like="CENTERED"))
    found = oj.balance(
        " + ".join(names), trial=trial, means=dict.fromkeys(names, 0), weights="matching"
    )
    assert (found.weights.sum(), found.effective_sample_size) == pytest.approx(
        (right["sum_w"], right["ess"]), rel=1e-4
    )
    fit = oj.fit(F.weibull, *columns(table("maic_control")))
    result = paper_test(fit, *columns(trial), sampling_weights=found)
    # maicplus leaves the weights as they are, and ours sum to the effective size.
    scale = right["sum_w"] / right["ess"]
    ours = [
        result.observed * scale,
        result.expected * scale,
        result.n * result.v1 * scale**2,
        result.n * result.v2 * scale**2,
        result.hazard_ratio,
    ]
    ours.append(se_of_log_ratio(fit, result, trial, found.weights / scale))
    keys = ["weighted_events", "weibull_E", "nV1_w05", "nV2", "ratio", "se_log_ratio"]
    np.testing.assert_allclose(ours, right[keys].to_numpy(float), rtol=1e-4)


@pytest.mark.thorough
@pytest.mark.filterwarnings("ignore::oslrjax.OslrWarning")
def test_a_model_with_covariates_matches_psc():
    controls, trial = table("psc_control"), table("psc_trial")
    right = expected("psc").set_index("quantity")["value"]
    formula = "vi/age60 + C(ecog) + allmets + logafp + alb + logcreat + logast + aet"
    fit = oj.fit(F.spline(3), *columns(controls), covariates={"ph": formula}, data=controls)
    result = paper_test(fit, *columns(trial), data=trial)
    ours = [
        fit.loglik,
        np.log(result.hazard_ratio),
        result.observed,
        result.expected,
        result.n * result.v2,
    ]
    np.testing.assert_allclose(ours, right, rtol=1e-3)


@given(st.floats(1e-6, 1e6))
def test_the_robust_variance_has_its_closed_form_at_any_scale(scale):
    fit = oj.fit(F.exponential, *columns(CONTROLS), sampling_weights=scale * WEIGHTS)
    time, event = (own.to_numpy(float) for own in columns(CONTROLS))
    rate = WEIGHTS @ event / (WEIGHTS @ time)
    relative = np.sum((WEIGHTS * (event - rate * time)) ** 2) / (WEIGHTS @ event) ** 2
    assert fit.se["rate"] == pytest.approx(rate * relative**0.5)
    assert fit.n == pytest.approx(WEIGHTS.sum() ** 2 / np.sum(WEIGHTS**2))
    o, e = OF_TRIAL @ TRIAL["event"], rate * OF_TRIAL @ TRIAL["time"]
    own = OF_TRIAL**2 @ (TRIAL["event"] + rate * TRIAL["time"]) / 2
    result = paper_test(fit, *columns(TRIAL), sampling_weights=OF_TRIAL / scale)
    assert result.statistic == pytest.approx((o - e) / np.sqrt(own + e**2 * relative))


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"method": "asymptotic"},
        {"method": "signed_root"},
        {"method": "asymptotic", "weight": "fh(1,0)"},
        {"method": "rmst", "t_max": 2},
    ],
    ids=str,
)
def test_equal_weights_change_nothing_and_a_weight_of_zero_leaves_a_patient_out(options):
    fit, kept = oj.fit(F.exponential, *columns(CONTROLS)), np.arange(80) % 4 > 0
    weighted = oj.oslr_test(fit, *columns(TRIAL), sampling_weights=7 * kept, **options)
    assert weighted.statistic == pytest.approx(
        oj.oslr_test(fit, *columns(TRIAL[kept]), **options).statistic
    )


def test_weights_combine_with_counts_covariates_and_nelson_aalen():
    twice = pd.concat([CONTROLS] * 2)
    options = {"covariates": {"ph": "x + sex"}}
    counted = oj.fit(
        F.weibull,
        *columns(CONTROLS),
        weights=[2] * 200,
        sampling_weights=WEIGHTS,
        data=CONTROLS,
        **options,
    )
    repeated = oj.fit(
        F.weibull, *columns(twice), sampling_weights=np.tile(WEIGHTS, 2), data=twice, **options
    )
    np.testing.assert_allclose(counted.cov, repeated.cov, rtol=1e-6)
    curve = oj.nelson_aalen([1, 2, 3], [1, 1, 0], sampling_weights=[1, 2, 3])
    result = oj.oslr_test(curve, [1.5, 2.5], [1, 0], sampling_weights=[1, 2], w=0)
    # The trial's weights are scaled by 3 / 5, to sum to its effective size.
    assert (result.expected / 0.6, 2 * result.v1 / 0.36, 2 * result.v2 / 0.36) == pytest.approx(
        (3 / 6 + 4 / 5, 5 / 6 + 8 / 5, (3 / 6) ** 2 + (4 / 5) ** 2)
    )


@pytest.mark.parametrize("weights", ["propensity", "matching"])
def test_estimated_weights_give_the_variance_of_the_stacked_equations(weights, tmp_path):
    found = oj.balance("x", controls=CONTROLS, trial=TRIAL, weights=weights)
    fit = oj.fit(F.exponential, *columns(CONTROLS), sampling_weights=found)
    both, in_trial = pd.concat([CONTROLS, TRIAL]), np.arange(280) >= 200
    x, time, event = np.column_stack([np.ones(280), both["x"]]), both["time"], both["event"]

    def equations(at):
        odds = np.exp(x @ at[:2])
        residual = (
            in_trial - special.expit(x @ at[:2])
            if weights == "propensity"
            else np.where(in_trial, 1, -odds)
        )
        own = (
            ~in_trial * odds * (event - np.exp(at[2]) * time),
            in_trial * (event - np.exp(at[2] + at[3]) * time),
        )
        return np.column_stack([residual[:, None] * x, *own])

    root = optimize.root(lambda at: equations(at).sum(axis=0), np.zeros(4), tol=1e-12).x
    slopes = optimize.approx_fprime(root, lambda at: equations(at).sum(axis=0), 1e-7)
    influence = equations(root) @ np.linalg.inv(slopes)[3]
    result = oj.oslr_test(fit, *columns(TRIAL))
    assert se_of_log_ratio(fit, result, TRIAL) == pytest.approx(np.linalg.norm(influence), rel=1e-5)
    fit.save(path := tmp_path / "fit.json")
    assert "of_trial" not in path.read_text()
    for reference in (fit, oj.load(path)):
        with pytest.raises(oj.InputError, match=r"a trial of 80.*estimate them anew"):
            oj.oslr_test(reference, *columns(TRIAL[:50]))
    fixed = oj.fit(F.exponential, *columns(CONTROLS), sampling_weights=found.weights)
    of_saved, of_fixed = (paper_test(x, *columns(TRIAL)).v2 for x in (oj.load(path), fixed))
    assert of_saved == pytest.approx(of_fixed)


def test_a_weighted_fit_is_saved(tmp_path):
    fit = oj.fit(F.weibull, *columns(CONTROLS), sampling_weights=WEIGHTS)
    fit.save(path := tmp_path / "fit.json")
    assert json.loads(path.read_text())["version"] == 6 and repr(oj.load(path)) == repr(fit)
    assert oj.oslr_test(oj.load(path), *columns(TRIAL)).v2 == pytest.approx(
        oj.oslr_test(fit, *columns(TRIAL)).v2
    )
    for refused in (
        lambda: fit.profile("shape"),
        lambda: oj.oslr_test(fit, *columns(TRIAL), method="bootstrap"),
    ):
        with pytest.raises(oj.InputError, match="sampling weights"):
            refused()


def test_a_test_refuses_patients_far_outside_the_controls_range_also_from_a_saved_fit(tmp_path):
    adjusted().save(path := tmp_path / "fit.json")
    for fit in (adjusted(), oj.load(path)):
        far = TRIAL.assign(x=TRIAL["x"] + 3)
        with pytest.raises(oj.InputError, match=r"outside the controls' range of x \(\d+ of 80"):
            oj.oslr_test(fit, *columns(TRIAL), data=far)
        confirmed = paper_test(
            fit, *columns(TRIAL), data=far, confirm=["covariate_range", "time_unit"]
        )
        assert "covariate_range" in [note.kind for note in confirmed.notes]
    barely = TRIAL.assign(x=np.append(CONTROLS["x"].max() + 0.01, np.zeros(79)))
    assert "by chance" in oj.oslr_test(adjusted(), *columns(TRIAL), data=barely).notes[0]


def test_the_table_has_every_level_and_what_only_the_controls_have():
    trial = {"stage": list("aabb"), "old": [0, 0, 0, 0]}
    found = oj.balance(
        "stage + old",
        trial=trial,
        controls={"stage": list("abcc"), "old": [0, 0, 1, 1]},
        weights="matching",
    )
    assert list(found.summary().index) == ["stage[a]", "stage[b]", "stage[c]", "old"]
    np.testing.assert_allclose(found.summary()["before"], [0.25 * 3**0.5] * 2 + [-1, -1])
    np.testing.assert_allclose(found.weights, [2, 2, 0, 0], atol=1e-8)


@pytest.mark.filterwarnings("ignore:Trial patients lie outside")
@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("x", {"means": {"x": 9}}, "No weights can give 'x' a mean of 9"),
        ("x + I(x**2)", {"means": {"x": 1.5, "I(x ** 2)": 1}}, "all these means together"),
        ("sex", {"means": {"sex[m]": 49}}, "percentage"),
        ("x + sex", {"means": {"x": 0}}, r"each of \['x', 'sex\[m\]'\]"),
        ("x", {"means": {"x": 0}, "weights": "propensity"}, "needs control rows"),
        ("sex", {"controls": {"sex": ["f"] * 9}, "weights": "propensity"}, "No control is like"),
        ("x", {"controls": {"x": [-9, -8, -7]}, "weights": "propensity"}, "No control is like"),
        ("x", {"controls": {"x": [1, None]}}, "In the controls: Column 'x' is missing in row 2"),
        ("x", {}, "controls=, or their published means="),
    ],
)
def test_impossible_targets_are_explained(formula, options, message):
    with pytest.raises(oj.InputError, match=message):
        oj.balance(formula, trial=TRIAL, **{"weights": "matching"} | options)


def test_extreme_or_misplaced_weights_are_pointed_out():
    with pytest.warns(oj.OslrWarning, match="trial are extreme"):
        found = oj.balance("x", trial=TRIAL, means={"x": 2.2}, weights="matching")
    with pytest.warns(oj.OslrWarning, match="controls are extreme: 200 patients are worth"):
        oj.fit(F.exponential, *columns(CONTROLS), sampling_weights=WEIGHTS**10)
    with pytest.raises(oj.InputError, match=r"for the trial. Pass them to oj\.oslr_test"):
        oj.fit(F.exponential, *columns(TRIAL), sampling_weights=found)


@pytest.mark.parametrize("absent", ["I", "II", "III"])
def test_matching_names_the_level_that_the_controls_lack(absent):
    trial = {"stage": ["I", "II", "III"] * 4}
    controls = {"stage": [x for x in trial["stage"] if x != absent]}
    with pytest.raises(oj.InputError, match=rf"'stage\[{absent}\]' a mean of 0.333"):
        oj.balance("stage", trial=trial, controls=controls, weights="matching")


def test_a_mean_may_be_named_as_the_formula_spells_its_term():
    trial, means = {"a b": np.arange(10)}, {"I(`a b`**2)": 20}
    weights = oj.balance("I(`a b`**2)", trial=trial, means=means, weights="matching").weights
    assert np.average(trial["a b"] ** 2, weights=weights) == pytest.approx(20)
