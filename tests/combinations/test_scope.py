"""Units, endpoints, times beyond the data, and looks that are not cuts of one trial."""

import functools
import warnings

import numpy as np
import pandas as pd
import pytest
from combinations.cells import COHORTS, reloaded
from matplotlib.figure import Figure
from support import shared_cohort

import oslrjax as oj

F, DAYS = oj.families, 365.25 / 12
CONTROLS, TRIAL = ((own["time"].to_numpy(), own["event"].to_numpy()) for own in COHORTS[:2])
IN_DAYS = TRIAL[0] * DAYS, TRIAL[1]
LIMITS = {"lower": [32, 8], "upper": [44, 17], "steps": False}
IN_MONTHS = {
    "known": lambda: F.weibull.at(shape=1.2, scale=12, unit="Month"),
    "fit": lambda: oj.fit(F.weibull, *CONTROLS, unit="months"),
    "selection": lambda: oj.select([F.weibull], *CONTROLS, unit="months"),
    "saved": lambda: reloaded(oj.fit(F.weibull, *CONTROLS, unit="months")),
    "estimates": lambda: oj.published(
        F.exponential, {"rate": 0.08}, [[0.0123]], cov_scale="log", unit="months"
    ),
    "median": lambda: oj.published_summary(median=9, n=100, unit="months"),
    "curve": lambda: oj.published_curve([12, 25], [38, 12], unit="months", **LIMITS),
    "steps": lambda: oj.nelson_aalen(*CONTROLS, unit="months"),
}


def said(action):
    with warnings.catch_warnings(record=True) as raised:
        warnings.simplefilter("always")
        found = action()
    return " ".join([*(str(own.message) for own in raised), *getattr(found, "notes", ())])


@functools.cache
def design(**more):
    planned = {"hazard_ratio": 0.7, "accrual": 12, "follow_up": 12, "binding": False}
    planned["interim"] = 14
    return oj.two_stage(F.exponential.at(rate=0.08), **planned | more)


def cut(time, event, at=8):
    return np.minimum(time, at), event & (time <= at)


@pytest.mark.parametrize("kind", IN_MONTHS)
def test_a_trial_in_another_unit_is_converted_or_refused(kind):
    reference = IN_MONTHS[kind]()
    with pytest.warns(oj.OslrWarning, match="in months but the trial's in days"):
        converted = oj.oslr_test(reference, *IN_DAYS, unit="days")
    assert converted.pvalue == pytest.approx(oj.oslr_test(reference, *TRIAL).pvalue)
    with pytest.raises(oj.InputError, match="t_max could be in either unit"):
        oj.oslr_test(reference, *IN_DAYS, unit="days", t_max=400)


def test_a_files_unit_and_endpoint_reach_python_calls(tmp_path):
    def read(name, time, event):
        pd.DataFrame({name: time, "event": event}).to_csv(path := tmp_path / "rows.csv")
        return oj.read_cohort(path, time=name)

    controls, trial = read("os_months", *CONTROLS), read("os_days", *IN_DAYS)
    fit = reloaded(oj.fit(F.weibull, controls.time, controls.event))
    assert (fit.unit, trial.unit) == ("months", "days")
    with pytest.warns(oj.OslrWarning, match="were converted"):
        found = oj.oslr_test(fit, trial.time, trial.event)
        both = oj.logrank_test(controls.time, controls.event, trial.time, trial.event)
    assert found.pvalue == pytest.approx(oj.oslr_test(fit, *TRIAL).pvalue)
    assert both.pvalue == pytest.approx(oj.logrank_test(*CONTROLS, *TRIAL).pvalue, rel=0.01)
    other = read("pfs_months", *TRIAL)
    with pytest.raises(oj.InputError, match="overall survival, but the trial's is progression"):
        oj.oslr_test(fit, other.time, other.event)
    confirmed = oj.oslr_test(fit, other.time, other.event, confirm="endpoint")
    assert confirmed.pvalue == pytest.approx(found.pvalue)
    for refused in (
        lambda: oj.oslr_test(fit, trial.time, trial.event, unit="weeks"),
        lambda: oj.core.oslr_test(fit.family, fit, trial.time, trial.event),
        lambda: oj.Scenario(control=fit, n_trial=9, accrual=1, follow_up=1, unit="years"),
        lambda: oj.fit(F.weibull, *CONTROLS, unit="fortnights"),
    ):
        with pytest.raises(oj.InputError, match="unit"):
            refused()


