"""A cohort whose columns may be traced. Its shapes can be refused, and its values only flagged."""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from .._runtime import Array, is_traced
from .._util import InputError
from .cohort import Cohort, Times


class Columns(NamedTuple):
    time: Any
    event: Any
    mask: Any
    weights: Any
    entry: Any
    upper: Any = None
    covariates: tuple[Any, ...] = ()

    @classmethod
    def of(cls, *given: Any, covariates: Iterable[Any] = ()) -> "Columns":
        every: list[Any] = [
            x if x is None or is_traced(x) else np.asarray(x) for x in (*given, *covariates)
        ]
        shapes = {np.shape(column) for column in every if column is not None}
        if len(shapes) > 1 or len(next(iter(shapes))) != 1 or shapes == {(0,)}:
            raise InputError(
                f"A cohort's columns need one value a patient, but have shapes {sorted(shapes)}. "
                "For many cohorts use jax.vmap, with a mask if their sizes differ."
            )
        own = cls(*every[: len(given)])._replace(covariates=tuple(every[len(given) :]))
        if own.event is None and own.upper is None:
            raise InputError("Give event: 1 for each observed event and 0 for each censored time.")
        return own

    def _real(self, column: Array) -> Array:
        column = jnp.asarray(column, float)
        return column if self.mask is None else jnp.where(self.mask, column, 0.0)

    def rows(self) -> tuple[Cohort, Array]:
        """The rows with their padding made harmless, and whether they are valid."""
        real, time = self._real, self._real(self.time)
        event = real(jnp.isfinite(self.upper) if self.event is None else self.event)
        weight = real(jnp.ones_like(time) if self.weights is None else self.weights)
        valid = (time >= 0) & (weight >= 0) & jnp.isfinite(time + weight)
        valid &= (event == 0) | (event == 1)
        event, entry, upper, covariates = event == 1, None, None, None
        if self.upper is not None:
            limit = real(self.upper)
            open_ended = (limit == np.inf) | (jnp.isnan(limit) & (self.event is not None))
            valid &= jnp.where(
                event, (limit >= time) & (limit < np.inf), open_ended | (limit == time)
            )
            within = event & (limit > time)
            event, upper = event & ~within, Times.of(jnp.where(within, limit, 0.0))
            if self.entry is not None:
                # A left-censored patient was still free of the event on entering.
                left = (time == 0) & (real(self.entry) < limit)
                time = jnp.where(left, real(self.entry), time)
        if self.entry is not None:
            valid &= (real(self.entry) >= 0) & (real(self.entry) <= time)
            entry = Times.of(real(self.entry))
        if self.covariates:
            covariates = jnp.stack([jnp.asarray(own, float) for own in self.covariates], axis=1)
            if self.mask is not None:
                # At 0 a covariate might lie so far from the others that its hazard overflows.
                kept = jnp.asarray(self.mask, bool)
                covariates = jnp.where(kept[:, None], covariates, covariates[kept.argmax()])
            valid &= jnp.isfinite(covariates).all(axis=1)
        return Cohort(Times.of(time), event, weight, entry, upper, None, covariates), valid.all()


def terms_of(covariates: Any, data: Any) -> dict[str, tuple[str, ...]]:
    """By target, the columns that its formula adds up."""
    if covariates is None and data is None:
        return {}
    formulas = isinstance(covariates, Mapping) and all(
        isinstance(own, str) for own in covariates.values()
    )
    if not (formulas and covariates) or data is None:
        raise InputError(
            "covariates and data go together. Say which columns act on what, as in "
            "covariates={'ph': 'age + sex'}, data={'age': age, 'sex': sex}."
        )
    return {
        target: tuple(dict.fromkeys(term.strip(" `") for term in formula.split("+")))
        for target, formula in covariates.items()
    }


def named_columns(data: Any, names: Iterable[str]) -> list[Any]:
    found = []
    for name in names:
        if data is None or name not in data:
            raise InputError(
                f"data= has no column {name!r}. In oj.core each covariate is a column of numbers, "
                "so compute a transform, a contrast or an interaction yourself, and name it."
            )
        found.append(column := data[name] if is_traced(data[name]) else np.asarray(data[name]))
        if column.dtype.kind not in "biuf" or str(getattr(data[name], "dtype", "")) == "category":
            raise InputError(
                f"The covariate {name!r} must be numbers in oj.core. Give a column of 0 and 1 for "
                "each level but the first."
            )
    return found
