"""Neural enhanced belief propagation for multi-object tracking.

The names in `__init__.pyi` are the public API; see docs/library.md. Modules below them may change.
Each is imported on first use, so a program that only reads data does not wait for JAX.
"""

import lazy_loader

from nebp_jax import edition  # noqa: F401 - It notes the source before any other module is read.

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
