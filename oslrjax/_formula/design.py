"""Covariate formulas that can be stored as JSON and loaded without running code.

formulaic parses a formula, codes its contrasts and supplies the transforms. It would pass the
expressions to `eval`, so they are checked against a small grammar and interpreted here instead.
"""

import functools
import json
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._util import Confirm, InputError, Note, rows_of
from .columns import KINDS, require_full_rank
from .doubts import Doubt, confirm_doubts
from .evaluation import DAMAGED, Evaluation
from .grammar import Parsed, are_levels, is_offset


@dataclass(frozen=True)
class Design:
    """A formula with the levels and transforms that it learnt from the controls.

    There is no intercept column: the family's own parameter is the intercept, so factors get
    treatment contrasts against their first level.
    """

    formula: str
    names: tuple[str, ...]
    _learnt: str = field(repr=False)  # JSON text: immutable, hashable and exactly what is saved

    @classmethod
    def learn(cls, formula: str, data: Any, full_rank: bool = True) -> "Design":
        """Learn from a pandas or polars DataFrame, or a dict of columns."""
        learnt: dict[str, Any] = {"columns": {}, "levels": {}, "transforms": {}}
        evaluation = Evaluation(formula, data, learnt, learning=True)
        names, matrix, _ = _without_offsets(evaluation)
        if full_rank:
            require_full_rank(names, matrix)
        return cls(formula, names, json.dumps(learnt, sort_keys=True))

    @functools.cached_property
    def has_offset(self) -> bool:
        return "offset" in self.formula and any(map(is_offset, Parsed(self.formula).factors))

    def matrix(self, data: Any) -> NDArray[np.float64]:
        """A row for each of `data`. The columns are `names`, and then the sum of any offsets."""
        evaluation = Evaluation(self.formula, data, json.loads(self._learnt), learning=False)
        names, matrix, offsets = _without_offsets(evaluation)
        # A gap in what was stored would have been filled from the new data.
        if names != self.names or evaluation.learnt != json.loads(self._learnt):
            raise InputError(DAMAGED)
        return np.column_stack([matrix, offsets.sum(axis=1)]) if offsets.size else matrix

    def doubts(self, data: Any) -> list[Doubt]:
        """Of values in `data` that look like codes for unknown."""
        evaluation = Evaluation(self.formula, data, json.loads(self._learnt), learning=False)
        with np.errstate(all="ignore"):
            for node in evaluation.parsed.factors.values():
                evaluation.factor(node)
        return evaluation.doubts()

    def to_json(self) -> dict[str, Any]:
        return {"formula": self.formula, "names": list(self.names), **json.loads(self._learnt)}

    @classmethod
    def from_json(cls, stored: Any) -> "Design":
        try:
            formula, names = stored["formula"], stored["names"]
            learnt = {part: stored[part] for part in ("columns", "levels", "transforms")}
            # Without them, an older release only refuses codes in place of their labels.
            for name, codes in stored.get("codes", {}).items():
                learnt.setdefault("codes", {})[name] = {k: float(x) for k, x in codes.items()}
            if "logical" in stored:
                learnt["logical"] = list(map(str, stored["logical"]))
            text = json.dumps(learnt, sort_keys=True, allow_nan=False)
            sound = (
                isinstance(names, list)
                and all(isinstance(name, str) for name in names)
                and all(kind in KINDS for kind in learnt["columns"].values())
                and all(are_levels(levels) for levels in learnt["levels"].values())
                and all(isinstance(state, dict) for state in learnt["transforms"].values())
            )
        except (AttributeError, KeyError, TypeError, ValueError) as error:
            raise InputError(DAMAGED) from error
        if not sound:
            raise InputError(DAMAGED)
        Parsed(formula)
        return cls(formula, tuple(names), text)


def confirm_covariates(designs: Mapping[str, Design], data: Any, confirm: Confirm) -> list[Note]:
    """Refuse a code for unknown among these patients' covariates, unless it is confirmed."""
    with rows_of(data):
        return confirm_doubts(
            (x for design in designs.values() for x in design.doubts(data)), confirm
        )


def _without_offsets(evaluation: Evaluation) -> tuple[tuple[str, ...], np.ndarray, np.ndarray]:
    names, matrix = evaluation.matrix()
    offsets = {
        evaluation.parsed.label(x) for k, x in evaluation.parsed.factors.items() if is_offset(k)
    }
    fixed = np.array([name in offsets for name in names], dtype=bool)
    own = np.ascontiguousarray(matrix[:, ~fixed])
    return tuple(name for name in names if name not in offsets), own, matrix[:, fixed]
