"""A traced function as a graph of operations on the single elements of its arrays.

Forward-mode derivatives carry axes for the parameters, and most of what lies along them is 0, 1
or repeated. XLA computes each entry of such a Hessian from the start. Element by element, the zeros
drop out, only one triangle is needed, and what the entries share is computed once.

Here an array is a NumPy array of `Node`s, and a trace is evaluated on those, with constant folding
and the elimination of common subexpressions. `scalar_loops.py` then turns the graph back into JAX.
"""

import functools
import math
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive

from .._runtime import Array, PyTree, keep_in_loop
from .._special import SPECIAL_FUNCTION, VECTORISED, expand_kernel
from .inspection import is_loop
from .tracing import Equation, Trace, bind, converts_nothing, is_float, walk

# An array whose elements are `Node`s.
Nodes: TypeAlias = np.ndarray

# These can share one vectorised loop over the rows.
_FUSIBLE_NAMES = """
    add add_any sub mul div neg abs sign min max integer_pow square sqrt exp select_n lt le gt ge eq
    ne and or not is_finite convert_element_type floor
"""
# For these XLA calls the C library, which keeps a loop from being vectorised. Some have a
# replacement in `VECTORISED`, and the others get a loop to themselves.
_LIBRARY_NAMES = """
    log log1p expm1 pow rsqrt logistic tanh erf erfc lgamma digamma sin cos atan ceil round
"""
_FUSIBLE, _LIBRARY_CALLS = set(_FUSIBLE_NAMES.split()), set(_LIBRARY_NAMES.split())
_CALLS = {"jit": "jaxpr", "custom_jvp_call": "call_jaxpr"}
# What is computed at once if all its arguments are constants.
_FOLDABLE: dict[str, Callable[..., np.ndarray]] = {
    "add": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "div": np.divide,
    "neg": np.negative,
    "eq": np.equal,
    "lt": np.less,
    "gt": np.greater,
    "not": np.invert,
    "integer_pow": lambda base, y: base**y,
    "convert_element_type": lambda operand, new_dtype: operand.astype(new_dtype),
}
_REDUCTIONS = {
    "reduce_sum": jax.lax.add_p,
    "reduce_min": jax.lax.min_p,
    "reduce_max": jax.lax.max_p,
    "reduce_and": jax.lax.and_p,
    "reduce_or": jax.lax.or_p,
}
_MOST_NODES = 150_000
# The most elements that one equation may read and write.
_MOST_ELEMENTS = 20_000
_LONGEST_UNROLLED_LOOP = 12


class GraphTooLarge(Exception):
    """The function is better left to XLA as it is."""


class Operation(NamedTuple):
    """An elementwise primitive with its parameters. `label` is their text, which can be hashed."""

    primitive: Primitive
    params: Mapping[str, object]
    label: str = "{}"


@dataclass(eq=False, slots=True)
class Node:
    """One number: an input, a constant, or an operation that is made only if it is needed."""

    # A function of the values of `args`, or a whole loop. An input and a constant have none.
    compute: "Callable[..., PyTree] | Loop | None" = None
    args: tuple["Node", ...] = ()
    constant: np.ndarray | None = None
    operation: Operation | None = None
    # Whether it cannot share a loop over the rows with its neighbours.
    stands_alone: bool = False

    def equals(self, number: float) -> bool:
        return self.constant is not None and bool(self.constant == number)


class Recurrence(NamedTuple):
    """The values of a loop's variable: at first, and after a turn."""

    first: Node
    following: Node


@dataclass(eq=False)
class Loop:
    """A loop of the function itself. It makes so many `turns`, or runs while `condition` holds."""

    variables: dict[Node, Recurrence] = field(default_factory=dict)
    # The node of each variable's value after the loop.
    results: dict[Node, Node] = field(default_factory=dict)
    counter: Node = field(default_factory=Node)
    turns: int = 0
    condition: Node | None = None


def node_array(nodes: Iterable[Node], shape: tuple[int, ...]) -> Nodes:
    array = np.empty(math.prod(shape), object)
    array[:] = list(nodes)
    return array.reshape(shape)


def _flatten(arrays: Iterable[Nodes]) -> list[Node]:
    return [node for array in arrays for node in array.ravel()]


def _unflatten(nodes: Iterable[Node], like: Iterable[Nodes]) -> list[Nodes]:
    remaining = iter(nodes)
    return [node_array([next(remaining) for _ in array.flat], array.shape) for array in like]


def _broadcast(array: Nodes, shape: tuple, broadcast_dimensions: tuple, **_: object) -> Nodes:
    added = [axis for axis in range(len(shape)) if axis not in broadcast_dimensions]
    return np.broadcast_to(np.expand_dims(array, added), shape)


