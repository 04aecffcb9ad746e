"""The paper's filter for a state-space model that the user writes, on plain arrays.

`system.py` describes such a model, `parts.py` has ready pieces for one, and `checks.py` finds
mistakes in one. `step.py` is the filter's step. `particle_filter.py` and `gaussian_filter.py` each
supply that step with a kind of belief, and `driver.py` compiles and runs it. `learning.py` fits a
model's parameters.
"""
