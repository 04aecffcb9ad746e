"""Belief propagation for one class of objects (the paper's sections III and IV), in pure JAX."""
