"""A checkpoint knows its study again, without holding anything about one patient."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import oslrjax as oj
from oslrjax._simulation.runner import Runner

FROZEN = Path(__file__).parents[1] / "samples" / "checkpoint-v3"
OPTIONS = {"runs": 64, "seed": 3, "procedures": ["corrected_wu"]}


def scenario():
    curve = oj.families.exponential.at(rate=0.5)
    return oj.Scenario(control=curve, n_trial=20, accrual=2, follow_up=3)


def test_a_version_3_checkpoint_opens_whole(tmp_path, monkeypatch):
    fresh = oj.simulate(scenario(), **OPTIONS).rates(0.5)
    folder = shutil.copytree(FROZEN, tmp_path / "frozen")
    monkeypatch.setattr(Runner, "run", lambda *_, **__: pytest.fail("a stored chunk was run again"))
    assert oj.simulate(scenario(), checkpoint=folder, **OPTIONS).rates(0.5).equals(fresh)


def test_it_holds_sums_of_a_curve_and_no_single_value(tmp_path):
    oj.simulate(scenario(), checkpoint=tmp_path, **OPTIONS)
    (stored,) = json.loads((tmp_path / "study.json").read_bytes())["probes"].values()
    # Λ = t / 2 at 24 times up to the study's end at 5, and a known curve's variances of 0.
    values = 5 * (np.arange(1, 25) / 24) ** 2 / 2
    assert stored == pytest.approx([values[:12].sum(), values[12:].sum(), 0, 0])
