import dataclasses
import json

import formulaic
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import oslrjax as oj
from oslrjax._formula import CovariateDesign
from oslrjax._util.errors import InputError

random = np.random.default_rng(1)
CONTROLS = pd.DataFrame(
    {
        "age": random.uniform(30, 80, 60),
        "size": random.lognormal(size=60),
        "sex": ["m", "f"] * 30,
        "stage": ["I", "II", "III"] * 20,
        "grade": random.integers(1, 4, 60),
    }
)
FORMULAS = [
    "age + sex",
    "~ sex * stage",
    "sex:stage",
    "stage / age",
    "(age + sex + size)**2",
    "C(grade) + np.log(size) + I(age**2 / 100)",
    "center(age):sex + scale(log(size))",
    "poly(age, 3) * sex",
    "bs(age, df=5) + exp(-size)",
    "bs(age, knots=[50, 60], degree=2, lower_bound=0, upper_bound=100)",
    "cr(age, df=3)",
    "C(stage, levels=['II', 'I', 'III'])",
]


def reloaded(design):
    return CovariateDesign.from_json(json.loads(json.dumps(design.to_json(), allow_nan=False)))


@pytest.mark.parametrize("formula", FORMULAS)
def test_equals_formulaic_on_controls_and_after_json_on_new_rows(formula):
    theirs = formulaic.model_matrix(formula.replace("df=3", "df=3, constraints='center'"), CONTROLS)
    design = CovariateDesign.learn(formula, CONTROLS)
    matrix = design.matrix(CONTROLS)
    assert matrix.dtype == np.float64
    assert_allclose(matrix, theirs.to_numpy(float)[:, 1:], rtol=1e-12, atol=1e-14)
    assert reloaded(design) == design
    assert_array_equal(reloaded(design).matrix(CONTROLS), matrix)
    assert_allclose(reloaded(design).matrix(CONTROLS.iloc[[7]]), matrix[[7]], atol=1e-14)


def test_polynomials_equal_r():
    # predict(poly(1:5, 2), 6)
    design = CovariateDesign.learn("poly(x, 2)", {"x": [1, 2, 3, 4, 5]})
    assert_allclose(design.matrix({"x": 6}), [[0.9486833, 1.870829]], rtol=1e-6)


def test_names_and_treatment_contrasts():
    design = CovariateDesign.learn("stage + C(grade) + I(age >= 60) + I(sex == 'f')", CONTROLS)
    assert design.names == (
        *("stage[T.II]", "stage[T.III]", "C(grade)[T.2]", "C(grade)[T.3]"),
        *("I(age >= 60)", "I(sex == 'f')"),
    )
    new = {"stage": ["III", "I"], "grade": [2.0, 1.0], "age": [60, 59], "sex": "f"}
    assert_array_equal(design.matrix(new), [[0, 1, 1, 0, 1, 1], [0, 0, 0, 0, 0, 1]])
    with pytest.raises(dataclasses.FrozenInstanceError):
        design.names = ()


def test_unusual_column_names():
    data = {"a b": [1, 2, 4, 3], "a b c": [1, 5, 2, 2], "ph.ecog": [1, 4, 9, 4], "C": [0, 1, 1, 9]}
    design = reloaded(CovariateDesign.learn("I(`a b` * `a b c`) + sqrt(ph.ecog) + C", data))
    assert design.names == ("I(a b * a b c)", "sqrt(ph.ecog)", "C")
    assert_array_equal(design.matrix(data)[2], [8, 3, 1])


def test_intercept_alone_has_no_columns():
    assert CovariateDesign.learn("1", CONTROLS).matrix(CONTROLS).shape == (60, 0)


@pytest.mark.parametrize(
    "data",
    [
        pd.DataFrame({"x": pd.Categorical(["low", "high"], ["none", "low", "high"])}, index=[5, 5]),
        pl.DataFrame({"x": pl.Series(["low", "high"], dtype=pl.Enum(["none", "low", "high"]))}),
    ],
)
def test_declared_order_sets_the_reference_level(data):
    assert CovariateDesign.learn("x", data).names == ("x[T.high]",)
    assert CovariateDesign.learn("C(x)", data).names == ("C(x)[T.high]",)


