"""Readings that give a wrong cohort unless they are noticed."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import oslrjax as oj


def simulated(seed, scale=9, visits=None, n=300):
    random = np.random.default_rng(seed)
    death, limit = scale * random.weibull(1.1, n), random.uniform(6, 40, n)
    time = np.minimum(death, limit)
    return visits * np.ceil(time / visits) if visits else time, death <= limit


def corners(time, event, shift=0.0):
    steps = np.unique(time[event])
    heights = np.cumprod([1 - (event & (time == x)).sum() / (time >= x).sum() for x in steps])
    moved = np.repeat(steps + np.resize(shift, len(steps)), 2)
    return np.r_[0, moved, time.max() + 0.1], np.repeat(np.append(1, heights), 2)


def table(time, every, after=False):
    times = np.arange(0, time.max(), every)
    return {"risk_times": times, "at_risk": (time >= times[:, None] + 1e-9 * after).sum(axis=1)}


@given(
    st.integers(0, 50),
    st.sampled_from([[-0.03], [0.03], [-0.05, 0.04, -0.01], [-0.3]]),
    st.sampled_from([3, 6]),
    st.booleans(),
)
def test_steps_near_the_tables_times_give_the_true_events(seed, shift, every, total):
    time, event = simulated(seed, visits=3)
    points, events = corners(time, event, shift), int(event.sum())
    rows = oj.reconstruct(*points, **table(time, every), events=events if total else None)
    assert rows.event.sum() == pytest.approx(events, rel=0.03) and rows.max_error < 0.03


def test_a_table_that_counts_after_the_events_is_recognised():
    time, event = simulated(1)
    time = np.where(event, 3 * np.ceil(time / 3), time)
    rows = oj.reconstruct(
        *corners(time, event), **table(time, 3, after=True), events=int(event.sum())
    )
    assert rows.max_error < 0.03 and "just before" in " ".join(rows.notes)


@pytest.mark.parametrize(
    ("factor", "units"),
    [(12, "years and the curve in months"), (4.348, "months and the curve in weeks")],
)
def test_a_table_in_another_unit_is_named(factor, units):
    time, event = simulated(1, scale=20)
    own = table(time, 12)
    with pytest.raises(oj.InputError, match=f"table in {units}.*confirm='risk_table_unit'"):
        oj.reconstruct(
            *corners(time, event), at_risk=own["at_risk"], risk_times=own["risk_times"] / factor
        )
    with pytest.raises(oj.InputError, match="They would agree"):
        oj.reconstruct(
            *corners(time, event), at_risk=own["at_risk"], risk_times=own["risk_times"] * factor
        )
    short = {name: values[:2] for name, values in table(time, 6).items()}
    assert oj.reconstruct(*corners(time, event), **short).max_error < 0.02


@pytest.mark.parametrize("scale", [30, 600, 1500])
@pytest.mark.parametrize(("full", "word"), [(1, "proportion"), (100, "percent")])
def test_cumulative_incidence_is_refused_until_it_is_declared(scale, full, word):
    time, event = simulated(2, scale, n=2000)
    x, survival = corners(time, event)
    with pytest.raises(oj.InputError, match="incidence='percent'"):
        oj.reconstruct(x, full * (1 - survival), **table(time, 6))
    rows = oj.reconstruct(x, full * (1 - survival), incidence=word, **table(time, 6))
    assert rows.event.sum() == pytest.approx(event.sum(), rel=0.02, abs=1)


def test_a_miss_says_why_however_low_the_curve():
    time = np.linspace(0, 30, 301)
    too_few = {"risk_times": [0, 15, 30], "at_risk": [4000, 3990, 3980]}
    with pytest.raises(oj.InputError, match="needs 40 events, but the table loses only 10"):
        oj.reconstruct(time, 1 - time / 1500, **too_few)
    note = oj.reconstruct(time, 1 - time / 1500, **too_few, confirm="risk_table_events").notes[-1]
    assert (note.kind, note.fields["shortfall"]) == ("risk_table_events", 30)
    with pytest.raises(oj.InputError, match=r"starts at 0\.04"):
        oj.reconstruct(time, 0.04 - time / 1000, n=100)


def readings(time, event, at):
    steps, heights = corners(time, event)
    at = np.append(at[at < time.max()], time.max())
    return at, heights[np.searchsorted(steps, at, "right") - 1]


@pytest.mark.parametrize("count", [30, 60])
@pytest.mark.parametrize("even", [True, False])
def test_events_are_spread_between_readings_along_the_curve(count, even):
    time, event = simulated(3, n=1000)
    at = np.linspace(0, 40, count) if even else 40 * np.linspace(0, 1, count) ** 1.3
    given = table(time, 3) | {"events": int(event.sum())}
    with pytest.warns(oj.OslrWarning, match="spread between the points"):
        rows = oj.reconstruct(*readings(time, event, at), **given)
    assert (rows.at_risk_reproduced == rows.at_risk).all()
    ours, true = (oj.fit(oj.families.weibull, *x) for x in [(rows.time, rows.event), (time, event)])
    for name in ("shape", "scale"):
        assert abs(ours.params[name] - true.params[name]) < true.se[name]


@pytest.mark.parametrize("visits", [3, 1])
def test_a_table_of_steps_can_keep_its_times(visits):
    time, event = simulated(3, visits=visits)
    points, given = readings(time, event, np.unique(time[event])), table(time, 6)
    with pytest.warns(oj.OslrWarning, match="steps=True"):
        oj.reconstruct(*points, **given)
    rows = oj.reconstruct(*points, **given, steps=True)
    assert not (rows.time[rows.event == 1] % visits).any()


def test_readings_that_are_declared_need_no_warning():
    time, event = simulated(3)
    rows = oj.reconstruct(*readings(time, event, np.arange(40)), **table(time, 3), steps=False)
    assert rows.time[rows.event == 1].mean() == pytest.approx(time[event].mean(), rel=0.02)
