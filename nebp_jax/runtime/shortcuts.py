"""Spares a large GNN the work that changes no result: on padding, and on patches seen before.

A patch is the sensor data around a box, and its embedding is what the GNN's encoder makes of it.
An object keeps the patch of its last measurement. So it can keep that patch's embedding too, and
each patch is encoded only once.

To skip padding, the networks are compiled at several sizes within one step. The step runs the
smallest size that holds all slots in use.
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
from nebp_jax.runtime.capacities import Capacity, graph_sizes, has_large_gnn
from nebp_jax.system.types import Measurements

Embeddings = dict[str, Float[Leaf, "N hidden_size"]]
"""The embeddings of objects or of measurements, by the name of the patches' source."""
_ENCODED_AT_ONCE = 4, 8, 16, 24, 32, 48, 64
"""The numbers of measurements for which the encoders are compiled.

The sizes of `graph_sizes` would not do, since a stream with many objects may have few measurements.
"""


def _has_builtin_gnn(model: Model) -> bool:
    """Returns whether `model` has networks, and its GNN is not a module of the user's."""
    return model.weights is not None and model.own_gnn is None


def encoded_once(model: Model) -> tuple[str, ...]:
    """Names the sensor data of `model` that need to be encoded only once for each detection.

    These are "bev" and "lidar", if the model's built-in GNN uses them. An object keeps such data,
    and so their encoding, until its next detection. All other data change in every scan.
    """
    features = model.config.network.features if _has_builtin_gnn(model) else ()
    return tuple(name for name in features if name in ("bev", "lidar"))


def embeddings_of(model: Model, side: Side, sources: Collection[str]) -> Embeddings:
    """Encodes the sensor data around each object, or each measurement, as a vector for the GNN.

    Args:
        model: The model, with its encoders.
        side: The N objects, or the N measurements.
        sources: The kinds of sensor data to encode, such as "bev" or "lidar".

    Returns:
        The embeddings for each source, `[N, hidden_size]`.
    """
    weights = model.weights or {}
    size = model.config.network.hidden_size
    if "bev" in sources:
        side = standardized(side, weights["patches"])
    return {n: forward(ENCODERS[n](size), weights["gnn"][n], side.sensors[n]) for n in sources}


def new_embeddings(model: Model, scan: Measurements, sources: Collection[str]) -> Embeddings:
    """Encodes the sensor data around each measurement of a scan, and skips most of the padding.

    Args:
        model: The model, with its encoders.
        scan: The scan's measurements, padded to J slots.
        sources: The kinds of sensor data to encode, such as "bev" or "lidar".

    Returns:
        The embeddings for each source, `[J, hidden_size]`.
    """
    slots = len(scan.valid)
    sizes = [*(size for size in _ENCODED_AT_ONCE if size < slots and has_large_gnn(model)), slots]

    def encode(size: int) -> Embeddings:
        """Encodes the first `size` slots, and pads the embeddings back to J rows."""
        return with_slots(embeddings_of(model, with_slots(scan, 0, size), sources), 0, slots)

    return _smallest(encode, sizes, _extent(scan.valid) <= jnp.array(sizes)) if sources else {}


def embeddings_after(held: Embeddings, arriving: Embeddings, estimates: Estimates) -> Embeddings:
    """Gives each object the embedding of its most probable measurement, after a scan.

    An embedding is the GNN's encoding of the sensor data around a box. A missed object keeps its
    old embedding, and a new object takes that of the measurement that started it.

    Args:
        held: The embeddings of the I legacy objects before the scan.
        arriving: The embeddings of the scan's J measurements.
        estimates: The step's estimates, which name each object's most probable measurement.

    Returns:
        The embeddings of the legacy and the new objects after the scan, `[I + J, hidden_size]`.
    """
    best = estimates.measurement
    return select(best >= 0, take(arriving, best), join(held, arriving))


def with_shortcuts(model: Model, of_objects: Embeddings, of_measurements: Embeddings) -> Model:
    """Makes a quicker copy of a model, for use in a single step.

    Its GNN skips padding. It also takes the given embeddings (encoded sensor data), instead of
    encoding the data again.

    Args:
        model: The model.
        of_objects: The embeddings of this step's legacy objects.
        of_measurements: The embeddings of this step's measurements.

    Returns:
        A copy of the model with a `_QuickGnn` in place of its GNN.
    """
    weights = model.weights or {}
    derived = {"derived": {"folded": fold(weights["gnn"])}} if _has_builtin_gnn(model) else {}
    quick = _QuickGnn(model, derived, of_objects, of_measurements)
    return model.replace(own_gnn=quick)


@dataclasses.dataclass(frozen=True, eq=False)
class _QuickGnn:
    """A quicker stand-in for `model.gnn` in one step, which gives the same output for real slots.

    It skips padding, and takes the given embeddings (encoded sensor data) instead of encoding the
    data again.

    Args:
        model: The model whose GNN it runs.
        derived: Further Flax variables for that GNN, which are precomputed from its weights.
        of_objects: The embeddings of the step's legacy objects.
        of_measurements: The embeddings of the step's measurements.
    """

    model: Model
    derived: dict[str, Any]
    of_objects: Embeddings
    of_measurements: Embeddings

    def apply(self, variables: Any, graph: Graph) -> Logits:
        """Returns the GNN's logits for `graph` and the weights in `variables`, as Flax would."""
        graph = graph._replace(
            objects=_with_embeddings(graph.objects, self.of_objects),
            measurements=_with_embeddings(graph.measurements, self.of_measurements),
        )
        apply_gnn = functools.partial(self.model.gnn.apply, variables | self.derived)
        whole = Capacity(len(graph.objects.valid), len(graph.measurements.valid))

        def logits_at(size: Capacity) -> Logits:
            """Runs the GNN on the graph cut down to `size`, and pads its logits to full size."""
            omega, mu = apply_gnn(resized(graph, *size))
            return Logits(with_slots(omega, 0, whole.measurements), with_slots(mu, 0, *whole))

        sizes = graph_sizes(self.model, whole)
        if len(sizes) == 1:
            return apply_gnn(graph)
        load = _extent(graph.objects.valid), _extent(graph.measurements.valid)
        return _smallest(logits_at, sizes, jnp.stack([size.holds(*load) for size in sizes]))


def _with_embeddings(nodes: Any, embeddings: Embeddings) -> Any:
    """Replaces the raw sensor data of object or measurement `nodes` by their `embeddings`."""
    shapes = {name: data for name, data in nodes.shapes.items() if name not in embeddings}
    return nodes._replace(shapes=shapes | {ENCODED + name: embeddings[name] for name in embeddings})


def _smallest(work: Callable[[Any], Tree], sizes: Sequence[Any], fits: Bool[Array, " N"]) -> Tree:
    """Returns `work(size)` for the first of `sizes` that `fits`. The last size must always fit.

    An accelerator always takes the last size, since under its `vmap` a `switch` would compute all
    branches.
    """
    branches = [functools.partial(work, size) for size in sizes]
    on_cpu = functools.partial(jax.lax.switch, fits.argmax(), branches)
    return faster_on_cpu(on_cpu, branches[-1]) if len(sizes) > 1 else branches[0]()


def _extent(valid: Bool[Array, " N"]) -> Int[Array, ""]:
    """Returns the number of slots up to and including the last one that is `valid`."""
    return (valid * jnp.arange(1, len(valid) + 1)).max()
