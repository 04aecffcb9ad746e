"""Simulated point sensors, each with one trait that real ones have.

Every function returns the columns of a table. `truth` names the object, or is -1 for a false alarm.
"""

import numpy as np

import nebp_jax as nebp


def table(time, xy, truth, **more):
    order = np.argsort(time, kind="stable")
    columns = {"time": time, "x": xy[:, 0], "y": xy[:, 1], "truth": truth, **more}
    return {name: np.asarray(column)[order] for name, column in columns.items()}


def with_false_alarms(columns, time, xy):
    joined = np.vstack([np.column_stack([columns["x"], columns["y"]]), xy])
    return table(
        np.append(columns["time"], time), joined, np.append(columns["truth"], np.full(len(xy), -1))
    )


def evenly(rng, scans, interval, rate, low, high):
    """The times and places of so many false alarms a scan."""
    time = np.repeat(np.arange(scans) * interval, rng.poisson(rate, scans))
    return time, rng.uniform(low, high, (len(time), 2))


def grid(count, spacing):
    return spacing * np.column_stack(np.divmod(np.arange(count), np.ceil(count**0.5)))


def headings(rng, speeds):
    angle = rng.uniform(0, 2 * np.pi, len(speeds))
    return np.asarray(speeds)[:, None] * np.column_stack([np.cos(angle), np.sin(angle)])


def reports(seed, intervals, speeds, duration, spacing, noise, jitter=0.0, tick=0.0, lost=0.0):
    """Each object reports at its own interval. With a `tick`, stamps are rounded to that."""
    rng, count = np.random.default_rng(seed), len(intervals)
    times = [np.arange(rng.uniform(0, gap), duration, gap) for gap in intervals]
    truth = np.repeat(np.arange(count), list(map(len, times)))
    time = np.concatenate(times) + rng.normal(0, jitter, len(truth))
    time = np.round(time / tick) * tick if tick else time
    xy = grid(count, spacing)[truth] + time[:, None] * headings(rng, speeds)[truth]
    heard = rng.random(len(time)) >= lost
    return table(time[heard], (xy + rng.normal(0, noise, xy.shape))[heard], truth[heard])


def rotating_radar(seed, count, period, turns, reach, speed, noise, false):
    """Each plot is stamped as the antenna passes it."""
    rng = np.random.default_rng(seed)
    start = headings(rng, rng.uniform(0.4, 0.8, count) * reach)
    velocity = headings(rng, rng.uniform(0.5, 1, count) * speed)

    def when(turn, xy):
        return period * (turn + np.unwrap(np.arctan2(xy[..., 1], xy[..., 0]), axis=0) / 2 / np.pi)

    turn = np.arange(turns)[:, None]
    time = when(turn, start + (turn * period)[..., None] * velocity)
    xy = start + time[..., None] * velocity + rng.normal(0, noise, (turns, count, 2))
    seen = rng.random(time.shape) < 0.9
    turn, places = evenly(rng, turns, 1, false, -reach, reach)
    columns = table(time[seen], xy[seen], seen.nonzero()[1])
    return with_false_alarms(columns, when(turn, places[None])[0], places)


def several_returns(seed, starts, velocities, size, returns, interval, scans=80, false=2.0):
    """Points fill a rectangle of that `size`. If that is one number, they are normal with it."""
    rng, starts = np.random.default_rng(seed), np.asarray(starts, float)
    counts = rng.poisson(returns, (scans, len(starts)))
    scan, truth = np.divmod(np.repeat(np.arange(counts.size), counts.ravel()), len(starts))
    shape, velocity = (len(scan), 2), np.asarray(velocities, float)[truth]
    offset = rng.uniform(-0.5, 0.5, shape) * size if np.ndim(size) else rng.normal(0, size, shape)
    turn = np.exp(1j * np.arctan2(velocity[:, 1:], velocity[:, :1]))
    xy = (
        starts[truth]
        + velocity * (scan * interval)[:, None]
        + (offset.view(complex) * turn).view(float)
    )
    margin = 10 * np.max(size)
    clutter = evenly(rng, scans, interval, false, xy.min(0) - margin, xy.max(0) + margin)
    return with_false_alarms(table(scan * interval, xy, truth), *clutter)


