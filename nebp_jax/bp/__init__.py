"""The paper's model-based filter, on plain arrays and for a state of any size.

Start with `core.py`, which has one function for each stage of the filter. `association.py` runs
belief propagation (BP). `beliefs.py` and `particles.py` represent the state of one object. The
other modules are helpers for small matrices, pytrees and speed.
"""
