from . import families, special
from ._errors import ConvergenceError, DeclarationError, InputError, OslrWarning
from ._family.curve import Curve
from ._family.family import Family, family
from ._family.parameters import Positive, Real, Unit
from ._fitting.fit import fit
from ._fitting.published import published
from ._fitting.result import Fit
from ._fitting.selection import Selection, select
from ._fitting.storage import load
