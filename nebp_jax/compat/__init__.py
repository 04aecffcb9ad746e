"""Translates the files and the parameter names of earlier releases, before the step sees them."""
