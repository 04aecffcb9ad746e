"""Reads and writes model files, and puts a user's GNN into a model.

A model file is an archive of plain arrays with a JSON header. It holds no code, so a model with a
user's Flax module needs that module again when it is read.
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
from flax.errors import FlaxError, ScopeParamShapeError
from flax.traverse_util import flatten_dict, unflatten_dict
from jax import Array

from nebp_jax.bp.association import Weights, associate
from nebp_jax.compat import upgraded
from nebp_jax.files import Arrays, Header, InputError, PathLike, read_archive, write_archive
from nebp_jax.method.model import Model, Parameters, TrackerConfig
from nebp_jax.method.neural import graph_of
from nebp_jax.method.slots import no_input
from nebp_jax.method.vectors import Whitening
from nebp_jax.nn.gnn import Graph, Logits, NetworkConfig
from nebp_jax.system.parameters import Sensor


def empty_graph(model: Model, objects: int, measurements: int) -> Graph:
    """Builds an input graph for the model's GNN in which every slot is padding.

    Args:
        model: The tracker's model.
        objects: The number I of slots for objects.
        measurements: The number J of slots for measurements.

    Returns:
        The graph, whose features have the widths that the model uses.
    """
    empty, scan = jax.tree.map(jnp.asarray, no_input(model, objects, measurements))
    weights = Weights(jnp.ones(objects), jnp.ones((objects, measurements)), jnp.ones(measurements))
    return graph_of(model, empty, empty, scan, weights, associate(weights))


def check_gnn(model: Model, name: str) -> None:
    """Checks that the model's GNN maps its graphs to finite `Logits`, and fits its weights.

    Args:
        model: The tracker's model.
        name: What to call the GNN in an error message.

    Raises:
        InputError: The GNN is no Flax module, fails, depends on the number of slots, has variables
            other than parameters, gives wrong or infinite logits, or does not match the model's
            weights.
    """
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
    if not _is_finite(logits):
        raise InputError(f"{name}: it gives NaN or infinity where some or all slots are padding")
    if model.weights and "gnn" in model.weights:
        _check_weights(model.weights["gnn"], variables["params"], name)


def _try_out(model: Model) -> tuple[Any, Graph, list[Any]]:
    """Initialises the `model`'s GNN on one size of graph, and runs it on another size.

    Args:
        model: The model whose GNN is tried.

    Returns:
        The new variables, the second graph, and two `Logits` for that graph: with all slots empty,
        and with one valid slot on each side.
    """

    @jax.jit
    def run(key: Array) -> Any:
        variables = model.gnn.init(key, empty_graph(model, 2, 5))
        empty = empty_graph(model, 3, 7)
        objects = empty.objects._replace(valid=jnp.arange(3) == 0)
        measurements = empty.measurements._replace(valid=jnp.arange(7) == 0)
        graphs = empty, empty._replace(objects=objects, measurements=measurements)
        logits = [model.gnn.apply(variables, graph, mutable=True)[0] for graph in graphs]
        return variables, empty, logits

    return run(jax.random.key(0))


def _check_weights(weights: Any, needed: Any, name: str) -> None:
    """Raises `InputError` unless network `weights` are finite and shaped like `needed`.

    The message calls the network `name`.
    """
    has, needs = (flatten_dict(_shapes(tree), sep="/") for tree in (weights, needed))
    for layer in sorted({*has, *needs}):
        if has.get(layer) != needs.get(layer):
            sizes = f"{layer} is {needs.get(layer, 'absent')}, not {has.get(layer, 'absent')}"
            raise InputError(f"{name}: its layers are not those of the weights: {sizes}")
    if not _is_finite(weights):
        raise InputError(f"{name}: its weights hold NaN or infinity, as after a diverged training")


def _is_finite(tree: Any) -> bool:
    """Returns whether no array in `tree` holds NaN or infinity."""
    return all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(tree))


def _shapes(tree: Any) -> Any:
    """Returns `tree` with each array replaced by its shape."""
    return jax.tree.map(jnp.shape, tree)


def with_gnn(model: Model, gnn: nn.Module, variables: Any) -> Model:
    """Puts a GNN that you have trained into a model.

    The corrections omega and mu are turned fully on: `temperature` is 1, `bias` is 0 and
    `mu_weight` is 1. `Model.with_parameters` changes those. The model's other networks stay as they
    are.

    Args:
        model: A model with networks, such as `initial_model` gives. It decides what the graph
            holds.
        gnn: An instance of a Flax module that takes a `Graph` and returns `Logits`. Each instance
            is traced anew, so keep one.
        variables: The variables that `gnn.apply` takes, as `{"params": ...}`.

    Returns:
        A copy of the model with that GNN.

    Raises:
        InputError: The model has no networks, the variables do not match the module or are not
            finite, or the module does not give finite `Logits` for padded graphs of any size.
    """
    if model.weights is None:
        raise InputError("model: it has no networks; start from nebp_jax.initial_model")
    if not isinstance(variables, Mapping) or set(variables) != {"params"}:
        raise InputError("variables: expected {'params': ...}, as gnn.init gives them")
    weights = model.weights | {"gnn": variables["params"]}
    model = model.replace(own_gnn=gnn, encoder=None, weights=weights)
    check_gnn(model, "gnn")
    fully_on = model.with_parameters(temperature=1, bias=0, mu_weight=1)
    return fully_on.replace(bp_parameters=model.bp_parameters)


VERSION = 9
"""The version of the model file's format. `compat.py` migrates files of earlier versions."""
SHIPPED = Path(__file__).parents[1] / "shipped" / "model.npz"
"""The path of the default model in the package. The other shipped models lie beside it."""


