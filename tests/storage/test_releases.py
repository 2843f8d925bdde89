"""What earlier releases stored opens, and gives what it gave. See released.py."""

import json
import runpy
import shutil

import jax.numpy as jnp
import numpy as np
import pytest
import released
from numpy.testing import assert_allclose
from support import ROOT

import oslrjax as oj
from oslrjax._inference.methods import METHODS
from oslrjax._simulation.checkpoint import WaldRestrictedMean

SAMPLES = ROOT / "tests" / "samples"
# Each folder is named after the commit that wrote it.
BEFORE_0_4 = ["87e4592", "d33b07b"]
RELEASES = [*BEFORE_0_4, "847c7a0"]
RESULTS = {name: json.loads((SAMPLES / name / "results.json").read_text()) for name in RELEASES}
pytestmark = pytest.mark.filterwarnings("ignore::oslrjax.OslrWarning")


@pytest.fixture
def as_released(monkeypatch):
    """The restricted mean's p-value changed on purpose. Wald's shows that its inputs have not."""

    def as_released(release):
        if release in BEFORE_0_4:
            monkeypatch.setitem(METHODS, "rmst", WaldRestrictedMean())

    return as_released


def frozen(pattern, quick):
    return [
        pytest.param(
            path,
            id=f"{release}-{path.stem}",
            marks=[] if path.stem in quick else pytest.mark.thorough,
        )
        for release in RELEASES
        for path in sorted((SAMPLES / release).glob(pattern))
    ]


@pytest.mark.parametrize("path", frozen("fit-*.json", {"fit-studies", "fit-median", "fit-unit"}))
def test_a_saved_fit_gives_the_results_of_its_release(path, tmp_path, as_released):
    as_released(path.parent.name)
    oj.load(path).save(again := tmp_path / "again.json")
    for saved in (path, again):
        figures = released.figures_of_fit(oj.load(saved))
        assert_allclose(figures, RESULTS[path.parent.name][path.name], rtol=1e-6)
    old, new = (json.loads(file.read_text()) for file in (path, again))
    rewritten = {"version", "written_by", "probe", "estimates", "comparability"}
    assert all(old[key] == new[key] for key in old.keys() - rewritten)


@pytest.mark.thorough
def test_a_fresh_fit_gives_the_results_of_the_release(as_released):
    as_released("d33b07b")
    for name, fit in released.references().items():
        figures, recorded = released.figures_of_fit(fit), RESULTS["d33b07b"][f"fit-{name}.json"]
        # With its rows, a fit has the other form of the calibrated test.
        assert_allclose(
            figures[:8] + figures[9:], recorded[:8] + recorded[9:], rtol=1e-5, err_msg=name
        )
    assert released.resampled() == RESULTS["d33b07b"]["bootstraps"]


@pytest.mark.parametrize("path", frozen("design-*.json", set()))
def test_a_saved_design_gives_the_looks_and_the_simulated_trials_of_its_release(path):
    figures, recorded = (
        released.figures_of_design(oj.load_design(path)),
        RESULTS[path.parent.name][path.name],
    )
    if path.stem == "design-studies" and path.parent.name in BEFORE_0_4:
        # Those releases drew trials from the pooled curve, and tested them against a typical study.
        # Both must be that study, so of 64 trials about the design's 10% reject.
        assert figures[5] == pytest.approx(0.1, abs=0.06)
        figures, recorded = figures[:5], recorded[:5]
    assert_allclose(figures, recorded, rtol=1e-6)


@pytest.mark.parametrize(
    ("version", "recorded"),
    [
        (3, [-0.371670896, 0.016312108, -0.474486497, -1.281551566, 0.316941781, 0.780785934]),
        (4, [-0.364850004, 0.012065777, -0.473658607, -1.337450849, 0.338061547, 0.804255832]),
    ],
)
def test_a_trial_goes_on_from_a_saved_interim_as_in_its_release(version, recorded):
    """The reference has studies and a covariate."""
    design = oj.load_design(SAMPLES / f"design-v{version}-two-stage.json")
    (interim,) = design.history
    final = design.final(design.reference, *released.TRIAL, data=released.NEW)
    figures = [interim.statistic, interim.conditional_power(0.8), final.statistic]
    figures += [final.efficacy_bound, final.pvalue, final.hazard_ratio]
    assert_allclose(figures, recorded, rtol=1e-6)


@pytest.mark.thorough
@pytest.mark.parametrize("resumed", [True, False])
@pytest.mark.parametrize("release", RELEASES)
def test_a_checkpoint_resumes_and_a_seed_keeps_its_data(release, resumed, tmp_path):
    folder = shutil.copytree(SAMPLES / release, tmp_path / "frozen") / "checkpoint"
    if not resumed:
        for chunk in folder.glob("*.npz"):
            chunk.unlink()
    for label, figures in released.simulated(folder).items():
        assert_allclose(figures, RESULTS[release]["checkpoint"][label], rtol=0 if resumed else 1e-5)


@pytest.mark.thorough
@pytest.mark.parametrize("release", RELEASES)
def test_a_study_file_gives_the_runs_of_its_release(release):
    figures = released.figures_of_study(SAMPLES / release / "study.toml")
    assert_allclose(figures, RESULTS[release]["study.toml"], rtol=1e-6)


def test_version_5_keeps_what_the_default_test_needs_of_the_controls():
    fresh = oj.fit(
        oj.families.weibull, *released.CONTROL, covariates={"ph": "x"}, data=released.OLD
    )
    summary = oj.published_summary(median=9, interval=(7.5, 11), n=200)
    for name, original, data in [("fit-v5", fresh, released.NEW), ("fit-v5-median", summary, None)]:
        stored = oj.load(SAMPLES / f"{name}.json")
        # So long a trial has its period set by the life table.
        trial = 1.5 * released.TRIAL[0], released.TRIAL[1]
        result, expected = (oj.oslr_test(fit, *trial, data=data) for fit in (stored, original))
        assert result.pvalue == pytest.approx(expected.pvalue, rel=1e-5)
        assert (result.method, result.notes) == (expected.method, expected.notes)


@pytest.mark.thorough
def test_a_fit_opens_with_another_solver_of_its_family_but_not_with_another_curve():
    """Release 0.3 fitted the gallery's `logistic_ode`, which then had a solver of its own."""
    path = SAMPLES / "gallery-ode-v4.json"
    family = runpy.run_path(str(ROOT / "families" / "logistic_ode.py"))["logistic_ode"]
    fit = oj.load(path, family=family)
    initial, ceiling, growth = fit.params.values()
    # The equation's closed form.
    right = ceiling / growth * np.log1p(initial / ceiling * np.expm1(growth * 2))
    assert fit.cumulative_hazard(2) == pytest.approx(right, rel=1e-5)

    def logistic_ode(t, initial, ceiling, growth):
        return 1.0001 * ceiling / growth * jnp.log1p(initial / ceiling * jnp.expm1(growth * t))

    with pytest.raises(oj.InputError, match="does not give the saved curve"):
        oj.load(path, family=oj.family(logistic_ode))
