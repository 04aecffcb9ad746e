"""Spares a large GNN the work that changes no result: on padding, and on patches seen before.

An object keeps the patch of its last measurement. So it can keep that patch's code too: what the
encoder gave for it.
"""

import dataclasses
import functools
from collections.abc import Callable, Collection, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from nebp_jax.bp.cpu import faster_on_cpu
from nebp_jax.bp.trees import Leaf, Tree, join, select, take, with_slots
from nebp_jax.method.model import Model
from nebp_jax.method.step import Estimates
from nebp_jax.nn.enhancement import resized
from nebp_jax.nn.features import ENCODERS, Side, forward, standardized
from nebp_jax.nn.gnn import ENCODED, Graph, Logits, fold
from nebp_jax.runtime.capacities import Capacity, graph_sizes, is_trimmed
from nebp_jax.system.types import Measurements

Embeddings = dict[str, Float[Leaf, "N hidden_size"]]
_ENCODED_AT_ONCE = 4, 8, 16, 24, 32, 48, 64
"""So many measurements. A stream with many objects may have few, so `graph_sizes` would not do."""


def _is_ours(model: Model) -> bool:
    return model.weights is not None and model.own_gnn is None


def encoded_once(model: Model) -> list[str]:
    """The sources whose embeddings objects can keep. The data of others change in every scan."""
    features = model.config.network.features if _is_ours(model) else ()
    return [name for name in features if name in ("bev", "lidar")]


def embeddings_of(model: Model, side: Side, sources: Collection[str]) -> Embeddings:
    weights, size = model.weights or {}, model.config.network.hidden_size
    if "bev" in sources:
        side = standardized(side, weights["patches"])
    return {n: forward(ENCODERS[n](size), weights["gnn"][n], side.sensors[n]) for n in sources}


def new_embeddings(model: Model, found: Measurements, sources: Collection[str]) -> Embeddings:
    """`embeddings_of` a scan's measurements, with little work on padding."""
    whole = len(found.valid)
    sizes = sorted({*(n for n in _ENCODED_AT_ONCE if n < whole and is_trimmed(model)), whole})

    def within(size: int) -> Embeddings:
        return with_slots(embeddings_of(model, with_slots(found, 0, size), sources), 0, whole)

    return _first(within, sizes, _extent(found.valid) <= jnp.array(sizes)) if sources else {}


def embeddings_after(held: Embeddings, arriving: Embeddings, estimates: Estimates) -> Embeddings:
    """Those of all I + J slots. They go from measurements to objects as the patches do."""
    best = estimates.measurement
    return select(best >= 0, take(arriving, best), join(held, arriving))


def with_shortcuts(model: Model, of_objects: Embeddings, of_measurements: Embeddings) -> Model:
    """Returns the model for one step, given the embeddings of that step's objects and measurements."""
    derived = {"derived": {"folded": fold((model.weights or {})["gnn"])}} if _is_ours(model) else {}
    quick = _QuickGnn(model, derived, of_objects, of_measurements)
    return dataclasses.replace(model, own_gnn=quick)


@dataclasses.dataclass(frozen=True, eq=False)
class _QuickGnn:
    """Gives what `model.gnn` gives, for all but padding."""

    model: Model
    derived: dict[str, Any]
    of_objects: Embeddings
    of_measurements: Embeddings

    def apply(self, variables: Any, graph: Graph) -> Logits:
        def with_embeddings(nodes: Any, embeddings: Embeddings) -> Any:
            shapes = {name: data for name, data in nodes.shapes.items() if name not in embeddings}
            return nodes._replace(
                shapes=shapes | {ENCODED + n: own for n, own in embeddings.items()}
            )

        graph = graph._replace(
            objects=with_embeddings(graph.objects, self.of_objects),
            measurements=with_embeddings(graph.measurements, self.of_measurements),
        )
        variables = variables | self.derived
        whole = Capacity(len(graph.objects.valid), len(graph.measurements.valid))

        def within(size: Capacity) -> Logits:
            omega, mu = self.model.gnn.apply(variables, resized(graph, *size))
            return Logits(with_slots(omega, 0, whole.measurements), with_slots(mu, 0, *whole))

        if len(sizes := graph_sizes(self.model, whole)) == 1:
            return self.model.gnn.apply(variables, graph)
        load = _extent(graph.objects.valid), _extent(graph.measurements.valid)
        return _first(within, sizes, jnp.stack([size.holds(*load) for size in sizes]))


def _first(function: Callable[[Any], Tree], sizes: Sequence[Any], suits: Bool[Array, " N"]) -> Tree:
    """`function` of the first size that `suits`. The last one always does.

    An accelerator takes the last: under its `vmap`, a `switch` would compute all branches.
    """
    branches = [functools.partial(function, size) for size in sizes]
    on_cpu = functools.partial(jax.lax.switch, suits.argmax(), branches)
    return faster_on_cpu(on_cpu, branches[-1]) if sizes[1:] else branches[0]()


def _extent(valid: Bool[Array, " N"]) -> Int[Array, ""]:
    """How many slots there are up to the last one in use."""
    return (valid * jnp.arange(1, len(valid) + 1)).max()
