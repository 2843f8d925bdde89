"""Code that the manual's guides define, for tests to use as a reader would."""

import re

from support import ROOT


def first_example(page):
    """The names that the first block of Python on a page of the manual defines."""
    text = (ROOT / "docs" / page).read_text(encoding="utf-8")
    # Under this module's name, so that its classes can be pickled.
    names = {"__name__": __name__}
    exec(re.search(r"```python\n(.*?)```", text, re.S)[1], names)
    return names


_REFERENCE_GUIDE = first_example("own-reference.md")
StratifiedCox, Stratum = _REFERENCE_GUIDE["StratifiedCox"], _REFERENCE_GUIDE["Stratum"]
