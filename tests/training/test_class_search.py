import numpy as np

import nebp_jax as nebp
from nebp_jax.training.class_search import search_classes


def test_each_class_finds_its_own_peak():
    start = nebp.plain_model(["a", "b", "c"])
    peak = {"clutter_density": np.array([1 / 16, 1, 4]), "birth_density": np.array([9, 1 / 3, 1])}

    def factors(model, name):
        return getattr(model.parameters, name) / getattr(start.parameters, name)

    def judge(model):
        return -sum(np.log(factors(model, name) / best) ** 2 for name, best in peak.items())

    found = search_classes(start, judge, gain=0.01)
    for name, best in peak.items():
        np.testing.assert_allclose(factors(found, name), best, 1e-5)
    np.testing.assert_array_equal(found.parameters.detection, start.parameters.detection)
    assert found.parameters.declare_above.tolist() == start.parameters.declare_above.tolist()
