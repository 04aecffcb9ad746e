"""The NEBP method: the model and its file, the preparation of measurements, and the step.

The step in `step.py` joins the model-based filter of `bp`, the networks of `nn` and the
`extensions`.
"""
