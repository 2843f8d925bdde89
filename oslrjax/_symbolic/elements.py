"""A traced function as a graph of operations on the single elements of its arrays.

Forward-mode derivatives carry axes for the parameters, and most of what lies along them is 0, 1
or repeated. XLA computes each entry of such a Hessian from the start. Element by element, the zeros
drop out, only one triangle is needed, and what the entries share is computed once.
"""

import functools
import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import JaxprEqn

from .._runtime import Array, keep_in_loop
from .._special import logarithm as vectorised
from .tracing import bind, converts_nothing, is_float, walk

# These can share one loop over the rows. Any other would keep that loop from being vectorised.
_FUSED_NAMES = """
    add add_any sub mul div neg abs sign min max integer_pow square sqrt exp select_n lt le gt ge eq
    ne and or not is_finite convert_element_type floor
"""
_OTHER_NAMES = """
    log log1p expm1 pow rsqrt logistic tanh erf erfc lgamma digamma sin cos atan ceil round
"""
_FUSED, _APART = set(_FUSED_NAMES.split()), set(_OTHER_NAMES.split())
_VECTORISED: dict[str, Callable[..., Array]] = {
    name: getattr(vectorised, name) for name in ("log", "log1p", "expm1", "logistic")
} | {"pow": vectorised.power}
SLOW = {"exp", *_VECTORISED}
_CALLS = {"jit": "jaxpr", "custom_jvp_call": "call_jaxpr"}
_FOLDED: dict[str, Callable[..., Any]] = {
    **{"add": np.add, "sub": np.subtract, "mul": np.multiply, "div": np.divide},
    **{"eq": np.equal, "lt": np.less, "gt": np.greater, "not": np.invert, "neg": np.negative},
    "integer_pow": lambda x, y: x**y,
    "convert_element_type": lambda x, new_dtype: x.astype(new_dtype),
}
_REDUCTIONS = {
    f"reduce_{name}": getattr(jax.lax, f"{'add' if name == 'sum' else name}_p")
    for name in ("sum", "min", "max", "and", "or")
}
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
    "stack": lambda *x, axis: np.stack(x, axis),
    "stop_gradient": lambda x: x,
}
_MOST_MADE, _LARGEST = 150_000, 20_000
_SHORT_LOOP = 12


class TooLarge(Exception):
    pass


@dataclass(eq=False, slots=True)
class Node:
    """One number: an input, a constant, or an operation that is made only if it is needed."""

    compute: Any = None
    args: tuple["Node", ...] = ()
    value: Any = None
    name: str = ""
    # Whether it cannot share a loop with its neighbours.
    apart: bool = False
    # For an elementwise operation, its primitive and parameters.
    operation: Any = None

    def equals(self, number: float) -> bool:
        return self.value is not None and self.value == number


@dataclass(eq=False)
class Loop:
    """Each variable's first and next value. It makes so many `turns`, or runs while `going`."""

    variables: dict[Node, tuple[Node, Node]] = field(default_factory=dict)
    turn: Node = field(default_factory=Node)
    turns: int = 0
    going: Node | None = None
    ends: dict[Node, Node] = field(default_factory=dict)


def array_of(nodes: Iterable[Node], shape: tuple[int, ...]) -> np.ndarray:
    array = np.empty(math.prod(shape), object)
    array[:] = list(nodes)
    return array.reshape(shape)


def _flat(arrays: Iterable[np.ndarray]) -> list[Node]:
    return [node for own in arrays for node in own.ravel()]


def _shaped(nodes: Iterable[Node], like: Iterable[Any]) -> list[np.ndarray]:
    each = iter(nodes)
    return [array_of([next(each) for _ in range(own.size)], own.shape) for own in like]


def _elementwise(primitive: Any, params: dict[str, Any], *values: Array) -> Array:
    if primitive.name == "select_n":
        values = jnp.broadcast_arrays(*values)
    if primitive.name in _VECTORISED and all(own.dtype == np.float64 for own in values):
        return keep_in_loop(_VECTORISED[primitive.name](*map(jnp.asarray, values)))
    found = primitive.bind(*values, **params)
    return keep_in_loop(found) if primitive.name in ("div", "exp", "sqrt") else found


def _whole(equation: JaxprEqn, *values: Array) -> list[Array]:
    """Any other operation is given its arrays and made for each row as it is."""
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


