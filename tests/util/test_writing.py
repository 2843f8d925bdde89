"""What an output may replace, and what it may not."""

import functools
import io
import itertools
import json
import os
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.figure import Figure

import oslrjax as oj
from oslrjax._plotting.style import render_figure
from oslrjax._util.atomic import check_output, write_atomically
from oslrjax._util.file_kinds import OUTPUT_KINDS, identify_output

SAMPLES = Path(__file__).parents[1] / "samples"
posix_only = pytest.mark.skipif(os.name != "posix", reason="needs POSIX links and permissions")

OURS = {
    "report": '<!DOCTYPE html><meta name="generator" content="oslrjax 9"><p>{}',
    "plot": '<?xml version="1.0"?><dc:title>oslrjax plot</dc:title>{}',
    "fit": '{"format": "oslrjax-fit", "n": {}}',
    "design": '{"format": "oslrjax-saved-design", "looks": [], "n": {}}',
    "look": '{"format": "oslrjax-saved-design", "looks": [{}]}',
    "rates": '"scenario","procedure","rate","mc_se","failed","runs"\n{}',
    "performance": '"estimand","true","bias","bias_mc_se","failed","runs"\n{}',
    "rows": '"time","event"\n{}.0,1\n',
}
FOREIGN = {
    "a web page": b"<!DOCTYPE html><html><p>We used oslrjax 0.3.0, Python 3.11.</p></html>",
    "settings": b'{"format": "pretty", "about": "oslrjax-fit"}',
    "printed JSON": b'{"format": "oslrjax-analysis", "version": 1}',
    "broken JSON": b'{"format": "oslrjax-saved-design", "looks": [',
    "patients from pandas": b"time,event\n1.0,1\n2.0,0\n",
    "patients from R": b'"time","event"\n1,1\n2.5,0\n3.14159265358979,1\n',
    "patients out of order": b'"time","event"\n2.0,1\n1.0,0\n',
    "a paper": b"%PDF-1.4 (An oslrjax plot)",
    "a workbook": b"PK\x03\x04\xff\x00",
}
STUDY = """version = 1
runs = 20
procedures = ["corrected_wu"]
[[grid]]
control = { family = "exponential", rate = 0.7 }
n_trial = 20
accrual = 2
follow_up = 3
"""


def output(kind, number=1):
    return OURS[kind].replace("{}", str(number))


def test_only_an_earlier_output_of_the_same_kind_is_replaced(tmp_path):
    path = tmp_path / "output"
    for old, new in itertools.product(OUTPUT_KINDS, repeat=2):
        path.write_text(output(old))
        write_atomically(path, output(old))
        if old == new != "look":
            check_output(path, kind=new)
        else:
            there = "an earlier look" if old == new else OUTPUT_KINDS[old]
            with pytest.raises(oj.InputError, match=f"holds {there}.*replace=True"):
                write_atomically(path, output(new, 2))
            assert path.read_text() == output(old)
        write_atomically(path, output(new, 2), replace=old != new or old == "look")
        assert path.read_text() == output(new, 2)
    assert list(tmp_path.iterdir()) == [path]


@pytest.mark.parametrize("name", FOREIGN)
def test_nothing_replaces_a_file_that_is_not_ours(tmp_path, name):
    path = tmp_path / "theirs"
    path.write_bytes(FOREIGN[name])
    for kind in OUTPUT_KINDS:
        with pytest.raises(
            oj.InputError, match=f"holds .*, not {OUTPUT_KINDS[kind]}.*replace=True"
        ):
            check_output(path, kind=kind)
        with pytest.raises(oj.InputError, match="on purpose"):
            write_atomically(path, output(kind))
    assert path.read_bytes() == FOREIGN[name]


@given(st.sampled_from([b"", b"{", b"%PDF", b'"time","event"\n']), st.binary())
def test_any_bytes_can_be_judged(start, rest):
    assert identify_output(start + rest) is None


def test_an_empty_file_is_replaced(tmp_path):
    (path := tmp_path / "made by mkstemp").touch()
    write_atomically(path, output("look"))
    assert path.read_text() == output("look")


def test_the_files_of_earlier_releases_are_recognised():
    for path in [*SAMPLES.glob("fit-v*.json"), *SAMPLES.glob("design-v*.json")]:
        kind = "look" if json.loads(path.read_bytes()).get("looks") else path.name.split("-")[0]
        assert identify_output(path.read_bytes()) == kind, path.name
    old_report = b'\n<!DOCTYPE html>\n<p class="note">oslrjax 0.3.0, Python 3.11.7, jax 0.10.2.</p>'
    assert identify_output(old_report) == "report"


