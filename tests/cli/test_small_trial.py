"""From a paper's figures to a design and its analyses, and the flags for comparability."""

import math
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from external import CONTROLS, TRIAL, adjusted, columns
from support import ROOT

import oslrjax as oj
from oslrjax._catalogue.names import PATTERNS
from oslrjax._cli.flags.shared import FAMILIES_HELP

DESIGN = ROOT / "tests" / "samples" / "design-v1.json"


def write(name, time, event, **more):
    pd.DataFrame({"time": time, "event": np.asarray(event, int), **more}).to_csv(name, index=False)


@pytest.mark.thorough
def test_a_median_a_curve_and_a_model_become_references(run):
    TRIAL.to_csv("trial.csv", index=False)
    Path("curve.csv").write_text("t,surv,lower,upper\n1,.55,.48,.62\n2,.34,,\n4,.15,.09,.23\n")
    fit = adjusted()
    model = pd.DataFrame(fit.cov, fit.names, fit.names)
    model.insert(0, "estimate", list(fit.params.values()))
    model.to_csv("model.csv")
    terms = {"covariates": {"ph": "x + sex"}, "data": TRIAL}
    printed = oj.published(fit.family, fit.params, fit.cov, cov_scale="natural", **terms)
    # Only a fit knows its controls' events, by which the default test allows for overfitting.
    of_paper = (oj.oslr_test(x, *columns(TRIAL), data=TRIAL, w=0.5) for x in (printed, fit))
    assert next(of_paper).statistic == pytest.approx(next(of_paper).statistic)
    limits = {"lower": [0.48, math.nan, 0.09], "upper": [0.62, math.nan, 0.23], "steps": False}
    for flags, same in {
        "--median 1.2 --interval 1,inf --shape 1": oj.published_summary(
            median=1.2, interval=(1, math.inf), shape=1
        ),
        "--milestone 2 --survival 0.3 --n 90 --shape 1": oj.published_summary(
            milestone=2, survival=0.3, n=90, shape=1
        ),
        "--points curve.csv --no-steps": oj.published_curve(
            [1, 2, 4], [0.55, 0.34, 0.15], **limits
        ),
        "--model model.csv --family weibull --cov-scale natural "
        "--covariates x+sex --data trial.csv": printed,
    }.items():
        assert "Assumed" in run("published", *flags.split(), "--output", "r.json").out
        outcome = run("analyze", "r.json", "trial.csv", "--json", "--report", "r.html")
        right = oj.oslr_test(same, *columns(TRIAL), data=TRIAL if same is printed else None)
        assert outcome.json()["statistic"] == pytest.approx(right.statistic)
        assert "It was assumed that" in Path("r.html").read_text() and "Assumed" not in outcome.err
    assert "--no-steps" in run("published", "--points", "curve.csv").error()
    assert "--family does not go" in run("published", "--median", 3, "--family", "weibull").error()


def test_a_population(run):
    write("trial.csv", [3, 1, 8, 2], [1, 1, 1, 0], expected=[0.5, 0.25, 1, 0.25])
    found = run(
        "analyze", "trial.csv", "--population", "expected", "--json", "--report", "r.html"
    ).json()
    assert (found["hazard_ratio"], found["v2"]) == (1.5, 0) and "population" in found["conclusion"]


def test_both_looks_of_a_stored_design(run):
    write("interim.csv", [0.5] * 30, [1] + [0] * 29)
    write("final.csv", [4] * 44, [1] * 9 + [0] * 35)
    write("poor.csv", [0.5] * 30, [1] * 6 + [0] * 24)
    early = run("look", DESIGN, "interim.csv", "--json").json()
    assert (early["decision"], early["pvalue"]) == ("continue", None)
    late = run("look", DESIGN, "interim.csv", "final.csv", "--json", "--report", "r.html").json()
    assert late["decision"] == "efficacy" and late["pvalue"] < 0.05 and late["interval"]["high"] < 1
    page = Path("r.html").read_text()
    assert "stage-wise ordering" in page and "Standard tests" not in page
    assert "stopped for futility" in run("look", DESIGN, "poor.csv", "final.csv").error()
    assert "not a saved design" in run("look", "poor.csv", "final.csv").error()


