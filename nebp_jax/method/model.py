"""Everything that a tracker knows: its parameters, its model, and the extensions that it uses."""

import dataclasses
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct
from jaxtyping import Array, Int

from nebp_jax.bp.trees import Leaf, Tree, take
from nebp_jax.data.scene import label_indices
from nebp_jax.extensions.appearance import VECTOR
from nebp_jax.extensions.presence import chance_of_no_detection
from nebp_jax.files import InputError
from nebp_jax.method.vectors import Whitening
from nebp_jax.nn.features import ENCODERS
from nebp_jax.nn.gnn import Gnn, NetworkConfig
from nebp_jax.system.parameters import Groups, Sensor


class Parameters(Groups):
    """The parameters of one class. `Model` stacks those of all its classes.

    A field goes without its group: `parameters.survival` is `parameters.motion.survival`.
    """

    __slots__ = ()

    @classmethod
    def from_dict(cls, values: Mapping[str, Any]) -> Self:
        """Undoes `by_name`."""
        groups = Groups.__annotations__.values()
        return cls(*(group(*(values[name] for name in group._fields)) for group in groups))

    @property
    def detection_probability(self) -> Leaf:
        """p_d of an object that is not hidden, and whose usual score is 0.5."""
        return 1 - chance_of_no_detection(self.sensor.seen_detection, 0.5, 1)

    def by_name(self) -> dict[str, Any]:
        return {name: value for group in self for name, value in group._asdict().items()}

    def _replace(self, **values: Any) -> Self:
        old = self.by_name()
        if unknown := set(values) - set(old):
            raise ValueError(f"{min(unknown)}: there is no such parameter")
        return self.from_dict(old | values)

    def __getattr__(self, name: str) -> Any:
        for group in self:
            if name in group._fields:
                return getattr(group, name)
        raise AttributeError(f"{name}: there is no such parameter")


def with_detection_probability(parameters: Parameters, p_d: Leaf) -> Parameters:
    """With this p_d, at any score, for objects that are not hidden.

    In a class whose hidden objects are found just as often, as in the paper, they get it too.
    """
    if not isinstance(p_d, jax.core.Tracer) and not np.all((p_d > 0) & (p_d < 1)):
        raise InputError(f"detection_probability: must lie between 0 and 1, and be neither: {p_d}")
    seen, hidden = parameters.sensor.seen_detection, parameters.sensor.hidden_detection
    xp = jnp if any(isinstance(value, Array) for value in (p_d, seen, hidden)) else np
    new = xp.stack([xp.log(p_d / (1 - p_d)), 0 * p_d], -1)
    hidden = xp.where((hidden == seen).all(-1, keepdims=True), new, hidden)
    return parameters._replace(seen_detection=new, hidden_detection=hidden)


ALL = "*"
"""As `join`: all classes, and in images also any that the model comes to serve."""
_WIDE = ("bearing_noise", "tails", "pan", "weak_noise", "echo", "clutter_patches")
"""These parameters have an effect only in a `wide` model."""


@dataclasses.dataclass(frozen=True)
class TrackerConfig:
    belief: str = "gaussian"
    """The form of each object's belief: particle or gaussian."""
    particles: int = 512
    """Particles for each object."""
    nms_iou: float = 0.1
    """Of two detections of a class that overlap by more than this 3-D IoU, drop the weaker."""
    velocity_outliers: float = 0.05
    """The share of measured velocities that are taken to be plain wrong."""
    network: NetworkConfig = dataclasses.field(default_factory=NetworkConfig)
    motion_mixture: bool = True
    """Besides steady objects, expect a few that are fast, manoeuvre, or ignore their heading."""
    multisensor: bool = True
    """Associate each sensor's scan in turn. Otherwise all detections of one time are one scan."""
    join: tuple[str, ...] = ()
    """Classes that the detector confuses, to track together: car+truck,bus+van; * for all."""
    steady_confidence: bool = True
    """A confident track stays so through a dip of its score."""

    def __post_init__(self) -> None:
        if not 0 <= self.velocity_outliers < 1:
            raise InputError(f"velocity_outliers: must lie in [0, 1), not {self.velocity_outliers}")
        for name, value, allowed in (
            ("belief", self.belief, ("particle", "gaussian")),
            ("matching", self.network.matching, ("add", "odds", "off")),
            *(("features", source, tuple(ENCODERS)) for source in self.network.features),
        ):
            if value not in allowed:
                raise InputError(f"{name}: '{value}' is not one of {', '.join(allowed)}")


