"""Runs in mmdetection3d's environment: `random_detector.py DATAROOT FOLDER`.

It saves a pillar CenterPoint with random weights, and what the package's own code makes of the
first scene: the score of each peak of its first scan with the cells around it, and its last sweep.
"""

import runpy
import sys
from pathlib import Path

import mmdet3d
import numpy as np
import torch
from mmdet3d.apis import inference_detector, init_model
from nuscenes import NuScenes
from pyquaternion import Quaternion

root, folder = map(Path, sys.argv[1:])
package = Path(mmdet3d.__file__).parent / ".mim"
config = "centerpoint_pillar02_second_secfpn_head-circlenms_8xb4-cyclic-20e_nus-3d.py"
config = package / "configs" / "centerpoint" / config
(folder / "config.py").write_text(f"_base_ = [{str(config)!r}]\n")

tables = NuScenes("v1.0-mini", str(root), verbose=False)
first, last = (
    tables.get("sample_data", tables.get("sample", tables.scene[0][end])["data"]["LIDAR_TOP"])
    for end in ("first_sample_token", "last_sample_token")
)

# Batch norms take their statistics from the scan, so that each cell has its own features and score.
torch.manual_seed(0)
model = init_model(str(config), None, "cpu")
for module in model.modules():
    if isinstance(module, torch.nn.modules.batchnorm._BatchNorm):
        module.train().momentum = 1
inference_detector(model, str(root / first["filename"]))
model.eval()
for head in model.pts_bbox_head.task_heads:  # As after training, a box lies within its peak's cell.
    head.reg[-1].weight.data *= 0.01
    head.reg[-1].bias.data = torch.tensor([0.15, 0.85])
    head.dim[-1].weight.data *= 0.1
torch.save({"state_dict": model.state_dict()}, folder / "weights.pth")
torch.save({"state_dict": dict(list(model.state_dict().items())[1:])}, folder / "partial.pth")

maps, peaks, coder = [], [], model.pts_bbox_head.bbox_coder
model.pts_neck.register_forward_hook(lambda _, __, output: maps.append(output[0][0].numpy()))
find_peaks = coder._topk
coder._topk = lambda *args, **options: peaks.append(find_peaks(*args, **options)) or peaks[-1]
inference_detector(model, str(root / first["filename"]))
score, _, _, row, column = (torch.cat(own, 1)[0].numpy() for own in zip(*peaks, strict=True))
padded = np.pad(maps[0], [(0, 0), (1, 1), (1, 1)]).transpose(1, 2, 0)
patches = [
    padded[int(y) : int(y) + 3, int(x) : int(x) + 3] for y, x in zip(row, column, strict=True)
]

converter = runpy.run_path(str(package / "tools" / "dataset_converters" / "nuscenes_converter.py"))
poses = [tables.get(name, last[f"{name}_token"]) for name in ("calibrated_sensor", "ego_pose")]
poses = [
    own for p in poses for own in (p["translation"], Quaternion(p["rotation"]).rotation_matrix)
]
sweep = converter["obtain_sensor2top"](tables, last["prev"], *poses)
exporter = runpy.run_path(str(Path(__file__).parents[2] / "bin" / "export_mmdet3d.py"))
ours = exporter["pipeline_input"](tables, tables.get("sample", last["sample_token"]))
np.savez(
    folder / "expected.npz",
    token=first["sample_token"],
    score=score,
    patches=patches,
    their_sweep=np.c_[sweep["sensor2lidar_rotation"], sweep["sensor2lidar_translation"]],
    our_sweep=np.linalg.inv(ours["lidar_sweeps"][0]["lidar_points"]["lidar2sensor"])[:3],
)
