"""One reference from imputed controls."""

import functools

import numpy as np
import pandas as pd
import pytest

import oslrjax as oj

pytestmark = pytest.mark.filterwarnings("ignore::oslrjax.OslrWarning")
WEIBULL = oj.families.weibull


def simulate(n, seed):
    random = np.random.default_rng(seed)
    frame = pd.DataFrame({"x": random.normal(size=n), "site": np.arange(n) % 4})
    first, second = (random.exponential(np.exp(-effect * frame.x)) for effect in (0.7, -1.2))
    return frame.assign(
        time=np.minimum(first, 1.5),
        event=first < 1.5,
        either=np.minimum(np.minimum(first, second), 1.5),
        first=(first < second) & (first < 1.5),
        second=(second < first) & (second < 1.5),
    )


COMPLETE, TRIAL = simulate(240, 1), simulate(60, 2)
GAPS = COMPLETE.assign(x=COMPLETE.x.mask(COMPLETE.index % 3 == 0))


@functools.cache
def completed():
    return [controls for controls, _ in oj.impute("x", controls=GAPS, m=5, seed=1)]


def fit_each(formula="x", family=WEIBULL, strata=None, **columns):
    return [
        oj.fit(
            family,
            rows.time,
            rows.event,
            covariates={"ph": formula},
            data=rows,
            strata=strata,
            **{name: rows[column] for name, column in columns.items()},
        )
        for rows in completed()
    ]


def test_it_follows_rubins_rules_in_the_parameters_that_make_the_curve_linear():
    def linearise(fit):
        """A Weibull's log Λ is shape · log t − shape · log scale + β x."""
        shape, scale, effect = fit.params.values()
        jacobian = np.array([[1, 0, 0], [-np.log(scale), -shape / scale, 0], [0, 0, 1]])
        return np.array([shape, -shape * np.log(scale), effect]), jacobian @ fit.cov @ jacobian.T

    fits = fit_each()
    estimates, within = map(np.array, zip(*map(linearise, fits), strict=True))
    pooled = oj.pool_fits(fits)
    mean, covariance = linearise(pooled)
    np.testing.assert_allclose(mean, estimates.mean(axis=0), atol=1e-8)
    expected = within.mean(axis=0) + 1.2 * np.cov(estimates.T)
    np.testing.assert_allclose(covariance, expected, rtol=1e-6)
    np.testing.assert_allclose(pooled.information @ pooled.cov, np.eye(3), atol=1e-9)
    assert "pooled over 5 imputations" in str(pooled)


@pytest.mark.parametrize("strata", [None, "site"])
def test_an_origin_far_from_zero_changes_no_test(strata):
    def test(formula):
        fit = oj.pool_fits(fit_each(formula, strata=strata))
        return fit, oj.oslr_test(fit, TRIAL.time, TRIAL.event, data=TRIAL, confirm="model_misfit")

    (fit, result), (shifted, of_shifted) = test("x"), test("I(x + 50)")
    assert of_shifted.statistic == pytest.approx(result.statistic, abs=1e-5)
    assert shifted.params["ph:I(x + 50)"] == pytest.approx(fit.params["ph:x"], rel=1e-5)
    assert shifted.se["ph:I(x + 50)"] == pytest.approx(fit.se["ph:x"], rel=1e-5)


@pytest.mark.parametrize("columns", [{}, {"study": "site"}])
def test_it_is_saved_and_tested_as_any_fit(tmp_path, columns):
    fits = fit_each(**columns)
    pooled = oj.pool_fits(fits)
    pooled.save(tmp_path / "fit.json")
    test = functools.partial(oj.oslr_test, time=TRIAL.time, event=TRIAL.event, data=TRIAL)
    result = test(pooled)
    assert test(oj.load(tmp_path / "fit.json")).pvalue == pytest.approx(result.pvalue)
    assert not any(note.kind == "model_unchecked" for note in result.notes)
    by_tests = oj.pool([test(fit) for fit in fits])
    assert result.hazard_ratio == pytest.approx(by_tests.hazard_ratio, rel=0.01)
    assert result.v2 > by_tests.v2 and result.pvalue == pytest.approx(by_tests.pvalue, abs=0.03)
    assert test(pooled, variance="sandwich").v2 == pytest.approx(result.v2, rel=0.3)
    with pytest.raises(oj.InputError, match="control rows"):
        test(pooled, method="cox")


@pytest.mark.thorough
def test_a_design_pays_for_the_missing_values():
    def power(fit):
        options = {"hazard_ratio": 0.6, "n_trial": 60, "accrual": 0.5, "follow_up": 0.8}
        return oj.power(fit, data=TRIAL, **options).power

    fits = fit_each()
    assert 0.3 < power(oj.pool_fits(fits)) < np.mean([power(fit) for fit in fits])


