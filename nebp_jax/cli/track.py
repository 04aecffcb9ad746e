"""The `track` command, which tracks a file of detections, or else runs a simulated demo."""

import contextlib
import dataclasses
import logging
import tempfile
import threading
import time
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import ClassVar

from tqdm import tqdm
from tqdm.contrib.logging import logging_redirect_tqdm

from nebp_jax.adaptation.automatic import Fallback, track_adapting
from nebp_jax.cli import command
from nebp_jax.data import inputs
from nebp_jax.data.csv_files import write_csv
from nebp_jax.data.scene import Boxes, Scene, class_names, in_images
from nebp_jax.files import InputError, check_choice, note_input, prepare_folder, protecting_inputs
from nebp_jax.method.model import Model
from nebp_jax.method.model_file import SHIPPED, load_model
from nebp_jax.method.plain import PlainConfig
from nebp_jax.metrics.evaluation import evaluate, format_table
from nebp_jax.sensors.sources import LidarSource, Sources
from nebp_jax.sensors.stores import open_store
from nebp_jax.simulation import SimulationConfig, write_dataset
from nebp_jax.tracking.boxes import renumbered

_DEMO_SEED = 1000
"""The seed of the demo's scene. The demo's model was trained on the seeds 0 to 47."""
_DEMO_WORLD = SimulationConfig(frames=20, frame_seconds=1.0, objects=70, velocity=False)
"""The demo's kind of scene. Frames are far apart, so motion alone can mislead association."""
_DEMO_REFUSAL = (
    "without --detections this command runs the demo, which replaces only files that it is known "
    "to have written; add --detections, or name another --output"
)


@dataclasses.dataclass(frozen=True)
class Options:
    """Tracks a file of detections. Without one, it compares BP and NEBP on a simulated scene."""

    TOPICS: ClassVar = {
        "Needed": ("detections", "output"),
        "The model": ("adapt", "model", "method", "belief", "seed", "region", "join"),
        "The tracks": ("report", "renumber", "offline"),
        "The data": ("image_detections", "feature_store"),
    }

    detections: str = ""
    """The input: a CSV file, a nuScenes submission, a det.txt, or a folder of KITTI files.

    MOTChallenge sequences under --dataroot need none.
    """
    output: str = ""
    """Where the tracks go: a file, or for KITTI and MOTChallenge a folder."""
    model: str = ""
    """A model file or training folder; by default the shipped one that suits the input."""
    method: str = ""
    """The method: nebp, or bp to leave the networks out. The default is nebp if the model can."""
    belief: str = ""
    """The form of each object's belief: particle or gaussian. The default is the model's."""
    seed: int = 0
    """The seed of the particles' random draws. In the demo it chooses the scene."""
    offline: bool = False
    """Look ahead: smooth each track, report it from its first detection, and fill its gaps."""
    report: str = ""
    """Which boxes to write: confident, or all. The default is confident, except on nuScenes."""
    region: float = 0.0
    """Track only the detections within so many metres of the ego vehicle, along x and y.

    By default there is no such limit, unless the model has one. nuScenes has one of 54 m.
    """
    feature_store: str = ""
    """The detector's feature maps or patches: a store, a folder of stores, or a list of them."""
    join: tuple[str, ...] = ()
    """Classes to track together, such as car+truck,bicycle+motorcycle; by default the model's."""
    adapt: bool | None = None
    """First estimate the model from these detections, using the whole file.

    That is the default unless there is a --model, or the input is a nuScenes submission.
    With --noadapt nothing is estimated, so no track depends on a later frame.
    """
    image_detections: tuple[str, ...] = ()
    """A 2-D detector's boxes: COCO results for nuScenes, or folders of class folders for KITTI."""
    renumber: bool = False
    """Report confident tracks only, with identities that count 1, 2, 3 in each scene."""
    data: inputs.DataConfig = inputs.DataConfig()
    fallback: PlainConfig = PlainConfig()


# What `track` tells its user while it works, and when it is done.


@contextlib.contextmanager
def progress_bar() -> Iterator[Callable[[int, int], None]]:
    """Shows a progress bar if the output is a terminal. Its clock also runs while JAX compiles.

    Yields:
        A function to call with the number of frames just tracked, and the number of all frames.
    """
    done, lock = threading.Event(), threading.Lock()
    bar = tqdm(desc="compiling", unit=" frames", leave=False, disable=None)
    with bar, contextlib.nullcontext() if bar.disable else logging_redirect_tqdm():

        def advance(frames: int, total: int) -> None:
            with lock:
                bar.desc, bar.total = "tracking", total
                bar.update(frames)

        def tick() -> None:
            while not done.wait(1):
                bar.refresh()

        clock = threading.Thread(target=tick, daemon=True)
        clock.start()
        try:
            yield advance
        finally:
            done.set()
            clock.join()


