"""A traced function of one row, rewritten as arithmetic on the single elements of its arrays.

Forward-mode derivatives carry axes for the parameters, and most of what lies along them is 0, 1
or repeated. XLA computes each entry of such a Hessian from the start. Element by element, the zeros
drop out, only one triangle is needed, and what the entries share is computed once.
"""

import functools
import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import JaxprEqn

from .._runtime.arrays import Array
from ..special import _logarithm as vectorised
from .tracing import bind, converts_nothing, walk

# These can share one loop over the rows. Any other would keep that loop from being vectorised.
_FUSED_NAMES = """
    add add_any sub mul div neg abs sign min max integer_pow square sqrt exp select_n lt le gt ge eq
    ne and or not is_finite convert_element_type
"""
_OTHER_NAMES = """
    log log1p expm1 pow rsqrt logistic tanh erf erfc lgamma digamma sin cos atan floor ceil round
"""
_FUSED, _APART = set(_FUSED_NAMES.split()), set(_OTHER_NAMES.split())
_VECTORISED = {"log": vectorised.log, "log1p": vectorised.log1p, "expm1": vectorised.expm1}
_CALLS = {"jit": "jaxpr", "custom_jvp_call": "call_jaxpr"}
_FOLDED = {"add": np.add, "sub": np.subtract, "mul": np.multiply, "eq": np.equal}
_MOVES: dict[str, Callable[..., np.ndarray]] = {
    "broadcast_in_dim": lambda x, shape, broadcast_dimensions, **_: np.broadcast_to(
        np.expand_dims(x, [k for k in range(len(shape)) if k not in broadcast_dimensions]), shape
    ),
    "reshape": lambda x, new_sizes, dimensions, **_: (
        x if dimensions is None else x.transpose(dimensions)
    ).reshape(new_sizes),
    "squeeze": lambda x, dimensions: x.squeeze(tuple(dimensions)),
    "transpose": lambda x, permutation: x.transpose(permutation),
    "slice": lambda x, start_indices, limit_indices, strides: x[
        (*map(slice, start_indices, limit_indices, strides or [1] * x.ndim), ...)
    ],
    "concatenate": lambda *x, dimension: np.concatenate(x, dimension),
    "stop_gradient": lambda x: x,
}
# Beyond so many operations, compiling costs more than is gained.
_MOST_USED, _MOST_MADE = 2500, 20_000


class _TooLarge(Exception):
    pass


class _Node:
    """One number: an input, a constant, or an operation that is made only if it is needed."""

    def __init__(
        self, compute: Any = None, args: Iterable["_Node"] = (), value: Any = None, name: str = ""
    ) -> None:
        self.compute, self.args, self.value, self.name = compute, tuple(args), value, name

    def equals(self, number: float) -> bool:
        return self.value is not None and self.value == number


def _array(nodes: Iterable[_Node], shape: tuple[int, ...]) -> np.ndarray:
    array = np.empty(math.prod(shape), object)
    array[:] = list(nodes)
    return array.reshape(shape)


def _elementwise(primitive: Any, params: dict[str, Any], *values: Array) -> Array:
    name = primitive.name
    if name == "select_n":
        values = jnp.broadcast_arrays(*values)
    if name in _VECTORISED and np.ndim(values[0]) and values[0].dtype == np.float64:
        return _VECTORISED[name](*values)
    found = primitive.bind(*values, **params)
    return found if name in _FUSED else jax.lax.optimization_barrier(found)


def _whole(equation: JaxprEqn, *values: Array) -> list[Array]:
    """Any other operation, such as a loop, is given its arrays and made for each row as it is."""
    each, arrays, axes = iter(values), [], []
    for aval in (atom.aval for atom in equation.invars):
        parts = jnp.broadcast_arrays(*(next(each) for _ in range(aval.size)))
        stacked = jnp.stack(parts) if parts else jnp.zeros(0, aval.dtype)
        arrays.append(stacked.reshape((*aval.shape, *stacked.shape[1:])))
        axes.append(aval.ndim if stacked.ndim > 1 else None)

    def flat(*own: Array) -> list[Array]:
        return [jnp.ravel(result) for result in bind(equation, own)]

    same_for_all = all(axis is None for axis in axes)
    return flat(*arrays) if same_for_all else jax.vmap(flat, axes, 1)(*arrays)


def _element(output: int, index: int, results: list[Array]) -> Array:
    return jax.lax.index_in_dim(results[output], index, keepdims=False)


