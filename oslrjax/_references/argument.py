"""What users may pass as a reference, and the `Reference` behind it."""

from .._fitting import Selection, best_of
from .._models import Curve, ParametricReference, reference_of
from .._protocol import FAMILY_CAPABILITIES, Capability, Reference
from .._util import InputError

ReferenceLike = Curve | Selection | Reference


def as_reference(argument: ReferenceLike) -> Reference:
    """A curve, a fit or a selection holds a reference. Any other kind is one itself."""
    if not isinstance(argument, Reference):
        return reference_of(best_of(argument))
    if not isinstance(argument, ParametricReference):
        _check_declaration(argument)
    return argument


def _check_declaration(reference: Reference) -> None:
    """Refuse a user's reference that declares what it cannot have."""
    kind = type(reference).__name__
    if not isinstance(reference.capabilities, Capability):
        raise InputError(f"{kind}.capabilities must be made of oj.Capability's, joined by |.")
    if impossible := reference.capabilities & FAMILY_CAPABILITIES:
        raise InputError(
            f"{kind} declares {impossible.name}, which only a family's curve has. Leave that out, "
            "or write the curve as a family and give its estimates to oj.published."
        )
    if reference.can(Capability.CONTROL_ROWS) and reference.controls is None:
        raise InputError(f"{kind} declares CONTROL_ROWS, so it needs its controls as a Cohort.")
