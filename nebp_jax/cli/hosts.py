"""Joins the processes of a training run on several hosts."""

import os

import jax
from jax.experimental import multihost_utils

from nebp_jax.files import InputError

_VISIBLE = ("jax_cuda_visible_devices", "jax_rocm_visible_devices")


def _shares_its_host() -> bool:
    """Whether Slurm or Open MPI has started more processes than there are hosts."""
    env = os.environ
    if "OMPI_COMM_WORLD_LOCAL_SIZE" in env:
        return int(env["OMPI_COMM_WORLD_LOCAL_SIZE"]) > 1
    hosts = env.get("SLURM_STEP_NUM_NODES") or env.get("SLURM_JOB_NUM_NODES")
    return bool(hosts) and int(env.get("SLURM_NTASKS", 0)) > int(hosts or 0)


def _initialize(*address: str | int) -> None:
    """Under those launchers JAX keeps one device a process. One that has its host needs all."""
    before = {name: jax.config.values[name] for name in _VISIBLE}
    jax.distributed.initialize(*address)  # type: ignore[arg-type]
    if not _shares_its_host() and not os.environ.get("JAX_LOCAL_DEVICE_IDS"):
        for name, value in before.items():
            jax.config.update(name, value)


def join_hosts(coordinator: str, hosts: int, host_index: int) -> None:
    if coordinator == "auto":
        try:
            _initialize()
        except ValueError:
            raise InputError(
                "coordinator: 'auto' found no TPU pod, Slurm or Open MPI; give host:port with "
                "--hosts and --host_index, or leave it out for one host"
            ) from None
    elif coordinator or hosts > 1:
        if ":" not in coordinator or not 0 <= host_index < hosts:
            raise InputError(
                "several hosts need --coordinator=host:port and 0 <= host_index < hosts"
            )
        _initialize(coordinator, hosts, host_index)
    if jax.process_count() > 1:  # The first exchange times out soon, so have it before compiling.
        multihost_utils.process_allgather(0)
