"""The parameter values with which the extensions leave the paper's model as it is."""

from typing import Any

import numpy as np

from nebp_jax.extensions import counts

NEUTRAL: dict[str, Any] = {
    **dict.fromkeys(("period", "scan_period", "climb", "process_noise_growth", "rare_floor"), 0),
    **dict.fromkeys(("agile_noise", "fast_velocity", "manoeuvre_rates", "rare_shares"), (0, 0)),
    **dict.fromkeys(
        ("score_ratio", "score_levels", "size_drift", "size_noise", "offset", "echo"), (0, 0)
    ),
    **dict.fromkeys(("fading", "pan", "bearing_noise", "tails", "weak_noise"), 0),
    "size_spread": 1,
    "edge_margin": 0,
    "confusion": 1,
    "likeness": np.zeros((2, 4)),
    "returns": 0,
    "recall": 0,
    "mu_weight": 1,
    **counts.NEVER_HIDDEN,
    "box_gains": (1, 1, 1),
    "heading_memory": 0,
    "motion_vote": (1, 0),
    "height_noise": np.inf,
    "score_map": (0, 1),
    "confident_above": 0,
}