@pytest.mark.filterwarnings("ignore:The reference expects .* so far")
def test_a_design_keeps_its_unit_and_converts_a_look(tmp_path):
    design(unit="months", max_follow_up=20).save(path := tmp_path / "design.json")
    own = oj.load_design(path)
    with pytest.warns(oj.OslrWarning, match="were converted"):
        look = own.interim(own.reference, *IN_DAYS, unit="days")
    right = oj.oslr_test(own.reference, *TRIAL, t_max=20)
    assert own.unit == "months" and look.statistic == pytest.approx(right.statistic)


@pytest.mark.parametrize("pair", ["lung", "veteran", "colon", "pbc", "ovarian", "breast"])
def test_times_that_suggest_another_unit_are_refused_on_real_pairs(pair):
    controls, (time, event) = (shared_cohort(f"{pair}/{arm}") for arm in ("control", "trial"))
    fit = oj.fit(F.exponential, *controls)
    for reference in (fit, F.exponential.at(**fit.params), oj.nelson_aalen(*controls)):
        for factor in (1, 1 / 30.4, 1 / 365.25, 30.4):
            test = functools.partial(oj.oslr_test, reference, time * factor, event)
            try:
                text = said(test)
            except oj.InputError as error:
                text = str(error)
            assert ("different units" in text) == (factor != 1), factor


def test_every_use_of_a_curve_beyond_its_data_says_so():
    short = cut(*CONTROLS, 10)
    fits = [oj.fit(F.weibull, *short), oj.published_summary(median=9, n=99, max_time=10, shape=1)]
    # Three patients with no weight to speak of are followed for long.
    time, event, weights = (
        np.r_[short[0], [50] * 3],
        np.r_[short[1], [0] * 3],
        np.r_[[1] * 300, [1e-5] * 3],
    )
    fits += [oj.fit(F.weibull, time, event, sampling_weights=weights), reloaded(fits[0])]
    planned = {"n_trial": 60, "accrual": 2, "follow_up": 25}
    uses = [
        lambda fit: fit.survival(11),
        lambda fit: fit.hazard([5, 11]),
        lambda fit: fit.quantile(0.9),
        lambda fit: fit.restricted_mean(11),
        lambda fit: fit.predict("survival", 11),
        lambda fit: fit.sample(30, seed=1),
        lambda fit: oj.oslr_test(fit, *TRIAL, method="asymptotic"),
        lambda fit: oj.oslr_test(fit, *TRIAL, t_max=10.5),
        lambda fit: oj.core.oslr_test(fit.family, fit, *TRIAL),
        lambda fit: oj.plot.survival(fit, *TRIAL, t_max=24, ax=Figure().subplots()),
        lambda fit: oj.power(fit, hazard_ratio=0.6, w=0.5, **planned),
    ]
    for fit in fits:
        for use in uses:
            assert "beyond the controls" in said(functools.partial(use, fit))
        assert "beyond" not in said(lambda fit=fit: (fit.survival(10), fit.quantile(0.3)))
    scenario = oj.Scenario(control=fits[0], **planned)
    assert "beyond the controls" in said(
        lambda: oj.simulate(scenario, runs=2, procedures="signed_root")
    )
    with pytest.raises(oj.InputError, match="end of the published curve"):
        IN_MONTHS["curve"]().survival(30)
    late = oj.fit(F.weibull, CONTROLS[0] + 3, CONTROLS[1], entry=np.full(300, 3))
    assert "No control was at risk before time 3" in said(lambda: late.survival(2))


@pytest.mark.filterwarnings("ignore:The trial ends with less|The reference expects .* so far")
def test_looks_must_be_cuts_of_one_trial():
    own, other = design(), type(COHORTS).drawn(1).trial
    first = own.interim(own.reference, *cut(*TRIAL))

    def final(time, event):
        return own.final(own.reference, time, event, interim=first)

    order = np.random.default_rng(0).permutation(90)
    assert final(TRIAL[0][order].round(2), TRIAL[1][order]).notes == final(*TRIAL).notes
    with pytest.raises(oj.InputError, match="not cuts of one trial"):
        final(other["time"], other["event"])
    corrected = TRIAL[0] + 9 * (TRIAL[0] == TRIAL[0].min())
    with pytest.warns(oj.OslrWarning, match="1 of the earlier look's 90 patients"):
        final(corrected, TRIAL[1])


@pytest.mark.parametrize(
    ("test", "words"),
    [({"w": 0.5}, "less information than planned: 20 of"), ({}, "31% of the planned information")],
)
def test_a_final_look_with_too_little_information_says_so(test, words):
    own, few = design(**test), (TRIAL[0][:20], TRIAL[1][:20])
    with warnings.catch_warnings(action="ignore"):
        first = own.interim(own.reference, *cut(*few))
    with pytest.warns(oj.OslrWarning, match=words):
        own.final(own.reference, *few, interim=first)
