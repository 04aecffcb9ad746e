"""Opens the sources of shape data that a command needs."""

from collections.abc import Collection, Sequence
from pathlib import Path

from nebp_jax.files import InputError
from nebp_jax.sensors.lidar import LidarSource
from nebp_jax.sensors.source import Source
from nebp_jax.sensors.stores import open_store


def folders_in(flag: str) -> list[str]:
    """The folders that a flag lists with commas. One folder may have a comma in its name."""
    return [flag] if flag and Path(flag).is_dir() else [own for own in flag.split(",") if own]


def open_sources(features: Collection[str], stores: Sequence[str]) -> dict[str, Source]:
    sources: dict[str, Source] = {"lidar": LidarSource()} if "lidar" in features else {}
    if "bev" in features:
        if not stores:
            raise InputError(
                "the model needs 'bev' features; name their folder with --feature_store"
            )
        sources["bev"] = open_store(stores)
    elif stores:
        raise InputError(f"{stores[0]}: a feature store is of use only with 'bev' features")
    return sources
