"""Competing risks, against R's values for mgus2, closed forms and SciPy's integrals."""

import functools
import pickle

import numpy as np
import pandas as pd
import pytest
from external import expected, table
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import integrate, stats

import oslrjax as oj
from oslrjax._data import AalenJohansen

F = oj.families


def simulated(n, seed, ratio=1.0):
    random = np.random.default_rng(seed)
    x = random.normal(size=n)
    relapse = 8 * (random.exponential(size=n) / ratio / np.exp(0.5 * x)) ** (1 / 1.3)
    death, end = random.exponential(12, n), random.uniform(6, 14, n)
    time = np.minimum.reduce([relapse, death, end])
    columns = {"time": time, "event": time == relapse, "competing": time == death, "x": x}
    return pd.DataFrame(columns | {"a": random.uniform(0.5, 2, n)})


CONTROLS, TRIAL = simulated(300, 1), simulated(100, 2, ratio=0.5)


def fitted(family=F.weibull, rows=CONTROLS, **options):
    return oj.fit(family, rows.time, rows.event, competing=rows.competing, **options)


usual_fit = functools.cache(fitted)


def compared(reference, rows=TRIAL, **options):
    return oj.oslr_test(reference, rows.time, rows.event, competing=rows.competing, **options)


@pytest.mark.filterwarnings("ignore:The controls contradict")
@pytest.mark.parametrize("row", range(4))
def test_mgus2_equals_r(row):
    right, rows = expected("competing_risks").iloc[row], table("mgus2")
    is_first = rows.cause == right.cause
    rows = rows.assign(time=rows.months, event=is_first, competing=(rows.cause > 0) & ~is_first)
    fit = fitted(rows=rows[rows.cohort == "control"])
    test = functools.partial(compared, fit, rows[rows.cohort == "trial"], t_max=right.tau)
    shapes_and_scales = [value for cause in fit.causes for value in cause.params.values()]
    assert_allclose(shapes_and_scales, right[["shape1", "scale1", "shape2", "scale2"]], rtol=1e-6)

    cause, gray, incidence = (test(method=name) for name in ("asymptotic", "gray", "incidence"))
    figures = {
        "O": gray.observed,
        "E_cause": cause.expected,
        "nV2_cause": cause.n * cause.v2,
        "z_cause_wu": cause.statistic,
        "E_subdistribution": gray.expected,
        "nV2_subdistribution": gray.n * gray.v2,
        "z_subdistribution_signed_root": gray.statistic,
        "z_subdistribution_wu": test(method="gray", w=0.5).statistic,
        "z_subdistribution_uncorrected": test(method="gray", correct=False).statistic,
        "incidence_trial": incidence.observed,
        "se_trial": np.sqrt(incidence.v1 / incidence.n),
        "incidence_reference": fit.cumulative_incidence(right.tau),
        "se_reference": fit.predict("cumulative_incidence", right.tau)["se"][0],
        "z_incidence_arcsine": incidence.statistic,
    }
    assert_allclose(
        list(figures.values()), right[list(figures)].astype(float), rtol=1e-5, atol=1e-5
    )


@given(
    shapes=st.tuples(st.floats(0.3, 4), st.floats(0.3, 4)),
    scale=st.floats(0.1, 10),
    t=st.floats(0.01, 1000),
)
def test_the_incidence_is_scipys_integral_and_the_causes_add_up(shapes, scale, t):
    first, second = (
        F.weibull.at(shape=shapes[0], scale=1),
        F.weibull.at(shape=shapes[1], scale=scale),
    )

    def density(hazard):
        return np.exp(-hazard - (hazard ** (1 / shapes[0]) / scale) ** shapes[1])

    end = min(t ** shapes[0], 40)
    right = integrate.quad(density, 0, end, points=end * np.geomspace(1e-9, 0.5, 12), limit=200)[0]
    incidence = oj.competing_risks(first, second).cumulative_incidence(t)
    other = oj.competing_risks(second, first).cumulative_incidence(t)
    assert incidence == pytest.approx(right, rel=1e-4, abs=1e-6)
    assert incidence + other + first.survival(t) * second.survival(t) == pytest.approx(1)


def test_exponential_causes_have_a_closed_form_with_covariates_and_survival_so_far():
    fit = fitted(F.exponential, covariates={"ph": "x"}, data=CONTROLS)
    first, second = (cause.hazard(1, data=TRIAL) for cause in fit.causes)
    right = first / (first + second) * -np.expm1(-(first + second) * 3)
    assert_allclose(fit.cumulative_incidence(5, data=TRIAL, survived=2), right, rtol=1e-9)
    result = compared(fit, data=TRIAL, method="incidence", t_max=3)
    assert result.expected == pytest.approx(right.mean())


