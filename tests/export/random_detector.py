"""Runs in mmdetection3d's environment, with spconv: `random_detector.py DATAROOT FOLDER`.

It saves a pillar and a voxel CenterPoint with random weights. It also saves what the package's own
code makes of the first scene, with which the tests compare the exporter.
"""

import hashlib
import itertools
import json
import os
import runpy
import sys
from pathlib import Path

import mmdet3d
import numpy as np
import torch
from mmdet3d.apis import inference_detector, init_model
from mmdet3d.evaluation.metrics import NuScenesMetric
from mmdet3d.structures import LiDARInstance3DBoxes
from mmengine.logging import MessageHub
from mmengine.runner import load_checkpoint
from nuscenes import NuScenes
from pyquaternion import Quaternion

PACKAGE = Path(mmdet3d.__file__).parent / ".mim"
EXPORTER = runpy.run_path(str(Path(__file__).parents[2] / "bin" / "export_mmdet3d.py"))
SMALL_GRID = """model = dict(
    data_preprocessor=dict(voxel_layer=dict(point_cloud_range=[-9.6, -9.6, -5, 9.6, 9.6, 3])),
    pts_middle_encoder=dict(sparse_shape=[41, 256, 256]),
    pts_bbox_head=dict(bbox_coder=dict(pc_range=[-9.6, -9.6])),
)
"""
"""These lines cut the voxel detector's reach from 54 m to 9.6 m, which makes it fast."""


class Tripwire:
    """Unpickling this object makes the folder `unpickled`."""

    def __reduce__(self):
        return os.mkdir, ("unpickled",)


def random_model(config, backbone, scan_path, changes=""):
    """Writes a CenterPoint's config to the path `config`, and builds it with random weights."""
    name = f"centerpoint_{backbone}_second_secfpn_head-circlenms_8xb4-cyclic-20e_nus-3d.py"
    config.write_text(f"_base_ = [{str(PACKAGE / 'configs' / 'centerpoint' / name)!r}]\n{changes}")
    torch.manual_seed(0)
    model = init_model(str(config), None, "cpu")
    # Batch norms take their statistics from the scan, so that each cell has distinct features.
    for module in model.modules():
        if isinstance(module, torch.nn.modules.batchnorm._BatchNorm):
            module.train().momentum = 1
    inference_detector(model, scan_path)
    model.eval()
    for head in model.pts_bbox_head.task_heads:  # As after training, a box lies in its peak's cell.
        head.reg[-1].weight.data *= 0.01
        head.reg[-1].bias.data = torch.tensor([0.15, 0.85])
        head.dim[-1].weight.data *= 0.1
    return model


def feature_map_of(model, scan_path):
    """Returns the output of the model's neck, as [rows, columns, channels]."""
    maps = []
    model.pts_neck.register_forward_hook(lambda _, __, output: maps.append(output[0][0].numpy()))
    inference_detector(model, scan_path)
    return maps[0].transpose(1, 2, 0)


def digest_of(weights):
    """Returns the digest that all releases give to weights that are loaded as they were saved."""
    arrays = (tensor.numpy() for tensor in weights.values() if tensor.is_floating_point())
    return hashlib.sha256(b"".join(array.tobytes() for array in arrays)).hexdigest()[:16]


def save_pillar_detector(folder, scan_path):
    """Saves its checkpoints. Returns their digest, and the score and the patch of each peak."""
    model = random_model(folder / "config.py", "pillar02", scan_path)
    weights, log = model.state_dict(), MessageHub("training")
    log.update_scalar("train/loss", 0.5)
    extras = {"message_hub": log.state_dict(), "meta": {"seed": np.int64(0), "note": Tripwire()}}
    torch.save({"state_dict": weights, **extras}, folder / "weights.pth")
    prefixed = {f"module.{name}": tensor for name, tensor in weights.items()}
    old_format = {"_use_new_zipfile_serialization": False}
    torch.save({"state_dict": prefixed, **extras}, folder / "old_format.pth", **old_format)
    torch.save({"state_dict": dict(list(weights.items())[1:])}, folder / "partial.pth")
    torch.jit.script(torch.nn.Linear(1, 1)).save(str(folder / "script.pth"))

    peaks, coder = [], model.pts_bbox_head.bbox_coder
    find_peaks = coder._topk
    coder._topk = lambda *args, **options: peaks.append(find_peaks(*args, **options)) or peaks[-1]
    padded = np.pad(feature_map_of(model, scan_path), [(1, 1), (1, 1), (0, 0)])
    score, _, _, row, column = (
        torch.cat(by_task, 1)[0].numpy() for by_task in zip(*peaks, strict=True)
    )
    patches = [
        padded[int(y) : int(y) + 3, int(x) : int(x) + 3] for y, x in zip(row, column, strict=True)
    ]
    return {"score": score, "patches": patches, "pillar_digest": digest_of(weights)}


