"""Any function of a curve, with its standard error by the delta method."""

import collections
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._protocol import Contrast
from .._runtime import Array, Tuning, compile_kernel
from .._util import InputError
from .model import with_gradient
from .parametric import ParametricReference
from .view import Layout, View, kind_of, span_of, traced_for_user

_FORM = "It takes one curve, as in lambda curve: curve.quantile(0.5)"


class Estimated(NamedTuple):
    """Vectors, with an element for each number that an estimand gives."""

    value: Array
    se: Array


@jax.tree_util.register_static
class Estimand:
    """It is equal only to itself, and so is traced anew in case a variable in it has changed."""

    tuning = Tuning.NARROW

    def __init__(self, function: Callable[..., Any], name: str | None = None) -> None:
        if not callable(function):
            raise InputError(f"An estimand is a function, not {function!r}. {_FORM}.")
        self.function = function
        self.name = name or str(getattr(function, "__name__", "The estimand"))

    def _returned(self, view: View) -> list[tuple[str, Array]]:
        """Each array that it returns, with its place in any dict or tuple."""
        with traced_for_user(self.name, _FORM):
            found = jax.tree.leaves_with_path(_ordered(self.function(view)), lambda x: x is None)
        for _, own in found or [((), None)]:
            if kind := kind_of(own.sum(dtype=own.dtype) if hasattr(own, "dtype") else own):
                raise InputError(f"{self.name} must return numbers, and returned {kind}.")
        return [(jax.tree_util.keystr(at).replace("'", ""), own) for at, own in found]

    def described(self, curve: ParametricReference, layout: Layout) -> tuple[list[str], bool]:
        """The place of each number, such as "[2]", and whether they read `curve.params`."""
        places, views = list[str](), list[View]()

        def trace(own: ParametricReference) -> None:
            views.append(View(own, layout))
            for place, value in self._returned(views[0]):
                places.extend(
                    place + (str([*at]) if at else "") for at in np.ndindex(np.shape(value))
                )

        jax.eval_shape(trace, curve)
        return places, views[0].params_used

    def at(self, curve: ParametricReference, layout: Layout) -> tuple[Estimated, Array]:
        """It is pure. Beside the estimate is the span of the times that it used."""

        def values(point: Array) -> tuple[Any, Array]:
            view = View(curve.replace(theta=point[:-1]), layout, jnp.exp(point[-1]))
            each = [jnp.ravel(jnp.asarray(own, float)) for _, own in self._returned(view)]
            return jnp.concatenate(each), span_of(view.times_used)

        def variance(value: Array, slopes: Array) -> Array:
            contrast = Contrast.of_reference(value[None], slopes[None, :-1], slopes[-1:])
            return curve.uncertainty(contrast).variance[0, 0]

        (value, span), (slopes, _) = with_gradient(values, jnp.append(curve.theta, 0.0))
        se = jnp.sqrt(jnp.abs(jax.vmap(variance)(value, slopes)))
        return Estimated(value, jnp.where(jnp.isfinite(value), se, jnp.nan)), span


def _ordered(value: Any) -> Any:
    """JAX would sort a plain dict."""
    if type(value) is not dict:
        return value
    return collections.OrderedDict((name, _ordered(own)) for name, own in value.items())


@compile_kernel(static=2)
def estimated(
    estimand: Estimand, layout: Layout, curve: ParametricReference
) -> tuple[Estimated, Array]:
    return estimand.at(curve, layout)
