"""Making a `Cohort` of columns that JAX may be tracing, for `oj.core`.

Under `jit` or `vmap` a column's shape is known and its values are not. So a wrong shape is refused,
as usual, but a wrong value can only be flagged, and the caller turns the flag into NaN.
"""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from .._runtime import Array, is_traced
from .._util import InputError
from .cohort import Cohort, Times


def as_traceable(column: ArrayLike | None) -> Array | None:
    """Make an array of a list or a pandas column, which `jit` would not take as one."""
    return column if column is None or is_traced(column) else np.asarray(column)  # type: ignore[return-value]


def make_traced_cohort(
    time: Array,
    event: Array | None,
    *,
    mask: Array | None = None,
    weights: Array | None = None,
    entry: Array | None = None,
    upper: Array | None = None,
    covariates: Sequence[Array] = (),
) -> tuple[Cohort, Array]:
    """Return the cohort, and a flag for whether all its values are valid.

    Every column has shape (n,). The arguments are those of `oj.core.fit`. A row whose `mask` is
    false is padding, which may hold anything: it becomes a patient of weight 0, censored at time 0.
    """
    _check_shapes(time, event, mask, weights, entry, upper, *covariates)
    if event is None and upper is None:
        raise InputError("Give event: 1 for each observed event and 0 for each censored time.")

    def zero_padding(column: Array) -> Array:
        column = jnp.asarray(column, float)
        return column if mask is None else jnp.where(mask, column, 0.0)

    time = zero_padding(time)
    flags = zero_padding(jnp.isfinite(upper) if event is None else event)
    weight = zero_padding(jnp.ones_like(time) if weights is None else weights)
    entry = None if entry is None else zero_padding(entry)
    is_valid = (time >= 0) & (weight >= 0) & jnp.isfinite(time + weight)
    is_valid &= (flags == 0) | (flags == 1)
    is_event = flags == 1

    upper_times = None
    if upper is not None:
        upper = zero_padding(upper)
        # Beside a column of events, a censored patient's upper limit may also be missing.
        is_open = (upper == np.inf) | (jnp.isnan(upper) & (event is not None))
        is_valid &= jnp.where(
            is_event, (upper >= time) & (upper < np.inf), is_open | (upper == time)
        )
        in_interval = is_event & (upper > time)
        is_event &= ~in_interval
        upper_times = Times.of(jnp.where(in_interval, upper, 0.0))
        if entry is not None:
            # A left-censored patient was still free of the event on entering.
            time = jnp.where((time == 0) & (entry < upper), entry, time)
    if entry is not None:
        is_valid &= (entry >= 0) & (entry <= time)

    matrix = None
    if covariates:
        matrix = jnp.stack([jnp.asarray(column, float) for column in covariates], axis=1)
        if mask is not None:
            # Padding copies a real row. At 0 it might be so far off that its hazard overflows.
            is_real = jnp.asarray(mask, bool)
            matrix = jnp.where(is_real[:, None], matrix, matrix[is_real.argmax()])
        is_valid &= jnp.isfinite(matrix).all(axis=1)
    cohort = Cohort(
        times=Times.of(time),
        event=is_event,
        weight=weight,
        entry_times=None if entry is None else Times.of(entry),
        upper_times=upper_times,
        covariates=matrix,
    )
    return cohort, is_valid.all()


def _check_shapes(*columns: Array | None) -> None:
    shapes = sorted({np.shape(column) for column in columns if column is not None})
    if len(shapes) != 1 or len(shapes[0]) != 1 or shapes[0] == (0,):
        raise InputError(
            f"A cohort's columns need one value a patient, but have shapes {shapes}. For many "
            "cohorts use jax.vmap, with a mask if their sizes differ."
        )


def split_plain_formulas(
    covariates: Mapping[str, str] | None, data: Mapping[str, ArrayLike] | None
) -> dict[str, tuple[str, ...]]:
    """Return the columns that each formula adds up. In a trace, it can be only such a sum."""
    if covariates is None and data is None:
        return {}
    if (
        data is None
        or not isinstance(covariates, Mapping)
        or not covariates
        or not all(isinstance(formula, str) for formula in covariates.values())
    ):
        raise InputError(
            "covariates and data go together. Say which columns act on what, as in "
            "covariates={'ph': 'age + sex'}, data={'age': age, 'sex': sex}."
        )
    return {
        target: tuple(dict.fromkeys(term.strip(" `") for term in formula.split("+")))
        for target, formula in covariates.items()
    }


def select_numeric_columns(data: Mapping[str, Any] | None, names: Iterable[str]) -> list[Array]:
    """Return these columns of `data`, which may be traced, and must be plain numbers."""
    columns = []
    for name in names:
        if data is None or name not in data:
            raise InputError(
                f"data= has no column {name!r}. In oj.core each covariate is a column of numbers, "
                "so compute a transform, a contrast or an interaction yourself, and name it."
            )
        column = data[name] if is_traced(data[name]) else np.asarray(data[name])
        is_categorical = str(getattr(data[name], "dtype", "")) == "category"
        if is_categorical or column.dtype.kind not in "biuf":
            raise InputError(
                f"The covariate {name!r} must be numbers in oj.core. Give a column of 0 and 1 for "
                "each level but the first."
            )
        columns.append(column)
    return columns
