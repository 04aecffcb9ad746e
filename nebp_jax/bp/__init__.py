"""The paper's model-based filter on plain arrays, for a state of any size. Start at `core.py`."""
