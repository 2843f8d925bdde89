from pathlib import Path

import pandas as pd
import pytest

import oslrjax as oj
from oslrjax._simulation.checkpoint import Checkpoint

STUDY = """
version = 1
runs = 4000
procedures = { "=plain" = "uncorrected_w0", corrected = "corrected_wu" }
[[grid]]
control = { family = "exponential", rate = 0.7 }
n_control = 40
n_trial = 20
hazard_ratio = [1, 0.5]
accrual = 2
follow_up = 3
"""


@pytest.fixture
def simulate(run):
    Path("study.toml").write_text(STUDY)
    return lambda *flags: run("simulate", "study.toml", *flags)


def test_the_table_and_the_plot(simulate):
    outcome = simulate("--output", "rates.csv", "--plot", "rates.png", "--progress")
    assert outcome.status == 0 and "less, 0.025" in outcome.out and "8000/8000" in outcome.err
    assert Path("rates.png").read_bytes().startswith(b"\x89PNG")
    table, wanted = pd.read_csv("rates.csv"), oj.run_study("study.toml")
    assert set(table["procedure"]) == {"'=plain", "corrected"}
    levels = table.groupby(["alternative", "alpha"])
    assert list(levels.groups) == [("less", 0.025), ("two-sided", 0.05)]
    for (side, alpha), part in levels:
        for column in ("hazard_ratio", "rate", "mc_se", "failed"):
            assert list(part[column]) == pytest.approx(list(wanted.rates(alpha, side)[column]))


def test_the_same_command_resumes_after_an_interruption(simulate, monkeypatch):
    written, write = [], Checkpoint.write

    def interrupt_the_third(self, chunk, tally):
        written.append(chunk)
        if len(written) == 3:
            raise KeyboardInterrupt
        write(self, chunk, tally)

    monkeypatch.setattr(Checkpoint, "write", interrupt_the_third)
    stopped = simulate("--json")
    assert (stopped.status, stopped.out) == (130, "")
    assert "study.checkpoint; the same command resumes" in stopped.err
    assert simulate("--json").json() == simulate("--json", "--no-checkpoint").json()
    assert not set(written[:2]) & set(written[3:])


def test_checkpoints_are_never_mixed(simulate):
    assert simulate().status == 0
    assert simulate("--runs", "100", "--json").json()["runs"] == 100
    Path("study.toml").write_text(STUDY.replace("0.7", "0.8"))
    assert "checkpoint of another study" in simulate().error()


def test_a_family_of_ones_own(simulate):
    Path("own.py").write_text("import oslrjax as oj\n@oj.family\ndef own(t, mean): return t / mean")
    assert 'fit = "own"' in simulate("--family", "own.py").error()
    flags = ("--json", "--no-checkpoint", "--alternative", "greater", "--alpha", "0.1")
    built_in = simulate(*flags).json()["rates"]
    Path("study.toml").write_text(STUDY + 'fit = "own"')
    assert "--family FILE.py" in simulate().error()
    own = simulate(*flags, "--family", "own.py").json()["rates"]
    assert own == [row | {"fitted": "own"} for row in built_in]


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("--output study.toml", "one of the inputs"),
        ("--output rates.xlsx", "must end in .csv"),
        ("--plot rates.gif", "must end in .png"),
        ("--plot a.png --output a.png", "same name"),
        ("--alpha 0.0123", "not counted"),
        ("--family weibull", "only FILE.py"),
        ("--runs 0", "runs must be"),
        ("--workers 0", "workers must be"),
        ("--device abacus", "no 'abacus' device"),
        ("--checkpoint a --no-checkpoint", "contradict"),
    ],
)
def test_bad_flags_are_refused_before_any_work(simulate, flags, words):
    assert words in simulate(*flags.split()).error()
    assert [path.name for path in Path().iterdir()] == ["study.toml"]


@pytest.mark.thorough
def test_refusals_are_shown_and_survive_a_resumption(run):
    # An exponential is fitted to controls whose hazard rises steeply, for a much shorter trial.
    grid = """
        [[grid]]
        control = { family = "weibull", shape = 3, scale = 2 }
        fit = "exponential"
        control_censoring = { accrual = 1, follow_up = 5 }
        n_control = 200
        n_trial = 60
        accrual = 0.5
        follow_up = 1
    """
    procedures = ('procedures = ["default", "corrected_wu"]', 'procedures = ["corrected_wu"]')
    Path("study.toml").write_text("version = 1\nruns = 50" + "".join(grid + x for x in procedures))
    first = run("simulate", "study.toml", "--alpha", "0.05", "--alternative", "less", "--json")
    refused = [row["refused"] for row in first.json()["rates"]]
    assert refused[0] >= 45 and refused[1:] == [0, 0]
    assert first.json()["rates"][0]["rate"] <= 1 - refused[0] / 50
    reasons = {"scenario": 1, "procedure": "default", "reason": "model_refused", "runs": refused[0]}
    assert first.json()["failures"] == [reasons]
    resumed = run("simulate", "study.toml", "--output", "rates.csv")
    assert "failed  refused" in resumed.out and "model_refused" in resumed.out
    assert (
        pd.read_csv("rates.csv").drop_duplicates(["scenario", "procedure"])["refused"].tolist()
        == refused
    )
    assert run("simulate", "study.toml", "--output", "rates.csv").status == 0
