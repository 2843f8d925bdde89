"""The calibrated test without control rows, the warning, and the uncorrelated w."""

import math
import warnings

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats
from support import paper_test

import oslrjax as oj

F = oj.families
UNIT = F.exponential.at(rate=1)
# 45 patients with a 3-year survival of 0.72, as in OneArm2stage's first example.
SMALL = {"control": F.exponential.at(rate=-math.log(0.72) / 3), "accrual": 2.25, "follow_up": 3}


def calibrated(reference, time, event, **options):
    return oj.oslr_test(reference, time, event, method="calibrated", confirm="time_unit", **options)


@pytest.mark.parametrize("ratio", [0.4, 0.6, 1, 1.0001, 2])
@pytest.mark.parametrize("controls", [None, 15])
def test_uncensored_exponential_times_have_nearly_their_exact_p_value(controls, ratio):
    time = stats.expon.ppf((np.arange(12) + 0.5) / 12)
    time *= 12 / ratio / time.sum()
    reference, exact = UNIT, stats.gamma.sf(time.sum(), 12)
    if controls:
        reference = oj.published(F.exponential, {"rate": 1}, 1 / controls, cov_scale="log")
        exact = stats.f.sf(time.mean(), 24, 2 * controls)
    found = calibrated(reference, time, [1] * 12, alternative="less")
    assert found.statistic == pytest.approx(stats.norm.ppf(exact), abs=0.02)


@pytest.mark.parametrize("events", [0, 1, 2, 4, 10, 18])
def test_rare_events_have_nearly_the_mid_p_of_a_poisson_count(events):
    found = calibrated(UNIT, [0.001] * 10_000, np.arange(10_000) < events, alternative="less")
    exact = stats.poisson.cdf(events, 10) - stats.poisson.pmf(events, 10) / 2
    assert stats.poisson.cdf(events - 1, 10) < found.pvalue < stats.poisson.cdf(events, 10)
    # r* is not the mid-p. Far in the tail, at one or two events, their scores differ by up to 0.08.
    if events not in (1, 2):
        assert found.statistic == pytest.approx(stats.norm.ppf(exact), abs=0.04)


@given(st.integers(0, 30), st.floats(0.05, 3), st.sampled_from([3, 20, 500]))
def test_the_interval_agrees_with_the_test_and_more_events_raise_z(events, scale, worth):
    reference = oj.published(F.exponential, {"rate": scale}, 1 / worth, cov_scale="log")
    time = np.linspace(0.1, 1, 31)
    found, more = (calibrated(reference, time, np.arange(31) < k) for k in (events, events + 1))
    assert found.statistic < more.statistic
    high = found.confidence_interval().high
    if 1e-3 < high < 1e3:
        again = calibrated(reference, time, np.arange(31) < events, null_ratio=high)
        assert again.pvalue == pytest.approx(0.05)


def test_every_reference_can_be_calibrated(tmp_path):
    control, trial = UNIT.sample(300, seed=1), 1.5 * UNIT.sample(40, seed=2)
    control, trial = ((x.clip(max=1), x < 1) for x in (control, trial))
    fit = oj.fit(F.weibull, *control)
    fit.save(tmp_path / "fit.json")
    weighted = oj.fit(F.weibull, *control, sampling_weights=np.ones(300))
    for reference in (oj.load(tmp_path / "fit.json"), weighted, oj.nelson_aalen(*control)):
        found = calibrated(reference, *trial)
        assert found.statistic == pytest.approx(calibrated(fit, *trial).statistic, abs=0.08)
        assert "from counts" in repr(found)
    assert "no control rows" in calibrated(UNIT, *trial).notes[0]


@pytest.mark.optimised
@pytest.mark.parametrize("n_control", [None, pytest.param(50, marks=pytest.mark.thorough)])
def test_the_level_holds_with_few_events(n_control):
    own = {"saved": {"method": "calibrated", "reference": "saved"}, "named": "calibrated"}
    runs = oj.simulate(
        oj.Scenario(n_trial=28, n_control=n_control, **SMALL), runs=50_000, procedures=own
    )
    for side in ("less", "greater"):
        assert runs.rates(alternative=side)["rate"].between(0.019, 0.029).all()


@pytest.mark.parametrize(
    ("n", "options", "said"),
    [
        (45, {"alternative": "less"}, "a lower hazard in about 3.1%"),
        (45, {"w": 0, "alternative": "greater"}, "a higher hazard"),
        (45, {"alternative": "greater"}, None),
        (45, {"w": 0.21, "alternative": "less"}, None),
        (45, {"method": "calibrated"}, None),
        (450, {}, None),
    ],
)
def test_the_papers_test_warns_where_it_is_liberal(n, options, said):
    # In simulation this trial of 45 has a level of 3.1%.
    time = SMALL["control"].quantile((np.arange(n) + 0.5) / n)
    limit = 3 + 2.25 * (np.arange(n) * 0.618 % 1)
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        paper_test(SMALL["control"], np.minimum(time, limit), time < limit, **options)
    assert [said in str(own.message) for own in seen] == [True] * bool(said)


def test_the_uncorrelated_w_is_the_mean_cumulative_hazard_of_an_event():
    rate = -math.log(0.72) / 3

    def moment(power):
        def among_events(t):
            return (rate * t) ** power * rate * math.exp(-rate * t) * min(1, (5.25 - t) / 2.25)

        return integrate.quad(among_events, 0, 5.25)[0]

    options = {
        "n_trial": 45,
        "accrual": 2.25,
        "follow_up": 3,
        "alpha": 0.025,
        "alternative": "less",
    }
    design = oj.power(SMALL["control"], hazard_ratio=0.6, w="uncorrelated", **options)
    assert design.w == round(moment(1) / moment(0), 2) == 0.21
    assert design.simulate(runs=40_000)["level"][0] == pytest.approx(0.022, abs=0.002)
    of_paper = oj.power(SMALL["control"], w=0.5, **options)
    assert "type I error rate is about 0.031" in " ".join(of_paper.notes)
    with pytest.raises(oj.InputError, match="'uncorrelated'"):
        oj.power(SMALL["control"], w="best", **options)
