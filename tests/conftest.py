import gc

import pytest

import nebp_jax as nebp
from benchmarks.clocks import wait_for_the_compiler
from nebp_jax.runtime.programs import make_room_to_compile
from nebp_jax.simulation import write_dataset
from tests.helpers import SHARED, SMALL

nebp.cache_compiled_code()
gc.set_threshold(50_000)  # Tracing makes so many objects that the usual 700 would keep it busy.


@pytest.fixture(scope="module", autouse=True)
def room_to_compile():
    """One worker compiles more in all than a process can hold, mostly under the tests' own jit."""
    make_room_to_compile()


@pytest.fixture(autouse=True)
def no_compiler_left_running():
    """Else one test's live tracker would compile while the next test counts compilations."""
    yield
    wait_for_the_compiler()


@pytest.fixture(scope="session")
def model():
    return nebp.load_model()


@pytest.fixture(scope="session")
def scene():
    return nebp.simulate(1, SMALL)


@pytest.fixture(scope="session")
def dataset(tmp_path_factory):
    """A simulated data set in nuScenes's layout, with scans, maps and patches."""
    root = tmp_path_factory.mktemp("dataset")
    splits = {"fit": range(4), "check": range(4, 6)}
    write_dataset(root, splits, SMALL, ("lidar", "maps", "patches"), (4, 90, 90))
    return root


@pytest.fixture
def check(dataset):
    """The flags that name the split `check` of that data set."""
    return {"dataroot": dataset, "split": "check", "detections": dataset / "detections.json"}


@pytest.fixture(scope="session")
def shared():
    if not SHARED.is_dir():
        pytest.skip("needs the real data; see WORKSPACE.md")
    return SHARED
