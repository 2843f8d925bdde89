"""The colours and small habits that the plots share."""

import io
import threading
from typing import TYPE_CHECKING, Any

from .._models import format_family_name
from .._util import PLOT_CREATOR, printable

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# Okabe and Ito's palette, without its yellow, which is too faint for a line.
BLUE, ORANGE = "#0072B2", "#E69F00"
GREEN, VERMILION, PURPLE, SKY, BLACK = "#009E73", "#D55E00", "#CC79A7", "#56B4E9", "#000000"
GREY = "#666666"
COLOURS = (BLUE, ORANGE, GREEN, VERMILION, PURPLE, SKY)
# Lines also differ in their dashes, for a page printed in grey.
DASHES = ("-", "--", "-.", ":")

# From version 3.11 matplotlib has this font, with a placeholder for every character.
_LAST_RESORT_FONT = "Last Resort High-Efficiency"
# All figures share matplotlib's parser of mathematical text, which is not safe in threads.
_drawing = threading.Lock()


def axes(ax: "Axes | None") -> "Axes":
    """The caller's axes, or those of a new pyplot figure."""
    if ax is None:
        import matplotlib.pyplot as plt

        _, ax = plt.subplots(layout="constrained")
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def legend_above(ax: "Axes", columns: int) -> None:
    """Where it can cover no data."""
    place: dict[str, Any] = {
        "loc": "lower left",
        "bbox_to_anchor": (0, 1),
        "borderaxespad": 0.2,
        "borderpad": 0,
    }
    ax.legend(frameon=False, fontsize="small", ncols=columns, columnspacing=1.2, **place)


def legend_beside(ax: "Axes", title: str | None = None) -> None:
    place: dict[str, Any] = {"loc": "center left", "bbox_to_anchor": (1, 0.5), "alignment": "left"}
    ax.legend(frameon=False, fontsize="small", title=title, title_fontsize="small", **place)


def family_label(name: str) -> str:
    words = format_family_name(name)
    return literal(words[:1].upper() + words[1:])


def literal(text: object) -> str:
    """A user's text, which matplotlib must neither typeset nor hide from a legend."""
    escaped = printable(text).replace("$", r"\$")
    return f" {escaped}" if escaped.startswith("_") else escaped


def rendered(figure: "Figure", kind: str) -> bytes:
    """The figure as a "png", "svg" or "pdf" file, whose metadata say that it is ours."""
    _allow_placeholders(figure)
    content = io.BytesIO()
    metadata = {"Software" if kind == "png" else "Creator": PLOT_CREATOR}
    with _drawing:
        figure.savefig(content, format=kind, dpi=130, metadata=metadata)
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
