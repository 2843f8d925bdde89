"""What earlier releases stored opens, and gives what it gave. See released.py."""

import json
import shutil
import subprocess
import sys

import pytest
import released
from numpy.testing import assert_allclose
from support import ROOT

import oslrjax as oj
from oslrjax._inference.methods import METHODS
from oslrjax._simulation.earlier_checkpoints import WaldRestrictedMean

SAMPLES = ROOT / "tests" / "samples"
RELEASES = ["87e4592", "d33b07b"]
RESULTS = {name: json.loads((SAMPLES / name / "results.json").read_text()) for name in RELEASES}
pytestmark = pytest.mark.filterwarnings("ignore::oslrjax.OslrWarning")


@pytest.fixture(autouse=True)
def restricted_mean_as_released(monkeypatch):
    """Its p-value has changed on purpose. Wald's test still shows that its inputs have not."""
    monkeypatch.setitem(METHODS, "rmst", WaldRestrictedMean())


def frozen(pattern, quick):
    return [
        pytest.param(
            path,
            id=f"{release}-{path.stem}",
            marks=[] if path.stem in quick else pytest.mark.thorough,
        )
        for release in RELEASES
        for path in sorted((SAMPLES / release).glob(pattern))
    ]


@pytest.mark.parametrize("path", frozen("fit-*.json", {"fit-studies", "fit-median", "fit-unit"}))
def test_a_saved_fit_gives_the_results_of_its_release(path, tmp_path):
    oj.load(path).save(again := tmp_path / "again.json")
    for saved in (path, again):
        found = released.of_fit(oj.load(saved))
        assert_allclose(found, RESULTS[path.parent.name][path.name], rtol=1e-6)
    old, new = (json.loads(own.read_text()) for own in (path, again))
    rewritten = {"version", "written_by", "probe", "estimates", "comparability"}
    assert all(old[key] == new[key] for key in old.keys() - rewritten)


@pytest.mark.thorough
def test_a_fresh_fit_gives_the_results_of_the_release():
    for name, fit in released.references().items():
        found, right = released.of_fit(fit), RESULTS[RELEASES[-1]][f"fit-{name}.json"]
        # With its rows, a fit has the other form of the calibrated test.
        assert_allclose(found[:8] + found[9:], right[:8] + right[9:], rtol=1e-5, err_msg=name)
    assert released.resampled() == RESULTS[RELEASES[-1]]["bootstraps"]


@pytest.mark.parametrize("path", frozen("design-*.json", set()))
def test_a_saved_design_gives_the_looks_and_the_simulated_trials_of_its_release(path):
    found, right = released.of_design(oj.load_design(path)), RESULTS[path.parent.name][path.name]
    if path.stem == "design-studies":
        # Those releases drew trials from the pooled curve, and tested them against a typical study.
        # Now both are that study, so of 64 trials about the design's 10% reject.
        assert found[5] == pytest.approx(0.1, abs=0.06)
        found, right = found[:5], right[:5]
    assert_allclose(found, right, rtol=1e-6)


@pytest.mark.thorough
@pytest.mark.parametrize("resumed", [True, False])
@pytest.mark.parametrize("release", RELEASES)
def test_a_checkpoint_resumes_and_a_seed_keeps_its_data(release, resumed, tmp_path):
    folder = shutil.copytree(SAMPLES / release, tmp_path / "frozen") / "checkpoint"
    if not resumed:
        for chunk in folder.glob("*.npz"):
            chunk.unlink()
    for label, found in released.simulated(folder).items():
        assert_allclose(found, RESULTS[release]["checkpoint"][label], rtol=0 if resumed else 1e-5)


@pytest.mark.thorough
@pytest.mark.parametrize("release", RELEASES)
def test_a_study_file_gives_the_runs_of_its_release(release):
    found = released.of_study(SAMPLES / release / "study.toml")
    assert_allclose(found, RESULTS[release]["study.toml"], rtol=1e-6)


@pytest.mark.thorough
def test_the_check_of_promises_fails_when_a_name_goes(tmp_path):
    def git(*words):
        identity = ["-c", "user.name=test", "-c", "user.email=test@example.invalid"]
        subprocess.run(["git", *identity, *words], cwd=tmp_path, check=True, capture_output=True)

    package, checks = tmp_path / "oslrjax", tmp_path / ".ci"
    package.mkdir(), checks.mkdir()
    shutil.copy(ROOT / ".ci" / "promises.py", checks)
    (checks / "release").write_text("HEAD")
    (checks / "command_line.py").write_text("")
    source = "__all__ = ['fit', 'load']\ndef fit(time, unit=None): pass\ndef load(path): pass\n"
    (package / "__init__.py").write_text(source)
    (package / "_version.py").write_text("__version__ = '0.9.0'")
    git("init"), git("add", "."), git("commit", "-m", "A release")

    def check(text):
        (package / "__init__.py").write_text(text)
        command = [sys.executable, "-B", checks / "promises.py"]
        return subprocess.run(command, cwd=checks, capture_output=True, text=True)

    assert check(source).returncode == 0
    assert "Raise oslrjax/_version.py" in check(source + "# A change.").stderr
    (package / "_version.py").write_text("__version__ = '0.10.0'")
    assert check(source.replace("unit=None", "unit=None, more=1")).returncode == 0
    assert check(source.replace("load(path)", "load(path=None)")).returncode == 0
    for old, new, line in [
        ("load(path)", "load(path, *, more)", "oslrjax.load requires path"),
        (", 'load'", "", "oslrjax.load"),
        ("unit=None", "units=None", "oslrjax.fit takes unit"),
    ]:
        done = check(source.replace(old, new))
        assert done.returncode == 1 and line in done.stdout.splitlines()


def test_version_5_keeps_what_the_default_test_needs_of_the_controls():
    fresh = oj.fit(
        oj.families.weibull, *released.CONTROL, covariates={"ph": "x"}, data=released.OLD
    )
    summary = oj.published_summary(median=9, interval=(7.5, 11), n=200)
    for name, right, data in [("fit-v5", fresh, released.NEW), ("fit-v5-median", summary, None)]:
        stored = oj.load(SAMPLES / f"{name}.json")
        # So long a trial has its period set by the life table.
        trial = 1.5 * released.TRIAL[0], released.TRIAL[1]
        found, right = (oj.oslr_test(x, *trial, data=data) for x in (stored, right))
        assert found.pvalue == pytest.approx(right.pvalue, rel=1e-5)
        assert (found.method, found.notes) == (right.method, right.notes)
