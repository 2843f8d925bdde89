"""A function of one row, run on columns of rows as a few long, vectorised loops.

`scalar_graph.py` reduces the function to operations on single numbers. Here each of those becomes
an operation on a whole column, and they are grouped into stages that XLA compiles as one loop each.
"""

import collections
import functools
import operator
from collections.abc import Callable, Container, Iterable, Sequence

import jax
import jax.numpy as jnp
import numpy as np

from .._runtime import Array, PyTree, compute_jointly, mark_varying_like
from .._special import VECTORISED
from .scalar_graph import Graph, GraphTooLarge, Loop, Node, node_array

# Beyond so many operations, compiling costs more than is gained.
_MOST_OPERATIONS = 4000
_SLOW_FUNCTIONS = {"exp", *VECTORISED}


def compile_elementwise(
    function: Callable[[PyTree, PyTree], Array], shared: PyTree, row: PyTree
) -> Callable[[PyTree, PyTree], list[Array]] | None:
    """Rewrite a function of one row that gives a vector, for columns of rows.

    Args:
        shared: The shapes of the arguments that are the same for all rows.
        row: The shapes of one row's arguments, each with a first axis of length 1.

    Returns:
        A function of `shared` and of n rows that gives each element of the vector as an array of
        shape (n,), or None if it would be too large.
    """
    trace, graph = jax.make_jaxpr(function)(shared, row), Graph()
    inputs = [node_array((Node() for _ in range(aval.size)), aval.shape) for aval in trace.in_avals]
    try:
        with np.errstate(all="ignore"):
            outputs = list(graph.evaluate(trace, inputs)[0])
    except GraphTooLarge:
        return None
    live = _find_live_nodes(outputs, graph.loops)
    if len(live) > _MOST_OPERATIONS:
        return None
    for loop in graph.loops:
        _collapse_loop(loop, live)
    shared_count = len(jax.tree.leaves(shared))

    def evaluate(shared: PyTree, rows: PyTree) -> list[Array]:
        arrays = jax.tree.leaves((shared, rows))
        values: dict[Node, Array] = {}
        for position, (nodes, array) in enumerate(zip(inputs, arrays, strict=True)):
            for index in np.ndindex(nodes.shape):
                if nodes[index] in live:
                    in_all_rows = index if position < shared_count else (slice(None), *index[1:])
                    values[nodes.item(index)] = array[in_all_rows]
        row_count = len(arrays[shared_count])
        columns = [node for node, value in values.items() if value.ndim]
        results = _Evaluation(values, columns, row_count).compute(outputs)
        return [jnp.broadcast_to(result, row_count) for result in results]

    return evaluate


def _sort_topologically(outputs: Iterable[Node], known: Container[Node] = ()) -> list[Node]:
    """The nodes that these need and that are not known, each after its arguments."""
    ordered: dict[Node, None] = {}
    waiting = [node for node in outputs if node not in known]
    while waiting:
        missing = [arg for arg in waiting[-1].args if arg not in ordered and arg not in known]
        if missing:
            waiting += missing
        else:
            ordered[waiting.pop()] = None
    return list(ordered)


def _conditions(loop: Loop) -> list[Node]:
    return [loop.condition] if loop.condition else []


def _find_live_nodes(outputs: Iterable[Node], loops: list[Loop]) -> set[Node]:
    """All that the outputs need, in any turn of any loop."""
    needed_by_variable = {
        variable: (*recurrence, *_conditions(loop))
        for loop in loops
        for variable, recurrence in loop.variables.items()
    }
    live: set[Node] = set()
    while added := _sort_topologically(outputs, known=live):
        live.update(added)
        outputs = [needed for node in added for needed in needed_by_variable.get(node, ())]
    return live


def _collapse_loop(loop: Loop, live: set[Node]) -> None:
    """Make a loop one node, which has the live variables and takes all that no turn changes."""
    loop.variables = {node: values for node, values in loop.variables.items() if node in live}
    if not loop.variables:
        return
    first, following = zip(*loop.variables.values(), strict=True)
    changing = {*loop.variables, loop.counter}
    needed = [*following, *_conditions(loop)]
    for node in _sort_topologically(needed):
        if not changing.isdisjoint(node.args):
            changing.add(node)
            needed += node.args
    invariant = dict.fromkeys(node for node in (*first, *needed) if node not in changing)
    whole = Node(loop, tuple(invariant), stands_alone=True)
    for index, variable in enumerate(loop.variables):
        result = loop.results[variable]
        result.compute, result.args = operator.itemgetter(index), (whole,)