def test_a_competing_event_informs_the_imputation_and_is_pooled(tmp_path):
    def fit(rows):
        return oj.fit(
            WEIBULL,
            rows.either,
            rows["first"],
            competing=rows.second,
            covariates={"ph": "x"},
            data=rows,
        )

    outcome = {"time": "either", "event": "first", "competing": "second"}
    sets = oj.impute("x", controls=GAPS, m=5, seed=1, **outcome)
    pooled, complete = oj.pool_fits(fit(rows) for rows, _ in sets), fit(COMPLETE)
    for cause, expected in zip(pooled.causes, complete.causes, strict=True):
        assert cause.params["ph:x"] == pytest.approx(expected.params["ph:x"], abs=0.2)
    pooled.save(tmp_path / "fit.json")
    tables = [
        curve.predict("cumulative_incidence", 1.0, data={"x": [0.5]})
        for curve in (pooled, oj.load(tmp_path / "fit.json"))
    ]
    pd.testing.assert_frame_equal(*tables)


def test_fits_that_differ_in_more_than_their_imputed_values_are_refused():
    fits, rows = fit_each(), COMPLETE[1:]
    fewer = oj.fit(WEIBULL, rows.time, rows.event, covariates={"ph": "x"}, data=rows)
    for wrong, message in [
        (fits[0], "a list"),
        (fits[:1], "at least two"),
        ([fits[0], oj.pool_fits(fits)], "Fit 2 has no control rows"),
        ([fits[0], fewer], "other controls"),
        ([fits[0], fit_each(family=oj.families.exponential)[1]], "another model"),
        (fit_each("scale(x)"), "learnt other"),
        ([fits[0], fit_each(study="site")[1]], "other studies"),
    ]:
        with pytest.raises(oj.InputError, match=message):
            oj.pool_fits(wrong)
    with pytest.raises(oj.InputError, match="pool_fits"):
        oj.pool(fits)
    with pytest.raises(oj.InputError, match="nothing to impute"):
        oj.impute("x", seed=1)


def test_tests_with_other_settings_are_not_pooled():
    test = functools.partial(oj.oslr_test, fit_each()[0], TRIAL.time, TRIAL.event, data=TRIAL)
    for options, name in [({"t_max": 1}, "t_max"), ({"weight": "early(1)"}, "weight")]:
        with pytest.raises(oj.InputError, match=f"Result 2 has {name}"):
            oj.pool([test(), test(**options)])


def test_a_pooled_tipping_point_states_the_level_that_a_single_one_does():
    result = oj.oslr_test(oj.families.exponential.at(rate=3), TRIAL.time, TRIAL.event)
    for printed in (result, oj.pool([result, result])):
        assert "at the 5% level" in " ".join(str(printed).split())


@pytest.mark.parametrize("feature", ["strata", "weights"])
def test_strata_and_estimated_weights_are_pooled_and_saved(tmp_path, feature):
    def fit(rows):
        options = {"strata": "site", "covariates": {"ph": "I(x + 50)"}, "data": rows}
        if feature == "weights":
            weights = oj.balance("x", controls=rows, trial=TRIAL, weights="propensity")
            options = {"sampling_weights": weights}
        return oj.fit(WEIBULL, rows.time, rows.event, **options)

    def test(curve):
        data = TRIAL if feature == "strata" else None
        return oj.oslr_test(curve, TRIAL.time, TRIAL.event, data=data, confirm="model_misfit")

    fits = [fit(rows) for rows in completed()]
    pooled = oj.pool_fits(fits)
    pooled.save(tmp_path / "fit.json")
    assert test(oj.load(tmp_path / "fit.json")).pvalue == pytest.approx(test(pooled).pvalue)
    assert test(pooled).expected == pytest.approx(
        np.mean([test(f).expected for f in fits]), rel=0.01
    )


@pytest.mark.thorough
@pytest.mark.parametrize("name", ["lognormal", "spline"])
def test_other_families_agree_with_their_pooled_tests(name):
    def test(fit):
        return oj.oslr_test(fit, TRIAL.time, TRIAL.event, data=TRIAL, method="asymptotic")

    family = oj.families.spline(2) if name == "spline" else oj.families.lognormal
    fits = fit_each("I(10 * x + 60)", family)
    result, by_tests = test(oj.pool_fits(fits)), oj.pool(map(test, fits))
    assert result.hazard_ratio == pytest.approx(by_tests.hazard_ratio, rel=0.01)
    assert result.statistic == pytest.approx(by_tests.statistic, abs=0.03)
