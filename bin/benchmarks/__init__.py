"""Measures speed and memory. Each timing includes the wait for JAX to finish computing."""