@struct.dataclass
class Model:
    """A tracker's parameters and weights: a pytree, so it can be an argument under `jit`."""

    config: TrackerConfig = struct.field(pytree_node=False)
    classes: tuple[str, ...] = struct.field(pytree_node=False)
    parameters: Parameters
    """The statistical model, with one row for each class."""
    bp_parameters: Parameters | None = None
    """The parameters that were tuned for use without the networks."""
    weights: dict[str, Any] | None = None
    """The weights of the networks, or None for plain BP."""
    sensors: tuple[tuple[str, tuple[int, ...]], ...] = struct.field(pytree_node=False, default=())
    """The name of each source of sensor data, and its shape for one detection."""
    knows_velocity: bool = struct.field(pytree_node=False, default=False)
    trained_on: str = struct.field(pytree_node=False, default="{}")
    """The training data and settings, as JSON."""
    sensor_names: tuple[str, ...] = struct.field(pytree_node=False, default=())
    sensor_parameters: Sensor | None = None
    """[classes, sensor_names]. Sensors of other names get `parameters.sensor`."""
    added_classes: int = struct.field(pytree_node=False, default=0)
    """So many of the last classes came after the networks were trained, and go without them."""
    cell_size: tuple[float, ...] = struct.field(pytree_node=False, default=())
    """Metres along x and y in the `bev` maps of training, if known."""
    wide: bool = struct.field(pytree_node=False, default=False)
    """Whether the step is compiled with own noise, heavy tails, shifts and echoes; see switches."""
    in_images: bool = struct.field(pytree_node=False, default=False)
    """Whether it is for boxes in images. Its first class then serves for any unknown one."""
    standard: Whitening | None = None
    """How feature vectors are centred and scaled, if the model takes any."""
    encoder: Any = struct.field(pytree_node=False, default=None)
    """The user's own Flax module for feature vectors."""
    own_gnn: Any = struct.field(pytree_node=False, default=None)
    """The user's own Flax module in place of `Gnn`."""

    @property
    def network_classes(self) -> int:
        return len(self.classes) - self.added_classes

    @property
    def told_classes(self) -> int:
        """How many classes the networks tell apart."""
        return 0 if self.in_images else self.network_classes

    @property
    def weighs_looks(self) -> bool:
        """Whether appearance (feature vectors) enters beta. In the paper it does only by mu."""
        network = self.config.network
        is_learned = self.weights is not None and "vector" in network.features
        return self.standard is not None and (network.matching == "odds" or not is_learned)

    @property
    def gnn(self) -> Any:
        """The Flax module from `Graph` to `Logits`, whose parameters are `weights["gnn"]`."""
        if self.own_gnn is not None:
            return self.own_gnn
        network = self.config.network
        gnn = Gnn(network.hidden_size, network.gnn_rounds, self.encoder)
        return gnn.clone(usual_neighbours=1) if network.relative_geometry else gnn

    @property
    def corrects(self) -> bool:
        """Whether omega or mu is on for any class. It reads the values, so it is for the host."""
        network, calibration = self.config.network, self.parameters.calibration
        rejects = network.rejection and (np.asarray(calibration.bias) > -np.inf).any()
        matches = network.matching != "off" and np.any(np.asarray(calibration.mu_weight))
        return self.weights is not None and bool(rejects or matches)

    @property
    def uses_context(self) -> bool:
        return self.weights is not None and self.config.network.context

    @property
    def from_sources(self) -> list[tuple[str, tuple[int, ...]]]:
        """The entries of `sensors` that detections do not bring along themselves."""
        return [(name, shape) for name, shape in self.sensors if name != "vector"]

    @property
    def uses_cameras(self) -> bool:
        return "camera" in dict(self.sensors)

    @property
    def pools_classes(self) -> bool:
        """Whether boxes of any class, known or not, are tracked together."""
        return self.in_images and self.config.join == (ALL,)

    @property
    def leaders(self) -> Int[np.ndarray, " classes"]:
        """For each class, the one that it is tracked as: the first of its group, or itself."""
        leaders, joined = np.arange(len(self.classes)), set[int]()
        if self.config.join == (ALL,):
            return 0 * leaders
        for group in self.config.join:
            names = [name.strip() for name in group.split("+")]
            members = label_indices(np.array(names), self.classes)
            if members.min() < 0:
                known, name = ", ".join(self.classes), names[members.argmin()]
                raise InputError(f"join: '{name}' is not one of the model's classes: {known}")
            if len(set(members)) < 2 or joined & set(members):
                raise InputError(f"join: '{group}' must name two or more classes of no other group")
            leaders[members], joined = members[0], joined | set(members)
        return leaders

    def parameters_of(self, label: Array | int, profile: Array | int = -1) -> Parameters:
        """The parameters of class number `label`, with the sensor of that `Scan.profile`.

        In video, the last class also serves all higher numbers.
        """
        label = jnp.minimum(label, len(self.classes) - 1) if self.in_images else label
        found = jax.tree.map(lambda rows: jnp.asarray(rows)[label], self.parameters)
        if self.sensor_parameters is None:
            return found

        def choose(named: Array, other: Array) -> Array:
            return jnp.where(profile < 0, other, jnp.asarray(named)[label, profile])

        return found._replace(
            **jax.tree.map(choose, self.sensor_parameters, found.sensor)._asdict()
        )

    def plain(self) -> "Model":
        """The same tracker without its networks: plain BP."""
        return Model(
            self.config,
            self.classes,
            self.bp_parameters or self.parameters,
            sensor_names=self.sensor_names,
            sensor_parameters=self.sensor_parameters,
            wide=self.wide,
            in_images=self.in_images,
        )

    def widened(self, needed: bool = False) -> "Model":
        """The same model, made `wide` if that is `needed`, or if its parameters call for it."""
        groups = filter(None, [*self.parameters[:2], self.sensor_parameters])
        values = (getattr(group, name, 0) for group in groups for name in _WIDE)
        used = (isinstance(value, jax.core.Tracer) or np.any(value) for value in values)
        return dataclasses.replace(self, wide=self.wide or needed or any(used))

    def serving(self, classes: Sequence[str]) -> "Model":
        """The same model for other `classes`, each of which is tracked as the first class is."""
        own = self.parameters, self.bp_parameters, self.sensor_parameters
        parameters, for_bp, named = take(own, np.zeros(len(classes), int))
        return dataclasses.replace(
            self,
            config=dataclasses.replace(self.config, join=(ALL,) * self.pools_classes),
            classes=tuple(classes),
            parameters=parameters,
            bp_parameters=for_bp,
            sensor_parameters=named,
            added_classes=0,
        )

    def with_parameters(self, **values: Any) -> "Model":
        """Sets fields of `parameters`, each to one value for all classes or to one for each.

        They hold for all sensors, and for `plain()` too. The values may be traced by JAX.
        """
        is_traced = any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(values))
        xp, new = jnp if is_traced else np, {}
        for name, value in values.items():
            shape = np.shape(getattr(self.parameters, name))
            try:
                new[name] = xp.full(shape, xp.asarray(value, np.float32))
            except (TypeError, ValueError):
                raise ValueError(
                    f"{name}: the value does not fit the shape {list(shape)}"
                ) from None
        p_d = new.pop("detection_probability", None)
        model = self.changed(lambda parameters: parameters._replace(**new))
        if p_d is not None:
            model = model.changed(lambda parameters: with_detection_probability(parameters, p_d))
        return model.widened() if set(new) & set(_WIDE) else model

    def changed(self, change: Callable[[Parameters], Parameters]) -> "Model":
        """The model with `change` made to its parameters: for each sensor, and for plain BP."""
        named = self.sensor_parameters
        if named is not None:
            each = (take(named, np.s_[:, n])._asdict() for n in range(len(self.sensor_names)))
            sensors = [change(self.parameters._replace(**own)).sensor for own in each]
            named = jax.tree.map(lambda *columns: _stacked(columns), *sensors)
        return dataclasses.replace(
            self,
            parameters=change(self.parameters),
            bp_parameters=self.bp_parameters and change(self.bp_parameters),
            sensor_parameters=named,
        )

    def with_join(self, *groups: str) -> "Model":
        """The same tracker, with groups of classes such as "car+truck" tracked together."""
        model = dataclasses.replace(self, config=dataclasses.replace(self.config, join=groups))
        if self.in_images and groups != (ALL,):
            model = also_serving(model, [own.strip() for own in "+".join(groups).split("+") if own])
        _ = model.leaders  # Refuses bad groups now.
        return model

    def with_belief(self, belief: str) -> "Model":
        """The same tracker with "particle" or "gaussian" beliefs."""
        return dataclasses.replace(self, config=dataclasses.replace(self.config, belief=belief))


