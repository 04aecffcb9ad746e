"""Sets the environment that JAX reads when it starts."""

import os
import subprocess
import sys
import tempfile


def xla_knows(flags):
    """Asks another process, since XLA ends one that gives it an unknown flag."""
    line, env = [sys.executable, "-c", "import jax; jax.devices()"], {"XLA_FLAGS": flags}
    return not subprocess.run(line, env=os.environ | env, capture_output=True).returncode


# Two CPU devices for pmap, and a cache of compiled code outside the user's.
# The inputs are tiny, so compiling is most of the work; unoptimised, it takes a fifth as long.
if "PYTEST_XDIST_WORKER" not in os.environ:  # Workers inherit all this.
    os.environ["JAX_PLATFORMS"] = "cpu"
    os.environ["XDG_CACHE_HOME"] = f"{tempfile.gettempdir()}/nebp_jax-tests-{os.getuid()}"
    os.environ["XLA_FLAGS"] = "--xla_force_host_platform_device_count=2"
    if not os.environ.get("NEBP_TEST_OPTIMIZED"):
        os.environ["XLA_FLAGS"] += " --xla_backend_optimization_level=0"
        if xla_knows(older_generator := "--xla_cpu_use_fusion_emitters=false"):
            os.environ["XLA_FLAGS"] += f" {older_generator}"