def _is_laid_out(closed: Any) -> bool:
    """Whether its loops were chosen with barriers, as those of our special functions are."""
    names = {step.primitive.name for step in closed.jaxpr.eqns}
    return "optimization_barrier" in names and "scan" in names


def _element(output: int, index: int, results: list[Array]) -> Array:
    return jax.lax.index_in_dim(results[output], index, keepdims=False)


def _table(*values: Array) -> Array:
    return jnp.stack(jnp.broadcast_arrays(*values))


def _entry(table: Array, turn: Array) -> Array:
    return jax.lax.dynamic_index_in_dim(table, turn, keepdims=False)


class Graph:
    def __init__(self) -> None:
        self._nodes: dict[Any, Node] = {}
        self._dividends: dict[Node, Node] = {}
        # Each comes after those that it holds or follows.
        self.loops: list[Loop] = []

    def _node(self, key: Any, *args: Any, **more: Any) -> Node:
        if key not in self._nodes:
            if len(self._nodes) > _MOST_MADE:
                raise TooLarge
            self._nodes[key] = Node(*args, **more)
        return self._nodes[key]

    def _constant(self, value: Any) -> Node:
        return self._node((value.dtype, value.tobytes()), value=value)

    def _constants(self, values: np.ndarray) -> np.ndarray:
        return array_of(map(self._constant, values.ravel()), values.shape)

    def _apply(self, primitive: Any, params: dict[str, Any], label: str, *args: Node) -> Node:
        name = "add" if primitive.name == "add_any" else primitive.name
        if name in _FOLDED and all(own.value is not None for own in args):
            settings = (params[own] for own in ("y", "new_dtype") if own in params)
            return self._constant(_FOLDED[name](*(own.value for own in args), *settings))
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
        # Derivatives divide by one number many times. Only the first quotient need be exact.
        if name == "div" and self._dividends.setdefault(args[1], args[0]) is not args[0]:
            factors = args[0], self._reciprocal(args[1])
            return self._node(factors, jax.lax.mul, factors)
        key = name, label, frozenset(args) if name in ("add", "mul") else args
        compute = functools.partial(_elementwise, primitive, params)
        apart = name in _APART and name not in _VECTORISED
        return self._node(key, compute, args, None, name, apart, (primitive, params, label))

    def _reciprocal(self, node: Node) -> Node:
        if node.value is not None:
            return self._constant(1 / node.value)
        return self._node(("reciprocal", node), lambda own: keep_in_loop(1 / own), (node,))

    def _barrier(self, node: Node) -> Node:
        return self._node(node, jnp.asarray, (node,), apart=True) if node.args else node

    def run(self, closed: Any, inputs: Sequence[np.ndarray]) -> list[np.ndarray]:
        return walk(closed, inputs, self._constants, self._step)

    def _step(self, equation: JaxprEqn, args: list[np.ndarray], _: Any) -> list[np.ndarray]:
        primitive, params, name = equation.primitive, equation.params, equation.primitive.name
        avals = [own.aval for own in equation.outvars]
        if sum(own.size for own in (*args, *avals)) > _LARGEST:
            raise TooLarge
        if name in _CALLS and not _is_laid_out(params[_CALLS[name]]):
            return self.run(params[_CALLS[name]], args)
        if name in _MOVES:
            return [_MOVES[name](*args, **params)]
        if name == "convert_element_type" and converts_nothing(equation):
            return args
        if name == "optimization_barrier":
            return [array_of(map(self._barrier, own.ravel()), own.shape) for own in args]
        if name == "iota":
            indices = np.indices(avals[0].shape, avals[0].dtype)
            return [self._constants(indices[params["dimension"]])]
        if name == "split":
            return np.split(args[0], np.cumsum(params["sizes"])[:-1], params["axis"])
        if name == "dynamic_slice" and all(own.item().value is not None for own in args[1:]):
            sizes = np.array(params["slice_sizes"])
            first = np.clip([own.item().value for own in args[1:]], 0, args[0].shape - sizes)
            return [_MOVES["slice"](args[0], first, first + sizes, None)]
        if name in _REDUCTIONS and args[0].size:
            pair, axes = functools.partial(self._apply, _REDUCTIONS[name], {}, "{}"), params["axes"]
            terms = np.moveaxis(args[0], axes, range(len(axes))).reshape(-1, avals[0].size)
            return [array_of((functools.reduce(pair, own) for own in terms.T), avals[0].shape)]
        if name in _APART or (name in _FUSED and (name != "div" or is_float(avals[0]))):
            each = (np.broadcast_to(own, avals[0].shape).ravel() for own in args)
            apply = functools.partial(self._apply, primitive, params, repr(params))
            return [array_of(map(apply, *each), avals[0].shape)]
        if name == "while":
            return self._while(args, **params)
        if name == "scan" and [x.shape for x in avals] == [
            x.shape for x in params["jaxpr"].out_avals
        ]:
            return self._scan(args, params["jaxpr"], params["length"], params["reverse"])
        node = Node(functools.partial(_whole, equation), tuple(_flat(args)), apart=True)
        return [
            array_of(
                (Node(functools.partial(_element, k, i), (node,)) for i in range(x.size)), x.shape
            )
            for k, x in enumerate(avals)
        ]

    def _while(
        self, args: list[np.ndarray], cond_nconsts: int, body_nconsts: int, **traces: Any
    ) -> list[np.ndarray]:
        known = cond_nconsts + body_nconsts

        def with_condition(carried: list[np.ndarray]) -> list[np.ndarray]:
            return [*carried, *self.run(traces["cond_jaxpr"], [*args[:cond_nconsts], *carried])]

        def body(carried: list[np.ndarray]) -> list[np.ndarray]:
            *old, going = carried
            new = self.run(traces["body_jaxpr"], [*args[cond_nconsts:known], *old])
            # A row that has ended waits for the others.
            loop.going = going.item()
            keep = functools.partial(self._apply, jax.lax.select_n_p, {}, "{}", loop.going)
            return with_condition(_shaped(map(keep, _flat(old), _flat(new)), old))

        loop = Loop()
        return self._looped(loop, with_condition(args[known:]), body)[:-1]

    def _scan(
        self, args: list[np.ndarray], body: Any, length: int, reverse: bool
    ) -> list[np.ndarray]:
        """One that gives only what it carries."""
        whole = sum(own.shape == aval.shape for own, aval in zip(args, body.in_avals, strict=True))
        known = whole - len(body.out_avals)
        fixed, carried = args[:known], args[known:whole]
        tables = [own[:: -1 if reverse else 1] for own in args[whole:]]
        if length <= _SHORT_LOOP:
            for turn in range(length):
                carried = self.run(body, [*fixed, *carried, *(own[turn, ...] for own in tables)])
            return carried
        loop = Loop(turns=length)

        @functools.cache
        def entry(*nodes: Node) -> Node:
            """The node of each turn. Where all are made alike, only what differs is a table."""
            first = nodes[0]
            if len(set(nodes)) == 1:
                return first
            if first.operation and all(own.operation == first.operation for own in nodes):
                return self._apply(*first.operation, *map(entry, *(own.args for own in nodes)))
            if all(own.value is not None for own in nodes):
                table = Node(value=np.array([own.value for own in nodes]))
            else:
                table = Node(_table, nodes, apart=True)
            return Node(_entry, (table, loop.turn))

        entries = [array_of(map(entry, *own.reshape(length, -1)), own.shape[1:]) for own in tables]
        return self._looped(loop, carried, lambda own: self.run(body, [*fixed, *own, *entries]))

    def _looped(
        self, loop: Loop, initial: list[np.ndarray], body: Callable[..., list[np.ndarray]]
    ) -> list[np.ndarray]:
        """Elements count as constant, or as equal to each other, until a turn shows otherwise."""
        current = first = _flat(initial)
        variables: set[Node] = set()
        while True:
            following = _flat(body(_shaped(current, initial)))
            pairs = list(zip(current, following, strict=True))
            moving = {(old, new) for old, new in pairs if old in variables or old is not new}
            if len(moving) == len(variables):
                break
            fresh = {pair: Node() for pair in moving}
            current, variables = [fresh.get(pair, pair[0]) for pair in pairs], {*fresh.values()}
        for own, start, new in zip(current, first, following, strict=True):
            if own in variables:
                loop.variables[own], loop.ends[own] = (start, new), Node(args=(own,))
        self.loops.append(loop)
        return _shaped((loop.ends.get(own, own) for own in current), initial)
