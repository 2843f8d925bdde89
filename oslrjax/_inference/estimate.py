"""An estimate on the natural scale, as `oj.core` and a user's own statistic have it."""

import collections
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._fitting import Reason, has_estimate
from .._models import Layout, Names, ParametricReference, coefficient_names, natural_slopes, pack
from .._runtime import Array


class _Fields(NamedTuple):
    params: dict[str, Array]
    cov: Array
    loglik: Array
    converged: Array


@jax.tree_util.register_pytree_with_keys_class
class Estimate(_Fields):
    """`params` by name on the natural scale, with any fixed values, knots and coefficients.

    `cov` is in the order of `family.parameters`, and then of the coefficients in `params`. Unless
    `converged`, `cov` and `loglik` are NaN. It unpacks into these four.

    Attributes:
        reason: A code of `oj.core.Reason`, which is 0 at an ordinary maximum.
        undetermined: On a boundary or a ridge, its rows are the directions that the data leave
            open, in the logs of positive parameters and the logits of unit ones. Other rows are 0.
    """

    __module__ = "oslrjax.core"
    reason: Any
    undetermined: Any

    def __new__(
        cls,
        params: Any,
        cov: Any,
        loglik: Any,
        converged: Any,
        reason: Any = None,
        undetermined: Any = None,
    ) -> "Estimate":
        if isinstance(params, dict) and any(":" in name for name in params):
            # JAX would sort a plain dict, and `cov` follows the order of the coefficients.
            params = collections.OrderedDict(params)
        own = tuple.__new__(cls, (params, cov, loglik, converged))
        # What holds no arrays describes an estimate to JAX, as `in_axes` does.
        if reason is None:
            is_flag = isinstance(converged, bool | np.bool_ | np.ndarray | jax.Array)
            reason = Reason.NO_MAXIMUM.value * (1 - converged) if is_flag else converged
        if undetermined is None:
            undetermined = 0 * cov if isinstance(cov, np.ndarray | jax.Array) else cov
            undetermined = np.zeros(np.shape(cov)) if isinstance(cov, list) else undetermined
        own.reason, own.undetermined = reason, undetermined
        return own

    @classmethod
    def _make(cls, values: Any) -> "Estimate":  # type: ignore[override]
        return cls(*values)

    def _replace(self, **changes: Any) -> "Estimate":
        kept = {} if "converged" in changes else {"reason": self.reason}
        kept |= {} if "cov" in changes else {"undetermined": self.undetermined}
        return Estimate(**self._asdict() | kept | changes)

    def tree_flatten_with_keys(self) -> tuple[list[Any], None]:
        names = (*self._fields, "reason", "undetermined")
        return [(jax.tree_util.GetAttrKey(x), getattr(self, x)) for x in names], None

    @classmethod
    def tree_unflatten(cls, _: None, parts: Any) -> "Estimate":
        own = tuple.__new__(cls, parts[:4])
        own.reason, own.undetermined = parts[4:]
        return own


def estimate_of(curve: ParametricReference, layout: Layout, reason: Any) -> Estimate:
    params, converged = layout.params(curve, curve.theta), has_estimate(reason)
    back = np.eye(curve.theta.size)
    if layout.basis:
        back[-len(layout.names) :, -len(layout.names) :] = layout.basis[0]
    change = natural_slopes(curve.model.domains, curve.theta)[:, None] * back.astype(
        curve.theta.dtype
    )
    return Estimate(
        params,
        jnp.where(converged, change @ curve.covariance @ change.T, jnp.nan),
        jnp.where(converged, curve.loglik, jnp.nan),
        converged,
        reason,
        curve.undetermined @ back.T.astype(curve.theta.dtype),
    )


def reference_from(model: Any, layout: Layout, estimate: Estimate) -> ParametricReference:
    """The inverse of `estimate_of`. The model has the layout's covariates."""
    params = {name: jnp.asarray(value, float) for name, value in estimate.params.items()}
    theta, constants = (jnp.asarray(pack(own, params), float) for own in (model.free, model.held))
    if names := coefficient_names(dict(layout.designs)):
        theta = jnp.append(theta, jnp.stack([params[name] for name in names]))
    # A parameter that has reached its limit, to the last bit, is put just inside it.
    theta = jnp.where(
        jnp.isinf(theta), jnp.sign(theta) * -jnp.log(jnp.finfo(theta.dtype).eps), theta
    )
    change = natural_slopes(model.domains, theta)
    covariance = jnp.asarray(estimate.cov, float) / change[:, None] / change
    own = ParametricReference.known(model, theta, constants)
    return own.replace(
        covariance=covariance, undetermined=jnp.asarray(estimate.undetermined, float)
    )


def layout_of(estimate: Estimate) -> Layout:
    """The covariates that its coefficients name."""
    terms: dict[str, tuple[str, ...]] = {}
    for target, _, name in (key.partition(":") for key in estimate.params if ":" in key):
        terms[target] = (*terms.get(target, ()), name)
    return Layout.of({target: Names(names) for target, names in terms.items()}, None)
