"""The `Model`, which holds all that a tracker knows: its settings, parameters and weights.

`switches_of` decides from a model which extensions its step uses.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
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
from nebp_jax.files import InputError, check_choice
from nebp_jax.method.vectors import Whitening
from nebp_jax.nn.features import ENCODERS
from nebp_jax.nn.gnn import Gnn, NetworkConfig
from nebp_jax.system.parameters import Groups, Sensor

Label = Array | int
"""The index of a class in `Model.classes`. It may be traced by JAX."""


class Parameters(Groups):
    """The parameters of the statistical model, with direct access to the fields of its groups.

    `parameters.survival` is short for `parameters.motion.survival`. In a `Model`, every array has a
    leading axis over the classes.

    Args:
        motion: How objects survive, move and change.
        sensor: What the detector finds, how precise it is, and its false alarms.
        birth: How objects appear.
        thresholds: Which objects are kept, and which are reported.
        calibration: The scales of the GNN's corrections and of the track score.
    """

    __slots__ = ()

    @classmethod
    def from_dict(cls, values: Mapping[str, Any]) -> Self:
        """Builds parameters from a flat mapping, which undoes `by_name`.

        Args:
            values: A value for every field of every group, by the field's name.

        Returns:
            The parameters.
        """
        groups = Groups.__annotations__.values()
        return cls(*(group(*(values[name] for name in group._fields)) for group in groups))

    @property
    def detection_probability(self) -> Leaf:
        """The detection probability of an unoccluded object whose mean detection score is 0.5."""
        return 1 - chance_of_no_detection(self.sensor.seen_detection, 0.5, 1)

    def by_name(self) -> dict[str, Any]:
        """Returns all parameters as one flat dictionary.

        Returns:
            A dict from each field's name to its value.
        """
        return {name: value for group in self for name, value in group._asdict().items()}

    def _replace(self, **values: Any) -> Self:
        """Returns a copy with new `values` for the named fields, whichever groups they are in."""
        old = self.by_name()
        if unknown := values.keys() - old.keys():
            raise ValueError(f"{min(unknown)}: there is no such parameter")
        return self.from_dict(old | values)

    def __getattr__(self, name: str) -> Any:
        for group in self:
            if name in group._fields:
                return getattr(group, name)
        raise AttributeError(f"{name}: there is no such parameter")


def _library_for(*arrays: Leaf) -> Any:
    """Returns `jax.numpy` if any of the `arrays` is traced or on a device, and else `numpy`."""
    return jnp if any(isinstance(array, Array) for array in arrays) else np


def with_detection_probability(parameters: Parameters, p_d: Leaf) -> Parameters:
    """Sets the detection probability of all unoccluded objects, whatever their scores.

    If a class had the same detection probability for hidden (occluded) objects as for visible ones,
    as in the paper, its hidden objects get the new value too.

    Args:
        parameters: The parameters to change.
        p_d: The probability for each class of `parameters`, strictly between 0 and 1.

    Returns:
        A copy of the parameters.
    """
    if not isinstance(p_d, jax.core.Tracer) and not np.all((p_d > 0) & (p_d < 1)):
        raise InputError(f"detection_probability: must lie between 0 and 1, and be neither: {p_d}")
    seen, hidden = parameters.sensor.seen_detection, parameters.sensor.hidden_detection
    xp = _library_for(p_d, seen, hidden)
    chance = xp.stack([xp.log(p_d / (1 - p_d)), 0 * p_d], -1)
    hidden = xp.where((hidden == seen).all(-1, keepdims=True), chance, hidden)
    return parameters._replace(seen_detection=chance, hidden_detection=hidden)


ALL = "*"
"""The value of `TrackerConfig.join` that tracks all classes together.

