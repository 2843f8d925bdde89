"""Imputed values follow the analysis model, and each cohort's own distribution."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import oslrjax as oj


def followed(random, log_hazard, **columns):
    death, end = random.exponential(np.exp(-log_hazard)), random.uniform(0.5, 2, len(log_hazard))
    return pd.DataFrame({"time": np.minimum(death, end), "event": death <= end, **columns})


def hidden(random, frame, name="x", chance=0.5):
    return frame.assign(**{name: frame[name].mask(random.random(len(frame)) < chance)})


def alone(formula, frame, **options):
    """Two completed sets of one cohort, one below the other."""
    sets = oj.impute(formula, controls=None, trial=frame, m=2, seed=1, **options)
    return pd.concat([trial for _, trial in sets])


def exponential_coefficients(frame, *columns):
    x, theta = np.column_stack([np.ones(len(frame)), *columns]), np.zeros(len(columns) + 1)
    for _ in range(30):
        expected = frame.time.to_numpy() * np.exp(x @ theta)
        step = np.linalg.solve(x.T * expected @ x, (frame.event.to_numpy() - expected) @ x)
        theta += step / max(1, abs(step).max())
    return theta[1:]


def test_a_binary_value_has_the_chance_that_bayes_rule_gives():
    random = np.random.default_rng(1)
    z = random.normal(size=4000)
    x = 1.0 * (random.random(4000) < expit(z - 0.5))
    frame = followed(random, 1.2 * x - 0.5, x=x, z=z)
    frame = hidden(random, frame, chance=np.where(frame.event, 0.2, 0.6))
    imputed = alone("x + z", frame).loc[frame.x.isna()]
    log_odds = imputed.z - 0.5 + 1.2 * imputed.event - imputed.time * (np.exp(0.7) - np.exp(-0.5))
    means = (
        imputed.assign(chance=expit(log_odds)).groupby(pd.qcut(log_odds, 4), observed=True).mean()
    )
    assert means.x.tolist() == pytest.approx(means.chance.tolist(), abs=0.05)


def test_a_curve_and_an_interaction_hold_among_the_imputed_values():
    random = np.random.default_rng(2)
    x, z = random.normal(size=(2, 3000))
    frame = hidden(random, followed(random, 0.4 * x**2 + 0.5 * x * z - 0.5, x=x, z=z))
    imputed = alone("I(x**2) + x * z", frame).loc[frame.x.isna()]
    coefficients = exponential_coefficients(imputed, imputed.x**2, imputed.x * imputed.z)
    assert coefficients == pytest.approx([0.4, 0.5], abs=0.06)


def test_a_curve_that_is_not_in_the_formula_holds_too():
    """As it must for a covariate that is there only for weights."""
    random = np.random.default_rng(3)
    x = random.normal(size=3000)
    frame = hidden(random, followed(random, 0.4 * x**2 - 0.5, x=x))
    imputed = alone("x", frame).loc[frame.x.isna()]
    assert exponential_coefficients(imputed, imputed.x**2) == pytest.approx([0.4], abs=0.06)


def test_a_narrow_trial_keeps_its_range_and_its_spread():
    random = np.random.default_rng(4)
    values = random.normal(size=1000), random.uniform(-1, 1, 1000)
    controls, trial = (hidden(random, followed(random, 0.3 * x**2, x=x)) for x in values)
    completed = oj.impute("x + I(x**2)", controls=controls, trial=trial, m=2, seed=1)[0]
    assert completed[1].x.abs().max() < 1
    assert [frame.x.std() for frame in completed] == pytest.approx([1, 3**-0.5], rel=0.07)


def test_late_entrants_have_the_covariates_of_survivors():
    random = np.random.default_rng(5)
    x, entry = random.normal(size=6000), random.choice([0.0, 1.0], 6000)
    death = random.exponential(np.exp(-x))
    frame = pd.DataFrame({"time": death.clip(max=2), "event": death < 2, "x": x, "entry": entry})
    frame = frame[death > entry]
    imputed = alone("x", gaps := hidden(random, frame), entry="entry").loc[gaps.x.isna()]
    truth = frame.groupby("entry").x.mean()
    assert truth[0] - truth[1] > 0.5
    assert imputed.groupby("entry").x.mean().tolist() == pytest.approx(truth.tolist(), abs=0.1)


def test_the_time_of_a_loss_to_follow_up_tells_of_the_value():
    random = np.random.default_rng(6)
    x = random.normal(size=2000)
    death, lost = random.exponential(size=2000), random.exponential(np.exp(-0.8 * x))
    frame = pd.DataFrame({"time": np.minimum(death, lost), "event": death < lost, "x": x})
    imputed = alone("x", gaps := hidden(random, frame)).loc[gaps.x.isna()]
    losses = imputed.assign(event=~imputed.event)
    assert exponential_coefficients(losses, losses.x) == pytest.approx([0.8], abs=0.1)


@pytest.mark.parametrize("formula", ["log(x - z)", "sqrt(x - z):z", "bs(log(x - z), df=3)"])
def test_values_stay_where_a_function_of_several_columns_is_defined(formula):
    random = np.random.default_rng(7)
    z = random.uniform(0, 3, 150)
    frame = followed(random, 0 * z, x=z + random.uniform(0.1, 2, 150), z=z)
    frame = hidden(random, hidden(random, frame, "x", 0.2 * (z < 2.5)), "z", 0.2)
    completed = alone(formula, frame)
    assert (completed.x > completed.z).all()
    with pytest.raises(oj.InputError, match="not defined with any value"):
        alone(formula, frame.assign(z=frame.z.where(frame.x.notna(), 10)))


def test_each_study_keeps_its_mean_and_one_without_values_takes_the_others():
    random = np.random.default_rng(8)
    study = np.arange(900) % 3
    x = random.normal(np.array([-1.0, 1.0, 0.0])[study])
    controls = hidden(random, followed(random, 0.3 * x, x=x, site=study), chance=0.3 + (study == 2))
    trial = followed(random, np.zeros(50), x=random.normal(size=50))
    sets = oj.impute("x", controls=controls, trial=trial, study="site", m=2, seed=1)
    means = sets[0][0].loc[controls.x.isna()].groupby("site").x.mean()
    assert means[:2].tolist() == pytest.approx([-1, 1], abs=0.35) and abs(means[2]) < 0.7
    assert [note.kind for note in sets.notes] == ["study_without_values"]


@pytest.mark.parametrize(
    "change",
    [
        {"event": False},
        {"time": 1.0},
        {"time": [0.0] * 10 + [1.0, 2.0, 3.0] * 10},
        {"x": [np.nan] * 10 + [5.0] * 30},
        {"z": np.arange(40.0) ** 4},
    ],
)
def test_degenerate_cohorts_are_completed(change):
    random = np.random.default_rng(9)
    x, z = random.normal(size=(2, 40))
    frame = hidden(random, followed(random, 3 * x, x=x, z=x + 0.01 * z), chance=0.3)
    sets = oj.impute("x + z", controls=frame, trial=frame.assign(**change), m=2, seed=1)
    assert sets[1][1].x.isin(frame.assign(**change).x.dropna()).all()


@pytest.mark.parametrize(
    "formula", ["x * sex", "x + factor(stage, levels=[1, 2, 3])", "x + factor(stage > 2):x"]
)
def test_a_trial_may_lack_levels_that_a_saved_fit_has(formula):
    random = np.random.default_rng(11)
    frame = followed(random, np.zeros(40), x=random.normal(size=40), sex="f", stage=[1, 2] * 20)
    frame = hidden(random, hidden(random, frame, "sex", 0.2), chance=0.2)
    assert alone(formula, frame).x.notna().all()


def test_a_bad_value_is_named_in_its_own_row_and_is_not_imputed():
    random = np.random.default_rng(10)
    frame = followed(random, np.zeros(200), x=random.integers(1, 30, 200).astype(float))
    frame.loc[20:120, "x"] = np.nan
    with pytest.raises(oj.InputError, match=r"not finite in row 151 \(\S+\)\."):
        alone("log(x)", frame.assign(x=frame.x.mask(frame.index == 150, 0)))
    with pytest.raises(oj.InputError, match=r"in 1 of 200 rows.*confirm='covariate_code'"):
        alone("x", frame.assign(x=frame.x.mask(frame.index == 150, 9999)))
