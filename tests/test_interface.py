"""Programs written against a release keep working. `interface.py` says how to pin additions."""

import json

import jax
import numpy as np
import pytest

import nebp_jax as nebp
from tests.helpers import FIXTURES
from tests.interface import COMMANDS, describe_interface

RELEASED = json.loads((FIXTURES / "interface.json").read_text())


@pytest.fixture(scope="module")
def current():
    return json.loads(json.dumps(describe_interface()))


@pytest.mark.parametrize("part", ["names", "calls", "tuples", "attributes"])
def test_names_signatures_and_tuples_are_the_pinned_ones(current, part):
    assert current[part] == RELEASED[part]


@pytest.mark.parametrize("name", COMMANDS)
def test_flags_and_their_defaults_are_the_pinned_ones(current, name):
    assert current["flags"][name] == RELEASED["flags"][name]


def test_parameters_go_by_their_own_names_as_well_as_by_group():
    model = nebp.plain_model(["a", "b"]).with_parameters(survival=[0.5, 0.25], region=7)
    parameters = jax.jit(lambda parameters: parameters._replace(bias=3.0))(model.parameters)
    np.testing.assert_array_equal(parameters.survival, [0.5, 0.25])
    assert parameters.survival is parameters.motion.survival and parameters.calibration.bias == 3
    assert model.parameters_of(1).region == 7 == model.parameters_of(1).thresholds.region
    assert len(parameters.by_name()) == len(jax.tree.leaves(parameters))
    with pytest.raises(ValueError, match="colour: there is no such parameter"):
        parameters._replace(colour=1)