In images it also covers any class that is added to the model later.
"""
_WIDE = ("bearing_noise", "tails", "pan", "weak_noise", "echo", "clutter_patches")
"""The names of the parameters that have an effect only if `Model.wide` is set."""


@dataclass(frozen=True)
class TrackerConfig:
    """The settings that decide how a model tracks. Each field is also a flag of training."""

    belief: str = "gaussian"
    """The form of each object's belief: particle or gaussian."""
    particles: int = 512
    """The number of particles for each object, if beliefs are particles."""
    nms_iou: float = 0.1
    """Of two detections of a class that overlap by more than this 3-D IoU, drop the weaker."""
    velocity_outliers: float = 0.05
    """The probability that a measured velocity is an outlier, which says nothing of the object."""
    network: NetworkConfig = field(default_factory=NetworkConfig)
    motion_mixture: bool = True
    """Besides steady objects, expect a few that are fast, manoeuvre, or ignore their heading."""
    multisensor: bool = True
    """Associate each sensor's scan in turn. Otherwise all detections of one time are one scan."""
    join: tuple[str, ...] = ()
    """Classes that the detector confuses, to track together: car+truck,bus+van; * for all."""
    steady_confidence: bool = True
    """Keep a confident track confident through a dip of its score."""

    def __post_init__(self) -> None:
        if not 0 <= self.velocity_outliers < 1:
            raise InputError(f"velocity_outliers: must lie in [0, 1), not {self.velocity_outliers}")
        check_choice("belief", self.belief, ("particle", "gaussian"))
        check_choice("matching", self.network.matching, ("add", "odds", "off"))
        for source in self.network.features:
            check_choice("features", source, tuple(ENCODERS))