def summary(frames: int, tracks: Sequence[Boxes], seconds: float) -> str:
    """Describes a finished run of the tracker in one line, for the user.

    Args:
        frames: The number of frames that were tracked.
        tracks: The tracked boxes of each scene.
        seconds: The time that the run took.

    Returns:
        The number of frames, the number of confident tracks of each class, and the time.
    """
    classes: Counter[str] = Counter()
    for boxes in tracks:
        sure = boxes[boxes.confident]
        classes.update(dict(zip(sure.identity.tolist(), sure.label, strict=True)).values())
    named = {name: f"of class {name}" if str(name).isdecimal() else name for name in classes}
    counts = ", ".join(f"{count} {named[name]}" for name, count in sorted(classes.items()))
    total = f"{classes.total()} confident tracks" + (f" ({counts})" if counts else "")
    return f"{frames} frame{'s' * (frames != 1)}, {total}, in {seconds:.1f} s"


# The run.


def _check(options: Options) -> None:
    """Refuses options that are wrong whatever the input is."""
    check_choice("method", options.method or "nebp", ("nebp", "bp"))
    check_choice("report", options.report or "all", ("all", "confident"))
    if options.renumber and options.report == "all":
        raise InputError("renumber: only confident tracks are counted; leave out --report=all")
    if not options.region >= 0:
        raise InputError(f"region: must not be negative, but is {options.region}")


def choose_model(options: Options, video: bool = False) -> Model:
    """Loads the model that `options` name, or a shipped one, and applies their changes to it."""
    model = load_model(options.model or None, cameras=bool(options.image_detections), video=video)
    if options.method == "nebp" and model.weights is None:
        name = options.model or "the shipped model"
        raise InputError(f"{name}: it has no networks, so it cannot run --method=nebp")
    model = model.plain() if options.method == "bp" else model
    model = model.with_belief(options.belief) if options.belief else model
    model = model.with_join(*options.join) if options.join else model
    return model.with_parameters(region=options.region) if options.region else model


def _report_absent(groups: Sequence[str], scenes: Sequence[Scene]) -> None:
    """Warns if the `groups` of --join name a class that no detection has."""
    present = {name.casefold() for name in class_names(scenes)}
    named = {name.strip().casefold() for name in "+".join(groups).split("+")} - {"", "*"}
    if absent := named - present:
        lists = (", ".join(sorted(names)) for names in (absent, present))
        logging.warning("join: no detection has the class %s; the input has %s", *lists)


def _track(
    options: Options, model: Model, scenes: Sequence[Scene], sources: Sources, adapt: bool | None
) -> list[Boxes]:
    """Tracks the `scenes`, and returns a table of all tracked boxes for each.

    `adapt` says whether the model's parameters are first estimated from the detections.
    """
    if options.join and model.in_images:  # Such a model takes any name, a misspelt one too.
        _report_absent(options.join, scenes)
    fallback: Fallback = "estimate" if options.fallback == PlainConfig() else options.fallback
    how = options.seed, options.offline, fallback, adapt, "To estimate one that does, give --adapt"
    with progress_bar() as advance:
        return track_adapting(model, scenes, sources, *how, advance)[0]


def _reported(options: Options, tracks: Sequence[Boxes], default: str) -> list[Boxes]:
    """Selects and renumbers the `tracks` to be written, as --report and --renumber ask.

    If --report is not given, it takes the value `default`.
    """
    if options.renumber or (options.report or default) == "confident":
        tracks = [boxes[boxes.confident] for boxes in tracks]
    return list(map(renumbered, tracks) if options.renumber else tracks)


