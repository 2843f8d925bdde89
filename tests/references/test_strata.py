"""Strata: a baseline for each, with shared coefficients. R's values are from survival 3.8."""

import functools

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from support import paper_test

import oslrjax as oj

F = oj.families
SHAPES, SCALES = np.array([0.7, 1.2, 2.0]), np.array([10, 4, 6])


def simulated(n, seed, shares=(0.4, 0.3, 0.3), ratio=1.0):
    random = np.random.default_rng(seed)
    site, x = random.choice(3, n, p=shares), random.normal(size=n)
    death = SCALES[site] * (random.exponential(size=n) / ratio / np.exp(0.5 * x)) ** (
        1 / SHAPES[site]
    )
    end = random.uniform(6, 12, n)
    columns = {"time": np.minimum(death, end), "event": death < end, "x": x}
    return pd.DataFrame(columns | {"site": np.array(["a", "b", "c"])[site], "w": np.exp(x / 3)})


CONTROLS, TRIAL = simulated(300, 1), simulated(90, 2, shares=(0.1, 0.6, 0.3), ratio=0.6)


def fitted(family=F.weibull, rows=CONTROLS, **options):
    return oj.fit(family, rows.time, rows.event, strata="site", data=rows, **options)


@functools.cache
def adjusted():
    return fitted(covariates={"ph": "x"})


def compared(reference, rows=TRIAL, **options):
    return oj.oslr_test(reference, rows.time, rows.event, data=rows, **options)


@pytest.mark.parametrize(
    "family", [F.weibull, F.piecewise_exponential([2, 5])], ids=lambda f: f.name
)
def test_without_covariates_the_strata_are_separate_fits(family):
    fit, separate = fitted(family), []
    for site, rows in CONTROLS.groupby("site"):
        alone, trial = oj.fit(family, rows.time, rows.event), TRIAL[TRIAL.site == site]
        result = paper_test(alone, trial.time, trial.event, t_max=6)
        separate.append([alone.loglik, result.expected, result.n * result.v2])
        assert fit.survival(3, data=trial[:1]) == pytest.approx(alone.survival(3), rel=1e-6)
    result = compared(fit, method="asymptotic", t_max=6)
    together = [fit.loglik, result.expected, result.n * result.v2]
    assert_allclose(together, np.sum(separate, axis=0), rtol=1e-6)


def test_the_shared_coefficient_equals_that_of_rs_survreg():
    # survreg(Surv(time, event) ~ x + site + strata(site)) has a shape and a scale for each site.
    fit = fitted(covariates={"aft": "x"})
    assert_allclose(
        [fit.loglik, fit.params["aft:x"], fit.se["aft:x"]],
        (-583.574416602, -0.363783838864, 0.0598359277647),
        rtol=1e-6,
    )


@pytest.mark.parametrize(
    ("changes", "covariates", "right"),
    # The trial's coefficient in coxph with strata(site), over the period that both cohorts share.
    [
        ("plain", False, -0.136327176281),
        ("plain", True, -0.161702611749),
        ("tied", True, -0.174981504581),
        ("entry", True, -0.160585771653),
    ],
)
def test_the_cox_test_equals_rs_stratified_coxph(changes, covariates, right):
    controls, trial = (changed(rows, changes) for rows in (CONTROLS, TRIAL))
    options = {"covariates": {"ph": "x"}} if covariates else {}
    fit = fitted(rows=controls, entry=controls.get("entry"), **options)
    result = compared(fit, trial, method="cox", entry=trial.get("entry"))
    assert np.log(result.hazard_ratio) == pytest.approx(right, abs=1e-6)


def changed(rows, how):
    """Follow-up ends at 6, where every stratum of both cohorts still has patients at risk."""
    rows = rows.assign(event=rows.event & (rows.time <= 6), time=rows.time.clip(upper=6))
    if how == "tied":
        return rows.assign(time=np.ceil(rows.time))
    if how == "entry":
        return rows.assign(entry=np.where(np.arange(len(rows)) % 4, 0, rows.time / 2))
    return rows


def test_the_default_test_ends_with_each_stratums_controls():
    is_cut = (CONTROLS.site == "b") & (CONTROLS.time > 3)
    short = CONTROLS.assign(time=CONTROLS.time.mask(is_cut, 3), event=CONTROLS.event & ~is_cut)
    fit = fitted(rows=short)
    result = compared(fit, t_max=6)
    counted = TRIAL.event & (TRIAL.time <= np.where(TRIAL.site == "b", 3, 6))
    assert result.observed == result.paper.observed == counted.sum()
    assert any("stratum" in note for note in result.notes)
    assert compared(fit, method="asymptotic", t_max=6).observed > counted.sum()


