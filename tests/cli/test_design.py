import math

import numpy as np
import pandas as pd
import pytest

import oslrjax as oj

KNOWN = ("design", "--family", "weibull", "--at", "shape=1.3", "--at", "scale=1.5")
TIMING = ("--accrual", 2, "--follow-up", 1)
CURVE = oj.families.weibull.at(shape=1.3, scale=1.5)


def test_a_known_curve_gives_wus_size(run):
    # The PASS example for Wu (2015): 208 patients, with a power of 0.9011.
    curve = ("--at", "shape=1.67", "--at", f"scale={1.54 / math.log(2) ** (1 / 1.67)}")
    design = ("--hazard-ratio", 0.7, "--accrual", 1, "--follow-up", 1, "--power", 0.9, "--w", 0)
    found = run("design", "--family", "weibull", *curve, *design, "--json").json()
    assert (found["format"], found["n_trial"], found["basis"]) == ("oslrjax-design", 208, "known")
    assert found["power"] == pytest.approx(0.9011, abs=1e-4)


def test_controls_and_their_saved_fit_give_the_librarys_design(run, tmp_path):
    time = CURVE.sample(200, seed=1)
    pd.DataFrame({"time": time.clip(max=4), "event": 1 * (time < 4)}).to_csv("c.csv", index=False)
    fit = oj.fit(CURVE.family, time.clip(max=4), time < 4)
    fit.save("fit.json")
    expected = oj.sample_size(fit, hazard_ratio=0.65, accrual=2, follow_up=1)
    asked = ("--hazard-ratio", 0.65, *TIMING)
    found = run("design", "c.csv", "--family", "weibull", *asked, "--json").json()
    assert (found["n_trial"], found["basis"]) == (expected.n_trial, "averaged")
    shown = run("design", "fit.json", *asked, "--plot", "power.png")
    assert repr(expected) in shown.out
    assert (tmp_path / "power.png").read_bytes().startswith(b"\x89PNG")


def test_steps_planned_controls_and_the_detectable_ratio(run):
    controls = ("--n-control", 300, "--control-accrual", 3, "--control-follow-up", 2)
    asked = (*KNOWN, *TIMING, *controls, "--n-trial", 150, "--json")
    described = {"n_trial": 150, "n_control": 300, "accrual": 2, "follow_up": 1}
    described["control_censoring"] = oj.Censoring(accrual=3, follow_up=2)
    delayed = oj.power(CURVE, hazard_ratio=[(0, 1), (0.5, 0.5)], **described)
    assert run(*asked, "--hazard-ratio", "0:1,0.5:0.5").json()["power"] == delayed.power
    ratio = run(*asked, "--solve-for", "hazard-ratio").json()["hazard_ratio"]
    assert oj.power(CURVE, hazard_ratio=ratio, **described).power == pytest.approx(0.8, abs=1e-5)


@pytest.mark.parametrize("options", [("--two-stage", "minimax"), ("--refine",)])
def test_checking_by_simulation(run, options):
    found = run(*KNOWN, *TIMING, "--hazard-ratio", 0.7, *options, "--runs", 4000, "--json").json()
    last = found["simulation"][-1]
    assert last.get("rate", last.get("power")) == pytest.approx(0.8, abs=0.03)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ((), "--hazard-ratio"),
        (("--hazard-ratio", "0:1,2"), "takes a number, or steps"),
        (("--hazard-ratio", 0.9, "--n-control", 100), "controls in place of 100"),
        (("--hazard-ratio", 0.7, "--accrual-rate", 3), "--accrual-rate decides"),
        (("--hazard-ratio", 0.7, "--seed", 0), "--seed needs --runs"),
        (("--hazard-ratio", 0.7, "--interim", 1), "--interim needs --two-stage"),
        (("--hazard-ratio", 0.7, "--two-stage", "optimal", "--n-trial", 9), "does not go with"),
        (("--hazard-ratio", 0.7, "--time", "t"), "--time needs a data file"),
        (("--hazard-ratio", 0.7, "c.csv"), "Give CONTROL, or a known curve"),
    ],
)
def test_refusals(run, options, message):
    assert message in run(*KNOWN, *TIMING, *options).error()


