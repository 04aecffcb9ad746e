"""Measures speed and memory. Every clock stops only when the result is on the host."""
