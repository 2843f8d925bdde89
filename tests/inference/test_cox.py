"""The test that needs no family, against R's coxph and the formula written out."""

import functools

import numpy as np
import pytest
from external import FORMULA, breast, columns, expected, simulated
from hypothesis import assume, given
from hypothesis import strategies as st
from scipy import optimize, stats

import oslrjax as oj

F = oj.families


def tied(n, seed, **options):
    """Times in tenths. Both cohorts are at risk from 0 to 3, which coxph does not ask for."""
    rows = simulated(n, seed, **options)
    time = np.ceil(10 * rows["time"].clip(upper=3)) / 10
    entry = np.floor(10 * time * (np.arange(n) % 4) / 5) / 10
    weight = np.exp(0.4 * rows["x"])
    weight *= weight.sum() / (weight**2).sum()
    return rows.assign(time=time, event=rows["event"] & (rows["time"] <= 3), entry=entry, w=weight)


CONTROLS, TRIAL = tied(200, 1), tied(80, 2, mean=0.4, ratio=0.6)
cox = functools.partial(oj.oslr_test, method="cox")


def of_rows(controls, trial, **options):
    return cox(oj.nelson_aalen(*controls), *trial, **options)


def analysed(formula=None, entry=False, weights=False, family=F.exponential):
    def given_for(rows):
        named = {"entry": rows["entry"]} if entry else {}
        named |= {"sampling_weights": rows["w"]} if weights else {}
        return named | ({"data": rows} if formula else {})

    covariates = {"ph": formula} if formula else None
    fit = oj.fit(family, *columns(CONTROLS), covariates=covariates, **given_for(CONTROLS))
    return cox(fit, *columns(TRIAL), **given_for(TRIAL))


# From survival 3.8's coxph with Efron's ties: the coefficient, and its standard error, which is
# the robust one with weights.
@pytest.mark.parametrize(
    ("options", "coefficient", "se"),
    [
        ({}, -0.332008033, 0.1694),
        ({"formula": "x + sex"}, -0.635046089, 0.1790),
        ({"formula": "sex + offset(x/2)"}, -0.642524327, 0.1696),
        ({"formula": "x", "entry": True}, -0.514143478, 0.1785),
        ({"weights": True}, -0.247216732, 0.1562),
        ({"formula": "sex", "entry": True, "weights": True}, -0.273936152, 0.1500),
    ],
    ids=str,
)
def test_the_ratio_is_that_of_coxph_and_the_interval_is_as_wide(options, coefficient, se):
    result = analysed(**options)
    assert np.log(result.hazard_ratio) == pytest.approx(coefficient, abs=1e-7)
    low, high = np.log(result.confidence_interval())
    assert (high - low) / (2 * 1.959964) == pytest.approx(se, rel=0.05)


@pytest.mark.filterwarnings("ignore::oslrjax.OslrWarning")
def test_rotterdam_against_gbsg_is_near_r():
    # R has Breslow's ties, and all follow-up, where we leave out that of one cohort alone.
    controls, trial = breast()
    right = expected("two_sample_cox").set_index("model")
    weights = oj.balance(FORMULA, controls=controls, trial=trial, weights="propensity").weights
    fit = functools.partial(oj.fit, F.exponential, *columns(controls))
    results = {
        "crude": cox(fit(), *columns(trial)),
        "adjusted": cox(
            fit(covariates={"ph": FORMULA}, data=controls), *columns(trial), data=trial
        ),
        "weighted_robust": cox(fit(sampling_weights=weights), *columns(trial)),
    }
    for name, result in results.items():
        assert np.log(result.hazard_ratio) == pytest.approx(right["log_ratio"][name], abs=0.006)
        width = np.diff(np.log(result.confidence_interval()))[0]
        assert width / (2 * 1.959964) == pytest.approx(right["se"][name], rel=0.02)


def written_out(controls, trial, ratio):
    """Z for times that do not tie, one event at a time."""
    events = sorted((t, g) for g, rows in enumerate((controls, trial)) for t in rows[0][rows[1]])
    table = np.array([[g, np.sum(controls[0] >= t), np.sum(trial[0] >= t)] for t, g in events])
    in_trial, y0, y1 = table[(table[:, 1:] > 0).all(axis=1)].T

    def loglik(log_ratio):
        return np.sum(in_trial * log_ratio - np.log(y0 + np.exp(log_ratio) * y1))

    best = optimize.minimize_scalar(lambda x: -loglik(x), bounds=(-30, 30), options={"xatol": 1e-9})
    root = np.sign(best.x - np.log(ratio)) * np.sqrt(2 * (-best.fun - loglik(np.log(ratio))))
    total = y0 + ratio * y1
    p, q = ratio * y1 / total, y0 / total
    a0, a1 = (np.cumsum(x) - x for x in (p / total, ratio * q / total))
    k3 = np.sum(p * q * (q - p)) + 3 * np.sum(p * q * (p * a0 - q * a1))
    return root + k3 / (6 * np.sum(p * q) ** 1.5)


def drawn(seed, n, scale=1.0):
    random = np.random.default_rng(seed)
    time, limit = scale * random.exponential(size=n), random.uniform(0.5, 2, n)
    return np.minimum(time, limit), time <= limit


