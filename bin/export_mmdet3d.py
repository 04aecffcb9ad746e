#!/usr/bin/env python3
"""Runs an mmdetection3d LiDAR detector on a nuScenes split, and saves what NEBP needs of it.

That is a detection submission, and a store of the detector's bird's-eye feature maps. Run it in the
detector's own environment: it needs mmdet3d 1.x on Python 3.8 or later, and nothing of nebp_jax.
Run again, it goes on from the last sample that it saved. For several GPUs, start it with
`torchrun --nproc_per_node=8`.
"""

from __future__ import annotations

import argparse
import contextlib
import hashlib
import json
import os
import pickle
import re
import stat
import sys
import types
import uuid
import warnings
import zipfile
from collections import OrderedDict
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any, NoReturn

import numpy as np

_AXES = {"PointPillarsScatter": "yx", "SparseEncoder": "yx", "BEVFusionSparseEncoder": "xy"}
"""The axes along which a feature map's rows and columns run, for each type of middle encoder."""
_SWEEPS = 10
"""The number of earlier scans that mmdetection3d offers to a pipeline with each keyframe."""
_TENSOR_PARTS = re.compile(
    r"collections\.OrderedDict|torch\.[A-Za-z0-9]+Storage"
    r"|torch\._utils\._rebuild_(tensor|tensor_v2|parameter)"
)
"""The only classes and functions that a checkpoint may call. They make dictionaries of tensors."""
_MOVING_SPEED = 0.2
"""The speed in m/s above which mmdetection3d takes a box to be moving."""
_ATTRIBUTES = {
    "car": ("vehicle.parked", "vehicle.moving"),
    "truck": ("vehicle.parked", "vehicle.moving"),
    "trailer": ("vehicle.parked", "vehicle.moving"),
    "construction_vehicle": ("vehicle.parked", "vehicle.moving"),
    "bus": ("vehicle.stopped", "vehicle.moving"),
    "bicycle": ("cycle.without_rider", "cycle.with_rider"),
    "motorcycle": ("cycle.without_rider", "cycle.with_rider"),
    "pedestrian": ("pedestrian.standing", "pedestrian.moving"),
}
"""The attributes that mmdetection3d gives to a box of each class, at rest and when it moves."""


def parse_arguments() -> argparse.Namespace:
    """Parses and checks the command line, and returns the options."""
    parser = argparse.ArgumentParser(description=__doc__, allow_abbrev=False)
    add = parser.add_argument
    add("--config", required=True, type=Path, help="The detector's config, which is run as Python.")
    add("--checkpoint", required=True, type=Path, help="Its weights. Nothing else in it is loaded.")
    add("--dataroot", required=True, type=Path, help="The folder of nuScenes.")
    add("--version", default="v1.0-trainval", help="Its folder of tables (default: %(default)s).")
    add("--split", required=True, help="An official split, one of splits.json, or scenes' names.")
    add("--output", required=True, type=Path, help="The submission to write, a .json file.")
    add(
        "--feature_store", required=True, type=Path, help="The store's folder. Splits can share it."
    )
    add(
        "--content",
        choices=("patches", "maps"),
        default="patches",
        help="Keep the 3 x 3 cells at each box (the default), or whole maps.",
    )
    add("--axes", choices=("yx", "xy"), help="Rows, then columns; by default from the config.")
    add("--device", help="By default this process's GPU, if there is one, and otherwise cpu.")
    add("--workers", type=int, help="Without torchrun: how many processes share the export.")
    add("--worker", type=int, help="With --workers: the number of this process, from 0.")
    options = parser.parse_args()
    if (options.workers is None) != (options.worker is None):
        fail("--workers and --worker go together: start one process for each worker's number")
    if options.workers is None:
        options.workers, options.worker = int(os.getenv("WORLD_SIZE", 1)), int(os.getenv("RANK", 0))
    if not 0 <= options.worker < options.workers:
        fail(f"--worker: {options.worker} is not from 0 to {options.workers - 1}")
    if options.output.suffix != ".json":
        fail(f"{options.output}: the name of the submission must end in .json")
    for path in (options.config, options.checkpoint, options.dataroot / options.version):
        if not path.exists():
            fail(f"{path}: no such file or folder")
    check_output(options.output)
    return options


