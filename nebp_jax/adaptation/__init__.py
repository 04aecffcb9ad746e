"""Estimates a model from detections alone."""