@pytest.mark.parametrize("weighted", [False, True])
def test_the_standard_error_is_the_delta_methods_through_both_causes(weighted):
    a = CONTROLS.a.to_numpy() if weighted else np.ones(300)
    fit = fitted(F.exponential, sampling_weights=a if weighted else None)
    events, time = CONTROLS[["event", "competing"]].to_numpy(float), CONTROLS.time.to_numpy()
    rates = a @ events / (a @ time)
    influence = a[:, None] * (events - rates * time[:, None]) / (a @ time)
    covariance = influence.T @ influence if weighted else np.diag(rates / time.sum())

    def incidence(rates):
        return rates[0] / rates.sum() * -np.expm1(-5 * rates.sum())

    gradient = np.array(
        [(incidence(rates + h) - incidence(rates - h)) / 2e-7 for h in 1e-7 * np.eye(2)]
    )
    row = fit.predict("cumulative_incidence", 5).iloc[0]
    assert row.se == pytest.approx(np.sqrt(gradient @ covariance @ gradient), rel=1e-5)
    assert row.lower < incidence(rates) == pytest.approx(row.estimate) and row.estimate < row.upper
    result = compared(fit, method="incidence", t_max=5)
    assert np.sqrt(result.v2 / result.n) == pytest.approx(row.se, rel=1e-6)


def tied_rows():
    rows = TRIAL.assign(time=np.ceil(TRIAL.time))
    return rows.assign(entry=np.where(np.arange(100) % 3, 0, np.floor(rows.time / 2)))


@pytest.mark.parametrize(
    ("column", "right"),
    # The incidence at 6 and its standard error, from survfit in R's survival 3.8.
    [
        (None, (0.29, 0.0453762052182)),
        ("sampling_weights", (0.266508776556, 0.045853796458)),
        ("entry", (0.314513220285, 0.0482645315187)),
    ],
)
def test_the_aalen_johansen_estimate_equals_r(column, right):
    rows = tied_rows()
    options = {column: rows.a if column == "sampling_weights" else rows.entry} if column else {}
    cohort = oj.make_cohort(rows.time, rows.event, competing=rows.competing, **options)
    estimate = AalenJohansen(cohort).at(6)
    assert_allclose([estimate.value, np.sqrt(estimate.variance)], right, rtol=1e-8)


def test_without_censoring_grays_expected_events_are_a_sum_over_patients():
    fit, rows = usual_fit(), TRIAL.assign(time=TRIAL.time.where(TRIAL.event | TRIAL.competing, 9))
    until = np.where(rows.event, rows.time, 6).clip(max=6)
    right = -np.log1p(-fit.cumulative_incidence(until)).sum()
    assert compared(fit, rows, method="gray", t_max=6).expected == pytest.approx(right, rel=1e-6)


def test_more_competing_events_lower_the_incidence_and_not_the_cause_specific_hazard():
    relapse, death = (F.exponential.at(rate=0.1),) * 2
    random = np.random.default_rng(3)
    times = random.exponential([[10], [2]], (2, 2000))
    rows = pd.DataFrame({"time": times.min(axis=0).clip(max=8)})
    rows = rows.assign(event=rows.time == times[0], competing=rows.time == times[1])
    reference = oj.competing_risks(relapse, death)
    low, high = compared(reference, rows).confidence_interval()
    assert (
        low < 1 < high and compared(reference, rows, method="gray").confidence_interval()[1] < 0.6
    )


@pytest.mark.parametrize("method", ["default", "cox", "asymptotic", "calibrated", "bootstrap"])
def test_the_cause_specific_test_is_the_usual_one_under_its_right_name(method):
    options = {"method": method, "resamples": 99 if method == "bootstrap" else None}
    result = compared(usual_fit(), **options)
    plain = oj.fit(F.weibull, CONTROLS.time, CONTROLS.event)
    assert result.pvalue == oj.oslr_test(plain, TRIAL.time, TRIAL.event, **options).pvalue
    assert "cause-specific" in repr(result).splitlines()[0].lower()


@pytest.mark.parametrize("options", [{}, {"between_study_sd": 0.2}, {"alternative": "less"}])
def test_the_interval_of_the_difference_ends_at_0_at_the_level_of_the_pvalue(options):
    result = compared(usual_fit(), method="incidence", t_max=6, **options)
    assert result.confidence_interval(1 - result.pvalue).high == pytest.approx(0, abs=1e-8)