def test_a_design_with_planned_controls_needs_their_fit(run):
    flags = "--family exponential --at rate=0.5 --n-control 300 --hazard-ratio 0.7 --accrual 3"
    flags += (
        " --follow-up 1 --two-stage optimal --interim 2 --w uncorrelated --output d.json --json"
    )
    assert 0.3 < run("design", *flags.split()).json()["w"] == oj.load_design("d.json").w
    CONTROLS.to_csv("control.csv", index=False), TRIAL.to_csv("trial.csv", index=False)
    assert "--reference" in run("look", "d.json", "trial.csv").error()
    run("fit", "control.csv", "--family", "exponential", "--output", "fit.json")
    assert run("look", "d.json", "trial.csv", "--reference", "fit.json", "--json").json()["n"] == 80


@pytest.mark.parametrize(
    "text",
    [
        "A,,B,\nX,Y,X,Y\n1,75,1,90\n2,50,2,80\n3,25,3,70\n4,25,4,60\n,,5,50\n",
        "B,,A,\nY,X,Y,X\n90,5,75,1\n80,6,50,2\n70,7,25,3\n60,8,25,4\n",
        "x,B,A\n1,90,75\n1.5,85,\n2,80,50\n3,70,25\n4,60,25\n",
        "x,B\n1,90\n2,80\n\nx,A\n1,75\n2,50\n3,25\n4,25\n",
        "curve,time,survival\nB,1,90\nA,1,75\nA,2,50\nA,3,25\nA,4,25\n",
    ],
)
def test_exports_with_several_curves(run, text):
    Path("points.csv").write_text(text)
    command = ("reconstruct", "points.csv", "--n", 4, "--events", 3)
    assert all(x in run(*command).error() for x in ("'A'", "'B'", "--curve"))
    found = run(*command, "--curve", "a", "--json").json()
    assert (found["time"], found["event"]) == ([1, 2, 3, 4], [1, 1, 1, 0])


def test_dropped_rows_cover_covariates_and_a_saved_fit_remembers_its_file(run):
    rows = CONTROLS.rename(columns={"time": "os_months"})
    rows.assign(x=rows["x"].mask(rows.index < 3)).to_csv("control.csv", index=False)
    command = ("fit", "control.csv", "--family", "exponential", "--covariates", "x")
    assert "lines 2, 3, 4 of control.csv" in run(*command).error()
    assert "Left out 3 of 200" in run(*command, "--missing", "drop", "--output", "fit.json").out
    TRIAL.rename(columns={"time": "pfs_weeks"}).to_csv("trial.csv", index=False)
    command = ("analyze", "fit.json", "trial.csv")
    assert "progression-free" in run(*command).error()
    assert "in months but the trial's in weeks" in run(*command, "--confirm", "endpoint").err


@pytest.mark.thorough
def test_the_flags_for_comparability_give_the_results_of_python(run):
    controls = CONTROLS.assign(centre=np.arange(200) % 6)
    controls.to_csv("control.csv", index=False), TRIAL.to_csv("trial.csv", index=False)
    odds = oj.balance("x + sex", trial=TRIAL, controls=controls, weights="propensity")
    means = oj.balance("x", trial=TRIAL, means={"x": 0.1}, weights="matching")
    for flags, (fitting, testing) in {
        "--balance x+sex --weighting propensity": ({"sampling_weights": odds}, {}),
        "--balance x --mean x=0.1 --weighting matching": ({}, {"sampling_weights": means}),
        "--study centre --null-ratio 1.1": ({"study": controls["centre"]}, {"null_ratio": 1.1}),
        "--between-study-sd 0.1": ({}, {"between_study_sd": 0.1}),
    }.items():
        command = f"analyze control.csv trial.csv --family weibull --milestone 2 {flags}"
        found = run(*command.split(), "--json", "--report", "r.html").json()
        fit = oj.fit(oj.families.weibull, *columns(controls), **fitting)
        right = oj.oslr_test(fit, *columns(TRIAL), **testing)
        assert found["statistic"] == pytest.approx(right.statistic)
        assert found["effects"][0]["difference"] == pytest.approx(right.effects(2)["difference"][0])
        page = Path("r.html").read_text()
        assert ("Balance of covariates" in page) == ("--balance" in flags) and "No plot" not in page
        assert ("Variation between studies" in page) == ("--study" in flags)


@pytest.mark.parametrize(
    "command",
    ["analyze", "fit", "simulate", "design", "look", "published", "reconstruct", "families"],
)
def test_help_has_an_example_what_is_needed_and_the_families(run, command):
    text = " ".join(run(command, "--help").out.split())
    assert f": oslrjax {command} " in text and ("It needs" in text or "are required" in text)
    assert ("Families: exponential" in text) == (command != "reconstruct")
    assert all(name in FAMILIES_HELP for name in PATTERNS)
