"""`oj.analyze`: what it takes, what it concludes from, and what stands beside that."""

import pickle

import numpy as np
import pandas as pd
import pytest
from lifelines import CoxPHFitter

import oslrjax as oj
import oslrjax._workflow.controls as workflow_controls
from oslrjax import _example
from oslrjax._cli import main

FILES = (_example.CONTROL, _example.TRIAL)
CONTROLS, TRIAL = map(pd.read_csv, FILES)
QUICK = {"family": "exponential", "method": "asymptotic"}
# An exponential reference expects the controls' rate times the trial's time at risk.
EXPECTED = CONTROLS["event"].sum() / CONTROLS["months"].sum() * TRIAL["months"].sum()
pytestmark = pytest.mark.filterwarnings("ignore:The exponential family describes")


@pytest.fixture(autouse=True)
def few_families(monkeypatch):
    """The eight standard ones take long to compile."""
    monkeypatch.setattr(
        workflow_controls, "standard", [oj.families.exponential, oj.families.weibull]
    )


def cox_ratio(controls, trial):
    """From lifelines, in the period in which both cohorts are at risk."""
    rows = pd.concat([controls.assign(trial=0), trial.assign(trial=1)])
    rows["event"] *= rows["months"] <= min(controls["months"].max(), trial["months"].max())
    fitted = CoxPHFitter().fit(rows, "months", "event", fit_options={"precision": 1e-12})
    return pytest.approx(fitted.hazard_ratios_["trial"], rel=1e-4)


def with_age(frame, seed):
    return frame.assign(age=np.random.default_rng(seed).normal(60, 8, len(frame)).round())


def both_arms():
    return pd.concat([CONTROLS.assign(arm="old"), TRIAL.assign(arm="new")])


@pytest.mark.parametrize(
    "given",
    [
        pytest.param(lambda: FILES, id="paths"),
        pytest.param(lambda: map(str, FILES), id="text"),
        pytest.param(lambda: (CONTROLS, TRIAL.sample(frac=1, random_state=1)), id="frames"),
        pytest.param(lambda: (CONTROLS.to_dict("list"), FILES[1]), id="dict and path"),
        pytest.param(lambda: map(oj.read_cohort, FILES), id="cohorts"),
        pytest.param(lambda: (CONTROLS.convert_dtypes(), TRIAL.astype(object)), id="other types"),
        pytest.param(lambda: (CONTROLS.astype({"event": bool}), TRIAL.astype(str)), id="flags"),
    ],
)
def test_every_kind_of_cohort_gives_the_same_test(given):
    result = oj.analyze(*given(), **QUICK)
    assert isinstance(result, oj.TrialAnalysis)
    assert (result.observed, result.expected) == pytest.approx((TRIAL["event"].sum(), EXPECTED))
    assert result.trial.unit == "months"


def test_a_frame_is_read_as_its_file_would_be():
    start = pd.Timestamp("2020-01-01")
    days = pd.to_timedelta(TRIAL["months"] * 365.25 / 12, unit="D")
    status = pd.Categorical(np.where(TRIAL["event"], "dead", "alive"))
    durations = pd.DataFrame({"time": days, "status": status})
    result = oj.analyze(CONTROLS, durations, to_unit="months", **QUICK)
    assert result.expected == pytest.approx(EXPECTED)
    dates = pd.DataFrame({"a": start, "b": start + days.dt.round("D"), "status": status})
    result = oj.analyze(CONTROLS, dates, trial_start="a", trial_end="b", to_unit="months", **QUICK)
    assert result.expected == pytest.approx(EXPECTED, rel=1e-3)
    with pytest.raises(oj.InputError, match=r"trial's data frame.*trial_event_value="):
        oj.analyze(CONTROLS, TRIAL.assign(event=TRIAL["event"] + 1), **QUICK)
    with pytest.raises(oj.InputError, match=r"'months' has no value in row 3\b"):
        oj.analyze(CONTROLS, TRIAL.assign(months=TRIAL["months"].mask(TRIAL.index == 2)), **QUICK)


