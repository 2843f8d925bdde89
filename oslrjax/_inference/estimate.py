"""`Estimate`: a fit on the natural scale, as `oj.core` and a user's own statistic have it.

Our kernels work with a `ParametricReference`, on the working scale. This converts both ways.
"""

import collections
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._fitting import Reason, has_estimate
from .._models import (
    ColumnNames,
    Layout,
    Model,
    ParametricReference,
    natural_slopes,
    pack,
)
from .._runtime import Array, PyTree


def is_coefficient(name: str) -> bool:
    """Whether this key of `params` is a covariate's, as "ph:age" is."""
    return ":" in name


class _Unpacked(NamedTuple):
    params: dict[str, Array]
    cov: Array
    loglik: Array
    converged: Array


@jax.tree_util.register_pytree_with_keys_class
class Estimate(_Unpacked):
    """`params` by name on the natural scale, with any fixed values, knots and coefficients.

    `cov` is in the order of `family.parameters`, and then of the coefficients in `params`. Unless
    `converged`, `cov` and `loglik` are NaN. It unpacks into these four.

    Attributes:
        reason: A code of `oj.core.Reason`, which is 0 at an ordinary maximum.
        undetermined: On a boundary or a ridge, its rows are the directions that the data leave
            open, in the logs of positive parameters and the logits of unit ones. Other rows are 0.
    """

    __module__ = "oslrjax.core"
    reason: Array
    undetermined: Array

    def __new__(
        cls,
        params: PyTree,
        cov: PyTree,
        loglik: PyTree,
        converged: PyTree,
        reason: PyTree = None,
        undetermined: PyTree = None,
    ) -> "Estimate":
        if isinstance(params, dict) and any(map(is_coefficient, params)):
            # JAX would sort a plain dict, and `cov` follows the order of the coefficients.
            params = collections.OrderedDict(params)
        # Fields that are no arrays describe an estimate to JAX, as `in_axes` does. The two further
        # fields then get the same description.
        if reason is None:
            is_flag = isinstance(converged, bool | np.bool_ | np.ndarray | jax.Array)
            reason = Reason.NO_MAXIMUM.value * (1 - converged) if is_flag else converged
        if undetermined is None and isinstance(cov, list):
            undetermined = np.zeros(np.shape(cov))
        elif undetermined is None:
            undetermined = 0 * cov if isinstance(cov, np.ndarray | jax.Array) else cov
        return cls.tree_unflatten(None, (params, cov, loglik, converged, reason, undetermined))

    @classmethod
    def _make(cls, values: Iterable[PyTree]) -> "Estimate":  # type: ignore[override]
        return cls(*values)

    def _replace(self, **changes: PyTree) -> "Estimate":
        fields = self._asdict()
        if "converged" not in changes:
            fields["reason"] = self.reason
        if "cov" not in changes:
            fields["undetermined"] = self.undetermined
        return Estimate(**fields | changes)

    def tree_flatten_with_keys(self) -> tuple[list[PyTree], None]:
        names = (*self._fields, "reason", "undetermined")
        return [(jax.tree_util.GetAttrKey(name), getattr(self, name)) for name in names], None

    @classmethod
    def tree_unflatten(cls, _: None, children: Sequence[PyTree]) -> "Estimate":
        estimate = tuple.__new__(cls, children[:4])
        estimate.reason, estimate.undetermined = children[4:]
        return estimate


def make_estimate(curve: ParametricReference, layout: Layout, reason: Array) -> Estimate:
    """The covariance goes to the natural scale, and out of any basis, by the delta method."""
    converged, from_basis = has_estimate(reason), np.eye(curve.theta.size)
    if layout.basis:
        from_basis[-len(layout.names) :, -len(layout.names) :] = layout.basis[0]
    from_basis = from_basis.astype(curve.theta.dtype)
    jacobian = natural_slopes(curve.model.domains, curve.theta)[:, None] * from_basis
    return Estimate(
        params=layout.params(curve),
        cov=jnp.where(converged, jacobian @ curve.covariance @ jacobian.T, jnp.nan),
        loglik=jnp.where(converged, curve.loglik, jnp.nan),
        converged=converged,
        reason=reason,
        undetermined=curve.undetermined @ from_basis.T,
    )


def make_estimate_reference(
    model: Model, layout: Layout, estimate: Estimate
) -> ParametricReference:
    """The inverse of `make_estimate`. The model has the layout's covariates."""
    params = {name: jnp.asarray(value, float) for name, value in estimate.params.items()}
    theta = jnp.asarray(pack(model.free, params), float)
    constants = jnp.asarray(pack(model.fixed_parameters, params), float)
    if names := layout.coefficient_names:
        theta = jnp.append(theta, jnp.stack([params[name] for name in names]))
    # A parameter that has reached its limit, to the last bit, is put just inside it.
    farthest = -jnp.log(jnp.finfo(theta.dtype).eps)
    theta = jnp.where(jnp.isinf(theta), jnp.sign(theta) * farthest, theta)
    slopes = natural_slopes(model.domains, theta)
    return ParametricReference.known(model, theta, constants).replace(
        covariance=jnp.asarray(estimate.cov, float) / slopes[:, None] / slopes,
        undetermined=jnp.asarray(estimate.undetermined, float),
    )


def read_layout(estimate: Estimate) -> Layout:
    """The covariates that its coefficients name."""
    columns: dict[str, list[str]] = {}
    for key in filter(is_coefficient, estimate.params):
        target, _, column = key.partition(":")
        columns.setdefault(target, []).append(column)
    return Layout.of({target: ColumnNames(tuple(names)) for target, names in columns.items()}, None)