def check_output(path: Path) -> None:
    """Refuses an existing output that must not be replaced. A link is judged by its target."""
    try:
        mode = path.stat().st_mode
    except FileNotFoundError:
        return
    if not stat.S_ISREG(mode):
        fail(f"{path}: it is not a regular file; name another --output")
    # Root has access to any file, so the permission bits are read too.
    if not mode & 0o222 or not os.access(path, os.W_OK):
        fail(f"{path}: it is read-only; make it writable, or name another --output")


def fail(message: str) -> NoReturn:
    """Ends the program with `message` as a one-line error."""
    sys.exit(f"error: {message}")


@contextlib.contextmanager
def blaming(path: Path | str, problem: str) -> Iterator[None]:
    """Turns any exception in the block into a one-line error that names `path` and `problem`."""
    try:
        yield
    except Exception as error:
        fail(f"{path}: {problem} ({type(error).__name__}: {' '.join(str(error).split())[:300]})")


@contextlib.contextmanager
def atomic_writer(path: Path) -> Iterator[IO[bytes]]:
    """Yields a stream whose content appears at `path` whole, or not at all."""
    partial = path.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        with open(partial, "wb") as stream:
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
        os.replace(partial, path)
    finally:
        partial.unlink(missing_ok=True)


def read_json(path: Path) -> Any:
    """Returns the content of the JSON file `path`, or ends the program if it cannot be read."""
    with blaming(path, "it cannot be read"):
        return json.loads(path.read_bytes())


def read_scenes(dataroot: Path, version: str, split: str) -> dict[str, list[dict[str, Any]]]:
    """Reads the samples of a split from the nuScenes tables.

    Args:
        dataroot: The folder of nuScenes.
        version: The name of its folder of tables.
        split: The name of a split, or scene names with commas between them.

    Returns:
        Each scene's samples in order of time, as the detector's test pipeline takes them.
    """
    from nuscenes import NuScenes
    from nuscenes.utils.splits import create_splits_scenes

    custom = dataroot / version / "splits.json"
    splits = {**(read_json(custom) if custom.exists() else {}), **create_splits_scenes()}
    if split not in splits and not split.startswith("scene-"):
        fail(f"--split: there is no split '{split}'; there are {', '.join(splits)}")
    with blaming(dataroot / version, "the tables cannot be read"):
        tables = NuScenes(version, str(dataroot), verbose=False)
        names = {scene["token"]: scene["name"] for scene in tables.scene}
        scenes: dict[str, list] = {name: [] for name in splits.get(split, split.split(","))}
        for sample in sorted(tables.sample, key=lambda sample: sample["timestamp"]):
            if (name := names[sample["scene_token"]]) in scenes:
                scenes[name].append(pipeline_input(tables, sample))
    if absent := [name for name, samples in scenes.items() if not samples]:
        fail(f"{dataroot / version}: it lacks {absent[0]} of the split {split}; see --version")
    return scenes


def pipeline_input(tables: Any, sample: dict[str, Any]) -> dict[str, Any]:
    """Describes a keyframe's scan and the sweeps before it, as mmdetection3d's info files do.

    Args:
        tables: The devkit's `NuScenes` object.
        sample: The keyframe's row in the sample table.

    Returns:
        The input of the detector's test pipeline.
    """
    scan = tables.get("sample_data", sample["data"]["LIDAR_TOP"])
    pose, sweep = lidar_pose(tables, scan), scan
    sweeps: list[dict[str, Any]] = []
    while sweep["prev"] and len(sweeps) < _SWEEPS:
        sweep = tables.get("sample_data", sweep["prev"])
        points = {
            "lidar_path": os.path.join(tables.dataroot, sweep["filename"]),
            "lidar2sensor": np.linalg.solve(lidar_pose(tables, sweep), pose).astype(np.float32),
        }
        sweeps.append({"lidar_points": points, "timestamp": sweep["timestamp"] / 1e6})
    return {
        "token": sample["token"],
        "timestamp": sample["timestamp"] / 1e6,
        "lidar2global": pose,
        "lidar_points": {"lidar_path": os.path.join(tables.dataroot, scan["filename"])},
        **({"lidar_sweeps": sweeps} if sweeps else {}),
    }


def lidar_pose(tables: Any, scan: dict[str, Any]) -> np.ndarray:
    """Returns the 4 x 4 matrix from the LiDAR's frame to the global frame, for one `scan`."""
    from nuscenes.utils.geometry_utils import transform_matrix
    from pyquaternion import Quaternion

    rows = (tables.get(name, scan[f"{name}_token"]) for name in ("ego_pose", "calibrated_sensor"))
    ego, mount = (transform_matrix(row["translation"], Quaternion(row["rotation"])) for row in rows)
    return ego @ mount


