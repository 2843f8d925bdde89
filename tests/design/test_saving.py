"""A saved design or look holds no patient, and goes on as it would have."""

import json

import numpy as np
import pytest
from external import CONTROLS, TRIAL, adjusted, columns
from support import ROOT

import oslrjax as oj

pytestmark = pytest.mark.filterwarnings("ignore:This look has")
SAMPLES = ROOT / "tests" / "samples"
PLANNED = {"hazard_ratio": 0.6, "accrual": 3, "follow_up": 1, "looks": 2}


def numbers_in(value):
    if isinstance(value, list | dict):
        for part in value.values() if isinstance(value, dict) else value:
            yield from numbers_in(part)
    elif isinstance(value, float):
        yield value


def until(limit):
    time, event = columns(TRIAL)
    return time.clip(upper=limit), event & (time <= limit)


@pytest.mark.parametrize("method", ["default", "cox"])
def test_no_patients_value_is_saved_and_the_plan_is_nearly_the_same(method, tmp_path):
    plan = oj.sequential(adjusted(), data=TRIAL, method=method, **PLANNED)
    plan.look(adjusted(), *until(0.7), data=TRIAL).save(path := tmp_path / "look.json")
    stored = json.loads(path.read_text())
    # The reference is a saved fit, which has tests of its own.
    del stored["scenario"]["control"]
    saved = np.array(list(numbers_in(stored)))
    values = np.concatenate([table[name] for table in (CONTROLS, TRIAL) for name in ("x", "time")])
    # The end of the period that the controls cover is part of the design.
    values = values[values != CONTROLS["time"].max()]
    assert not np.isclose(saved[:, None], values, rtol=1e-9, atol=0).any()

    loaded = oj.load_design(path)
    assert repr(loaded) == repr(plan)
    assert [(x.kind, x.fields) for x in loaded.notes] == [(x.kind, x.fields) for x in plan.notes]
    again, first = (
        oj.power(x.scenario, method=method, confirm="covariate_range") for x in (loaded, plan)
    )
    assert (again.events, again.power) == pytest.approx((first.events, first.power), rel=0.01)
    loaded.save(tmp_path / "again.json")
    assert (
        json.loads((tmp_path / "again.json").read_text())["scenario"]["data"]
        == stored["scenario"]["data"]
    )


def test_a_few_rows_are_saved_as_their_mean_alone(tmp_path):
    oj.sequential(adjusted(), data=TRIAL[:3], **PLANNED).save(path := tmp_path / "plan.json")
    stored = json.loads(path.read_text())["scenario"]["data"]
    assert stored["means"][0][0] == pytest.approx(TRIAL["x"][:3].mean())
    assert len(stored["means"]) == 1 and not np.any(stored["covariance"])


def test_an_earlier_look_is_replaced_only_on_purpose(tmp_path):
    curve, path = oj.families.exponential.at(rate=0.7), tmp_path / "look.json"
    plan = oj.sequential(curve, **PLANNED)
    first = plan.look(curve, *until(0.7))
    for _ in range(2):
        first.save(path)
    other = plan.look(curve, *until(0.8))
    for result in (plan, other):
        with pytest.raises(oj.InputError, match="replace"):
            result.save(path)
    assert oj.load_design(path).history[0].statistic == first.statistic
    other.save(path, replace=True)
    assert oj.load_design(path).history[0].statistic == other.statistic


@pytest.mark.parametrize(
    ("version", "method"), [(1, "asymptotic"), (2, "asymptotic"), (3, "signed_root")]
)
def test_older_files_keep_their_test_when_they_are_saved_again(version, method, tmp_path):
    design = oj.load_design(SAMPLES / f"design-v{version}.json")
    design.save(path := tmp_path / "design.json")
    again = oj.load_design(path)
    assert (design.method, again.method) == (method, method)
    assert (repr(again), repr(again.history)) == (repr(design), repr(design.history))
