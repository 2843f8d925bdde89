"""The reference tables: flexsurv's fits with their tests, and the cohorts that break fitters."""

import warnings

import numpy as np
import pytest
from fitting.examples import PLAIN, quiet_fit
from support import shared_cohort, shared_table

import oslrjax as oj
from oslrjax._catalogue.names import parse_family

SPLINES = ["spline_hazard_1", "spline_hazard_2", "spline_odds_1", "spline_normal_1"]


def check_rows(family):
    rows = shared_table("expected/fits.csv").query("family == @family.name")
    assert len(rows) == 7
    for row in rows.itertuples():
        fit = quiet_fit(family, *shared_cohort(f"{row.data}/control"))
        trial = shared_cohort(f"{row.data}/trial")
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Trial follow-up", oj.OslrWarning)
            results = [
                oj.oslr_test(fit, *trial, w=w, correct=correct)
                for w, correct in ((0, True), (0.5, True), (0, False))
            ]
        assert fit.loglik == pytest.approx(row.loglik, abs=1e-5), row.data
        assert fit.aic == pytest.approx(row.aic, abs=2e-5), row.data
        assert results[0].observed == row.observed
        assert results[0].expected == pytest.approx(row.expected, rel=1e-4), row.data
        assert results[0].v2 == pytest.approx(row.v2, rel=1e-4), row.data
        expected = [row.z_corrected_w0, row.z_corrected_wu, row.z_uncorrected_w0]
        assert [result.statistic for result in results] == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=[pytest.mark.thorough] * ("gamma" in name))
        for name in ("exponential", *PLAIN, "gengamma", *SPLINES)
    ],
)
def test_built_in_families_match_flexsurv(name):
    check_rows(parse_family(name))


@pytest.mark.parametrize("name", PLAIN)
@pytest.mark.thorough
def test_plain_declarations_match_flexsurv(name):
    check_rows(PLAIN[name])


@pytest.mark.thorough
@pytest.mark.parametrize("declare", [parse_family, PLAIN.get], ids=["built in", "plain"])
@pytest.mark.parametrize("name", PLAIN)
def test_hard_cohorts_are_fitted_with_default_settings(name, declare):
    rows = shared_table("expected/hard_fits.csv").query("family == @name")
    fits = [oj.fit(declare(name), *shared_cohort(f"hard/{data}")) for data in rows["data"]]
    assert [fit.converged for fit in fits] == [True] * 10
    np.testing.assert_allclose([fit.loglik for fit in fits], rows["loglik"], rtol=0, atol=1e-4)
