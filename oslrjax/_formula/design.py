"""A formula with what it learnt from the controls, which a fit keeps, and saves as JSON."""

import functools
import json
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from .._util import Confirm, InputError, Note, match_rows
from .columns import COLUMN_KINDS, TableLike
from .doubts import Doubt, confirm_doubts
from .evaluation import FormulaEvaluator, FormulaState
from .grammar import are_levels, is_offset
from .matrix import require_full_rank
from .parsing import ParsedFormula
from .transforms import DAMAGED_DESIGN


@dataclass(frozen=True)
class CovariateDesign:
    """A formula with its levels and transforms, which gives any cohort the controls' columns.

    There is no column for the intercept: the family's own parameter is the intercept, so factors
    get treatment contrasts against their first level.

    Attributes:
        names: The names of the k columns that have a coefficient.
    """

    formula: str
    names: tuple[str, ...]
    # The `FormulaState` as JSON text, which is immutable, hashable and exactly what is saved.
    _learnt: str = field(repr=False)

    @classmethod
    def learn(cls, formula: str, data: TableLike, full_rank: bool = True) -> Self:
        """Learn from the controls' table. With `full_rank`, refuse what could not be fitted."""
        evaluator = FormulaEvaluator(formula, data)
        names, matrix, _ = _separate_offsets(evaluator)
        if full_rank:
            require_full_rank(names, matrix)
        return cls(
            formula=formula, names=names, _learnt=json.dumps(evaluator.state, sort_keys=True)
        )

    @functools.cached_property
    def has_offset(self) -> bool:
        # The first test spares most formulas the parsing, and so the import of formulaic.
        return "offset" in self.formula and any(map(is_offset, ParsedFormula(self.formula).factors))

    @property
    def _state(self) -> FormulaState:
        """A fresh copy, which an evaluator may change."""
        return json.loads(self._learnt)

    def matrix(self, data: TableLike) -> NDArray[np.float64]:
        """The model matrix, of shape (n, k), or (n, k + 1) with the sum of any offsets last."""
        evaluator = FormulaEvaluator(self.formula, data, self._state)
        names, matrix, offsets = _separate_offsets(evaluator)
        # A gap in what was stored would have been filled from the new data.
        if names != self.names or evaluator.state != self._state:
            raise InputError(DAMAGED_DESIGN)
        return np.column_stack([matrix, offsets.sum(axis=1)]) if offsets.size else matrix

    def find_doubts(self, data: TableLike) -> list[Doubt]:
        """Doubt the values in `data` that look like codes for unknown."""
        evaluator = FormulaEvaluator(self.formula, data, self._state)
        with np.errstate(all="ignore"):
            for key in evaluator.parsed.factors:
                evaluator.evaluate_factor(key)
        return evaluator.find_doubts()

    def to_json(self) -> dict[str, Any]:
        return {"formula": self.formula, "names": list(self.names), **self._state}

    @classmethod
    def from_json(cls, stored: Mapping[str, Any]) -> Self:
        """Restore what `to_json` gave, and check it, since it comes from a file."""
        try:
            formula, names = stored["formula"], stored["names"]
            state = _restore_state(stored)
            text = json.dumps(state, sort_keys=True, allow_nan=False)
            is_sound = (
                isinstance(names, list)
                and all(isinstance(name, str) for name in names)
                and all(kind in COLUMN_KINDS for kind in state["columns"].values())
                and all(map(are_levels, state["levels"].values()))
                and all(isinstance(learnt, dict) for learnt in state["transforms"].values())
            )
        except (AttributeError, KeyError, TypeError, ValueError) as error:
            raise InputError(DAMAGED_DESIGN) from error
        if not is_sound:
            raise InputError(DAMAGED_DESIGN)
        ParsedFormula(formula)  # refuses what is not in the grammar
        return cls(formula=formula, names=tuple(names), _learnt=text)


def _restore_state(stored: Mapping[str, Any]) -> FormulaState:
    state = FormulaState(
        columns=stored["columns"], levels=stored["levels"], transforms=stored["transforms"]
    )
    for name, codes in stored.get("codes", {}).items():
        state.setdefault("codes", {})[name] = {label: float(code) for label, code in codes.items()}
    if "logical" in stored:
        state["logical"] = list(map(str, stored["logical"]))
    return state


def _separate_offsets(
    evaluator: FormulaEvaluator,
) -> tuple[tuple[str, ...], np.ndarray, np.ndarray]:
    """Return the names and the columns that have a coefficient, and the offsets' columns."""
    names, matrix = evaluator.make_matrix()
    parsed = evaluator.parsed
    offset_names = {parsed.label(node) for key, node in parsed.factors.items() if is_offset(key)}
    is_offset_column = np.array([name in offset_names for name in names], dtype=bool)
    return (
        tuple(name for name in names if name not in offset_names),
        np.ascontiguousarray(matrix[:, ~is_offset_column]),
        matrix[:, is_offset_column],
    )


def confirm_covariates(
    designs: Mapping[str, CovariateDesign], data: TableLike, confirm: Confirm
) -> list[Note]:
    """Refuse a code for unknown among these patients' covariates, unless it is confirmed."""
    with match_rows(data):
        doubts = [doubt for design in designs.values() for doubt in design.find_doubts(data)]
    return confirm_doubts(doubts, confirm)
