"""The interface of a source of shape data."""

from collections.abc import Mapping, Sequence
from typing import Any, Protocol, runtime_checkable

from jaxtyping import Float, Int
from numpy import ndarray

from nebp_jax.data.scene import Scene
from nebp_jax.sensors.camera import CameraSource


class Source(Protocol):
    @property
    def shape(self) -> tuple[int, ...]:
        """Of the data of one detection."""

    def check(self, scene: Scene) -> None:
        """Quickly raises `InputError` if `read` could not serve the scene."""

    def read(self, scene: Scene, rows: Int[ndarray, " N"]) -> Float[ndarray, "N ..."]:
        """The float16 data of some of the scene's detections."""


@runtime_checkable
class MapSource(Protocol):
    """A source that can look anywhere, so objects get the data at their own estimates."""

    def read_at(self, scene: Scene, frame: int, centers: Float[ndarray, "N 3"]) -> ndarray: ...


Sources = Mapping[str, Source]


def check_scenes(sources: Sources, scenes: Sequence[Scene]) -> None:
    """Raises `InputError` unless each source can serve each scene."""
    for source in sources.values():
        for scene in scenes:
            source.check(scene)


def cell_size(sources: Sources) -> tuple[float, ...]:
    """Of the `bev` maps, along x and y, if their source tells."""
    return getattr(sources.get("bev"), "cell_size", ())


def origin_of_maps(sources: Sources) -> dict[str, Any]:
    """The kind of the `bev` maps, and which detector made them, as far as their source tells."""
    return getattr(sources.get("bev"), "origin", {})


def with_camera(sources: Sources) -> Sources:
    """Scenes carry their own images, so nobody has to name that source."""
    return {"camera": CameraSource(), **sources}