def test_numbers_declared_categorical_stay_a_factor():
    design = reloaded(CovariateDesign.learn("x", {"x": pd.Categorical([3, 1, 2])}))
    assert_array_equal(design.matrix({"x": [3, 1]}), [[0, 1], [0, 0]])


@given(st.lists(st.integers(0, 59), min_size=1, max_size=8), st.sampled_from(FORMULAS))
def test_a_row_depends_on_neither_its_neighbours_nor_its_container(rows, formula):
    design = CovariateDesign.learn(formula, CONTROLS)
    chosen = CONTROLS.iloc[rows]
    for data in (chosen.convert_dtypes(), pl.from_pandas(chosen), chosen.to_dict("list")):
        assert_allclose(design.matrix(data), design.matrix(CONTROLS)[rows], atol=1e-14)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("0 + age", "intercept"),
        ("age - 1", "intercept"),
        ("size ~ age", "no response"),
        ("age | sex", "no response"),
        ("age + age^2", r"I\(age\*\*2\)"),
        ("I(age^2)", r"I\(age\*\*2\)"),
        ("age +", "cannot be used"),
        ("log(age", "cannot be used"),
        (".", "cannot be used"),
        ("2:age", "not allowed"),
        ("print(age)", "not allowed"),
        ("age.mean()", "not allowed"),
        ("I(age[0])", "not allowed"),
        ("{[x for x in age]}", "not allowed"),
        ("I(lambda: 1)", "not allowed"),
        ("log(poly(age, 2))", "not allowed"),
        ("log(age, 2)", "no more"),
        ("bs(age, extrapolation='clip')", "takes one column"),
        ("poly(age, len(age))", "whole number"),
        ("bs(age, knots=[60, 50])", "rising"),
        ("", "is text"),
        (None, "is text"),
    ],
)
def test_formulas_outside_the_grammar_are_refused_when_learnt_and_loaded(formula, message):
    with pytest.raises(InputError, match=message):
        CovariateDesign.learn(formula, CONTROLS)
    with pytest.raises(InputError, match=message):
        CovariateDesign.from_json(
            CovariateDesign.learn("age", CONTROLS).to_json() | {"formula": formula}
        )


def test_a_stored_formula_runs_no_code(tmp_path):
    marker = tmp_path / "marker"
    stored = CovariateDesign.learn("age", CONTROLS).to_json() | {
        "formula": f"I(open('{marker}', 'w'))"
    }
    with pytest.raises(InputError, match="not allowed"):
        CovariateDesign.from_json(stored)
    assert not marker.exists()


@pytest.mark.parametrize(
    "change",
    [
        {"transforms": {}},
        {"transforms": {"scale(age)": {"ddof": 1}}},
        {"transforms": {"scale(age)": {"ddof": 1, "center": "a", "scale": 1}}},
        {"levels": {}},
        {"levels": {"sex": ["f", "f"]}},
        {"columns": None},
        {"names": ["age"]},
    ],
)
def test_damaged_json_is_never_relearnt(change):
    stored = CovariateDesign.learn("scale(age) + sex", CONTROLS).to_json() | change
    with pytest.raises(InputError, match="damaged"):
        CovariateDesign.from_json(stored).matrix(CONTROLS)


