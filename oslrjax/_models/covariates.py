"""From a model's formulas to its columns of covariates, and the basis in which a fit takes them.

A model has a formula for each target: a parameter, the hazard ("ph") or time ("aft"). Its columns
are those of each formula in turn, and then the formulas' offsets.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from .._data import Cohort
from .._formula import CovariateDesign, TableLike
from .._runtime import Array, namespace
from .model import OFFSET

CovariateFormulas = Mapping[str, CovariateDesign]


class Basis(NamedTuple):
    """A fit to badly conditioned covariates takes their columns times `matrix`, plus `offset`.

    A formula's own offsets come after those columns, and stay as they are.
    """

    matrix: np.ndarray
    offset: np.ndarray

    def transform(self, columns: Array) -> Array:
        """From the formulas' columns to the fit's."""
        estimated = columns[..., : len(self.offset)]
        return self._with_offsets(estimated @ self.matrix + self.offset, columns)

    def untransform(self, columns: Array) -> Array:
        """From the fit's columns back to the formulas'."""
        estimated = columns[..., : len(self.offset)] - self.offset
        return self._with_offsets(estimated @ np.linalg.inv(self.matrix), columns)

    def _with_offsets(self, changed: Array, columns: Array) -> Array:
        offsets = columns[..., len(self.offset) :]
        if not offsets.shape[-1]:
            return changed
        return namespace(changed).concatenate([changed, offsets], axis=-1)


class Reported(NamedTuple):
    """The working parameters for the formulas' own columns, and their derivatives in a fit's."""

    theta: np.ndarray
    jacobian: np.ndarray


def in_basis(cohort: Cohort, basis: Basis | None) -> Cohort:
    """A cohort that has the formulas' own columns, as a fit in this basis takes it."""
    if basis is None or cohort.covariates is None:
        return cohort
    return cohort.replace(covariates=basis.transform(cohort.covariates))


def design_matrix(formulas: CovariateFormulas, data: TableLike | None) -> np.ndarray | None:
    """The model's columns for the patients in `data`; None if it has no formula."""
    if not formulas:
        return None
    assert data is not None
    estimated, offsets = [], []
    for formula in formulas.values():
        matrix, width = formula.matrix(data), len(formula.names)
        estimated.append(matrix[:, :width])
        offsets.append(matrix[:, width:])
    return np.hstack(estimated + offsets)


def list_effects(formulas: CovariateFormulas) -> tuple[tuple[str, int], ...]:
    """Each target with its number of coefficients, as a `Model` takes them."""
    estimated = [(target, len(formula.names)) for target, formula in formulas.items()]
    offsets = [(OFFSET + target, 0) for target, formula in formulas.items() if formula.has_offset]
    return tuple(estimated + offsets)


def column_names(formulas: CovariateFormulas) -> tuple[str, ...]:
    """The names of the columns of `design_matrix`."""
    estimated = [name for formula in formulas.values() for name in formula.names]
    offsets = [OFFSET + target for target, formula in formulas.items() if formula.has_offset]
    return tuple(estimated + offsets)


def coefficient_names(formulas: CovariateFormulas) -> list[str]:
    """Names such as "ph:age", in the order of the model's coefficients."""
    return [f"{target}:{name}" for target, formula in formulas.items() for name in formula.names]
