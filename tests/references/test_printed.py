"""References from what papers print."""

import json
import math

import numpy as np
import pandas as pd
import pytest
from external import CONTROLS, TRIAL, adjusted, columns, expected, table
from hypothesis import given
from hypothesis import strategies as st
from support import ROOT, paper_test

import oslrjax as oj

F, Z = oj.families, 1.959964
TIME, EVENT = np.array([2.0, 5, 9, 14, 20, 24]), [1, 0, 1, 1, 0, 0]
YEARLY = {
    "time": [12, 24],
    "survival": [70, 45],
    "lower": [61, 35],
    "upper": [78, 55],
    "steps": False,
}


def worth(reference):
    result = oj.oslr_test(reference, TIME, EVENT, confirm="time_unit")
    return result.expected**2 / (result.n * result.v2)


def kaplan_meier(rows):
    """The steps, the curve and Greenwood's standard error of Λ."""
    steps, events = np.unique(rows["time"][rows["event"] == 1], return_counts=True)
    at_risk = (rows["time"].to_numpy() >= steps[:, None]).sum(axis=1)
    return (
        steps,
        np.cumprod(1 - events / at_risk),
        np.cumsum(events / at_risk / (at_risk - events)) ** 0.5,
    )


@given(st.floats(5, 40), st.integers(5, 500), st.sampled_from([1, 0.7, 2]))
def test_a_median_with_its_events(median, events, shape):
    reference = oj.published_summary(median=median, events=events, shape=shape)
    result = oj.oslr_test(reference, TIME, EVENT, confirm="time_unit")
    assert result.expected == pytest.approx(math.log(2) * np.sum((TIME / median) ** shape))
    # Greenwood's variance of log Λ at the median of as many patients as there were events.
    assert worth(reference) == pytest.approx(events * math.log(2) ** 2)
    assert "Assumed: the controls have" in result.notes[0] and "conservative" in result.notes[1]


def test_an_interval_comes_back_as_given_and_the_largest_error_counts():
    median = oj.published_summary(median=12, interval=(9, 16), shape=1.5, level=0.9)
    assert median.predict("quantile", 0.5, level=0.9).iloc[0, [1, 3, 4]].tolist() == pytest.approx(
        [12, 9, 16]
    )
    rate = oj.published_summary(milestone=24, survival=0.6, interval=(0.6**1.25, 0.6**0.8))
    assert rate.predict("survival", 24).iloc[0, 3:].tolist() == pytest.approx([0.6**1.25, 0.6**0.8])
    unreached = oj.published_summary(median=12, interval=(9, math.inf), events=1000, shape=1)
    assert worth(unreached) == pytest.approx((Z / math.log(4 / 3)) ** 2)
    binomial = oj.published_summary(milestone=24, survival=0.6, n=100, events=70)
    assert binomial.predict("survival", 24)["se"][0] == pytest.approx(math.sqrt(0.6 * 0.4 / 100))


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"median": 12}, "error of this figure is unknown"),
        ({"median": 12, "milestone": 6, "survival": 0.7, "n": 50}, "Give a median, or"),
        ({"milestone": 6, "survival": 70, "n": 50}, "a proportion"),
        ({"milestone": 6, "survival": 0.7, "interval": (61, 78)}, "in its unit"),
        ({"median": 12, "interval": (13, 15)}, "around 12"),
        ({"median": 12, "interval": 3}, "a lower and an upper"),
        ({"median": 12, "events": 60, "n": 50}, "events must be"),
    ],
)
def test_a_summary_that_cannot_be_used(given, message):
    with pytest.raises(oj.InputError, match=message):
        oj.published_summary(**given)


def test_a_curve_with_limits_matches_r():
    arms, right = table("gbsg"), expected("summary_only").set_index("method")
    controls, trial = (arms[arms["hormon"] == k] for k in (0, 1))
    time, survival, se = kaplan_meier(controls)
    limits = {
        "lower": survival * np.exp(-Z * se),
        "upper": np.minimum(survival * np.exp(Z * se), 1),
    }
    years = 365 * np.arange(1, 6)
    yearly = {k: x[np.searchsorted(time, years, "right") - 1] for k, x in limits.items()}
    references = {
        "Nelson-Aalen from rows": oj.nelson_aalen(*columns(controls)),
        "KM + Greenwood at all steps": oj.published_curve(time, survival, **limits),
        "KM + yearly confidence limits": oj.published_curve(
            time, survival, limits_at=years, **yearly
        ),
    }
    for name, reference in references.items():
        found = paper_test(reference, *columns(trial), t_max=1825)
        own = found.observed, found.expected, found.n * found.v2, found.statistic
        assert own == pytest.approx(tuple(right.loc[name]), rel=2e-4)
    # The rule of thumb, which we do not offer, as it gives 70% of the true V2.
    known = paper_test(reference, *columns(trial), t_max=1825, correct=False).statistic
    assert known / math.sqrt(1 + len(trial) / len(controls)) == pytest.approx(right.iloc[3, 3])


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("scale", "limit"),
    [
        ("log survival", lambda s, x: s * np.exp(x)),
        ("log(−log survival)", lambda s, x: s ** np.exp(x / np.log(s))),
        ("in survival", lambda s, x: s * (1 + x)),
    ],
)
def test_each_scale_of_limits_gives_the_double_sum(scale, limit):
    time, survival, se = (x[:90] for x in kaplan_meier(CONTROLS))
    lower, upper = (100 * limit(survival, side * Z * se).clip(0, 1) for side in (-1, 1))
    reference = oj.published_curve(time, 100 * survival, lower=lower, upper=upper)
    found = oj.oslr_test(reference, *columns(TRIAL), t_max=time[-1])
    place = np.searchsorted(time, TRIAL["time"].to_numpy(), "right")
    cumulative, v = (np.append(0, x)[place] for x in (-np.log(survival), se**2))
    assert found.expected == pytest.approx(cumulative.sum())
    assert found.n * found.v2 == pytest.approx(np.minimum.outer(v, v).sum(), rel=5e-4)
    assert scale in " ".join(found.notes)