def _reshape(array: Nodes, new_sizes: tuple, dimensions: tuple | None, **_: object) -> Nodes:
    return (array if dimensions is None else array.transpose(dimensions)).reshape(new_sizes)


def _slice(
    array: Nodes, start_indices: Iterable, limit_indices: Iterable, strides: tuple | None
) -> Nodes:
    slices = tuple(map(slice, start_indices, limit_indices, strides or [1] * array.ndim))
    return array[slices] if slices else array


# Primitives that only move elements, called with their arguments and JAX's own parameters.
_MOVES: dict[str, Callable[..., Nodes]] = {
    "broadcast_in_dim": _broadcast,
    "reshape": _reshape,
    "slice": _slice,
    "squeeze": lambda array, dimensions: array.squeeze(tuple(dimensions)),
    "transpose": lambda array, permutation: array.transpose(permutation),
    "concatenate": lambda *arrays, dimension: np.concatenate(arrays, dimension),
    "stack": lambda *arrays, axis: np.stack(arrays, axis),
    "stop_gradient": lambda array: array,
}


def _compute_elementwise(operation: Operation, *values: Array) -> Array:
    name = operation.primitive.name
    if name == "select_n":
        values = jnp.broadcast_arrays(*values)
    if name in VECTORISED and all(value.dtype == np.float64 for value in values):
        return keep_in_loop(VECTORISED[name](*map(jnp.asarray, values)))
    result = operation.primitive.bind(*values, **operation.params)
    return keep_in_loop(result) if name in ("div", "exp", "sqrt") else result


def _compute_on_arrays(equation: Equation, *elements: Array) -> list[Array]:
    """Apply an equation as it is, for each row, to arrays that are put together from elements.

    Each output has the shape (its elements, rows), or (its elements,) if it is the same for all.
    """
    remaining, arrays, row_axes = iter(elements), [], []
    for atom in equation.invars:
        parts = jnp.broadcast_arrays(*(next(remaining) for _ in range(atom.aval.size)))
        stacked = jnp.stack(parts) if parts else jnp.zeros(0, atom.aval.dtype)
        arrays.append(stacked.reshape((*atom.aval.shape, *stacked.shape[1:])))
        row_axes.append(atom.aval.ndim if stacked.ndim > 1 else None)

    def for_one_row(*arguments: Array) -> list[Array]:
        return [jnp.ravel(output) for output in bind(equation, arguments)]

    if all(axis is None for axis in row_axes):
        return for_one_row(*arrays)
    return jax.vmap(for_one_row, row_axes, 1)(*arrays)


def _pick_element(output: int, index: int, outputs: list[Array]) -> Array:
    return jax.lax.index_in_dim(outputs[output], index, keepdims=False)


def _stack_table(*values: Array) -> Array:
    return jnp.stack(jnp.broadcast_arrays(*values))


def _read_table(table: Array, turn: Array) -> Array:
    return jax.lax.dynamic_index_in_dim(table, turn, keepdims=False)


def _trace_expansion(equation: Equation) -> Trace:
    """The operations inside one of our special functions."""
    shapes = [jax.ShapeDtypeStruct(atom.aval.shape, atom.aval.dtype) for atom in equation.invars]
    return jax.make_jaxpr(functools.partial(expand_kernel, **equation.params))(*shapes)


def _only_carries(scan: Equation) -> bool:
    """Whether a scan gives only its last state, and no output for each turn."""
    shapes = [variable.aval.shape for variable in scan.outvars]
    return shapes == [aval.shape for aval in scan.params["jaxpr"].out_avals]