class Model(struct.PyTreeNode):
    """A tracker's settings, statistical parameters and network weights, for a list of classes.

    Get a model from `load_model`, `plain_model`, `adapt` or `train`. It is immutable, so its
    methods return changed copies. It is also a pytree, so it can be an argument under `jit`, `vmap`
    and `grad`. Read a parameter as in `model.parameters.region`, and set it as in
    `model.with_parameters(region=80)`.

    Args:
        config: The settings of the tracker and of its networks.
        classes: The names of the classes that the model tracks.
        parameters: The statistical model, with one row for each class.
        bp_parameters: The parameters that were tuned for use without the networks, which `plain`
            takes. With None, it takes `parameters`.
        weights: The weights of the networks, or None for plain BP.
        sensors: The name of each source of data for shape features, and the shape of that data for
            one detection.
        knows_velocity: Whether the networks were trained with measured velocities. If not, they are
            shown none.
        trained_on: A description of the training data and settings, as JSON.
        sensor_names: The names of the sensors that have separate parameters.
        sensor_parameters: The parameters of those sensors, `[classes, sensor_names, ...]`. Sensors
            of other names get `parameters.sensor`.
        added_classes: How many of the last classes were added after the networks were trained.
            These are tracked without the networks.
        cell_size: The metres along x and y of a cell in the `bev` feature maps of training, or
            empty if that is unknown.
        wide: Whether the step uses the wide measurement model: a separate noise for each detection,
            heavy tails, shifts of whole scans, echoes and a map of clutter.
        in_images: Whether the model is for boxes in images. Its first class then serves for any
            unknown class.
        standard: How feature vectors are centred and scaled, or None if the model takes none.
        encoder: The user's Flax module that encodes feature vectors, or None for the built-in MLP.
        own_gnn: The user's Flax module in place of `Gnn`, or None.
    """

    config: TrackerConfig = struct.field(pytree_node=False)
    classes: tuple[str, ...] = struct.field(pytree_node=False)
    parameters: Parameters
    bp_parameters: Parameters | None = None
    weights: dict[str, Any] | None = None
    sensors: tuple[tuple[str, tuple[int, ...]], ...] = struct.field(pytree_node=False, default=())
    knows_velocity: bool = struct.field(pytree_node=False, default=False)
    trained_on: str = struct.field(pytree_node=False, default="{}")
    sensor_names: tuple[str, ...] = struct.field(pytree_node=False, default=())
    sensor_parameters: Sensor | None = None
    added_classes: int = struct.field(pytree_node=False, default=0)
    cell_size: tuple[float, ...] = struct.field(pytree_node=False, default=())
    wide: bool = struct.field(pytree_node=False, default=False)
    in_images: bool = struct.field(pytree_node=False, default=False)
    standard: Whitening | None = None
    encoder: Any = struct.field(pytree_node=False, default=None)
    own_gnn: Any = struct.field(pytree_node=False, default=None)

    @property
    def network_classes(self) -> int:
        """The number of classes that the networks were trained on. They come first in `classes`."""
        return len(self.classes) - self.added_classes

    @property
    def told_classes(self) -> int:
        """The length of the one-hot class vector that the networks get, or 0 for images."""
        return 0 if self.in_images else self.network_classes

    @property
    def uses_similarity(self) -> bool:
        """Whether the cosine similarity of feature vectors directly scales the association weights.

        In the paper, appearance acts only through the GNN.
        """
        network = self.config.network
        is_learned = self.weights is not None and "vector" in network.features
        return self.standard is not None and (network.matching == "odds" or not is_learned)

    @property
    def gnn(self) -> Any:
        """The Flax module that maps a `Graph` to `Logits`. Its parameters are `weights["gnn"]`."""
        if self.own_gnn is not None:
            return self.own_gnn
        network = self.config.network
        gnn = Gnn(network.hidden_size, network.gnn_rounds, self.encoder)
        return gnn.clone(usual_neighbours=1) if network.relative_geometry else gnn

    @property
    def corrects(self) -> bool:
        """Whether the GNN changes the association weights of any class.

        It does so by rejecting false alarms (omega) or by favouring pairs (mu). This property
        cannot be read under `jit`.
        """
        network = self.config.network
        calibration = self.parameters.calibration
        rejects = network.rejection and (np.asarray(calibration.bias) > -np.inf).any()
        matches = network.matching != "off" and np.any(np.asarray(calibration.mu_weight))
        return self.weights is not None and bool(rejects or matches)

    @property
    def uses_context(self) -> bool:
        """Whether the networks see the scores of the detections around each measurement."""
        return self.weights is not None and self.config.network.context

    @property
    def from_sources(self) -> list[tuple[str, tuple[int, ...]]]:
        """The name and shape of each kind of sensor data that is loaded apart from the detections.

        Examples are LiDAR points and feature maps. Feature vectors are left out, because they come
        with the detections.
        """
        return [(name, shape) for name, shape in self.sensors if name != VECTOR]

    @property
    def uses_cameras(self) -> bool:
        """Whether the model uses a 2-D detector's boxes in camera images."""
        return "camera" in dict(self.sensors)

    @property
    def pools_classes(self) -> bool:
        """Whether this is a model for images that associates detections across all classes.

        That includes the classes that the model does not know.
        """
        return self.in_images and self.config.join == (ALL,)

    @property
    def leaders(self) -> Int[np.ndarray, " classes"]:
        """For each class, the index of the class under which it is tracked, `[classes]`.

        Classes that `config.join` groups together are all tracked under the group's first class.
        Any other class gives its own index.

        Raises:
            InputError: A group names an unknown class, fewer than two classes, or a class of
                another group.
        """
        leaders = np.arange(len(self.classes))
        if self.config.join == (ALL,):
            return 0 * leaders
        joined = set[int]()
        for group in self.config.join:
            names = [name.strip() for name in group.split("+")]
            members = label_indices(np.array(names), self.classes)
            if members.min() < 0:
                known, name = ", ".join(self.classes), names[members.argmin()]
                raise InputError(f"join: '{name}' is not one of the model's classes: {known}")
            if len(set(members)) < 2 or joined & set(members):
                raise InputError(f"join: '{group}' must name two or more classes of no other group")
            leaders[members] = members[0]
            joined |= set(members)
        return leaders

    def parameters_of(self, label: Label, profile: Array | int = -1) -> Parameters:
        """Selects the parameters of one class and one sensor. It works under `jit`.

        Args:
            label: The index of the class in `classes`, or an array of indices. For boxes in images,
                the last class also serves all higher indices.
            profile: The index of the sensor in `sensor_names`, or -1 for the general parameters.

        Returns:
            The parameters without the axis over classes. For an array of indices, they have that
            array's axes instead.
        """
        label = jnp.minimum(label, len(self.classes) - 1) if self.in_images else label
        general = jax.tree.map(lambda rows: jnp.asarray(rows)[label], self.parameters)
        if self.sensor_parameters is None:
            return general

        def choose(named: Array, other: Array) -> Array:
            return jnp.where(profile < 0, other, jnp.asarray(named)[label, profile])

        sensor = jax.tree.map(choose, self.sensor_parameters, general.sensor)
        return general._replace(**sensor._asdict())

    def plain(self) -> "Model":
        """Returns this model without its neural networks.

        Returns:
            A model that tracks by plain BP, with `bp_parameters` if there are any. It needs no
            feature vectors or sensor data.
        """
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
        """Sets `wide`, the flag for the extended measurement model, if any parameter needs it.

        That model adds a separate noise for each detection, heavy tails, shifts of whole scans,
        duplicate detections and a clutter map. One of their parameters needs the flag if it is not
        zero, or if JAX traces it.

        Args:
            needed: Whether to set the flag in any case, as for detections that bring a covariance.

        Returns:
            A copy of the model. A flag that is already set stays set.
        """
        groups = filter(None, [*self.parameters[:2], self.sensor_parameters])
        values = (getattr(group, name, 0) for group in groups for name in _WIDE)
        used = (isinstance(value, jax.core.Tracer) or np.any(value) for value in values)
        return self.replace(wide=self.wide or needed or any(used))

    def serving(self, classes: Sequence[str]) -> "Model":
        """Makes a model for other classes, which copy the parameters of this model's first class.

        Args:
            classes: The names of the new classes.

        Returns:
            A copy of the model that has only those classes.
        """
        config = replace(self.config, join=(ALL,) * self.pools_classes)
        model = _with_classes(self, classes, np.zeros(len(classes), int))
        return model.replace(config=config, added_classes=0)

    def with_parameters(self, **values: Any) -> "Model":
        """Sets parameters of the statistical model, as in `model.with_parameters(region=80)`.

        The values hold for all sensors, and for `plain()` too. This works under `jit`, `vmap` and
        `grad`. Traced values are not checked, and a traced parameter of the extended measurement
        model (see `Model.wide`) turns that model on even if it is 0.

        Args:
            **values: The new values, by the name of a field of `parameters`. Give one value for all
                classes, or one for each class. `detection_probability` sets `seen_detection` to one
                probability for all scores.

        Returns:
            A copy of the model with those values.

        Raises:
            AttributeError: There is no parameter of that name.
            ValueError: A value does not fit the shape of its parameter.
            InputError: `detection_probability` is not strictly between 0 and 1.
        """
        is_traced = any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(values))
        xp = jnp if is_traced else np
        arrays = {}
        for name, value in values.items():
            shape = np.shape(getattr(self.parameters, name))
            try:
                arrays[name] = xp.full(shape, xp.asarray(value, np.float32))
            except (TypeError, ValueError):
                cause = f"the value does not fit the shape {list(shape)}"
                raise ValueError(f"{name}: {cause}") from None
        p_d = arrays.pop("detection_probability", None)
        model = self.changed(lambda parameters: parameters._replace(**arrays))
        if p_d is not None:
            model = model.changed(lambda parameters: with_detection_probability(parameters, p_d))
        return model.widened() if set(arrays) & set(_WIDE) else model

    def changed(self, change: Callable[[Parameters], Parameters]) -> "Model":
        """Applies a function to every set of parameters in the model.

        Args:
            change: A function from `Parameters` to `Parameters`. It is applied to `parameters`, to
                `bp_parameters`, and to the parameters of each named sensor.

        Returns:
            A copy of the model with the changed parameters.
        """
        named = self.sensor_parameters
        if named is not None:
            columns = (take(named, np.s_[:, n]) for n in range(len(self.sensor_names)))
            sensors = [change(self.parameters._replace(**old._asdict())).sensor for old in columns]
            named = jax.tree.map(lambda *leaves: _library_for(*leaves).stack(leaves, 1), *sensors)
        return self.replace(
            parameters=change(self.parameters),
            bp_parameters=self.bp_parameters and change(self.bp_parameters),
            sensor_parameters=named,
        )

    def with_join(self, *groups: str) -> "Model":
        """Tracks groups of classes together, for a detector that confuses them.

        Args:
            *groups: Groups such as "car+truck", or "*" for all classes. They replace any earlier
                groups. A model for images gains the named classes that it lacks.

        Returns:
            A copy of the model. Each group shares the motion and the noise of its first class.

        Raises:
            InputError: A group names an unknown class, fewer than two classes, or a class of
                another group.
        """
        model = self.replace(config=replace(self.config, join=groups))
        if self.in_images and groups != (ALL,):
            names = [name.strip() for name in "+".join(groups).split("+") if name]
            model = with_added_classes(model, names)
        _ = model.leaders  # Reading this raises an error for a bad group.
        return model

    def with_belief(self, belief: str) -> "Model":
        """Changes the form of each object's belief.

        Args:
            belief: "gaussian" for Kalman filters, or "particle" for particle filters.

        Returns:
            A copy of the model with that form.

        Raises:
            InputError: `belief` is neither of those.
        """
        return self.replace(config=replace(self.config, belief=belief))