def save_voxel_detector(folder, scan_path):
    """Saves its weights in spconv's layout and in mmcv's. Returns both digests, and its map."""
    threads = torch.get_num_threads()
    torch.set_num_threads(1)  # On several threads, spconv's sums race and come out wrong.
    model = random_model(folder / "voxels.py", "voxel0075", scan_path, SMALL_GRID)
    weights = model.state_dict()
    for_mmcv = {
        name: tensor.permute(1, 2, 3, 4, 0).contiguous() if tensor.ndim == 5 else tensor
        for name, tensor in weights.items()
    }
    torch.save({"state_dict": weights}, folder / "spconv.pth")
    torch.save({"state_dict": for_mmcv}, folder / "mmcv.pth")
    digests = {"spconv_digest": digest_of(weights), "mmcv_digest": digest_of(for_mmcv)}
    # The package's loader confirms that this is mmcv's layout of the same weights.
    load_checkpoint(model, str(folder / "mmcv.pth"), strict=True)
    assert digest_of(model.state_dict()) == digests["spconv_digest"]
    voxel_map = feature_map_of(model, scan_path)
    torch.set_num_threads(threads)
    return {**digests, "voxel_map": voxel_map}


def place_sweep(tables, scan):
    """Returns the pose of the sweep before a scan, by the package's converter and by ours."""
    converter = runpy.run_path(str(PACKAGE / "tools/dataset_converters/nuscenes_converter.py"))
    poses = []
    for name in ("calibrated_sensor", "ego_pose"):
        row = tables.get(name, scan[f"{name}_token"])
        poses += [row["translation"], Quaternion(row["rotation"]).rotation_matrix]
    converted = converter["obtain_sensor2top"](tables, scan["prev"], *poses)
    exported = EXPORTER["pipeline_input"](tables, tables.get("sample", scan["sample_token"]))
    return {
        "their_sweep": np.c_[
            converted["sensor2lidar_rotation"], converted["sensor2lidar_translation"]
        ],
        "our_sweep": np.linalg.inv(exported["lidar_sweeps"][0]["lidar_points"]["lidar2sensor"])[:3],
    }


def name_attributes(folder):
    """Returns the attributes of all classes at several speeds, by the package's code and ours."""
    classes = list(NuScenesMetric.DefaultAttribute)
    cases = list(itertools.product(range(len(classes)), [0, 0.1999, 0.2001, 5]))
    rows = [[1, 2, 0, 4, 2, 1, 0, 0.6 * speed, -0.8 * speed] for _, speed in cases]
    instances = {
        "bboxes_3d": LiDARInstance3DBoxes(rows, box_dim=9),
        "scores_3d": torch.ones(len(cases), dtype=torch.float64),
        "labels_3d": torch.tensor([label for label, _ in cases]),
    }
    pose = Quaternion(axis=[0, 0, 1], radians=1).transformation_matrix
    metric = NuScenesMetric(data_root="", ann_file="")
    metric.data_infos = [
        {"token": "sample", "ego2global": pose, "lidar_points": {"lidar2ego": np.eye(4)}}
    ]
    path = metric._format_lidar_bbox([instances], [0], classes, str(folder))
    package_boxes = json.loads(Path(path).read_text())["results"]["sample"]
    exported_boxes = EXPORTER["submitted"](
        instances, classes, {"token": "sample", "lidar2global": pose}
    )
    return {
        "their_attributes": [box["attribute_name"] for box in package_boxes],
        "our_attributes": [box["attribute_name"] for box in exported_boxes],
    }


root, folder = map(Path, sys.argv[1:])
tables = NuScenes("v1.0-mini", str(root), verbose=False)
first, last = (
    tables.get("sample_data", tables.get("sample", tables.scene[0][end])["data"]["LIDAR_TOP"])
    for end in ("first_sample_token", "last_sample_token")
)
np.savez(
    folder / "expected.npz",
    token=first["sample_token"],
    **name_attributes(folder),
    **place_sweep(tables, last),
    **save_voxel_detector(folder, str(root / first["filename"])),
    **save_pillar_detector(folder, str(root / first["filename"])),
)
