"""Why runs failed, and their cohorts for a single analysis."""

import jax.numpy as jnp
import numpy as np
import pytest
from external import CONTROLS, TRIAL, adjusted
from pandas.testing import assert_frame_equal
from replicates import SCENARIO, drawn, scenario
from support import paper_test

import oslrjax as oj

pytestmark = pytest.mark.filterwarnings("ignore::oslrjax.OslrWarning")
WEIBULL = oj.families.weibull
RARE = scenario(control=oj.families.exponential.at(rate=0.005))
PROCEDURES = ["true_reference_w0", "corrected_wu"]


def test_runs_without_control_events_are_listed_whatever_the_chunks(tmp_path):
    options = {"runs": 3000, "procedures": PROCEDURES, "checkpoint": tmp_path}
    failures = oj.simulate(RARE, **options).failures()
    (_, control_events), _ = drawn(RARE, 3000)
    assert failures["run"].tolist() == np.flatnonzero(~control_events.any(axis=1)).tolist()
    assert set(failures["procedure"]) == {"corrected_wu"}
    assert set(failures["reason"]) == {"no_control_events"}
    next(tmp_path.glob("*.npz")).unlink()
    assert_frame_equal(oj.simulate(RARE, **options).failures(), failures)


def test_a_long_list_is_cut_with_a_warning(monkeypatch):
    whole = oj.simulate(RARE, runs=3000, procedures=PROCEDURES).failures()
    monkeypatch.setattr("oslrjax._simulation.failures.MAX_LISTED_RUNS", 500)
    runs = oj.simulate(RARE, runs=3000, procedures=PROCEDURES)
    with pytest.warns(oj.OslrWarning, match=f"Only 500 of {len(whole):,} failures"):
        assert_frame_equal(runs.failures(), whole[:500])


def test_a_study_with_no_failure_has_an_empty_table():
    columns = ["run", "procedure", "reason", "fit"]
    assert list(oj.simulate(SCENARIO, runs=10).failures()) == columns
    of_grid = oj.simulate([SCENARIO], runs=10).failures()
    assert of_grid.empty and list(of_grid)[-4:] == columns


def test_a_users_nan_and_a_refusal_have_their_own_reasons():
    def undefined_if_early(replicate):
        return jnp.where(replicate.trial_time[0] < 1, jnp.nan, 0.0)

    wrong = scenario(control=WEIBULL.at(shape=1.6, scale=2))
    procedures = [undefined_if_early, "default"]
    runs = oj.simulate(wrong, oj.families.exponential, runs=60, procedures=procedures)
    by_reason = runs.failures().groupby(["procedure", "reason", "fit"])["run"].agg(list)
    _, (trial_times, _) = drawn(wrong, 60)
    early = np.flatnonzero(trial_times[:, 0] < 1).tolist()
    assert by_reason["undefined_if_early", "statistic_undefined", "REGULAR"] == early
    refused = by_reason["default", "model_refused", "REGULAR"]
    assert len(by_reason) == 2 and len(refused) == runs.rates()["refused"][1]
    controls, trial = runs.cohorts(refused[0])
    fit = oj.fit(oj.families.exponential, controls["time"], controls["event"])
    with pytest.raises(oj.InputError):
        oj.oslr_test(fit, trial["time"], trial["event"])


def test_a_failed_fit_has_the_reason_of_its_single_fit():
    # A single event at the longest time gives a Weibull no maximum.
    tiny = scenario(n_control=2)
    runs = oj.simulate(tiny, runs=200, procedures=["corrected_wu"])
    failures = runs.failures()
    assert len(failures) == runs.rates()["failed"][0]
    failed_fits = failures.query("reason == 'fit_failed'")
    assert len(failed_fits)
    for run, reason in failed_fits[["run", "fit"]].to_numpy()[:3]:
        controls, _ = runs.cohorts(run)
        fit = oj.fit(WEIBULL, controls["time"], controls["event"])
        assert not fit.converged and fit.reason.name == reason


def test_a_run_of_a_grid_is_replayed_with_its_z():
    runs = oj.simulate([scenario(hazard_ratio=0.5), SCENARIO], runs=2000, keep_statistics=True)
    controls, trial = runs.cohorts(1500, scenario=2)
    fit = oj.fit(WEIBULL, controls["time"], controls["event"])
    z = runs.statistics().query("scenario == 2 and run == 1500")["corrected_wu"].item()
    assert paper_test(fit, trial["time"], trial["event"]).statistic == pytest.approx(z, abs=1e-6)
    censored = trial[~trial["event"]]
    np.testing.assert_allclose(censored["recruited"] + censored["time"], 5)
    for wrong in ({"run": 2000}, {"run": -1}, {"run": 0, "scenario": 3}):
        with pytest.raises(oj.InputError, match="whole number"):
            runs.cohorts(**wrong)


def test_a_runs_bootstrap_is_replayed_with_its_pvalue():
    options = {"method": "bootstrap", "resamples": 199}
    procedures = {"plain": {}, "resampled": options}
    runs = oj.simulate(SCENARIO, runs=1, procedures=procedures, keep_statistics=True)
    controls, trial = runs.cohorts(0)
    fit = oj.fit(WEIBULL, controls["time"], controls["event"])
    pvalue = oj.oslr_test(
        fit, trial["time"], trial["event"], seed=trial.attrs["seed"], alternative="less", **options
    ).pvalue
    assert [runs.rates(pvalue + step)["rate"][1] for step in (-1e-6, 1e-6)] == [0, 1]


@pytest.mark.thorough
def test_a_run_with_covariates_and_studies_is_replayed():
    study = scenario(
        control=adjusted(), data=TRIAL, control_data=CONTROLS, n_studies=5, between_study_sd=0.3
    )
    runs = oj.simulate(study, runs=5, procedures=["corrected_wu"], keep_statistics=True)
    controls, trial = runs.cohorts(4)
    formula = " + ".join(f"`{name}`" for name in list(trial)[3:])
    fit = oj.fit(
        adjusted().family,
        controls["time"],
        controls["event"],
        covariates={"ph": formula},
        data=controls,
        study=controls["study"],
    )
    single = paper_test(fit, trial["time"], trial["event"], data=trial).statistic
    assert single == pytest.approx(runs.statistics()["corrected_wu"][4], abs=1e-5)
