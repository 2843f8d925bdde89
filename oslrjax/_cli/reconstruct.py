"""`oslrjax reconstruct`: patient rows from a digitised Kaplan-Meier curve."""

import re
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import typer

from .._base.display import Table
from .._base.errors import InputError
from .._files.export import write_table
from .._files.messages import counted, listed, option, quoted
from .._files.names import bare, header_test
from .._files.tables import read_table
from .._reconstruction import reconstruct as reconstruct_rows
from .._report.tables import without_warnings
from .output import (
    JsonFlag,
    check_csv,
    check_outputs,
    check_picture,
    new_figure,
    save_figure,
    show,
    show_json,
    tell,
)
from .reading import TABLE_FLAGS, Reading, reading_flags
from .running import warnings_so_far

_TIME = re.compile(r"x|t|trisk|(?:risk)?time\w*|(?:day|week|month|year)s?")
_SURVIVAL = re.compile(r"y|s|surv\w*|prob\w*|percent\w*|proportion")
_AT_RISK = re.compile(r"n|(?:n|no|number)?(?:at)?risk\w*(?<!time)(?<!times)")


@reading_flags(TABLE_FLAGS, sides=("risk",))
def reconstruct(
    points: Annotated[
        Path, typer.Argument(metavar="POINTS", help="A file of digitised times and survival.")
    ],
    *,
    risk_table: Annotated[
        Path | None, typer.Option(metavar="FILE", help="A file of times and numbers at risk.")
    ] = None,
    risk_times: Annotated[
        str | None,
        typer.Option(metavar="0,10,20|COLUMN", help="Its times; a column with --risk-table."),
    ] = None,
    at_risk: Annotated[
        str | None,
        typer.Option(metavar="213,122,80|COLUMN", help="Its numbers; a column with --risk-table."),
    ] = None,
    n: Annotated[
        int | None,
        typer.Option("--n", metavar="N", help="Patients, unless time 0 is in the table."),
    ] = None,
    events: Annotated[
        int | None, typer.Option(metavar="N", help="The total of events, if published.")
    ] = None,
    output: Annotated[
        Path | None, typer.Option(metavar="FILE.csv", help="Write the rows, for fit or analyze.")
    ] = None,
    plot: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Draw the rows over the points: .png, .svg or .pdf."),
    ] = None,
    as_json: JsonFlag = False,
    time: Annotated[str | None, typer.Option(metavar="COLUMN", help="The points' times.")] = None,
    survival: Annotated[
        str | None, typer.Option(metavar="COLUMN", help="Their heights, as proportions or percent.")
    ] = None,
    reading: Reading,
) -> None:
    """Turn a digitised Kaplan-Meier curve into patient rows.

    --sheet and the flags after it apply to both files, and --risk-sheet and so on to the risk
    table alone.
    """
    check_outputs([output, plot], [points, risk_table])
    check_picture(plot)
    check_csv(output)
    wanted = {"time": (time, _TIME), "survival": (survival, _SURVIVAL)}
    curve, notes = _read_pair(points, wanted, reading.options())
    table: list[Any] = [None, None]
    if risk_table is None:
        table = [_listed("--risk-times", risk_times), _listed("--at-risk", at_risk)]
    else:
        wanted = {"risk_times": (risk_times, _TIME), "at_risk": (at_risk, _AT_RISK)}
        table, more = _read_pair(risk_table, wanted, reading.options("risk"))
        notes += more
    rows = reconstruct_rows(*curve, risk_times=table[0], at_risk=table[1], n=n, events=events)

    if output is not None:
        import pandas as pd

        write_table(pd.DataFrame({"time": rows.time, "event": rows.event}), output)
    if plot is not None:
        figure = new_figure()
        rows.plot(figure.subplots())
        save_figure(figure, plot)
    if as_json:
        names = (
            "rmse",
            "max_error",
            "risk_times",
            "at_risk",
            "at_risk_reproduced",
            "time",
            "event",
        )
        fields = {name: getattr(rows, name) for name in names}
        said = {"notes": [*notes, *rows.notes], "warnings": warnings_so_far()}
        show_json(
            "reconstruction", {"n": len(rows.time), "events": rows.event.sum()} | fields | said
        )
    else:
        show(*without_warnings([Table("Data", (), (), notes), rows._table()], warnings_so_far()))
    for path in filter(None, (output, plot)):
        tell(f"Wrote {path}")


def _listed(flag: str, text: str | None) -> list[float] | None:
    try:
        return None if text is None else [float(part) for part in text.split(",")]
    except ValueError:
        raise InputError(
            f"{flag} takes numbers with commas between them, not {quoted(text)}. To name a "
            "column, give --risk-table as well."
        ) from None


def _read_pair(
    path: Path, wanted: dict[str, tuple[str | None, re.Pattern[str]]], options: dict[str, Any]
) -> tuple[list[np.ndarray], list[str]]:
    """Two columns: those named, or with usual names, or else the only two, in their order."""
    expected = header_test(*(given for given, _ in wanted.values()), *wanted)
    table = read_table(path, expected=expected, **options)
    chosen: dict[str, str] = {}
    for role, (given, usual) in wanted.items():
        found = [name for name in table.names if usual.fullmatch(bare(name))]
        if given is not None:
            chosen[role] = table.find(given, role)
        elif len(found) == 1:
            chosen[role] = found[0]
    open_roles = [role for role in wanted if role not in chosen]
    rest = [name for name in table.names if name not in chosen.values()]
    if open_roles and len(rest) != len(open_roles):
        raise table.error(
            f"Give {' and '.join(map(option, open_roles))}, from the columns {listed(table.names)}."
        )
    chosen |= zip(open_roles, rest, strict=False)
    if len(set(chosen.values())) < len(wanted):
        raise table.error(f"{' and '.join(map(option, wanted))} must be different columns.")
    used = ", ".join(f"{role.replace('_', ' ')} from {quoted(chosen[role])}" for role in wanted)
    said = f"Read {counted(len(table), 'row')} from {path.name}: {used}."
    return [table.numbers(chosen[role]) for role in wanted], [said, *table.notes]
