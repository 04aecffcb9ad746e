"""The step that joins BP and the networks, and the ways to run it."""
