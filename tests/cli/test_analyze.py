import math
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import shared_path, shared_table

import oslrjax as oj
from oslrjax import _example

SIX = ("observed", "expected", "v1", "v2", "statistic", "pvalue")
FILES = (_example.CONTROL, _example.TRIAL)
CONTROLS, TRIAL = map(pd.read_csv, FILES)
EXPONENTIAL = ("--family", "exponential")
PAPER = ("--method", "asymptotic")
QUICK = (*EXPONENTIAL, *PAPER)


def exponential_test(controls=CONTROLS, trial=TRIAL):
    """The six fields in closed form: E = rate · exposure, and Var(E) = E² / control events."""
    events, observed = controls["event"].sum(), trial["event"].sum()
    at_risk = [(c["months"] - c.get("entry", 0)).sum() for c in (controls, trial)]
    expected = events / at_risk[0] * at_risk[1]
    own, added = (observed + expected) / 2, expected**2 / events
    z = (observed - expected) / math.sqrt(own + added)
    values = (
        observed,
        expected,
        own / len(trial),
        added / len(trial),
        z,
        2 * stats.norm.sf(abs(z)),
    )
    return pytest.approx(dict(zip(SIX, values, strict=True)), rel=1e-6)


def six(found):
    return {name: found[name] for name in SIX}


def test_the_example_is_what_its_recipe_makes():
    for path, content in _example.simulated().items():
        assert path.read_text() == content


def test_json_has_the_six_fields_and_a_version(run):
    found = run("analyze", "--example", *QUICK, "--json").json()
    assert six(found) == exponential_test()
    assert (found["format"], found["version"]) == ("oslrjax-analysis", 1)
    assert found["tests"]["corrected_wu"] == six(found)
    (warning,) = found["warnings"]  # the controls have a rising hazard
    assert "exponential family describes the controls poorly" in warning
    assert found["control"]["path"] == found["inputs"][0]["path"] == FILES[0].name


def test_json_sets_the_papers_test_beside_coxs(run):
    flags = *EXPONENTIAL, "--method", "cox", "--t-max", "30", "--json"
    found = run("analyze", *FILES, *flags).json()
    cut = TRIAL.assign(months=TRIAL["months"].clip(upper=30))
    cut["event"] *= TRIAL["months"] <= 30
    assert six(found["paper"]) == exponential_test(trial=cut)
    assert found["paper"]["family"] == "exponential" and six(found["cox"]) == six(found)
    assert found["period"] == {"start": 0, "end": 30}
    assert (found["options"]["reference"], found["options"]["w"]) == ("controls", None)
    assert found["warnings"] == []  # the poor fit does not bear on this conclusion


def test_real_cohorts_match_flexsurv_and_survdiff(run):
    files = [shared_path(f"data/lung/{name}.csv") for name in ("control", "trial")]
    found = run("analyze", *files, *QUICK, "--family", "weibull", "--json").json()
    table = shared_table("expected/fits.csv").set_index(["data", "family"])
    row = table.loc["lung", "weibull"]
    assert [own["family"] for own in found["selection"]["ranking"]] == ["weibull", "exponential"]
    assert found["fit"]["loglik"] == pytest.approx(row["loglik"], abs=1e-5)
    for name in ("corrected_w0", "corrected_wu"):
        assert found["tests"][name]["statistic"] == pytest.approx(row[f"z_{name}"], abs=1e-5)
    two_sample = shared_table("expected/two_sample.csv").set_index("data").loc["lung"].iloc[-1]
    assert found["tests"]["two_sample"]["statistic"] == pytest.approx(two_sample, abs=1e-5)


def test_the_text_says_what_was_read_fitted_and_found(run):
    outcome = run("analyze", "--example", *EXPONENTIAL, "--family", "weibull")
    assert (outcome.status, outcome.err) == (0, "")
    text = " ".join(outcome.out.split())
    parts = [
        "Read 120 patients with 100 events",
        "Both cohorts are simulated",
        "Families ranked by AIC",
        "weibull fit to 120 patients",
        "Goodness of fit",
        "uncorrected, w = 0 ",
        "two-sample log-rank",
        "the paper's corrected test (Weibull curve) Cox's test",
        "reference's share",
        "(95% interval",
        "evidence of a lower hazard in the trial",
    ]
    positions = [text.index(part) for part in parts]
    assert positions == sorted(positions)


