"""A trial with several looks, from files."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from external import CONTROLS, TRIAL, columns

import oslrjax as oj

PLAN = "design --family exponential --at rate=0.06 --unit months --hazard-ratio 0.7 --accrual 24"
PLAN = f"{PLAN} --follow-up 12".split()


def test_each_look_follows_the_saved_one(run):
    flags = "--looks 0.3,0.5,0.75,1 --spending -4 --futility obrien_fleming --output plan.json"
    shown = run(*PLAN, *flags.split(), "--json").json()
    plan, look = oj.load_design("plan.json"), None
    assert (shown["format"], shown["method"]) == ("oslrjax-sequential-design", "default")
    assert shown["efficacy_bounds"] == list(plan.efficacy_bounds)
    entry = np.linspace(0, 24, plan.n_trial)
    death = np.random.default_rng(1).exponential(1 / 0.06 / 0.75, plan.n_trial)
    for number, month in enumerate(plan.times, 1):
        followed = month - entry
        table = {"os_days": 30.4375 * np.minimum(death, followed), "died": death <= followed}
        pd.DataFrame(table | {"on": 1})[followed > 0].to_csv(f"{number}.csv", index=False)

    def of_python(cut, **options):
        own = oj.read_cohort(f"{cut}.csv")
        with pytest.warns(oj.OslrWarning, match="converted"):
            return plan.look(plan.reference, own.time, own.event, after=look, **options)

    more = "--hazard-ratio 0.8 --remaining 20 --to-enter 30 --followed on --output one.json --json"
    found, look = (
        run("look", "plan.json", "1.csv", *more.split()).json(),
        of_python(1, remaining=20, to_enter=30),
    )
    power = {"hazard_ratio": 0.8, "power": pytest.approx(look.conditional_power(0.8))}
    assert power in found["conditional_power"] and found["decision"] == "continue"
    text = run("look", "one.json", "3.csv", "--number", 3, "--output", "two.json").out
    assert "look 3 of 4" in text and "The looks so far" in text and "conditional power" in text
    look = of_python(3, number=3)
    found, look = (
        run("look", "two.json", "4.csv", "--json", "--report", "r.html").json(),
        of_python(4),
    )
    assert [own["number"] for own in found["earlier"]] == [1, 3]
    assert (found["efficacy_bound"], found["pvalue"]) == pytest.approx(
        (look.efficacy_bound, look.pvalue)
    )
    page = Path("r.html").read_text()
    assert "Z at each look" in page and "Hwang-Shih-DeCani" in page and "No plot" not in page
    early = run("look", "plan.json", "1.csv", "2.csv", "--final", "--json").json()
    assert (early["stage"], early["alpha_spent"]) == ("final", 0.025)
    assert "one of the inputs" in run("look", "one.json", "2.csv", "--output", "one.json").error()
    assert "no more follow-up" in run("look", "one.json", "1.csv").error()


def test_flags_that_do_not_go_together(run):
    for flags, message in {
        "--spending pocock": "--spending needs --looks",
        "--looks 3 --two-stage optimal": "--looks does not go",
        "--looks 3 --interim 4": "needs --two-stage",
        "--looks half": "--looks takes",
        "--looks 0.5,0.8": "--looks must be",
        "--looks 3 --futility yes": "--futility must be",
        "--looks 3 --alternative greater": "one-sided",
    }.items():
        assert message in run(*PLAN, *flags.split()).error()
    assert run(*PLAN, "--looks", 2, "--w", 0.5, "--json").json()["method"] == "asymptotic"


def test_with_the_controls_rows_the_design_and_its_looks_use_the_cox_test(run):
    CONTROLS.to_csv("control.csv", index=False), CONTROLS[1:].to_csv("other.csv", index=False)
    time, event = columns(TRIAL)
    early = TRIAL.assign(time=time.clip(upper=0.8), event=event & (time <= 0.8))
    early.to_csv("1.csv", index=False), TRIAL.to_csv("2.csv", index=False)
    flags = "--hazard-ratio 0.65 --accrual 2 --follow-up 1 --looks 2 --output plan.json --json"
    named = "--family exponential --method cox"
    assert run("design", "control.csv", *f"{flags} {named}".split()).json()["method"] == "cox"
    assert "--controls" in run("look", "plan.json", "1.csv").error()
    assert (
        "not the controls" in run("look", "plan.json", "1.csv", "--controls", "other.csv").error()
    )
    rows = "--controls", "control.csv"
    assert "paper's corrected" in run("look", "plan.json", "1.csv", *rows, "--output", "1.json").out
    outcome = run("look", "1.json", "2.csv", *rows, "--json", "--report", "r.html")
    found, fit = outcome.json(), oj.fit(oj.families.exponential, *columns(CONTROLS))
    test = oj.oslr_test(fit, time, event, method="cox")
    assert (found["method"], found["statistic"]) == ("cox", pytest.approx(test.statistic))
    assert found["paper"]["family"] == "exponential"
    for name in ("observed", "expected", "v1", "v2"):
        assert found["paper"][name] == pytest.approx(getattr(test.paper, name))
    page = Path("r.html").read_text()
    assert "V2 (reference)" in page and str(Path.cwd()) not in page + outcome.out
    assert "--replace" in run("look", "plan.json", "2.csv", *rows, "--output", "1.json").error()


@pytest.mark.thorough
def test_the_cox_test_is_chosen_unless_a_family_or_the_papers_test_is_named(run):
    CONTROLS.to_csv("control.csv", index=False)
    command = "design control.csv --hazard-ratio 0.6 --accrual 2 --follow-up 1 --json"
    assert "contradict the Weibull" in run(*command.split(), "--family", "weibull").error()
    command += " --confirm model_misfit"
    for flags, method in {"": "cox", "--family weibull": "default", "--w 0": "asymptotic"}.items():
        assert run(*command.split(), *flags.split()).json()["method"] == method
