"""Fits the statistical model, trains the networks (the paper's section VI), and calibrates them.

`pipeline.py` joins the stages, so start reading there.
"""