def test_one_table_holds_both_arms():
    assert oj.analyze(both_arms(), control="old", **QUICK).expected == pytest.approx(EXPECTED)
    three = pd.concat([both_arms(), TRIAL.assign(arm="third", months=1.0)])
    with pytest.raises(oj.InputError, match=r"Choose with control= and trial="):
        oj.analyze(three, control="old", **QUICK)
    result = oj.analyze(three, control="old", trial="new", **QUICK)
    assert result.expected == pytest.approx(EXPECTED)


def test_a_fit_or_its_file_stands_for_the_controls(tmp_path):
    fit = oj.fit(oj.families.exponential, CONTROLS["months"], CONTROLS["event"])
    fit.save(path := tmp_path / "fit.json")
    for controls in (fit, path, oj.load(path)):
        result = oj.analyze(controls, TRIAL, method="asymptotic")
        assert result.expected == pytest.approx(EXPECTED) and result.controls is None
    result = oj.analyze(TRIAL.assign(known=0.5), population="known")
    assert result.expected == pytest.approx(len(TRIAL) / 2)


def test_a_unit_can_be_stated_for_a_cohort_that_has_none(tmp_path):
    years = pd.DataFrame({"time": TRIAL["months"] / 12, "event": TRIAL["event"]})
    years.to_csv(path := tmp_path / "trial.csv", index=False)
    for trial in (years, oj.read_cohort(path)):
        with pytest.warns(oj.OslrWarning, match="were converted"):
            result = oj.analyze(CONTROLS, trial, trial_unit="years", **QUICK)
        assert result.expected == pytest.approx(EXPECTED)


def test_the_result_is_its_test_and_prints_what_the_command_does(capsys, monkeypatch):
    result = oj.analyze(*FILES, family="weibull", alternative="less", alpha=0.1, t_max=24)
    assert result.confidence_interval() == result.test.confidence_interval(0.9)
    assert result.tipping_point() == pytest.approx(result.confidence_interval().high)
    public = {name for name in dir(result.test) if not name.startswith("_")}
    assert public <= set(dir(result)) and all(hasattr(result, name) for name in public)
    assert pickle.loads(pickle.dumps(result)).pvalue == result.pvalue
    assert result.conclusion in result._repr_html_().replace("&#x27;", "'")
    monkeypatch.setenv("OSLRJAX_CACHE", "off")
    flags = "--family weibull --alternative less --alpha 0.1 --t-max 24"
    with pytest.raises(SystemExit):
        main(["analyze", *map(str, FILES), *flags.split()])
    assert capsys.readouterr().out == f"{result}\n"


@pytest.mark.parametrize(
    ("given", "options", "words"),
    [
        ((), {}, "Give the controls and the trial"),
        (FILES, {"milestone": [3]}, "Did you mean milestones="),
        (FILES, {"study": [1, 2]}, "study= takes the name of a column"),
        (FILES, {"family": []}, "empty list"),
        (FILES, {"weighting": "propensity"}, "needs balance="),
        (FILES, {"imputations": 5}, "needs missing='impute'"),
        (FILES, {"example": True}, "alone"),
        ((FILES[0], [1, 2]), {}, "not a list"),
        ((FILES[0], TRIAL[:0]), {}, "no rows"),
        ((CONTROLS, CONTROLS.copy()), {}, "in both cohorts"),
        ((oj.read_cohort(FILES[0]),), {}, "A Cohort is one arm"),
        (tuple(map(oj.read_cohort, FILES)), {"where": "months>3"}, "has been read already"),
        (tuple(map(oj.read_cohort, FILES)), {"unit": "days"}, "were read in months"),
        ((oj.families.exponential.at(rate=1), TRIAL), {"covariates": "x"}, "does not go with"),
        ((TRIAL, oj.families.exponential.at(rate=1)), {}, "comes first"),
    ],
)
def test_a_slip_is_refused_by_name(given, options, words):
    with pytest.raises(oj.InputError, match=words):
        oj.analyze(*given, **options)


