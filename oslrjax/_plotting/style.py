"""The colours and habits that the plots share, and the writing of a figure to a file."""

import io
import threading
from typing import TYPE_CHECKING

from .._models import format_family_name
from .._util import PLOT_CREATOR, make_printable

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# Okabe and Ito's palette, without its yellow, which is too faint for a line.
BLUE = "#0072B2"
ORANGE = "#E69F00"
GREEN = "#009E73"
VERMILION = "#D55E00"
PURPLE = "#CC79A7"
SKY = "#56B4E9"
BLACK = "#000000"
GREY = "#666666"
COLOURS = (BLUE, ORANGE, GREEN, VERMILION, PURPLE, SKY)
# Lines also differ in their dashes, for a page printed in grey.
DASHES = ("-", "--", "-.", ":")

# From version 3.11 matplotlib has this font, with a placeholder for every character.
_LAST_RESORT_FONT = "Last Resort High-Efficiency"
# All figures share matplotlib's parser of mathematical text, which is not safe in threads.
_rendering = threading.Lock()


def prepare_axes(ax: "Axes | None") -> "Axes":
    """Return the caller's axes, or those of a new pyplot figure, without a box around them."""
    if ax is None:
        import matplotlib.pyplot as plt

        _, ax = plt.subplots(layout="constrained")
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def add_legend_above(ax: "Axes", columns: int) -> None:
    """Put the legend over the axes, where it can cover no data."""
    ax.legend(
        loc="lower left",
        bbox_to_anchor=(0, 1),
        borderaxespad=0.2,
        borderpad=0,
        ncols=columns,
        columnspacing=1.2,
        frameon=False,
        fontsize="small",
    )


def add_legend_beside(ax: "Axes", title: str | None = None) -> None:
    ax.legend(
        loc="center left",
        bbox_to_anchor=(1, 0.5),
        alignment="left",
        title=title,
        title_fontsize="small",
        frameon=False,
        fontsize="small",
    )


def label_family(name: str) -> str:
    words = format_family_name(name)
    return quote_for_plot(words[:1].upper() + words[1:])


def quote_for_plot(text: object) -> str:
    """Protect a user's text, which matplotlib must neither typeset nor hide from a legend."""
    quoted = make_printable(text).replace("$", r"\$")
    return f" {quoted}" if quoted.startswith("_") else quoted


def render_figure(figure: "Figure", file_format: str) -> bytes:
    """Return a "png", "svg" or "pdf" file, whose metadata say that oslrjax wrote it."""
    _allow_placeholders(figure)
    content = io.BytesIO()
    metadata = {"Software" if file_format == "png" else "Creator": PLOT_CREATOR}
    with _rendering:
        figure.savefig(content, format=file_format, dpi=130, metadata=metadata)
    return content.getvalue()


def _allow_placeholders(figure: "Figure") -> None:
    """A name in a script that the font lacks shows as boxes, which is no caveat on the result.

    matplotlib warns of each such character, unless the font of boxes is asked for by name.
    """
    from matplotlib.font_manager import get_font_names
    from matplotlib.text import Text

    if _LAST_RESORT_FONT in get_font_names():
        for text in figure.findobj(Text):
            text.set_fontfamily([*text.get_fontfamily(), _LAST_RESORT_FONT])
