"""What `plot_scene` shows."""

import itertools

import numpy as np
import pytest

import nebp_jax as nebp


def standing(places, identity, **columns):
    """Returns a scene of one frame without an ego vehicle, and a track at each detection."""
    scene = nebp.Scene.of(np.zeros(len(places)), places, label="car", **columns)
    return scene, scene.detections.replace(identity=np.asarray(identity))


def test_a_radius_holds_without_an_ego_vehicle():
    scene, tracks = standing([[1000, 0], [1003, 4], [1500, 8]], [1, 2, 3])
    near = nebp.plot_scene(scene, tracks, radius=10).axes[0]
    assert near.get_xlim() == (993, 1013) and near.get_ylim() == (-6, 14)
    left, right = nebp.plot_scene(scene, tracks).axes[0].get_xlim()
    assert left < 1000 and right > 1500


@pytest.mark.parametrize("radius", [0, -1, np.nan, np.inf])
def test_an_impossible_radius_is_refused(radius):
    with pytest.raises(nebp.InputError, match="radius: must be positive"):
        nebp.plot_scene(*standing([[0, 0]], [1]), radius=radius)


def test_labels_are_the_tracks_identities():
    figure = nebp.plot_scene(*standing([[0, 0], [9, 9]], [507, 42]))
    assert {label.get_text(): tuple(label.xy) for label in figure.axes[0].texts} == {
        "507": (0, 0),
        "42": (9, 9),
    }


@pytest.mark.parametrize(("count", "least_shown"), [(6, 6), (150, 12)])
@pytest.mark.parametrize("in_image", [False, True])
def test_labels_never_overlap(count, least_shown, in_image):
    places = np.random.default_rng(0).normal(100, 1, (count, 2))
    places = np.hstack([places, places + 100]) if in_image else places
    figure = nebp.plot_scene(*standing(places, 100 + np.arange(count)), radius=45)
    figure.canvas.draw()
    extents = [label.get_window_extent() for label in figure.axes[0].texts if label.get_visible()]
    assert len(extents) >= least_shown
    assert not any(first.overlaps(second) for first, second in itertools.combinations(extents, 2))