@pytest.mark.parametrize(
    ("formula", "data", "message"),
    [
        ("age", {"age": [50, None]}, "'age' is missing in row 2"),
        ("age", pl.DataFrame({"age": [50, None]}), "'age' is missing in row 2"),
        ("I(age > 60)", {"age": [50, np.inf]}, "'age' is not finite in row 2"),
        ("I(log(age) > 4)", {"age": [50, -1]}, r"'log\(age\)' is not finite in row 2"),
        ("sex", {"sex": ["f", " ", None]}, "'sex' is missing in rows 2, 3"),
        ("age", {"Age": 50}, "needs one column 'age'.*'Age'"),
        ("sex", {"sex": ["f", "F"]}, r"'sex' has an unknown level in row 2 \('F'\)"),
        ("I(sex == 'f')", {"sex": "F"}, "unknown level"),
        ("C(grade)", {"grade": 4}, "unknown level in row 1"),
        ("age", {"age": "50"}, "'age' held numbers.*text"),
        ("sex", {"sex": 1}, "'sex' held text.*numbers"),
        ("age", {"age": [50, "?"]}, r"all numbers or all text: see row 2 \('\?'\)"),
        ("age", {"age": pd.to_datetime(["2020-01-01"])}, "held numbers.*dates"),
        ("bs(age, df=4)", {"age": [50, 95]}, "excludes row 2.*upper_bound"),
        ("age", {"age": [1, 2], "sex": ["f"]}, "differ in length"),
        ("age", {"age": np.ones((2, 2))}, "flat sequence"),
        ("age", {"age": []}, "no rows"),
        ("age", np.ones(3), "DataFrame or a dict"),
    ],
)
def test_bad_new_data(formula, data, message):
    design = CovariateDesign.learn(formula, CONTROLS)
    with pytest.raises(InputError, match=message):
        design.matrix(data)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("age + one", "'one' is constant"),
        ("scale(one)", "constant"),
        ("age + site", "'site' is constant"),
        ("size + age + I(12 * age + 3)", r"'I\(12 \* age \+ 3\)' is collinear with 'age' in"),
        ("poly(grade, 3)", "needs 4 distinct"),
        ("log(sex)", "'sex', which is text"),
        ("I(grade == '1')", "compares text with numbers"),
        ("C(sex, levels=['f', 'm', 'x'])", "No control has level 'x'"),
        ("cr(age)", "cannot be computed"),
        ("I(age * 1e160)", "too large to calculate with"),
        ("I(age * 1e-160)", "too small to calculate with"),
        ("bs(age, knots=[95])", "within its bounds"),
    ],
)
def test_bad_controls(formula, message):
    with pytest.raises(InputError, match=message):
        CovariateDesign.learn(formula, CONTROLS.assign(one=0.1, site="a"))


# predict(FORMULA, c(-3, 9, 30)) in R 4.2, column by column.
NATURAL = {
    "ns(x, 1)": [
        -0.15272071, 0.30544142, 1.10722515,
    ],
    "ns(x, df=3)": [
        0.27589476, 0.24820853, -1.0311042, -0.7273589, 0.52619965, 0.53654743,
        0.45146415, -0.29239759, 1.49455677,
    ],
    "splines::ns(x, knots=8)": [
        -0.3382873, 0.53030801, -0.03237339, 0.20297238, -0.21896226, 1.70513832,
    ],
    "ns(x, knots=c(3, 10), Boundary.knots=c(2, 20))": [
        0.49540847, 0.31651166, -1.33273703, -1.33760288, 0.49431559, 0.59838998,
        0.84219441, -0.24400885, 1.73434705,
    ],
}  # fmt: skip


def test_natural_splines_equal_r():
    x = {"x": [1, 2, 4, 7, 11, 16, 22]}
    for formula, right in NATURAL.items():
        design = reloaded(CovariateDesign.learn(formula, x))
        assert_allclose(design.matrix({"x": [-3, 9, 30]}).T.ravel(), right, atol=1e-8)
    # With all its knots given it learns nothing, so it can stand in a published model.
    assert design.to_json()["transforms"] == {}


def test_rs_factor():
    design = CovariateDesign.learn("as.factor(grade) + factor(sex, levels=c('m', 'f'))", CONTROLS)
    theirs = CovariateDesign.learn("C(grade) + C(sex, levels=['m', 'f'])", CONTROLS)
    assert design.names[0] == "factor(grade)[T.2]"
    assert_array_equal(reloaded(design).matrix(CONTROLS), theirs.matrix(CONTROLS))