class StandIn:
    """This class takes the place of a checkpoint's other objects, and discards their data."""

    def __init__(self, *_: Any, **__: Any) -> None:
        pass

    def __call__(self, *_: Any) -> StandIn:
        return self

    __setstate__ = __setitem__ = append = extend = __call__


class TensorUnpickler(pickle.Unpickler):
    """This unpickler builds tensors and plain containers, and a `StandIn` for anything else."""

    def find_class(self, module: str, name: str) -> Any:
        is_allowed = _TENSOR_PARTS.fullmatch(f"{module}.{name}")
        return super().find_class(module, name) if is_allowed else StandIn


def read_weights(path: Path) -> Any:
    """Reads a checkpoint's state dict, without importing or calling the other things it names.

    mmengine saves its logs beside the weights, as objects. PyTorch's own loader either unpickles
    those or, with `weights_only`, which is the default from version 2.6, refuses the whole file.
    """
    import torch

    if zipfile.is_zipfile(path):  # torch.load would hand TorchScript to a loader that runs it.
        with zipfile.ZipFile(path) as archive:
            if any(name.endswith("/constants.pkl") for name in archive.namelist()):
                fail(f"{path}: it is a TorchScript program; give the checkpoint of the training")
    tensor_pickle: Any = types.ModuleType("tensor_pickle")
    tensor_pickle.Unpickler = TensorUnpickler
    tensor_pickle.load = lambda stream, **options: TensorUnpickler(stream, **options).load()
    checkpoint = torch.load(str(path), map_location="cpu", pickle_module=tensor_pickle)
    saved = checkpoint.get("state_dict", checkpoint) if isinstance(checkpoint, dict) else None
    if not isinstance(saved, dict):
        fail(f"{path}: it holds no dictionary of weights; save the model's state_dict()")
    weights: Any = OrderedDict(
        (re.sub(r"^module\.", "", name), tensor)  # Training on several GPUs can add this prefix.
        for name, tensor in saved.items()
        if torch.is_tensor(tensor)
    )
    weights._metadata = getattr(saved, "_metadata", {})  # It holds the version of each layer.
    return weights


def sparse_layers(model: Any) -> dict[str, Any]:
    """Returns a model's sparse convolutions by their names, be they mmcv's or spconv's."""
    return {
        name: layer
        for name, layer in model.named_modules()
        if any(base.__name__ == "SparseConvolution" for base in type(layer).__mro__)
    }


def keep_to_one_thread(layer: Any) -> None:
    """Makes a layer run on one thread, and leaves the rest of its model on all of them."""
    import torch

    threads = torch.get_num_threads()
    layer.register_forward_pre_hook(lambda *_: torch.set_num_threads(1))
    layer.register_forward_hook(lambda *_: torch.set_num_threads(threads))


def load_weights(model: Any, path: Path) -> list[str]:
    """Loads a checkpoint into a model, and returns the two digests by which stores may know it.

    A sparse convolution has its output channels last in mmcv, and first in spconv 2, which
    mmdetection3d prefers if it is installed. A checkpoint in either layout is loaded. The first
    digest is of the weights in the checkpoint's layout, so it does not depend on what is installed.
    The second is of the other layout, which stores of earlier releases may have.
    """
    from mmdet3d.models.layers.spconv import IS_SPCONV2_AVAILABLE
    from mmengine.runner import load_state_dict

    our_axis, other_axis = (0, -1) if IS_SPCONV2_AVAILABLE else (-1, 0)
    layer_names = list(sparse_layers(model))
    kernels = {f"{name}.weight" for name in layer_names}
    weights = {
        name: tensor for name, tensor in model.state_dict().items() if tensor.is_floating_point()
    }
    # The loader only warns of weights that it does not find, and would leave them random.
    for tensor in weights.values():
        tensor.fill_(np.nan)
    with blaming(path, "it cannot be loaded"):
        saved = read_weights(path)
        moved = {name: saved[name].movedim(other_axis, our_axis) for name in kernels & set(saved)}
        has_other_layout = any(
            saved[name].shape != weights[name].shape == moved[name].shape for name in moved
        )
        if has_other_layout:
            saved.update(moved)
        # Without this version, mmdetection3d would move the axes once more for spconv.
        saved._metadata.update({name: {"version": 2} for name in layer_names})
        load_state_dict(model, saved)

    loaded_digest, rearranged_digest = hashlib.sha256(), hashlib.sha256()
    for name, tensor in weights.items():
        if tensor.isnan().any():
            fail(f"{path}: it has no weights for {name}; is it for this config?")
        loaded_digest.update(tensor.numpy().tobytes())
        rearranged = tensor.movedim(our_axis, other_axis) if name in kernels else tensor
        rearranged_digest.update(rearranged.numpy().tobytes())
    digests = (
        (rearranged_digest, loaded_digest)
        if has_other_layout
        else (loaded_digest, rearranged_digest)
    )
    return [digest.hexdigest()[:16] for digest in digests]