def with_added_classes(model: Model, names: Iterable[str], like: int = 0) -> Model:
    """Adds classes to a model, as copies of a class that it has.

    Args:
        model: The tracker's model.
        names: The classes to add. Those that the model has, in upper or lower case, are skipped.
        like: The index of the class whose parameters the new classes copy.

    Returns:
        The model with the new classes at the end.
    """
    known = {name.casefold() for name in model.classes}
    new = [*{name.casefold(): name for name in names if name.casefold() not in known}.values()]
    rows = np.pad(np.arange(len(model.classes)), (0, len(new)), constant_values=like)
    return _with_classes(model, (*model.classes, *new), rows)


def _with_classes(model: Model, classes: Sequence[str], rows: Int[np.ndarray, " classes"]) -> Model:
    """Returns `model` for new `classes`, which copy the parameters of the old classes at `rows`."""
    names = "parameters", "bp_parameters", "sensor_parameters"
    copies = {name: take(getattr(model, name), rows) for name in names}
    return model.replace(classes=tuple(classes), **copies)


def stack(rows: Sequence[Tree]) -> Tree:
    """Stacks `rows`, which are named tuples of parameters, into one with a new leading axis.

    The result holds float32 arrays. A plain tuple in a row counts as a vector.
    """

    def is_value(node: Any) -> bool:
        return not hasattr(node, "_fields")

    return jax.tree.map(lambda *column: np.array(column, np.float32), *rows, is_leaf=is_value)