DATES = pd.to_datetime(["1970-01-03", "2020-01-01"])


@pytest.mark.parametrize(
    "column",
    [
        *(DATES, DATES.tz_localize("Asia/Tokyo"), DATES.date, DATES.to_period("D")),
        *(DATES.to_numpy("datetime64[D]"), pl.Series(DATES.date.tolist())),
        *(DATES - pd.Timestamp(0), np.array([48, 24 * 18262], "m8[h]")),
    ],
)
def test_dates_and_durations_count_days(column):
    design = reloaded(CovariateDesign.learn("x", {"x": column}))
    assert design.matrix({"x": column}).ravel().tolist() == [2, 18262]
    with pytest.raises(InputError, match="holds numbers here"):
        design.matrix({"x": 2020})


def test_a_date_is_not_compared_with_a_year():
    with pytest.raises(InputError, match="'2015-01-01'"):
        CovariateDesign.learn("I(x > 2015)", {"x": DATES})


@pytest.mark.parametrize(
    ("column", "name"),
    [
        (pd.cut([70, 50], [0, 60, 99]), "x[T.(60, 99]]"),
        (pd.Categorical([False, True], [True, False]), "x[T.0]"),
        (pd.Categorical(["b", 1], [1, "b"]), "x[T.b]"),
        (np.array([b"b", b"a"]), "x[T.b]"),
    ],
)
def test_any_categories(column, name):
    design = reloaded(CovariateDesign.learn("x", {"x": column}))
    assert design.names == (name,) and design.matrix({"x": column[0]}).tolist() == [[1]]
    table = oj.balance("x", trial={"x": column}, controls={"x": column}).summary()
    assert table["trial"].tolist() == [0.5, 0.5]


def test_other_tables():
    design = CovariateDesign.learn("age + sex", CONTROLS)
    for data in (CONTROLS.to_records(), pa.Table.from_pandas(CONTROLS)):
        assert_array_equal(design.matrix(data), design.matrix(CONTROLS))
    for column in (np.ma.array([1, 2], mask=[0, 1]), np.int32([1, -(2**31)])):
        with pytest.raises(InputError, match="missing in row 2"):
            design.matrix({"age": column, "sex": "f"})


AGES = [str(age) for age in range(40, 60)]


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ([*AGES, "<5"], r"except in row 21 \('<5'\)"),
        ([*AGES, *["unknown"] * 15], r"except in rows 21 \('unknown'\)"),
        (pd.Categorical([*AGES, "unknown"]), r"except in row 21 \('unknown'\)"),
        (["0", "1", "2"] * 10 + ["n.d."], r"except in row 31 \('n.d.'\)"),
        (["0", "1", "inf"], r"except in row 3 \('inf'\)"),
        ([f"{age},5" for age in AGES], "figures as text.*20 values"),
        ([f"2020-01-{day}" for day in range(10, 30)], "figures as text.*20 values"),
        ([*map(str, range(5000)), "x"], r"except in row 5001 \('x'\)"),
        (["Male", "male ", "Female"], "both 'Male' and 'male '"),
    ],
)
def test_text_that_is_hardly_a_factor_is_refused_unless_it_is_called_one(values, message):
    with pytest.raises(InputError, match=rf"{message}.*factor\("):
        CovariateDesign.learn("x", {"x": values})
    if len(values) < 100:
        assert len(CovariateDesign.learn("factor(x)", {"x": values}).names) == len(set(values)) - 1


@pytest.mark.parametrize(
    "values",
    [
        ["0", "1-3", "4+"] * 5,
        ["1", "2", "3a", "3b", "4"] * 5,
        ["ant", "inf", "lat"] * 5,
        ["#1", "#2", "#3"] * 5,
        pd.Categorical(AGES),
    ],
)
def test_real_factors_pass(values):
    assert len(CovariateDesign.learn("x", {"x": values}).names) == len(set(values)) - 1


