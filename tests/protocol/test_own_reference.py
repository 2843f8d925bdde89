"""The Cox reference of docs/own-reference.md, which knows nothing but the public protocol."""

import matplotlib
import numpy as np
import pandas as pd
import pytest
from external import CONTROLS, TRIAL, breast, columns, expected
from guides import StratifiedCox
from lifelines import NelsonAalenFitter
from numpy.testing import assert_allclose
from support import paper_test

import oslrjax as oj

matplotlib.use("agg")
BY_SEX = StratifiedCox(CONTROLS, ["x"], "sex")


def with_terms(table):
    sizes = pd.get_dummies(table["size"], drop_first=True, dtype=float).add_prefix("size ")
    logs = {"nodes": np.log(table.nodes), "pgr": np.log1p(table.pgr), "er": np.log1p(table.er)}
    return table.assign(none=0, **logs).join(sizes), list(sizes)


@pytest.mark.parametrize("row", range(4))
def test_it_equals_r(row):
    right = expected("cox_reference").iloc[row]
    (controls, sizes), (trial, _) = map(with_terms, breast(right.trial_hormon))
    terms = ["age", "meno", "grade3", "nodes", "pgr", "er"]
    reference = StratifiedCox(
        controls, terms + (sizes if right.strata == "none" else []), right.strata
    )
    result = paper_test(reference, *columns(trial), data=trial)
    assert_allclose(
        [result.observed, result.expected, result.n * result.v2, result.statistic],
        [right.O, right.E, right.nV2, right.z_wu],
        rtol=1e-7,
    )
    root = oj.oslr_test(reference, *columns(trial), data=trial, method="signed_root")
    assert root.statistic == pytest.approx(right.z_signed_root, rel=1e-7)


class Steps(oj.Reference):
    """The Nelson-Aalen curve with nothing but the three methods, from lifelines."""

    def __init__(self, time, event):
        self.controls = oj.make_cohort(time, event)
        table = NelsonAalenFitter().fit(time, event).event_table.query("observed > 0")
        self.times = table.index.to_numpy()
        self.steps = (table.observed / table.at_risk).to_numpy()
        self.variances = self.steps / table.at_risk.to_numpy()

    def cumulative_hazard(self, patients):
        return (patients.time[:, None] >= self.times) @ self.steps

    def gradient(self, patients, weights):
        return weights @ (patients.time[:, None] >= self.times)

    def delta_variance(self, gradients):
        return gradients * self.variances @ gradients.T


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"entry": TRIAL.time / 3},
        {"sampling_weights": np.exp(TRIAL.x / 2)},
        {"t_max": 1.5, "null_ratio": 0.9, "between_study_sd": 0.1},
    ],
    ids=lambda options: "-".join(options) or "plain",
)
def test_what_is_derived_equals_the_built_in_nelson_aalen_reference(options):
    results = [
        oj.oslr_test(make(*columns(CONTROLS)), *columns(TRIAL), method="signed_root", **options)
        for make in (Steps, oj.nelson_aalen)
    ]
    derived, built_in = ([r.expected, r.v2, r.pvalue, *r.confidence_interval()] for r in results)
    assert_allclose(derived, built_in, rtol=1e-9)


def test_survival_and_its_area_are_those_of_the_steps():
    reference = Steps(*columns(CONTROLS))
    table = oj.oslr_test(reference, *columns(TRIAL)).effects([2]).set_index("quantity")
    before = reference.times < 2
    survival = np.exp(-np.append(0, np.cumsum(reference.steps[before])))
    area = survival @ np.diff([0, *reference.times[before], 2])
    median = reference.times[np.argmax(np.cumsum(reference.steps) > np.log(2))]
    assert_allclose(table["reference"], [survival[-1], area, median], rtol=1e-9)
    # Aalen's variance of Λ gives the interval of log(−log S).
    width = 1.959964 * np.sqrt(reference.variances[before].sum()) / np.log(survival[-1])
    assert table["reference_low"]["survival"] == pytest.approx(survival[-1] ** np.exp(-width))


def test_it_is_plotted_and_reported(tmp_path):
    result = oj.oslr_test(BY_SEX, *columns(TRIAL), data=TRIAL)
    ax = oj.plot.survival(BY_SEX, *columns(TRIAL), data=TRIAL)
    (line,) = (line for line in ax.lines if "Stratified Cox" in line.get_label())
    time, survival = line.get_xydata()[40]
    assert survival == pytest.approx(result.effects([time])["reference"][0])
    assert oj.plot.observed_minus_expected(BY_SEX, *columns(TRIAL), data=TRIAL).lines
    assert result.by_period()["expected"].sum() == pytest.approx(result.expected)
    oj.report(result, tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text("utf-8")
    assert "The reference was the stratified Cox curve." in page and "No plot" not in page
    assert f"{result.hazard_ratio:.3g}" in page and result.cox is None


def test_the_workflow_takes_it():
    result = oj.analyze(BY_SEX, TRIAL)
    assert result.pvalue == pytest.approx(oj.oslr_test(BY_SEX, *columns(TRIAL), data=TRIAL).pvalue)
    assert "stratified Cox" in str(result)


def test_each_stratum_ends_at_its_last_control():
    short = CONTROLS[(CONTROLS.sex == "f") | (CONTROLS.time < 1)]
    last = short.groupby("sex").time.max()[TRIAL.sex].to_numpy()
    result = paper_test(StratifiedCox(short, ["x"], "sex"), *columns(TRIAL), data=TRIAL)
    assert result.observed == (TRIAL.event & (TRIAL.time <= last)).sum() < TRIAL.event.sum()
    assert [note.kind for note in result.notes] == ["period"]
    with pytest.raises(oj.InputError, match="within the follow-up"):
        result.effects([2])


@pytest.mark.parametrize(
    ("options", "needed"),
    [
        ({"method": "cox"}, "the control rows"),
        ({"method": "bootstrap"}, "a fit of a family"),
        ({"method": "rmst", "t_max": 1}, "a smooth curve"),
        ({"weight": oj.weights.early(1)}, "a smooth curve"),
        ({"variance": "sandwich"}, "a fit to data"),
    ],
)
def test_refusals_follow_from_its_capabilities(options, needed):
    with pytest.raises(oj.InputError, match=f"needs.*{needed}.*the stratified Cox curve"):
        oj.oslr_test(BY_SEX, *columns(TRIAL), data=TRIAL, **options)


def test_it_cannot_be_drawn_from():
    with pytest.raises(oj.InputError, match="times can be drawn, which the stratified Cox"):
        oj.Scenario(control=BY_SEX, n_trial=50, accrual=1, follow_up=1)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"capabilities": oj.Capability.SAMPLE}, "only a family"),
        ({"capabilities": "curve"}, "oj.Capability"),
        ({"capabilities": oj.Capability.CONTROL_ROWS, "controls": None}, "needs its controls"),
        ({"cumulative_hazard": lambda patients: patients.time[:, None]}, "one value for each"),
        ({"gradient": lambda patients, weights: np.ones((80, 3))}, "one vector"),
        ({"delta_variance": lambda gradients: gradients.sum()}, r"shape \(1, 1\)"),
        ({"delta_variance": lambda gradients: -gradients @ gradients.T}, "negative"),
    ],
)
def test_a_reference_that_breaks_the_protocol_is_told_how(changes, message):
    with pytest.raises(oj.InputError, match=message):
        oj.oslr_test(Steps(*columns(CONTROLS)).replace(**changes), *columns(TRIAL))
