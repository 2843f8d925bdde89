import errno
import os
import shutil
import subprocess
import sys
import time

import jax.numpy as jnp
import pytest
from pandas.testing import assert_frame_equal
from replicates import CURVE, SCENARIO, scenario
from support import ROOT

import oslrjax as oj
from oslrjax._simulation.runner import Runner

SAMPLES = ROOT / "tests" / "samples"
STUDY = (SAMPLES / "study-v1.toml").read_text()


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def test_a_grid_is_every_combination():
    scenarios = oj.grid(
        control=CURVE,
        n_trial=[20, 40],
        allocation_ratio=[1, 0.25],
        hazard_ratio=[(0, 1), (1, 0.5)],
        accrual=2,
        follow_up=3,
    )
    assert [(s.n_trial, s.n_control) for s in scenarios] == [
        (20, 20),
        (20, 80),
        (40, 40),
        (40, 160),
    ]
    assert {s.hazard_ratio for s in scenarios} == {((0, 1), (1, 0.5))}


@pytest.mark.thorough
def test_a_study_file_equals_the_same_call_in_python():
    table = oj.run_study(SAMPLES / "study-v1.toml").rates()
    study = scenario(control=oj.families.weibull.at(shape=1, scale=1.5), hazard_ratio=0.6)
    expected = oj.simulate(study, runs=2048, seed=7, procedures=["corrected_wu", "two_sample"])
    assert table.query("scenario == 2")["rate"].tolist() == expected.rates()["rate"].tolist()
    assert table["fitted"].tolist() == ["weibull"] * 4 + ["aic(exponential, weibull)"]


@pytest.mark.thorough
def test_a_version_1_checkpoint_opens_whole_and_is_what_we_would_simulate(tmp_path, monkeypatch):
    fresh = oj.run_study(SAMPLES / "study-v1.toml").rates()
    folder = shutil.copytree(SAMPLES / "checkpoint-v1", tmp_path / "frozen")
    monkeypatch.setattr(Runner, "run", lambda *_, **__: pytest.fail("a stored chunk was run again"))
    assert_frame_equal(oj.run_study(SAMPLES / "study-v1.toml", checkpoint=folder).rates(), fresh)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("version = 1", "", "version = 1"),
        ("version = 1", "version = 2", "Upgrade"),
        ("seed = 7", "seed = ", "not valid TOML"),
        ("seed = 7", "sede = 7", "not 'sede'"),
        ("n_trial = 25", "n_trail = 25", "grid 1: .*not 'n_trail'"),
        ("accrual = 2", "", "needs accrual"),
        ('fit = "weibull"', 'fit = "mine.py"', "must be passed in"),
        ('fit = "weibull"', "fit = \"__import__('os')\"", "no built-in family"),
        ("shape = 1,", "shape = -1,", "shape must be positive"),
        ("shape = 1,", "", "needs a value for shape"),
        ("ratio = 0.5", "ratio = 0.3", "83.33 controls"),
        ("n_trial = 25", f"n_trial = {list(range(1, 6000))}", "limit is 10,000"),
    ],
    ids=lambda text: text[:20],
)
def test_bad_study_files_are_refused(tmp_path, old, new, message):
    (tmp_path / "study.toml").write_text(STUDY.replace(old, new, 1))
    with pytest.raises(oj.InputError, match=message):
        oj.run_study(tmp_path / "study.toml")


@pytest.mark.optimised
@pytest.mark.thorough
def test_a_killed_study_resumes_to_the_same_table(tmp_path):
    study, folder = tmp_path / "study.toml", tmp_path / "checkpoint"
    study.write_text(STUDY[: STUDY.rindex("[[grid]]")].replace("2048", "200_000"))
    code = "import sys, oslrjax as oj; oj.run_study(sys.argv[1], checkpoint=sys.argv[2], workers=1)"
    with subprocess.Popen([sys.executable, "-c", code, study, folder]) as process:
        while process.poll() is None and not list(folder.glob("*.npz")):
            time.sleep(0.01)
        process.kill()
    before = set(folder.glob("*.npz"))
    resumed = oj.run_study(study, checkpoint=folder)
    assert set() < before < set(folder.glob("*.npz"))
    assert_frame_equal(resumed.rates(), oj.run_study(study).rates())


@pytest.mark.thorough
def test_a_full_disk_loses_nothing(tmp_path, monkeypatch):
    options = {"runs": 8192, "keep_statistics": True, "checkpoint": tmp_path}
    writes = iter(range(100))

    def fill_up(_):
        if next(writes) >= 3:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    with monkeypatch.context() as patch, pytest.raises(oj.InputError, match="No space left"):
        patch.setattr(os, "fsync", fill_up)
        oj.simulate(SCENARIO, **options)
    assert len(contents(tmp_path)) == 3
    expected = oj.simulate(SCENARIO, runs=8192, keep_statistics=True).statistics()
    assert_frame_equal(oj.simulate(SCENARIO, **options, batch_size=7).statistics(), expected)


def test_a_damaged_chunk_is_run_again_and_a_foreign_one_is_refused(tmp_path):
    folder, other = tmp_path / "folder", tmp_path / "other"
    expected = oj.simulate(SCENARIO, runs=2048, checkpoint=folder).rates()
    oj.simulate(SCENARIO, runs=2048, seed=1, checkpoint=other)
    chunk = next(folder.glob("*.npz"))
    chunk.write_bytes(chunk.read_bytes()[:100])
    with pytest.warns(oj.OslrWarning, match="damaged"):
        assert_frame_equal(oj.simulate(SCENARIO, runs=2048, checkpoint=folder).rates(), expected)
    shutil.copy(other / chunk.name, chunk)
    with pytest.raises(oj.InputError, match="another study"):
        oj.simulate(SCENARIO, runs=2048, checkpoint=folder)


@pytest.mark.parametrize(
    "changes",
    [
        {"seed": 1},
        {"runs": 20},
        {"scenario": scenario(follow_up=4)},
        {"family": oj.families.exponential},
        {"procedures": ["two_sample"]},
    ],
    ids=lambda changes: next(iter(changes)),
)
def test_another_studys_checkpoint_is_refused_and_left_alone(tmp_path, changes):
    options = {"scenario": SCENARIO, "runs": 10, "checkpoint": tmp_path}
    oj.simulate(**options)
    before = contents(tmp_path)
    with pytest.raises(oj.InputError, match="another study"):
        oj.simulate(**options | changes)
    assert contents(tmp_path) == before


@pytest.mark.thorough
def test_an_edited_family_or_statistic_is_refused(tmp_path):
    def run(family, shift=0):
        def log_rate(replicate):
            return jnp.log(replicate.params["rate"]) + shift

        return oj.simulate(SCENARIO, family, runs=10, procedures=[log_rate], checkpoint=tmp_path)

    original = oj.family(lambda t, rate: rate * t, name="mine")
    run(original)
    with pytest.raises(oj.InputError, match=r"the family mine .* has been edited"):
        run(oj.family(lambda t, rate: rate * t**1.001, name="mine"))
    with pytest.raises(oj.InputError, match=r"the procedure log_rate .* has been edited"):
        run(original, shift=0.01)


def test_a_folder_of_other_files_is_not_taken_over(tmp_path):
    (tmp_path / "thesis.tex").write_text("mine")
    with pytest.raises(oj.InputError, match="no checkpoint"):
        oj.simulate(SCENARIO, runs=10, checkpoint=tmp_path)
    assert contents(tmp_path) == {"thesis.tex": b"mine"}