def test_with_control_rows_cox_concludes_and_the_papers_test_stands_beside_it():
    result = oj.analyze(CONTROLS, TRIAL, sensitivity=True)
    assert (result.method, result.hazard_ratio) == ("cox", cox_ratio(CONTROLS, TRIAL))
    shape, scale = result.reference.best.params.values()
    followed = TRIAL["months"].clip(upper=CONTROLS["months"].max())
    assert result.paper.expected == pytest.approx(np.sum((followed / scale) ** shape))
    assert "against the Weibull curve" in result.conclusion and "famil" not in result.conclusion
    assert f"V2 (reference) {result.paper.v2:.3f}" in " ".join(str(result).split())


@pytest.mark.parametrize(
    ("options", "method"),
    [
        ({"family": "weibull"}, "default"),
        ({"nelson_aalen": True}, "default"),
        ({"weight": "fh(1,0)"}, "default"),
        ({"w": 0.5}, "asymptotic"),
        ({"variance": "sandwich"}, "asymptotic"),
        ({"criterion": "bic", "null_ratio": 1.2, "t_max": 20, "between_study_sd": 0.1}, "cox"),
    ],
)
def test_what_is_named_decides_the_test(options, method):
    result = oj.analyze(CONTROLS, TRIAL, **{"t_max": 32, **options})
    assert (result.method, result.paper.method, result.cox.method) == (method, "asymptotic", "cox")


@pytest.mark.parametrize("covariates", [None, "age"])
def test_cox_concludes_where_no_family_can_be_fitted(covariates):
    cohorts = [CONTROLS.copy(), TRIAL.copy()]
    for cohort in cohorts:
        cohort.loc[:2, ["months", "event"]] = [[0, 1], [0, 1], [0, 0]]
    if covariates:
        cohorts = [with_age(cohort, seed) for seed, cohort in enumerate(cohorts)]
    result = oj.analyze(*cohorts, covariates=covariates)
    assert result.hazard_ratio == cox_ratio(*cohorts)
    assert "could not be fitted" in str(result) and result.paper is not None
    with pytest.raises(oj.InputError, match="time is 0"):
        oj.analyze(*cohorts, covariates=covariates, family="weibull")


def test_a_fault_in_the_data_is_not_taken_for_a_family_that_fails():
    controls, trial = with_age(CONTROLS, 0), with_age(TRIAL, 1)
    controls.loc[3, "age"] = 9999
    with pytest.raises(oj.InputError, match="9999"):
        oj.analyze(controls, trial, covariates="age")
    with pytest.raises(oj.InputError, match="criterion"):
        oj.analyze(CONTROLS, TRIAL, criterion="dic")


def test_the_conclusion_says_when_the_other_test_disagrees():
    first = oj.analyze(CONTROLS, TRIAL)
    between = (first.pvalue + first.paper.pvalue) / 2
    assert "another conclusion" in oj.analyze(CONTROLS, TRIAL, alpha=between).conclusion
    named = oj.analyze(CONTROLS, TRIAL, family="weibull", w=0.5, t_max=CONTROLS["months"].max())
    between = (named.pvalue + named.cox.pvalue) / 2
    options = {"family": "weibull", "w": 0.5, "t_max": CONTROLS["months"].max(), "alpha": between}
    assert "would conclude otherwise" in oj.analyze(CONTROLS, TRIAL, **options).conclusion
    assert "another" not in first.conclusion and "otherwise" not in named.conclusion


def test_imputed_sets_are_pooled_with_the_papers_test_beside_them():
    controls, trial = with_age(CONTROLS, 0), with_age(TRIAL, 1)
    controls.loc[::9, "age"] = np.nan
    options = {"family": "exponential", "method": "cox", "milestones": [12]}
    result = oj.analyze(
        controls, trial, covariates="age", missing="impute", imputations=3, **options
    )
    for pooled in (result.test, result.paper):
        logs = np.log([each.hazard_ratio for each in pooled.results])
        assert len(logs) == 3 and pooled.hazard_ratio == pytest.approx(np.exp(logs.mean()))
    for words in ("the imputed values", "tipping point", "complete cases", "exponential curve"):
        assert words in result.conclusion
    assert "Survival at 12 months" in str(result)


def test_a_published_median_is_concluded_on_at_its_own_time():
    result = oj.analyze(oj.published_summary(median=12, interval=(9.5, 15.2)), TRIAL)
    assert "judged by survival at 12 months alone" in result.conclusion
    assert result.paper is None and "Standard tests" not in str(result)