def test_a_trial_without_the_event_has_a_binomial_variance():
    rows = TRIAL.assign(event=False, time=TRIAL.time.where(TRIAL.competing, 9))
    known = oj.competing_risks(F.exponential.at(rate=0.01), F.exponential.at(rate=0.1))
    result = compared(known, rows, method="incidence", t_max=5, alternative="less")
    z = -2 * np.sqrt(100) * np.arcsin(np.sqrt(known.cumulative_incidence(5)))
    assert result.pvalue == pytest.approx(stats.norm.cdf(z))


def test_effects_are_incidences_and_agree_with_the_test():
    table = compared(usual_fit()).effects([3, 6])
    result = compared(usual_fit(), method="incidence", t_max=6)
    assert list(table.quantity) == ["cumulative incidence"] * 2
    row = table.iloc[1]
    assert_allclose([row.trial, row.reference], [result.observed, result.expected], rtol=1e-6)
    assert_allclose(
        [row.difference_low, row.difference_high], result.confidence_interval(), rtol=1e-5
    )


def test_each_cause_has_its_own_family_in_a_pair_and_in_a_selection():
    def users(t, rate):
        return rate * t

    pair = fitted((F.weibull, oj.family(users)))
    ranked = oj.select(
        [F.exponential, F.weibull], CONTROLS.time, CONTROLS.event, competing=CONTROLS.competing
    )
    assert [cause.family.name for cause in ranked.best.causes] == ["weibull", "exponential"]
    assert pair.cumulative_incidence(6) == pytest.approx(ranked.best.cumulative_incidence(6))
    assert "competing: rate" in repr(pair)
    assert len(compared(ranked, method="gray").by_family()) == 2


@pytest.mark.parametrize(
    ("cause", "swapped"), [("the event", False), ("the competing event", True)]
)
def test_a_wrong_family_for_either_cause_is_noticed(cause, swapped):
    def rows(n, seed):
        random = np.random.default_rng(seed)
        times = 8 * random.weibull(4, n), random.exponential(12, n)
        first, second = times[::-1] if swapped else times
        time = np.minimum(first, second)
        return pd.DataFrame({"time": time, "event": time == first, "competing": time == second})

    with pytest.warns(oj.OslrWarning, match=f"exponential curve of {cause}: .* fewer"):
        compared(fitted(F.exponential, rows(300, 1)), rows(100, 2), method="gray", t_max=4)


def test_it_goes_to_a_worker():
    copy = pickle.loads(pickle.dumps(usual_fit()))
    assert compared(copy, method="gray").pvalue == compared(usual_fit(), method="gray").pvalue


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: usual_fit().survival(5), "cumulative_incidence"),
        (lambda: usual_fit().quantile(0.5), "cumulative_incidence"),
        (lambda: usual_fit().predict("restricted_mean", 5), "cumulative_incidence"),
        (lambda: usual_fit().sample(5, seed=1), "cumulative_incidence"),
        (lambda: oj.oslr_test(usual_fit(), TRIAL.time, TRIAL.event), "competing="),
        (lambda: compared(usual_fit(), method="rmst", t_max=5), "Kaplan-Meier"),
        (lambda: compared(oj.published_summary(median=6, n=100)), "Kaplan-Meier"),
        (lambda: compared(usual_fit().causes[0], method="gray"), "curve for the competing event"),
        (lambda: compared(usual_fit().causes[0]).effects([3]), "curve for the competing event"),
        (lambda: compared(usual_fit(), method="gray", entry=TRIAL.time / 2), "delayed entry"),
        (lambda: compared(usual_fit(), method="gray", sampling_weights=TRIAL.a), "weights"),
        (lambda: compared(usual_fit(), method="gray").by_period(), "gray"),
        (lambda: compared(usual_fit(), method="incidence", t_max=50), "ends before"),
        (lambda: compared(usual_fit(), TRIAL.assign(competing=True)), "both 1"),
        (lambda: fitted(rows=CONTROLS.assign(competing=False)), "No control had"),
        (lambda: fitted(upper=CONTROLS.time + CONTROLS.event), "exact event times"),
        (lambda: oj.fit([F.weibull] * 2, CONTROLS.time, CONTROLS.event), "oj.select"),
        (lambda: oj.competing_risks(usual_fit(), usual_fit()), "already"),
    ],
)
def test_what_would_mislead_is_refused(attempt, message):
    with pytest.raises(oj.InputError, match=message):
        attempt()
