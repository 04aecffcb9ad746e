"""The architecture of the networks."""

import dataclasses


@dataclasses.dataclass(frozen=True)
class NetworkConfig:
    features: tuple[str, ...] = ("box",)
    """Sources of shape features: any of box, vector, camera, lidar and bev; or none."""
    hidden_size: int = 16
    """Width of every hidden layer, message, motion feature and shape feature."""
    gnn_rounds: int = 1
    """Rounds of GNN message passing, the paper's P."""
    neighbours: int = 4
    """Each object has edges to this many of its likeliest measurements; 0 for all."""
    rejection: bool = True
    """Reject false alarms with omega."""
    matching: str = "odds"
    """How mu enters association: add (the paper), odds (it scales the pair's odds) or off."""
    relative_geometry: bool = True
    """Edges see how a box differs from an object, and nodes see nothing that depends on north."""
    context: bool = True
    """Measurements see the scores of the other detections around them."""
    memory: bool = True
    """Objects remember their measurements, and a network gives the track score from that."""
    pair_cues: bool = True
    """Edges see whether the two fall on one image box, and the cosine of vectors or patches."""
