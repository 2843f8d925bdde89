import base64
import hashlib
import os
import re
from concurrent.futures import ThreadPoolExecutor
from html.parser import HTMLParser
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest

import oslrjax as oj
import oslrjax._report.pictures as pictures
from oslrjax import _example
from oslrjax._cli import main

OURS = "supported by its simulations only"


class Page(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.parts = [], []
        self.feed(text)
        self.text = " ".join(" ".join(self.parts).split())

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, data):
        self.parts.append(data)


@pytest.fixture
def report(tmp_path, monkeypatch):
    monkeypatch.setenv("OSLRJAX_CACHE", "off")

    def report(*arguments):
        with pytest.raises(SystemExit) as stop:
            main(["analyze", *map(str, arguments), "--report", str(tmp_path / "report.html")])
        assert stop.value.code == 0
        return Page((tmp_path / "report.html").read_text("utf-8"))

    return report


def test_the_page_is_complete_and_needs_no_other_file(report):
    found = report("--example", "--family", "weibull", "--family", "exponential")
    for part in (
        "Read 120 patients with 100 events",
        "Families ranked by AIC",
        "two-sample log-rank",
        "The paper's corrected test (Weibull curve) Cox's test",
        "in follow-up to 32.19 months",
        "by oslrjax analyze --example --family weibull --family exponential --report report.html",
        "arXiv:2512.02878",
        "lowest AIC of 2 candidates; this choice is not reflected",
        f"oslrjax {oj.__version__}",
        hashlib.sha256(_example.CONTROL.read_bytes()).hexdigest(),
        hashlib.sha256(_example.TRIAL.read_bytes()).hexdigest(),
    ):
        assert part in found.text
    assert str(_example.TRIAL.parent) not in found.text
    links = [own[key] for _, own in found.tags for key in ("src", "href") if key in own]
    assert len(links) == 5
    for link in links:
        kind, content = link.split(",")
        assert kind == "data:image/svg+xml;base64"
        assert ElementTree.fromstring(base64.b64decode(content)).tag.endswith("svg")


def test_it_opens_with_the_endpoint_and_each_cohorts_survival(report, tmp_path):
    arms = [pd.read_csv(path) for path in (_example.CONTROL, _example.TRIAL)]
    rows = pd.concat(
        [own.assign(TRTP=x) for own, x in zip(arms, ("Registry", "Drug X"), strict=True)]
    )
    table = {"TRTP": rows["TRTP"], "AVAL": rows["months"], "CNSR": 1 - rows["event"]}
    pd.DataFrame(table).assign(PARAM="Overall Survival (months)").to_csv(
        tmp_path / "a.csv", index=False
    )
    text = report(tmp_path / "a.csv", "--control", "Registry", "--family", "weibull").text
    assert "Drug X against historical controls: Overall Survival" in text
    # R: survfit(Surv(months, event) ~ 1, conf.type = "log-log"), and the same with 1 - event.
    for part in (
        "Median follow-up (months) 23.0 (17.1 to 27.6) 24.6 (22.6 to 29.6)",
        "Median survival (months) 20.0 (13.1 to 27.8) 11.8 (8.79 to 14.3)",
        "Survival at 12 months (%) 72.0 (57.4 to 82.4) 48.3 (39.2 to 56.9)",
    ):
        assert part in text.partition("Chosen test")[0]
    flags = "--title T1 --endpoint E1 --control-label C1 --trial-label D1 --milestone 9"
    text = report("--example", "--family", "weibull", *flags.split()).text
    assert all(x in text for x in ("T1 The endpoint is E1", "D1 C1", "Survival at 9 months"))


def test_python_gives_the_same_page(report, tmp_path):
    control, trial = map(oj.read_cohort, (_example.CONTROL, _example.TRIAL))
    result = oj.oslr_test(
        oj.fit(oj.families.weibull, control.time, control.event), trial.time, trial.event
    )
    oj.report(result, path := tmp_path / "own.html", control=control, trial=trial)
    own, typed = (
        Page(path.read_text("utf-8")),
        report(control.path, trial.path, "--family", "weibull"),
    )
    assert (
        own.text.replace("t_max", "--t-max").partition("This page was made")[0]
        == typed.text.partition("This page was made")[0]
    )
    assert own.tags[-1] == typed.tags[-1] and "method='default'" in own.text
    oj.report(result, path, unit="weeks")
    assert "Median follow-up (weeks)" in path.read_text("utf-8")
    with pytest.raises(oj.InputError, match="not the one that was tested"):
        oj.report(result, path, control=trial)


