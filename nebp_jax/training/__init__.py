"""Fits the statistical model, trains the networks (the paper's section VI), and calibrates."""