@pytest.mark.parametrize(
    ("flags", "options"),
    [
        ("--w 0 --no-correct --t-max 12", {"w": 0, "correct": False, "t_max": 12}),
        ("--alternative less --variance sandwich", {"alternative": "less", "variance": "sandwich"}),
        ("--method signed_root", {"method": "signed_root"}),
        ("--method rmst --t-max 20", {"method": "rmst", "t_max": 20}),
        ("--weight fh(0,1)", {"weight": "fh(0,1)"}),
        ("--weight fh(0,1) --weight early(9)", {"weight": ["fh(0,1)", "early(9)"]}),
        (
            "--method bootstrap --resamples 99 --seed 3",
            {"method": "bootstrap", "resamples": 99, "seed": 3},
        ),
    ],
)
def test_each_flag_reaches_the_test(run, flags, options):
    found = run("analyze", *FILES, "--family", "weibull", "--json", *flags.split()).json()
    fit = oj.fit(oj.families.weibull, CONTROLS["months"], CONTROLS["event"])
    wanted = oj.oslr_test(fit, TRIAL["months"], TRIAL["event"], **options)
    assert six(found) == {name: getattr(wanted, name) for name in SIX}
    if found["interval"]:
        low, high = wanted.confidence_interval(found["interval"]["level"])
        assert (found["interval"]["low"], found["interval"]["high"]) == (low, high)
    assert run("analyze", *FILES, "--family", "weibull", *flags.split()).status == 0


@pytest.mark.parametrize(
    ("files", "flags", "words"),
    [
        (FILES[::-1], "", "evidence of a higher hazard"),
        (
            FILES,
            "--alternative greater",
            "one-sided 2.5% level there is no clear evidence of a higher",
        ),
        (FILES, "--method rmst --t-max 20", "evidence of a longer restricted mean"),
        (FILES[::-1], "--method rmst --t-max 20", "evidence of a shorter restricted mean"),
        (FILES, "--alpha 0.0001 --t-max 30", "; ignoring it would overstate the evidence"),
        (FILES, "--no-correct", "but this ignores the reference's uncertainty"),
    ],
)
def test_the_sentence_follows_the_result(run, files, flags, words):
    found = run("analyze", *files, "--family", "weibull", "--json", *flags.split()).json()
    assert words in found["conclusion"]


def test_an_endless_interval_is_null_in_json(run):
    found = run("analyze", *FILES, *QUICK, "--alternative", "greater", "--json").json()
    assert found["interval"]["high"] is None and found["interval"]["level"] == 0.975


def test_nelson_aalen_by_hand(run):
    Path("c.csv").write_text("time,event\n1,1\n2,1\n3,0\n4,1\n")
    Path("t.csv").write_text("time,event\n1.5,1\n3.5,0\n")
    found = run("analyze", "c.csv", "t.csv", "--nelson-aalen", "--json").json()
    assert found["expected"] == pytest.approx(1 / 4 + (1 / 4 + 1 / 3))
    assert 2 * found["v2"] == pytest.approx((2 / 4) ** 2 + (1 / 3) ** 2)
    assert found["fit"] is None


def test_one_file_with_arms(run):
    pd.concat([TRIAL.assign(arm="new"), CONTROLS.assign(arm="old")]).to_csv("both.csv", index=False)
    assert "Choose with --control and --trial" in run("analyze", "both.csv", *QUICK).error()
    found = run("analyze", "both.csv", "--control", "old", *QUICK, "--json").json()
    assert six(found) == exponential_test()
    assert "rows are in both cohorts" in run("analyze", FILES[0], FILES[0], *QUICK).error()
    confirmed = run("analyze", FILES[0], FILES[0], *QUICK, "--confirm", "shared_rows")
    assert confirmed.status == 0 and "rows are in both cohorts" in confirmed.out
    twice = ("both.csv", "both.csv", "--control", "old", "--trial", "new")
    found = run("analyze", *twice, *QUICK, "--json").json()
    assert six(found) == exponential_test() and "both cohorts" not in str(found["warnings"])


def test_a_reading_flag_for_one_file_alone(run):
    CONTROLS.assign(event=CONTROLS["event"] + 1).to_csv("c.csv", index=False)
    message = run("analyze", "c.csv", FILES[1], *QUICK).error()
    assert "--control-event-value" in message and "event_value=" not in message
    for flags in ("--control-event-value 2", "--event-value 2 --trial-event-value 1"):
        found = run("analyze", "c.csv", FILES[1], *QUICK, "--json", *flags.split()).json()
        assert six(found) == exponential_test()


def test_delayed_entry_in_both_cohorts(run):
    late = [frame.assign(entry=frame["months"] / 4) for frame in (CONTROLS, TRIAL)]
    for frame, name in zip(late, ("c.csv", "t.csv"), strict=True):
        frame.to_csv(name, index=False)
    found = run("analyze", "c.csv", "t.csv", *QUICK, "--entry", "entry", "--json").json()
    assert six(found) == exponential_test(*late)


def test_a_covariate_gives_each_group_its_own_rate(run):
    frames = [f.assign(sex=np.where(f.index % 3, "f", "m")) for f in (CONTROLS, TRIAL)]
    for frame, name in zip(frames, ("c.csv", "t.csv"), strict=True):
        frame.to_csv(name, index=False)
    found = run("analyze", "c.csv", "t.csv", *QUICK, "--covariates", "sex", "--json").json()
    controls, trial = (frame.groupby("sex").sum() for frame in frames)
    expected = (controls["event"] / controls["months"] * trial["months"]).sum()
    assert found["expected"] == pytest.approx(expected)
    assert found["fit"]["covariates"] == {"ph": "sex"}


