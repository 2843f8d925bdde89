"""What the catalogue states in advance is what tracing the same function finds for a user."""

import jax
import numpy as np
import pytest

import oslrjax as oj
from oslrjax._catalogue import CLASSIC
from oslrjax._models.declaration import Declaration
from oslrjax._runtime import Tuning

TESTED = [*CLASSIC.values(), oj.families.spline(2, "odds"), oj.families.piecewise_exponential(2)]


@pytest.mark.parametrize("family", TESTED, ids=lambda family: family.name)
def test_a_tested_family_has_no_estimated_breakpoint_and_takes_every_option(family):
    stated = family.declaration
    with jax.enable_x64(True):
        traced = Declaration(stated.name, stated.function, stated.parameters)
        assert traced.tuning == Tuning.FULL
        assert traced.breakpoint_inputs.isdisjoint(family.parameters)
        assert traced.digest() is not None


def test_a_combined_family_can_be_recognised_in_another_process():
    assert oj.families.mixture_cure(oj.families.gengamma).model.fingerprint is not None


def test_the_public_module_holds_only_families_and_their_makers():
    names = [name for name in dir(oj.families) if not name.startswith("_")]
    np.testing.assert_array_equal(names, sorted(oj.families.__all__))
