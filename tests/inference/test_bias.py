"""Margins, tipping points, and variation between studies."""

import json
import math
import pickle

import numpy as np
import pytest
from external import CONTROLS, TRIAL, columns, expected, table
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, stats
from support import ROOT, paper_test

import oslrjax as oj
from oslrjax._inference.result import e_value

F = oj.families
METHODS = [
    {},
    {"method": "default", "confirm": "model_misfit"},
    {"method": "cox"},
    {"w": 0},
    {"method": "signed_root"},
    {"method": "calibrated"},
    {"weight": "fh(1,0)"},
    {"method": "rmst", "t_max": 2},
]


def exponential():
    return oj.fit(F.exponential, *columns(CONTROLS))


def by_hand():
    """O, E and Var(E) for an exponential reference."""
    events = CONTROLS["event"].sum()
    count = TRIAL["time"].sum() * events / CONTROLS["time"].sum()
    return TRIAL["event"].sum(), count, count**2 / events


def studies_with(observed, counts, **options):
    """An exponential fit to studies whose events and times at risk are these."""
    study = np.repeat(np.arange(len(observed)), observed)
    time = (np.asarray(counts) / observed)[study]
    return oj.fit(F.exponential, time, time > 0, study=study, **options)


@given(st.floats(0.3, 3), st.floats(0, 1), st.floats(0, 0.6))
def test_the_statistic_has_its_closed_form(ratio, w, sd):
    o, e, u = by_hand()
    z = (o - ratio * e) / math.sqrt(w * o + (1 - w) * ratio * e + ratio**2 * u)
    inflation = 1 + (sd * z / math.log(o / (ratio * e))) ** 2
    result = oj.oslr_test(
        exponential(), *columns(TRIAL), w=w, null_ratio=ratio, between_study_sd=sd
    )
    assert result.statistic == pytest.approx(z / math.sqrt(inflation), rel=1e-7)
    assert result.between_study_share == pytest.approx(1 - 1 / inflation, abs=1e-7)
    assert (result.expected, result.hazard_ratio) == pytest.approx((e, o / e))
    assert result.reference_share == pytest.approx(result.v2 / (result.v1 + result.v2) / inflation)


@pytest.mark.thorough
@pytest.mark.parametrize("sd", [None, 0.05])
@pytest.mark.parametrize("options", METHODS, ids=str)
def test_the_tipping_point_is_the_ratio_at_which_p_is_the_level(options, sd):
    def test(**more):
        longer = 1.5 * TRIAL["time"].clip(upper=2.5), TRIAL["event"]
        return paper_test(exponential(), *longer, between_study_sd=sd, **options, **more)

    tipping_point = test().tipping_point(0.9)
    assert test(null_ratio=tipping_point).pvalue == pytest.approx(0.1, abs=1e-7)
    if "t_max" not in options:
        assert tipping_point == pytest.approx(test().confidence_interval(0.9).high)
    assert f"tipping point is {test().tipping_point():.3g}" in repr(test())
    lost = test(null_ratio=0.99 * tipping_point)
    assert math.isnan(lost.tipping_point(0.9)) and lost.e_value(0.9).limit == 1
    assert "tipping" not in repr(lost)


def test_harm_tips_at_the_lower_limit_and_a_margin_moves_the_e_value():
    result = paper_test(exponential(), TRIAL["time"] / 3, TRIAL["event"], null_ratio=1.2)
    low = result.confidence_interval().low
    assert result.tipping_point() == low > 1.2
    assert result.e_value() == pytest.approx(
        (e_value(result.hazard_ratio / 1.2), e_value(low / 1.2))
    )
    assert "higher hazard" in repr(result) and pickle.loads(pickle.dumps(result)).pvalue


def test_e_values_follow_vanderweele_and_ding():
    assert [e_value(0.683), e_value(0.867)] == pytest.approx([1.929, 1.443], abs=1e-3)
    assert e_value(1 / 0.683) == pytest.approx(e_value(0.683)) and e_value(1) == 1


@pytest.mark.parametrize("options", [*METHODS, {"weight": ["fh(0,0)", "fh(0,1)"]}], ids=str)
def test_more_variation_always_weakens_the_evidence(options):
    found = [
        paper_test(exponential(), *columns(TRIAL), between_study_sd=sd, **options).pvalue
        for sd in (None, 0, 0.1, 0.4)
    ]
    assert found[0] == pytest.approx(found[1], rel=1e-9) and found[1] < found[2] < found[3]


def test_a_trial_without_events_is_weakened_too():
    z = [
        oj.oslr_test(exponential(), [2.0] * 8, [0] * 8, between_study_sd=sd).statistic
        for sd in (0, 0.3)
    ]
    assert z[0] < z[1] < 0


def test_each_family_has_the_result_of_its_own_test():
    selection = oj.select([F.exponential, F.weibull], *columns(CONTROLS))
    found = oj.oslr_test(selection, *columns(TRIAL), null_ratio=1.1).by_family()
    for fit, row in zip(selection.fits, found.itertuples(), strict=True):
        alone = oj.oslr_test(fit, *columns(TRIAL), null_ratio=1.1)
        assert (row.family, row.pvalue) == (fit.family.name, alone.pvalue)
        assert (row.low, row.high) == alone.confidence_interval()
    with pytest.raises(oj.InputError, match=r"oj\.select"):
        alone.by_family()