def test_each_family_of_a_selection_has_its_own_baselines():
    families, options = [F.exponential, F.weibull], {"strata": "site", "data": CONTROLS}
    ranked = oj.select(families, CONTROLS.time, CONTROLS.event, **options)
    table = compared(ranked, method="asymptotic").by_family().set_index("family")
    for family in families:
        alone = compared(fitted(family), method="asymptotic")
        assert table["pvalue"][family.name] == pytest.approx(alone.pvalue)


@pytest.mark.parametrize("method", ["default", "cox"])
def test_the_order_and_the_labels_of_the_strata_do_not_matter(method):
    def relabelled(rows):
        return rows.assign(site=rows.site.map({"a": 30, "b": 10, "c": 20})).iloc[::-1]

    fit = fitted(rows=relabelled(CONTROLS), covariates={"ph": "x"})
    result = compared(fit, relabelled(TRIAL), method=method)
    assert result.pvalue == pytest.approx(compared(adjusted(), method=method).pvalue, rel=1e-6)


def test_with_competing_risks_each_cause_has_its_strata():
    def with_causes(rows):
        is_other = np.arange(len(rows)) % 3 == 0
        return rows.assign(event=rows.event & ~is_other, other=rows.event & is_other)

    controls, trial = with_causes(CONTROLS), with_causes(TRIAL).query("site == 'b'")
    pair, of_site = (F.weibull, F.exponential), controls.query("site == 'b'")
    fit = fitted(pair, controls, competing=controls.other)
    alone = oj.fit(pair, of_site.time, of_site.event, competing=of_site.other)
    options = {"competing": trial.other, "method": "incidence", "t_max": 3}
    right = oj.oslr_test(alone, trial.time, trial.event, **options)
    assert compared(fit, trial, **options).pvalue == pytest.approx(right.pvalue, rel=1e-5)


def scenario(**options):
    return oj.Scenario(
        control=adjusted(), data=TRIAL, n_trial=60, accrual=4, follow_up=4, **options
    )


@pytest.mark.thorough
def test_a_simulated_run_equals_the_single_analysis_of_its_cohorts():
    # The controls are followed for less time, so that each stratum's end cuts the trial.
    planned = scenario(n_control=150, control_censoring=oj.Censoring(accrual=4, follow_up=2))
    methods = ["default", "cox", "calibrated"]
    runs = oj.simulate(planned, runs=3, procedures=methods, keep_statistics=True)
    for run, simulated_z in runs.statistics().iterrows():
        controls, trial = (rows.rename(columns={"stratum": "site"}) for rows in runs.cohorts(run))
        fit = fitted(rows=controls, covariates={"ph": "x"})
        single = [compared(fit, trial, method=method).statistic for method in methods]
        assert_allclose(simulated_z[methods].astype(float), single, rtol=1e-5)


@pytest.mark.thorough
@pytest.mark.parametrize("method", ["bootstrap", "parametric_bootstrap"])
def test_a_bootstrap_keeps_each_patients_stratum(method):
    resampled = compared(adjusted(), method=method, resamples=999, seed=1)
    # Its Monte Carlo error is 0.015, and the normal approximation is good at these sizes.
    calibrated = compared(adjusted(), method="calibrated")
    assert resampled.pvalue == pytest.approx(calibrated.pvalue, abs=0.06)
    assert not resampled.failed_resamples


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: compared(adjusted(), TRIAL.assign(site="z")), "stratum .* that has controls"),
        (lambda: compared(adjusted(), TRIAL.assign(site="z"), method="cox"), "that has controls"),
        (lambda: oj.oslr_test(adjusted(), TRIAL.time, TRIAL.event), "has strata"),
        (lambda: oj.Scenario(control=adjusted(), n_trial=50, accrual=1, follow_up=1), "strata"),
        (lambda: oj.simulate(scenario(n_control=99), F.lognormal, runs=1), "With strata.*others"),
        (
            lambda: oj.power(
                adjusted(), n_trial=50, hazard_ratio=0.6, accrual=1, follow_up=1, data=TRIAL
            ),
            "strata",
        ),
        (lambda: fitted(covariates={"ph": "x + site"}), "does not vary within"),
        (lambda: fitted(rows=CONTROLS.assign(site="a")), "site"),
        (lambda: oj.fit(F.weibull, CONTROLS.time, CONTROLS.event, strata="site"), "column of data"),
    ],
)
def test_refusals_name_their_cause(attempt, message):
    with pytest.raises(oj.InputError, match=message):
        attempt()