@pytest.mark.skipif(os.name != "posix", reason="needs < and > in a file's name")
def test_users_text_stays_text_and_a_warning_appears_once(report, tmp_path):
    trial, name = pd.read_csv(_example.TRIAL), "time <script>alert(1)</script> {{ 7 * 7 }}"
    path = tmp_path / '<img src=x onerror="y">.csv'
    pd.DataFrame({name: trial["months"] * 3, "event": trial["event"]}).to_csv(path, index=False)
    found = report(_example.CONTROL, path, "--family", "weibull", "--trial-time", name, "--w", 0.5)
    assert name in found.text and path.name in found.text
    assert [tag for tag, _ in found.tags if tag in ("script", "img")] == ["img"] * 4
    assert found.text.count("goes far beyond") == 1


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("flags", "said", "ours"),
    [
        ("--w 0", "estimated from the expected events", False),
        ("--no-correct", "treated as known", False),
        ("--method cox", "No family of curves was assumed", True),
        ("--nelson-aalen --t-max 30 --w 0.5", "Danzer et al. (2022)", False),
        ("--method calibrated", "Barndorff-Nielsen", True),
        ("--method signed_root", "signed likelihood root for its observed", True),
        ("--method rmst --t-max 20", "restricted mean survival up to time 20", True),
        ("--variance sandwich", "White (1982)", True),
        ("--weight fh(0,1) --weight early(9)", "fleming_harrington(0,1), early(9)", True),
        ("--family exponential --method bootstrap --resamples 99 --reselect", "was repeated", True),
        ("--method bootstrap --resamples 99 --seed 3", "99 resampled studies (seed 3;", True),
    ],
)
def test_the_methods_follow_the_method(report, monkeypatch, flags, said, ours):
    monkeypatch.setattr(
        pictures, "render_figure", lambda figure, kind: b""
    )  # most of a report's time
    family = () if "nelson" in flags else ("--family", "weibull")
    methods = report("--example", *family, *flags.split()).text.partition(" Methods ")[2]
    assert said in methods
    assert (OURS in methods) == ours
    assert ("Wu (2014)" in methods) == ("Wu 2014" in methods)


def drawings(page):
    return [base64.b64decode(x).decode() for x in re.findall(r'base64,([^"]*)"', page)]


def test_a_drawing_does_not_store_a_patients_exact_time(tmp_path):
    """Moving every time by less than a picture can show leaves most of its coordinates alone."""
    curve, places = oj.families.exponential.at(rate=0.1), []
    for shift in (0, 1e-4):
        time = np.append(np.arange(1, 20) * 1.0371 + shift, 24)
        oj.report(oj.oslr_test(curve, time, np.arange(20) % 3 > 0), path := tmp_path / "r.html")
        survival = drawings(path.read_text("utf-8"))[0]
        places.append(re.findall(r'(?:d|x)="([^"]*)"[^>]*stroke: #d55e00', survival))
    assert len(places[0]) > 5 and places[0] == places[1]


@pytest.mark.filterwarnings("ignore::oslrjax.OslrWarning")
def test_reports_from_two_threads_are_what_each_is_alone(tmp_path):
    control, trial = map(oj.read_cohort, (_example.CONTROL, _example.TRIAL))
    families = oj.families.exponential, oj.families.weibull
    fits = [oj.fit(family, control.time, control.event) for family in families]
    results = [oj.oslr_test(fit, trial.time, trial.event, method="asymptotic") for fit in fits]

    def page(result):
        oj.report(result, path := tmp_path / f"{id(result)}.html")
        return path.read_text("utf-8")

    alone = list(map(page, results))
    assert ["describes the controls poorly" in text for text in alone] == [True, False]
    with ThreadPoolExecutor(2) as threads:
        assert list(threads.map(page, results)) == alone


def test_a_report_of_analyze_names_no_folder_and_no_patient(tmp_path, monkeypatch):
    monkeypatch.setattr(pictures, "render_figure", lambda figure, kind: b"")
    trial = pd.read_csv(_example.TRIAL)
    trial.insert(0, "patient_id", [f"MRN{max(k, 1):04d}" for k in range(len(trial))])
    (folder := tmp_path / "sponsor").mkdir()
    trial.to_csv(path := folder / "trial.csv", index=False)
    options = {"trial_where": "patient_id!=MRN0007", "confirm": "repeated_id", "title": "Study 9"}
    options |= {"family": "weibull", "method": "cox", "milestones": [9]}
    result = oj.analyze(_example.CONTROL, path, report=tmp_path / "a.html", **options)
    oj.report(result, tmp_path / "b.html")
    first, second = ((tmp_path / name).read_text("utf-8") for name in ("a.html", "b.html"))
    assert first == second and "Study 9" in first and "Survival at 9 months" in first
    assert "trial.csv" in first and "sponsor" not in first and "MRN" not in first
    (other := tmp_path / "notes.html").write_text("<p>Mine</p>")
    with pytest.raises(oj.InputError, match="replace=True"):
        oj.analyze(_example.CONTROL, path, report=other, **options)
    oj.report(result, other, replace=True)
    assert other.read_text("utf-8") == first
