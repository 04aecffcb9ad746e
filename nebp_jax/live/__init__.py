"""Tracks live, one frame at a time. The `Tracker` takes late scans, adapts itself, and is saved."""
