"""What is shown of a trial with several looks."""

import math

from .._design import Look, conduct_of, path_of
from .._util import Table


def path_table(look: Look) -> Table:
    def fixed(value: float) -> str | None:
        return f"{value:.3f}" if math.isfinite(value) else None

    header = ["look", "patients", "events", "information", "Z", "efficacy", "futility", "decision"]
    rows = [
        [
            own.number,
            own.n,
            own.observed,
            *map(fixed, (own.information, own.statistic, own.efficacy_bound, own.futility_bound)),
            own.decision,
        ]
        for own in path_of(look)
    ]
    return Table("The looks so far, with their bounds", header, rows)


def design_tables(look: Look) -> list[Table]:
    return [path_table(look), conduct_of(look).design._table()]


def call_of(look: Look, columns: list[str]) -> str:
    """How a look was made in Python, with a name for each column."""
    own = conduct_of(look)
    given, previous = ["reference, time, event", *columns], own.previous
    if not hasattr(own.design, "look"):
        return f"design.{look.stage}({', '.join(given + ['interim=interim'] * bool(previous))})"
    skipped = look.number > (previous.number if previous else 0) + 1
    given += ["after=after"] * bool(previous) + [f"number={look.number}"] * skipped
    return f"design.look({', '.join(given)})"