class Detector:
    """This class wraps an mmdetection3d detector, to give the neck's feature map with the boxes."""

    def __init__(self, options: argparse.Namespace) -> None:
        import torch
        from mmdet3d.apis import init_model
        from mmdet3d.models.layers.spconv import IS_SPCONV2_AVAILABLE
        from mmengine import Config
        from mmengine.dataset import Compose

        # The model is built on the CPU, and moves to its device once its weights are checked.
        warnings.filterwarnings("ignore", "Don't suggest using CPU")
        with blaming(options.config, "no LiDAR detector could be built from it"):
            config = Config.fromfile(options.config)
            data = config.test_dataloader.dataset
            if data.get("modality", {}).get("use_camera"):
                fail(f"{options.config}: this detector reads images, but only LiDAR is exported")
            self.classes = data.metainfo["classes"]
            self.extent, self.axes = grid_of(config.model, options)
            self.model = init_model(config, None, "cpu")
            settings = repr(
                [config.model.to_dict(), data.to_dict()["pipeline"], self.classes, self.axes]
            )
            self.pipeline = Compose(data.pipeline)
            neck = getattr(self.model, "pts_neck", None) or self.model.neck
        self.neck_outputs: list[Any] = []
        neck.register_forward_hook(lambda _, __, output: self.neck_outputs.append(output))

        self.weight_digests = load_weights(self.model, options.checkpoint)
        self.config_digest = hashlib.sha256(settings.encode()).hexdigest()[:16]

        gpu = f"cuda:{os.getenv('LOCAL_RANK', 0)}" if torch.cuda.is_available() else "cpu"
        with blaming(device := options.device or gpu, "this device cannot be used"):
            if torch.device(device).type == "cuda":
                torch.cuda.set_device(torch.device(device).index or 0)
            self.model.to(device)
        sparse_on_cpu = sparse_layers(self.model) if torch.device(device).type == "cpu" else {}
        self.lacks_spconv = bool(sparse_on_cpu) and not IS_SPCONV2_AVAILABLE
        for layer in sparse_on_cpu.values():
            keep_to_one_thread(layer)  # On several, spconv 2.3's sums race and come out wrong.

    def __call__(self, sample: dict[str, Any]) -> tuple[Any, np.ndarray]:
        """Returns a sample's predicted instances, and its map as `[y cells, x cells, channels]`."""
        import torch
        from mmdet3d.structures import get_box_type
        from mmengine.dataset import pseudo_collate

        if self.lacks_spconv:
            fail("on a CPU, this detector's sparse convolutions need spconv: pip install spconv")
        np.random.seed(0)  # Pipelines draw their sweeps, and a resumed export must draw the same.
        box_type, box_mode = get_box_type("LiDAR")
        with blaming(sample["lidar_points"]["lidar_path"], "the detector failed on this scan"):
            data = self.pipeline({**sample, "box_type_3d": box_type, "box_mode_3d": box_mode})
            if isinstance(data, list) and len(data) > 1:
                fail("the config's test pipeline flips or scales each scan; use one without that")
            with torch.no_grad():
                (result,) = self.model.test_step(pseudo_collate([data]))
        (finest,) = self.neck_outputs.pop()[0]  # A neck gives a batch of maps for each level.
        finest = finest.permute((1, 2, 0) if self.axes == "yx" else (2, 1, 0)).half()
        if not finest.isfinite().all():
            fail(f"sample {sample['token']}: its feature map is not finite in float16")
        return result.pred_instances_3d.to("cpu"), finest.contiguous().cpu().numpy()


