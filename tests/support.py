"""Helpers that several test modules share."""

import functools
import os
from pathlib import Path

import pandas as pd
import pytest

import oslrjax as oj

ROOT = Path(__file__).resolve().parents[1]
SHARED = ROOT.parent / "shared"
# The test of Danzer & Schmidt, unless another method is named.
paper_test = functools.partial(oj.oslr_test, method="asymptotic")


def shared_path(relative):
    """A file of the reference material, which may be absent anywhere but in CI."""
    if not SHARED.is_dir():
        if os.environ.get("CI"):
            pytest.fail("CI must have the reference material in ../shared")
        pytest.skip("the reference material in ../shared is absent")
    return SHARED / relative


def shared_table(relative):
    return pd.read_csv(shared_path(relative))


def shared_cohort(name):
    """Times and events of a cohort such as "lung/control" or "hard/seconds"."""
    table = shared_table(f"data/{name}.csv").rename(columns={"status": "event"})
    return table["time"].to_numpy(float), table["event"].to_numpy()
