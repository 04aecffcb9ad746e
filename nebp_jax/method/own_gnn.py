"""A GNN of the user's own, in place of the paper's."""

import dataclasses
from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from flax.errors import FlaxError
from jax import Array

from nebp_jax.bp.association import Weights, associate
from nebp_jax.files import InputError
from nebp_jax.method.graph import graph_of
from nebp_jax.method.model import Model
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

    @jax.jit
    def on_padding(key: Array) -> Any:
        graph = empty_graph(model, 3, 7)
        variables = model.gnn.init(key, graph)
        return graph, variables, model.gnn.apply(variables, graph)

    try:
        graph, variables, logits = on_padding(jax.random.key(0))
    except (TypeError, ValueError, LookupError, FlaxError) as error:
        matching = model.config.network.matching
        cause = f"it fails on a graph of this model, whose matching is '{matching}'"
        raise InputError(f"{name}: {cause}: {str(error).splitlines()[0]}") from error
    needed = Logits(graph.measurements.valid, graph.reach)
    if not isinstance(logits, Logits) or _shapes(logits) != _shapes(needed):
        raise InputError(
            f"{name}: for 3 objects and 7 measurements it must give {_shapes(needed)}, "
            f"not {_shapes(logits)}"
        )
    if not all(np.isfinite(own).all() for own in logits):
        raise InputError(f"{name}: it gives NaN or infinity for a graph in which nothing is valid")
    if set(variables) != {"params"}:
        raise InputError(f"{name}: it must have 'params' and no other variables: {set(variables)}")
    given = (model.weights or {}).get("gnn")
    if given and _shapes(given) != _shapes(variables["params"]):
        raise InputError(f"{name}: its layers or their sizes are not those of the weights")


def _shapes(tree: Any) -> Any:
    return jax.tree.map(jnp.shape, tree)


def with_gnn(model: Model, gnn: nn.Module, variables: Any) -> Model:
    """`model` with another GNN, whose `variables` are what `gnn.apply` takes.

    omega and mu count in full, as they do before calibration.
    """
    if model.weights is None:
        raise InputError("model: it has no networks; start from nebp_jax.initial_model")
    if not variables.get("params"):
        raise InputError("variables: expected {'params': ...}, as gnn.init gives them")
    weights = model.weights | {"gnn": variables["params"]}
    model = dataclasses.replace(model, own_gnn=gnn, encoder=None, weights=weights)
    check_gnn(model, "gnn")
    on = model.with_parameters(temperature=1, bias=0, mu_weight=1)
    return dataclasses.replace(on, bp_parameters=model.bp_parameters)