def also_serving(model: Model, names: Iterable[str], like: int = 0) -> Model:
    """Adds those of `names` that the model lacks, each to be tracked as class number `like` is."""
    known = {name.casefold() for name in model.classes}
    new = [*{name.casefold(): name for name in names if name.casefold() not in known}.values()]
    own = model.parameters, model.bp_parameters, model.sensor_parameters
    rows = np.pad(np.arange(len(model.classes)), (0, len(new)), constant_values=like)
    parameters, for_bp, named = take(own, rows)
    return dataclasses.replace(
        model,
        classes=(*model.classes, *new),
        parameters=parameters,
        bp_parameters=for_bp,
        sensor_parameters=named,
    )


def _stacked(columns: Sequence[Leaf]) -> Leaf:
    """Side by side, on the host unless some are on a device or traced."""
    return (jnp if any(isinstance(own, Array) for own in columns) else np).stack(columns, 1)


def stack(rows: Sequence[Tree]) -> Tree:
    """Parameters, or one of their groups, with a new leading axis. Tuples count as vectors."""

    def is_value(node: Any) -> bool:
        return not hasattr(node, "_fields")

    return jax.tree.map(lambda *column: np.array(column, np.float32), *rows, is_leaf=is_value)


# Decides from a model which extensions its step uses.

