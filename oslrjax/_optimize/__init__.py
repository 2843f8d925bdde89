"""Newton's method from several starts, and the diagnosis of its solutions."""

from .control import at_slots, on_host, only, repeat, select, when
from .diagnosis import (
    WIDE_VALLEY,
    Diagnosis,
    Likelihood,
    Shape,
    along_valley,
    diagnose,
    is_clear,
    negligible,
    stops,
    units,
)
from .inverse import LARGE, symmetric_inverse
from .newton import (
    MAX_EVALUATIONS,
    Solution,
    advanced,
    as_numbers,
    begun,
    ended,
    from_numbers,
    holding,
    maximise,
    next_point,
    walls,
)
from .stepping import climb, widened

__all__ = [
    "LARGE",
    "MAX_EVALUATIONS",
    "WIDE_VALLEY",
    "Diagnosis",
    "Likelihood",
    "Shape",
    "Solution",
    "advanced",
    "along_valley",
    "as_numbers",
    "at_slots",
    "begun",
    "climb",
    "diagnose",
    "ended",
    "from_numbers",
    "holding",
    "is_clear",
    "maximise",
    "negligible",
    "next_point",
    "on_host",
    "only",
    "repeat",
    "select",
    "stops",
    "symmetric_inverse",
    "units",
    "walls",
    "when",
    "widened",
]
