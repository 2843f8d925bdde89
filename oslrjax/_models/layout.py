"""The names and the basis of a curve's covariates, as a key for compiled code.

Tracing keeps only a reference's arrays and its model. A user's function also needs to know what the
columns and the coefficients are called, and how they were rescaled for fitting. `Layout` has that.
"""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple, Protocol, TypeVar

import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from .._runtime import Array
from .._util import InputError
from .covariates import Basis, coefficient_names, list_effects
from .model import Model
from .parameters import unpack
from .parametric import ParametricReference

_Curve = TypeVar("_Curve", bound=ParametricReference)


class HasColumns(Protocol):
    """What a layout reads of a formula."""

    @property
    def names(self) -> tuple[str, ...]: ...

    @property
    def has_offset(self) -> bool: ...


class ColumnNames(NamedTuple):
    """Stands in for a formula where only its columns are known."""

    names: tuple[str, ...]
    has_offset: bool = False


def _as_tuples(values: ArrayLike) -> tuple | float:
    """An array as nested tuples, which can be hashed."""
    array = np.asarray(values)
    return tuple(map(_as_tuples, array)) if array.ndim else float(array)


@dataclass(frozen=True)
class Layout:
    """Its arrays are held as nested tuples.

    Attributes:
        formulas: Each with what it acts on.
        basis: The `Basis` of badly conditioned covariates.
        reported: For such covariates, (a, B) such that near the estimate the working parameters for
            the formulas' own columns are a + B θ.
    """

    formulas: tuple[tuple[str, HasColumns], ...] = ()
    basis: tuple | None = None
    reported: tuple | None = None

    @classmethod
    def of(cls, formulas: Mapping[str, HasColumns], basis: Basis | None) -> "Layout":
        return cls(
            tuple(formulas.items()), None if basis is None else tuple(map(_as_tuples, basis))
        )

    @classmethod
    def of_curve(cls, curve: ParametricReference) -> "Layout":
        layout, reported = cls.of(curve.formulas, curve.basis), curve.reported
        if reported is None or not curve.on_host:
            return layout
        intercept = reported.theta - reported.jacobian @ curve.theta
        line = _as_tuples(intercept), _as_tuples(reported.jacobian)
        return dataclasses.replace(layout, reported=line)

    @property
    def names(self) -> list[str]:
        """Those of all the formulas' columns, in order."""
        return [name for _, formula in self.formulas for name in formula.names]

    @property
    def coefficient_names(self) -> list[str]:
        """Their keys in `params`, such as "ph:age"."""
        return coefficient_names(self._get_formulas())

    def with_names_only(self) -> "Layout":
        """Without what the formulas learnt from the controls, which differs for each cohort."""
        formulas = tuple(
            (target, ColumnNames(formula.names, formula.has_offset))
            for target, formula in self.formulas
        )
        return dataclasses.replace(self, formulas=formulas)

    def _get_formulas(self) -> dict:
        return dict(self.formulas)

    def _get_basis(self) -> Basis | None:
        return None if self.basis is None else Basis(*map(np.array, self.basis))

    def add_effects(self, model: Model) -> Model:
        """A family's model with a coefficient for each column."""
        return model.with_effects(list_effects(self._get_formulas()))

    def restore(self, curve: _Curve) -> _Curve:
        """A traced curve with its formulas and basis again."""
        return curve.replace(formulas=self._get_formulas(), basis=self._get_basis(), reported=None)

    def columns(self, covariates: Array) -> dict[str, Array]:
        """The formulas' own columns by name, from those that the kernels see."""
        if (basis := self._get_basis()) is not None:
            covariates = basis.untransform(covariates)
        return {name: covariates[..., index] for index, name in enumerate(self.names)}

    def report(self, theta: Array) -> Array:
        """The working parameters for the formulas' own columns."""
        if self.reported is not None:
            intercept, slopes = map(np.array, self.reported)
            return intercept + theta @ slopes.T
        if self.basis is None:
            return theta
        rotation, centre = map(np.array, self.basis[:2])
        if centre.any():
            raise InputError(
                "Some covariate lies far from 0, so these fits have no parameters for a patient "
                "whose covariates are all 0. Centre it in the formula, as in I(year - 2010)."
            )
        first = theta.size - len(self.names)
        return jnp.append(theta[:first], rotation @ theta[first:])

    def params(self, curve: ParametricReference) -> dict[str, Array]:
        """As `fit.params` has them, and any fixed values."""
        theta, model = self.report(curve.theta), curve.model
        params = unpack(model.free, theta) | unpack(model.fixed_parameters, curve.constants)
        coefficients = theta[theta.size - len(self.names) :]
        return params | dict(zip(self.coefficient_names, coefficients, strict=True))
