"""Competing risks, strata and subgroups, from files to the JSON, the page and the plots."""

import base64
import html
import json
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from support import shared_path

import oslrjax as oj

pytestmark = pytest.mark.filterwarnings("ignore::oslrjax.OslrWarning")

CAUSES = {"event_value": "relapse", "competing_value": "death", "censored_value": "none"}
CAUSE_FLAGS = "--event-value relapse --competing-value death --censored-value none"


def draw_patients(seed, n):
    """Relapse and death have the rate 1/24 each, and twice that at the site "north"."""
    random = np.random.default_rng(seed)
    site = random.choice(["north", "south"], n)
    relapse, death = random.exponential(np.where(site == "north", 12, 24), (2, n))
    months = np.minimum(np.minimum(relapse, death), 30)
    status = np.where(months == 30, "none", np.where(relapse < death, "relapse", "death"))
    age = random.integers(40, 80, n)
    return pd.DataFrame({"months": months, "status": status, "site": site, "age": age})


CONTROLS, TRIAL = draw_patients(1, 120), draw_patients(2, 120)
RELAPSED, DIED = (TRIAL["status"] == outcome for outcome in ("relapse", "death"))


def count_both_as_events(patients):
    return patients.assign(status=(patients["status"] != "none").astype(int))


@pytest.fixture
def command(run):
    """Run a command beside both cohorts' files, and return its output or else its refusal."""
    CONTROLS.to_csv("c.csv", index=False)
    TRIAL.to_csv("t.csv", index=False)

    def command(words, status=0):
        outcome = run(*words.split())
        assert outcome.status == status, outcome.err
        return outcome.error() if status else outcome.out

    return command


def read_page(path):
    """Its words, and apart from those the words in its pictures."""
    page = Path(path).read_text("utf-8")
    pictures = [base64.b64decode(svg).decode() for svg in re.findall(r'base64,([^"]+)', page)]
    in_pictures = " ".join(re.findall(r"<!-- (.*?) -->", "".join(pictures)))
    return " ".join(html.unescape(re.sub(r"<[^>]+>", " ", page)).split()), in_pictures


def test_the_incidence_and_grays_test_are_those_of_r():
    result = oj.analyze(
        shared_path("data/external/mgus2.csv"),
        arm="cohort",
        control="control",
        event="cause",
        event_value=1,
        competing_value=2,
        censored_value=0,
        family="weibull",
        method="gray",
        t_max=120,
    )
    assert (result.observed, result.expected) == pytest.approx((35, 33.13), abs=0.005)
    assert result.n * result.v2 == pytest.approx(20.75, abs=0.005)
    assert "cause-specific hazard ratio" not in repr(result)
    assert "The subdistribution hazard ratio is" in result.conclusion
    assert "cumulative incidence is 5.99% in the trial, where 6.19%" in result.conclusion


def test_with_a_competing_event_nothing_is_called_survival(command):
    families = "--family exponential --family weibull --method cox"
    printed = command(
        f"analyze c.csv t.csv {CAUSE_FLAGS} {families} --milestone 24 --report r.html"
    )
    words, in_pictures = read_page("r.html")
    assert "surviv" not in f"{printed} {words} {in_pictures}".lower()
    assert "No plot" not in words and "Cumulative incidence" in in_pictures
    assert "different cause-specific hazard in the trial" in words
    # Nobody is censored before month 30, so the Aalen-Johansen estimate is a plain share.
    for name, outcome in (("Cumulative", "relapse"), ("Competing", "death")):
        trial, controls = (
            100 * np.mean((patients["status"] == outcome) & (patients["months"] <= 24))
            for patients in (TRIAL, CONTROLS)
        )
        assert re.search(
            rf"{name} incidence at 24 months \(%\) {trial:.1f} \(.*?\) {controls:.1f} \(", words
        )


def test_a_saved_fit_of_both_causes_gives_the_closed_form(command):
    fitted = json.loads(
        command(f"fit c.csv {CAUSE_FLAGS} --family exponential --output f.json --json")
    )
    first, second = (
        (CONTROLS["status"] == outcome).sum() / CONTROLS["months"].sum()
        for outcome in ("relapse", "death")
    )
    assert fitted["fit"]["competing"]["params"]["rate"] == pytest.approx(second)
    assert fitted["control"]["competing_events"] == (CONTROLS["status"] == "death").sum()
    result = json.loads(
        command(f"analyze f.json t.csv {CAUSE_FLAGS} --method incidence --t-max 24 --json")
    )
    incidence = first / (first + second) * -np.expm1(-24 * (first + second))
    assert result["expected"] == pytest.approx(incidence, rel=1e-6)
    assert (
        "cumulative incidence in the trial from that in the historical controls, at 24 "
        in (result["conclusion"])
    )
    censoring = "--event-value relapse --censored-value death --censored-value none"
    assert "with --competing-value" in command(f"analyze f.json t.csv {censoring}", status=2)


