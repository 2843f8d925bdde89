"""From files to results: `oj.analyze`, and the steps on files that the other commands take.

analysis.py has the steps of an analysis in their order. controls.py fits a file of controls, and
planning.py prepares a design and runs its looks.
"""

from .analysis import analyze
from .controls import fit_file, list_families, read_published_model
from .options import ReadingOptions
from .planning import choose_design_method, prepare_design_inputs, run_looks