@pytest.mark.parametrize("kind", ["png", "svg", "pdf"])
def test_our_plots_are_told_from_other_pictures(kind):
    figure, theirs = Figure((2, 1)), io.BytesIO()
    figure.subplots().set_title("oslrjax plot")
    figure.savefig(theirs, format=kind)
    assert identify_output(theirs.getvalue()) is None
    assert identify_output(render_figure(figure, kind)) == "plot"


@posix_only
@pytest.mark.parametrize("replace", [False, True])
def test_a_protected_file_stays_even_for_root(tmp_path, replace):
    path, link = tmp_path / "fit.json", tmp_path / "link.json"
    path.write_text(output("fit"))
    path.chmod(0o444)
    link.symlink_to(path)
    for name in (path, link):
        with pytest.raises(oj.InputError, match=r"write-protected.*make it writable"):
            write_atomically(name, output("fit", 2), replace=replace)
    assert path.read_text() == output("fit")


@posix_only
def test_links(tmp_path):
    path, soft, hard, loop = (tmp_path / name for name in ("fit", "soft", "hard", "loop"))
    path.write_text(output("fit"))
    path.chmod(0o600)
    soft.symlink_to(path)
    hard.hardlink_to(path)
    loop.symlink_to(loop)
    for name, source in itertools.permutations((path, soft, hard), 2):
        with pytest.raises(oj.InputError, match="one of the inputs"):
            write_atomically(name, output("fit", 2), [source], replace=True)
    with pytest.raises(oj.InputError, match="not an ordinary file"):
        write_atomically(loop, output("fit"))
    write_atomically(soft, output("fit", 2))
    assert soft.is_symlink() and path.read_text() == output("fit", 2)
    assert path.stat().st_mode & 0o777 == 0o600


def test_a_failed_write_leaves_the_old_file_and_nothing_else(tmp_path, monkeypatch):
    (path := tmp_path / "fit.json").write_text(output("fit"))

    def full_disk(descriptor):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(oj.InputError, match=r"No space left.*Nothing was replaced"):
        write_atomically(path, output("fit", 2))
    assert path.read_text() == output("fit") and list(tmp_path.iterdir()) == [path]


@pytest.mark.parametrize(
    "setting",
    ['data = "{}"', 'control_data = ["other.csv", "{}"]', 'trial = [{{ saved = ["{}"] }}]'],
)
def test_a_file_that_a_study_names_is_an_input(run, setting):
    Path("study").mkdir()
    Path("study/study.toml").write_text(STUDY + setting.format("../patients.csv"))
    Path("patients.csv").write_text("age\n60\n")
    for flag in ("--output", "--performance"):
        outcome = run("simulate", "study/study.toml", flag, "patients.csv", "--replace")
        assert "one of the inputs" in outcome.error()
    assert Path("patients.csv").read_text() == "age\n60\n"


def test_simulate_replaces_only_its_own_tables(run):
    Path("study.toml").write_text(STUDY)
    Path("patients.csv").write_text("id,age\n1,60\n")
    refusal = run("simulate", "study.toml", "--output", "patients.csv").error()
    assert "begins 'id,age 1,60', not a table of rejection rates" in refusal
    assert not Path("study.checkpoint").exists()  # before any work
    files = ["--output", "a.csv", "--performance", "b.csv", "--plot", "c.svg"]
    for runs in (20, 20, 30):
        assert run("simulate", "study.toml", *files, "--runs", runs).status == 0
    assert set(pd.read_csv("a.csv")["runs"]) == set(pd.read_csv("b.csv")["runs"]) == {30}
    assert "holds a table of perf" in run("simulate", "study.toml", "--output", "b.csv").error()
    assert run("simulate", "study.toml", "--output", "patients.csv", "--replace").status == 0
    assert "rate" in pd.read_csv("patients.csv")


def test_a_checkpoint_needs_a_folder_of_its_own(run):
    Path("study.toml").write_text(STUDY)
    Path("papers").mkdir()
    Path("papers/study.json").write_text("{}")
    for folder in ("papers", "."):
        outcome = run("simulate", "study.toml", "--checkpoint", folder, "--replace")
        assert "holds other files" in outcome.error()
    both = run("simulate", "study.toml", "--checkpoint", "a.csv", "--output", "a.csv")
    assert "same name" in both.error()
    assert sorted(map(str, Path().rglob("*.*"))) == [str(Path("papers/study.json")), "study.toml"]
    assert Path("papers/study.json").read_text() == "{}"