def _demonstrate(options: Options, model: Model) -> None:
    """Tracks a simulated scene with BP and with NEBP, prints their scores, and draws both."""
    from nebp_jax.viz.figures import save_png  # Matplotlib takes a while to import.
    from nebp_jax.viz.scene import plot_scene

    output = Path(options.output or "nebp_demo/tracks.csv")
    if not inputs.is_csv(output):
        raise InputError("--detections is needed; without it the demo writes a .csv file")
    folder, picture = prepare_folder(output.parent), output.with_suffix(".png")
    if options.output:  # Whoever forgot --detections should not have to wait for the compiler.
        digests = command.recorded_digests(folder)
        command.check_replaceable([output, picture], digests, _DEMO_REFUSAL)
    logging.info("tracking a simulated scene; the first run also compiles the tracker")
    models = {"BP": model.plain()} | ({"NEBP": model} if model.weights else {})
    scores, reported = {}, {}
    with tempfile.TemporaryDirectory() as root:
        splits = {"demo": [_DEMO_SEED + options.seed % 2**32]}
        write_dataset(root, splits, _DEMO_WORLD, ("lidar", "patches"))
        detections = Path(root, "detections.json")
        (scene,) = inputs.read_scenes(detections, dataroot=root, split="demo", truth=True)
        sources: Sources = {"bev": open_store(Path(root, "patches")), "lidar": LidarSource()}
        for name, tracker in models.items():
            (tracks,) = _track(options, tracker, [scene], sources, bool(options.adapt))
            scores[name] = evaluate([scene], [tracks]).overall
            (reported[name],) = _reported(options, [tracks], "confident")
    print(format_table(scores, ("amota", "mota", "fp", "fn", "ids"), "simulated"))
    print("AMOTA and MOTA are at best 1. fp: false boxes. fn: misses. ids: identity switches.")
    panels = {f"{name}: AMOTA {scores[name]['amota']:.2f}": reported[name] for name in models}
    figure = plot_scene(scene, panels, len(scene) // 2)
    figure.suptitle("Simulated. An empty outline is a false track; a bare grey box is a miss.")
    with command.generating(folder, _DEMO_REFUSAL) as scratch:
        write_csv(scratch / output.name, [scene], [reported[name]])
        save_png(scratch / picture.name, figure)
    logging.info("wrote %s's tracks to %s, and a picture to %s", name, output, picture)


@protecting_inputs()
def run(options: Options) -> None:
    """Tracks the detections that `options` name and writes the tracks, or else runs the demo."""
    start, detections = time.monotonic(), options.data.or_default(options.detections)
    _check(options)
    model = choose_model(options) if options.model else None  # A bad one is refused at once.
    if not (detections or options.image_detections) and options.data == inputs.DataConfig():
        demo = dataclasses.replace(options, model=str(SHIPPED.with_stem("demo")))
        return _demonstrate(options, model or choose_model(demo))
    command.require(dataclasses.replace(options, detections=detections), "detections", "output")
    kind = inputs.format_of(options.data, detections)
    note_input(detections, options.data.truth, options.model, Path(options.model, "model.npz"))
    inputs.prepare_output(kind, options.output)
    scenes = inputs.read_dataset(options.data, detections).scenes
    scenes = inputs.with_images(scenes, options.image_detections)
    model = model or choose_model(options, in_images(scenes))
    store = "" if options.method == "bp" else options.feature_store
    sources = command.open_sources(dict(model.sensors), command.folders_in(store))
    inputs.prepare_output(kind, options.output, scenes)
    if options.feature_store and not store:
        logging.warning("feature_store: no effect, since --method=bp uses no feature maps")
    if options.image_detections and not model.uses_cameras:
        use = "they only give the rectangles" if kind == "kitti" else "they have no effect"
        logging.warning("image_detections: the model has no camera features, so %s", use)
        if kind == "nuscenes":  # Else the submission would say that it used the cameras.
            scenes = [scene.replace(images=None) for scene in scenes]
    if options.region and all(scene.ego is None for scene in scenes):
        logging.warning("region: no effect, since the input does not say where the sensor is")
    if options.seed and model.config.belief != "particle":
        logging.warning("seed: no effect, since only --belief=particle draws anything")

    adapt = options.adapt
    if adapt is None and not options.model and kind != "nuscenes":
        adapt = True
    tracks = _track(options, model, scenes, sources, adapt)
    tracks = _reported(options, tracks, "all" if kind == "nuscenes" else "confident")
    inputs.write_tracks(options.output, scenes, tracks, report="all")
    outcome = summary(sum(map(len, scenes)), tracks, time.monotonic() - start)
    logging.info("wrote %s: %d boxes in %s", options.output, sum(map(len, tracks)), outcome)


def main() -> None:
    """Runs the command with the flags of this process."""
    command.run(run, Options())
