"""`oslrjax reconstruct`: patient rows from a digitised Kaplan-Meier curve."""

import re
from pathlib import Path
from typing import Any

import numpy as np

from .._base.display import Table
from .._base.errors import InputError
from .._files.export import write_table
from .._files.messages import counted, listed, option, quoted
from .._files.names import bare, header_test
from .._files.tables import read_table
from .._reconstruction import reconstruct as reconstruct_rows
from .._report.tables import without_warnings
from .flags.reconstruct import ReconstructFlags
from .output import (
    check_csv,
    check_outputs,
    check_picture,
    new_figure,
    save_figure,
    show,
    show_json,
    tell,
)
from .running import warnings_so_far

_TIME = re.compile(r"x|t|trisk|(?:risk)?time\w*|(?:day|week|month|year)s?")
_SURVIVAL = re.compile(r"y|s|surv\w*|prob\w*|percent\w*|proportion")
_AT_RISK = re.compile(r"n|(?:n|no|number)?(?:at)?risk\w*(?<!time)(?<!times)")


def reconstruct(flags: ReconstructFlags) -> None:
    check_outputs([flags.output, flags.plot], [flags.points, flags.risk_table])
    check_picture(flags.plot)
    check_csv(flags.output)
    wanted = {"time": (flags.time, _TIME), "survival": (flags.survival, _SURVIVAL)}
    curve, notes = _read_pair(flags.points, wanted, flags.reading.options())
    table: list[Any] = [None, None]
    if flags.risk_table is None:
        table = [_listed("--risk-times", flags.risk_times), _listed("--at-risk", flags.at_risk)]
    else:
        wanted = {"risk_times": (flags.risk_times, _TIME), "at_risk": (flags.at_risk, _AT_RISK)}
        table, more = _read_pair(flags.risk_table, wanted, flags.reading.options("risk"))
        notes += more
    rows = reconstruct_rows(
        *curve, risk_times=table[0], at_risk=table[1], n=flags.n, events=flags.events
    )

    if flags.output is not None:
        import pandas as pd

        write_table(pd.DataFrame({"time": rows.time, "event": rows.event}), flags.output)
    if flags.plot is not None:
        figure = new_figure()
        rows.plot(figure.subplots())
        save_figure(figure, flags.plot)
    if flags.as_json:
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
    for path in filter(None, (flags.output, flags.plot)):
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
