import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pandas.testing import assert_frame_equal

import oslrjax as oj


def simulated(n, shift, seed):
    random = np.random.default_rng(seed)
    x = random.normal(shift, size=n)
    frame = pd.DataFrame({"size": np.exp(x), "age": np.round(60 + 5 * (x + random.normal(size=n)))})
    frame["stage"] = pd.cut(x + random.normal(size=n), [-9, -0.5, 1, 9], labels=["c", "a", "b"])
    frame["sex"] = random.choice(["f", "m"], n)
    frame["seen"] = pd.Timestamp("2020-01-01", tz="Asia/Tokyo") + pd.to_timedelta(np.arange(n), "D")
    death = random.exponential(np.exp(-0.7 * x))
    frame = frame.assign(time=death.clip(max=1.5), event=death < 1.5, age=frame.age.astype("Int64"))
    return frame.set_axis([f"p{k}" for k in range(n)][::-1])


def with_gaps(frame, columns, seed=0):
    """More often after censoring."""
    random, frame = np.random.default_rng(seed), frame.copy()
    for name in columns:
        frame[name] = frame[name].mask(random.random(len(frame)) < np.where(frame.event, 0.1, 0.5))
    return frame


CONTROLS, TRIAL = simulated(150, 0, 1), simulated(60, 0.5, 2)
COLUMNS = ["size", "age", "stage", "sex", "seen"]
FORMULAS = [
    "log(size) + age + stage + sex + seen",
    "ns(age, 2) * sex + factor(stage) + I(size / age) + I(seen > '2020-02-01')",
]


@settings(max_examples=5)
@given(st.sets(st.sampled_from(COLUMNS)), st.sampled_from(FORMULAS), st.integers(0, 9))
def test_only_the_gaps_change_and_they_get_the_cohorts_own_values(columns, formula, seed):
    given = with_gaps(CONTROLS, sorted(columns), seed), with_gaps(TRIAL, sorted(columns)[:2], seed)
    sets = oj.impute(formula, controls=given[0], trial=given[1], m=2, seed=seed)
    for side, done, own, whole in zip(
        ("controls", "trial"), sets[1], given, sets.complete_cases, strict=True
    ):
        assert not done.isna().any(axis=None)
        assert_frame_equal(done.mask(own.isna()), own, check_dtype=False)
        assert done.dtypes.astype(str).tolist() == own.dtypes.astype(str).tolist()
        assert all(done[name].isin(own[name].dropna()).all() for name in COLUMNS)
        assert {name: x[side] for name, x in sets.missing.items()} == own[
            COLUMNS
        ].isna().sum().to_dict()
        assert_frame_equal(whole, own.dropna())


def test_a_seed_keeps_its_sets_whatever_holds_the_data(tmp_path):
    controls, trial = (
        with_gaps(x.drop(columns="seen"), ["size", "sex"]) for x in (CONTROLS, TRIAL)
    )

    def drawn(controls, trial, m=2, seed=1):
        done = oj.impute("log(size) + sex", controls=controls, trial=trial, m=m, seed=seed)[1][0]
        return done.rename(columns=str.lower)[["size", "sex"]].to_numpy().tolist()

    controls.rename(columns=str.upper).to_csv(tmp_path / "a.csv", index=False)
    first = drawn(controls, trial)
    assert first == drawn(controls.to_dict("list"), pl.from_pandas(trial), m=3)
    assert (
        first == drawn(oj.read_cohort(tmp_path / "a.csv"), trial) != drawn(controls, trial, seed=2)
    )


def test_the_outcome_and_the_cohort_are_in_the_model():
    whole = simulated(4000, 0, 3), simulated(2000, 1, 4)
    given = [with_gaps(x, ["size", "stage"]) for x in whole]
    sets = oj.impute("log(size) + stage", controls=given[0], trial=given[1], m=3, seed=1)
    for side, truth in enumerate(whole):
        done = pd.concat([pair[side] for pair in sets])
        for own in (lambda x: np.log(x["size"]), lambda x: x.stage == "b"):
            ours, right = (own(x).groupby(x.event.to_numpy()).mean() for x in (done, truth))
            assert ours.tolist() == pytest.approx(right.tolist(), abs=0.07)


@pytest.mark.parametrize("values", [np.random.default_rng(0).normal(size=40), [0, 1] * 20])
def test_each_set_draws_its_own_parameters(values):
    """The mean of many imputed values varies as that of the 40 observed ones would."""
    trial = {"time": 1, "event": 1, "x": np.append(values, np.full(60, np.nan))}
    means = [
        own.x[40:].mean() for _, own in oj.impute("x", controls=None, trial=trial, m=100, seed=1)
    ]
    assert np.std(means) == pytest.approx(np.std(values) * np.sqrt(1 / 40 + 1 / 60), rel=0.2)


@pytest.mark.filterwarnings("ignore:Trial patients lie outside")
def test_pooling_refits_and_shows_the_complete_cases():
    def test(controls, trial):
        weights = oj.balance("age + stage", trial=trial, controls=controls, weights="propensity")
        fit = oj.fit(
            oj.families.exponential, controls.time, controls.event, sampling_weights=weights
        )
        return oj.oslr_test(fit, trial.time, trial.event, method="signed_root")

    controls = with_gaps(CONTROLS, ["age"])
    pooled = oj.impute("age + stage", controls=controls, trial=TRIAL, m=3, seed=1).pool(test)
    assert len({own.expected for own in pooled.results}) == 3
    assert pooled.complete_case.pvalue == test(controls.dropna(), TRIAL).pvalue
    assert f"age ({controls.age.isna().sum()} in the controls)" in repr(pooled)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (
            {"controls": with_gaps(CONTROLS, ["time"])},
            "In the controls: time is missing.*never imputed",
        ),
        ({"trial": TRIAL.assign(age=None)}, "every patient of the trial"),
        ({"formula": "age + time"}, "'time' is the outcome"),
        ({"formula": "1"}, "no covariate"),
        ({"event": "status"}, "event= must name"),
        ({"entry": "start"}, "Neither cohort"),
        ({"m": 1}, "m must be"),
        ({"trial": TRIAL.assign(age="old")}, "text in one cohort"),
        ({"controls": None, "trial": TRIAL.assign(age=TRIAL.age[:8])}, "too few to impute"),
    ],
)
def test_refusals(change, message):
    with pytest.raises(oj.InputError, match=message):
        oj.impute(**{"formula": "age", "controls": CONTROLS, "trial": TRIAL, "seed": 1} | change)
