#!/usr/bin/env python3
"""Trains a tracker; see --help."""

import sys
from pathlib import Path

if __name__ == "__main__":
    sys.path.insert(0, str(Path(__file__).resolve().parents[1]))
    from nebp_jax.cli import launch

    launch.train()
