"""From a formula's evaluated factors to the model matrix, coded as R's model.matrix does.

The checks that such a matrix can be fitted are here too: its size, its scale and its rank.
"""

import itertools
import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._util import InputError, describe_rows, option

if TYPE_CHECKING:
    import pandas as pd

# Clinical models have tens of columns, and one with a level for each centre a few hundred.
MAX_COLUMNS = 500
# A coefficient's variance goes with the inverse square of its column, which must not overflow.
_MAX_MAGNITUDE = 1e120
# A column is constant if its range is this share of its size.
_CONSTANT_TOLERANCE = 1e-12
# A column is collinear if the others leave this share of its length, as in R's lm.
_COLLINEAR_TOLERANCE = 1e-7

# The columns of a spline or a polynomial, by their numbers. Each has shape (n,).
BasisColumns = dict[int, np.ndarray]


class Factor(NamedTuple):
    """One factor of a formula, evaluated for n patients.

    Attributes:
        values: Numbers of shape (n,), or the index of each patient's level, or a basis.
        levels: The names of its levels, if it has any.
        is_logical: Whether its levels are FALSE and TRUE.
    """

    values: np.ndarray | BasisColumns
    levels: tuple[str, ...] = ()
    is_logical: bool = False

    def to_columns(self) -> NDArray[np.float64]:
        """Return its columns, with an indicator for every level and so with no baseline."""
        if isinstance(self.values, dict):
            return np.column_stack(list(self.values.values()))
        if self.levels:
            return np.eye(len(self.levels))[self.values]
        return self.values[:, None]


def make_model_matrix(
    terms: list[list[str]], factors: Mapping[str, Factor], n_rows: int
) -> tuple[tuple[str, ...], NDArray[np.float64]]:
    """Return the names and the columns of these terms, without the intercept.

    Each term lists the labels of its `factors`. Levels get treatment contrasts.
    """
    import pandas as pd
    from formulaic import Formula

    # formulaic sees only aliases and the numbers of levels, and none of the user's text.
    aliases = {label: f"f{index}" for index, label in enumerate(factors)}
    all_terms = _add_margins(terms, factors)
    texts = [":".join(aliases[label] for label in term) for term in all_terms]
    matrix = Formula(" + ".join(["1", *texts]), _ordering="none").get_model_matrix(
        pd.DataFrame(index=range(n_rows)),
        context={aliases[label]: _convert_for_formulaic(factors[label]) for label in factors},
        na_action="ignore",
    )

    _intercept, *indices_by_term = matrix.model_spec.term_indices.values()
    kept: list[int] = []
    for term, indices in zip(all_terms, indices_by_term, strict=True):
        if term in terms:
            kept += indices
    part_names = {
        aliases[label] + suffix: name
        for label, factor in factors.items()
        for suffix, name in _name_columns(label, factor).items()
    }
    names = [
        ":".join(part_names[part] for part in name.split(":")) for name in matrix.columns[kept]
    ]
    return tuple(names), np.ascontiguousarray(matrix.to_numpy(np.float64)[:, kept])


def _convert_for_formulaic(factor: Factor) -> "pd.Series | BasisColumns":
    import pandas as pd

    if isinstance(factor.values, dict):
        return factor.values
    if factor.levels:
        return pd.Series(pd.Categorical.from_codes(factor.values, range(len(factor.levels))))
    return pd.Series(factor.values)


def _name_columns(label: str, factor: Factor) -> dict[str, str]:
    """Return our name for each of a factor's columns, by the suffix that formulaic gives it."""
    names = {"": label}
    for index, level in enumerate(factor.levels):
        names[f"[{index}]"] = f"{label}[{level}]"
        names[f"[T.{index}]"] = label if factor.is_logical else f"{label}[T.{level}]"
    if isinstance(factor.values, dict):
        names |= {f"[{number}]": f"{label}[{number}]" for number in factor.values}
    return names


def _add_margins(terms: list[list[str]], factors: Mapping[str, Factor]) -> list[list[str]]:
    """Before each interaction with a comparison, add the margins that R takes as present.

    R codes a factor by contrasts if the rest of its term is part of any earlier term. formulaic
    does so only if the earlier terms span that rest, so it is added, and its columns are left out.
    """
    all_terms: list[list[str]] = []
    for term in terms:
        if any(factors[label].is_logical for label in term):
            for categorical in (label for label in term if factors[label].levels):
                margin = [label for label in term if label != categorical]
                earlier_terms = [set(earlier) for earlier in all_terms]
                is_within_earlier = any(set(margin) < earlier for earlier in earlier_terms)
                if margin and is_within_earlier and set(margin) not in earlier_terms:
                    all_terms.append(margin)
        all_terms.append(term)
    return all_terms


