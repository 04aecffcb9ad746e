"""Describes the public interface as plain data.

After changing it, pin it anew:

    PYTHONPATH=bin python -m tests.interface > tests/fixtures/interface.json

Whatever that removes from the file needs an upgrade step in `docs/changelog.md`.
"""

import dataclasses
import inspect
import json

import jax

import nebp_jax as nebp
from benchmarks import state_space
from nebp_jax.cli.command import define_flags
from tests.helpers import module_of

COMMANDS = ("benchmark", "evaluate", "experiments", "render", "simulate", "track", "train")


def signature(function):
    """Returns each parameter of a `function` as text, with its kind and default."""

    def describe(parameter):
        text, default = f"{parameter.kind.name.lower()} {parameter.name}", parameter.default
        if default is parameter.empty:
            return text
        return f"{text}={type(default).__name__ if dataclasses.is_dataclass(default) else default}"

    parameters = inspect.signature(function).parameters.values()
    # Flax adds a parameter called "parent" to every module.
    return [describe(parameter) for parameter in parameters if parameter.name != "parent"]


def returned_objects():
    """Returns an instance of each class that has no public name but that public calls return."""
    model, scene = nebp.plain_model(), nebp.Scene.of([0.0], [[0, 0]])
    frames, _ = nebp.pad_scene(model, 0, scene)
    state, report = jax.eval_shape(
        lambda: nebp.scan(model, 0, jax.random.key(0), nebp.init(model, 1), frames)
    )
    truth = scene.detections.replace(identity=scene.detections.frame)
    tracker = state_space.OURS
    of_filter = jax.eval_shape(
        lambda: tracker.step(jax.random.key(0), tracker.init(), [[1, 1, 0, 0]], [True], 1)
    )
    return frames, state, report, nebp.evaluate([scene.replace(truth=truth)], [truth]), *of_filter


def describe_interface():
    """Returns the public names, signatures, tuple fields, attributes and flags, as plain data."""
    public = {name: getattr(nebp, name) for name in nebp.__all__}
    public |= {type(value).__name__: type(value) for value in returned_objects()}
    calls, tuples, attributes = {}, {}, {}
    for name, value in public.items():
        if hasattr(value, "_fields"):
            tuples[name] = list(value._fields)
        elif value is not nebp.InputError:
            calls[name] = signature(value)
        if inspect.isclass(value):
            package_classes = [
                kind for kind in value.__mro__ if kind.__module__.startswith("nebp_jax")
            ]
            attributes[name] = sorted(
                {
                    attribute
                    for kind in package_classes
                    for attribute in vars(kind)
                    if attribute[0] != "_"
                }
            )
            for attribute in attributes[name]:
                if callable(member := getattr(value, attribute)) and inspect.isroutine(member):
                    calls[f"{name}.{attribute}"] = signature(member)
    attributes["Model.parameters"] = sorted(nebp.plain_model().parameters.by_name())
    flags = {}
    for name in COMMANDS:
        options = module_of(name).Options()
        flags[name] = define_flags(options).flag_values_dict()
    names = sorted(nebp.__all__)
    parts = {"names": names, "calls": calls, "tuples": tuples, "attributes": attributes}
    return parts | {"flags": flags}


if __name__ == "__main__":
    print(json.dumps(describe_interface(), indent=1, sort_keys=True))
