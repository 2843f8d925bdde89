import dataclasses

import numpy as np
import pytest
from external import TRIAL, adjusted
from replicates import CURVE, drawn, scenario
from scipy import stats

import oslrjax as oj
from oslrjax._models.curve import reference_of
from oslrjax._models.sampler import event_times, make_sampler
from oslrjax._runtime import in_float64, to_numpy
from oslrjax._simulation import PatientMix, make_job
from oslrjax._simulation.drawing import draw_uniforms, splitmix

RUNS = 4000


def assert_follows(cohort, event_survival, censoring_survival):
    """The observed time has survival S·G, and the events are the share that S and G imply."""
    time, event = (column.ravel() for column in cohort)
    grid = np.linspace(0, 6, 6001)[1:] - 5e-4
    surviving = 1 - np.searchsorted(np.sort(time), grid) / time.size
    assert (
        np.abs(surviving - event_survival(grid) * censoring_survival(grid)).max()
        < 2 / time.size**0.5
    )
    steps = event_survival(grid - 5e-4) - event_survival(grid + 5e-4)
    assert event.mean() == pytest.approx(steps @ censoring_survival(grid), abs=2 / time.size**0.5)


def uniform_accrual(t):
    return np.clip((5 - t) / 2, 0, 1)


def test_splitmix_gives_its_published_sequence():
    # The reference implementation's first outputs for the seed 1234567.
    expected = [6457827717110365317, 3203168211198807973, 9817491932198370423]
    assert splitmix(np.uint64(1234567), np.arange(3, dtype=np.uint64)).tolist() == expected


def test_streams_and_replicates_are_uniform_and_uncorrelated():
    seeds = splitmix(np.uint64(1), np.arange(2, dtype=np.uint64))
    draws = np.array([draw_uniforms(seed, stream, 100_000) for seed in seeds for stream in (0, 1)])
    assert stats.kstest(draws.ravel(), "uniform").pvalue > 0.001
    assert np.abs(np.corrcoef(draws) - np.eye(4)).max() < 4 / np.sqrt(100_000)


@pytest.mark.parametrize("shape", [0.3, 1, 8])
def test_the_table_inverts_a_curve_almost_exactly(shape):
    sampler = make_sampler(reference_of(oj.families.weibull.at(shape=shape, scale=2)), horizon=3)
    cumulative = np.geomspace(1e-15, 1.5**shape, 5000)
    assert sampler.edges is None
    assert event_times(sampler, cumulative) == pytest.approx(
        2 * cumulative ** (1 / shape), rel=1e-7
    )


@pytest.mark.parametrize(
    ("curve", "inverse"),
    [
        (oj.families.gompertz.at(shape=-4, rate=3), lambda x: np.log1p(-x / 0.75) / -4),
        (
            oj.families.piecewise_exponential([1, 2]).at(rates=[0.1, 0.001, 1]),
            lambda x: np.interp(x, [0, 0.1, 0.101, 1.101], [0, 1, 2, 3]),
        ),
    ],
    ids=["plateau", "kinks"],
)
def test_fitted_cells_invert_what_the_table_cannot(curve, inverse):
    sampler = make_sampler(reference_of(curve), horizon=3)
    cumulative = np.append(np.geomspace(1e-15, 0.1, 500), np.linspace(0.1, 0.7499, 5000))
    assert sampler.edges is not None and event_times(sampler, np.array([50.0])) > 3
    assert event_times(sampler, cumulative) == pytest.approx(inverse(cumulative), rel=1e-8, abs=0)


@pytest.mark.parametrize(
    ("changes", "survival"),
    [
        ({"hazard_ratio": 0.6}, lambda t: 0.5 ** (0.6 * t)),
        ({"hazard_ratio": [(0, 1), (0.5, 0.4)]}, lambda t: 0.5 ** np.minimum(t, 0.3 + 0.4 * t)),
        (
            {"hazard_ratio": [(0, 0.2), (1, 1.5)]},
            lambda t: 0.5 ** np.maximum(0.2 * t, 1.5 * t - 1.3),
        ),
        ({"trial": oj.families.weibull.at(shape=2, scale=3)}, stats.weibull_min(2, scale=3).sf),
        # A plateau, which the table cannot follow.
        (
            {"trial": oj.families.gompertz.at(shape=-4, rate=3)},
            lambda t: np.exp(0.75 * np.expm1(-4 * t)),
        ),
    ],
)
def test_trial_arms_follow_their_curves(changes, survival):
    controls, trials = drawn(scenario(**changes), RUNS)
    assert_follows(controls, lambda t: 0.5**t, uniform_accrual)
    assert_follows(trials, survival, uniform_accrual)


def test_further_columns_follow_their_patients_through_drawing_and_padding():
    study = scenario(control=adjusted(), data=TRIAL)
    mix = study.data
    marks = {"mark": 10 * mix.columns[:, 0]}
    marked = PatientMix.of(reference_of(study.control), mix.columns, mix.shares, marks)
    study = dataclasses.replace(study, data=marked, control_data=marked)
    draws = make_job(study, None, (), 0).with_padding().draws()
    for cohorts in to_numpy(in_float64(draws)(np.arange(3, dtype=np.uint64))):
        assert cohorts.columns["mark"].shape == (3, 64)
        np.testing.assert_array_equal(cohorts.columns["mark"], 10 * cohorts.covariates[..., 0])


def test_each_cohort_has_its_own_accrual_dropout_and_cap():
    study = scenario(
        accrual_pattern=[(0, 1), (1, 3)],
        follow_up=0.5,
        dropout=0.2,
        control_censoring=oj.Censoring(accrual=4, follow_up=0, max_follow_up=2),
    )
    controls, trials = drawn(study, RUNS)
    assert_follows(controls, lambda t: 0.5**t, lambda t: (1 - t / 4) * (t < 2))
    assert_follows(
        trials,
        lambda t: 0.5**t,
        lambda t: np.interp(2.5 - t, [0, 1, 2], [0, 0.25, 1]) * np.exp(-0.2 * t),
    )


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"n_trial": 0}, "n_trial must be a whole number"),
        ({"n_control": 2.5}, "n_control must be a whole number"),
        ({"control": oj.families.weibull}, "must be a curve"),
        ({"hazard_ratio": -1}, "above 0"),
        ({"hazard_ratio": [0.5, 0.8]}, "pairs"),
        ({"hazard_ratio": [(1, 0.5)]}, "starting at 0"),
        ({"hazard_ratio": 0.5, "trial": CURVE}, "not both"),
        ({"accrual": 0, "follow_up": 0}, "nobody is observed"),
        ({"accrual_pattern": [(0, 1), (3, 2)]}, "recruitment ends at 2"),
        ({"dropout": float("nan")}, "dropout must be"),
    ],
)
def test_bad_scenarios_are_refused(changes, message):
    with pytest.raises(oj.InputError, match=message):
        scenario(**changes)
