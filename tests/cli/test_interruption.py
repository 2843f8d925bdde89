"""Ctrl-C, sent to a real process at chosen moments."""

import os
import subprocess
import sys

import pytest

pytestmark = pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals")

PROGRAM = """
import os, signal, sys, threading, time

def press_ctrl_c(*arguments):
    os.kill(os.getpid(), signal.SIGINT)
    time.sleep(60)

def on_import(module, action):
    sys.addaudithook(lambda event, what: event == "import" and what[0] == module and action())

signal.signal(signal.SIGINT, signal.default_int_handler)
{moment}
from oslrjax._cli import main
main()
"""
SWALLOWED = """
def careless_library():
    try:
        press_ctrl_c()
    except BaseException:
        pass
on_import("numpy", careless_library)
"""
BESIDE_A_BUSY_THREAD = """
threading.Thread(target=threading.Event().wait).start()
on_import("numpy", press_ctrl_c)
"""
AT_THE_SECOND_CHUNK = """
fsync, calls = os.fsync, []
os.fsync = lambda file: (calls.append(file), (press_ctrl_c if len(calls) == 3 else fsync)(file))
"""
STUDY = """version = 1
runs = 20
procedures = ["corrected_wu"]
[[grid]]
control = { family = "exponential", rate = [0.5, 0.7] }
n_trial = 20
accrual = 2
follow_up = 3
"""


def interrupted(folder, moment, words):
    done = subprocess.run(
        [sys.executable, "-c", PROGRAM.format(moment=moment), *words.split()],
        cwd=folder,
        env=os.environ | {"OSLRJAX_CACHE": "off"},
        capture_output=True,
        text=True,
        timeout=600,
    )
    assert (done.returncode, done.stdout) == (130, ""), done.stderr
    return done.stderr


@pytest.mark.parametrize(
    "moment",
    ['on_import("typer", press_ctrl_c)', SWALLOWED, BESIDE_A_BUSY_THREAD],
    ids=["starting", "swallowed", "threads"],
)
def test_while_importing(tmp_path, moment):
    assert interrupted(tmp_path, moment, "families") == "Interrupted.\n"


def test_while_writing(tmp_path):
    (tmp_path / "points.csv").write_text("x,y\n1,75\n2,50\n3,25\n4,25\n")
    (tmp_path / "rows.csv").write_text("the old file")
    words = "reconstruct points.csv --n 4 --output rows.csv --replace"
    assert interrupted(tmp_path, "os.fsync = press_ctrl_c", words).endswith("Interrupted.\n")
    assert {path.name for path in tmp_path.iterdir()} == {"points.csv", "rows.csv"}
    assert (tmp_path / "rows.csv").read_text() == "the old file"


@pytest.mark.thorough
def test_a_study_keeps_its_finished_chunks_and_resumes(run, tmp_path):
    (tmp_path / "study.toml").write_text(STUDY)
    message = interrupted(tmp_path, AT_THE_SECOND_CHUNK, "simulate study.toml --output rates.csv")
    assert message.endswith("study.checkpoint; the same command resumes.\n")
    kept = sorted(path.suffix for path in (tmp_path / "study.checkpoint").iterdir())
    assert kept == [".json", ".npz"] and not (tmp_path / "rates.csv").exists()
    resumed = run("simulate", "study.toml", "--json").json()
    assert resumed == run("simulate", "study.toml", "--json", "--no-checkpoint").json()
