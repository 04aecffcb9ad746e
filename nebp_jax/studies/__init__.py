"""The experiments whose figures stand in the docs."""
