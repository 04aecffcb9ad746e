"""Tracking of recorded scenes, the pure functions, offline smoothing, and checks of a run."""
