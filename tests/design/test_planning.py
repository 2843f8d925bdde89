"""Covariates, margins and study effects in bootstraps, simulations and designs."""

import jax
import numpy as np
import pandas as pd
import pytest
from external import CONTROLS, TRIAL, adjusted, columns
from replicates import drawn, scenario
from scipy import stats

import oslrjax as oj
from oslrjax._simulation.job import make_job

F = oj.families
pytestmark = pytest.mark.filterwarnings("ignore:Trial patients lie outside")
FOLLOWED = {"accrual": 2, "follow_up": 2}


def with_covariates(fit, **changes):
    return oj.Scenario(
        **{"control": fit, "n_control": 150, "n_trial": 60, "data": TRIAL} | FOLLOWED | changes
    )


def cohorts_of(own, runs):
    with jax.enable_x64(True):
        found = make_job(own, None, (), 0).draws()(np.arange(runs, dtype=np.uint64))
    return jax.tree.map(np.asarray, found)


def frame(rows, run):
    x, male = rows.covariates[run].T
    own = {"time": rows.times.value[run], "event": rows.event[run], "x": x}
    return pd.DataFrame(own | {"sex": np.where(male == 1, "m", "f")})


@pytest.mark.filterwarnings("ignore:Time .* is beyond the controls")
@pytest.mark.parametrize("target", ["ph", pytest.param("shape", marks=pytest.mark.thorough)])
def test_each_patient_is_drawn_from_their_own_curve(target):
    own = with_covariates(
        adjusted(target), n_trial=20_000, hazard_ratio=[(0, 1), (1, 0.5)], follow_up=1e6
    )
    controls, trial = (frame(rows, 0) for rows in cohorts_of(own, 1))
    late, early = (
        own.control.cumulative_hazard(t, data=trial)
        for t in (trial["time"], trial["time"].clip(upper=1))
    )
    assert stats.kstest((late + early) / 2, "expon").pvalue > 0.01
    assert set(trial["x"]) == set(TRIAL["x"]) and set(controls["x"]) <= set(CONTROLS["x"])


@pytest.mark.optimised
@pytest.mark.thorough
@pytest.mark.filterwarnings("ignore:scale describes a patient")
@pytest.mark.parametrize("formula", ["x + sex", "I(x + 2000) + sex"])
def test_simulated_runs_with_covariates_equal_single_analyses(formula):
    def fitted(family, rows):
        return oj.fit(family, *columns(rows), covariates={"ph": formula}, data=rows)

    own = with_covariates(fitted(F.weibull, CONTROLS))
    options = [
        {"w": 0.5},
        {"method": "rmst", "t_max": 2},
        {"w": 0.5, "null_ratio": 1.2, "between_study_sd": 0.1},
        {"method": "calibrated"},
    ]
    procedures = {str(k): x for k, x in enumerate(options)} | {"true": "true_reference_wu"}
    found = oj.simulate(own, runs=4, procedures=procedures, keep_statistics=True).statistics()
    for run in range(4):
        controls, trial = (frame(rows, run) for rows in cohorts_of(own, 4))
        controls, trial = (
            x.assign(x=x["x"] - 2000 * ("2000" in formula)) for x in (controls, trial)
        )
        z = [
            oj.oslr_test(fitted(F.weibull, controls), *columns(trial), data=trial, **x).statistic
            for x in options
        ]
        z.append(oj.oslr_test(own.control, *columns(trial), data=trial, correct=False).statistic)
        np.testing.assert_allclose(found.iloc[run, 1:].to_numpy(float), z, atol=1e-4)


@pytest.mark.thorough
@pytest.mark.parametrize("method", ["bootstrap", "parametric_bootstrap"])
@pytest.mark.parametrize("sd", [None, 0.2])
def test_a_bootstrap_with_covariates_is_near_the_normal_test(method, sd):
    def pvalue(**options):
        common = {"data": TRIAL, "null_ratio": 0.75, "between_study_sd": sd, "alternative": "less"}
        return oj.oslr_test(adjusted(), *columns(TRIAL), **common, **options).pvalue

    assert 0.03 < (right := pvalue(w=0.5)) < 0.4
    assert pvalue(method=method, resamples=3999) == pytest.approx(right, abs=0.02)


def test_a_scenario_draws_a_study_effect_for_the_trial_or_for_every_study():
    def log_rates(time, event):
        return np.log(event.sum(axis=1) / time.sum(axis=1) / np.log(2))

    sizes = {"n_trial": 2000, "n_control": 4000, "between_study_sd": 0.3}
    controls, trials = drawn(scenario(**sizes), 300)
    assert stats.kstest(log_rates(*trials), stats.norm(0, 0.3).cdf).pvalue > 0.01
    assert log_rates(*controls).std() < 0.03
    time, event = drawn(scenario(**sizes, n_studies=2), 300)[0]
    first, second = (log_rates(time[:, k::2], event[:, k::2]) for k in (0, 1))
    assert stats.kstest(first - second, stats.norm(0, 0.3 * 2**0.5).cdf).pvalue > 0.01