@pytest.mark.parametrize("formula", ["x", "log(x)", "I(x > 50)", "I(x == 50)", "ns(x, 2)"])
@pytest.mark.parametrize("cell", ["#DIV/0!", "#N/A", "Err:502", "inf", "-Inf", "NaN", "none"])
def test_a_cell_that_is_no_number_is_named(formula, cell):
    spoilt = {"x": [*AGES[:12], cell, *AGES[12:]]}
    with pytest.raises(InputError, match=rf"row 13 \('{cell}'\)"):
        CovariateDesign.learn(formula, spoilt)
    with pytest.raises(InputError, match=rf"row 13 \('{cell}'\)"):
        CovariateDesign.learn(formula, {"x": range(40, 60)}).matrix(spoilt)


def test_a_spreadsheets_error_is_no_level():
    with pytest.raises(InputError, match=r"spreadsheet's error in row 3 \('#REF!'\)"):
        CovariateDesign.learn("factor(sex)", {"sex": ["f", "m", "#REF!"]})


def test_a_comparison_does_not_miss_another_spelling():
    with pytest.raises(InputError, match="both 'Male' and 'male'"):
        CovariateDesign.learn("I(sex == 'Male')", {"sex": ["Male", "male", "Female"]})


def test_a_code_for_unknown_must_be_confirmed():
    data = CONTROLS.assign(age=CONTROLS["age"].mask(CONTROLS.index == 3, 9999))
    time, event = np.arange(1, 61), np.ones(60)
    model = {"covariates": {"ph": "log(age)"}, "data": data}
    refusal = r"row 4 \(9999.0\).*confirm='covariate_code'"
    with pytest.raises(InputError, match=refusal):
        oj.fit(oj.families.exponential, time, event, **model)
    with pytest.raises(InputError, match=refusal):
        oj.balance("age", trial=data, controls=CONTROLS)
    (note,) = oj.fit(oj.families.exponential, time, event, **model, confirm="covariate_code").notes
    assert (note.kind, note.is_warning) == ("covariate_code", False)
    assert note.fields == {"column": "age", "rows": 1} and "9999" not in note
    assert CovariateDesign.learn("factor(age)", data).find_doubts(data) == []


@pytest.mark.parametrize(
    "name",
    ["Ki.67", "CA19.9", "class", "lambda", "in.trial", ".x", "age.", "x.1e5", "...1", "µg", "df"],
)
def test_rs_names(name):
    design = reloaded(CovariateDesign.learn(f"{name} + I(log({name}) * 1e-1)", {name: [1, 2, 5]}))
    assert design.names == (name, f"I(log({name}) * 0.1)")
    assert_allclose(design.matrix({name: np.e}), [[np.e, 0.1]])


def test_text_in_a_formula_stays_as_it_is():
    design = CovariateDesign.learn("I(x == 'as.factor(`a`)')", {"x": ["as.factor(`a`)", "b"]})
    assert design.matrix({"x": "as.factor(`a`)"}).tolist() == [[1]]


# model.matrix(~ FORMULA, CROSSED)[, -1] in R 4, column by column.
CROSSED = {"x": [1, 2, 3, 4], "z": [5, 6, 7, 9], "g": ["a", "b", "a", "b"]}
CROSSED["high"] = [False, False, True, True]
R_COLUMNS = {
    "z:I(x > 2)": [[5, 6, 0, 0], [0, 0, 7, 9]],
    "z:high": [[5, 6, 0, 0], [0, 0, 7, 9]],
    "z:I(high == TRUE)": [[5, 6, 0, 0], [0, 0, 7, 9]],
    "z:I(1 * (x > 2))": [[0, 0, 7, 9]],
    "z * I(x > 2)": [[5, 6, 7, 9], [0, 0, 1, 1], [0, 0, 7, 9]],
    "I(x > 2) / z": [[0, 0, 1, 1], [5, 6, 0, 0], [0, 0, 7, 9]],
    "I(x > 2) / g": [[0, 0, 1, 1], [0, 1, 0, 0], [0, 0, 0, 1]],
    "g + I(x > 2) %in% g": [[0, 1, 0, 1], [0, 0, 1, 0], [0, 0, 0, 1]],
    "x:z + z:I(x > 2)": [[5, 12, 21, 36], [0, 0, 7, 9]],
}


