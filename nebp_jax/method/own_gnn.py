"""A GNN of the user's own, in place of the paper's."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from flax.errors import FlaxError, ScopeParamShapeError
from flax.traverse_util import flatten_dict
from jax import Array

from nebp_jax.bp.association import Weights, associate
from nebp_jax.files import InputError
from nebp_jax.method.model import Model
from nebp_jax.method.neural import graph_of
from nebp_jax.method.slots import no_input
from nebp_jax.nn.gnn import Graph, Logits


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