class _Graph:
    def __init__(self) -> None:
        self._nodes: dict[Any, _Node] = {}

    def _node(self, key: Any, *args: Any, **more: Any) -> _Node:
        if key not in self._nodes:
            if len(self._nodes) > _MOST_MADE:
                raise _TooLarge
            self._nodes[key] = _Node(*args, **more)
        return self._nodes[key]

    def _constant(self, value: Any) -> _Node:
        return self._node((value.dtype, value.tobytes()), value=value)

    def _constants(self, values: np.ndarray) -> np.ndarray:
        return _array(map(self._constant, values.ravel()), values.shape)

    def _apply(self, primitive: Any, params: dict[str, Any], label: str, *args: _Node) -> _Node:
        name = "add" if primitive.name == "add_any" else primitive.name
        if all(own.value is not None for own in args):
            if name in _FOLDED:
                return self._constant(_FOLDED[name](*(own.value for own in args)))
            if name == "neg":
                return self._constant(-args[0].value)
            if name == "convert_element_type":
                return self._constant(args[0].value.astype(params["new_dtype"]))
        if name in ("add", "mul"):
            for own, other in (args, args[::-1]):
                if own.equals(name == "mul"):
                    return other
                if name == "mul" and own.equals(0):
                    return own
        if (name == "sub" and args[1].equals(0)) or (name == "div" and args[0].equals(0)):
            return args[0]
        if name == "select_n" and (args[0].value is not None or len(set(args[1:])) == 1):
            return args[1 + int(args[0].value or 0)]
        key = name, label, frozenset(args) if name in ("add", "mul") else args
        return self._node(key, functools.partial(_elementwise, primitive, params), args, name=name)

    def run(self, closed: Any, inputs: Sequence[np.ndarray]) -> list[np.ndarray]:
        return walk(closed, inputs, self._constants, self._step)

    def _step(self, equation: JaxprEqn, args: list[np.ndarray], _: Any) -> list[np.ndarray]:
        primitive, params, name = equation.primitive, equation.params, equation.primitive.name
        avals = [own.aval for own in equation.outvars]
        if sum(own.size for own in (*args, *avals)) > _MOST_USED:
            raise _TooLarge
        if name in _CALLS:
            return self.run(params[_CALLS[name]], args)
        if name in _MOVES:
            return [_MOVES[name](*args, **params)]
        if name == "convert_element_type" and converts_nothing(equation):
            return args
        if name == "optimization_barrier":
            return [_array(map(self._barrier, own.ravel()), own.shape) for own in args]
        if name == "iota":
            indices = np.indices(avals[0].shape, avals[0].dtype)
            return [self._constants(indices[params["dimension"]])]
        if name == "split":
            return np.split(args[0], np.cumsum(params["sizes"])[:-1], params["axis"])
        if name == "reduce_sum" and args[0].size:
            add, axes = functools.partial(self._apply, jax.lax.add_p, {}, "{}"), params["axes"]
            terms = np.moveaxis(args[0], axes, range(len(axes))).reshape(-1, avals[0].size)
            return [_array((functools.reduce(add, own) for own in terms.T), avals[0].shape)]
        if name in _FUSED or name in _APART:
            each = (np.broadcast_to(own, avals[0].shape).ravel() for own in args)
            apply = functools.partial(self._apply, primitive, params, repr(params))
            return [_array(map(apply, *each), avals[0].shape)]
        node = _Node(functools.partial(_whole, equation), (x for own in args for x in own.ravel()))
        return [
            _array(
                (_Node(functools.partial(_element, k, i), [node]) for i in range(x.size)), x.shape
            )
            for k, x in enumerate(avals)
        ]

    def _barrier(self, node: _Node) -> _Node:
        return node if node.equals(0) else self._node(node, jax.lax.optimization_barrier, [node])


def _in_order(outputs: Sequence[_Node]) -> list[_Node]:
    """The nodes that these need, each after its arguments."""
    ordered: dict[_Node, None] = {}
    waiting = list(outputs)
    while waiting:
        if missing := [own for own in waiting[-1].args if own not in ordered]:
            waiting += missing
        else:
            ordered[waiting.pop()] = None
    return list(ordered)


def _worth_storing(ordered: list[_Node]) -> set[_Node]:
    """XLA takes our logarithms for cheap, and would repeat them for each exponential after them."""
    feeding: set[_Node] = set()
    for node in reversed(ordered):
        if node.name == "exp" or node in feeding:
            feeding.update(node.args)
    return {node for node in feeding if node.name in _VECTORISED}


def by_elements(
    function: Callable[..., Array], shared: Any, row: Any
) -> Callable[[Any, Any], list[Array]] | None:
    """For a function of these shapes that gives a vector, its elements for a column of rows.

    Each array of `row` has a first axis of length 1. The result is None if it would be too large.
    """
    closed = jax.make_jaxpr(function)(shared, row)
    inputs = [_array((_Node() for _ in range(own.size)), own.shape) for own in closed.in_avals]
    try:
        with np.errstate(all="ignore"):
            (outputs,) = _Graph().run(closed, inputs)
    except _TooLarge:
        return None
    if len(ordered := _in_order(list(outputs))) > _MOST_USED:
        return None
    count, used, stored = len(jax.tree.leaves(shared)), set(ordered), _worth_storing(ordered)

    def evaluate(shared: Any, rows: Any) -> list[Array]:
        values: dict[_Node, Any] = {}
        for k, (nodes, array) in enumerate(
            zip(inputs, jax.tree.leaves((shared, rows)), strict=True)
        ):
            for index in filter(lambda x: nodes[x] in used, np.ndindex(nodes.shape)):
                values[nodes.item(index)] = array[index if k < count else (slice(None), *index[1:])]
        for node in ordered:
            if node.compute:
                found = node.compute(*(values[own] for own in node.args))
                values[node] = jax.lax.optimization_barrier(found) if node in stored else found
            elif node.value is not None:
                values[node] = node.value
        return [values[own] for own in outputs]

    return evaluate
