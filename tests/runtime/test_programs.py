import functools

import jax
import numpy as np

from nebp_jax.runtime import programs


def test_a_program_is_traced_once_for_each_shape_and_again_if_its_file_is_damaged(
    tmp_path, monkeypatch
):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    traced = []

    def double(tree):
        traced.append(tree["x"].shape)
        return jax.tree.map(lambda x: 2 * x, tree)

    def as_a_new_process(size):
        monkeypatch.setattr(programs, "_programs", {})
        unknown_to_jax = functools.partial(double)
        result = programs.run(unknown_to_jax, ("double", size), {"x": np.ones(size, np.float32)})
        np.testing.assert_array_equal(result["x"], np.full(size, 2))

    for size in (3, 3, 4, 3):
        as_a_new_process(size)
    assert traced == [(3,), (4,)]
    for path in tmp_path.rglob("*.npz"):
        path.write_bytes(path.read_bytes()[:-50])
    as_a_new_process(3)
    assert traced == [(3,), (4,), (3,)]
