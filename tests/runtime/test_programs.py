import functools
import os
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
from jax import export

from nebp_jax import edition
from nebp_jax.runtime import programs
from nebp_jax.runtime.programs import compiler_options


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
        result = programs.run(
            unknown_to_jax, ("double", size), jax.devices()[0], {"x": np.ones(size, np.float32)}
        )
        np.testing.assert_array_equal(result["x"], np.full(size, 2))

    for size in (3, 3, 4, 3):
        as_a_new_process(size)
    assert traced == [(3,), (4,)]
    for path in tmp_path.rglob("*.npz"):
        path.write_bytes(path.read_bytes()[:-50])
    as_a_new_process(3)
    assert traced == [(3,), (4,), (3,)]
    # Once the source has changed, what runs may be old or new, so the disk is left alone.
    monkeypatch.setattr(edition, "_digest", lambda: b"edited")
    as_a_new_process(4)
    as_a_new_process(5)
    assert traced[3:] == [(4,), (5,)] and len(list(tmp_path.rglob("*.npz"))) == 2


def test_compiled_code_that_was_cut_short_heals(tmp_path):
    code = "import jax, nebp_jax; nebp_jax.cache_compiled_code(); jax.jit(lambda x: x + 1)(1)"
    env = {
        "JAX_COMPILATION_CACHE_DIR": str(tmp_path),
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
    }

    def warnings_of_a_run():
        line = [sys.executable, "-c", code]
        return subprocess.run(line, env=os.environ | env, capture_output=True, check=True).stderr

    warnings_of_a_run()
    (path,) = tmp_path.glob("*-cache")
    path.write_bytes(path.read_bytes()[:100])
    assert b"Error reading" not in warnings_of_a_run() and path.stat().st_size > 100


@pytest.mark.slow
def test_one_call_turns_the_cache_on_even_after_something_was_compiled(tmp_path):
    code = (
        "import jax, nebp_jax as nebp; jax.jit(lambda x: x + 1)(1); nebp.cache_compiled_code();"
        "nebp.Tracker(nebp.plain_model()).update([[0, 0]], 0)"
    )
    env = {name: value for name, value in os.environ.items() if "COMPILATION_CACHE" not in name}
    subprocess.run(
        [sys.executable, "-c", code], env=env | {"XDG_CACHE_HOME": str(tmp_path)}, check=True
    )
    assert list(tmp_path.glob("nebp_jax/compiled/*-cache")) and list(tmp_path.rglob("*.npz"))


_SHORT_OF_MAPPINGS = """
import mmap, sys
import jax, numpy as np
from nebp_jax.runtime.programs import compiler_options
from nebp_jax.runtime import programs

def double(size):
    arrays = [np.ones(size + extra, np.float32) for extra in range(20)]
    doubled = programs.run(lambda arrays: [2 * x for x in arrays], size, jax.devices()[0], arrays)
    assert all((np.asarray(x) == 2).all() for x in doubled)

def used():
    return len(open("/proc/self/maps").readlines())

double(1)
before = used()
double(2)
per_program = used() - before
taken = [mmap.mmap(-1, 1) for _ in range(int(sys.argv[1]) - used() - 10 * per_program - 200)]
for size in (*range(3, 40), 1):
    double(size)
"""


@pytest.mark.slow
def test_a_process_may_compile_more_programs_than_it_has_memory_mappings_for():
    setting = Path("/proc/sys/vm/max_map_count")
    if not setting.exists() or (limit := int(setting.read_text())) > 100_000:
        pytest.skip("needs Linux with its usual limit on memory mappings")
    subprocess.run([sys.executable, "-c", _SHORT_OF_MAPPINGS, str(limit)], check=True)


def test_a_kept_program_suits_the_models_device_and_not_the_default_one(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setattr("jax._src.xla_bridge.default_backend", lambda: "tpu")
    monkeypatch.setattr(jax, "default_backend", lambda: "tpu")
    device = jax.local_devices(backend="cpu")[-1]
    result = programs.run(lambda x: 3 * x, "triple", device, np.ones(2, np.float32))
    (path,) = tmp_path.rglob("*.npz")
    assert export.deserialize(bytearray(np.load(path)["code"])).platforms == ("cpu",)
    assert result.devices() == {device} and result.tolist() == [3, 3]


@pytest.mark.parametrize("platform", ["gpu", "tpu"])
def test_an_accelerator_needs_no_cpu_backend(monkeypatch, platform):
    """With JAX_PLATFORMS=cuda or tpu, JAX has none. This stands in for that."""

    def no_backend(*_, **__):
        raise RuntimeError("Unknown backend cpu")

    monkeypatch.setattr(jax, "local_devices", no_backend)
    monkeypatch.setattr(jax, "default_backend", lambda: platform)
    uncached = compiler_options.__wrapped__
    assert uncached("step") == uncached("batch", platform) == {}
