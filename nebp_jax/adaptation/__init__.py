"""Adaptation: estimating a model's parameters from detections alone, without ground truth.

`pipeline.py` runs the expectation-maximisation, and is the place to start reading. `automatic.py`
has the public `track`, which decides when to adapt.
"""
