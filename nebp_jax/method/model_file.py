"""The model file: an archive of plain arrays with a JSON header."""

import dataclasses
import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from flax import traverse_util

from nebp_jax.compat import upgraded
from nebp_jax.files import InputError, PathLike, read_archive, write_archive
from nebp_jax.method.model import Model, Parameters, TrackerConfig
from nebp_jax.method.own_gnn import check_gnn
from nebp_jax.method.vectors import Standard
from nebp_jax.nn.gnn import NetworkConfig
from nebp_jax.system.parameters import Sensor

VERSION = 9
SHIPPED = Path(__file__).parents[1] / "shipped" / "model.npz"


class Modules(NamedTuple):
    """The user's own Flax modules. A file holds their weights, but not their code."""

    encoder: Any = None
    gnn: Any = None


NO_MODULES = Modules()


def pack(model: Model) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """A header for JSON, and named arrays."""
    header = {
        "config": dataclasses.asdict(model.config),
        "classes": model.classes,
        "sensors": model.sensors,
        "knows_velocity": model.knows_velocity,
        "trained_on": json.loads(model.trained_on),
        "sensor_names": model.sensor_names,
        "added_classes": model.added_classes,
        "cell_size": model.cell_size,
        "wide": model.wide,
        "in_images": model.in_images,
        "encoder": "" if model.encoder is None else type(model.encoder).__name__,
        "gnn": "" if model.own_gnn is None else type(model.own_gnn).__name__,
    }
    tree = {"parameters": model.parameters.by_name(), "weights": model.weights or {}}
    if model.bp_parameters is not None:
        tree["bp_parameters"] = model.bp_parameters.by_name()
    if model.sensor_parameters is not None:
        tree["sensor_parameters"] = model.sensor_parameters._asdict()
    if model.standard is not None:
        tree["standard"] = model.standard._asdict()
    arrays = traverse_util.flatten_dict(tree, sep="/")
    return header, {name: np.asarray(array) for name, array in arrays.items()}


def unpack(
    path: PathLike,
    version: int,
    header: dict[str, Any],
    arrays: dict[str, np.ndarray],
    places: Mapping[str, int] | None = None,
    modules: Modules = NO_MODULES,
) -> Model:
    """Undoes `pack` of that `version` for what was read from `path`. Other arrays are ignored.

    `places` are those of an older checkpoint.
    """
    tree = traverse_util.unflatten_dict(arrays, sep="/")
    for role, module in modules._asdict().items():
        if bool(name := header.get(role)) != (module is not None):
            needs = f"its own {role}, a {name}; give that as {role}=" if name else f"no {role}"
            raise InputError(f"{path}: the model in it needs {needs}")
    try:
        header, tree = upgraded(version, header, tree, places or {})
        for_bp, names = tree.get("bp_parameters"), tuple(header["sensor_names"])
        named, join = tree.get("sensor_parameters", {}), tuple(header["config"]["join"])
        network = header["config"]["network"]
        network = NetworkConfig(**network | {"features": tuple(network["features"])})
        model = Model(
            config=TrackerConfig(**header["config"] | {"network": network, "join": join}),
            classes=tuple(header["classes"]),
            parameters=Parameters.from_dict(tree["parameters"]),
            bp_parameters=Parameters.from_dict(for_bp) if for_bp else None,
            weights=tree.get("weights"),
            sensors=tuple((name, tuple(shape)) for name, shape in header["sensors"]),
            knows_velocity=header["knows_velocity"],
            trained_on=json.dumps(header["trained_on"]),
            sensor_names=names,
            sensor_parameters=Sensor(*(named[n] for n in Sensor._fields)) if names else None,
            added_classes=header["added_classes"],
            cell_size=tuple(header.get("cell_size", ())),
            wide=header["wide"],
            in_images=header["in_images"],
            standard=Standard(**tree["standard"]) if "standard" in tree else None,
            encoder=modules.encoder,
            own_gnn=modules.gnn,
        )
    except (KeyError, TypeError, ValueError) as error:
        raise InputError(f"{path}: the model in it is incomplete or damaged ({error})") from None
    if modules.gnn is not None:
        check_gnn(model, f"{path}: gnn")
    return model


def save_model(path: PathLike, model: Model) -> None:
    """Writes `model` as one file, atomically."""
    write_archive(path, "model", VERSION, *pack(model))


def load_model(
    path: PathLike | None = None,
    *,
    cameras: bool = False,
    video: bool = False,
    encoder: Any = None,
    gnn: Any = None,
) -> Model:
    """Reads a model file, or the one in a training folder.

    Without `path` it is a shipped model: with `cameras`, the one for 3-D boxes that also uses
    image detections; with `video`, the one for boxes in images.
    A file holds no code, so a model that was trained with one's own `encoder` or `gnn` needs
    that module again.
    """
    path = Path(path or SHIPPED.with_stem("video" if video else "camera" if cameras else "model"))
    if path.is_dir():
        path /= "model.npz"
    header, arrays = read_archive(path, "model", VERSION)
    return unpack(path, header["version"], header, arrays, modules=Modules(encoder, gnn))