REPLAYED = "omega*"
"""Calibration gives plain BP a source of this name: each detection's omega* from an earlier run."""


class Switches(NamedTuple):
    """The extensions that are compiled into the step only if a model needs them.

    Presence, height, box filtering, records and confidence are always there. They cost little, and
    `extensions/counts.py` has the parameters with which they change nothing.
    """

    regimes: bool
    """An object switches between steady and agile motion."""
    detection_noise: bool
    """Each measurement has its own R: the user's, or by its range, its size or its score."""
    heavy_tails: bool
    """Innovations are weighed by Student's t."""
    shifts: bool
    """A whole scan may shift, as when a camera pans."""
    echoes: bool
    """Clutter is denser around each stronger detection, and in the patches of its map."""
    sizes: bool
    """The width and height of a box in an image are measured too."""
    templates: bool
    """Objects keep the mean of their feature vectors, and are remembered by it."""
    appearance: bool
    """Those vectors also enter beta. In the paper they reach it only through the GNN."""
    cameras: bool
    """An object that a camera sees is not hidden."""
    learned_noise: bool
    """A network scales each detection's R in the update. `detection_noise` takes its place."""
    memory: bool
    """Objects keep running means, from which a network gives the track score."""
    replay: bool
    """Each detection brings its omega* from an earlier run, for calibration."""


def switches_of(model: Model) -> Switches:
    # Parameters may be traced, so `wide` records whether any of the costly extensions has a use.
    networks, sources = model.weights or {}, dict(model.sensors)
    return Switches(
        regimes=model.config.motion_mixture,
        detection_noise=model.wide,
        heavy_tails=model.wide,
        shifts=model.wide,
        echoes=model.wide,
        sizes=model.wide and model.in_images,
        templates=VECTOR in sources,
        appearance=model.weighs_looks,
        cameras=model.uses_cameras,
        learned_noise="noise" in networks and not model.wide,
        memory=model.weights is not None and model.config.network.memory,
        replay=REPLAYED in sources,
    )