class Graph:
    """The nodes that evaluating a trace makes. An operation on the same nodes is made only once."""

    def __init__(self) -> None:
        self._nodes: dict[Hashable, Node] = {}
        # For each divisor, the first number that was divided by it.
        self._first_dividends: dict[Node, Node] = {}
        # Each loop comes after those that it holds or follows.
        self.loops: list[Loop] = []

    def evaluate(self, trace: Trace, inputs: Sequence[Nodes]) -> list[Nodes]:
        return walk(trace, inputs, self._constants, self._apply_equation)

    def _intern(self, key: Hashable, node: Node) -> Node:
        """The node that was first made with this key."""
        if len(self._nodes) > _MOST_NODES:
            raise GraphTooLarge
        return self._nodes.setdefault(key, node)

    def _constant(self, value: np.ndarray) -> Node:
        return self._intern((value.dtype, value.tobytes()), Node(constant=value))

    def _constants(self, values: np.ndarray) -> Nodes:
        return node_array(map(self._constant, values.ravel()), values.shape)

    def _apply(self, operation: Operation, *args: Node) -> Node:
        """One elementwise operation, or what it simplifies to."""
        # JAX's sum of two tangents, unlike its usual one, cannot add a number to a column.
        if operation.primitive.name == "add_any":
            operation = Operation(jax.lax.add_p, {})
        name = operation.primitive.name
        if name in _FOLDABLE and all(arg.constant is not None for arg in args):
            params = [
                operation.params[key] for key in ("y", "new_dtype") if key in operation.params
            ]
            return self._constant(_FOLDABLE[name](*(arg.constant for arg in args), *params))
        if same := _find_equal_argument(name, args):
            return same
        # Derivatives divide by one number many times. Only the first quotient need be exact.
        if name == "div" and self._first_dividends.setdefault(args[1], args[0]) is not args[0]:
            factors = args[0], self._reciprocal(args[1])
            return self._intern(factors, Node(jax.lax.mul, factors))
        key = name, operation.label, frozenset(args) if name in ("add", "mul") else args
        node = Node(
            functools.partial(_compute_elementwise, operation),
            args,
            operation=operation,
            stands_alone=name in _LIBRARY_CALLS and name not in VECTORISED,
        )
        return self._intern(key, node)

    def _reciprocal(self, node: Node) -> Node:
        if node.constant is not None:
            return self._constant(1 / node.constant)
        reciprocal = Node(lambda value: keep_in_loop(1 / value), (node,))
        return self._intern(("reciprocal", node), reciprocal)

    def _barrier(self, node: Node) -> Node:
        if not node.args:
            return node
        return self._intern(node, Node(jnp.asarray, (node,), stands_alone=True))

    def _apply_equation(self, equation: Equation, args: list[Nodes], _: object) -> list[Nodes]:
        name, params = equation.primitive.name, equation.params
        avals = [variable.aval for variable in equation.outvars]
        if sum(array.size for array in (*args, *avals)) > _MOST_ELEMENTS:
            raise GraphTooLarge
        if name in _CALLS:
            return self.evaluate(params[_CALLS[name]], args)
        if name == SPECIAL_FUNCTION and not is_loop(equation):
            return self.evaluate(_trace_expansion(equation), args)
        if name in _MOVES:
            return [_MOVES[name](*args, **params)]
        if converts_nothing(equation):
            return args
        if name == "optimization_barrier":
            return _unflatten(map(self._barrier, _flatten(args)), args)
        if name == "iota":
            indices = np.indices(avals[0].shape, avals[0].dtype)
            return [self._constants(indices[params["dimension"]])]
        if name == "split":
            return np.split(args[0], np.cumsum(params["sizes"])[:-1], params["axis"])
        if name == "dynamic_slice":
            array, *starts = args
            if all(start.item().constant is not None for start in starts):
                sizes = np.array(params["slice_sizes"])
                first = np.clip([start.item().constant for start in starts], 0, array.shape - sizes)
                return [_slice(array, first, first + sizes, None)]
        if name in _REDUCTIONS and args[0].size:
            return [self._reduce(_REDUCTIONS[name], args[0], params["axes"], avals[0].shape)]
        if name in _LIBRARY_CALLS or (name in _FUSIBLE and (name != "div" or is_float(avals[0]))):
            operands = [np.broadcast_to(array, avals[0].shape).ravel() for array in args]
            operation = Operation(equation.primitive, params, repr(params))
            nodes = map(functools.partial(self._apply, operation), *operands)
            return [node_array(nodes, avals[0].shape)]
        if name == "while":
            return self._apply_while(args, **params)
        if name == "scan" and _only_carries(equation):
            return self._apply_scan(args, params["jaxpr"], params["length"], params["reverse"])
        return _apply_to_arrays(equation, args)

    def _reduce(
        self, primitive: Primitive, array: Nodes, axes: tuple[int, ...], shape: tuple[int, ...]
    ) -> Nodes:
        combine = functools.partial(self._apply, Operation(primitive, {}))
        columns = np.moveaxis(array, axes, range(len(axes))).reshape(-1, math.prod(shape)).T
        return node_array((functools.reduce(combine, column) for column in columns), shape)

    def _apply_while(
        self,
        args: list[Nodes],
        cond_nconsts: int,
        body_nconsts: int,
        cond_jaxpr: Trace,
        body_jaxpr: Trace,
    ) -> list[Nodes]:
        """A while loop, whose condition is carried as one more variable."""
        constant_count = cond_nconsts + body_nconsts
        for_condition, for_body = args[:cond_nconsts], args[cond_nconsts:constant_count]
        loop = Loop()

        def with_condition(state: list[Nodes]) -> list[Nodes]:
            return [*state, *self.evaluate(cond_jaxpr, [*for_condition, *state])]

        def turn(carried: list[Nodes]) -> list[Nodes]:
            *before, condition = carried
            after = self.evaluate(body_jaxpr, [*for_body, *before])
            # A row that has finished keeps its state while it waits for the others.
            loop.condition = condition.item()
            select = Operation(jax.lax.select_n_p, {})
            update = functools.partial(self._apply, select, condition.item())
            updated = map(update, _flatten(before), _flatten(after))
            return with_condition(_unflatten(updated, before))

        return self._build_loop(loop, with_condition(args[constant_count:]), turn)[:-1]

    def _apply_scan(
        self, args: list[Nodes], body: Trace, length: int, reverse: bool
    ) -> list[Nodes]:
        """A scan that gives only its last state. A short one is unrolled."""
        # Its arguments are constants, then the state, then tables with a row for each turn.
        pairs = zip(args, body.in_avals, strict=True)
        first_table = sum(array.shape == aval.shape for array, aval in pairs)
        first_state = first_table - len(body.out_avals)
        constants, state = args[:first_state], args[first_state:first_table]
        tables = [table[::-1] if reverse else table for table in args[first_table:]]
        if length <= _LONGEST_UNROLLED_LOOP:
            for turn in range(length):
                rows = [table[turn, ...] for table in tables]
                state = self.evaluate(body, [*constants, *state, *rows])
            return state
        loop = Loop(turns=length)

        @functools.cache
        def in_this_turn(*by_turn: Node) -> Node:
            """The node of each turn. Where all are made alike, only what differs is a table."""
            first = by_turn[0]
            if len(set(by_turn)) == 1:
                return first
            if first.operation and all(node.operation == first.operation for node in by_turn):
                operands = map(in_this_turn, *(node.args for node in by_turn))
                return self._apply(first.operation, *operands)
            if all(node.constant is not None for node in by_turn):
                table = Node(constant=np.array([node.constant for node in by_turn]))
            else:
                table = Node(_stack_table, by_turn, stands_alone=True)
            return Node(_read_table, (table, loop.counter))

        rows = [
            node_array(map(in_this_turn, *table.reshape(length, -1)), table.shape[1:])
            for table in tables
        ]
        return self._build_loop(
            loop, state, lambda carried: self.evaluate(body, [*constants, *carried, *rows])
        )

    def _build_loop(
        self, loop: Loop, initial: list[Nodes], turn: Callable[[list[Nodes]], list[Nodes]]
    ) -> list[Nodes]:
        """Find a loop's variables, and return the nodes of its last state.

        Elements count as constant, or as equal to each other, until a turn shows otherwise. The
        turn is evaluated again until that finds no further variable.
        """
        current = first = _flatten(initial)
        variables: set[Node] = set()
        while True:
            following = _flatten(turn(_unflatten(current, initial)))
            pairs = list(zip(current, following, strict=True))
            changing = {(old, new) for old, new in pairs if old in variables or old is not new}
            if len(changing) == len(variables):
                break
            variable_for = {pair: Node() for pair in changing}
            current = [variable_for.get((old, new), old) for old, new in pairs]
            variables = set(variable_for.values())
        for node, start, after in zip(current, first, following, strict=True):
            if node in variables:
                loop.variables[node] = Recurrence(first=start, following=after)
                loop.results[node] = Node(args=(node,))
        self.loops.append(loop)
        return _unflatten((loop.results.get(node, node) for node in current), initial)


def _find_equal_argument(name: str, args: tuple[Node, ...]) -> Node | None:
    """The argument that an operation leaves as it is, as in x + 0, 1 · x and 0 · x, if any."""
    if name in ("add", "mul"):
        identity = 1 if name == "mul" else 0
        for operand, other in (args, args[::-1]):
            if operand.equals(identity):
                return other
            if name == "mul" and operand.equals(0):
                return operand
    if (name == "sub" and args[1].equals(0)) or (name == "div" and args[0].equals(0)):
        return args[0]
    if name == "select_n":
        which, *cases = args
        if which.constant is not None:
            return cases[int(which.constant)]
        if len(set(cases)) == 1:
            return cases[0]
    return None


def _apply_to_arrays(equation: Equation, args: list[Nodes]) -> list[Nodes]:
    """Any other operation is one node, and each element of its outputs is picked from that."""
    compute = functools.partial(_compute_on_arrays, equation)
    whole = Node(compute, tuple(_flatten(args)), stands_alone=True)
    outputs = []
    for output, variable in enumerate(equation.outvars):
        elements = [
            Node(functools.partial(_pick_element, output, index), (whole,))
            for index in range(variable.aval.size)
        ]
        outputs.append(node_array(elements, variable.aval.shape))
    return outputs