class Modules(NamedTuple):
    """The Flax modules that a user supplies. A model file holds their weights, but not their code.

    Args:
        encoder: The module that encodes feature vectors, or None for the built-in MLP.
        gnn: The module in place of `Gnn`, or None.
    """

    encoder: Any = None
    gnn: Any = None


NO_MODULES = Modules()
"""The `Modules` of a model that uses only the built-in networks."""


def pack(model: Model) -> tuple[Header, Arrays]:
    """Converts `model` to the two parts of a model file: a JSON header, and named arrays."""
    names = "classes", "sensors", "knows_velocity", "trained_on", "sensor_names", "added_classes"
    header: Header = {"config": dataclasses.asdict(model.config)}
    header |= {name: getattr(model, name) for name in (*names, "cell_size", "wide", "in_images")}
    header["trained_on"] = json.loads(model.trained_on)
    for role, module in Modules(model.encoder, model.own_gnn)._asdict().items():
        header[role] = "" if module is None else type(module).__name__
    tree = {"parameters": model.parameters.by_name(), "weights": model.weights or {}}
    if model.bp_parameters is not None:
        tree["bp_parameters"] = model.bp_parameters.by_name()
    if model.sensor_parameters is not None:
        tree["sensor_parameters"] = model.sensor_parameters._asdict()
    if model.standard is not None:
        tree["standard"] = model.standard._asdict()
    arrays = flatten_dict(tree, sep="/")
    return header, {name: np.asarray(array) for name, array in arrays.items()}


def unpack(path: PathLike, header: Header, arrays: Arrays, modules: Modules) -> Model:
    """Rebuilds a model from the header and the arrays of a file, which undoes `pack`.

    Args:
        path: The file that was read, for error messages.
        header: The file's header. In a tracker or a checkpoint, the model's header is its field
            "model". A model of an earlier version of the format is migrated.
        arrays: The file's arrays. Those that do not belong to the model are ignored.
        modules: The user's Flax modules, if the model was trained with any.

    Returns:
        The model.

    Raises:
        InputError: The model is incomplete or damaged, or `modules` are not those that it needs.
    """
    version = header["version"]
    # Checkpoints of formats 1 and 2 hold each tuned parameter as its place on a grid.
    places = header.get("places") if header["kind"] == "checkpoint" else None
    header = header if header["kind"] == "model" else header["model"]
    tree = unflatten_dict(arrays, sep="/")
    for role, module in modules._asdict().items():
        name = header.get(role)
        if bool(name) != (module is not None):
            needs = f"its own {role}, a {name}; give that as {role}=" if name else f"no {role}"
            raise InputError(f"{path}: the model in it needs {needs}")
    try:
        header, tree = upgraded(version, header, tree, places or {})
        config = header["config"]
        network = config["network"] | {"features": tuple(config["network"]["features"])}
        config = config | {"network": NetworkConfig(**network), "join": tuple(config["join"])}
        for_bp, named = tree.get("bp_parameters"), tree.get("sensor_parameters", {})
        names = tuple(header["sensor_names"])
        model = Model(
            config=TrackerConfig(**config),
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
    """Writes a model as one `.npz` file, atomically.

    The file holds the weights of an `encoder` or `gnn` of your own, but not its code.

    Args:
        path: The file to write.
        model: The model to save.
    """
    write_archive(path, "model", VERSION, *pack(model))


def load_model(
    path: PathLike | None = None,
    *,
    cameras: bool = False,
    video: bool = False,
    encoder: Any = None,
    gnn: Any = None,
) -> Model:
    """Reads a model from a file, or loads one of the models that come with the package.

    Args:
        path: A model file, or a training folder that holds `model.npz`. None gives a shipped model,
            by default the one for 3-D boxes.
        cameras: Without `path`, load the model for 3-D boxes that also uses image detections.
        video: Without `path`, load the model for boxes in images.
        encoder: The Flax module for feature vectors, if the model was trained with your own. A file
            holds no code, so the module must be given again.
        gnn: The Flax module in place of `Gnn`, if the model has your own.

    Returns:
        The model. Files of earlier releases are migrated as they are read.

    Raises:
        InputError: The file cannot be read or is damaged, or `encoder` or `gnn` is missing, is not
            needed, or does not fit.
    """
    path = Path(path or SHIPPED.with_stem("video" if video else "camera" if cameras else "model"))
    if path.is_dir():
        path /= "model.npz"
    header, arrays = read_archive(path, "model", VERSION)
    return unpack(path, header, arrays, Modules(encoder, gnn))
