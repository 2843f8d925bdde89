"""A pooled result has all that a plain one has, and keeps its own notes."""

import pickle
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pandas.testing import assert_frame_equal
from scipy import stats

import oslrjax as oj
from oslrjax._imputation.rubin import pool_chi_squared, pool_intervals
from oslrjax._inference.oslr import ModelMisfitError
from oslrjax._util.errors import warn
from oslrjax._util.notes import caveat

random = np.random.default_rng(3)
CONTROL_TIME = random.exponential(1, 150)
FIT = oj.fit(oj.families.exponential, CONTROL_TIME.clip(max=2), CONTROL_TIME < 2)
DEATH = random.exponential(1.8, 60)
TIME, EVENT = DEATH.clip(max=2), DEATH < 2
ROWS = pd.DataFrame({"time": TIME, "event": EVENT, "x": [None] * 5 + list(range(55))})
SETS = oj.impute("x", controls=None, trial=ROWS, m=4, seed=1)
PLAIN = oj.oslr_test(FIT, TIME, EVENT)


@pytest.mark.parametrize("alternative", ["less", "greater", "two-sided"])
@pytest.mark.parametrize("method", ["default", "cox"])
def test_with_nothing_missing_all_is_as_in_the_plain_result(method, alternative):
    plain = oj.oslr_test(FIT, TIME, EVENT, method=method, alternative=alternative)
    pooled = oj.pool([plain] * 2)
    assert (pooled.hazard_ratio, pooled.pvalue) == pytest.approx((plain.hazard_ratio, plain.pvalue))
    for name in ("confidence_interval", "tipping_point", "e_value"):
        assert getattr(pooled, name)() == pytest.approx(getattr(plain, name)(), nan_ok=True)
    assert np.isnan(pooled.tipping_point()) == (alternative == "greater")
    assert pooled.paper.pvalue == pytest.approx(plain.paper.pvalue)
    assert pooled.cox.pvalue == pytest.approx(plain.cox.pvalue)
    if alternative == "less":
        assert pooled.confidence_interval() == pooled.confidence_interval(0.975)
        assert_frame_equal(pooled.effects([0.5, 1]), plain.effects([0.5, 1]))
        assert_frame_equal(pooled.by_period(), plain.by_period())


def test_a_period_without_events_and_a_median_that_is_not_reached():
    plain = oj.oslr_test(FIT, TIME, EVENT & (TIME < 0.5))
    pooled = oj.pool([plain] * 2)
    assert pooled.by_period([1]).hazard_ratio[1] == 0 and pooled.effects().trial[0] == np.inf
    assert_frame_equal(pooled.by_period([1]), plain.by_period([1]))
    assert_frame_equal(pooled.effects([1]), plain.effects([1]))


def fitted_to(factor, fit=oj.fit, families=oj.families.exponential):
    death = CONTROL_TIME * factor
    return fit(families, death.clip(max=2), death < 2)


def test_the_tipping_point_is_the_null_ratio_that_loses_the_result():
    fits = [fitted_to(factor) for factor in (0.9, 1.0, 1.1)]

    def pooled(ratio):
        return oj.pool(oj.oslr_test(fit, TIME, EVENT, null_ratio=ratio) for fit in fits)

    tipping_point = pooled(1).tipping_point()
    assert pooled(tipping_point).pvalue == pytest.approx(0.05)
    assert f"The tipping point is {tipping_point:.3f}" in repr(pooled(1))
    assert pickle.loads(pickle.dumps(pooled(1))).tipping_point() == tipping_point


def test_effects_and_periods_allow_for_the_spread_between_sets():
    rates = np.array([0.8, 1.0, 1.3])
    pooled = oj.pool(oj.oslr_test(oj.families.exponential.at(rate=x), TIME, EVENT) for x in rates)
    # Known curves have no variance within a set, and log(−log S(1)) is the log of the rate.
    spread = stats.t.ppf(0.975, 2) * np.sqrt(4 / 3) * np.log(rates).std(ddof=1)
    rate = stats.gmean(rates) * np.exp([0, spread, -spread])
    effects = pooled.effects([1]).set_index("quantity")
    reference = effects[["reference", "reference_low", "reference_high"]]
    assert reference.loc["survival"].tolist() == pytest.approx(np.exp(-rate))
    assert reference.loc["median"].tolist() == pytest.approx(np.log(2) / rate)
    assert effects.difference.tolist() == pytest.approx(effects.trial - effects.reference)
    first, alone = pooled.by_period([1]).iloc[0], pooled.results[0].by_period([1]).iloc[0]
    ratio = np.sum(EVENT & (TIME <= 1)) / (rate[0] * TIME.clip(max=1).sum())
    assert first.hazard_ratio == pytest.approx(ratio)
    assert first.high / first.low > 1.3 * alone.high / alone.low