def test_a_saved_fit_gives_the_same_test(run):
    assert run("fit", FILES[0], *EXPONENTIAL, "--output", "fit.json").status == 0
    found = run("analyze", "fit.json", FILES[1], *PAPER, "--json").json()
    assert six(found) == exponential_test()
    assert found["tests"]["two_sample"] is found["control"] is found["cox"] is None
    assert "Not available: two-sample" in run("analyze", "fit.json", FILES[1], *PAPER).out
    assert "contradict" in run("analyze", "fit.json", FILES[1]).error()
    TRIAL.assign(months=TRIAL["months"] / 12).to_csv("years.csv", index=False)
    assert "different units of time" in run("analyze", "fit.json", "years.csv", *PAPER).err
    refused = run("analyze", "fit.json", FILES[1], "--method", "bootstrap").error()
    assert "--method bootstrap needs the control rows" in refused
    assert "saved fit" in run("analyze", "fit.json", FILES[1], "--covariates", "age").error()


def test_each_warning_appears_once(run):
    pd.DataFrame({"days": TRIAL["months"] * 30, "event": TRIAL["event"]}).to_csv("t.csv")
    outcome = run("analyze", FILES[0], "t.csv", "--family", "weibull")
    text = " ".join((outcome.out + outcome.err).split())
    assert outcome.status == 0 and text.count("but the trial's in days") == 1
    pd.DataFrame({"time": TRIAL["months"] * 30, "event": TRIAL["event"]}).to_csv("t.csv")
    flags = "--family", "weibull", "--confirm", "time_unit", *PAPER
    outcome = run("analyze", FILES[0], "t.csv", *flags)
    text = " ".join((outcome.out + outcome.err).split())
    assert text.count("goes far beyond") == 1 and "set --t-max 32.19" in outcome.err


def test_users_text_stays_text(run):
    name = "[bold]\x1b[31mmonths"
    TRIAL.rename(columns={"months": name}).to_csv("t.csv", index=False)
    read = run("analyze", FILES[0], "t.csv", *QUICK, "--trial-time", name)
    refused = run("analyze", FILES[0], "t.csv", *QUICK, "--trial-time", "\x1b[2J")
    for text in (read.out, refused.error()):
        assert "\x1b" not in text and r"[bold]\x1b[31mmonths" in text


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("", "Give CONTROL and TRIAL"),
        ("c.csv --example", "--example alone"),
        ("c.csv", "give two files"),
        ("absent.csv t.csv", "absent.csv: No such file"),
        ("~absent.csv t.csv", "~absent.csv: No such file"),
        ("c.csv fit.json", "A saved fit comes first"),
        ("absent.json t.csv", "Cannot read absent.json"),
        ("c.csv t.csv --family wiebull", "no built-in family 'wiebull'"),
        ("c.csv t.csv --family absent.py", "no family file"),
        ("c.csv t.csv --w 2", "w must be a finite number from 0 to 1"),
        ("c.csv t.csv --alpha 5", "--alpha must be"),
        ("c.csv t.csv --alternative better", "--alternative must be one of"),
        ("c.csv t.csv --method rmst", "--method rmst needs --t-max"),
        ("c.csv t.csv --weight late", "There is no weight"),
        ("c.csv t.csv --seed 4", "--seed is for a bootstrap"),
        ("c.csv t.csv --method bootstrap --reselect --family weibull", "several families"),
        ("c.csv t.csv --nelson-aalen --family weibull", "--family does not go with"),
        ("c.csv t.csv --family weibull --criterion bic", "ranks several families"),
        ("c.csv t.csv --covariates a --covariates ph=b", "given twice"),
        ("c.csv t.csv --report t.csv", "is one of the inputs"),
        ("c.csv t.csv --report report.pdf", "must end in .html"),
        ("c.csv t.csv --report absent/report.html", "does not exist"),
    ],
)
def test_bad_input_gets_one_message(run, arguments, words):
    for name, source in zip(("c.csv", "t.csv"), FILES, strict=True):
        Path(name).write_bytes(source.read_bytes())
    assert words in run("analyze", *arguments.split()).error()
    assert Path("t.csv").read_bytes() == FILES[1].read_bytes()
    assert sorted(path.name for path in Path().iterdir()) == ["c.csv", "t.csv"]


def test_an_event_at_time_zero_in_the_trial_is_analysed_and_drawn(run):
    Path("c.csv").write_text("time,event\n" + "".join(f"{k},1\n" for k in range(1, 21)))
    Path("t.csv").write_text("time,event\n0,1\n4,1\n9,0\n15,1\n")
    flags = ("--family", "exponential", "--report", "r.html", "--json")
    found = run("analyze", "c.csv", "t.csv", *flags).json()
    assert (found["observed"], found["expected"]) == pytest.approx((3, 28 * 20 / 210))
    assert found["tests"]["two_sample"]["observed"] == 3
