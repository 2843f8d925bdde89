"""Telling from its content whether a file is one of oslrjax's outputs, and which.

`atomic.py` lets an output replace only an earlier one of its kind. So every test here must err on
one side: to take our file for a stranger's costs the user a flag, and the reverse destroys a file.
"""

import json
import re

# What each kind is called in a message.
OUTPUT_KINDS = {
    "report": "a report",
    "plot": "a plot",
    "fit": "a saved fit",
    "design": "a saved design",
    "look": "a saved look",
    "rates": "a table of rejection rates",
    "performance": "a table of performance measures",
    "rows": "a table of reconstructed rows",
}
# In the metadata of every picture that we write.
PLOT_CREATOR = "oslrjax plot"

_PNG, _PDF, _SVG = b"\x89PNG", b"%PDF", b"<?xml"
# How the metadata of each of those name the program that made the picture.
_CREATOR_FIELDS = (b"Software\0%b", b"/Creator (%b)", b"<dc:title>%b</dc:title>")
# Reports of releases up to 0.3 have no generator tag, and are known by their last lines.
_REPORT_MARKS = re.compile(
    rb'<meta name="generator" content="oslrjax|<p class="note">oslrjax \S+, Python '
)
# The columns that end a table's header. Those before them describe the scenarios.
_LAST_COLUMNS = {
    "rates": re.compile(rb'"rate","mc_se","failed",.*"runs"$'),
    "performance": re.compile(rb'"estimand","true",.*"bias_mc_se",.*"runs"$'),
}
_QUOTED_CHARACTERS = 40


def identify_output(content: bytes) -> str | None:
    """Return a key of `OUTPUT_KINDS`, or None for what oslrjax did not recognisably write."""
    if content.startswith(b"{"):
        return _identify_json(content)
    if content.lstrip().startswith(b"<!DOCTYPE html>"):
        return "report" if _REPORT_MARKS.search(content) else None
    if content.startswith((_PNG, _PDF, _SVG)):
        names_us = any(field % PLOT_CREATOR.encode() in content for field in _CREATOR_FIELDS)
        return "plot" if names_us else None
    return _identify_table(content)


def describe_foreign_file(content: bytes) -> str:
    """Say enough about a file that is not ours for its owner to know it."""
    if content.startswith(_PNG):
        return "a PNG file"
    if content.startswith(_PDF):
        return "a PDF file"
    words = content[: 5 * _QUOTED_CHARACTERS].decode("utf-8-sig", "replace").split()
    start = " ".join(words)[:_QUOTED_CHARACTERS]
    is_text = start.isprintable() and "\N{REPLACEMENT CHARACTER}" not in start
    return f"text that begins {start!r}" if is_text else "other data"


def _identify_json(content: bytes) -> str | None:
    try:
        document = json.loads(content)
    except (ValueError, RecursionError):
        return None
    # What --json prints has other formats, such as "oslrjax-design". We never write it to a file.
    if document.get("format") == "oslrjax-saved-design":
        return "look" if document.get("looks") else "design"
    return "fit" if document.get("format") == "oslrjax-fit" else None


def _identify_table(content: bytes) -> str | None:
    header, _, body = content.partition(b"\n")
    if header == b'"time","event"':
        return "rows" if _are_reconstructed_rows(body) else None
    for kind, last_columns in _LAST_COLUMNS.items():
        if last_columns.search(header):
            return kind
    return None


def _are_reconstructed_rows(body: bytes) -> bool:
    """Whether these times and events are written as `oslrjax reconstruct` writes them.

    Real patients' rows can have the same header, from R's `write.csv`. Ours are in order of time,
    and some time ends in ".0" or has more digits than the 15 that R and spreadsheets write.
    """
    try:
        rows = [line.split(",") for line in body.decode().removesuffix("\n").split("\n")]
        times = [float(time) for time, _ in rows]
    except ValueError:
        return False
    return (
        [time for time, _ in rows] == [repr(time) for time in sorted(times)]
        and all(event in ("0", "1") for _, event in rows)
        and any(repr(time) != f"{time:.15g}" for time in times)
    )
