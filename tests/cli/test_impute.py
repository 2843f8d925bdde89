"""`oslrjax analyze --missing impute`."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import oslrjax as oj
import oslrjax._workflow.comparison as comparison
from oslrjax._inference import ModelMisfitError

IMPUTE = ["analyze", "controls.csv", "trial.csv", "--family", "exponential", "--missing", "impute"]


@pytest.fixture
def frames(run):
    random, found = np.random.default_rng(1), []
    for name, n in (("controls", 160), ("trial", 70)):
        age = np.round(random.uniform(40, 80, n))
        frame = pd.DataFrame({"months": random.exponential(np.exp(2 - age / 30)), "event": 1})
        frame["AGE"] = np.where(random.random(n) < 0.25, np.nan, age)
        frame = frame.assign(
            sex=random.choice(["f", "m", None], n), site=np.arange(n) % 4, w=1 + age / 80
        )
        frame.to_csv(f"{name}.csv", index=False)
        found.append(pd.read_csv(f"{name}.csv"))
    return found


def test_it_equals_the_library_and_says_what_was_imputed(run, frames):
    def test(controls, trial):
        weights = oj.balance("AGE", trial=trial, controls=controls, weights="propensity")
        fit = oj.fit(
            oj.families.exponential, controls.months, controls.event, sampling_weights=weights
        )
        return oj.oslr_test(fit, trial.months, trial.event, null_ratio=1.1, alternative="less")

    sets = oj.impute("AGE + sex", controls=frames[0], trial=frames[1], time="months", m=4, seed=7)
    right = sets.pool(test)
    flags = [
        "--balance",
        "age",
        "--weighting",
        "propensity",
        "--impute-from",
        "sex",
        "--imputations",
        "4",
        "--seed",
        "7",
    ]
    flags += ["--null-ratio", 1.1, "--alternative", "less"]
    found = run(*IMPUTE, *flags, "--json").json()
    assert found["pvalue"] == pytest.approx(right.pvalue)
    assert found["interval"]["high"] == pytest.approx(right.confidence_interval(0.975).high)
    own = found["imputation"]
    assert own["missing_information"] == pytest.approx(right.missing_information)
    assert own["complete_case"]["pvalue"] == pytest.approx(right.complete_case.pvalue)
    assert own["missing"]["age"] == {
        k: x.AGE.isna().sum() for k, x in zip(("controls", "trial"), frames, strict=True)
    }
    assert found["tipping_point"] is None
    shown = " ".join(run(*IMPUTE, *flags).out.split())
    assert "pooled over 4 imputations" in shown and "The complete cases alone give" in shown


def test_cox_is_pooled_with_all_that_a_plain_analysis_shows(run, frames):
    flags = ["--covariates", "age", "--imputations", 3, "--null-ratio", 2]
    flags += ["--milestone", 1, "--period", 1, "--json"]
    shown = run(*IMPUTE, "--method", "cox", *flags).json()

    def test(controls, trial):
        model = {"covariates": {"ph": "AGE"}, "data": controls}
        fit = oj.fit(oj.families.exponential, controls.months, controls.event, **model)
        return oj.oslr_test(fit, trial.months, trial.event, data=trial, method="cox", null_ratio=2)

    sets = oj.impute("AGE", controls=frames[0], trial=frames[1], time="months", m=3, seed=0)
    pooled = sets.pool(test)
    assert shown["tipping_point"] == pytest.approx(pooled.confidence_interval().high)
    assert shown["e_value"] == pytest.approx(pooled.e_value()._asdict())
    differences = [row["difference_low"] for row in shown["effects"]]
    assert differences == pytest.approx(pooled.effects([1]).difference_low.tolist())
    limits = [period["high"] for period in shown["by_period"]["periods"]]
    assert limits == pytest.approx(pooled.by_period([1]).high.tolist())


@pytest.mark.thorough
def test_the_report_with_studies_and_weights(run, frames):
    flags = ["--covariates", "age+sex", "--study", "site", "--trial-sampling-weights", "w"]
    flags += ["--imputations", 3]
    found = run(*IMPUTE, *flags, "--report", "r.html", "--json").json()
    page = " ".join(Path("r.html").read_text(encoding="utf-8").split())
    for words in (
        "Imputed: age (",
        "Missing information",
        "Complete cases",
        "first completed set",
        "chained equations",
    ):
        assert words in page
    assert f"{found['pvalue']:.4f}" in page and "Standard tests" not in page


@pytest.mark.thorough
@pytest.mark.filterwarnings("ignore:Trial follow-up")
def test_a_saved_fit_and_a_report_from_python(run, frames):
    controls, trial = frames[0].dropna(), frames[1]
    fit = oj.fit(
        oj.families.exponential,
        controls.months,
        controls.event,
        covariates={"ph": "AGE"},
        data=controls,
    )
    fit.save("fit.json")
    sets = oj.impute("AGE", controls=None, trial=trial, time="months", seed=0)
    pooled = oj.pool(oj.oslr_test(fit, x.months, x.event, data=x) for _, x in sets)
    found = run("analyze", "fit.json", "trial.csv", "--missing", "impute", "--json").json()
    assert found["pvalue"] == pytest.approx(pooled.pvalue)
    oj.report(pooled, "r.html", alpha=0.1)
    low, page = pooled.confidence_interval(0.9).low, Path("r.html").read_text(encoding="utf-8")
    assert page.count(f"90% interval {low:.3f} to") == 2


def test_with_nothing_missing_it_is_the_plain_analysis(run, frames):
    found, plain = (run(*own, "--balance", "w", "--json").json() for own in (IMPUTE, IMPUTE[:-2]))
    assert (found["pvalue"], found["imputation"]) == (plain["pvalue"], None)
    assert "nothing was imputed" in found["trial"]["notes"][-1]


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--missing impute", "is for covariates"),
        ("--covariates age", "--missing impute, or leave this covariate out"),
        ("--covariates age --imputations 5", "needs --missing impute"),
        ("--covariates age --control-missing impute", "--trial-missing impute."),
        ("--covariates sex --missing impute --time age", "Only covariates are imputed"),
        ("--covariates age --missing impute --method bootstrap", "cannot be pooled"),
    ],
)
def test_refusals(run, frames, flags, message):
    assert message in run(*IMPUTE[:-2], *flags.split()).error()


def test_fit_pools_the_completed_sets_into_one_saved_reference(run, frames):
    words = "fit controls.csv --missing impute --covariates AGE --imputations 4 --seed 7"
    families = "--family exponential --family weibull --criterion bic"
    printed = run(*f"{words} {families} --output fit.json".split()).out
    assert f"imputed 4 times with seed 7: {frames[0]['AGE'].isna().sum()} of 'AGE'" in printed
    assert "exponential had the lowest mean BIC" in printed
    fits = [
        oj.fit(
            oj.families.exponential, rows.months, rows.event, covariates={"ph": "AGE"}, data=rows
        )
        for rows, _ in oj.impute("AGE", controls=frames[0], time="months", m=4, seed=7)
    ]
    # Rubin's rules.
    estimates = [fit.params["ph:AGE"] for fit in fits]
    variance = np.mean([fit.se["ph:AGE"] ** 2 for fit in fits]) + 1.25 * np.var(estimates, ddof=1)
    saved = oj.load("fit.json")
    assert saved.params["ph:AGE"] == pytest.approx(np.mean(estimates), rel=1e-6)
    assert saved.se["ph:AGE"] == pytest.approx(variance**0.5, rel=1e-6)


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("--missing impute", "Name some with --covariates."),
        ("--missing impute --covariates age --weights w", "--weights does not go with --missing"),
        ("--seed 0", "--seed needs --missing impute"),
    ],
)
def test_fit_refuses_what_imputation_cannot_use(run, frames, flags, words):
    assert words in run("fit", "controls.csv", *flags.split()).error()


def test_dropping_covers_each_arms_own_columns_in_one_file(run, frames):
    pd.concat([frames[0].assign(arm="a"), frames[1].drop(columns="AGE").assign(arm="b")]).to_csv(
        "both.csv"
    )
    flags = ["--control", "a", "--family", "exponential", "--control-sampling-weights", "age"]
    found = run("analyze", "both.csv", *flags, "--missing", "drop", "--json").json()
    assert (found["control"]["n"], found["trial"]["n"]) == (frames[0].AGE.count(), 70)


def test_the_fit_that_is_shown_is_the_first_sets_even_if_that_set_alone_misfits(
    frames, monkeypatch
):
    options = {"family": "exponential", "covariates": "AGE", "missing": "impute", "imputations": 4}
    undisturbed = oj.analyze(*frames, **options)
    compare_trial, results = comparison.compare_trial, []

    def misfit_once(*arguments):
        results.append(compare_trial(*arguments))
        if len(results) == 1:
            raise ModelMisfitError("The controls contradict the curve.", results[0])
        return results[-1]

    monkeypatch.setattr(comparison, "compare_trial", misfit_once)
    assert oj.analyze(*frames, **options).reference.params == undisturbed.reference.params