def test_reconstruct_replaces_only_its_own_rows_and_plots(run):
    Path("points.csv").write_text("x,y\n1,75\n2,50\n3,25\n4,25\n")
    command = ("reconstruct", "points.csv", "--output", "rows.csv", "--plot", "curve.png")
    for patients in (4, 4, 8):
        assert run(*command, "--n", patients).status == 0
    assert len(pd.read_csv("rows.csv")) == 8
    Path("curve.png").write_bytes(b"\x89PNG, as the journal printed it")
    assert "holds a PNG file, not a plot" in run(*command, "--n", 4).error()
    Path("curve.png").unlink()
    Path("rows.csv").write_bytes(FOREIGN["patients from R"])
    assert "--replace" in run(*command, "--n", 4).error()
    assert Path("rows.csv").read_bytes() == FOREIGN["patients from R"]
    assert not Path("curve.png").exists()
    assert run(*command, "--n", 4, "--replace").status == 0


def write_cohort(path, size=80, seed=0):
    time = np.random.default_rng(seed).exponential(15, size)
    pd.DataFrame({"time": time.clip(max=12), "event": 1 * (time < 12)}).to_csv(path, index=False)


def test_python_never_replaces_the_data_that_it_read(tmp_path):
    # Under a name that a report could have, and read in another thread.
    write_cohort(data := tmp_path / "export.html")
    before = data.read_bytes()
    with ThreadPoolExecutor(1) as pool:
        cohort = pool.submit(oj.read_cohort, data).result()
    fit = oj.fit(oj.families.exponential, cohort.time, cohort.event)
    result = oj.oslr_test(fit, cohort.time[:40], cohort.event[:40])
    for write in (fit.save, functools.partial(oj.report, result)):
        with pytest.raises(oj.InputError, match="one of the inputs"):
            write(data, replace=True)
    assert data.read_bytes() == before
    # A notebook that saves a fit and loads it can be run again.
    for _ in range(2):
        fit.save(tmp_path / "fit.json")
        assert oj.load(tmp_path / "fit.json").params == pytest.approx(fit.params)


PLAN = "design --family exponential --at rate=0.06 --hazard-ratio 0.7 --accrual 24 --follow-up 12"
PLAN += " --looks 2"


@pytest.mark.parametrize(
    ("line", "name"),
    [
        ("fit controls.csv --family exponential --output", "fit.json"),
        ("published --median 12 --n 100 --output", "published.json"),
        (f"{PLAN} --output", "design.json"),
        (f"{PLAN} --plot", "design.pdf"),
        ("look plan.json trial.csv --output", "look.json"),
        ("look plan.json trial.csv --plot", "look.png"),
        pytest.param("look plan.json trial.csv --report", "look.html", marks=pytest.mark.thorough),
        pytest.param(
            "analyze controls.csv trial.csv --family exponential --report",
            "report.html",
            marks=pytest.mark.thorough,
        ),
    ],
)
def test_each_command_replaces_a_strange_file_only_on_purpose(run, line, name):
    write_cohort("controls.csv")
    write_cohort("trial.csv", size=60, seed=1)
    if line.startswith("look"):
        assert run(*PLAN.split(), "--output", "plan.json").status == 0
    Path(name).write_text("Minutes of the meeting")
    refusal = run(*line.split(), name).error()
    assert "'Minutes of the meeting'" in refusal and refusal.endswith("with --replace.\n")
    assert Path(name).read_text() == "Minutes of the meeting"
    assert run(*line.split(), name, "--replace").status == 0
    assert run(*line.split(), name).status == 0
    assert identify_output(Path(name).read_bytes()) is not None


def test_a_look_is_kept_with_all_that_was_written_beside_it(run):
    write_cohort("1.csv", size=60, seed=1)
    write_cohort("2.csv", size=60, seed=2)
    assert run(*PLAN.split(), "--output", "plan.json").status == 0
    outputs = ["--output", "look.json", "--plot", "look.svg"]
    assert run("look", "plan.json", "1.csv", *outputs).status == 0
    before = {path: path.read_bytes() for path in Path().iterdir()}
    assert "an earlier look" in run("look", "plan.json", "2.csv", *outputs).error()
    assert "holds a saved look" in run(*PLAN.split(), "--output", "look.json").error()
    with pytest.raises(oj.InputError, match="holds a saved look, not a saved design"):
        oj.load_design("plan.json").save("look.json")
    with pytest.raises(oj.InputError, match="holds a saved design, not a saved fit"):
        oj.published_summary(median=12, n=100).save("plan.json")
    assert {path: path.read_bytes() for path in Path().iterdir()} == before
