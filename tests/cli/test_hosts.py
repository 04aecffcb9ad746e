import jax
import pytest

from nebp_jax.cli.train import join_hosts
from nebp_jax.files import InputError


@pytest.mark.parametrize(
    ("environment", "visible"),
    [
        ({"SLURM_NTASKS": "2", "SLURM_STEP_NUM_NODES": "2"}, "all"),
        ({"SLURM_NTASKS": "8", "SLURM_STEP_NUM_NODES": "2"}, "0"),
        ({"OMPI_COMM_WORLD_LOCAL_SIZE": "1"}, "all"),
        ({"OMPI_COMM_WORLD_LOCAL_SIZE": "4"}, "0"),
    ],
)
def test_a_process_that_has_its_host_keeps_all_devices(monkeypatch, environment, visible):
    """JAX is stood in for by what it does to its settings under those launchers."""
    name = "jax_cuda_visible_devices"
    monkeypatch.setattr(jax.distributed, "initialize", lambda: jax.config.update(name, "0"))
    for variable, value in environment.items():
        monkeypatch.setenv(variable, value)
    try:
        join_hosts("auto", 1, 0)
        assert jax.config.values[name] == visible
    finally:
        jax.config.update(name, "all")


def test_auto_outside_a_cluster_gets_one_message(monkeypatch):
    def initialize():
        raise ValueError("coordinator_address should be defined.")

    monkeypatch.setattr(jax.distributed, "initialize", initialize)
    with pytest.raises(InputError, match="'auto' found no TPU pod"):
        join_hosts("auto", 1, 0)
