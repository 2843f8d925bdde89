"""Imputation by chained equations, on the scale on which a formula uses each column."""

import functools
from collections.abc import Iterator

import numpy as np

from .._base.errors import InputError
from .._formula.columns import Covariate
from .._formula.evaluation import Evaluation
from .._inference.kaplan_meier import KaplanMeier
from .draws import by_levels, by_matching, standardised

_SWEEPS = 10
_MOST_LEVELS = 50


def outcome_columns(
    time: np.ndarray, event: np.ndarray, entry: np.ndarray, in_trial: np.ndarray
) -> np.ndarray:
    """The event and the Nelson-Aalen hazard at risk (White & Royston 2009), and the cohort.

    Their product with the cohort lets the trial have a hazard ratio of its own.
    """
    steps, counts = np.unique(time[event], return_counts=True)
    total = np.append(0, np.cumsum(counts / KaplanMeier(time, event, entry=entry).at_risk(steps)))
    hazard = total[np.searchsorted(steps, time, "right")]
    hazard -= np.where(entry > 0, total[np.searchsorted(steps, entry, "right")], 0)
    return np.column_stack([event, hazard, in_trial, in_trial * hazard])


class Chain:
    """Every value that it imputes is another patient's, so a set is just its donors' rows."""

    def __init__(self, formula: str, columns: dict[str, Covariate], outcome: np.ndarray) -> None:
        self.outcome, self.missing = outcome, {name: x.missing for name, x in columns.items()}
        # Until a set is drawn, observed values stand in, so that the formula can be learnt.
        filled = {name: x._replace(values=x.values.copy()) for name, x in columns.items()}
        for name, lacking in self.missing.items():
            filled[name].values[lacking] = np.resize(columns[name].values[~lacking], lacking.sum())
        self.evaluation = own = Evaluation.of_columns(formula, filled)
        own.matrix()
        own.doubt_levels()
        own.learning, self.columns = False, dict(own.columns)
        self.uses = {x: set(own.parsed.columns_in(node)) for x, node in own.parsed.factors.items()}
        self.blocks = {factor: self._block(factor) for factor in self.uses}
        self.targets = {name: self._target(name) for name in columns}

    def _block(self, factor: str) -> np.ndarray:
        found = self.evaluation.factor(self.evaluation.parsed.factors[factor])
        if isinstance(found, dict):
            return np.column_stack(list(found.values()))
        if found.dtype == "category":
            return np.eye(len(found.cat.categories))[found.cat.codes, 1:]
        return found.to_numpy()[:, None]

    def _target(self, name: str) -> tuple[np.ndarray, bool]:
        """What is modelled for a column, and whether that is the code of a level."""
        values, order, kind = self.columns[name][:3]
        levels, codes = np.unique(values, return_inverse=True)
        counted = name in self.evaluation.parsed.calculated and len(levels) > 2
        if kind == "text" or order or not counted:
            if len(levels) > _MOST_LEVELS and self.missing[name].any():
                raise InputError(
                    f"{name!r} has {len(levels)} levels, and at most {_MOST_LEVELS} can be "
                    "imputed. Merge levels, or make it a column of numbers."
                )
            return codes, True
        own = (self.blocks[factor] for factor, used in self.uses.items() if used == {name})
        return next((x[:, 0] for x in own if x.shape[1] == 1), values), False

    def _predictors(
        self, name: str, blocks: dict[str, np.ndarray], donors: dict[str, np.ndarray]
    ) -> Iterator[np.ndarray]:
        yield self.outcome
        covered = {name}
        for term in self.evaluation.parsed.terms:
            if others := [factor for factor in term if name not in self.uses[factor]]:
                covered.update(*(self.uses[factor] for factor in others))
                yield (block := functools.reduce(_products, [blocks[x] for x in others]))
                if len(others) < len(term):
                    # Its effect on the outcome depends on these.
                    yield _products(block, self.outcome[:, :2])
        # As the height does for the weight, in I(weight / height**2).
        for other in (x for x in self.columns if x not in covered):
            target, of_levels = self.targets[other]
            own = target[donors[other]]
            yield np.eye(target.max() + 1)[own] if of_levels else own[:, None]

    def draw(self, random: np.random.Generator) -> dict[str, np.ndarray]:
        """For each column, the row from which each patient's value comes."""
        donors = {name: np.arange(len(self.outcome)) for name in self.columns}
        blocks, incomplete = dict(self.blocks), [x for x in donors if self.missing[x].any()]

        def fill(name: str, places: np.ndarray) -> None:
            rows, own = donors[name], self.columns[name]
            rows[self.missing[name]] = np.flatnonzero(~self.missing[name])[places]
            self.evaluation.columns[name] = own._replace(values=own.values[rows])
            for factor in (factor for factor, used in self.uses.items() if name in used):
                alone = len(self.uses[factor]) == 1
                blocks[factor] = self.blocks[factor][rows] if alone else self._block(factor)

        for name in incomplete:
            lacking = self.missing[name]
            fill(name, random.integers(np.sum(~lacking), size=lacking.sum()))
        for name in incomplete * (_SWEEPS if len(incomplete) > 1 else 1):
            rows = standardised(np.hstack(list(self._predictors(name, blocks, donors))))
            lacking, (target, of_levels) = self.missing[name], self.targets[name]
            if np.sum(~lacking) < rows.shape[1] + 5:
                raise InputError(
                    f"{name!r} has only {np.sum(~lacking)} values, too few to impute it from "
                    f"{rows.shape[1] - 1} predictors. Leave it, or other terms, out of the formula."
                )
            model = by_levels if of_levels else by_matching
            fill(name, model(rows[~lacking], target[~lacking], rows[lacking], random))
        return donors


def _products(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    return (left[:, :, None] * right[:, None, :]).reshape(len(left), -1)