@pytest.mark.filterwarnings("ignore:4 studies say little")
@pytest.mark.parametrize("name", ["ovarian10", "ovarian4", "bladder"])
def test_the_variation_matches_metafor(name):
    counts, right = (
        own[own["data"] == name] for own in (table("counts_by_study"), expected("between_studies"))
    )
    fit, right = studies_with(counts["O"].to_numpy(), counts["E"]), right.iloc[0]
    assert fit.between_study_sd == pytest.approx(right["tau_REML"], abs=1e-4)
    assert fit.studies.confidence_interval() == pytest.approx(
        (right["tau_lo"], right["tau_hi"]), abs=1e-4
    )
    # A trial with 40 events in 50 units of time, by the formula of a prediction interval.
    result = oj.oslr_test(fit, [1.25] * 40, [1] * 40, method="signed_root")
    t = (math.log(40 / 50) - right["mu"]) / math.sqrt(
        1 / 40 + right["tau_REML"] ** 2 + right["se_mu"] ** 2
    )
    assert result.hazard_ratio == pytest.approx(0.8 / math.exp(right["mu"]), rel=1e-4)
    assert result.pvalue == pytest.approx(2 * stats.t.cdf(t, right["k"] - 1), rel=0.1)


@pytest.mark.thorough
@pytest.mark.filterwarnings("ignore:4 studies say little")
@pytest.mark.parametrize(
    ("name", "column", "formula", "sd"),
    [
        ("ovarian_4_studies", "study", None, 0.0751),
        ("bladder_eortc_21_centres", "centre", "chemo + recurrent", 0.2785),
    ],
)
def test_patient_rows_give_nearly_the_variation_of_a_cox_model(name, column, formula, sd):
    # The reference values keep events at time 0, which a curve needs just after it.
    rows = table(name).assign(time=lambda own: own["time"].clip(lower=0.5))
    adjusted = {"covariates": {"ph": formula}, "data": rows} if formula else {}
    family = F.piecewise_exponential(12)
    fit = oj.fit(family, *columns(rows), study=rows[column], **adjusted)
    assert fit.between_study_sd == pytest.approx(sd, abs=0.01)


@given(st.lists(st.tuples(st.integers(1, 60), st.floats(0.3, 3)), min_size=5, max_size=9))
def test_the_estimate_maximises_the_restricted_likelihood(studies):
    observed, ratios = map(np.array, zip(*studies, strict=True))

    def deviance(sd):
        weights = 1 / (1 / observed + sd**2)
        gaps = np.log(ratios) - np.average(np.log(ratios), weights=weights)
        return np.log(weights.sum()) - np.log(weights).sum() + weights @ gaps**2

    best = optimize.minimize_scalar(deviance, bounds=(0, 3))
    fit = studies_with(observed, observed / ratios)
    # Small centres get a Poisson likelihood, which starts from this estimate.
    plain, are_large = fit.studies._counts._from_log_ratios, fit.studies._counts._are_large
    assert deviance(plain.sd) < best.fun + 1e-9
    assert not are_large or fit.between_study_sd == plain.sd


def test_an_estimate_is_used_unless_another_is_assumed_and_survives_saving(tmp_path):
    fit = studies_with(np.array([20, 30, 45, 12, 33]), [30, 25, 30, 25, 30])
    fit.save(path := tmp_path / "fit.json")
    trial = [1.0] * 30, [1] * 15 + [0] * 15
    result = paper_test(fit, *trial)
    assert result.between_study_sd > fit.between_study_sd > 0.3 and "5 studies" in result.notes[0]
    for loaded in map(oj.load, (path, ROOT / "tests" / "samples" / "fit-v3.json")):
        assert paper_test(loaded, *trial).pvalue == pytest.approx(result.pvalue, rel=1e-6)
    assert paper_test(fit, *trial, between_study_sd=0).expected == pytest.approx(30)
    assert paper_test(fit, *trial, correct=False).between_study_sd == 0
    limit = result.confidence_interval().high
    assert paper_test(fit, *trial, null_ratio=limit).pvalue == pytest.approx(0.05)
    stored = json.loads(path.read_text())
    assert stored["version"] == 6
    stored["comparability"]["errors"]["studies"]["observed"][0] += 1
    path.write_text(json.dumps(stored))
    with pytest.raises(oj.InputError, match="damaged"):
        oj.load(path)


def test_awkward_studies_are_named():
    time, event = np.arange(1.0, 13), [1] * 10 + [0, 0]
    with pytest.warns(oj.OslrWarning, match=r"no event \(f\)"):
        assert oj.fit(F.exponential, time, event, study=list("aabbccddeeff")).between_study_sd >= 0
    for study, message in [
        (["a"] * 12, "two studies"),
        ([1, 2], "each of the 12"),
        ([1] * 11 + [None], "missing in row 12"),
    ]:
        with pytest.raises(oj.InputError, match=message):
            oj.fit(F.exponential, time, event, study=study)
    for option in ({"null_ratio": 0}, {"between_study_sd": -1}, {"between_study_sd": 15}):
        with pytest.raises(oj.InputError, match=next(iter(option))):
            oj.oslr_test(exponential(), *columns(TRIAL), **option)


@pytest.mark.filterwarnings("ignore:1 of the studies had no event")
@pytest.mark.parametrize("formula", ["year", "year + region"])
def test_small_centres_with_covariates_give_one_sd_however_they_are_numbered(formula):
    random, study = np.random.default_rng(3), np.arange(400) % 40
    data = {"year": study / 10, "region": study % 2}
    death = random.exponential(10 * np.exp(random.normal(0, 0.5, 40))[study])
    given = oj.families.exponential, death.clip(max=12), death < 12
    first, second = (
        oj.fit(*given, study=labels, covariates={"ph": formula}, data=data).between_study_sd
        for labels in (study, 39 - study)
    )
    assert first == pytest.approx(second, rel=1e-6) and 0.3 < first < 0.8
