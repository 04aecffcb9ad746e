"""Runs the tracker's step quickly, by padding, packing, compiling and threads.

A stream is the sequence of scans of one class in one scene. `step.py` takes a stream through one
scan, `engine.py` compiles that step for the padded sizes in `capacities.py`, and `driver.py` calls
the compiled code. The equations themselves are in `nebp_jax.method`.
"""
