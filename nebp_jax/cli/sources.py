"""Opens the sources of shape data that a command needs."""

from collections.abc import Collection

from nebp_jax.files import InputError
from nebp_jax.sensors.lidar import LidarSource
from nebp_jax.sensors.source import Source
from nebp_jax.sensors.stores import open_store


def open_sources(features: Collection[str], feature_store: str) -> dict[str, Source]:
    sources: dict[str, Source] = {"lidar": LidarSource()} if "lidar" in features else {}
    if "bev" in features:
        if not feature_store:
            raise InputError(
                "the model needs 'bev' features; name their folder with --feature_store"
            )
        sources["bev"] = open_store(feature_store)
    elif feature_store:
        raise InputError(f"{feature_store}: a feature store is of use only with 'bev' features")
    return sources