def grid_of(model: Any, options: argparse.Namespace) -> tuple[list[float], str]:
    """Reads the geometry of the feature maps from the detector's config.

    Args:
        model: The model section of the config.
        options: The command line, whose --axes overrides the config.

    Returns:
        The extent (least x, least y, greatest x, greatest y) in metres, and the axes along which
        the rows and the columns run.
    """
    voxels = model.data_preprocessor.get("voxel_layer") or model.data_preprocessor.voxelize_cfg
    encoder = (model.get("pts_middle_encoder") or model.middle_encoder).type
    if not options.axes and encoder not in _AXES:
        fail(f"{options.config}: how {encoder} lays out its map is unknown; say so with --axes")
    extent = [float(voxels.point_cloud_range[index]) for index in (0, 1, 3, 4)]
    return extent, options.axes or _AXES[encoder]


def submitted(instances: Any, classes: list[str], sample: dict[str, Any]) -> list[dict[str, Any]]:
    """Converts a sample's boxes to the submission format, in the global frame.

    Distant boxes are kept, since tracks can start from them. Numbers are rounded, so that 500 boxes
    for each sample of the training split stay under 4 GB.

    Args:
        instances: The detector's predictions, in the LiDAR's frame.
        classes: The class name of each label.
        sample: The pipeline's input, with the token and the LiDAR's pose.

    Returns:
        One dictionary for each box.
    """
    from mmdet3d.evaluation.metrics.nuscenes_metric import output_to_nusc_box
    from pyquaternion import Quaternion

    boxes, pose = output_to_nusc_box(instances)[0], sample["lidar2global"]
    for box in boxes:
        box.rotate(Quaternion(matrix=pose))
        box.translate(pose[:3, 3])
    return [
        {
            "sample_token": sample["token"],
            "translation": box.center.round(4).tolist(),
            "size": box.wlh.astype(float).round(3).clip(1e-3).tolist(),
            "rotation": box.orientation.elements.round(5).tolist(),
            "velocity": box.velocity[:2].round(3).tolist(),
            "detection_name": classes[box.label],
            "detection_score": round(box.score, 8),
            "attribute_name": attribute_of(classes[box.label], box.velocity),
        }
        for box in boxes
    ]


def attribute_of(class_name: str, velocity: np.ndarray) -> str:
    """Returns a box's attribute, from its speed over the ground. Barriers and cones have none."""
    at_rest, moving = _ATTRIBUTES.get(class_name, ("", ""))
    return moving if np.hypot(*velocity[:2]) > _MOVING_SPEED else at_rest


def cut_patches(feature_map: np.ndarray, centers: np.ndarray, extent: list[float]) -> np.ndarray:
    """Cuts the 3 x 3 cells around each box's centre out of a feature map.

    Args:
        feature_map: The map, `[y cells, x cells, channels]`.
        centers: The x and y of each box in the LiDAR's frame, `[N, 2]`, in metres.
        extent: The map's least x, least y, greatest x and greatest y.

    Returns:
        The patches, `[N, 3, 3, channels]`. Cells outside the map are zero.
    """
    cells = np.array(feature_map.shape[1::-1])
    share = (centers - extent[:2]) / np.subtract(extent[2:], extent[:2])
    cell = np.floor(share * cells).astype(int)[:, :, None] + [-1, 0, 1]
    column, row = (cell.clip(-1, cells[:, None]) + 1).swapaxes(0, 1)
    return np.pad(feature_map, [(1, 1), (1, 1), (0, 0)])[row[:, :, None], column[:, None]]


def write_rows(path: Path, start: int, rows: np.ndarray) -> None:
    """Writes `rows` to the binary file `path`, beginning at row `start`.

    Whatever the file held from that row on is dropped, such as half a sample of a killed export.
    """
    offset = start * rows.itemsize * int(np.prod(rows.shape[1:]))
    with open(path, "ab") as stream:
        stream.truncate(offset)
        stream.write(rows.tobytes())
        stream.flush()
        os.fsync(stream.fileno())


def saved_samples(part: Path) -> dict[str, list[int]]:
    """Returns the start and stop row of each sample saved in the scene folder `part`, by token.

    The program ends with an error if a data file in that folder is missing or too short.
    """
    if not (part / "store.json").exists():
        return {}
    header = read_json(part / "store.json")
    channels, rows, columns = header["shape"]
    sizes = {f"{token}.npy": 2 * channels * rows * columns for token in header["samples"]}
    if header["content"] == "patches":
        sizes = {
            "patches.bin": 2 * 9 * channels * header["rows"],
            "centers.bin": 8 * header["rows"],
        }
    for name, size in sizes.items():
        if not (part / name).exists() or (part / name).stat().st_size < size:
            fail(f"{part / name}: missing or cut short; delete its folder, and export again")
    return header["samples"]