@pytest.mark.optimised
@pytest.mark.thorough
def test_each_run_estimates_the_variation_as_a_single_analysis_does():
    own = scenario(n_control=120, n_studies=6, between_study_sd=0.4)
    found = oj.simulate(own, runs=6, procedures=["corrected_wu"], keep_statistics=True).statistics()
    for run, (*controls, time, event) in enumerate(zip(*sum(drawn(own, 6), ()), strict=True)):
        fit = oj.fit(F.weibull, *controls, study=np.arange(120) % 6)
        assert found["corrected_wu"][run] == pytest.approx(
            oj.oslr_test(fit, time, event, w=0.5).statistic, abs=1e-5
        )


def test_the_ceiling_with_a_known_curve_is_that_of_the_study_effect_alone():
    options = {"hazard_ratio": 0.7, "null_ratio": 1.1, "between_study_sd": 0.2} | FOLLOWED
    curve = F.exponential.at(rate=0.5)
    design = oj.power(curve, n_trial=100, alpha=0.025, alternative="less", **options)
    assert design.ceiling == pytest.approx(
        stats.norm.cdf(np.log(1.1 / 0.7) / 0.2 - 1.959964), abs=1e-3
    )
    with pytest.raises(oj.InputError, match=r"ceiling is 0.618. A between-study SD of 0.2"):
        oj.sample_size(curve, **options)


def test_a_margin_is_a_reference_with_that_much_more_hazard():
    margin = oj.sample_size(
        F.exponential.at(rate=0.5), hazard_ratio=1, null_ratio=1.4, w=0, **FOLLOWED
    )
    plain = oj.sample_size(F.exponential.at(rate=0.7), hazard_ratio=1 / 1.4, w=0, **FOLLOWED)
    assert (margin.n_trial, margin.power) == pytest.approx((plain.n_trial, plain.power))


@pytest.mark.optimised
@pytest.mark.thorough
@pytest.mark.parametrize(
    "options",
    [
        {"data": TRIAL},
        {"data": TRIAL, "conditional": True},
        {"data": TRIAL, "n_control": 300, "null_ratio": 1.1, "between_study_sd": 0.1},
    ],
    ids=["averaged", "conditional", "planned"],
)
def test_designs_with_covariates_have_their_simulated_power(options):
    common = {"hazard_ratio": 0.55, "alpha": 0.025, "w": 0.5, **FOLLOWED, **options}
    design = oj.sample_size(adjusted(), alternative="less", **common)
    assert design.simulate(runs=8000)["power"][0] == pytest.approx(design.power, abs=0.02)
    # One case searches for the time of its look, with enough events not to simulate every size.
    timing = {"hazard_ratio": 0.63} if "conditional" in options else {"interim": 1.8}
    staged = oj.two_stage(adjusted(), **common | timing)
    level, power = staged.simulate(runs=8000)["rate"]
    assert level < 0.031 and power == pytest.approx(staged.power, abs=0.02)
    early = TRIAL[:16]
    seen = early["event"].astype(bool) & (early["time"] <= 0.6)
    early = early.assign(time=early["time"].clip(upper=0.6), event=seen)
    look = staged.interim(adjusted(), *columns(early), data=early)
    final = staged.final(adjusted(), *columns(TRIAL), data=TRIAL, interim=look)
    test = {name: options[name] for name in ("null_ratio", "between_study_sd") if name in options}
    assert (
        final.statistic
        == oj.oslr_test(adjusted(), *columns(TRIAL), data=TRIAL, w=0.5, **test).statistic
    )


def test_a_design_expects_the_events_of_its_patients():
    design = oj.power(adjusted(), data=TRIAL, n_trial=80, hazard_ratio=0.5, accrual=0, follow_up=2)
    assert design.events == pytest.approx(
        np.sum(1 - adjusted().survival(2, data=TRIAL) ** 0.5), rel=1e-3
    )


def test_a_look_refuses_a_fit_with_strata_that_its_design_could_not_have():
    planned = {"n_control": 200, "n_trial": 80, "hazard_ratio": 0.6, "looks": 2, **FOLLOWED}
    plan = oj.sequential(F.exponential.at(rate=0.7), **planned)
    fit = oj.fit(F.exponential, *columns(CONTROLS), strata="sex", data=CONTROLS)
    with pytest.raises(oj.InputError, match="take no strata"):
        plan.look(fit, *columns(TRIAL), data=TRIAL)


def test_covariates_need_a_table_of_patients():
    with pytest.raises(oj.InputError, match="Pass their values as data="):
        with_covariates(adjusted(), data=None)
    with pytest.raises(oj.InputError, match="no covariates"):
        scenario(data=TRIAL)
    with pytest.raises(oj.InputError, match="constant in the controls"):
        oj.power(with_covariates(adjusted(), control_data=CONTROLS.assign(sex="f")))


@pytest.mark.optimised
@pytest.mark.thorough
@pytest.mark.parametrize(("sd", "ratio"), [(0.1, 0.6), (0.25, 0.4)])
def test_a_design_with_variation_between_studies_has_its_simulated_power(sd, ratio):
    planned = {"n_control": 300, "between_study_sd": sd, "accrual": 2, "follow_up": 3}
    curve = oj.families.weibull.at(shape=1, scale=4)
    found = (
        oj.sample_size(curve, hazard_ratio=ratio, w=0.5, **planned).simulate(runs=20_000).iloc[0]
    )
    assert (found["power"], found["level"]) == pytest.approx((0.8, 0.05), abs=0.015)
