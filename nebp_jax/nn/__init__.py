"""The neural enhancement (the paper's section V), in Flax."""