@pytest.mark.thorough
def test_a_curve_ends_with_its_points_and_survives_saving(tmp_path):
    reference = oj.published_curve(**YEARLY)
    reference.save(tmp_path / "curve.json")
    assert json.loads((tmp_path / "curve.json").read_text())["version"] == 6
    for path in (tmp_path / "curve.json", ROOT / "tests" / "samples" / "fit-v3-curve.json"):
        loaded = oj.load(path)
        assert worth(loaded) == pytest.approx(worth(reference)) and "Published curve" in repr(
            loaded
        )
        with pytest.raises(oj.InputError, match="set t_max=24"):
            paper_test(loaded, 2 * TIME, EVENT)
        planned = {"hazard_ratio": 0.5, "accrual": 18, "follow_up": 12}
        with pytest.raises(oj.InputError, match="set max_follow_up=24"):
            oj.sample_size(loaded, w=0.5, **planned)
        by_default, cut = (oj.sample_size(loaded, max_follow_up=x, **planned) for x in (None, 24))
        assert by_default.n_trial == cut.n_trial


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"steps": None}, "how they are joined"),
        ({"lower": [0.61, 0.35], "upper": [0.78, 0.55]}, "in the curve's unit"),
        ({"lower": [78, 55], "upper": [61, 35]}, "do not enclose"),
        ({"lower": [61]}, "limits_at"),
        ({"lower": [np.nan] * 2, "upper": [np.nan] * 2}, "No limit differs"),
        ({"survival": [30, 55]}, "cumulative incidence"),
    ],
)
def test_a_curve_that_cannot_be_used(change, message):
    with pytest.raises(oj.InputError, match=message):
        oj.published_curve(**YEARLY | change)


@pytest.mark.optimised
@pytest.mark.thorough
@pytest.mark.parametrize("kind", ["median", "rates", "steps"])
def test_designs_from_print_have_their_simulated_power(kind):
    time, survival, se = (x[:90] for x in kaplan_meier(CONTROLS))
    limits = {"lower": survival * np.exp(-Z * se), "upper": (survival * np.exp(Z * se)).clip(0, 1)}
    reference = {
        "median": oj.published_summary(median=12, interval=(9.6, 15)),
        "rates": oj.published_curve(**YEARLY),
        "steps": oj.published_curve(time * 24 / time[-1], survival, **limits),
    }[kind]
    design = oj.sample_size(reference, hazard_ratio=0.5, accrual=11, follow_up=12)
    found = design.simulate(runs=6000).iloc[0]
    assert (found["power"], found["level"]) == pytest.approx((0.8, 0.05), abs=0.02)
    assert found["failed"] == 0


def test_a_regression_model_gives_the_test_of_its_fit(tmp_path):
    fit, model = (
        adjusted(),
        {"covariates": {"ph": "x + sex"}, "data": TRIAL, "cov_scale": "natural"},
    )
    backwards = dict(reversed(fit.params.items()))
    oj.published(F.weibull, backwards, fit.cov[::-1, ::-1], **model).save(tmp_path / "model.json")
    own, right = (
        oj.oslr_test(x, *columns(TRIAL), data=TRIAL)
        for x in (oj.load(tmp_path / "model.json"), fit)
    )
    assert (own.expected, own.v2) == pytest.approx((right.expected, right.v2))
    assert "coded as the paper" in own.notes[0]
    for change, message in [
        ({"covariates": {"ph": "center(x) + sex"}}, "paper's controls"),
        ({"covariates": {"ph": "x + C(sex, levels=['m', 'f'])"}}, "have the coefficients"),
        ({"data": None}, "together with data="),
    ]:
        with pytest.raises(oj.InputError, match=message):
            oj.published(F.weibull, fit.params, fit.cov, **model | change)


def test_a_matched_population_matches_survdiff():
    rows, right = table("population"), expected("population")
    weibull = F.weibull.at(shape=1.1, scale=5000)
    cases = [(oj.population(rows["pop_cumhaz"]), None), (weibull, None), (weibull, "fh(1,0)")]
    for (reference, weight), (_, case) in zip(cases, right.iterrows(), strict=True):
        found = oj.oslr_test(reference, *columns(rows), w=0, weight=weight)
        assert found.statistic**2 == pytest.approx(case["chisq"], rel=1e-6)
        assert weight or (found.observed, found.expected) == pytest.approx((case["O"], case["E"]))


def test_a_population_refuses_what_needs_a_curve():
    reference = oj.population(pd.Series(TIME / 20))
    assert oj.oslr_test(reference, TIME, EVENT).expected == pytest.approx(3.7)
    for attempt in (
        lambda: oj.oslr_test(reference, TIME, EVENT, t_max=10),
        lambda: oj.oslr_test(reference, TIME[1:], EVENT[1:]),
        lambda: oj.sample_size(reference, hazard_ratio=0.5, accrual=1, follow_up=1),
        lambda: reference.survival(1),
        lambda: oj.population([0.1, -1]),
    ):
        with pytest.raises(oj.InputError):
            attempt()