def in_clutter(seed, count, even, patches=(), unit=1.0, scans=70, noise=5.0, crossing=False):
    """Objects wander in a square of 2,000. A patch is its x, y, spread and false alarms a scan.

    With `crossing`, object 0 passes through the middle of the first patch.
    """
    rng = np.random.default_rng(seed)
    start, velocity = rng.uniform(-600, 600, (count, 2)), headings(rng, rng.uniform(2, 14, count))
    paths = start + np.cumsum(velocity + np.cumsum(rng.normal(0, 0.3, (scans, count, 2)), 0), 0)
    if crossing:
        paths[:, 0] = patches[0][:2] + np.outer(np.arange(scans) - scans / 2, [12, 5])
    scan, truth = np.nonzero(rng.random((scans, count)) < 0.92)
    columns = table(1.0 * scan, paths[scan, truth] + rng.normal(0, noise, (len(scan), 2)), truth)
    columns = with_false_alarms(columns, *evenly(rng, scans, 1.0, even, -1000, 1000))
    for x, y, spread, rate in patches:
        time, _ = evenly(rng, scans, 1.0, rate, 0, 1)
        columns = with_false_alarms(columns, time, rng.normal([x, y], spread, (len(time), 2)))
    return columns | {axis: unit * columns[axis] for axis in "xy"}


def flow(seed, step, angle=0.0, spread=0.02, density=8e-4, interval=1.0, scans=60, noise=0.25):
    """Beads pass through a window of 400 by 100, `step` units a scan on average."""
    rng, length = np.random.default_rng(seed), 400 + 1.5 * step * scans
    count = rng.poisson(density * 100 * length)
    start = rng.uniform([400 - length, 0], [400, 100], (count, 2))
    steps = step * rng.normal(1, spread, count)
    x = start[:, 0] + np.outer(np.arange(scans), steps)
    scan, truth = np.nonzero((x > 0) & (x < 400) & (rng.random(x.shape) < 0.98))
    xy = (x[scan, truth] + 1j * start[truth, 1])[:, None] * np.exp(1j * angle)
    return table(scan * interval, xy.view(float) + rng.normal(0, noise, (len(scan), 2)), truth)


def half_seen(seed, label, length, interval, speed=0.0, yaw=0.0, part=0.5, lasts=1, scans=150):
    """Four vehicles. For `lasts` scans at a time, the detector may box only a `part` at one end."""
    rng, (scan, truth) = np.random.default_rng(seed), np.divmod(np.arange(4 * scans), 4)
    is_part = (rng.random((scans, 4)) < 0.3)[scan // lasts, truth]
    seen = np.where(is_part, part, 1) * length
    along = speed * scan * interval + (length - seen) / 2 * (-1) ** truth
    xy = ((along + 12j * truth) * np.exp(1j * yaw))[:, None].view(float)
    ones, count = np.ones(len(scan)), len(scan)
    more = {
        "z": 1.7 * ones,
        "length": seen + rng.normal(0, 0.15, count),
        "width": 2.5 * ones,
        "height": 3.4 * ones,
        "yaw": yaw + rng.normal(0, 0.01, count),
        "class": [label] * count,
        "score": rng.uniform(0.5, 0.8, count),
    }
    return table(scan * interval, xy + rng.normal(0, 0.08, xy.shape), truth, **more)


def judged(columns, tracks):
    """Counts the confident identities, and gives each object's share of scans under its own."""
    tracks, truth = tracks[tracks.confident], columns["truth"]
    hits = tracks[tracks.detection >= 0]
    shares = []
    for name in np.unique(truth[truth >= 0]):
        identities = hits.identity[truth[hits.detection] == name]
        usual = np.bincount(identities).max(initial=0)
        shares.append(usual / len(set(columns["time"][truth == name])))
    return len(set(tracks.identity)), np.array(shares)


def companions(seed, gap, noise=0.07):
    """Four pairs of people walk side by side, and each gives one point."""
    rng = np.random.default_rng(seed)
    start = np.repeat(grid(4, 8), 2, 0) + np.tile([[0, 0], [0, gap]], (4, 1))
    velocity = np.repeat(headings(rng, [1] * 4), 2, 0)
    scan, truth = np.nonzero(rng.random((80, 8)) < 0.93)
    xy = start[truth] + velocity[truth] * scan[:, None] / 10
    return table(scan / 10, xy + rng.normal(0, noise, xy.shape), truth)


def scene_of(columns):
    more = {}
    if "length" in columns:
        size = np.column_stack([columns[name] for name in ("length", "width", "height")])
        more = {"size": size, "label": list(columns["class"])}
        more |= {name: columns[name] for name in ("yaw", "score")}
    center = np.column_stack([columns[axis] for axis in "xyz" if axis in columns])
    return nebp.Scene.of(columns["time"], center, **more)
