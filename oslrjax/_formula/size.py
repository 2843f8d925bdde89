"""The limit on a model's columns, checked before a formula is expanded."""

import itertools
import math
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING

from .._util import InputError

if TYPE_CHECKING:
    from formulaic.parser.types import ASTNode, Token

# Clinical models have tens of columns, and one with a level for each centre a few hundred.
MAX_COLUMNS = 500


def too_many_columns(cause: str) -> InputError:
    return InputError(
        f"A model can have at most {MAX_COLUMNS} columns of covariates, but {cause}. Merge levels, "
        "or leave out terms. For a centre or a study, use study= in place of a factor."
    )


def operations(tree: "ASTNode | Token") -> Iterator["ASTNode"]:
    """The operators of a formula, each after those within it. A long sum is too deep to recurse."""
    from formulaic.parser.types import ASTNode

    pending, outermost_first = [tree], []
    while pending:
        if isinstance(node := pending.pop(), ASTNode):
            outermost_first.append(node)
            pending.extend(node.args)
    return reversed(outermost_first)


def check_term_count(tree: "ASTNode | Token") -> None:
    """Count the terms as if none were repeated: a * b * ... has 2ⁿ − 1 for n factors."""
    counts: dict[int, int] = {}
    for node in operations(tree):
        sides = [counts.get(id(side), 1) for side in node.args]
        match node.operator.symbol:
            case ":":
                count = math.prod(sides)
            case "*":
                count = math.prod(sides) + sum(sides)
            case "**" | "^":
                highest = int(str(node.args[1]))
                count = sum(math.comb(sides[0], order) for order in range(1, highest + 1))
            case "-":
                count = sides[0]
            case _:
                count = sum(sides)
        if count > MAX_COLUMNS + 1:  # the intercept is a term, and no column
            raise too_many_columns("the formula has more terms than that")
        counts[id(node)] = count


def check_column_count(
    terms: list[list[str]], widths: Mapping[str, int], levels: Mapping[str, int]
) -> None:
    """`levels` counts those of each factor, and `widths` the columns of each spline or polynomial.

    A term spans the interaction contrasts of every subset of its factors, and each of those enters
    the model once (Chambers and Hastie 1992, Statistical Models in S, section 2.4).
    """
    contrasts: dict[frozenset[str], int] = {}
    for term in terms:
        factors = [name for name in term if name in levels]
        numeric = frozenset(term) - set(factors)
        width = math.prod(widths.get(name, 1) for name in numeric)
        if (cells := width * math.prod(levels[name] for name in factors)) > MAX_COLUMNS + 1:
            size = f"{cells:,} levels" if term == factors[:1] else f"{cells:,} columns"
            raise too_many_columns(f"{':'.join(term)!r:.200} has {size}")
        for count in range(len(factors) + 1):
            for some in itertools.combinations(factors, count):
                contrasts[numeric.union(some)] = width * math.prod(levels[x] - 1 for x in some)
    contrasts.pop(frozenset(), None)
    if sum(contrasts.values()) > MAX_COLUMNS:
        raise too_many_columns(f"the formula has {sum(contrasts.values()):,} or more")
