"""The two digitised arms distributed with R's IPDfromKM, and the figures reported for them."""

import numpy as np
import pandas as pd
import pytest
from lifelines import CoxPHFitter, KaplanMeierFitter
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal
from support import shared_table

from oslrjax._reconstruction import reconstruct
from oslrjax._util.errors import InputError


def points(arm):
    return shared_table(f"data/digitised/{arm}.csv")


def rebuilt(arm, **options):
    table = shared_table("data/digitised/at_risk.csv")
    counts = {"risk_times": table.trisk, "at_risk": table[f"nrisk_{arm}"]}
    return reconstruct(points(arm).V1, points(arm).V2, **counts | options)


@pytest.mark.parametrize("arm", ["radio", "radioplus"])
def test_numbers_at_risk_and_error(arm):
    rows, table = rebuilt(arm), shared_table("data/digitised/at_risk.csv")
    counted = [(rows.time >= time).sum() for time in table.trisk]
    assert counted == table[f"nrisk_{arm}"].tolist() == rows.at_risk_reproduced.tolist()
    assert rows.rmse <= 0.005
    # The same target against every raw point, even those partway up a step.
    curve = KaplanMeierFitter().fit(rows.time, rows.event)
    fitted = curve.survival_function_at_times(points(arm).V1.clip(0)).to_numpy()
    assert np.sqrt(np.mean((fitted - points(arm).V2 / 100) ** 2)) <= 0.005
    assert rows.time.min() > 0.1


def test_events_median_and_hazard_ratio():
    arms = rebuilt("radio"), rebuilt("radioplus")
    assert arms[0].event.sum() == pytest.approx(134, abs=3)
    median = KaplanMeierFitter().fit(arms[0].time, arms[0].event).median_survival_time_
    assert median == pytest.approx(14.8, abs=0.1)
    both = pd.concat(
        pd.DataFrame({"time": rows.time, "event": rows.event, "arm": arm})
        for arm, rows in enumerate(arms)
    )
    fit = CoxPHFitter().fit(both.reset_index(drop=True), "time", "event")
    found = [fit.hazard_ratios_["arm"], *np.exp(fit.confidence_intervals_.loc["arm"])]
    assert_allclose(found, [0.68, 0.52, 0.89], atol=0.04)


@pytest.mark.parametrize("events", [126, 130, 134, 140])
def test_a_total_of_events_is_met_exactly(events):
    rows = rebuilt("radio", events=events)
    assert rows.event.sum() == events
    assert_array_equal(rows.at_risk_reproduced, rows.at_risk)
    assert rows.rmse < 0.01


def test_the_other_arms_counts_are_refused():
    with pytest.raises(InputError, match="143 at risk at time 10"):
        rebuilt("radio", at_risk=[211, 143, 101, 66, 35, 9])
    with pytest.raises(InputError, match="events is 110"):
        rebuilt("radio", events=110)


def test_the_plot_shows_the_raw_points_and_the_estimate():
    rows, ax = rebuilt("radio"), Figure().subplots()
    assert rows.plot(ax) is ax
    given, drawn = ax.lines
    assert_allclose(given.get_xydata(), points("radio") / [1, 100])
    curve = KaplanMeierFitter().fit(rows.time, rows.event)
    assert_allclose(drawn.get_ydata(), curve.survival_function_at_times(drawn.get_xdata()))
    assert drawn.get_drawstyle() == "steps-post"
