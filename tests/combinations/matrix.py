"""Every kind of reference, crossed with every option and every entry point.

To write the manual's table of what works with what, run `python -m combinations.matrix` in tests/.

The single analysis is tried in every cell. Slow entry points are compared with it in covering sets
of cells, and in all only with `pytest --every-cell`.
"""

import functools
import re
import warnings

import numpy as np
from combinations.cells import NEED_COMPETING, OPTIONS, REFERENCES, usual_cell
from combinations.entry_points import ENTRIES, SLOW, Absent, figures, simulation
from support import ROOT

import oslrjax as oj
from oslrjax._references import as_reference

PAGE = ROOT / "docs" / "combinations.md"
TRIED_IN_A_SAMPLE = (
    "subgroups",
    "the plot of O − E",
    "the plot of the curves",
    "`oj.analyze`",
    "the command line",
)


def refusal(entry, kind, option):
    """None if the entry point agrees with the single analysis, and else its message."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", oj.OslrWarning)
            entry(usual_cell(kind, option))
    except (oj.InputError, Absent) as error:
        return str(error)
    return None


def single(cell):
    assert np.isfinite(figures(cell.single)[:6]).all()


def listed(names):
    return ", ".join(names) or "none"


def reference_row(kind):
    refused = [option for option in OPTIONS if refusal(single, kind, option)]
    if not REFERENCES[kind].has_competing_event:
        assert set(NEED_COMPETING) <= set(refused)
        refused = [option for option in refused if option not in NEED_COMPETING]
    return f"| {kind} | {listed(capabilities(kind))} | {listed(refused)} |"


def capabilities(kind):
    reference = as_reference(usual_cell(kind, "default").curve)
    return [each.name.lower().replace("_", " ") for each in reference.capabilities]


@functools.cache
def analysed_cells():
    """The pairs of a reference and an option that the single analysis takes."""
    return [(k, x) for k in REFERENCES for x in OPTIONS if not refusal(single, k, x)]


def refused_kinds(refused):
    """The references that are refused with every option."""
    taken = {kind for kind, option in analysed_cells() if (kind, option) not in refused}
    return [kind for kind in REFERENCES if kind not in taken]


def entry_row(name, refused):
    """`refused` has the cells that the single analysis takes and this entry point does not."""
    taken = set(analysed_cells())
    kinds = refused_kinds(refused)
    left = {cell for cell in taken if cell[0] not in kinds}
    options = [x for x in OPTIONS if {cell for cell in left if cell[1] == x} <= refused]
    both = []
    for kind in REFERENCES:
        rest = [x for x in OPTIONS if (kind, x) in left and x not in options]
        of_kind = [x for x in rest if (kind, x) in refused]
        if len(of_kind) > len(rest) / 2:
            both.append(f"against *{kind}*, all but {listed(x for x in rest if x not in of_kind)}")
        elif of_kind:
            both.append(f"against *{kind}*, {listed(of_kind)}")
    parts = [listed(options), *both] if options or not both else both
    return f"| {name} | {listed(kinds)} | {'; '.join(parts)} |"


def tried_cells(name, every_cell):
    """Those in which an entry point is tried: all, unless even its refusals are slow."""
    if every_cell or name not in TRIED_IN_A_SAMPLE:
        return analysed_cells()
    return covering_sets(analysed_cells(), name, 3)


@functools.cache
def refused_cells(name, every_cell=True):
    """With their messages. A quick entry point has its numbers compared on the way."""
    entry = SLOW[name].checks if name in SLOW else ENTRIES[name]
    cells = tried_cells(name, every_cell)
    return {cell: message for cell in cells if (message := refusal(entry, *cell))}


def covering(cells, seed):
    """A few of these cells, among which each of their references and each option occurs.

    The quickest entry points compare every pair of a reference and an option, so with these, every
    two of a reference, an option and an entry point are compared together.
    """
    shuffled = [cells[index] for index in np.random.default_rng(seed).permutation(len(cells))]
    kinds, options = map(set, zip(*cells, strict=True))
    chosen = []
    while kinds or options:
        kind, option = max(shuffled, key=lambda cell: (cell[0] in kinds) + (cell[1] in options))
        kinds.discard(kind)
        options.discard(option)
        chosen.append((kind, option))
    return chosen


def covering_sets(cells, name, count):
    """So many covering sets together, which differ from one entry point to the next."""
    seeds = ([*name.encode(), turn] for turn in range(count))
    return sorted({cell for seed in seeds for cell in covering(cells, seed)})


def compared_cells(name, every_cell):
    """Those in which a slow entry point's numbers are compared."""
    refused = refused_cells(name, every_cell)
    cells = [cell for cell in tried_cells(name, every_cell) if cell not in refused]
    return cells if every_cell else covering_sets(cells, name, SLOW[name].coverings)


def compare(name, cells):
    """Compare the numbers of an entry point in these cells, which it takes."""
    for kind, option in cells:
        entry = ENTRIES[name]
        if entry is simulation:
            alongside = tuple(x for k, x in cells if k == kind)
            entry = functools.partial(simulation, alongside=alongside)
        assert refusal(entry, kind, option) is None, (kind, option)


if __name__ == "__main__":
    rows = {"reference": list(map(reference_row, REFERENCES))}
    rows["entry point"] = [entry_row(name, set(refused_cells(name))) for name in ENTRIES]
    text = PAGE.read_text(encoding="utf-8")
    for heading, lines in rows.items():
        table = rf"(^\| {heading} \|.*\n\|---.*\n)(?:\|.*\n)*"
        text = re.sub(
            table, lambda m, lines=lines: m[1] + "\n".join(lines) + "\n", text, flags=re.M
        )
    PAGE.write_text(text, encoding="utf-8")
