"""The track command: its options, what it tells its user, its demo, and the run itself."""

import contextlib
import dataclasses
import logging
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
from nebp_jax.files import InputError, note_input, prepare_folder, protecting_inputs
from nebp_jax.method.model import Model
from nebp_jax.method.model_file import load_model
from nebp_jax.method.plain import PlainConfig
from nebp_jax.metrics.evaluation import evaluate, format_table
from nebp_jax.sensors.sources import Sources
from nebp_jax.simulation import SimulationConfig, simulate
from nebp_jax.tracking.boxes import renumbered
from nebp_jax.viz.figures import save_png
from nebp_jax.viz.scene import plot_scene

_DEMO_REFUSAL = (
    "without --detections this command runs the demo, which replaces only files that it is known "
    "to have written; add --detections, or name another --output"
)


@dataclasses.dataclass(frozen=True)
class Options:
    """Tracks detections. Without any, it tracks a simulated scene."""

    TOPICS: ClassVar = {
        "Needed": ("detections", "output"),
        "The model": ("adapt", "model", "method", "belief", "seed", "region", "join"),
        "The tracks": ("report", "renumber", "offline"),
        "The data": ("image_detections", "feature_store"),
    }

    detections: str = ""
    """A nuScenes submission, a CSV file, a det.txt, or a folder of KITTI files.

    MOTChallenge sequences under --dataroot need none.
    """
    output: str = ""
    """Where the tracks go: a file, or for KITTI and MOTChallenge a folder."""
    model: str = ""
    """A model file or training folder; by default the shipped one that suits the input."""
    method: str = ""
    """nebp, or bp to leave the networks out; by default nebp if the model has networks."""
    belief: str = ""
    """particle or gaussian; by default what the model was trained with."""
    seed: int = 0
    """For particles."""
    offline: bool = False
    """Look ahead: smooth each track, report it from its first detection, and fill its gaps."""
    report: str = ""
    """Which boxes to write: confident, or all. The default is confident, except on nuScenes."""
    region: float = 0.0
    """Track only the detections within so many metres of the ego vehicle, along x and y.

    By default there is no such limit, unless the model has one. nuScenes has one of 54 m.
    """
    feature_store: str = ""
    """Maps or patches, for bev features: a store, a folder of stores, or several with commas."""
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
    """Yields `advance(frames, total)`. Only a terminal gets the bar, whose clock always runs."""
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
    """Says how many confident tracks of each class were found, and in what time."""
    classes: Counter[str] = Counter()
    for boxes in tracks:
        sure = boxes[boxes.confident]
        classes.update(dict(zip(sure.identity.tolist(), sure.label, strict=True)).values())
    named = {name: f"of class {name}" if str(name).isdecimal() else name for name in classes}
    each = ", ".join(f"{count} {named[name]}" for name, count in sorted(classes.items()))
    found = f"{classes.total()} confident tracks" + (f" ({each})" if each else "")
    return f"{frames} frames, {found}, in {seconds:.1f} s"


# The run.


def _check(options: Options) -> None:
    """Refuses options that are wrong whatever the input is."""
    for name, allowed in (("method", ("nebp", "bp")), ("report", ("all", "confident"))):
        if (value := getattr(options, name)) not in ("", *allowed):
            raise InputError(f"{name}: '{value}' is not one of {', '.join(allowed)}")
    if options.renumber and options.report == "all":
        raise InputError("renumber: only confident tracks are counted; leave out --report=all")
    if not options.region >= 0:
        raise InputError(f"region: must not be negative, but is {options.region}")


def choose_model(options: Options, video: bool = False) -> Model:
    model = load_model(options.model or None, cameras=bool(options.image_detections), video=video)
    if options.method == "nebp" and model.weights is None:
        name = options.model or "the shipped model"
        raise InputError(f"{name}: it has no networks, so it cannot run --method=nebp")
    model = model.plain() if options.method == "bp" else model
    model = model.with_belief(options.belief) if options.belief else model
    model = model.with_join(*options.join) if options.join else model
    return model.with_parameters(region=options.region) if options.region else model


def _report_absent(groups: Sequence[str], scenes: Sequence[Scene]) -> None:
    present = {name.casefold() for name in class_names(scenes)}
    named = {name.strip().casefold() for name in "+".join(groups).split("+")} - {"", "*"}
    if absent := named - present:
        lists = (", ".join(sorted(names)) for names in (absent, present))
        logging.warning("join: no detection has the class %s; the input has %s", *lists)


def _track(
    options: Options, model: Model, scenes: Sequence[Scene], sources: Sources, adapt: bool | None
) -> list[Boxes]:
    if options.join and model.in_images:  # Such a model takes any name, a misspelt one too.
        _report_absent(options.join, scenes)
    fallback: Fallback = "estimate" if options.fallback == PlainConfig() else options.fallback
    how = options.seed, options.offline, fallback, adapt, "To estimate one that does, give --adapt"
    with progress_bar() as advance:
        return track_adapting(model, scenes, sources, *how, advance)[0]


def _reported(options: Options, tracks: Sequence[Boxes], default: str) -> list[Boxes]:
    if options.renumber or (options.report or default) == "confident":
        tracks = [boxes[boxes.confident] for boxes in tracks]
    return list(map(renumbered, tracks) if options.renumber else tracks)


def _demonstrate(options: Options, model: Model, start: float) -> None:
    output = Path(options.output or "nebp_demo/tracks.csv")
    if not inputs.is_csv(output):
        raise InputError("--detections is needed; without it the demo writes a .csv file")
    folder, picture = prepare_folder(output.parent), output.with_suffix(".png")
    if options.output:  # Whoever forgot --detections should not have to wait for the compiler.
        digests = command.recorded_digests(folder)
        command.check_replaceable([output, picture], digests, _DEMO_REFUSAL)
    logging.info("tracking a simulated scene; the first run also compiles")
    scene = simulate(options.seed % 2**32, SimulationConfig(structures=2))
    (tracks,) = _track(options, model, [scene], {}, bool(options.adapt))
    evaluation = evaluate([scene], [tracks])
    table = {**evaluation.by_class, "all": evaluation.overall}
    print(format_table(table, ("amota", "amotp", "recall", "mota", "ids"), "simulated"))
    written = _reported(options, [tracks], "confident")
    figure = plot_scene(scene, tracks[tracks.confident], len(scene) // 2)
    with command.generating(folder, _DEMO_REFUSAL) as scratch:
        write_csv(scratch / output.name, [scene], written)
        save_png(scratch / picture.name, figure)
    found = summary(len(scene), written, time.monotonic() - start)
    logging.info("wrote %s and %s: %s", output, picture, found)


@protecting_inputs()
def run(options: Options) -> None:
    start, detections = time.monotonic(), options.data.or_usual(options.detections)
    _check(options)
    model = choose_model(options) if options.model else None  # A bad one is refused at once.
    if not (detections or options.image_detections) and options.data == inputs.DataConfig():
        return _demonstrate(options, model or choose_model(options), start)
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
    found = summary(sum(map(len, scenes)), tracks, time.monotonic() - start)
    logging.info("wrote %s: %d boxes in %s", options.output, sum(map(len, tracks)), found)


def main() -> None:
    command.run(run, Options())