@pytest.mark.thorough
def test_a_protocols_looks_on_weighted_controls_from_the_plan_to_its_report(run, tmp_path):
    time, weights = CURVE.sample(300, seed=1), np.linspace(0.5, 2, 300)
    table = {"time": time.clip(max=4), "event": 1 * (time < 4), "odds": weights}
    pd.DataFrame(table).to_csv("c.csv", index=False)
    weighted = ("--sampling-weights", "odds")
    rule = ("--events", "30,70", "--spending", "0.005,0.025", "--hazard-ratio", 0.6, *TIMING)
    outputs = ("--output", "plan.json", "--report", "plan.html", "--json")
    plan = run("design", "c.csv", *weighted, *rule, *outputs).json()
    fit = oj.fit(CURVE.family, time.clip(max=4), time < 4, sampling_weights=weights)
    options = {"events": [30, 70], "spending": [0.005, 0.025], "method": "cox"}
    right = oj.sequential(fit, hazard_ratio=0.6, accrual=2, follow_up=1, **options)
    assert (plan["n_trial"], plan["power"]) == (right.n_trial, pytest.approx(right.power))
    page = (tmp_path / "plan.html").read_text(encoding="utf-8")
    assert "Events</th><td>30</td><td>70</td>" in page and "c.csv" in page

    death = CURVE.sample(90, seed=2)
    pd.DataFrame({"time": death.clip(max=0.8), "event": 1 * (death < 0.8)}).to_csv("t.csv")
    look = run("look", "plan.json", "t.csv", "--controls", "c.csv", *weighted, "--json").json()
    limits = right.look(fit, death.clip(max=0.8), death < 0.8).repeated_confidence_interval()
    assert [look["repeated_interval"][end] for end in ("low", "high")] == pytest.approx(limits)


def test_survival_at_a_milestone_and_a_test_from_a_file(run, tmp_path):
    asked = (*KNOWN, "--hazard-ratio", 0.6, *TIMING, "--json")
    design = run(*asked, "--method", "survival", "--t-max", 1).json()
    planned = {"hazard_ratio": 0.6, "accrual": 2, "follow_up": 1}
    assert design["n_trial"] == oj.sample_size(CURVE, method="survival", t_max=1, **planned).n_trial

    (tmp_path / "mine.py").write_text(
        "import oslrjax as oj\n\n@oj.method\ndef mine(time, event, curve):\n"
        "    expected = curve.cumulative_hazard(time)\n    return event - expected, expected\n"
    )
    run(*asked, "--method", "mine.py", "--looks", 2, "--output", "plan.json").json()
    death = CURVE.sample(50, seed=2)
    pd.DataFrame({"time": death.clip(max=1), "event": 1 * (death < 1)}).to_csv("t.csv")
    look = run("look", "plan.json", "t.csv", "--method", "mine.py", "--json").json()
    right = oj.oslr_test(CURVE, death.clip(max=1), death < 1, w=0)
    assert look["statistic"] == pytest.approx(right.statistic)


def test_imputed_controls_give_the_design_of_their_pooled_fit(run):
    random = np.random.default_rng(0)
    age = random.normal(size=200)
    time = random.exponential(np.exp(-0.3 * age))
    controls = pd.DataFrame({"time": time.clip(max=3), "event": 1 * (time < 3), "age": age})
    controls[["age"]].to_csv("patients.csv", index=False)
    controls.assign(age=controls["age"].mask(random.random(200) < 0.3)).to_csv("c.csv", index=False)
    fitting = ("c.csv", "--family", "exponential", "--covariates", "age", "--missing", "impute")
    fitting += ("--imputations", 5, "--seed", 3)
    asked = ("--data", "patients.csv", "--hazard-ratio", 0.6, *TIMING, "--json")
    run("fit", *fitting, "--output", "fit.json", "--json").json()
    direct, saved = (run("design", *source, *asked).json() for source in (fitting, ["fit.json"]))
    assert (direct["method"], direct["n_trial"]) == ("default", saved["n_trial"])
    assert direct["power"] == pytest.approx(saved["power"])
    alike = run("design", *fitting, "--data", "c.csv", *asked[2:]).json()
    assert alike["n_trial"] == pytest.approx(saved["n_trial"], abs=3)
