"""Each cell of the matrix agrees with the single analysis, or is refused by name."""

import re

import numpy as np
import pytest
from combinations import entry_points, matrix
from combinations.cells import (
    COHORTS,
    NEED_COMPETING,
    OPTIONS,
    REFERENCES,
    Cell,
    Cohorts,
    usual_cell,
)
from combinations.entry_points import ENTRIES, SLOW, figures, same
from hypothesis import given, settings
from hypothesis import strategies as st

import oslrjax as oj

pytestmark = pytest.mark.filterwarnings("ignore::oslrjax.OslrWarning")
MANUAL = matrix.PAGE.read_text(encoding="utf-8").splitlines()
PAPER = "the paper's test"
# The cells that compile little. The thorough tests take all.
QUICK = [x for x in OPTIONS if not re.search("bootstrap|calibrated", x)]
CELLS = st.tuples(st.sampled_from(list(REFERENCES)), st.sampled_from(QUICK))


def names(message, kind, option):
    """Whether a refusal names the reference, or what it lacks, and whether it names the option."""
    of_reference = REFERENCES[kind].words
    if option in NEED_COMPETING:
        of_reference += "|competing event"
    return [bool(re.search(words, message)) for words in (of_reference, OPTIONS[option].words)]


def check_in_manual(row):
    if row not in MANUAL:
        pytest.fail(f"Run python -m combinations.matrix in tests/. The manual lacks\n{row}", False)


@pytest.mark.thorough
@pytest.mark.parametrize("kind", REFERENCES)
def test_the_single_analysis_refuses_only_what_the_manual_lists_and_names_both_parts(kind):
    for option in OPTIONS:
        if message := matrix.refusal(matrix.single, kind, option):
            assert all(names(message, kind, option)), (option, message)
    check_in_manual(matrix.reference_row(kind))


@pytest.mark.thorough
@pytest.mark.parametrize("name", ENTRIES)
def test_an_entry_point_agrees_with_it_or_refuses_what_the_manual_lists(name, pytestconfig):
    every_cell = pytestconfig.getoption("--every-cell")
    refused = matrix.refused_cells(name, every_cell)
    for (kind, option), message in refused.items():
        assert any(names(message, kind, option)), (kind, option, message)
    if matrix.tried_cells(name, every_cell) != matrix.analysed_cells():
        (row,) = (line for line in MANUAL if line.startswith(f"| {name} |"))
        assert [cell for cell in refused if not any(part in row for part in cell)] == []
        return
    for kind in matrix.refused_kinds(refused):
        assert names(refused[kind, PAPER], kind, PAPER)[0], (kind, refused[kind, PAPER])
    check_in_manual(matrix.entry_row(name, set(refused)))


@pytest.mark.thorough
@pytest.mark.parametrize("name", SLOW)
def test_a_slow_entry_point_agrees_with_it(name, pytestconfig):
    matrix.compare(name, matrix.compared_cells(name, pytestconfig.getoption("--every-cell")))


@pytest.mark.parametrize("name", ENTRIES)
@pytest.mark.parametrize("kind", ["with propensity weights", "with studies"])
def test_every_entry_point_has_a_references_further_errors(kind, name):
    if name != "a simulation":
        option = "default" if name == "the plot of the curves" else "`null_ratio`"
        assert matrix.refusal(ENTRIES[name], kind, option) is None


def check_unchanged(kind, option, cohorts):
    if not matrix.refusal(matrix.single, kind, option):
        usual = usual_cell(kind, option).single
        changed = Cell(kind, option, cohorts, REFERENCES[kind].make(cohorts)).single
        same([changed.statistic, changed.pvalue], [usual.statistic, usual.pvalue], 2e-5)
        # A restricted mean is a time.
        same(
            *(figures(x)[6:] if x.method == "rmst" else figures(x) for x in (changed, usual)), 2e-5
        )


@given(CELLS, st.sampled_from([1 / 12, 30.4375, 1e4]), st.integers(0, 99), st.floats(1e-4, 1e4))
def test_the_unit_the_order_of_rows_and_the_scale_of_weights_change_nothing(
    cell, unit, seed, scale
):
    check_unchanged(*cell, COHORTS.rescaled(unit).shuffled(seed).reweighted(scale))


@pytest.mark.thorough
@pytest.mark.parametrize("kind", REFERENCES)
def test_they_change_nothing_in_any_cell(kind, pytestconfig):
    cohorts = COHORTS.rescaled(30.4375).reweighted(100)
    cells = matrix.analysed_cells()
    if not pytestconfig.getoption("--every-cell"):
        cells = matrix.covering_sets(cells, "units", 3)
    for option in (option for of_cell, option in cells if of_cell == kind):
        # With covariates, a patient's random numbers go by their row.
        resampled = "bootstrap" in option and REFERENCES[kind].takes_data
        check_unchanged(kind, option, cohorts if resampled else cohorts.shuffled(1))


@settings(max_examples=15)
@given(CELLS, st.integers(0, 999), st.floats(0.5, 2), st.sampled_from([0.01, 0.05, 0.2]))
def test_the_p_value_the_interval_and_the_conclusion_agree(cell, seed, ratio, alpha):
    if not matrix.refusal(matrix.single, *cell):
        cohorts = Cohorts.drawn(seed, ratio)
        # By chance, some of these controls contradict their own model.
        result = Cell(*cell, cohorts, REFERENCES[cell[0]].make(cohorts)).test(
            confirm="model_misfit"
        )
        conclusion, _, made_by = entry_points.report_of(result, alpha=alpha)
        entry_points.check_agreement(result, conclusion, alpha)
        assert made_by.endswith(f"alpha={alpha})")


@pytest.mark.thorough
def test_options_in_pairs_agree_in_traced_code_or_are_refused_by_name():
    random, usable = np.random.default_rng(0), [x for x in OPTIONS if x != "default"]
    for _ in range(30):
        kind, (first, second) = random.choice(list(REFERENCES)), random.choice(usable, 2, False)
        cell = Cell(kind, first)
        cell.options = Cell(kind, second).options | cell.options
        for entry in (matrix.single, entry_points.sent_to_a_worker, entry_points.core):
            try:
                cell.option = "max-combo" if isinstance(cell.options.get("weight"), list) else first
                entry(cell)
            except (oj.InputError, entry_points.Absent) as error:
                parts = (REFERENCES[kind], OPTIONS[first], OPTIONS[second])
                assert any(re.search(part.words, str(error)) for part in parts), error
                break
