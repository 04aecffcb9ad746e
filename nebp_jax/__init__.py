"""Neural enhanced belief propagation for multi-object tracking.

The names here are the public API; see docs/library.md. Modules below them may change.
"""

from nebp_jax.bp.association import Association, Weights, associate
from nebp_jax.data.scene import Boxes, Scene
from nebp_jax.files import InputError
from nebp_jax.metrics.evaluation import evaluate
from nebp_jax.nn.enhancement import enhance
from nebp_jax.sensors.grid import cut_patches
from nebp_jax.sensors.lidar import crop_points
from nebp_jax.sensors.stores import open_store, write_map_store, write_patch_store
from nebp_jax.simulation.scenes import simulate
from nebp_jax.simulation.world import SimulationConfig
from nebp_jax.tracking.model import Model, PlainConfig, plain_model
from nebp_jax.tracking.model_file import load_model, save_model
from nebp_jax.tracking.pure import init, pad_scene, predict, scan, step
from nebp_jax.tracking.scenes import confident, track
from nebp_jax.tracking.streaming import Tracker, Tracks
from nebp_jax.training.config import training_config
from nebp_jax.training.pipeline import train
from nebp_jax.viz.scene import plot_scene

__all__ = [
    "Association",
    "Boxes",
    "InputError",
    "Model",
    "PlainConfig",
    "Scene",
    "SimulationConfig",
    "Tracker",
    "Tracks",
    "Weights",
    "associate",
    "confident",
    "crop_points",
    "cut_patches",
    "enhance",
    "evaluate",
    "init",
    "load_model",
    "open_store",
    "pad_scene",
    "plain_model",
    "plot_scene",
    "predict",
    "save_model",
    "scan",
    "simulate",
    "step",
    "track",
    "train",
    "training_config",
    "write_map_store",
    "write_patch_store",
]