def test_a_reference_of_one_cause_shows_only_the_cohorts_incidences(tmp_path):
    result = oj.analyze(CONTROLS, TRIAL, nelson_aalen=True, report=tmp_path / "r.html", **CAUSES)
    share = np.mean((CONTROLS["status"] == "relapse") & (CONTROLS["months"] <= 12))
    assert re.search(rf"Cumulative incidence at 12 months .*\) +{100 * share:.1f} \(", repr(result))
    assert "cause-specific hazard ratio" in result.conclusion
    assert "surviv" not in " ".join(read_page(tmp_path / "r.html")).lower()


def test_a_report_refuses_competing_events_that_the_test_censored(tmp_path):
    TRIAL.to_csv(tmp_path / "t.csv", index=False)
    trial = oj.read_cohort(tmp_path / "t.csv", **CAUSES)
    result = oj.oslr_test(oj.families.exponential.at(rate=0.06), trial.time, trial.event)
    with pytest.raises(oj.InputError, match="took them for censoring"):
        oj.report(result, tmp_path / "r.html", trial=trial)


def test_the_plot_of_the_incidence():
    exponential = oj.families.exponential
    both = oj.competing_risks(exponential.at(rate=0.06), exponential.at(rate=0.04))
    follow_up = TRIAL["months"], RELAPSED
    ax = oj.plot.incidence(both, *follow_up, competing=DIED, ax=Figure().subplots())
    (time, expected), (steps, observed) = (line.get_xydata().T for line in ax.lines[:2])
    np.testing.assert_allclose(expected, 0.6 * -np.expm1(-0.1 * time), atol=1e-8)
    shares = [np.mean(RELAPSED & (TRIAL["months"] <= step)) for step in steps]
    np.testing.assert_allclose(observed, shares, atol=1e-12)
    assert ax.get_ylabel() == "Cumulative incidence"
    with pytest.raises(oj.InputError, match=r"oj\.plot\.incidence"):
        oj.plot.survival(both, *follow_up)


def test_strata_and_subgroups_have_each_sites_rate(command):
    controls, trial = count_both_as_events(CONTROLS), count_both_as_events(TRIAL)
    controls.to_csv("c.csv", index=False)
    trial.to_csv("t.csv", index=False)
    totals = controls.groupby("site")[["status", "months"]].sum()
    expected = totals["status"] / totals["months"] * trial.groupby("site")["months"].sum()
    words = "analyze c.csv t.csv --family exponential --method asymptotic --subgroup site"
    result = json.loads(command(f"{words} --strata SITE --json --report r.html"))
    assert result["expected"] == pytest.approx(expected.sum(), rel=1e-6)
    assert (result["fit"]["strata"], result["fit"]["covariates"]) == ("site", {})
    (by_site,) = result["by_subgroup"]
    found = {row["subgroup"]: row["expected"] for row in by_site["subgroups"]}
    assert found == pytest.approx(expected.to_dict(), rel=1e-6)
    page, in_pictures = read_page("r.html")
    assert "hazard ratio by site" in page and "north" in in_pictures and "No plot" not in page
    assert "--confirm unadjusted_subgroups" in command(words, status=2)


def test_a_threshold_makes_subgroups_and_an_empty_cell_drops_nobody():
    trial = count_both_as_events(TRIAL).assign(age=TRIAL["age"].where(TRIAL.index >= 10))
    curve = oj.families.exponential.at(rate=0.1)
    options = {"missing": "drop", "confirm": "unadjusted_subgroups"}
    printed = repr(oj.analyze(curve, trial, subgroups="age>=65", **options))
    old = (trial["age"] >= 65).sum()
    assert re.search(rf"< 65 +{110 - old} .*\n +>= 65 +{old} .*\n +missing +10 ", printed)
    with pytest.raises(oj.InputError, match="need numbers"):
        oj.analyze(curve, trial, subgroups="site>1", **options)


def test_a_forest_plot_draws_open_and_missing_intervals():
    table = pd.DataFrame(
        {
            "subgroup": ["$a$", "no events", "untested"],
            "expected": [20, 3, np.nan],
            "hazard_ratio": [0.5, 0, np.nan],
            "low": [0.25, 0, np.nan],
            "high": [0.9, 1.5, np.nan],
            "constant_pvalue": 0.03,
        }
    )
    ax = oj.plot.forest(table, ax=Figure().subplots())
    left, right = ax.get_xlim()
    assert left < 0.25 and right > 1.5 and ax.get_xscale() == "log"
    intervals, markers = ax.collections
    np.testing.assert_allclose(
        intervals.get_segments()[:2], [[[0.25, 0], [0.9, 0]], [[left, -1], [1.5, -1]]]
    )
    np.testing.assert_allclose(markers.get_offsets(), [[0.5, 0]])
    assert [text.get_text() for text in ax.texts] == [
        "0.500 (0.250 to 0.900)",
        "0 (0 to 1.50)",
        "-",
    ]
    assert "p = 0.0300" in ax.get_title("left")
    with pytest.raises(oj.InputError, match="by_subgroup"):
        oj.plot.forest(table.drop(columns="low"))