def too_many_columns(cause: str) -> InputError:
    return InputError(
        f"A model can have at most {MAX_COLUMNS} columns of covariates, but {cause}. Merge levels, "
        f"or leave out terms. For a centre or a study, use {option('study')} in place of a factor."
    )


def check_column_count(terms: list[list[str]], factors: Mapping[str, Factor]) -> None:
    """Refuse too large a model before it is built. A factor not yet evaluated counts as one column.

    A term spans the interaction contrasts of every subset of its categorical factors, and each of
    those enters the model once (Chambers and Hastie 1992, Statistical Models in S, section 2.4).
    """
    n_levels = {label: len(factor.levels) for label, factor in factors.items() if factor.levels}
    basis_widths = {
        label: len(factor.values)
        for label, factor in factors.items()
        if isinstance(factor.values, dict)
    }
    contrast_widths: dict[frozenset[str], int] = {}
    for term in terms:
        categorical = [label for label in term if label in n_levels]
        numeric = frozenset(term) - set(categorical)
        width = math.prod(basis_widths.get(label, 1) for label in numeric)
        n_cells = width * math.prod(n_levels[label] for label in categorical)
        if n_cells > MAX_COLUMNS + 1:
            noun = "levels" if len(term) == len(categorical) == 1 else "columns"
            raise too_many_columns(f"{':'.join(term)!r:.200} has {n_cells:,} {noun}")
        for size in range(len(categorical) + 1):
            for subset in itertools.combinations(categorical, size):
                n_contrasts = math.prod(n_levels[label] - 1 for label in subset)
                contrast_widths[numeric.union(subset)] = width * n_contrasts
    contrast_widths.pop(frozenset(), None)  # the intercept
    total = sum(contrast_widths.values())
    if total > MAX_COLUMNS:
        raise too_many_columns(f"the formula has {total:,} or more")


def require_finite(label: str, values: NDArray[np.float64]) -> None:
    not_finite = ~np.isfinite(values)
    if not_finite.any():
        raise InputError(
            f"{label!r} is not finite in {describe_rows(not_finite, values)}. Correct the values, "
            "or use a transform that is defined for all of them."
        )


def require_moderate_size(label: str, values: NDArray[np.float64]) -> None:
    size = np.abs(values).max()
    if size > _MAX_MAGNITUDE or 0 < size < 1 / _MAX_MAGNITUDE:
        raise InputError(
            f"{label!r} reaches {size:.0e} in size, too {'large' if size > 1 else 'small'} to "
            "calculate with. Give it another unit."
        )


def require_full_rank(names: Sequence[str], matrix: NDArray[np.float64]) -> None:
    """Refuse a matrix of shape (n, k) with a column that the intercept and earlier columns give."""
    for name, column in zip(names, matrix.T, strict=True):
        if np.ptp(column) <= _CONSTANT_TOLERANCE * np.abs(column).max():
            raise InputError(
                f"{name!r} is constant in the controls ({column[0]:g} in every row), so its "
                "effect cannot be estimated. Remove it from the formula, or merge levels."
            )
    # Columns are centred and given length 1, so that no unit or origin matters. The first
    # division keeps their squares from overflowing.
    standardised = matrix - matrix.mean(axis=0)
    standardised /= np.abs(standardised).max(axis=0)
    standardised /= np.linalg.norm(standardised, axis=0)
    # In a QR decomposition, R's diagonal has the length of each column's residual.
    triangle = np.asarray(np.linalg.qr(standardised, mode="r"))
    max_rank = len(matrix) - 1
    for index, name in enumerate(names):
        if index >= max_rank or abs(triangle[index, index]) < _COLLINEAR_TOLERANCE:
            coefficients = np.linalg.solve(triangle[:index, :index], triangle[:index, index])
            involved = np.flatnonzero(np.abs(coefficients) > 10 * _COLLINEAR_TOLERANCE).tolist()
            raise InputError(
                f"{name!r} is collinear with {', '.join(repr(names[other]) for other in involved)} "
                "in the controls, so their effects cannot be told apart. Remove one of them from "
                "the formula."
            )