def _group_into_stages(ordered: list[Node], over_rows: bool) -> list[list[Node]]:
    """For each of XLA's loops, in their order, the nodes with which it ends.

    In a loop `over_rows`, no exponential or logarithm waits for another, so that the processor can
    work on several rows at once.
    """
    depths: dict[Node, int] = {}
    stages = collections.defaultdict(list)
    for node in ordered:
        depths[node] = max((depths.get(arg, 0) for arg in node.args), default=0)
        is_slow = node.operation and node.operation.primitive.name in _SLOW_FUNCTIONS
        if node.stands_alone or (over_rows and is_slow):
            depths[node] += 1
            stages[depths[node]].append(node)
    return [stages[depth] for depth in sorted(stages)]


class _Evaluation:
    """Nodes with their values in JAX. The `columns` have one for each row, and the rest one."""

    def __init__(self, values: dict[Node, Array], columns: Iterable[Node], row_count: int) -> None:
        self._values = values
        self._columns = set(columns)
        self._row_count = row_count
        # How often each node is still to be read.
        self._uses_left: collections.Counter[Node] = collections.Counter()

    def compute(self, wanted: Sequence[Node]) -> list[Array]:
        """Their values, in as few loops as there can be. The caller's operation ends the last."""
        operations = []
        for node in _sort_topologically(wanted, known=self._values):
            if node.constant is not None:
                self._values[node] = node.constant
            else:
                operations.append(node)
        self._uses_left.update(wanted)
        for node in operations:
            self._uses_left.update(node.args)
            if not self._columns.isdisjoint(node.args):
                self._columns.add(node)

        scalars = [node for node in operations if node not in self._columns]
        self._compute_stages(scalars, over_rows=False)
        self._store(scalars)
        columns = [node for node in operations if node in self._columns]
        self._compute_stages(columns, over_rows=True)
        self._emit(columns)
        return [self._values[node] for node in wanted]

    def _compute_stages(self, nodes: list[Node], over_rows: bool) -> None:
        for stage in _group_into_stages(nodes, over_rows):
            for node in stage:
                if node.stands_alone:
                    self._store(node.args)
                    self._emit([node])
                    self._values[node] = jax.lax.optimization_barrier(self._values[node])
            self._store(stage)

    def _emit(self, nodes: Iterable[Node]) -> list[Node]:
        """Trace these nodes and any that they still need, and return all that were traced."""
        emitted = _sort_topologically(nodes, known=self._values)
        for node in emitted:
            arguments = [self._values[arg] for arg in node.args]
            if isinstance(node.compute, Loop):
                self._values[node] = self._run_loop(node, node.compute, arguments)
            else:
                assert node.compute is not None
                self._values[node] = node.compute(*arguments)
            self._uses_left.subtract(node.args)
        return emitted

    def _store(self, nodes: Iterable[Node]) -> None:
        """`_emit` as one loop, which writes to memory only what will be read again."""
        kept = [node for node in self._emit(nodes) if self._uses_left[node]]
        stored = compute_jointly([self._values[node] for node in kept])
        self._values.update(zip(kept, stored, strict=True))

    def _run_loop(self, node: Node, loop: Loop, arguments: list[Array]) -> PyTree:
        """The last values of the variables of one of the function's own loops."""
        invariant = dict(zip(node.args, arguments, strict=True))
        first, following = zip(*loop.variables.values(), strict=True)
        is_column = node in self._columns
        shape = (self._row_count,) if is_column else ()
        columns = self._columns | set(loop.variables) if is_column else set()

        def known_values(state: list[Array]) -> dict[Node, Array]:
            return invariant | dict(zip(loop.variables, state, strict=True))

        def turn(counter: jax.Array, state: list[Array]) -> list[Array]:
            values = known_values(state) | {loop.counter: counter}
            after = _Evaluation(values, columns, self._row_count).compute(following)
            after = [jnp.broadcast_to(value, shape) for value in after]
            return mark_varying_like(compute_jointly(after), state)

        initial = [jnp.broadcast_to(invariant[start], shape) for start in first]
        initial = mark_varying_like(initial, arguments)
        if (condition := loop.condition) is None:
            return jax.lax.fori_loop(0, loop.turns, turn, initial)
        return jax.lax.while_loop(
            lambda state: jnp.any(known_values(state)[condition]),
            functools.partial(turn, 0),  # a while loop reads no counter
            initial,
        )
