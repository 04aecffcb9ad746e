"""The paper's filter for a state-space model that the user writes, on plain arrays.

`system.py` describes such a model. `step.py` is the one step that tracks it, with the beliefs of
`particle_filter.py` or of `gaussian_filter.py`, and `driver.py` runs that step.
"""
