"""The subgroups of an analysis: from the names of columns to labels, and on to their tests."""

import operator
import re
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from .._imputation import Pooled, pool_subgroups
from .._inference import Subgroups, by_subgroup, get_analysis
from .._io import FileCohort
from .._util import Confirm, InputError, require_confirmation
from .other_tests import TestResult

if TYPE_CHECKING:
    import pandas as pd

# Columns of the trial, or thresholds such as "age>=65"; or by name, a label for each patient.
SubgroupChoice = str | Iterable[str] | Mapping[str, ArrayLike]

_THRESHOLD = re.compile(r"\s*(?P<column>.+?)\s*(?P<sign>[<>]=?)\s*(?P<value>-?\d*\.?\d+)\s*")
# For each comparison, its function and the sign of its opposite.
_COMPARISONS = {
    "<": (operator.lt, ">="),
    "<=": (operator.le, ">"),
    ">": (operator.gt, "<="),
    ">=": (operator.ge, "<"),
}


def read_subgroups(
    choice: SubgroupChoice | None, trial: FileCohort | None
) -> dict[str, "pd.Series"]:
    """Return each variable's label for each trial patient. An empty cell stays missing."""
    if choice is None:
        return {}
    import pandas as pd

    if isinstance(choice, pd.Series):
        return {str(choice.name or "subgroup"): choice}
    if isinstance(choice, Mapping | pd.DataFrame):
        return {str(name): pd.Series(labels, name=name) for name, labels in choice.items()}
    names = (
        list(choice) if isinstance(choice, Iterable) and not isinstance(choice, str) else [choice]
    )
    if trial is None or not all(isinstance(name, str) for name in names):
        raise InputError(
            "subgroups= takes the names of columns of a trial that was read from a file or a data "
            "frame, or else each patient's label by name, as in {'sex': trial['sex']}.",
            option="subgroups",
        )
    variables = {}
    for text in dict.fromkeys(names):
        labels = _read_variable(text, trial)
        # A second threshold of one column goes by its whole text.
        variables[text if labels.name in variables else labels.name] = labels
    return variables


def _read_variable(text: str, trial: FileCohort) -> "pd.Series":
    import pandas as pd

    data, threshold = trial.data, _THRESHOLD.fullmatch(text)
    if threshold is None or text in data:
        return data[trial.find_column(text, "subgroups")]
    column = trial.find_column(threshold["column"], "subgroups")
    if not pd.api.types.is_numeric_dtype(data[column]):
        raise InputError(
            f"The subgroups {text!r} need numbers, but not every cell of {column!r} is one.",
            option="subgroups",
        )
    compare, opposite = _COMPARISONS[threshold["sign"]]
    within, without = (f"{sign} {threshold['value']}" for sign in (threshold["sign"], opposite))
    values = data[column].to_numpy(float, na_value=np.nan)
    labels = np.where(compare(values, float(threshold["value"])), within, without)
    # "<" sorts before ">", so the lower values come first.
    return pd.Series(labels, name=column).mask(np.isnan(values))


def compare_subgroups(
    test: TestResult, labels: "pd.Series", level: float, confirm: Confirm
) -> Subgroups:
    """Test each subgroup of one variable.

    If the reference does not adjust for the variable, a difference in prognosis would pass for a
    difference in effect. A report is read by others than its author, so that must be confirmed.
    """
    if isinstance(test, Pooled):
        subgroups = pool_subgroups(test.results, labels, level)
    else:
        subgroups = by_subgroup(get_analysis(test), labels, level)
    notes = [
        require_confirmation(note, confirm) if note.kind == "unadjusted_subgroups" else note
        for note in subgroups.notes
    ]
    return subgroups._replace(notes=tuple(notes))
