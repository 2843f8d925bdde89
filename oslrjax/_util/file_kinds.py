"""Telling from its content whether a file is one of oslrjax's outputs, and which."""

import json
import re

# What each kind is called in a message.
KINDS = {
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

_PICTURE_SIGNATURES = (b"\x89PNG", b"%PDF", b"<?xml")
# Reports of releases up to 0.3 have no generator tag, and are known by their last lines.
_REPORT_MARKS = re.compile(
    rb'<meta name="generator" content="oslrjax|<p class="note">oslrjax \S+, Python '
)
# The columns that end a table's header. Those before them describe the scenarios.
_LAST_COLUMNS = {
    "rates": re.compile(rb'"rate","mc_se","failed",.*"runs"$'),
    "performance": re.compile(rb'"estimand","true",.*"bias_mc_se",.*"runs"$'),
}


def kind_of(content: bytes) -> str | None:
    """A key of `KINDS`, or None for anything that oslrjax did not recognisably write."""
    if content.startswith(b"{"):
        return _kind_of_json(content)
    if content.lstrip().startswith(b"<!DOCTYPE html>"):
        return "report" if _REPORT_MARKS.search(content) else None
    if content.startswith(_PICTURE_SIGNATURES):
        return "plot" if _is_our_plot(content) else None
    header, _, body = content.partition(b"\n")
    if header == b'"time","event"':
        return "rows" if _are_reconstructed(body) else None
    return next((kind for kind, last in _LAST_COLUMNS.items() if last.search(header)), None)


def describe_foreign(content: bytes) -> str:
    """Enough about a file that is not ours for its owner to know it."""
    if content.startswith((b"\x89PNG", b"%PDF")):
        return f"a {content[1:4].decode()} file"
    start = " ".join(content[:200].decode("utf-8-sig", "replace").split())[:40]
    is_text = start.isprintable() and "\N{REPLACEMENT CHARACTER}" not in start
    return f"text that begins {start!r}" if is_text else "other data"


def _kind_of_json(content: bytes) -> str | None:
    try:
        stored = json.loads(content)
    except (ValueError, RecursionError):
        return None
    # What --json prints has other formats, such as "oslrjax-design". We never write it to a file.
    if stored.get("format") == "oslrjax-saved-design":
        return "look" if stored.get("looks") else "design"
    return "fit" if stored.get("format") == "oslrjax-fit" else None


def _is_our_plot(content: bytes) -> bool:
    """Whether the file's own metadata name us, as a PNG, a PDF and an SVG spell that."""
    creator = PLOT_CREATOR.encode()
    spellings = (b"Software\0%b", b"/Creator (%b)", b"<dc:title>%b</dc:title>")
    return any(spelling % creator in content for spelling in spellings)


def _are_reconstructed(body: bytes) -> bool:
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
