"""What `track` tells its user while it works, and when it is done."""

import contextlib
import threading
from collections import Counter
from collections.abc import Callable, Iterator, Sequence

from tqdm import tqdm
from tqdm.contrib.logging import logging_redirect_tqdm

from nebp_jax.data.scene import Boxes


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
    classes: Counter[str] = Counter()
    for boxes in tracks:
        own = boxes[boxes.confident]
        classes.update(dict(zip(own.identity.tolist(), own.label, strict=True)).values())
    named = {name: f"of class {name}" if str(name).isdecimal() else name for name in classes}
    each = ", ".join(f"{count} {named[name]}" for name, count in sorted(classes.items()))
    found = f"{classes.total()} confident tracks" + (f" ({each})" if each else "")
    return f"{frames} frames, {found}, in {seconds:.1f} s"
