"""A traced function of one row, run on columns of rows as a few long, vectorised loops."""

import collections
import functools
import operator
from collections.abc import Callable, Container, Iterable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._runtime import Array, compute_jointly, mark_varying_like
from .elements import SLOW, Graph, Loop, Node, TooLarge, array_of

# Beyond so many operations, compiling costs more than is gained.
_MOST_USED = 4000


def _in_order(outputs: Iterable[Node], known: Container[Node] = ()) -> list[Node]:
    """The nodes that these need and that are not known, each after its arguments."""
    ordered: dict[Node, None] = {}
    waiting = [own for own in outputs if own not in known]
    while waiting:
        if missing := [own for own in waiting[-1].args if own not in ordered and own not in known]:
            waiting += missing
        else:
            ordered[waiting.pop()] = None
    return list(ordered)


def _alive(outputs: Iterable[Node], loops: list[Loop]) -> set[Node]:
    """All that these need, in any turn of any loop."""
    carried = {
        own: (*values, *filter(None, [loop.going]))
        for loop in loops
        for own, values in loop.variables.items()
    }
    alive: set[Node] = set()
    while fresh := _in_order(outputs, alive):
        alive.update(fresh)
        outputs = [value for own in fresh for value in carried.get(own, ())]
    return alive


def _close(loop: Loop, alive: set[Node]) -> None:
    """Make the loop one node, of the variables that matter and of what no turn changes."""
    loop.variables = {own: values for own, values in loop.variables.items() if own in alive}
    if not loop.variables:
        return
    first, following = zip(*loop.variables.values(), strict=True)
    changing, needed = {*loop.variables, loop.turn}, [*following, *filter(None, [loop.going])]
    for node in _in_order(needed):
        if not changing.isdisjoint(node.args):
            changing.add(node)
            needed += node.args
    fixed = dict.fromkeys(own for own in (*first, *needed) if own not in changing)
    whole = Node(loop, tuple(fixed), apart=True)
    for index, own in enumerate(loop.variables):
        loop.ends[own].compute, loop.ends[own].args = operator.itemgetter(index), (whole,)


def _stages(ordered: list[Node], short: bool) -> list[list[Node]]:
    """The nodes that end a loop, in the order of their loops.

    A `short` loop has no exponential or logarithm that waits for another, so its turns overlap.
    """
    depths: dict[Node, int] = {}
    stages = collections.defaultdict(list)
    for node in ordered:
        ends = node.apart or (short and node.name in SLOW)
        depths[node] = max((depths.get(own, 0) for own in node.args), default=0) + ends
        if ends:
            stages[depths[node]].append(node)
    return [stages[depth] for depth in sorted(stages)]


class _Run:
    """Nodes with their values. A `wide` one has a value for each of so many `rows`."""

    def __init__(self, values: dict[Node, Any], wide: Iterable[Node], rows: int) -> None:
        self.values, self.wide, self.rows = values, set(wide), rows

    def computed(self, wanted: Sequence[Node]) -> list[Array]:
        """In as few loops as there can be. The caller's own operation ends the last."""
        values, ordered = self.values, _in_order(wanted, self.values)
        values.update((own, own.value) for own in ordered if own.value is not None)
        ordered = [own for own in ordered if own.value is None]
        uses = collections.Counter([*wanted, *(arg for own in ordered for arg in own.args)])
        for node in ordered:
            if not self.wide.isdisjoint(node.args):
                self.wide.add(node)

        def make(nodes: Iterable[Node]) -> list[Node]:
            for node in (fresh := _in_order(nodes, values)):
                compute = node.compute
                if isinstance(compute, Loop):
                    compute = functools.partial(self._looped, node)
                values[node] = compute(*(values[own] for own in node.args))
                uses.subtract(node.args)
            return fresh

        def store(nodes: Iterable[Node]) -> None:
            kept = [own for own in make(nodes) if uses[own]]
            values.update(zip(kept, compute_jointly([values[own] for own in kept]), strict=True))

        for wide in (False, True):
            nodes = [own for own in ordered if (own in self.wide) == wide]
            for stage in _stages(nodes, wide):
                for node in (own for own in stage if own.apart):
                    store(node.args)
                    make([node])
                    values[node] = jax.lax.optimization_barrier(values[node])
                store(stage)
            (make if wide else store)(nodes)
        return [values[own] for own in wanted]

    def _looped(self, node: Node, *given: Array) -> list[Array]:
        loop, fixed = node.compute, dict(zip(node.args, given, strict=True))
        first, following = zip(*loop.variables.values(), strict=True)
        shape = (self.rows,) * (node in self.wide)
        wide = self.wide | {*loop.variables} if shape else ()

        def at(carried: list[Array]) -> dict[Node, Any]:
            return fixed | dict(zip(loop.variables, carried, strict=True))

        def turn(count: Any, carried: list[Array]) -> list[Array]:
            found = _Run(at(carried) | {loop.turn: count}, wide, self.rows).computed(following)
            return mark_varying_like(
                compute_jointly([jnp.broadcast_to(own, shape) for own in found]), carried
            )

        initial = mark_varying_like([jnp.broadcast_to(fixed[own], shape) for own in first], given)
        if loop.going is None:
            return jax.lax.fori_loop(0, loop.turns, turn, initial)
        return jax.lax.while_loop(
            lambda own: jnp.any(at(own)[loop.going]), functools.partial(turn, None), initial
        )


def compile_elementwise(
    function: Callable[..., Array], shared: Any, row: Any
) -> Callable[[Any, Any], list[Array]] | None:
    """For a function of these shapes that gives a vector, its elements for a column of rows.

    Each array of `row` has a first axis of length 1. The result is None if it would be too large.
    """
    closed, graph = jax.make_jaxpr(function)(shared, row), Graph()
    inputs = [array_of((Node() for _ in range(own.size)), own.shape) for own in closed.in_avals]
    try:
        with np.errstate(all="ignore"):
            outputs = list(graph.run(closed, inputs)[0])
    except TooLarge:
        return None
    if len(alive := _alive(outputs, graph.loops)) > _MOST_USED:
        return None
    for loop in graph.loops:
        _close(loop, alive)
    count = len(jax.tree.leaves(shared))

    def evaluate(shared: Any, rows: Any) -> list[Array]:
        values: dict[Node, Any] = {}
        arrays = jax.tree.leaves((shared, rows))
        for k, (nodes, array) in enumerate(zip(inputs, arrays, strict=True)):
            for index in filter(lambda x: nodes[x] in alive, np.ndindex(nodes.shape)):
                values[nodes.item(index)] = array[index if k < count else (slice(None), *index[1:])]
        wide, size = (own for own in values if values[own].ndim), len(arrays[count])
        return [jnp.broadcast_to(own, size) for own in _Run(values, wide, size).computed(outputs)]

    return evaluate
