import jax
import jax.numpy as jnp
import numpy as np
import pytest

from nebp_jax.bp.trees import Packing, pad


@pytest.mark.parametrize("rows", [0, 1, 5])
@pytest.mark.parametrize("xp", [np, jnp])
def test_packing_gives_back_every_value_and_type(rows, xp):
    rng = np.random.default_rng(rows)
    tree = {
        "flags": rng.random(rows) < 0.5,
        "matrices": rng.normal(size=(rows, 4, 4)).astype(np.float32),
        "nothing": np.zeros((rows, 0), np.float32),
        "numbers": rng.integers(-1, 2**24, rows, np.int32),
        "patches": rng.normal(size=(rows, 3, 3, 64)).astype(np.float16),
        "small patches": rng.normal(size=(rows, 3, 3, 2)).astype(np.float16),
    }
    packing = Packing(jax.tree.map(lambda leaf: leaf[:0], tree))
    packed = packing.pack(tree, xp)
    assert [table.shape for table in packed] == [(rows, 18), (rows, 3, 3, 64), (rows, 3, 3, 2)]
    for name, leaf in packing.unpack(packed).items():
        np.testing.assert_array_equal(leaf, tree[name], strict=True)


def test_padding_is_zero_even_with_no_rows_to_take():
    np.testing.assert_array_equal(pad(np.array([5, 6]), np.array([[1, -1, 0]])), [[6, 0, 5]])
    np.testing.assert_array_equal(pad(np.zeros(0), np.array([[-1, -1]])), [[0, 0]])
