"""`oslrjax reconstruct`: patient rows from a digitised Kaplan-Meier curve."""

from typing import Any

from .._io import read_points, write_table
from .._reconstruction import reconstruct as reconstruct_rows
from .._report import warnings_of, without_warnings
from .._util import Table
from .flags.reconstruct import ReconstructFlags
from .options import listed_numbers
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


def reconstruct(flags: ReconstructFlags) -> None:
    inputs = [flags.points, flags.risk_table]
    # Some rows are known as ours only by being the very same, which shows when they are written.
    check_outputs({"rows": flags.output}, inputs, replace=True)
    check_outputs({"plot": flags.plot}, inputs, replace=flags.replace)
    check_picture(flags.plot)
    check_csv(flags.output)
    wanted = {"time": flags.time, "survival": flags.survival}
    curve, notes = read_points(flags.points, wanted, flags.curve, **flags.reading.options())
    wanted = {"risk_times": flags.risk_times, "at_risk": flags.at_risk}
    table: list[Any]
    if flags.risk_table is None:
        remedy = " To name a column, give --risk-table as well."
        table = [listed_numbers(f"--{k.replace('_', '-')}", x, remedy) for k, x in wanted.items()]
    else:
        table, more = read_points(
            flags.risk_table, wanted, flags.curve, **flags.reading.options("risk")
        )
        notes += more
    counts = {"n": flags.n, "events": flags.events, **dict(zip(wanted, table, strict=True))}
    rows = reconstruct_rows(
        *curve,
        incidence=flags.incidence,
        steps=flags.steps,
        confirm=flags.reading.confirm,
        **counts,
    )

    if flags.output is not None:
        import pandas as pd

        frame = pd.DataFrame({"time": rows.time, "event": rows.event})
        write_table(frame, flags.output, replace=flags.replace)
    if flags.plot is not None:
        figure = new_figure()
        rows.plot(figure.subplots())
        save_figure(figure, flags.plot, replace=flags.replace)
    warnings = warnings_of(rows)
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
        remarks = {"notes": [*notes, *rows.notes], "warnings": warnings}
        show_json(
            "reconstruction", {"n": len(rows.time), "events": rows.event.sum()} | fields | remarks
        )
    else:
        show(*without_warnings([Table("Data", (), (), notes), rows._table()], warnings))
    for path in filter(None, (flags.output, flags.plot)):
        tell(f"Wrote {path}")
