"""Any function of a curve, with its standard error by the delta method.

It serves `Curve.estimate` and a simulation's `estimands=` alike.
"""

import collections
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._protocol import Contrast
from .._runtime import Array, PyTree, Tuning, compile_kernel
from .._util import InputError
from .layout import Layout
from .model import with_gradient
from .parametric import ParametricReference
from .traced_curve import TracedCurve, describe_non_number, explain_tracing_errors, find_time_span

_FORM = "It takes one curve, as in lambda curve: curve.quantile(0.5)"


class Estimated(NamedTuple):
    """Vectors, with an element for each number that an estimand gives."""

    value: Array
    se: Array


@jax.tree_util.register_static
class Estimand:
    """A user's function of a curve, which may return any nesting of arrays.

    It is equal only to itself, and so is traced anew in case a variable in it has changed.
    """

    tuning = Tuning.NARROW

    def __init__(self, function: Callable[..., PyTree], name: str | None = None) -> None:
        if not callable(function):
            raise InputError(f"An estimand is a function, not {function!r}. {_FORM}.")
        self.function = function
        self.name = name or str(getattr(function, "__name__", "The estimand"))

    def _call(self, curve: TracedCurve) -> list[tuple[str, Array]]:
        """Each array that it returns, with its place in any dict or tuple."""
        with explain_tracing_errors(self.name, _FORM):
            returned = _keep_order(self.function(curve))
        leaves = jax.tree.leaves_with_path(returned, is_leaf=lambda value: value is None)
        for _, leaf in leaves or [((), None)]:
            # An array may have any shape here, so only one number of its type is judged.
            number = leaf.sum(dtype=leaf.dtype) if hasattr(leaf, "dtype") else leaf
            if description := describe_non_number(number):
                raise InputError(f"{self.name} must return numbers, and returned {description}.")
        return [(jax.tree_util.keystr(path).replace("'", ""), leaf) for path, leaf in leaves]

    def list_outputs(self, curve: ParametricReference, layout: Layout) -> tuple[list[str], bool]:
        """The place of each number, such as "[2]", and whether they read `curve.params`."""
        places, reads_params = [], False

        def trace(reference: ParametricReference) -> None:
            nonlocal reads_params
            traced = TracedCurve(reference, layout)
            for place, value in self._call(traced):
                for index in np.ndindex(np.shape(value)):
                    places.append(f"{place}{list(index)}" if index else place)
            reads_params = traced.params_used

        jax.eval_shape(trace, curve)
        return places, reads_params

    def at(self, curve: ParametricReference, layout: Layout) -> tuple[Estimated, Array]:
        """The estimate, and the span of the times that it used. It is pure."""

        def evaluate(point: Array) -> tuple[Array, Array]:
            """`point` is θ, and then the log of a factor on the hazard."""
            traced = TracedCurve(curve.replace(theta=point[:-1]), layout, jnp.exp(point[-1]))
            values = [jnp.ravel(jnp.asarray(value, float)) for _, value in self._call(traced)]
            return jnp.concatenate(values), find_time_span(traced.times_used)

        def variance(value: Array, derivatives: Array) -> Array:
            contrast = Contrast.of_reference(
                expected=value[None], gradient=derivatives[None, :-1], slope=derivatives[-1:]
            )
            return curve.uncertainty(contrast).variance[0, 0]

        (value, span), (derivatives, _) = with_gradient(evaluate, jnp.append(curve.theta, 0.0))
        se = jnp.sqrt(jnp.abs(jax.vmap(variance)(value, derivatives)))
        return Estimated(value, se=jnp.where(jnp.isfinite(value), se, jnp.nan)), span


def _keep_order(value: PyTree) -> PyTree:
    """JAX would sort a plain dict."""
    if type(value) is not dict:
        return value
    return collections.OrderedDict((name, _keep_order(item)) for name, item in value.items())


@compile_kernel(static=2)
def evaluate_estimand(
    estimand: Estimand, layout: Layout, curve: ParametricReference
) -> tuple[Estimated, Array]:
    return estimand.at(curve, layout)
