"""A progress bar for work that turns out to be slow."""

import importlib.util
import sys
import time
from collections.abc import Iterator, Sequence
from typing import TypeVar

T = TypeVar("T")

PATIENCE = 2.0


def with_progress(items: Sequence[T], description: str, wanted: bool = True) -> Iterator[T]:
    """Yield the items; once some seconds have passed, show a bar, or without tqdm a count."""
    shown = time.monotonic()
    for done, item in enumerate(items):
        if wanted and time.monotonic() - shown > PATIENCE:
            if importlib.util.find_spec("tqdm"):
                from tqdm import tqdm

                yield from tqdm(items[done:], description, len(items), leave=False, initial=done)
                return
            print(f"{description}: {done} of {len(items)} done", file=sys.stderr)
            shown = time.monotonic()
        yield item