def export_scene(detector: Detector, samples: list[dict], part: Path, common: dict) -> None:
    """Runs the detector on a scene's unsaved samples, and writes them to the feature store.

    A sample counts as saved once the scene's store.json names it.

    Args:
        detector: The detector to run.
        samples: The scene's samples, in order of time.
        part: The scene's folder in the store.
        common: The header fields that all scenes of the store share.
    """
    part.mkdir(exist_ok=True)
    saved = saved_samples(part)
    for number, sample in enumerate(samples, 1):
        if (token := sample["token"]) in saved:
            continue
        instances, feature_map = detector(sample)
        start = stop = max((stop for _, stop in saved.values()), default=0)
        if common["content"] == "maps":
            with atomic_writer(part / f"{token}.npy") as stream:
                np.save(stream, feature_map)
        else:
            centers = instances.bboxes_3d.gravity_center.numpy()[:, :2]
            write_rows(
                part / "patches.bin", start, cut_patches(feature_map, centers, common["extent"])
            )
            write_rows(part / "centers.bin", start, centers.astype("<f4"))
            stop += len(centers)
        with atomic_writer(part / f"{token}.json") as stream:
            stream.write(json.dumps(submitted(instances, detector.classes, sample)).encode())
        saved[token] = [start, stop]
        rows, columns, channels = feature_map.shape
        header = {**common, "shape": [channels, rows, columns], "rows": stop, "samples": saved}
        with atomic_writer(part / "store.json") as stream:
            stream.write(json.dumps({**header, "unfinished": number < len(samples)}).encode())
        print(f"{part.name}: saved sample {number} of {len(samples)}", flush=True)


def write_submission(path: Path, samples: list[tuple[Path, str]]) -> None:
    """Writes the saved boxes of `samples`, pairs of a scene folder and a token, to `path`."""
    meta = {
        f"use_{name}": name == "lidar" for name in ("camera", "lidar", "radar", "map", "external")
    }
    with atomic_writer(path) as stream:
        stream.write(f'{{"meta": {json.dumps(meta)}, "results": {{'.encode())
        for number, (part, token) in enumerate(samples):
            boxes = json.dumps(read_json(part / f"{token}.json"), separators=(",", ":"))
            stream.write(f'{"," if number else ""}\n"{token}": {boxes}'.encode())
        stream.write(b"}}\n")


def export(options: argparse.Namespace) -> None:
    """Exports this worker's share of the scenes, and writes the submission once all are saved."""
    store = options.feature_store
    detector = Detector(options)
    common = {"kind": "feature store", "version": 1, "content": options.content}
    common.update(
        extent=detector.extent, detector=detector.weight_digests[0], config=detector.config_digest
    )
    if (store / "store.json").exists():
        fail(f"{store}: it holds a feature store already; choose another folder")
    for path in store.glob("*/store.json"):
        header = read_json(path)
        # A store keeps the digest that it began with, since models know it by that.
        if header.get("detector") in detector.weight_digests:
            common["detector"] = header["detector"]
        if differing := [name for name in common if header.get(name) != common[name]]:
            mismatch = (
                f"its {differing[0]} is {header.get(differing[0])}, not {common[differing[0]]}"
            )
            fail(f"{path}: {mismatch}; choose another --feature_store")
    output = options.output.resolve()  # Replacing a link's target leaves the link in place.
    for folder in (store, output.parent):
        folder.mkdir(parents=True, exist_ok=True)

    scenes = read_scenes(options.dataroot, options.version, options.split)
    for name in sorted(scenes)[options.worker :: options.workers]:
        export_scene(detector, scenes[name], store / name, common)

    # Whichever worker ends last finds all samples saved.
    saved = {token for name in scenes for token in saved_samples(store / name)}
    samples = [(store / name, sample["token"]) for name in scenes for sample in scenes[name]]
    if lacking := sum(token not in saved for _, token in samples):
        print(f"other workers have {lacking} samples left; the last will write the submission")
    else:
        write_submission(output, samples)
        print(f"wrote {options.output} and {store}: {len(samples)} samples")


if __name__ == "__main__":
    try:
        export(parse_arguments())
    except ImportError as error:
        fail(f"{error}; run this file in an environment that has mmdetection3d")
    except OSError as error:
        fail(f"{error.filename or 'the output'}: cannot be written ({error.strerror})")
    except KeyboardInterrupt:
        fail("interrupted; run the same command to go on")
