"""Simulates people who walk through a video, and writes them in the MOTChallenge format."""

import numpy as np

import nebp_jax as nebp


def walkers(seed, count=5, frames=60, rate=20, shift=None):
    """Simulates `count` people, 60 to 140 pixels high, who each walk in a separate lane.

    `rate` is the frame rate in Hz. `shift` holds an offset of the whole image for each frame.
    """
    rng = np.random.default_rng(seed)
    frame, identity = np.divmod(np.arange(frames * count), count)
    height, speed = rng.uniform(60, 140, count)[identity], rng.uniform(-40, 40, count)[identity]
    center = np.column_stack([300 + 170 * identity + speed * frame / rate, 200 + 90 * identity])
    center = center + (0 if shift is None else shift[frame])
    half = np.column_stack([0.2 * height, 0.5 * height])
    corners = np.hstack([center - half, center + half])
    truth = nebp.Boxes.of(corners, frame=frame, identity=identity, label="pedestrian")
    noisy = corners + 0.01 * height[:, None] * rng.normal(size=corners.shape)
    score = rng.uniform(0.8, 0.95, len(frame))
    return nebp.Scene.of(frame / rate, noisy, label="pedestrian", score=score).replace(truth=truth)


def write_rows(path, boxes, *last):
    """Writes `boxes` to a MOTChallenge text file, with the values of `last` as final columns."""
    path.parent.mkdir(parents=True, exist_ok=True)
    identity = np.where(boxes.identity < 0, -1, boxes.identity + 1)
    columns = [boxes.frame + 1, identity, boxes.corners[:, :2], boxes.size[:, :2]]
    np.savetxt(
        path, np.column_stack([*columns, *(value + 0 * identity for value in last)]), "%.7g", ","
    )


def write_sequence(folder, scene, rate=20, kinds=1):
    """Writes a `scene` as a MOTChallenge sequence, with `kinds` as the ground truth's class ids."""
    write_rows(folder / "det/det.txt", scene.detections, scene.detections.score, -1, -1, -1)
    write_rows(folder / "gt/gt.txt", scene.truth, 1 * (kinds == 1), kinds, 1)
    info = f"[Sequence]\nframeRate={rate}\nseqLength={len(scene)}\nimWidth=1280\nimHeight=720\n"
    (folder / "seqinfo.ini").write_text(info)