@pytest.mark.parametrize("formula", R_COLUMNS)
def test_a_comparison_in_an_interaction_has_rs_columns(formula):
    design = reloaded(CovariateDesign.learn(formula, CROSSED))
    assert design.matrix(CROSSED).T.tolist() == R_COLUMNS[formula]
    last = {name: column[-1] for name, column in CROSSED.items()}
    assert design.matrix(last).ravel().tolist() == [column[-1] for column in R_COLUMNS[formula]]


def test_stored_formulas_keep_the_columns_that_they_were_fitted_with():
    stored = {"columns": {"x": "numbers", "z": "numbers"}, "levels": {}, "transforms": {}}
    stored |= {"formula": "z:I(x > 2) - offset(x)", "names": ["z:I(x > 2)"]}
    assert CovariateDesign.from_json(stored).matrix(CROSSED).ravel().tolist() == [0, 0, 7, 9]


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("age - offset(size)", r"offset\(-x\)"),
        ("age + offset(size) - offset(size)", r"offset\(-x\)"),
        ("age + (-size)", "'size' is not among"),
        ("age - size", r"I\(a - b\)"),
        ("Ki-67", "hyphen"),
        ("age + (size - 1)", "'1' is not among"),
        ("age * age", "crossed with itself"),
        ("sex:age:age", "crossed with itself"),
        ("(age)^2", "crossed with itself"),
        ("age %in% sex", "a:b"),
        ("age / offset(size)", "cannot be in an interaction"),
        ("I(age + offset(size))", "not allowed"),
        ("ns(age, df=4, knots=50)", "df=2"),
        ("age + strata(sex)", "As a factor"),
        ("age + survival::cluster(stage)", "study="),
    ],
)
def test_nothing_is_dropped_in_silence(formula, message):
    with pytest.raises(InputError, match=message):
        CovariateDesign.learn(formula, CONTROLS)


def names(count):
    return [f"x{index}" for index in range(count)]


@pytest.mark.parametrize(
    "formula",
    ["*".join(names(40)), f"({'+'.join(names(60))})^4", "+".join(names(501))],
    ids=["product", "power", "sum"],
)
def test_too_many_terms_are_refused_before_any_column_is_read(formula):
    with pytest.raises(InputError, match="at most 500 columns"):
        CovariateDesign.learn(formula, {"y": [1]})


def test_the_limit_counts_levels_and_degrees_of_freedom():
    rows = np.arange(600)
    data = {name: np.where(rows >> k % 9 & 1, "u", "v") for k, name in enumerate(names(30))}
    data |= {"row": rows, "a": rows % 3, "b": rows % 167, "c": rows % 502}
    assert len(CovariateDesign.learn("C(a) * C(b)", data).names) == 500
    for formula in ("C(a) * C(b) + row", "C(c)", "ns(row, 30):ns(c, 30)", ":".join(names(30))):
        with pytest.raises(InputError, match="at most 500 columns"):
            CovariateDesign.learn(formula, data)


def test_figures_stored_as_text_have_no_levels_beside_a_negative_number():
    design = CovariateDesign.learn("I(change > -1)", {"change": ["-2", "0", "1"]})
    assert_array_equal(design.matrix({"change": ["-3", "4"]}), [[0], [1]])


def test_a_balance_needs_a_covariate():
    with pytest.raises(InputError, match="names no covariate"):
        oj.balance("1", trial=CONTROLS, controls=CONTROLS)