@pytest.mark.thorough
def test_by_family_pools_each_candidate():
    families = [oj.families.exponential, oj.families.weibull]
    selections = [fitted_to(factor, oj.select, families) for factor in (0.9, 1.1)]
    table = oj.pool(oj.oslr_test(x, TIME, EVENT) for x in selections).by_family()
    fits = [fitted_to(factor, families=oj.families.weibull) for factor in (0.9, 1.1)]
    weibull = oj.pool(oj.oslr_test(fit, TIME, EVENT) for fit in fits)
    row = table.set_index("family").loc["weibull"]
    assert (row.pvalue, row.high) == pytest.approx((weibull.pvalue, weibull.tipping_point()))


@settings(max_examples=25)
@given(st.lists(st.tuples(st.floats(-3, 3), st.floats(0.1, 2)), min_size=2, max_size=8))
def test_symmetric_intervals_are_pooled_by_rubins_rules(sets):
    (q, se), m = np.transpose(sets), len(sets)
    within, between = np.mean(se**2), (1 + 1 / m) * q.var(ddof=1) + 1e-30
    t = stats.t.ppf(0.95, (m - 1) * (1 + within / between) ** 2) * np.sqrt(within + between)
    intervals = q[:, None] + np.outer(se, [0, -1, 1]) * stats.norm.ppf(0.95)
    assert pool_intervals(intervals, 0.9) == pytest.approx(q.mean() + t * np.array([0, -1, 1]))


def test_chi_squared_tests_are_pooled_as_in_the_manual_of_miceadds():
    pvalues = stats.chi2.sf([24.957, 18.051, 18.812, 17.362, 21.234, 18.615, 19.84], 4)
    assert pool_chi_squared(pvalues, 4) == pytest.approx(0.00157, abs=5e-6)


def refusing(numbers, error):
    """A test that is refused in these calls. The fifth has the complete cases."""
    calls = iter(range(1, 6))

    def test(controls, trial):
        if next(calls) in numbers:
            raise error
        return PLAIN

    return test


def test_the_median_set_decides_whether_the_model_is_contradicted():
    pooled = SETS.pool(refusing({2}, ModelMisfitError("It misfits.", PLAIN)))
    assert len(pooled.results) == 4 and "the model in 1 of 4 completed sets" in pooled.notes[-1]
    with pytest.raises(oj.InputError, match="In 2 of 4 completed sets, as in set 2: It misfits"):
        SETS.pool(refusing({2, 4}, ModelMisfitError("It misfits.", PLAIN)))
    with pytest.raises(oj.InputError, match="In completed set 3: Other"):
        SETS.pool(refusing({3}, oj.InputError("Other.")))


def test_refused_complete_cases_leave_a_note_that_quotes_nothing():
    pooled = SETS.pool(refusing({5}, oj.InputError("See the cell 'Smith'.")))
    assert pooled.complete_case is None and pooled.notes[-1].kind == "no_complete_cases"
    assert "Smith" not in repr(pooled)


def test_each_warning_is_issued_once_and_stays_with_its_own_result():
    both = threading.Barrier(2)

    def pooled(kind):
        def test(controls, trial):
            both.wait(60)
            warn(caveat(kind, f"The sum is {trial.x.sum()}."))
            return PLAIN

        return SETS.pool(test)

    with warnings.catch_warnings(record=True) as issued, ThreadPoolExecutor(2) as threads:
        warnings.simplefilter("always")
        results = list(threads.map(pooled, ["first", "second"]))
    kinds = [[note.kind for note in result.notes if note.is_warning] for result in results]
    assert kinds == [["first"], ["second"]] and len(issued) == 2
    assert str(issued[0].message).startswith("In 4 of 4 completed sets, as in set 1: The sum")
