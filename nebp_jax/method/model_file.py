"""The model file: an archive of plain arrays with a JSON header.

A GNN of the user's own, in place of the paper's.
"""

import dataclasses
import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from flax import traverse_util
from flax.errors import FlaxError, ScopeParamShapeError
from flax.traverse_util import flatten_dict
from jax import Array

from nebp_jax.bp.association import Weights, associate
from nebp_jax.compat import upgraded
from nebp_jax.files import InputError, PathLike, read_archive, write_archive
from nebp_jax.method.model import Model, Parameters, TrackerConfig
from nebp_jax.method.neural import graph_of
from nebp_jax.method.slots import no_input
from nebp_jax.method.vectors import Whitening
from nebp_jax.nn.gnn import Graph, Logits, NetworkConfig
from nebp_jax.system.parameters import Sensor


def empty_graph(model: Model, objects: int, measurements: int) -> Graph:
    """A graph of the model's kind, in which every slot is padding."""
    held, scan = jax.tree.map(jnp.asarray, no_input(model, objects, measurements))
    weights = Weights(jnp.ones(objects), jnp.ones((objects, measurements)), jnp.ones(measurements))
    return graph_of(model, held, held, scan, weights, associate(weights))


def check_gnn(model: Model, name: str) -> None:
    """Raises `InputError` unless the model's GNN gives `Logits`, and fits any weights it has."""
    if not isinstance(model.gnn, nn.Module):
        raise InputError(f"{name}: expected an instance of a flax.linen module, got {model.gnn}")
    try:
        variables, graph, logits = _try_out(model)
    except ScopeParamShapeError as error:
        raise InputError(f"{name}: a layer's size depends on I, J or K, which vary") from error
    except (TypeError, ValueError, LookupError, FlaxError) as error:
        matching = model.config.network.matching
        kind = "" if matching == "odds" else f", whose matching is '{matching}'"
        cause = f"it fails on a graph of this model{kind}: {str(error).splitlines()[0]}"
        raise InputError(f"{name}: {cause}") from error
    if set(variables) != {"params"}:
        raise InputError(f"{name}: it must have 'params' and no other variables: {set(variables)}")
    needed = _shapes(Logits(graph.measurements.valid, graph.reach))
    if not isinstance(logits[0], Logits) or _shapes(logits[0]) != needed:
        cause = f"for 3 objects and 7 measurements it must give {needed}, not {_shapes(logits[0])}"
        raise InputError(f"{name}: {cause}")
    if not all(np.isfinite(own).all() for own in jax.tree.leaves(logits)):
        raise InputError(f"{name}: it gives NaN or infinity where some or all slots are padding")
    if (given := (model.weights or {}).get("gnn")) is not None:
        _check_weights(given, variables["params"], name)


def _try_out(model: Model) -> tuple[Any, Graph, list[Any]]:
    """New variables; a graph of another size; and the logits with none and one slot valid."""

    def with_one_valid(side: Any) -> Any:
        return side._replace(valid=side.valid.at[0].set(True))

    @jax.jit
    def run(key: Array) -> Any:
        variables, empty = model.gnn.init(key, empty_graph(model, 2, 5)), empty_graph(model, 3, 7)
        one = empty._replace(
            objects=with_one_valid(empty.objects), measurements=with_one_valid(empty.measurements)
        )
        logits = [model.gnn.apply(variables, own, mutable=True)[0] for own in (empty, one)]
        return variables, empty, logits

    return run(jax.random.key(0))


def _check_weights(given: Any, needed: Any, name: str) -> None:
    has, needs = (flatten_dict(_shapes(own), sep="/") for own in (given, needed))
    for layer in sorted({*has, *needs}):
        if has.get(layer) != needs.get(layer):
            sizes = f"{layer} is {needs.get(layer, 'absent')}, not {has.get(layer, 'absent')}"
            raise InputError(f"{name}: its layers are not those of the weights: {sizes}")
    if not all(np.isfinite(own).all() for own in jax.tree.leaves(given)):
        raise InputError(f"{name}: its weights hold NaN or infinity, as after a diverged training")


def _shapes(tree: Any) -> Any:
    return jax.tree.map(jnp.shape, tree)


def with_gnn(model: Model, gnn: nn.Module, variables: Any) -> Model:
    """`model` with another GNN, whose `variables` are what `gnn.apply` takes.

    omega and mu count in full, as they do before calibration.
    """
    if model.weights is None:
        raise InputError("model: it has no networks; start from nebp_jax.initial_model")
    if not isinstance(variables, Mapping) or set(variables) != {"params"}:
        raise InputError("variables: expected {'params': ...}, as gnn.init gives them")
    weights = model.weights | {"gnn": variables["params"]}
    model = dataclasses.replace(model, own_gnn=gnn, encoder=None, weights=weights)
    check_gnn(model, "gnn")
    on = model.with_parameters(temperature=1, bias=0, mu_weight=1)
    return dataclasses.replace(on, bp_parameters=model.bp_parameters)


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
            standard=Whitening(**tree["standard"]) if "standard" in tree else None,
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
