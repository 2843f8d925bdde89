"""What --report writes."""

from pathlib import Path

from .._base.atomic import write_atomically
from .._report.findings import Findings
from .running import command_line, warnings_so_far
from .wording import in_flags


def write_report(path: Path, findings: Findings) -> None:
    from .._report.page import page  # matplotlib is slow to import

    write_atomically(path, page(findings, warnings_so_far(), command_line(), in_flags))
