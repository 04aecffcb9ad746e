from .adaptation.automatic import track
from .adaptation.pipeline import adapt
from .bp.association import Association, Weights, associate
from .data.inputs import read_scenes, write_tracks
from .data.scene import Boxes, Images, Scene
from .data.tables import from_table, to_table
from .files import InputError
from .live.tracker import Tracker
from .live.tracks import Tracks
from .method.model import Model
from .method.model_file import load_model, save_model, with_gnn
from .method.plain import PlainConfig, plain_model
from .metrics.evaluation import evaluate
from .metrics.matching import gospa
from .nn.enhancement import enhance
from .nn.gnn import Gnn, Graph, Logits
from .nn.losses import Example, losses
from .runtime.programs import cache_compiled_code
from .sensors.sources import crop_points
from .sensors.stores import cut_patches, open_store, write_map_store, write_patch_store
from .simulation import SimulationConfig, simulate
from .state_space.gaussian_filter import gaussian_filter
from .state_space.learning import fit_parameters
from .state_space.particle_filter import particle_filter
from .state_space.parts import (
    constant_velocity,
    coordinated_turn,
    position_sensor,
    range_bearing_sensor,
)
from .state_space.system import GaussianStateSpace, StateSpace
from .tracking.boxes import confident
from .tracking.pure import init, pad_scene, predict, refine, scan, step, update, weigh
from .training.config import training_config
from .training.initialization import initial_model
from .training.pipeline import train
from .training.rollouts import examples
from .viz.scene import plot_scene

__all__ = [
    "Association",
    "Boxes",
    "Example",
    "GaussianStateSpace",
    "Gnn",
    "Graph",
    "Images",
    "InputError",
    "Logits",
    "Model",
    "PlainConfig",
    "Scene",
    "SimulationConfig",
    "StateSpace",
    "Tracker",
    "Tracks",
    "Weights",
    "adapt",
    "associate",
    "cache_compiled_code",
    "confident",
    "constant_velocity",
    "coordinated_turn",
    "crop_points",
    "cut_patches",
    "enhance",
    "evaluate",
    "examples",
    "fit_parameters",
    "from_table",
    "gaussian_filter",
    "gospa",
    "init",
    "initial_model",
    "load_model",
    "losses",
    "open_store",
    "pad_scene",
    "particle_filter",
    "plain_model",
    "plot_scene",
    "position_sensor",
    "predict",
    "range_bearing_sensor",
    "read_scenes",
    "refine",
    "save_model",
    "scan",
    "simulate",
    "step",
    "to_table",
    "track",
    "train",
    "training_config",
    "update",
    "weigh",
    "with_gnn",
    "write_map_store",
    "write_patch_store",
    "write_tracks",
]
