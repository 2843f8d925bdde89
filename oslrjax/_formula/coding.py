"""From a formula's evaluated factors to the model's columns, coded as R's model.matrix does."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._util import refuse_rows

if TYPE_CHECKING:
    import pandas as pd


class Factor(NamedTuple):
    """Numbers, the codes of its `levels`, or the columns of a spline or a polynomial."""

    values: "pd.Series | dict[int, np.ndarray]"
    levels: tuple[str, ...] = ()
    is_logical: bool = False

    @classmethod
    def of_logical(cls, label: str, values: "pd.Series") -> "Factor":
        """In R a comparison is a factor, so age:I(size > 2) has a slope on each side of 2."""
        import pandas as pd

        refuse_rows(
            ~np.isin(values, (0, 1)),
            f"{label!r} is neither true nor false",
            "Code it the same way in all cohorts.",
            values,
        )
        codes = pd.Series(pd.Categorical.from_codes(values.astype(int), pd.RangeIndex(2)))
        return cls(codes, ("FALSE", "TRUE"), is_logical=True)

    def column_names(self, label: str) -> dict[str, str]:
        """By the suffix that formulaic gives each column."""
        names = {"": label}
        for code, level in enumerate(self.levels):
            names[f"[{code}]"] = f"{label}[{level}]"
            names[f"[T.{code}]"] = label if self.is_logical else f"{label}[T.{level}]"
        if isinstance(self.values, dict):
            names |= {f"[{key}]": f"{label}[{key}]" for key in self.values}
        return names


def model_matrix(
    terms: list[list[str]], factors: Mapping[str, Factor], rows: int
) -> tuple[tuple[str, ...], NDArray[np.float64]]:
    """The columns of these terms, which list their factors' labels, without the intercept."""
    import pandas as pd
    from formulaic import Formula

    # formulaic sees only aliases and level numbers, none of the user's text.
    aliases = {label: f"f{index}" for index, label in enumerate(factors)}
    labels = {
        aliases[label] + suffix: name
        for label, factor in factors.items()
        for suffix, name in factor.column_names(label).items()
    }
    coded = _with_margins(terms, factors)
    text = " + ".join(["1", *(":".join(aliases[label] for label in term) for term in coded)])
    table = Formula(text, _ordering="none").get_model_matrix(
        pd.DataFrame(index=range(rows)),
        context={aliases[label]: factor.values for label, factor in factors.items()},
        na_action="ignore",
    )
    by_term = list(table.model_spec.term_indices.values())[1:]
    kept = [i for term, own in zip(coded, by_term, strict=True) if term in terms for i in own]
    names = (":".join(labels[part] for part in name.split(":")) for name in table.columns[kept])
    return tuple(names), np.ascontiguousarray(table.to_numpy(np.float64)[:, kept])


def _with_margins(terms: list[list[str]], factors: Mapping[str, Factor]) -> list[list[str]]:
    """The terms, and before an interaction with a comparison, the margins that R takes as present.

    R codes a factor by contrasts if the rest of its term is part of any earlier term. formulaic
    does so only if the earlier terms span that rest, so it is added, and its columns are left out.
    """
    coded: list[list[str]] = []
    for term in terms:
        if any(factors[label].is_logical for label in term):
            for factor in (label for label in term if factors[label].levels):
                margin = [label for label in term if label != factor]
                earlier = [set(other) for other in coded]
                if margin and set(margin) not in earlier and any(set(margin) < x for x in earlier):
                    coded.append(margin)
        coded.append(term)
    return coded