REPLAYED = "omega*"
"""The key in `Measurements.sensors` of each detection's omega* from an earlier run.

Calibration gives these to plain BP, which is much cheaper than running the GNN again.
"""


class Switches(NamedTuple):
    """The flags that say which optional extensions are compiled into a model's step.

    The extensions for hiding, height, box filtering, histories and confidence are always compiled.
    They cost little, and change nothing with the values of `extensions.counts.NEUTRAL`.

    Args:
        regimes: Objects switch between steady and agile motion.
        wide: The wide measurement model is used. Each measurement has a separate R, residuals
            follow Student's t, a whole scan may shift, and clutter is denser near stronger
            detections and in the patches of its map. This is a stored flag, because the parameters
            that need it may be traced.
        sizes: The width and height of a box in an image are measured too.
        templates: Objects keep the mean of their feature vectors, and are re-identified by it.
        appearance: Feature vectors also enter beta. In the paper they reach it only through the
            GNN.
        cameras: An object that a camera sees is not hidden.
        learned_noise: A network scales each detection's R in the update. It is not used together
            with `wide`.
        memory: Objects keep running means, from which a network gives the track score.
        replay: Each detection brings its omega* from an earlier run, for calibration.
    """

    regimes: bool
    wide: bool
    sizes: bool
    templates: bool
    appearance: bool
    cameras: bool
    learned_noise: bool
    memory: bool
    replay: bool


def switches_of(model: Model) -> Switches:
    """Returns which optional extensions the step uses for this `model`."""
    sources = dict(model.sensors)
    return Switches(
        regimes=model.config.motion_mixture,
        wide=model.wide,
        sizes=model.wide and model.in_images,
        templates=VECTOR in sources,
        appearance=model.uses_similarity,
        cameras=model.uses_cameras,
        learned_noise="noise" in (model.weights or {}) and not model.wide,
        memory=model.weights is not None and model.config.network.memory,
        replay=REPLAYED in sources,
    )
