"""What --report writes."""

from pathlib import Path

from .._report import Findings, write_page
from .running import command_line
from .wording import in_flags


def write_report(path: Path, findings: Findings, *, replace: bool = False) -> None:
    write_page(path, findings, command_line(), reworded=in_flags, replace=replace)