@given(st.integers(0, 999), st.integers(8, 60), st.floats(0.4, 3), st.floats(0.5, 2))
def test_the_statistic_has_its_formula(seed, n, scale, ratio):
    controls, trial = drawn(seed, 30), drawn(seed + 1000, n, scale)
    result = of_rows(controls, trial, null_ratio=ratio, confirm="time_unit")
    assume(result.observed > 0)
    assert result.statistic == pytest.approx(written_out(controls, trial, ratio), abs=1e-4)
    mirrored = of_rows(trial, controls, null_ratio=1 / ratio, confirm="time_unit")
    assert mirrored.statistic == pytest.approx(-result.statistic, abs=1e-6)


def test_with_all_events_in_one_cohort_the_estimate_is_infinite_and_z_is_not():
    controls, trial = drawn(1, 30), (np.full(8, 1.5), np.zeros(8, bool))
    result = of_rows(controls, trial)
    # The mid-p: half the chance that every event is a control's.
    at_risk = np.array([np.sum(controls[0] >= t) for t in controls[0][controls[1]] if t <= 1.5])
    assert result.pvalue / 2 == pytest.approx(np.prod(at_risk / (at_risk + 8)) / 2, rel=1e-6)
    low, high = result.confidence_interval()
    assert result.hazard_ratio == low == 0 < high < 1
    harmed = of_rows(([5, 6, 7], [1, 1, 0]), ([1, 2, 3], [1, 1, 1]))
    assert harmed.hazard_ratio == harmed.confidence_interval().high == np.inf
    with pytest.raises(oj.InputError, match="no event happened while both"):
        of_rows(([5, 6, 7], [1, 1, 0]), ([1, 2, 3], [0, 0, 0]))


def test_nothing_in_the_result_depends_on_the_family():
    one, other = (analysed("x", family=family) for family in (F.exponential, F.weibull))
    assert repr(one) == repr(other) and one.pvalue == pytest.approx(other.pvalue)
    at = [0.55, 1.25]
    np.testing.assert_allclose(one.by_period(at), other.by_period(at), rtol=1e-7)
    assert one.paper.method == "asymptotic" and one.paper.expected != other.paper.expected


def test_a_row_with_a_count_is_as_many_tied_patients():
    counts = 1 + np.arange(200) % 3
    counted = oj.fit(F.exponential, *columns(CONTROLS), weights=counts)
    repeated = [np.repeat(column.to_numpy(), counts) for column in columns(CONTROLS)]
    found, right = cox(counted, *columns(TRIAL)), of_rows(repeated, columns(TRIAL))
    assert found.statistic == pytest.approx(right.statistic)


def test_the_limits_are_the_margins_at_which_p_is_the_level():
    test = functools.partial(of_rows, columns(CONTROLS), columns(TRIAL), between_study_sd=0.1)
    for limit in test().confidence_interval():
        assert test(null_ratio=limit).pvalue == pytest.approx(0.05)
    # The variance between studies adds to that of the log ratio.
    widths = [np.diff(np.log(test(between_study_sd=sd).confidence_interval())) for sd in (0, 0.3)]
    assert (widths[1] ** 2 - widths[0] ** 2) / (2 * 1.96) ** 2 == pytest.approx(0.09, rel=0.03)


def test_a_period_is_the_test_of_those_alive_at_its_start():
    table = of_rows(columns(CONTROLS), columns(TRIAL)).by_period([1.05])
    alive = [rows[rows["time"] > 1.05] for rows in (CONTROLS, TRIAL)]
    early = of_rows(columns(CONTROLS), columns(TRIAL), t_max=1.05)
    late = of_rows(*map(columns, alive))
    assert table["hazard_ratio"].tolist() == pytest.approx([early.hazard_ratio, late.hazard_ratio])
    variance = sum((np.diff(np.log(x.confidence_interval())) / 3.92) ** 2 for x in (early, late))
    wald = np.log(early.hazard_ratio / late.hazard_ratio) ** 2 / variance[0]
    assert table["constant_pvalue"][0] == pytest.approx(stats.chi2.sf(wald, 1), abs=0.02)


def test_what_has_no_exact_rows_is_refused_by_name(tmp_path):
    time, event = columns(CONTROLS)
    oj.fit(F.exponential, time, event).save(tmp_path / "fit.json")
    intervals = oj.fit(F.exponential, time, upper=np.where(event, time + 0.5, np.inf))
    for reference in (oj.load(tmp_path / "fit.json"), F.exponential.at(rate=0.5), intervals):
        with pytest.raises(oj.InputError, match="method='cox' needs"):
            cox(reference, *columns(TRIAL))
        assert oj.oslr_test(reference, *columns(TRIAL), confirm="model_misfit").cox is None


def test_a_simulated_run_is_the_single_analysis():
    def generator(key):
        shift = 1e-3 * key.size
        cohorts = (CONTROLS, TRIAL)
        return tuple((x["time"].to_numpy() + shift, x["event"].to_numpy()) for x in cohorts)

    procedures = {"margin": {"method": "cox", "null_ratio": 1.2, "t_max": 2.05}}
    runs = oj.simulate(
        generator, F.exponential, runs=2, procedures=procedures, keep_statistics=True
    )
    right = of_rows(columns(CONTROLS), columns(TRIAL), null_ratio=1.2, t_max=2.05)
    assert runs.statistics()["margin"][0] == pytest.approx(right.statistic, abs=1e-7)
